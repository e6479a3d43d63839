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

# The series 1 − e⁻ʷ = Σ (−1)ᵏ⁻¹·wᵏ/k!, which the expected excess integrates term by term.
_ORDERS = np.arange(1, 25)
_SERIES = np.array([(-1.0) ** k / math.factorial(k + 1) for k in range(24)])
_LOWEST_REDUCED = -7  # the Gumbel cdf is zero long before, and stopping here keeps its derivative finite


def _unit_mean(shape: Array) -> Array:
    """(Γ(1 − shape) − 1)/shape: the mean at location 0 and scale 1, smooth through a shape of zero."""
    return unreduced(EULER + shape * log_gamma_curvature(shape), shape)


def _unit_variance(shape: Array) -> Array:
    """(Γ(1 − 2·shape) − Γ(1 − shape)²)/shape²: the variance at scale 1, smooth through a shape of zero."""
    spread = 4 * log_gamma_curvature(2 * shape) - 2 * log_gamma_curvature(shape)
    return (1 + shape * _unit_mean(shape)) ** 2 * spread * exprel(shape**2 * spread)


def _skewness_gap(shape: Array, skewness: Array) -> Array:
    """Zero at the shape that has this skewness. The arcsinh tames its growth towards the pole at ⅓."""
    standard = unchecked(GEV, loc=jnp.zeros_like(shape), scale=jnp.ones_like(shape), shape=shape)
    (third_moment,) = standard.central_moments_of((3,))
    return jnp.arcsinh(third_moment / _unit_variance(shape) ** 1.5) - jnp.arcsinh(skewness)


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
        low = endpoint(self.loc, self.scale, self.shape, sign=1)
        high = endpoint(self.loc, self.scale, self.shape, sign=-1)
        return low, high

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
        """The value of a standard Gumbel variable that has the same cdf as x."""
        return reduced((x - self.loc) * (1 / self.scale), self.shape)

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        return gumbel_tails(self._reduced(x))

    def quantile_at(self, p: Array, tail: Array) -> Array:
        return self.loc + self.scale * unreduced(gumbel_quantile(p, tail), self.shape)

    def _partial_moments(self, threshold: Array) -> tuple[Array, Array]:
        """E (X − threshold)⁺ and E (threshold − X)⁺.

        With w = −log cdf(threshold), the excess is a series for small w, and the deficit an incomplete gamma function
        for large w. The other one follows from excess − deficit = mean − threshold.
        """
        low, high = bounds_of(self)
        inside = (threshold > low) & (threshold < high)
        y = jnp.maximum(self._reduced(jnp.where(inside, threshold, self.loc)), _LOWEST_REDUCED)
        use_series = jnp.where(inside, y > -math.log(2), threshold >= high)
        w = jnp.exp(-y)
        shape = jnp.where(self.shape < 1, self.shape, 0)  # from 1 on there is no mean

        small_w = jnp.where(use_series, w, 1)
        powers = jnp.exp(leading(_ORDERS - 1, w) * log(small_w))
        terms = leading(_SERIES, w) * powers / (leading(_ORDERS, w) - shape)
        excess = jnp.where(inside, self.scale * jnp.exp((shape - 1) * y) * terms.sum(0), 0)

        ratio = upper_gamma_ratio(-self.shape, jnp.where(use_series, 100, w))
        deficit = jnp.where(inside, self.scale * jnp.exp(self.shape * jnp.where(use_series, 0, y) - w) * ratio, 0)

        mean_gap = self.loc + self.scale * _unit_mean(shape) - threshold
        return jnp.where(use_series, excess, deficit + mean_gap), jnp.where(use_series, excess - mean_gap, deficit)

    def expected_excess(self, threshold: Array) -> Array:
        return jnp.where(self.shape < 1, self._partial_moments(threshold)[0], jnp.inf)

    @classmethod
    def match_moments(cls, sample: Moments) -> dict[str, Array]:
        skewness = sample.higher[0]
        shape = solve_increasing(_skewness_gap, jnp.zeros_like(sample.sd), skewness, low=-3.0, high=1 / 3)
        scale = sample.sd / jnp.sqrt(_unit_variance(shape))
        return {"loc": sample.mean - scale * _unit_mean(shape), "scale": scale, "shape": shape}

    @classmethod
    def fit_start(cls, sample: Moments) -> dict[str, Array]:
        return gumbel_from_moments(sample) | {"shape": jnp.zeros_like(sample.sd)}


def gumbel_tails(y: Array) -> tuple[Array, Array]:
    """The cdf and the sf of the standard Gumbel law."""
    w = jnp.exp(-jnp.maximum(y, _LOWEST_REDUCED))
    return jnp.exp(-w), -jnp.expm1(-w)


def gumbel_quantile(p: Array, tail: Array) -> Array:
    """The quantile of the standard Gumbel law at p = 1 − tail."""
    return -log(-log_probability(p, tail))


def gumbel_from_moments(sample: Moments) -> dict[str, Array]:
    """The parameters of the Gumbel law with the sample's mean and standard deviation."""
    scale = math.sqrt(6) / math.pi * sample.sd
    return {"loc": sample.mean - EULER * scale, "scale": scale}
