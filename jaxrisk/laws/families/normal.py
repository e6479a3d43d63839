"""The normal law."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrisk.compilation.derivatives import implicit_root
from jaxrisk.core.pytree import float_dtype
from jaxrisk.data.sample import Sample
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import Shape, Stream
from jaxrisk.numerics.special.functions import LOG_ROOT_TWO_PI
from jaxrisk.numerics.sums import Moments


def normal_sf(z: Array) -> Array:
    """P(Z > z) for a standard normal Z."""
    return 0.5 * lax.erfc(z * math.sqrt(0.5))


@jax.jit
def normal_quantile(p: Array, tail: Array) -> Array:
    """The standard normal quantile at p = 1 − tail, from the smaller of the two, which has more digits."""
    smaller = jnp.where(p < tail, p, tail)
    z = ndtri(lax.stop_gradient(smaller))
    z = implicit_root(z, lambda z, p: normal_sf(-z) - p, smaller)  # differentiates as the root of Φ(z) = p
    return jnp.where(p < tail, z, -z)


def normal_excess(z: Array) -> Array:
    """E (Z − z)⁺."""
    return jnp.exp(-0.5 * z * z - LOG_ROOT_TWO_PI) - z * normal_sf(z)


def normal_cumulant(loc: Array, scale: Array, theta: Array) -> Array:
    """log E e^(θX)."""
    return theta * loc + 0.5 * (theta * scale) ** 2


class Normal(Law):
    """Losses loc + scale·Z with Z standard normal. Parameters broadcast.

    Args:
        loc: the mean; positive is a loss.
        scale: the standard deviation; positive.

    Returns:
        A law whose `batch_shape` is the shape that the parameters broadcast to.

    >>> import jaxrisk as risk
    >>> print(f"{risk.Normal(0.0, 1.0).quantile(0.99):.4f}")
    2.3263

    Reference:
        Johnson, Kotz and Balakrishnan (1994), Continuous Univariate Distributions, volume 1.
    """

    constraints = {"loc": "location", "scale": "scale"}
    has_light_tails = True
    loc: Array
    scale: Array

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        super().__init__(loc=loc, scale=scale)

    def log_prob(self, x: Array) -> Array:
        z = (x - self.loc) * (1 / self.scale)
        return -0.5 * z**2 - (jnp.log(self.scale) + LOG_ROOT_TWO_PI)

    def mean(self) -> Array:
        return self.loc

    def variance(self) -> Array:
        return self.scale**2

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        z = (x - self.loc) / self.scale
        return normal_sf(-z), normal_sf(z)

    def quantile_at(self, p: Array, tail: Array) -> Array:
        return self.loc + self.scale * normal_quantile(p, tail)

    def expected_excess(self, threshold: Array) -> Array:
        return self.scale * normal_excess((threshold - self.loc) / self.scale)

    def expected_deficit(self, threshold: Array) -> Array:
        return self.scale * normal_excess((self.loc - threshold) / self.scale)

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        return Partial(normal_cumulant, self.loc - centre, self.scale)

    def central_moments_of(self, orders: tuple[int, ...]) -> list[Array]:
        def standard_moment(k: int) -> int:
            if k % 2:
                return 0
            return math.prod(range(1, k, 2))  # (k − 1)!!

        return [standard_moment(k) * self.scale**k for k in orders]

    def draw_from(self, stream: Stream, shape: Shape) -> Array:
        return self.loc + self.scale * stream.normal(shape, float_dtype(self))

    @classmethod
    def match_moments(cls, sample: Moments) -> dict[str, Array]:
        return {"loc": sample.mean, "scale": sample.sd}

    @classmethod
    def sufficient_sample(cls, sample: Sample, moments: Moments) -> Sample:
        # Two points with the same mean and variance.
        return Sample(jnp.stack([moments.mean - moments.sd, moments.mean + moments.sd]))
