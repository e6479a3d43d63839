"""Fitting a volatility model to one series, filtering the series with it, and finding the status of the result."""

import functools
from typing import NamedTuple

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
    Check,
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
from jaxrisk.timeseries.estimation.maximum import VolatilityMaximum
from jaxrisk.timeseries.estimation.result import VolatilityFit
from jaxrisk.timeseries.estimation.space import FittableModel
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
    inverse_information: Array  # the same as the covariance, unless that is the sandwich
    later: Later | None = None  # days that the filter has gone through since the fit

    @property
    def recursion(self) -> Recursion:
        return self.dynamics.recursion(self.free)

    @property
    def maximum(self) -> VolatilityMaximum:
        free = jnp.where(self.result.ok, self.free, jnp.nan)
        return VolatilityMaximum(self.dynamics, free, self.covariance, self.inverse_information)

    def next_day(self, sample: Sample) -> NextDay:
        """What the parameters forecast after a series, and after the `later` days."""
        return next_day(self.dynamics, self.free, sample, self.later)

    def forecasting_from(self, sample: Sample, later: Later | None = None) -> "Filter":
        """The same fit, with the next day's mean and volatility of another series, or of a later day."""
        fit = replace(self, later=later)
        status = status_and_caveats(self.result)[0]
        caveats = self.caveats
        mean, variance = fit.next_day(sample).state
        if later is not None:
            first = self.next_day(sample).state
            checks, later_caveats = checks_since_fit(
                self.recursion, first, sample, later, variance, self.result.params["df"]
            )
            status = first_failure(passed(status), *checks)
            caveats |= later_caveats
        mean, volatility = (jnp.where(status == 0, value, jnp.nan) for value in (mean, jnp.sqrt(variance)))
        result = with_status(replace(self.result, next_mean=mean, next_volatility=volatility), status)
        return replace(fit, result=result, caveats=caveats)


def checks_since_fit(
    recursion: Recursion, first: State, sample: Sample, later: Later, variance: Array, df: Array | float
) -> tuple[list[Check], Array]:
    """The checks and the caveats of a filter that has run from `first` through the later days to this `variance`."""
    seen = later.present & (jnp.arange(len(later.values), dtype=jnp.int32) < later.day)
    collapsed, halted = ties_since(sample.unweighted(), later.values, seen, jnp.sqrt(variance * (1 - 2 / df)))
    is_stable = stable_before_each(recursion, first, sample, Sample(later.values, later.present))[later.day]
    checks = [
        *finite_checks(jnp.where(seen, later.values, 0)),
        (~collapsed, Status.VOLATILITY_COLLAPSED),
        (is_stable, Status.UNSTABLE_FILTER),
        ((variance > 0) & (variance < jnp.inf), Status.UNDEFINED),
    ]
    return checks, caveats_where((halted, Caveat.ENDS_IN_HALT))


def _standard_errors(dynamics: Dynamics, free: Array, covariance: Array) -> dict[str, Array]:
    """By the delta method. Each gradient is first normalised, since float32 may not hold the square of a variance."""
    errors = {}
    for name, slopes in jax.jacfwd(dynamics.fitted)(free).items():
        unit = lax.stop_gradient(jnp.abs(slopes).max())
        variance = (slopes / unit * matrices.times(covariance, slopes / unit)).sum()
        errors[name] = unit * jnp.sqrt(jnp.where(variance > 0, variance, jnp.nan))
    return errors


class _KernelResult(NamedTuple):
    """The `fields` of a `VolatilityFit`, with missing days still dropped; and the rest of a `Filter`."""

    fields: dict[str, PyTree]
    status: Array
    first: State
    free: Array
    covariance: Array
    caveats: Array
    inverse_information: Array


