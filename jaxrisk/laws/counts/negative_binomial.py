"""The negative binomial law."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrisk.laws.counts.count import Count
from jaxrisk.laws.families.gamma import gamma_cumulant
from jaxrisk.numerics.special.beta import beta_log_kernel, beta_tails
from jaxrisk.numerics.sums import Moments


def _cumulant(mu: Array, size: Array, centre: Array, theta: Array) -> Array:
    # A Poisson count given its rate has the cumulant rate·(e^θ − 1), and the rate is gamma.
    return gamma_cumulant(size, size / mu, jnp.zeros_like(centre), jnp.expm1(theta)) - theta * centre


class NegativeBinomial(Count):
    """The number of losses under a Poisson law whose rate is itself gamma. Parameters broadcast.

    P(N = k) = Γ(size + k)/(Γ(size)·k!)·p^size·(1 − p)ᵏ, where p = size/(size + mu). `log_prob` and the quantiles are as
    for `Poisson`.

    Args:
        mu: the mean; positive.
        size: positive; SciPy's `n`. The variance is mu + mu²/size. A fit to counts that vary no more than Poisson's
            ends at a size of 10,000, with a note.

    Returns:
        A law whose `batch_shape` is the shape that the parameters broadcast to.

    >>> import jaxrisk as risk
    >>> print(f"{risk.NegativeBinomial(6.0, 3.0).variance():.0f}")
    18

    Reference:
        Klugman, Panjer and Willmot (2019), Loss Models: From Data to Decisions.
    """

    constraints = {"mu": "positive", "size": "positive"}
    fit_ceilings = {"size": 1e4}
    mean_parameter = "mu"
    has_light_tails = True
    mu: Array
    size: Array

    def __init__(self, mu: ArrayLike, size: ArrayLike) -> None:
        super().__init__(mu=mu, size=size)

    @property
    def _dispersion(self) -> Array:
        return 1 / self.size

    def _as_beta(self, count: Array) -> list[Array]:
        """The arguments (a, b, p, 1 − p) of the incomplete beta function that is the cdf at `count`."""
        b = count + 1
        p = self.size / (self.size + self.mu)
        complement = self.mu / (self.size + self.mu)
        return jnp.broadcast_arrays(self.size, b, p, complement)

    def log_prob(self, x: Array) -> Array:
        log_mass = beta_log_kernel(*self._as_beta(x)) - jnp.log(self.mu * ((self.size + x) / (self.size + self.mu)))
        return jnp.where(x == jnp.floor(x), log_mass, -jnp.inf)

    def mean(self) -> Array:
        return self.mu

    def chance_of_any(self, chance: Array) -> Array:
        return -jnp.expm1(-self.size * jnp.log1p(self.mu / self.size * chance))

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        return beta_tails(*self._as_beta(jnp.floor(x)))

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        return Partial(_cumulant, self.mu, self.size, centre)

    @classmethod
    def match_moments(cls, sample: Moments) -> dict[str, Array]:
        return {"mu": sample.mean, "size": sample.mean**2 / (sample.sd**2 - sample.mean)}

    @classmethod
    def fit_start(cls, sample: Moments) -> dict[str, Array]:
        overdispersion = jnp.maximum(sample.sd**2 - sample.mean, 0.1 * sample.mean)
        return {"mu": sample.mean, "size": jnp.minimum(sample.mean**2 / overdispersion, 1e3)}
