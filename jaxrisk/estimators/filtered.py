"""Any estimator, made conditional on today's volatility."""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.memory import require_room
from jaxrisk.core.pytree import derived, replace
from jaxrisk.core.types import Number
from jaxrisk.data.inputs import as_count
from jaxrisk.data.sample import Later, Sample
from jaxrisk.estimators.coverage_warnings import ObservedData
from jaxrisk.estimators.empirical import Empirical
from jaxrisk.estimators.estimator import Resampler, Work
from jaxrisk.estimators.function import EstimatorLike, Wrapper, as_estimator
from jaxrisk.inference.delta import Propagated
from jaxrisk.inference.intervals.likelihood_interval import (
    chosen_interval,
    with_searched_interval,
)
from jaxrisk.laws.law import Law, draw
from jaxrisk.laws.weights import choose
from jaxrisk.measures.measure import Measures
from jaxrisk.numerics import matrices
from jaxrisk.numerics.dense import matmul
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.reporting.named import OneOrNamed, each, parts_of
from jaxrisk.reporting.status import Caveat, caveats_where, status_and_caveats, with_status
from jaxrisk.results.estimate import Estimate, Estimates, estimate_of, scaled, widened, with_interval
from jaxrisk.timeseries.estimation.filter import Filter, filter_series
from jaxrisk.timeseries.estimation.uncertainty import robust_covariance, slopes_for_one_day, slopes_of_paths
from jaxrisk.timeseries.models.model import Volatility, check_series
from jaxrisk.timeseries.recursion import State

_STEP = 0.1  # of the central differences in `_effects`


