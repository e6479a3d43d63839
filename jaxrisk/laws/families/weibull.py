"""The Weibull law."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.types import Number
from jaxrisk.laws.law import Law
from jaxrisk.numerics.special.elementary import log, log_probability
from jaxrisk.numerics.special.functions import gamma_tails, log_gamma, power_density_at_zero
from jaxrisk.numerics.sums import Moments

_LAST_EXPONENT = 7.0  # the sf is zero long before, and this keeps its derivative finite


class Weibull(Law):
    """Losses with sf(x) = exp(−(x/scale)^shape) for x ≥ 0. Parameters broadcast.

    Args:
        shape: positive. Below one the tail is heavier than any exponential, though every moment is finite.
        scale: positive.

    Returns:
        A law whose `batch_shape` is the shape that the parameters broadcast to.

    >>> import jaxrisk as risk
    >>> print(f"{risk.Weibull(2.0, 1.0).quantile(0.99):.4f}")
    2.1460

    Reference:
        Klugman, Panjer and Willmot (2019), Loss Models: From Data to Decisions.
    """

    constraints = {"shape": "positive", "scale": "scale"}
    has_light_tails = True  # not for a family with a power tail; see `Law`
    shape: Array
    scale: Array

    def __init__(self, shape: ArrayLike, scale: ArrayLike = 1.0) -> None:
        super().__init__(shape=shape, scale=scale)

    def support(self) -> tuple[Number, Number]:
        return 0.0, jnp.inf

    def _exponent(self, x: Array) -> Array:
        """log (x/scale)^shape."""
        return self.shape * log(x * (1 / self.scale))

    def log_prob(self, x: Array) -> Array:
        safe_x = jnp.where(x == 0, self.scale, x)  # keeps log 0 out of the gradient
        y = self._exponent(safe_x)
        log_density = jnp.log(self.shape) + y - log(safe_x) - jnp.exp(y)
        at_zero = power_density_at_zero(self.shape, -jnp.log(self.scale))
        return jnp.where(x == 0, at_zero, log_density)

    def mean(self) -> Array:
        return self.scale * jnp.exp(log_gamma(1 + 1 / self.shape))

    def variance(self) -> Array:
        return self.mean() ** 2 * jnp.expm1(log_gamma(1 + 2 / self.shape) - 2 * log_gamma(1 + 1 / self.shape))

    def _cumulative_hazard(self, x: Array) -> Array:
        return jnp.exp(jnp.minimum(self._exponent(x), _LAST_EXPONENT))

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        return -jnp.expm1(-self._cumulative_hazard(x)), jnp.exp(-self._cumulative_hazard(x))

    def quantile_at(self, p: Array, tail: Array) -> Array:
        return self.scale * jnp.exp(log(-log_probability(tail, p)) / self.shape)

    def expected_excess(self, threshold: Array) -> Array:
        hazard = self._cumulative_hazard(jnp.where(threshold > 0, threshold, self.scale))
        inside = (threshold > 0) & (hazard > 0)
        # The sf's integral is the mean times a regularised upper incomplete gamma function.
        _, share = gamma_tails(1 / self.shape, jnp.where(inside, hazard, 1))
        return jnp.where(inside, self.mean() * share, self.mean() - threshold)

    @classmethod
    def fit_start(cls, sample: Moments) -> dict[str, Array]:
        """Justus's (1978) power of the coefficient of variation."""
        shape = (sample.mean / sample.sd) ** 1.086
        return {"shape": jnp.clip(shape, 0.3, 20), "scale": sample.mean}
