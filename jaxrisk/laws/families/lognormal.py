"""The lognormal law."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.pytree import float_dtype, replace
from jaxrisk.core.types import Number
from jaxrisk.data.sample import Sample
from jaxrisk.laws.families.normal import Normal, normal_quantile, normal_sf
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import Shape, Stream
from jaxrisk.numerics.special.elementary import log, log1p
from jaxrisk.numerics.special.functions import LOG_ROOT_TWO_PI
from jaxrisk.numerics.sums import Moments, moments_of


class LogNormal(Law):
    """Losses exp(mu + sigma·Z) with Z standard normal. Parameters broadcast.

    Args:
        mu: the mean of the loss's logarithm, of either sign.
        sigma: the standard deviation of that logarithm; positive.

    Returns:
        A law whose `batch_shape` is the shape that the parameters broadcast to.

    >>> import jaxrisk as risk
    >>> print(f"{risk.LogNormal(0.0, 1.0).mean():.4f}")
    1.6487

    Reference:
        Johnson, Kotz and Balakrishnan (1994), Continuous Univariate Distributions, volume 1.
    """

    constraints = {"mu": "log_scale", "sigma": "positive"}
    has_light_tails = True
    mu: Array
    sigma: Array

    def __init__(self, mu: ArrayLike = 0.0, sigma: ArrayLike = 1.0) -> None:
        super().__init__(mu=mu, sigma=sigma)

    def support(self) -> tuple[Number, Number]:
        return 0.0, jnp.inf

    def log_prob(self, x: Array) -> Array:
        log_x = log(jnp.where(x == 0, 1, x))  # keeps log 0 out of the gradient
        z = (log_x - self.mu) * (1 / self.sigma)
        log_density = -0.5 * z**2 - log_x - (jnp.log(self.sigma) + LOG_ROOT_TWO_PI)
        return jnp.where(x == 0, -jnp.inf, log_density)

    def mean(self) -> Array:
        return jnp.exp(self.mu + self.sigma**2 / 2)

    def variance(self) -> Array:
        return jnp.expm1(self.sigma**2) * self.mean() ** 2

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        z = (log(x) - self.mu) / self.sigma
        return normal_sf(-z), normal_sf(z)

    def quantile_at(self, p: Array, tail: Array) -> Array:
        return jnp.exp(self.mu + self.sigma * normal_quantile(p, tail))

    def expected_excess(self, threshold: Array) -> Array:
        # x·density(x)/mean is a lognormal density too.
        size_biased = replace(self, mu=self.mu + self.sigma**2)
        return self.mean() * size_biased.sf(threshold) - threshold * self.sf(threshold)

    def draw_from(self, stream: Stream, shape: Shape) -> Array:
        return jnp.exp(self.mu + self.sigma * stream.normal(shape, float_dtype(self)))

    @classmethod
    def match_moments(cls, sample: Moments) -> dict[str, Array]:
        variance = log1p((sample.sd / sample.mean) ** 2)
        return {"mu": log(sample.mean) - variance / 2, "sigma": jnp.sqrt(variance)}

    @classmethod
    def sufficient_sample(cls, sample: Sample, moments: Moments) -> Sample:
        logs = sample.with_values(log(sample.values))
        two_logs = Normal.sufficient_sample(logs, moments_of(logs))
        return Sample(jnp.exp(two_logs.values))
