"""The Lomax law."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.pytree import unchecked
from jaxrisk.core.types import Number
from jaxrisk.laws.families.gpd import GPD
from jaxrisk.laws.law import Law
from jaxrisk.numerics.special.elementary import log1p, log_probability
from jaxrisk.numerics.sums import Moments


class Lomax(Law):
    """Losses with sf(x) = (1 + x/scale)^(−shape) for x ≥ 0, Pareto's second type. Parameters broadcast.

    Args:
        shape: the tail index; positive. Moments of this order and above are infinite.
        scale: positive.

    Returns:
        A law whose `batch_shape` is the shape that the parameters broadcast to.

    >>> import jaxrisk as risk
    >>> print(f"{risk.Lomax(2.0, 1.0).quantile(0.99):.3f}")
    9.000

    Reference:
        Lomax (1954), Business failures: another example of the analysis of failure data.
    """

    constraints = {"shape": "positive", "scale": "scale"}
    fit_ceilings = {"shape": 1e3}  # on the way to the exponential law
    shape: Array
    scale: Array

    def __init__(self, shape: ArrayLike, scale: ArrayLike = 1.0) -> None:
        super().__init__(shape=shape, scale=scale)

    def support(self) -> tuple[Number, Number]:
        return 0.0, jnp.inf

    def log_prob(self, x: Array) -> Array:
        return jnp.log(self.shape / self.scale) - (self.shape + 1) * log1p(x * (1 / self.scale))

    def mean(self) -> Array:
        return self._as_gpd().mean()

    def variance(self) -> Array:
        return self._as_gpd().variance()

    def _as_gpd(self) -> GPD:
        return unchecked(GPD, loc=jnp.zeros_like(self.scale), scale=self.scale / self.shape, shape=1 / self.shape)

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        cumulative_hazard = self.shape * log1p(x / self.scale)
        return -jnp.expm1(-cumulative_hazard), jnp.exp(-cumulative_hazard)

    def quantile_at(self, p: Array, tail: Array) -> Array:
        return self.scale * jnp.expm1(-log_probability(tail, p) / self.shape)

    def expected_excess(self, threshold: Array) -> Array:
        return self._as_gpd().expected_excess(threshold)

    @classmethod
    def match_moments(cls, sample: Moments) -> dict[str, Array]:
        shape = 2 / (1 - (sample.mean / sample.sd) ** 2)
        return {"shape": shape, "scale": sample.mean * (shape - 1)}

    @classmethod
    def fit_start(cls, sample: Moments) -> dict[str, Array]:
        return {"shape": jnp.full_like(sample.mean, 3), "scale": 2 * sample.mean}
