"""Historical simulation of the factors' changes."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import Module, replace
from jaxrisk.data import padding
from jaxrisk.data.sample import Sample
from jaxrisk.factors.factor_fit import parameters
from jaxrisk.factors.forecast_laws import ForecastLaws, Total, alone, only
from jaxrisk.factors.model import PLAUSIBLE_DRAWS, FactorModel, Outlook
from jaxrisk.factors.whitening import Whitening
from jaxrisk.laws.families.normal import normal_sf
from jaxrisk.laws.weights import choose
from jaxrisk.numerics.random.streams import Stream


class PastDays(Module, padding.ByObservation):
    """`PathLaws` that draw each day from the rows of `changes`, by their `weights`."""

    def __init__(self, changes: Array, weights: Array) -> None:
        self.changes = changes
        self.weights = weights

    def _without_padding(self, padding_rows: int) -> Self:
        changes = padding.shortened(self.changes, padding_rows, -3)  # the laws lie on the last axis
        return replace(self, changes=changes, weights=padding.shortened(self.weights, padding_rows, -2))

    def _with_gaps(self, kept: np.ndarray) -> Self:
        return self  # `Revalued` takes gaps, and so never puts them back

    def collapsed_on(self, changes: Sample) -> Array:
        return jnp.bool_(False)

    def over(self, days: int) -> ForecastLaws:
        return Total(self, days)

    def numbers_per_day(self, days: int) -> int:
        return 1

    def paths(self, z: Array) -> Array:
        days = only(self)
        return days.changes[choose(days.weights, normal_sf(z[:, 0]))].swapaxes(1, 2)


class Historical(FactorModel):
    """Historical simulation: tomorrow's change is one of the window's own, by its weight. It needs no key.

    A path over several days draws each of them independently, and does need one.

    Returns:
        A model for `Revalued`. If that is called with weights, they are the changes' relative probabilities.

    >>> import jaxrisk as risk
    >>> estimator = risk.Revalued(risk.VaR(0.75), lambda x: x[0], risk.factors.Historical(), changes="absolute")
    >>> print(estimator([[10.0], [9.0], [11.0], [8.0], [9.0]]).value)
    1.0

    Reference:
        McNeil, Frey and Embrechts (2015), Quantitative Risk Management: Concepts, Techniques and Tools.
    """

    is_simulated = False

    def outlook_from(self, changes: Sample, whitening: Whitening, stream: Stream) -> Outlook:
        def plausible() -> PastDays:
            # The Bayesian bootstrap (Rubin, 1981) multiplies each day's weight by an exponential draw.
            uniform = stream.uniform((len(changes.values), PLAUSIBLE_DRAWS), changes.values.dtype)
            repeated = jnp.broadcast_to(changes.values[..., None], (*changes.values.shape, PLAUSIBLE_DRAWS))
            return PastDays(repeated, -changes.weights[:, None] * jnp.log(uniform))

        return Outlook(alone(PastDays(changes.values, changes.weights)), plausible, fields=parameters())
