"""Normal factor changes with estimated parameters taken as known."""

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.pytree import derived, replace
from jaxrisk.core.types import Number
from jaxrisk.data.constraints import UNIT, checked
from jaxrisk.data.sample import Sample
from jaxrisk.factors.ellipses import Ellipses
from jaxrisk.factors.factor_fit import parameters
from jaxrisk.factors.model import PLAUSIBLE_DRAWS, FactorModel, Outlook
from jaxrisk.factors.whitening import Whitening, bartlett
from jaxrisk.numerics import matrices
from jaxrisk.numerics.random.streams import Stream


class PlugInNormal(FactorModel):
    """Tomorrow's changes are normal with the window's mean and covariance (divisor n − 1): plain Monte Carlo.

    Args:
        decay: a single number between 0 and 1, such as 0.94. With it the mean is zero and day t − k has the weight
            decayᵏ, as in RiskMetrics.

    Returns:
        A model for `Revalued`.

    >>> import jaxrisk as risk
    >>> delta_normal = risk.Revalued(risk.VaR(0.99), lambda x: x[0], risk.factors.PlugInNormal(),
    ...                              changes="absolute", approximation="delta")
    >>> print(f"{delta_normal([[0.0], [1.0], [1.0], [0.0]]).value:.4f}")
    2.3263

    Reference:
        J.P. Morgan and Reuters (1996), RiskMetrics Technical Document.
    """

    is_normal = True

    def __init__(self, decay: Number | None = None) -> None:
        self.decay = None if decay is None else checked(decay, "decay", UNIT, scalar=True)

    @derived
    def reads_time_order(self) -> bool:
        return self.decay is not None

    def valid_lanes(self) -> bool | Array:
        return self.decay is None or UNIT.contains(self.decay)

    def _decayed(self, changes: Sample) -> Sample:
        if self.decay is None:
            return changes
        age = jnp.maximum(changes.size - 1 - jnp.arange(len(changes.values), dtype=changes.values.dtype), 0)
        weights = changes.weights * jnp.where(self.valid_lanes(), self.decay, jnp.nan) ** age
        return Sample(changes.values, weights=weights)

    def whitening_of(self, changes: Sample) -> Whitening:
        if self.decay is not None:
            return Whitening.of(self._decayed(changes), about_zero=True)
        n = changes.effective_size
        with_divisor_n = Whitening.of(changes)
        return replace(with_divisor_n, root=with_divisor_n.root * (n / (n - 1)) ** 0.5)

    def information_in(self, changes: Sample) -> tuple[Array, Array]:
        n = jnp.asarray(self._decayed(changes).effective_size, changes.values.dtype)
        if self.decay is None:
            return 1 / n, n - 1
        return 0 * n, n  # the mean is taken as zero, and is not estimated

    def outlook_from(self, changes: Sample, whitening: Whitening, stream: Stream) -> Outlook:
        factors = len(whitening.mean)
        variance_of_mean, df = self.information_in(changes)

        def plausible() -> Ellipses:
            """A parametric bootstrap: the sample mean is normal, and the sample covariance Wishart."""
            days = jnp.maximum(df, factors)
            resampled = Ellipses(
                mean=stream.child(0).normal((factors, PLAUSIBLE_DRAWS), df.dtype) * jnp.sqrt(variance_of_mean),
                root=bartlett(stream.child(1), days, factors, PLAUSIBLE_DRAWS) / jnp.sqrt(days),
            )
            return whitening.restore(resampled)

        covariance = matrices.product(whitening.root, whitening.root.T)
        sd = jnp.sqrt(matrices.diagonal(covariance))
        fields = parameters(
            mean=(whitening.mean, sd * jnp.sqrt(variance_of_mean)),
            covariance=(covariance, jnp.hypot(covariance, matrices.outer(sd, sd)) / jnp.sqrt(df)),
        )
        return Outlook(whitening.as_normal(), plausible, fields)
