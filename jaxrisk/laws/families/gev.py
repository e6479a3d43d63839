"""The generalised extreme-value law."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.lanes import leading
from jaxrisk.core.pytree import unchecked
from jaxrisk.core.types import Number
from jaxrisk.laws.families.gpd import below_pole, endpoint, reduced, unreduced
from jaxrisk.laws.guards import bounds_of
from jaxrisk.laws.law import Law
from jaxrisk.numerics.solvers.roots import solve_increasing
from jaxrisk.numerics.special.elementary import exprel, log, log_probability
from jaxrisk.numerics.special.functions import EULER, log_gamma_curvature, upper_gamma_ratio
from jaxrisk.numerics.sums import Moments

_ORDERS = np.arange(1, 25)
_SERIES = np.array([(-1.0) ** k / math.factorial(k + 1) for k in range(24)])


def _unit_mean(shape: Array) -> Array:
    """(Γ(1 − shape) − 1)/shape."""
    return unreduced(EULER + shape * log_gamma_curvature(shape), shape)


def _unit_variance(shape: Array) -> Array:
    """(Γ(1 − 2·shape) − Γ(1 − shape)²)/shape²."""
    spread = 4 * log_gamma_curvature(2 * shape) - 2 * log_gamma_curvature(shape)
    return (1 + shape * _unit_mean(shape)) ** 2 * spread * exprel(shape**2 * spread)


def _skewness_gap(shape: Array, skewness: Array) -> Array:
    unit = unchecked(GEV, loc=jnp.zeros_like(shape), scale=jnp.ones_like(shape), shape=shape)
    return jnp.arcsinh(unit.central_moments_of((3,))[0] / _unit_variance(shape) ** 1.5) - jnp.arcsinh(skewness)


class GEV(Law):
    """Maxima with cdf(x) = exp(−(1 + shape·(x − loc)/scale)^(−1/shape)). Parameters broadcast.

    Args:
        loc: the location, of either sign.
        scale: positive.
        shape: positive for a heavy upper tail (SciPy's `c` has the other sign), zero for the Gumbel law, and negative
            for a bounded loss.

    Returns:
        A law whose `batch_shape` is the shape that the parameters broadcast to.

    >>> import jaxrisk as risk
    >>> print(f"{risk.GEV(3.87, 0.198, -0.05).quantile(0.99):.4f}")
    4.6837

    Reference:
        Coles (2001), An Introduction to Statistical Modeling of Extreme Values.
    """

    constraints = {"loc": "location", "scale": "scale", "shape": "real"}
    loc: Array
    scale: Array
    shape: Array

    def __init__(self, loc: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> None:
        super().__init__(loc=loc, scale=scale, shape=shape)

    def support(self) -> tuple[Number, Number]:
        return endpoint(self.loc, self.scale, self.shape, 1), endpoint(self.loc, self.scale, self.shape, -1)

    def log_prob(self, x: Array) -> Array:
        y = self._reduced(x)
        return -(1 + self.shape) * y - jnp.exp(-y) - jnp.log(self.scale)

    def mean(self) -> Array:
        return below_pole(self.shape, 1, lambda shape: self.loc + self.scale * _unit_mean(shape))

    def variance(self) -> Array:
        return below_pole(self.shape, 0.5, lambda shape: self.scale**2 * _unit_variance(shape))

    def interior_point(self) -> Array:
        return self.loc

    def _reduced(self, x: Array) -> Array:
        return reduced((x - self.loc) * (1 / self.scale), self.shape)

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        return gumbel_tails(self._reduced(x))

    def quantile_at(self, p: Array, tail: Array) -> Array:
        return self.loc + self.scale * unreduced(gumbel_quantile(p, tail), self.shape)

    def _partial_moments(self, threshold: Array) -> tuple[Array, Array]:
        """The excess and the deficit: with w = −log cdf, a series in small w, an incomplete gamma in large w."""
        low, high = bounds_of(self)
        inside = (threshold > low) & (threshold < high)
        y = jnp.maximum(self._reduced(jnp.where(inside, threshold, self.loc)), -7)
        upper = jnp.where(inside, y > -math.log(2), threshold >= high)
        w, shape = jnp.exp(-y), jnp.where(self.shape < 1, self.shape, 0)
        small = jnp.where(upper, w, 1)
        series = leading(_SERIES, w) * jnp.exp(leading(_ORDERS - 1, w) * log(small)) / (leading(_ORDERS, w) - shape)
        excess = jnp.where(inside, self.scale * jnp.exp((shape - 1) * y) * series.sum(0), 0)
        ratio = upper_gamma_ratio(-self.shape, jnp.where(upper, 100, w))
        deficit = jnp.where(inside, self.scale * jnp.exp(self.shape * jnp.where(upper, 0, y) - w) * ratio, 0)
        above = self.loc + self.scale * _unit_mean(shape) - threshold
        return jnp.where(upper, excess, deficit + above), jnp.where(upper, excess - above, deficit)

    def expected_excess(self, threshold: Array) -> Array:
        return jnp.where(self.shape < 1, self._partial_moments(threshold)[0], jnp.inf)

    @classmethod
    def match_moments(cls, sample: Moments) -> dict[str, Array]:
        shape = solve_increasing(_skewness_gap, jnp.zeros_like(sample.sd), sample.higher[0], low=-3.0, high=1 / 3)
        scale = sample.sd / jnp.sqrt(_unit_variance(shape))
        return {"loc": sample.mean - scale * _unit_mean(shape), "scale": scale, "shape": shape}

    @classmethod
    def fit_start(cls, sample: Moments) -> dict[str, Array]:
        return gumbel_from_moments(sample) | {"shape": jnp.zeros_like(sample.sd)}


def gumbel_tails(y: Array) -> tuple[Array, Array]:
    w = jnp.exp(-jnp.maximum(y, -7))  # the cdf is zero long before, and this keeps its derivative finite
    return jnp.exp(-w), -jnp.expm1(-w)


def gumbel_quantile(p: Array, tail: Array) -> Array:
    return -log(-log_probability(p, tail))


def gumbel_from_moments(sample: Moments) -> dict[str, Array]:
    scale = math.sqrt(6) / math.pi * sample.sd
    return {"loc": sample.mean - EULER * scale, "scale": scale}