class Filtered(Wrapper):
    """The risk of tomorrow's loss mₜ₊₁ + σₜ₊₁·Z, where `estimator` learns Z from the standardised residuals.

    With `Empirical` this is filtered historical simulation, and with `PeaksOverThreshold` McNeil and Frey's method. The
    losses are in time order. Weights apply to the residuals only, not to the volatility fit.

    `stderr` covers the residuals' sampling error, and adds that of the volatility model's parameters, which move the
    location and the spread of tomorrow's loss. The interval is the inner estimator's, widened by the second error.

    Args:
        estimator: an estimator, a measure or a dict of measures, or a function of a sample. A measure that is not
            homogeneous is rescaled to suit; a function of your own is given the residuals already scaled to tomorrow.
        volatility: a model such as `Garch()`, `Egarch(mean="ar1")` or `Ewma(0.94)`.
        parametric: True gives Z the volatility model's own innovations. Pass a measure then, and no weights.
            The one-day `stderr` comes from that model's parameters, or is NaN for `Ewma`, which has none.
        horizon: the number of days. Above 1, the estimator sees the summed losses along paths of resampled residuals;
            that needs a key, and `stderr` then covers the simulation and the volatility model's parameters.
        scenarios: the number of those paths; at least 100.
        interval: for one day with `parametric=True`: "profile" or "delta", as for `PlugIn`. "best" is the profile, and
            is not searched for until it is read. Any other form has the interval of `estimator`.

    Returns:
        An estimator, called as in `Estimator.__call__`, with `weights=` and `nan_policy=`, on losses that are positive
        and on axis 0. It gives an `Estimate` with the columns' shape, or a dict of them for a dict of measures. The
        estimate also has the volatility `fit`. A failure of that fit is passed on in `reason`, and a parameter on its
        bound or a halt in `note`.

    >>> import numpy as np, jaxrisk as risk
    >>> calm_then_wild = np.random.default_rng(0).normal(size=1000) * np.repeat([1.0, 3.0], [950, 50])
    >>> plain = risk.Empirical(risk.VaR(0.95))
    >>> bool(risk.Filtered(plain, risk.Ewma(0.94))(calm_then_wild).value > 2 * plain(calm_then_wild).value)
    True

    Reference:
        McNeil and Frey (2000), Estimation of tail-related risk measures for heteroscedastic financial time series: an
            extreme value approach.
    """

    in_time_order = True
    interval = "best"

    def __init__(
        self,
        estimator: EstimatorLike,
        volatility: Volatility,
        *,
        parametric: bool = False,
        horizon: int = 1,
        scenarios: int = 10_000,
        interval: str = "best",
    ) -> None:
        self.estimator = as_estimator(estimator)
        if not isinstance(volatility, Volatility):
            raise TypeError(f"volatility must be a model such as Garch() or Ewma(0.94), got {volatility!r}")
        if self.estimator.observation_ndim:
            raise TypeError("Filtered works on one series of losses; factors.DynamicStudentT filters market factors")
        if parametric and not isinstance(self.estimator, Empirical):
            raise TypeError(
                "with parametric=True nothing is learnt from the residuals; pass a measure such as VaR(0.99)"
            )
        self.parametric = bool(parametric)
        self.volatility = volatility
        self.horizon = as_count(horizon, "horizon")
        if self.horizon > 1 and getattr(self.estimator.fitter, "decluster", None):
            raise ValueError("simulated paths have no order, and so no clusters; leave decluster out, or the horizon")
        self.scenarios = as_count(scenarios, "scenarios", 100)
        if self.horizon > 1:
            require_room(2 * self.horizon * self.scenarios, "horizon × scenarios")
        self.interval = interval
        self._interval_method()  # raises if that interval does not apply

    def _interval_method(self) -> str:
        """The method that `interval` stands for. It is "delta" too where the interval is the inner estimator's."""
        if not self.parametric or self.horizon > 1:
            obstacle = "Filtered unless it is parametric and for one day (its inner estimator may take one)"
        elif not self.volatility.constraints:
            obstacle = "a volatility model without parameters"
        else:
            obstacle = ""
        return chosen_interval(self.interval, obstacle, "a volatility model")

    @derived
    def searches_interval(self) -> bool:
        return self.interval == "profile" or self.estimator.searches_interval

    @derived
    def needs_key(self) -> bool:
        return self.horizon > 1 or self.estimator.needs_key

    @derived
    def fewest(self) -> int:
        return max(self.volatility.fewest, self.estimator.fewest)

    @derived
    def takes_gaps(self) -> bool:
        return self.horizon > 1 or self.estimator.takes_gaps

    @derived
    def takes_weights(self) -> bool:
        return not self.parametric and (self.horizon > 1 or self.estimator.takes_weights)

    @property
    def target(self) -> Measures | None:
        return self.estimator.target if self.horizon == 1 else None

    @derived
    def method_name(self) -> str:
        if self.parametric:
            residuals = f"its own {self.volatility.innovations} law"
        else:
            residuals = f"the residuals ({self.estimator.method_name})"
        days = "the next day" if self.horizon == 1 else f"{self.horizon} days"
        return f"Filtered by {self.volatility.method_name}, for {days}, from {residuals}"

    def check(self, x: np.ndarray) -> None:
        check_series(x)

    def check_weighted(self) -> None:
        if self.parametric:
            raise TypeError("weights apply to the residuals, and with parametric=True nothing is learnt from those")
        if self.horizon == 1:
            super().check_weighted()

    def check_interval(self, evidence: ObservedData) -> None:
        if self.horizon == 1:
            self.estimator.check_interval(replace(evidence, direct=False))

    def check_resampling(self) -> None:
        self.estimator.check_resampling()
        if self.parametric and not self.volatility.constraints:
            name = type(self.volatility).__name__
            raise ValueError(
                f"{name} with parametric=True estimates nothing, so it has no error to bootstrap; use Garch()"
            )

    def work(self, shape: tuple[int, ...]) -> Work:
        inner = self.estimator.work(shape if self.horizon == 1 else (self.scenarios,)).largest
        paths = self.scenarios * self.horizon if self.horizon > 1 else 0
        size = max(inner, 2 * shape[0], paths)
        return Work(size, size)

    def pads(self, rows: int) -> bool:
        return self.horizon > 1 or self.estimator.pads(rows)

    def of_sample(self, sample: Sample, key: Array | None, errors: bool) -> Estimates:
        fit = filter_series(self.volatility, sample, forecast_only=self.parametric)
        return self._forecast(fit, sample, key, errors)

    def check_later(self) -> None:
        cls = type(self)
        if cls.of_sample is not Filtered.of_sample and cls.of_later_day is Filtered.of_later_day:
            raise ValueError(f"{cls.__name__} has its own of_sample, so with refit it needs its own of_later_day too")
        if self.interval == "profile":
            raise ValueError("between refits there is no profile interval, only the delta method's; drop interval=")

    def of_later_day(self, sample: Sample, later: Later, key: Array | None, errors: bool) -> Estimates:
        fit = filter_series(self.volatility, sample, forecast_only=self.parametric)
        return self._forecast(fit.forecasting_from(sample, later), sample, key, errors)

    def resampler(self, sample: Sample) -> Resampler:
        """Refit on a series rebuilt from resampled residuals, then forecast from the real one."""
        fit = filter_series(self.volatility, sample)

        def estimate(rows: Array, count: int | Array | None, key: Array | None) -> Estimates:
            drawn = fit.residuals.taken(rows, count)
            path = drawn.with_values(fit.recursion.simulate(fit.first, drawn.values))
            if count is not None:
                path = path.first(len(rows), count)
            refit = filter_series(self.volatility, path)
            return self._forecast(refit.forecasting_from(sample), sample, key, False)

        return Resampler(sample, estimate)

    def _forecast(self, fit: Filter, sample: Sample, key: Array | None, errors: bool) -> Estimates:
        if self.parametric and self.horizon == 1:
            return _with_fit(self._under_model(fit, sample, errors), fit, shift=0.0, factor=1.0)

        # The loss over the horizon is shift + factor·z.
        mean = fit.result.next_mean
        volatility = fit.result.next_volatility
        shift = fit.recursion.total_mean(mean, self.horizon)
        factor = volatility * self.horizon**0.5
        z = fit.residuals
        if z.is_weighted:
            z = z.without(z.weights == 0)
        days = sample.unweighted()
        slopes = functools.partial(slopes_for_one_day, fit, days)
        if self.horizon > 1:
            stream = Stream.from_key(cast(Array, key))
            innovations = functools.partial(self._innovations, fit, z, stream.child(0))
            paths = fit.recursion.simulate(State(mean, volatility**2), innovations(fit.free))
            z = Sample((paths.sum(0) - shift) / factor)
            key = stream.child(1).to_key()
            slopes = functools.partial(slopes_of_paths, fit, days, innovations)
        estimates = self._from_residuals(fit, z, key, errors, shift, factor)
        if self.parametric and not self.volatility.has_mean_ahead():
            estimates = each(_with_no_mean_note, estimates, self.measure)
        if not (errors and len(fit.free)):
            return estimates

        # Add the error of the volatility model's parameters, through the location (in units of `factor`) and the log
        # spread of the loss.
        scaled_slopes = slopes() / jnp.stack([factor, factor / factor])[:, None]
        parameter_covariance = fit.covariance if self.parametric else robust_covariance(fit, days)
        covariance = matrices.sandwich(scaled_slopes, parameter_covariance)
        if all(getattr(measure, "homogeneous", False) for measure in parts_of(self.measure)):
            effects = each(lambda estimate: _homogeneous_effects(estimate.value, shift, factor), estimates)
        else:
            effects = _effects(functools.partial(self._from_residuals, fit, z, key, False), shift, factor)
        return each(functools.partial(_with_model_error, covariance), estimates, effects)

    def _from_residuals(
        self, fit: Filter, z: Sample, key: Array | None, errors: bool, shift: Array, factor: Array
    ) -> Estimates:
        """The estimates for the losses shift + factor·z."""
        estimator = self.estimator.in_unit(factor)
        if estimator is not None:
            return _with_fit(estimator.of_sample(z, key, errors), fit, shift, factor)
        losses = z.with_values(shift + factor * z.values)
        estimates = self.estimator.for_data_in(shift, factor).of_sample(losses, key, errors)
        return _with_fit(estimates, fit, shift=0.0, factor=1.0)

    def _innovations(self, fit: Filter, z: Sample, stream: Stream, free: Array) -> Array:
        """Draws of shape (horizon, scenarios): from the model's own law, or else from the residuals `z`."""
        shape = (self.horizon, self.scenarios)
        if self.parametric:
            return draw(fit.dynamics.law(free, 0.0, 1.0), stream, shape)
        if z.is_weighted:
            return z.values[choose(z.weights, stream.uniform(shape, z.values.dtype))]
        return z.values[stream.indices(z.count, shape)]

    def _under_model(self, fit: Filter, sample: Sample, errors: bool) -> Estimates:
        """The measures of tomorrow's law under the model's own innovations."""
        mean = fit.result.next_mean
        volatility = fit.result.next_volatility
        if not (errors and len(fit.free)):
            caveats = Caveat.NO_PARAMETERS if errors else Caveat.NONE
            law = fit.dynamics.law(fit.free, mean, volatility)
            return each(lambda measure: estimate_of(measure(law), caveats=caveats), self.measure)

        maximum = fit.maximum
        slopes = fit.next_day(sample).slopes

        def of_measure(measure: Callable[[Law], Array]) -> Estimate:
            delta = maximum.next_day(measure, mean, volatility, slopes)
            estimate = estimate_of(delta.value, delta.stderr, caveats=status_and_caveats(fit.result)[1])
            if self._interval_method() == "delta" or fit.later is not None:
                return estimate
            rule = maximum.profile_of_next_day(measure, sample, delta)
            if self.interval == "best":  # searched for only when it is read
                return with_interval(estimate, rule)
            return with_searched_interval(estimate, rule)

        return each(of_measure, self.measure)


