"""What is worked out on demand from a finished fit of a volatility model, for all its columns at once."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import largest_input, tuned_jit
from jaxrisk.core.platform import scan_small_steps
from jaxrisk.core.pytree import cast
from jaxrisk.data.sample import Sample
from jaxrisk.execution.columns import numbered
from jaxrisk.execution.mapping import over_leading
from jaxrisk.inference.intervals.likelihood_interval import with_searched_interval
from jaxrisk.laws.law import Law, draw
from jaxrisk.numerics.random.streams import Shape, Stream
from jaxrisk.reporting.named import OneOrNamed, each
from jaxrisk.reporting.status import Caveat, caveats_where
from jaxrisk.results.estimate import Estimate, estimate_of
from jaxrisk.timeseries.estimation.forecast import next_day
from jaxrisk.timeseries.estimation.maximum import VolatilityMaximum
from jaxrisk.timeseries.recursion import State


class FitSummary(NamedTuple):
    """The columns' axes lead in every field. The `shocks` have the days on a last axis, and NaN in their gaps."""

    maximum: VolatilityMaximum
    shocks: Array
    first_mean: Array
    next_mean: Array
    next_volatility: Array
    status: Array
    caveats: Array

    def series(self) -> Sample:
        """One column's losses, rebuilt from its shocks. Keeping them would make every fit half as large again."""
        shocks = Sample(self.shocks).without(jnp.isnan(self.shocks))
        recursion = self.maximum.dynamics.recursion(self.maximum.free)

        def day(mean: Array, shock: Array) -> tuple[Array, Array]:
            loss = mean + shock
            return recursion.mean_after(loss), loss

        _, losses = scan_small_steps(day, self.first_mean, shocks.values)
        return Sample(losses).taken(jnp.arange(len(losses), dtype=jnp.int32), shocks.count)


@functools.partial(tuned_jit, work=largest_input, static_argnames=("names",))
def covariance_of(maximum: VolatilityMaximum, ok: Array, names: tuple[str, ...]) -> Array:
    """The covariance of the parameters with these names. Those that were not fitted have zeros."""

    def of_column(maximum: VolatilityMaximum, ok: Array) -> Array:
        matrix = jnp.zeros((len(names), len(names)), maximum.free.dtype)
        indices = np.array([names.index(name) for name in sorted(maximum.dynamics.fitted(maximum.free))])
        if indices.size:
            matrix = matrix.at[np.ix_(indices, indices)].set(maximum.parameters().covariance)
        return jnp.where(ok, matrix, jnp.nan)

    return over_leading(of_column, ok.shape, maximum, ok)


@functools.partial(tuned_jit, work=largest_input, static_argnames=("method",))
def parameter_estimate(fit: FitSummary, method: str) -> Estimate:
    """The fitted parameters on a last axis, in alphabetical order, with the interval of this `method`."""

    def of_column(fit: FitSummary) -> Estimate:
        delta = fit.maximum.parameters()
        estimate = estimate_of(delta.value, delta.stderr, fit.status, fit.caveats)
        if method == "delta":
            return estimate
        return with_searched_interval(estimate, fit.maximum.profile_of_parameters(fit.series(), delta))

    return over_leading(of_column, fit.status.shape, fit)


@functools.partial(tuned_jit, work=largest_input, static_argnames=("method",))
def next_day_estimates(
    fit: FitSummary, measures: OneOrNamed[Callable[[Law], Array]], method: str
) -> OneOrNamed[Estimate]:
    """Measures of the next day's law, with the interval of this `method`."""
    measures = cast(measures, fit.shocks.dtype)

    def of_column(fit: FitSummary) -> OneOrNamed[Estimate]:
        return each(lambda measure: _next_day_estimate(fit, measure, method), measures)

    return over_leading(of_column, fit.status.shape, fit)


def _next_day_estimate(fit: FitSummary, measure: Callable[[Law], Array], method: str) -> Estimate:
    maximum = fit.maximum
    if not len(maximum.free):
        law = maximum.dynamics.law(maximum.free, fit.next_mean, fit.next_volatility)
        return estimate_of(measure(law), np.nan, fit.status, fit.caveats | caveats_where((True, Caveat.NO_PARAMETERS)))
    series = fit.series()
    slopes = next_day(maximum.dynamics, maximum.free, series, None).slopes
    delta = maximum.next_day(measure, fit.next_mean, fit.next_volatility, slopes)
    estimate = estimate_of(delta.value, delta.stderr, fit.status, fit.caveats)
    if method == "delta":
        return estimate
    return with_searched_interval(estimate, maximum.profile_of_next_day(measure, series, delta))


@functools.partial(tuned_jit, static_argnames=("shape",))
def paths_from_today(maximum: VolatilityMaximum, mean: Array, volatility: Array, key: Array, shape: Shape) -> Array:
    """Losses of shape `shape + columns`, whose first day has this mean and volatility."""
    days, *paths = shape

    def of_column(maximum: VolatilityMaximum, mean: Array, volatility: Array, number: Array) -> Array:
        dynamics, free, *_ = maximum
        residuals = draw(dynamics.law(free, 0.0, 1.0), Stream.from_key(key).child(number), (days, math.prod(paths)))
        return dynamics.recursion(free).simulate(State(mean, volatility**2), residuals)

    losses = over_leading(of_column, mean.shape, maximum, mean, volatility, numbered(mean.shape))
    return jnp.moveaxis(losses, (-2, -1), (0, 1)).reshape(shape + mean.shape)
