"""The generalised Pareto law."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.types import Number
from jaxrisk.laws.law import Law
from jaxrisk.numerics.special.elementary import exprel, log_probability, logrel
from jaxrisk.numerics.sums import Moments


def reduced(z: Array, shape: Array) -> Array:
    """log(1 + shape·z)/shape, which turns a GPD into an exponential and a GEV into a Gumbel variable."""
    return z * logrel(jnp.maximum(shape * z, -1 + jnp.finfo(z.dtype).epsneg))


def unreduced(y: Array, shape: Array) -> Array:
    """(exp(shape·y) − 1)/shape, the inverse of `reduced`. Both are smooth through a shape of zero."""
    return y * exprel(shape * y)


def endpoint(loc: Array, scale: Array, shape: Array, sign: int) -> Number:
    """The lower end of the support for sign 1, and the upper for −1: loc − scale/shape if the shape has that sign."""
    is_bounded: Array | bool = sign * shape > 0
    # A fit passes Python numbers to learn which ends are fixed. Answering in Python compiles nothing.
    if is_bounded is False:
        return -sign * jnp.inf
    return jnp.where(is_bounded, loc - scale / jnp.where(is_bounded, shape, 1), -sign * jnp.inf)


def below_pole(shape: Array, pole: float, formula: Callable[[Array], Array]) -> Array:
    """`formula(shape)` below the shape at which it diverges, and inf from there on."""
    finite = shape < pole
    safe_shape = jnp.where(finite, shape, 0)  # keeps the pole out of the gradient
    return jnp.where(finite, formula(safe_shape), jnp.inf)


class GPD(Law):
    """Losses with sf(x) = (1 + shape·(x − loc)/scale)^(−1/shape) for x ≥ loc. Parameters broadcast.

    Args:
        loc: the lowest loss, of either sign. Fits put it at the smallest observation unless it is fixed.
        scale: positive.
        shape: positive for a heavy tail, zero for the exponential law, and negative for a bounded loss.

    Returns:
        A law whose `batch_shape` is the shape that the parameters broadcast to.

    >>> import jaxrisk as risk
    >>> print(f"{risk.GPD(0.0, 1.0, 0.5).quantile(0.99):.3f}")
    18.000

    Reference:
        Pickands (1975), Statistical inference using extreme order statistics.
    """

    constraints = {"loc": "threshold", "scale": "scale", "shape": "real"}
    loc: Array
    scale: Array
    shape: Array

    def __init__(self, loc: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> None:
        super().__init__(loc=loc, scale=scale, shape=shape)

    def support(self) -> tuple[Number, Number]:
        return self.loc, endpoint(self.loc, self.scale, self.shape, sign=-1)

    def log_prob(self, x: Array) -> Array:
        return -(1 + self.shape) * self._reduced(x) - jnp.log(self.scale)

    def mean(self) -> Array:
        return below_pole(self.shape, 1, lambda shape: self.loc + self.scale / (1 - shape))

    def variance(self) -> Array:
        return below_pole(self.shape, 0.5, lambda shape: (self.scale / (1 - shape)) ** 2 / (1 - 2 * shape))

    def interior_point(self) -> Array:
        return self.loc

    def _reduced(self, x: Array) -> Array:
        """The value of a standard exponential variable that has the same cdf as x."""
        return reduced((x - self.loc) * (1 / self.scale), self.shape)

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        y = self._reduced(x)
        return -jnp.expm1(-y), jnp.exp(-y)

    def quantile_at(self, p: Array, tail: Array) -> Array:
        return self.loc + self.scale * unreduced(-log_probability(tail, p), self.shape)

    def expected_excess(self, threshold: Array) -> Array:
        # The sf times the mean excess, (scale + shape·gap)/(1 − shape). Below `loc`, the distance to it is added.
        gap = threshold - self.loc
        numerator = self.sf(threshold) * (self.scale + self.shape * jnp.where(gap > 0, gap, 0))
        return below_pole(self.shape, 1, lambda shape: numerator / (1 - shape) + jnp.where(gap > 0, 0, -gap))

    @classmethod
    def match_moments(cls, sample: Moments) -> dict[str, Array]:
        shape = (1 - (sample.mean / sample.sd) ** 2) / 2
        return {"scale": sample.mean * (1 - shape), "shape": shape}

    @classmethod
    def fit_start(cls, sample: Moments) -> dict[str, Array]:
        shape = jnp.maximum(cls.match_moments(sample)["shape"], 0)  # so that every observation is possible
        return {"scale": sample.mean * (1 - shape), "shape": shape}
