"""The inverse Gaussian law."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrisk.core.types import Number
from jaxrisk.laws.families.normal import normal_quantile, normal_sf
from jaxrisk.laws.law import Law
from jaxrisk.numerics.special.elementary import log
from jaxrisk.numerics.special.functions import LOG_ROOT_TWO_PI, moments_from_cumulants
from jaxrisk.numerics.sums import Moments

_FAR = 8.0


def _mills_ratio(z: Array) -> Array:
    """The normal sf over its density, for z > 0; far out by Laplace's continued fraction, as both underflow there."""
    near, far = jnp.where(z < _FAR, z, 0), jnp.where(z < _FAR, _FAR, z)
    rest = far
    for k in range(16, 0, -1):
        rest = far + k / rest
    return jnp.where(z < _FAR, normal_sf(near) * jnp.exp(near * near / 2 + LOG_ROOT_TWO_PI), 1 / rest)


def _cumulant(mu: Array, shape: Array, centre: Array, theta: Array) -> Array:
    room = 1 - 2 * theta * mu * (mu / shape)
    return jnp.where(room >= 0, theta * (2 * mu / (1 + jnp.sqrt(jnp.where(room >= 0, room, 1))) - centre), jnp.inf)


class InverseGaussian(Law):
    """Losses with the density √(shape/(2π·x³))·exp(−shape·(x − mu)²/(2·mu²·x)) for x > 0. Parameters broadcast.

    Args:
        mu: the mean; positive.
        shape: positive, and in the unit of the losses. The variance is mu³/shape.

    Returns:
        A law whose `batch_shape` is the shape that the parameters broadcast to.

    >>> import jaxrisk as risk
    >>> print(f"{risk.InverseGaussian(2.0, 4.0).variance():.1f}")
    2.0

    Reference:
        Chhikara and Folks (1989), The Inverse Gaussian Distribution: Theory, Methodology, and Applications.
    """

    constraints = {"mu": "scale", "shape": "scale"}
    has_light_tails = True
    mu: Array
    shape: Array

    def __init__(self, mu: ArrayLike, shape: ArrayLike) -> None:
        super().__init__(mu=mu, shape=shape)

    def support(self) -> tuple[Number, Number]:
        return 0.0, jnp.inf

    def log_prob(self, x: Array) -> Array:
        positive, constant = jnp.where(x == 0, self.mu, x), 0.5 * jnp.log(self.shape) - LOG_ROOT_TWO_PI
        gap = positive * (1 / self.mu) - 1
        return jnp.where(x == 0, -jnp.inf, constant - 1.5 * log(positive) - self.shape / 2 * gap * (gap / positive))

    def mean(self) -> Array:
        return self.mu

    def variance(self) -> Array:
        return self.mu**2 * (self.mu / self.shape)

    def _terms(self, x: Array) -> tuple[Array, Array]:
        """z and the reflected term in cdf = Φ(z) + reflected."""
        root = jnp.sqrt(self.shape) / jnp.sqrt(x)
        z = root * (x / self.mu - 1)
        return z, jnp.exp(-z * z / 2 - LOG_ROOT_TWO_PI) * _mills_ratio(root * (x / self.mu + 1))

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        z, reflected = self._terms(x)
        return normal_sf(-z) + reflected, jnp.maximum(normal_sf(z) - reflected, 0)

    def quantile_guess(self, p: Array, tail: Array) -> Array:
        """Where the first term of the cdf is p."""
        return self.mu * jnp.exp(2 * jnp.arcsinh(normal_quantile(p, tail) * jnp.sqrt(self.mu / self.shape) / 2))

    def expected_excess(self, threshold: Array) -> Array:
        z, reflected = self._terms(jnp.where(threshold > 0, threshold, self.mu))
        inside = (self.mu - threshold) * normal_sf(z) + (self.mu + threshold) * reflected
        return jnp.where(threshold > 0, inside, self.mu - threshold)

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        return Partial(_cumulant, self.mu, self.shape, centre)

    def central_moments_of(self, orders: tuple[int, ...]) -> list[Array]:
        def cumulant(k: int) -> Array:
            return math.prod(range(1, 2 * k - 2, 2)) * (self.mu / self.shape) ** (k - 1)

        return moments_from_cumulants(cumulant, self.mu, orders)

    @classmethod
    def match_moments(cls, sample: Moments) -> dict[str, Array]:
        return {"mu": sample.mean, "shape": sample.mean * (sample.mean / sample.sd) ** 2}
