"""Burr's twelfth law."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.types import Number
from jaxrisk.laws.law import Law
from jaxrisk.numerics.special.elementary import log, log_probability
from jaxrisk.numerics.special.functions import log_gamma, power_density_at_zero
from jaxrisk.numerics.sums import Moments


class Burr(Law):
    """Losses with sf(x) = (1 + (x/scale)^power)^(−shape) for x ≥ 0, Burr's type XII. Parameters broadcast.

    Moments of the order power·shape and above are infinite. With a power of one it is `Lomax`, and with a shape of one
    the log-logistic law.

    Args:
        power: positive; SciPy's `c` of `burr12`.
        shape: positive; SciPy's `d`.
        scale: positive.

    Returns:
        A law whose `batch_shape` is the shape that the parameters broadcast to.

    >>> import jaxrisk as risk
    >>> print(f"{risk.Burr(2.0, 2.0, 1.0).quantile(0.99):.3f}")
    3.000

    Reference:
        Klugman, Panjer and Willmot (2019), Loss Models: From Data to Decisions.
    """

    constraints = {"power": "positive", "shape": "positive", "scale": "scale"}
    fit_ceilings = {"power": 1e3, "shape": 1e3}  # on the way to Pareto's law, and to Weibull's
    power: Array
    shape: Array
    scale: Array

    def __init__(self, power: ArrayLike, shape: ArrayLike, scale: ArrayLike = 1.0) -> None:
        super().__init__(power=power, shape=shape, scale=scale)

    def support(self) -> tuple[Number, Number]:
        return 0.0, jnp.inf

    def _exponent(self, x: Array) -> Array:
        """log (x/scale)^power."""
        return self.power * log(x * (1 / self.scale))

    def log_prob(self, x: Array) -> Array:
        safe_x = jnp.where(x == 0, self.scale, x)  # keeps log 0 out of the gradient
        y = self._exponent(safe_x)
        log_constant = jnp.log(self.power * self.shape)
        log_density = log_constant - log(safe_x) - jax.nn.softplus(-y) - self.shape * jax.nn.softplus(y)
        at_zero = power_density_at_zero(self.power, jnp.log(self.shape / self.scale))
        return jnp.where(x == 0, at_zero, log_density)

    def _log_moment(self, order: int) -> tuple[Array, Array]:
        """Whether E (X/scale)^order is finite, and if so its logarithm."""
        finite = self.power * self.shape > order
        ratio = jnp.where(finite, order / self.power, self.shape / 2)
        return finite, log_gamma(1 + ratio) + log_gamma(self.shape - ratio) - log_gamma(self.shape)

    def mean(self) -> Array:
        finite, log_moment = self._log_moment(1)
        return jnp.where(finite, self.scale * jnp.exp(log_moment), jnp.inf)

    def variance(self) -> Array:
        _, log_first = self._log_moment(1)
        finite, log_second = self._log_moment(2)
        variance = self.scale**2 * jnp.exp(2 * log_first) * jnp.expm1(log_second - 2 * log_first)
        return jnp.where(finite, variance, jnp.inf)

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        cumulative_hazard = self.shape * jax.nn.softplus(self._exponent(x))
        return -jnp.expm1(-cumulative_hazard), jnp.exp(-cumulative_hazard)

    def quantile_at(self, p: Array, tail: Array) -> Array:
        # scale·(eʸ − 1)^(1/power), in logarithms so that eʸ cannot overflow.
        y = -log_probability(tail, p) / self.shape
        return self.scale * jnp.exp((y + log(-jnp.expm1(-y))) / self.power)

    @classmethod
    def fit_start(cls, sample: Moments) -> dict[str, Array]:
        power = jnp.clip(1.4 * sample.mean / sample.sd, 1, 20)
        return {"power": power, "shape": jnp.full_like(power, 2), "scale": sample.mean}
