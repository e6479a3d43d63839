"""The Gumbel law."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrisk.core.pytree import float_dtype, unchecked
from jaxrisk.laws.families.gev import GEV, gumbel_from_moments, gumbel_quantile, gumbel_tails
from jaxrisk.laws.families.gpd import below_pole
from jaxrisk.laws.law import Law
from jaxrisk.numerics.special.functions import EULER, log_gamma_curvature, moments_from_cumulants, zeta
from jaxrisk.numerics.sums import Moments


def _cumulant(loc: Array, scale: Array, theta: Array) -> Array:
    """θ·loc + log Γ(1 − θ·scale)."""
    return theta * loc + below_pole(theta * scale, 1, lambda x: x * (EULER + x * log_gamma_curvature(x)))


class Gumbel(Law):
    """Maxima with cdf(x) = exp(−exp(−(x − loc)/scale)). Parameters broadcast; `-Gumbel(...)` is the law of minima.

    Args:
        loc: the mode, of either sign.
        scale: positive.

    Returns:
        A law whose `batch_shape` is the shape that the parameters broadcast to.

    >>> import jaxrisk as risk
    >>> print(f"{risk.Gumbel(1.0, 2.0).mean():.4f}")
    2.1544

    Reference:
        Coles (2001), An Introduction to Statistical Modeling of Extreme Values.
    """

    constraints = {"loc": "location", "scale": "scale"}
    has_light_tails = True
    loc: Array
    scale: Array

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        super().__init__(loc=loc, scale=scale)

    def log_prob(self, x: Array) -> Array:
        z = (x - self.loc) * (1 / self.scale)
        return -z - jnp.exp(-z) - jnp.log(self.scale)

    def mean(self) -> Array:
        return self.loc + EULER * self.scale

    def variance(self) -> Array:
        return zeta(2) * self.scale**2

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        return gumbel_tails((x - self.loc) / self.scale)

    def quantile_at(self, p: Array, tail: Array) -> Array:
        return self.loc + self.scale * gumbel_quantile(p, tail)

    def _as_gev(self) -> GEV:
        return unchecked(GEV, loc=self.loc, scale=self.scale, shape=jnp.zeros((), float_dtype(self)))

    def expected_excess(self, threshold: Array) -> Array:
        return self._as_gev().expected_excess(threshold)

    def expected_deficit(self, threshold: Array) -> Array:
        _, deficit = self._as_gev()._partial_moments(threshold)
        return deficit

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        return Partial(_cumulant, self.loc - centre, self.scale)

    def central_moments_of(self, orders: tuple[int, ...]) -> list[Array]:
        return moments_from_cumulants(lambda k: math.factorial(k - 1) * zeta(k), self.scale, orders)

    @classmethod
    def match_moments(cls, sample: Moments) -> dict[str, Array]:
        return gumbel_from_moments(sample)
