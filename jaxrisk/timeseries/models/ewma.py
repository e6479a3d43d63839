"""The exponentially weighted moving average of squares."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.pytree import derived, is_traced
from jaxrisk.data.constraints import UNIT, checked
from jaxrisk.timeseries.models.linear import LinearVolatility


class Ewma(LinearVolatility):
    """RiskMetrics' volatility: σ²ₜ₊₁ = decay·σ²ₜ + (1 − decay)·xₜ², starting from the series' mean square.

    The mean is zero and nothing is estimated, so the series' sign does not matter.

    Args:
        decay: a single number between 0 and 1. A larger one has a longer memory.

    Returns:
        A model to `fit` to a series with days on axis 0, or to pass to `Filtered`.

    >>> import jaxrisk as risk
    >>> print(f"{risk.Ewma(0.5).fit([1.0, -1.0, 2.0]).next_volatility ** 2:.3f}")
    2.625

    Reference:
        J.P. Morgan and Reuters (1996), RiskMetrics Technical Document.
    """

    def __init__(self, decay: ArrayLike = 0.94) -> None:
        self.decay = checked(decay, "decay", UNIT, scalar=True)

    @derived
    def method_name(self) -> str:
        return f"Ewma({self.decay:g})" if not is_traced(self) else "Ewma"

    def known_parameters(self) -> dict[str, Array | float]:
        decay = jnp.where(UNIT.contains(self.decay), self.decay, jnp.nan)
        return {"omega": 0.0, "alpha": 1 - decay, "gamma": 0.0, "beta": decay}
