"""Fitting a volatility model to one series, filtering the series with it, and judging the result."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.compilation.kernels import kernel
from jaxrisk.core.pytree import replace, unchecked
from jaxrisk.core.types import PyTree
from jaxrisk.core.user_code.origin import is_user_defined
from jaxrisk.data.inputs import holds_power
from jaxrisk.data.sample import Later, Sample
from jaxrisk.inference.maximum import maximize
from jaxrisk.numerics import matrices
from jaxrisk.reporting.named import Named
from jaxrisk.reporting.status import (
    Caveat,
    Status,
    caveats_where,
    finite_checks,
    first_failure,
    passed,
    status_and_caveats,
    with_status,
)
from jaxrisk.timeseries.estimation.dynamics import Dynamics
from jaxrisk.timeseries.estimation.forecast import NextDay, next_day
from jaxrisk.timeseries.estimation.likelihood import VolatilityLikelihood
from jaxrisk.timeseries.estimation.maximum import Maximum
from jaxrisk.timeseries.estimation.result import VolatilityFit
from jaxrisk.timeseries.estimation.stability import stable_before_each
from jaxrisk.timeseries.estimation.ties import collapses, ends_in_halt, ties_since
from jaxrisk.timeseries.recursion import Recursion, State


class Filter(NamedTuple):
    """A filtered series. Its parameters are `dynamics` at the coordinates `free`, which have this `covariance`."""

    result: VolatilityFit
    residuals: Sample
    first: State
    dynamics: Dynamics
    free: Array
    covariance: Array
    caveats: Array  # those that hold even where the parameters' standard errors are not used
    model: Array  # the inverse of the information
    later: Later | None = None  # days that the filter has gone through since the fit

    @property
    def recursion(self) -> Recursion:
        return self.dynamics.recursion(self.free)

    @property
    def maximum(self) -> Maximum:
        return Maximum(self.dynamics, jnp.where(self.result.ok, self.free, jnp.nan), self.covariance, self.model)

    def next_day(self, sample: Sample) -> NextDay:
        """What the parameters forecast after a series, and after the `later` days."""
        return next_day(self.dynamics, self.free, sample, self.later)

    def forecasting_from(self, sample: Sample, later: Later | None = None) -> "Filter":
        """The same fit, with the next day's mean and volatility of another series, or of a later day."""
        fit, status, caveats = replace(self, later=later), status_and_caveats(self.result)[0], self.caveats
        mean, variance = fit.next_day(sample).state
        if later is not None:
            seen = later.present & (jnp.arange(len(later.values), dtype=jnp.int32) < later.day)
            scale = jnp.sqrt(variance * (1 - 2 / self.result.params["df"]))
            collapsed, halted = ties_since(sample.unweighted(), later.values, seen, scale)
            first, days = self.next_day(sample).state, Sample(later.values, later.present)
            status = first_failure(
                passed(status),
                *finite_checks(jnp.where(seen, later.values, 0)),
                (~collapsed, Status.VOLATILITY_COLLAPSED),
                (stable_before_each(self.recursion, first, sample, days)[later.day], Status.UNSTABLE_FILTER),
                ((variance > 0) & (variance < jnp.inf), Status.UNDEFINED),
            )
            caveats |= caveats_where((halted, Caveat.ENDS_IN_HALT))
        mean, volatility = (jnp.where(status == 0, part, jnp.nan) for part in (mean, jnp.sqrt(variance)))
        result = with_status(replace(self.result, next_mean=mean, next_volatility=volatility), status)
        return replace(fit, result=result, caveats=caveats)


def _standard_errors(dynamics: Dynamics, free: Array, covariance: Array) -> dict[str, Array]:
    """Each row of slopes is first divided by its size, since float32 may not hold the square of a variance."""
    errors = {}
    for name, slopes in jax.jacfwd(dynamics.fitted)(free).items():
        unit = lax.stop_gradient(jnp.abs(slopes).max())
        variance = (slopes / unit * matrices.times(covariance, slopes / unit)).sum()
        errors[name] = unit * jnp.sqrt(jnp.where(variance > 0, variance, jnp.nan))
    return errors


class _Found(NamedTuple):
    """The `fields` of a `VolatilityFit`, with the days' gaps still closed; and the rest of a `Filter`."""

    fields: dict[str, PyTree]
    status: Array
    first: State
    free: Array
    covariance: Array
    caveats: Array
    model: Array


