"""Normal factor changes with estimated parameters taken as known."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.constraints import UNIT, checked
from jaxrisk.factors.factor_model import Ellipses, FactorModel, Outlook, Whitening, bartlett
from jaxrisk.numerics.random.streams import Stream

PLAUSIBLE_DRAWS = 64


class PlugInNormal(FactorModel):
    """Tomorrow's changes are normal with the window's mean and covariance (divisor n − 1): plain Monte Carlo.

    With `decay`, such as 0.94, the mean is zero and day t − k has the weight decayᵏ, as in RiskMetrics.

    >>> import jaxrisk as risk
    >>> delta_normal = risk.Revalued(risk.VaR(0.99), lambda x: x[0], risk.factors.PlugInNormal(),
    ...                              changes="absolute", approximation="delta")
    >>> print(f"{delta_normal([[0.0], [1.0], [1.0], [0.0]]).value:.4f}")
    2.3263
    """

    def __init__(self, decay: Any = None) -> None:
        self.decay = None if decay is None else checked(decay, "decay", UNIT, scalar=True)

    @property
    def _reads_time_order(self) -> bool:
        return self.decay is not None

    def _valid(self) -> Any:
        return self.decay is None or UNIT.contains(self.decay)

    def _weights(self, changes: Array) -> Array | None:
        if self.decay is None:
            return None
        weights = (
            jnp.where(UNIT.contains(self.decay), self.decay, jnp.nan)
            ** jnp.arange(len(changes), dtype=changes.dtype)[::-1]
        )
        return weights / weights.sum()

    def _whitening(self, changes: Array) -> Whitening:
        n, plain = len(changes), Whitening.of(changes, self._weights(changes))
        return plain._replace(root=plain.root * (n / (n - 1)) ** 0.5) if self.decay is None else plain

    def _information(self, changes: Array) -> tuple[Array, Array]:
        """The variance of the whitened mean, and the covariance's degrees of freedom."""
        weights, n = self._weights(changes), jnp.asarray(len(changes), changes.dtype)
        return (1 / n, n - 1) if weights is None else (0 * n, 1 / (weights**2).sum())

    def _outlook(self, changes: Array, whitening: Whitening, stream: Stream) -> Outlook:
        factors, (variance, df) = changes.shape[1], self._information(changes)
        df = jnp.maximum(df, factors)
        resampled = Ellipses(
            stream.child(0).normal((factors, PLAUSIBLE_DRAWS), changes.dtype) * jnp.sqrt(variance),
            bartlett(stream.child(1), df, factors, PLAUSIBLE_DRAWS) / jnp.sqrt(df),
        )
        return Outlook(whitening.as_normal(), whitening.restore(resampled))