def _with_fit(estimates: Estimates, fit: Filter, shift: Number, factor: Number) -> Estimates:
    """shift + factor·estimates, with the status and the caveats of the fit."""
    shift = jnp.asarray(shift, fit.free.dtype)
    factor = jnp.asarray(factor, fit.free.dtype)
    status = status_and_caveats(fit.result)[0]
    return each(lambda estimate: scaled(estimate, shift, factor, status, fit.caveats, fit=fit.result), estimates)


def _with_no_mean_note(estimate: Estimate, measure: Callable[[Law], Array]) -> Estimate:
    """Note that the losses ahead have no mean, which every measure but a quantile needs."""
    needs_mean = not getattr(measure, "is_quantile", False)
    return with_status(estimate, adding=caveats_where((needs_mean, Caveat.NO_MEAN_AHEAD)))


def _homogeneous_effects(value: Array, shift: Array, factor: Array) -> Array:
    """`_effects` in closed form, for a measure whose value is shift + factor·ρ(z)."""
    return jnp.stack([factor + 0 * value, value - shift], -1)


def _effects(estimates_at: Callable[[Array, Array], Estimates], shift: Array, factor: Array) -> OneOrNamed[Array]:
    """The values' slopes in the location, in units of `factor`, and in the log spread; on a last axis.

    They are central differences, because an estimator of the user's need have no derivative in its sample.
    """

    def values(steps: Array) -> OneOrNamed[Array]:
        estimates = estimates_at(shift + factor * steps[0], factor * jnp.exp(steps[1]))
        return each(lambda estimate: estimate.value, estimates)

    up_then_down = jnp.asarray(_STEP * np.vstack([np.eye(2), -np.eye(2)]), factor.dtype)
    stepped_values = jax.vmap(values, out_axes=-1)(up_then_down)
    return each(lambda stepped: (stepped[..., :2] - stepped[..., 2:]) / (2 * _STEP), stepped_values)


def _with_model_error(covariance: Array, estimate: Estimate, effects: Array) -> Estimate:
    """`covariance` is that of the location and the log spread. Where it is unknown, the note says so."""
    model_error = Propagated(functools.partial(matmul, effects), jnp.zeros_like(covariance[0]), covariance).stderr
    known = jnp.isfinite(model_error)
    unknown = caveats_where((~known & jnp.isfinite(estimate.value), Caveat.WITHOUT_MODEL_ERROR))
    return with_status(widened(estimate, jnp.where(known, model_error, 0)), adding=unknown)
