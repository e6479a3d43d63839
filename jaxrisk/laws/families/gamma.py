"""The gamma law."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrisk.core.types import Number
from jaxrisk.data.sample import Sample
from jaxrisk.laws.families.normal import normal_quantile
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import Shape, Stream
from jaxrisk.numerics.special.elementary import log, log1p
from jaxrisk.numerics.special.functions import (
    gamma_log_kernel,
    gamma_tails,
    log_gamma,
    moments_from_cumulants,
    power_density_at_zero,
)
from jaxrisk.numerics.sums import Moments, total_and_minimum


def gamma_cumulant(shape: Array | int, rate: Array, centre: Array, theta: Array) -> Array:
    """log E e^(θ(X − centre)), which is infinite from θ = rate on."""
    finite = theta < rate
    cumulant = -shape * log1p(-jnp.where(finite, theta, 0) / rate) - theta * centre
    return jnp.where(finite, cumulant, jnp.inf)


def gamma_central_moments(shape: Array | int, rate: Array, orders: tuple[int, ...]) -> list[Array]:
    """From the cumulants, of which the kth is (k − 1)!·shape/rateᵏ."""
    return moments_from_cumulants(lambda k: math.factorial(k - 1) * shape, 1 / rate, orders)


class Gamma(Law):
    """Losses with density rate^shape·x^(shape−1)·e^(−rate·x)/Γ(shape) for x ≥ 0. Parameters broadcast.

    Args:
        shape: positive. The mean is shape/rate.
        rate: one over the scale; positive.

    Returns:
        A law whose `batch_shape` is the shape that the parameters broadcast to.

    >>> import jaxrisk as risk
    >>> print(f"{risk.Gamma(2.0, 4.0).quantile(0.99):.4f}")
    1.6596

    Reference:
        Johnson, Kotz and Balakrishnan (1994), Continuous Univariate Distributions, volume 1.
    """

    constraints = {"shape": "positive", "rate": "rate"}
    has_light_tails = True
    shape: Array
    rate: Array

    def __init__(self, shape: ArrayLike, rate: ArrayLike = 1.0) -> None:
        super().__init__(shape=shape, rate=rate)

    def support(self) -> tuple[Number, Number]:
        return 0.0, jnp.inf

    def log_prob(self, x: Array) -> Array:
        at_zero = power_density_at_zero(self.shape, jnp.log(self.rate))
        safe_x = jnp.where(x == 0, 1, x)  # keeps log 0 out of the gradient
        log_density = gamma_log_kernel(self.shape, self.rate * safe_x) - log(safe_x)
        return jnp.where(x == 0, at_zero, log_density)

    def mean(self) -> Array:
        return self.shape / self.rate

    def variance(self) -> Array:
        return self.shape / self.rate**2

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        return gamma_tails(self.shape, self.rate * x)

    def quantile_guess(self, p: Array, tail: Array) -> Array:
        """The Wilson-Hilferty approximation, or the first term of the series near zero if that is larger.

        See Wilson and Hilferty (1931), The distribution of chi-square.
        """
        shape = self.shape
        wilson_hilferty = shape * (1 - 1 / (9 * shape) + normal_quantile(p, tail) / (3 * jnp.sqrt(shape))) ** 3
        near_zero = jnp.exp((log(p) + log_gamma(shape + 1)) / shape)
        guess = jnp.maximum(wilson_hilferty, near_zero) / self.rate
        return jnp.maximum(guess, jnp.finfo(p.dtype).tiny)

    def expected_excess(self, threshold: Array) -> Array:
        inside = threshold > 0
        kernel = jnp.exp(gamma_log_kernel(self.shape, self.rate * jnp.where(inside, threshold, 1)))
        return (self.mean() - threshold) * self.sf(threshold) + jnp.where(inside, kernel, 0) / self.rate

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        return Partial(gamma_cumulant, self.shape, self.rate, centre)

    def central_moments_of(self, orders: tuple[int, ...]) -> list[Array]:
        return gamma_central_moments(self.shape, self.rate, orders)

    def draw_from(self, stream: Stream, shape: Shape) -> Array:
        return stream.gamma(self.shape, shape) * (1 / self.rate)

    @classmethod
    def match_moments(cls, sample: Moments) -> dict[str, Array]:
        return {"shape": (sample.mean / sample.sd) ** 2, "rate": sample.mean / sample.sd**2}

    @classmethod
    def sufficient_sample(cls, sample: Sample, moments: Moments) -> Sample:
        """Two points with the same arithmetic and geometric mean."""
        relative = sample.values * (1 / moments.mean)
        total, _ = total_and_minimum(sample.weighted(log(relative) + (1 - relative)))
        # In units of the mean, the two points have the sum 2 and this product.
        log_product = 2 * total / sample.size
        upper = 1 + jnp.sqrt(-jnp.expm1(log_product))
        lower = jnp.exp(log_product) / upper
        return Sample(moments.mean * jnp.stack([lower, upper]))
