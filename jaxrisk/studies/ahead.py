"""The truth of a forecast over several days, or of a book: the measure of the loss ahead, from where each path ended.

That law has no closed form, so each path is continued many times (nested simulation). The error of a truth is then
about 1% for a 99% VaR. It is independent of the estimate's, so it leaves the bias alone and adds its square to the MSE.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core.pytree import replace
from jaxrisk.estimators.estimator import Estimator
from jaxrisk.estimators.filtered import Filtered
from jaxrisk.estimators.function import Wrapper
from jaxrisk.estimators.revalued import Revalued
from jaxrisk.laws.combinations.scenarios import Scenarios
from jaxrisk.measures.measure import Measure
from jaxrisk.portfolios.revaluation import Revaluation
from jaxrisk.reporting.named import parts_of
from jaxrisk.studies.sources import FactorSource, Functional, Source, truth_under
from jaxrisk.timeseries.paths import Paths

_CONTINUATIONS = 2**15  # of each path


class Ahead(NamedTuple):
    """A function of the law of the total loss over so many days. With a `book`, the paths are of its factors."""

    target: Functional
    days: int
    book: Revaluation | None = None


def targets_ahead(estimator: Estimator) -> Sequence[Ahead | None]:
    """What each of its estimates forecasts; None unless that lies several days ahead, or is a book's risk."""
    if isinstance(estimator, Revalued):
        return [Ahead(target, estimator.horizon, estimator.book) for target in parts_of(estimator.measure)]
    if isinstance(estimator, Filtered) and estimator.horizon > 1 and estimator.estimator.target is not None:
        targets: Any = estimator.estimator.target  # one function, or a `Named` of them
        return [Ahead(target, estimator.horizon) for target in parts_of(targets)]
    if isinstance(estimator, Wrapper) and not isinstance(estimator, Filtered):
        return targets_ahead(estimator.estimator)
    return [None] * len(parts_of(estimator.measure))


def _totals(path: Paths, days: int) -> Array:
    """The total losses of one path's continuations."""
    copies = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (_CONTINUATIONS, *leaf.shape)), path)
    streams = path.stream.fold(days, jnp.arange(_CONTINUATIONS, dtype=jnp.uint32))
    _, losses = replace(copies, stream=streams).run(days)
    return losses.sum(0)


def _losses_of(book: Revaluation, source: Source, changes: Array) -> Array:
    """By full revaluation, whatever approximation the estimator makes."""
    assert isinstance(source, FactorSource)
    return jax.vmap(replace(book, approximation=None).loss_from(source.today(book)), 1)(changes)


def truths_ahead(source: Source, paths: Paths, forecasts: Sequence[tuple[Ahead, Array]]) -> list[dict[str, Array]]:
    """For each target and its estimates: every path's `own` truth, and for a quantile the chance of an `exceedance`."""

    def of_path(path_and_values: tuple[Paths, list[Array]]) -> list[dict[str, Array]]:
        path, values = path_and_values
        totals_by_days = {days: _totals(path, days) for days in {ahead.days for ahead, _ in forecasts}}
        records = []
        for ((target, days, book), _), value in zip(forecasts, values, strict=True):
            totals = totals_by_days[days] if book is None else _losses_of(book, source, totals_by_days[days])
            truth = target(totals) if isinstance(target, Measure) else truth_under(Scenarios(totals), target)
            record = {"own": jnp.asarray(truth, totals.dtype)}
            if getattr(target, "is_quantile", False):
                record["exceedance"] = jnp.where(jnp.isnan(value), value, (totals > value).mean(dtype=totals.dtype))
            records.append(record)
        return records

    return lax.map(of_path, (paths, [values for _, values in forecasts]))