@functools.partial(kernel, static_argnames=("forecast_only",))
def _volatility_fit(dynamics: Dynamics, sample: Sample, forecast_only: bool) -> _KernelResult:
    x = sample.values
    model = dynamics.model
    # The derivatives of a user's step may hold the square of the variance, which is the unit to the fourth power.
    # The second derivative of shock/√variance holds one over its fifth power, which overflows for small data.
    fits_user_step = bool(model.constraints) and is_user_defined(model.step)
    may_overflow = fits_user_step & ~(holds_power(dynamics.unit, 4) & holds_power(jnp.minimum(dynamics.unit, 1), 5))

    # Maximise the likelihood, if there is anything to fit.
    if model.constraints:
        likelihood = VolatilityLikelihood(dynamics, sample)
        optimum, covariance, _, inverse_information = maximize(likelihood, model.covariance == "sandwich")
        free = optimum.x
        bound_caveats = dynamics.caveats(free)
        status = first_failure(
            (optimum.stationary | ~may_overflow, Status.VARIANCE_OUT_OF_RANGE), (optimum.stationary, Status.FIT_FAILED)
        )
    else:
        free = jnp.zeros(0, x.dtype)
        bound_caveats = caveats_where()
        covariance = inverse_information = jnp.zeros((0, 0), x.dtype)
        first_variance = dynamics.recursion(free).first(jnp.ones((), x.dtype))
        status = first_failure((~jnp.isnan(first_variance), Status.UNDEFINED))

    recursion = dynamics.recursion(free)
    fitted = dynamics.fitted(free)
    mean_params = {name: getattr(recursion, name) for name in dynamics.mean_names}
    normal_df = {"df": jnp.asarray(jnp.inf, x.dtype)}  # a known or a fitted df replaces it
    params = Named(mean_params | recursion.params | normal_df | dynamics.known_shape | fitted)

    # Filter the series.
    (means, variances), (next_mean, next_variance) = recursion.states(sample)
    volatility = jnp.sqrt(variances)
    next_volatility = jnp.sqrt(next_variance)
    scale_per_sd = jnp.sqrt(1 - 2 / params["df"])  # of Student's law
    scales = None if forecast_only else volatility * scale_per_sd
    status = filter_status(sample, scales, next_volatility * scale_per_sd, status)
    if model.constraints:
        loglik = -sample.size * (optimum.value + jnp.log(dynamics.unit))
    else:
        loglik = sample.masked(dynamics.law(free, means, volatility).log_prob(x)).sum()
    residuals = (x - means) / volatility
    if sample.is_padded:  # the padding rows of a `Sample` repeat its last observation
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
    caveats = caveats_where(
        (True, bound_caveats), (ends_in_halt(sample), Caveat.ENDS_IN_HALT), (may_overflow, Caveat.FAR_FROM_UNIT)
    )
    return _KernelResult(
        fields=fields,
        status=status,
        first=State(means[0], variances[0]),
        free=free,
        covariance=covariance,
        caveats=caveats,
        inverse_information=inverse_information,
    )


def filter_series(model: FittableModel, series: Sample, forecast_only: bool = False) -> Filter:
    """Fit the model to one series, and filter the series with it.

    With `forecast_only`, a fault in the past that cannot reach `next_volatility` is no failure.

    The model takes no notice of weights, and hands them on with the residuals.
    """
    sample = series.unweighted()
    dynamics = Dynamics.of(model, sample)
    fit = _volatility_fit(dynamics, sample, forecast_only)
    singular = caveats_where((~jnp.isfinite(fit.covariance).all(), Caveat.SINGULAR_INFORMATION))
    by_day = {name: sample.in_place(fit.fields[name]) for name in ("volatility", "residuals")}
    n = jnp.asarray(sample.count, jnp.int32)
    free_or_nan = jnp.where(fit.status == 0, fit.free, jnp.nan)
    result = unchecked(
        VolatilityFit,
        **fit.fields | by_day,
        n=n,
        _maximum=VolatilityMaximum(dynamics, free_or_nan, fit.covariance, fit.inverse_information),
        _first_mean=fit.first.mean,
        _day_axis=-1,
        _status=fit.status,
        _caveats=fit.caveats | singular,
    )
    return Filter(
        result=result,
        residuals=series.with_values(fit.fields["residuals"]),
        first=fit.first,
        dynamics=dynamics,
        free=fit.free,
        covariance=fit.covariance,
        caveats=fit.caveats,
        inverse_information=fit.inverse_information,
    )


def filter_status(sample: Sample, scales: Array | None, next_scale: Array, status: Array) -> Array:
    """A fault in the data comes before the model's own `status`. Without the days' `scales`, only the next counts."""
    x = sample.values
    info = jnp.finfo(x.dtype)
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
