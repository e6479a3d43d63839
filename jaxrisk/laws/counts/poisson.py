"""The Poisson law."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrisk.laws.counts.count import Count
from jaxrisk.numerics.special.functions import gamma_log_kernel, gamma_tails
from jaxrisk.numerics.sums import Moments


def _cumulant(rate: Array, centre: Array, theta: Array) -> Array:
    return rate * jnp.expm1(theta) - theta * centre


class Poisson(Count):
    """The number of losses, with P(N = k) = e^(−rate)·rateᵏ/k!. Parameters broadcast.

    `log_prob` is that of this probability. A quantile is a whole number, and differentiates as if each probability were
    spread over a unit, so that a fitted one has a standard error.

    Args:
        rate: the mean; positive.

    Returns:
        A law whose `batch_shape` is the shape of `rate`.

    >>> import jaxrisk as risk
    >>> print(f"{risk.Poisson(2.0).cdf(1):.3f}")
    0.406

    Reference:
        Klugman, Panjer and Willmot (2019), Loss Models: From Data to Decisions.
    """

    constraints = {"rate": "positive"}
    mean_parameter = "rate"
    has_light_tails = True
    _dispersion = 0
    rate: Array

    def __init__(self, rate: ArrayLike) -> None:
        super().__init__(rate=rate)

    def log_prob(self, x: Array) -> Array:
        return jnp.where(x == jnp.floor(x), gamma_log_kernel(x + 1, self.rate) - jnp.log(self.rate), -jnp.inf)

    def mean(self) -> Array:
        return self.rate

    def chance_of_any(self, chance: Array) -> Array:
        return -jnp.expm1(-self.rate * chance)

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        # There are at most k events if the time of the next one, which is gamma, exceeds the rate.
        above, below = gamma_tails(*jnp.broadcast_arrays(jnp.floor(x) + 1, self.rate))
        return below, above

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        return Partial(_cumulant, self.rate, centre)

    @classmethod
    def match_moments(cls, sample: Moments) -> dict[str, Array]:
        return {"rate": sample.mean}
