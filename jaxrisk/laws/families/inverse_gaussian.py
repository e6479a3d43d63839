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

_FRACTION_FROM = 8.0  # where the continued fraction takes over


def _mills_ratio(z: Array) -> Array:
    """The normal sf over its density, for z > 0; far out by Laplace's continued fraction, as both underflow there."""
    is_near = z < _FRACTION_FROM
    near = jnp.where(is_near, z, 0)
    far = jnp.where(is_near, _FRACTION_FROM, z)
    denominator = far
    for k in range(16, 0, -1):
        denominator = far + k / denominator
    direct = normal_sf(near) * jnp.exp(near * near / 2 + LOG_ROOT_TWO_PI)
    return jnp.where(is_near, direct, 1 / denominator)


def _cumulant(mu: Array, shape: Array, centre: Array, theta: Array) -> Array:
    """shape/mu·(1 − √(1 − 2θ·mu²/shape)) − θ·centre, rearranged so that nothing cancels at small θ."""
    radicand = 1 - 2 * theta * mu * (mu / shape)
    finite = radicand >= 0
    cumulant = theta * (2 * mu / (1 + jnp.sqrt(jnp.where(finite, radicand, 1))) - centre)
    return jnp.where(finite, cumulant, jnp.inf)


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
        safe_x = jnp.where(x == 0, self.mu, x)  # keeps log 0 out of the gradient
        log_constant = 0.5 * jnp.log(self.shape) - LOG_ROOT_TWO_PI
        gap = safe_x * (1 / self.mu) - 1
        log_density = log_constant - 1.5 * log(safe_x) - self.shape / 2 * gap * (gap / safe_x)
        return jnp.where(x == 0, -jnp.inf, log_density)

    def mean(self) -> Array:
        return self.mu

    def variance(self) -> Array:
        return self.mu**2 * (self.mu / self.shape)

    def _cdf_terms(self, x: Array) -> tuple[Array, Array]:
        """z and the reflected term in cdf = Φ(z) + reflected."""
        root = jnp.sqrt(self.shape) / jnp.sqrt(x)
        z = root * (x / self.mu - 1)
        # The usual form, exp(2·shape/mu)·Φ(−root·(x/mu + 1)), would overflow.
        reflected = jnp.exp(-z * z / 2 - LOG_ROOT_TWO_PI) * _mills_ratio(root * (x / self.mu + 1))
        return z, reflected

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        z, reflected = self._cdf_terms(x)
        return normal_sf(-z) + reflected, jnp.maximum(normal_sf(z) - reflected, 0)

    def quantile_guess(self, p: Array, tail: Array) -> Array:
        """Where the first term of the cdf is p."""
        return self.mu * jnp.exp(2 * jnp.arcsinh(normal_quantile(p, tail) * jnp.sqrt(self.mu / self.shape) / 2))

    def expected_excess(self, threshold: Array) -> Array:
        z, reflected = self._cdf_terms(jnp.where(threshold > 0, threshold, self.mu))
        inside = (self.mu - threshold) * normal_sf(z) + (self.mu + threshold) * reflected
        return jnp.where(threshold > 0, inside, self.mu - threshold)

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        return Partial(_cumulant, self.mu, self.shape, centre)

    def central_moments_of(self, orders: tuple[int, ...]) -> list[Array]:
        def cumulant(k: int) -> Array:
            double_factorial = math.prod(range(1, 2 * k - 2, 2))  # (2k − 3)!!
            return double_factorial * (self.mu / self.shape) ** (k - 1)

        return moments_from_cumulants(cumulant, self.mu, orders)

    @classmethod
    def match_moments(cls, sample: Moments) -> dict[str, Array]:
        return {"mu": sample.mean, "shape": sample.mean * (sample.mean / sample.sd) ** 2}
