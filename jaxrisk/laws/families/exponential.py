"""The exponential law."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrisk.core.types import Number
from jaxrisk.data.sample import Sample
from jaxrisk.laws.families.gamma import gamma_central_moments, gamma_cumulant
from jaxrisk.laws.law import Law
from jaxrisk.numerics.special.elementary import log_probability
from jaxrisk.numerics.sums import Moments


class Exponential(Law):
    """Losses with sf(x) = exp(−rate·x) for x ≥ 0. An array of rates is a batch of laws.

    Args:
        rate: one over the mean; positive, of any shape.

    Returns:
        A law whose `batch_shape` is the shape of `rate`.

    >>> import jaxrisk as risk
    >>> print(f"{risk.Exponential(0.3).quantile(0.95):.4f}")
    9.9858

    Reference:
        Johnson, Kotz and Balakrishnan (1994), Continuous Univariate Distributions, volume 1.
    """

    constraints = {"rate": "rate"}
    has_light_tails = True
    rate: Array

    def __init__(self, rate: ArrayLike = 1.0) -> None:
        super().__init__(rate=rate)

    def support(self) -> tuple[Number, Number]:
        return 0.0, jnp.inf

    def log_prob(self, x: Array) -> Array:
        return jnp.log(self.rate) - self.rate * x

    def mean(self) -> Array:
        return 1 / self.rate

    def variance(self) -> Array:
        return 1 / self.rate**2

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        return -jnp.expm1(-self.rate * x), jnp.exp(-self.rate * x)

    def quantile_at(self, p: Array, tail: Array) -> Array:
        # −log(tail)/rate. Given both probabilities, the logarithm is accurate also where the tail is close to one.
        return log_probability(tail, p) * (-1 / self.rate)

    def expected_excess(self, threshold: Array) -> Array:
        return self.sf(threshold) / self.rate + jnp.where(threshold <= 0, -threshold, 0)

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        return Partial(gamma_cumulant, 1, self.rate, centre)

    def central_moments_of(self, orders: tuple[int, ...]) -> list[Array]:
        return gamma_central_moments(1, self.rate, orders)

    @classmethod
    def match_moments(cls, sample: Moments) -> dict[str, Array]:
        return {"rate": 1 / sample.mean}

    @classmethod
    def sufficient_sample(cls, sample: Sample, moments: Moments) -> Sample:
        # The likelihood depends on the data through their mean alone.
        return Sample(moments.mean[None])
