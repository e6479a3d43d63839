"""The exponentially weighted moving average of squares."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.constraints import UNIT, checked
from jaxrisk.core.status import Status, first_failure
from jaxrisk.numerics.special.functions import LOG_ROOT_TWO_PI
from jaxrisk.volatility.model import Recursion, Volatility, VolatilityFit


class Ewma(Volatility):
    """RiskMetrics' volatility: σ²ₜ₊₁ = decay·σ²ₜ + (1 − decay)·xₜ², starting from the series' mean square.

    The mean is zero and nothing is estimated, so the series' sign does not matter. Days are on axis 0.

    >>> import jaxrisk as risk
    >>> print(f"{risk.Ewma(0.5).fit([1.0, -1.0, 2.0]).next_volatility ** 2:.3f}")
    2.625
    """

    def __init__(self, decay: ArrayLike = 0.94) -> None:
        self.decay = checked(decay, "decay", UNIT, scalar=True)

    def _fit(self, x: Array, forecast_only: bool = False) -> VolatilityFit:
        zero = jnp.zeros((), x.dtype)
        fit = VolatilityFit._of(
            Recursion(zero, zero, 1 - self.decay, None, self.decay),
            x,
            first_failure((UNIT.contains(self.decay), Status.UNDEFINED)),
            forecast_only=forecast_only,
            df=zero + jnp.inf,
            stderr={},
            _covariance=jnp.zeros((0, 0), x.dtype),
            _units=jnp.zeros(0, x.dtype),
        )
        return fit._replace(loglik=-(fit.residuals**2 / 2 + jnp.log(fit.volatility) + LOG_ROOT_TWO_PI).sum())
