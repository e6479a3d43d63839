"""The scenarios behind an estimate of `Revalued`: drawing them, and splitting their risk by position."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import Function, Module, replace
from jaxrisk.data import padding
from jaxrisk.data.sample import Sample
from jaxrisk.estimators.empirical import Empirical
from jaxrisk.factors.forecast_laws import evenly_spaced
from jaxrisk.factors.model import Outlook
from jaxrisk.measures.measure import Measure, measure_of
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.reporting.named import Named, OneOrNamed, each
from jaxrisk.reporting.status import Status, first_failure
from jaxrisk.results.draws import batch_error
from jaxrisk.results.estimate import Estimate, Estimates, estimate_of
from jaxrisk.sampling import run
from jaxrisk.sampling.scenarios import Book, Layout, ScenarioKernel
from jaxrisk.sampling.weighing import Weighed, weighed


class BookScenarios(Module, padding.ByObservation):
    """The `scenarios` of an estimate of `Revalued`: the factors' `changes`, the book's `losses`, and their `weights`.

    Attributes:
        changes: over the whole horizon, of shape (scenarios, factors).
        losses: of shape (scenarios,), positive for a loss.
        weights: each scenario's probability.
    """

    _static = ("_are_days",)

    def __init__(self, changes: Array, losses: Array, weights: Array, are_days: bool = False) -> None:
        self.changes = changes
        self.losses = losses
        self.weights = weights / weights.sum()
        self._are_days = are_days

    def _without_padding(self, padding_rows: int) -> Self:
        if not self._are_days:
            return self
        return replace(
            self,
            changes=padding.shortened(self.changes, padding_rows, -2),
            losses=padding.shortened(self.losses, padding_rows),
            weights=padding.shortened(self.weights, padding_rows),
        )

    def _with_gaps(self, kept: np.ndarray) -> Self:
        return self  # `Revalued` takes gaps, and so never puts them back


class Simulation(NamedTuple):
    changes: Array  # (scenarios, factors)
    scenarios: Weighed
    estimates: Estimates  # whose `stderr` is the Monte Carlo error


class Simulator(NamedTuple):
    """Draws so many `scenarios` of the changes over the `horizon`, and takes the measures of their losses."""

    measure: OneOrNamed[Measure]
    loss: Callable[[Array], Array]
    horizon: int
    scenarios: int

    def values(self, losses: Array) -> OneOrNamed[Array]:
        return each(lambda measure: measure_of(measure, Sample(losses)), self.measure)

    def plain(self, outlook: Outlook, stream: Stream, errors: bool) -> Simulation:
        laws = evenly_spaced(outlook.predictive.over(self.horizon), self.scenarios)
        changes = laws.draw(stream, self.scenarios)
        losses = jax.vmap(self.loss, in_axes=1)(changes)
        status = first_failure((~jnp.isnan(losses).any(), Status.VALUE_UNDEFINED))

        def with_error(measure: Measure, value: Array, empirical: Estimate) -> Estimate:
            # Independent scenarios have the empirical error. Those from a chain may have more, as batch means show.
            mcse = empirical.stderr
            if outlook.sampled is not None:
                mcse = jnp.maximum(mcse, batch_error(lambda batch: measure_of(measure, Sample(batch)), losses))
            return estimate_of(value, mcse, status)

        values = self.values(losses)
        if errors:
            empirical = Empirical(self.measure).of_sample(Sample(losses), None, True)
            estimates = each(with_error, self.measure, values, empirical)
        else:
            estimates = each(lambda value: estimate_of(value, status=status), values)
        return Simulation(changes.T, Weighed(losses, jnp.ones_like(losses), body=None, is_grouped=False), estimates)

    def variance_reduced(self, outlook: Outlook, stream: Stream, sampling: str) -> Simulation:
        """By Sobol points or importance sampling."""
        layout = Layout.of(sampling, self.scenarios)
        book = Book(Function(self.loss), outlook.predictive.over(self.horizon).noise())
        kernel = ScenarioKernel(book, stream, layout, self.measure)
        revalued = run.revalue(kernel)
        losses, ratios = jax.tree.map(jnp.ravel, revalued)
        changes = kernel.book.noise(kernel.noise_of(jnp.arange(len(losses), dtype=jnp.int32)))
        scenarios, _, _ = weighed(self.measure, losses, ratios, layout)
        return Simulation(changes.T, scenarios, run.estimates_of(self.measure, revalued, layout))


def by_position(contributions: Estimate, names: tuple[str, ...] | None) -> Estimates:
    """One estimate with an entry for each position; or one for each, if they have names."""
    if names is None:
        return contributions

    def of_position(i: int) -> Estimate:
        return jax.tree.map(lambda leaf: leaf[i] if jnp.ndim(leaf) else leaf, contributions)

    return Named((name, of_position(i)) for i, name in enumerate(names))