@functools.partial(kernel, static_argnames=("forecast_only",))
def _volatility_fit(dynamics: Dynamics, sample: Sample, forecast_only: bool) -> _Found:
    x, model = sample.values, dynamics.model
    # The derivatives of a user's step may hold the square of the variance.
    is_far = jnp.logical_and(bool(model.constraints) and is_user_defined(model.step), ~holds_power(dynamics.unit, 4))
    if model.constraints:
        found, covariance, _, inverse = maximize(VolatilityLikelihood(dynamics, sample), model.covariance == "sandwich")
        free, bounds = found.x, dynamics.caveats(found.x)
        status = first_failure(
            (found.stationary | ~is_far, Status.VARIANCE_OUT_OF_RANGE), (found.stationary, Status.FIT_FAILED)
        )
    else:
        free, bounds = jnp.zeros(0, x.dtype), caveats_where()
        covariance = inverse = jnp.zeros((0, 0), x.dtype)
        status = first_failure((~jnp.isnan(dynamics.recursion(free).first(jnp.ones((), x.dtype))), Status.UNDEFINED))

    recursion, fitted = dynamics.recursion(free), dynamics.fitted(free)
    mean = {name: getattr(recursion, name) for name in dynamics.of_mean}
    params = Named(mean | recursion.params | {"df": jnp.asarray(jnp.inf, x.dtype)} | dynamics.known_shape | fitted)
    (means, variances), (next_mean, following) = recursion.states(sample)
    volatility, next_volatility, to_scale = jnp.sqrt(variances), jnp.sqrt(following), jnp.sqrt(1 - 2 / params["df"])
    status = _judged(sample, None if forecast_only else volatility * to_scale, next_volatility * to_scale, status)
    if model.constraints:
        loglik = -sample.size * (found.value + jnp.log(dynamics.unit))
    else:
        loglik = sample.masked(dynamics.law(free, means, volatility).log_prob(x)).sum()
    residuals = (x - means) / volatility
    if sample.is_padded:
        residuals = jnp.where(sample.present, residuals, residuals[sample.count - 1])
    fields = {
        "params": params,
        "_errors": _standard_errors(dynamics, free, covariance) if fitted else {},
        "loglik": loglik,
        "volatility": volatility,
        "residuals": residuals,
        "next_mean": next_mean,
        "next_volatility": next_volatility,
    }
    fields = jax.tree.map(lambda leaf: jnp.where(status == 0, leaf, jnp.nan), fields)
    caveats = caveats_where((True, bounds), (ends_in_halt(sample), Caveat.ENDS_IN_HALT), (is_far, Caveat.FAR_FROM_UNIT))
    return _Found(fields, status, State(means[0], variances[0]), free, covariance, caveats, inverse)


def filter_series(model: Any, series: Sample, forecast_only: bool = False) -> Filter:
    """With `forecast_only`, a fault in the past that cannot reach `next_volatility` is no failure.

    The model takes no notice of weights, and hands them on with the residuals.
    """
    sample = series.unweighted()
    dynamics = Dynamics.of(model, sample)
    fields, status, first, free, covariance, caveats, inverse = _volatility_fit(dynamics, sample, forecast_only)
    singular = caveats_where((~jnp.isfinite(covariance).all(), Caveat.SINGULAR_INFORMATION))
    by_day = {name: sample.in_place(fields[name]) for name in ("volatility", "residuals")}
    n = jnp.asarray(sample.count, jnp.int32)
    result = unchecked(
        VolatilityFit,
        **fields | by_day,
        n=n,
        _maximum=Maximum(dynamics, jnp.where(status == 0, free, jnp.nan), covariance, inverse),
        _first_mean=first.mean,
        _day_axis=-1,
        _status=status,
        _caveats=caveats | singular,
    )
    return Filter(result, series.with_values(fields["residuals"]), first, dynamics, free, covariance, caveats, inverse)


def _judged(sample: Sample, scales: Array | None, next_scale: Array, status: Array) -> Array:
    """A fault in the data comes before the model's own `status`. Without the days' `scales`, only the next counts."""
    x, info = sample.values, jnp.finfo(sample.values.dtype)
    square = (x * x).max()
    return first_failure(
        *finite_checks(x),
        (x.max() > x.min(), Status.CONSTANT),
        ((square > 1e6 * float(info.tiny)) & (square < 1e-6 * float(info.max)), Status.VARIANCE_OUT_OF_RANGE),
        (~collapses(sample, scales, next_scale), Status.VOLATILITY_COLLAPSED),
        passed(status),
        (~jnp.isnan(next_scale), Status.UNDEFINED),
        ((next_scale > 0) & (scales is None or scales.min() > 0), Status.VOLATILITY_COLLAPSED),
    )
