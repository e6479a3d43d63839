"""Any estimator, made conditional on today's volatility."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.memory import require_room
from jaxrisk.core.pytree import derived, replace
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
from jaxrisk.laws.law import draw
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

_UNMOVED = (0.0, 1.0)
_STEP = 0.1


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

    _static = ("parametric", "horizon", "scenarios", "interval")
    in_time_order, interval = True, "best"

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
        self._own_interval()

    def _own_interval(self) -> str:
        """ "delta" too where the interval is the inner estimator's."""
        obstacle = "a volatility model without parameters" * (not self.volatility.constraints)
        if not self.parametric or self.horizon > 1:
            obstacle = "Filtered unless it is parametric and for one day (its inner estimator may take one)"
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
        own = f"its own {self.volatility.innovations} law"
        residuals = own if self.parametric else f"the residuals ({self.estimator.method_name})"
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
        size = max(inner, 2 * shape[0], self.scenarios * self.horizon * (self.horizon > 1))
        return Work(size, size)

    def pads(self, rows: int) -> bool:
        return self.horizon > 1 or self.estimator.pads(rows)

    def of_sample(self, sample: Sample, key: Array | None, errors: bool) -> Estimates:
        return self._forecast(
            filter_series(self.volatility, sample, forecast_only=self.parametric), sample, key, errors
        )

    def check_later(self) -> None:
        own = type(self)
        if own.of_sample is not Filtered.of_sample and own.of_later_day is Filtered.of_later_day:
            raise ValueError(f"{own.__name__} has its own of_sample, so with refit it needs its own of_later_day too")
        if self.interval == "profile":
            raise ValueError("between refits there is no profile interval, only the delta method's; drop interval=")

    def of_later_day(self, sample: Sample, later: Later, key: Array | None, errors: bool) -> Estimates:
        fit = filter_series(self.volatility, sample, forecast_only=self.parametric)
        return self._forecast(fit.forecasting_from(sample, later), sample, key, errors)

    def resampler(self, sample: Sample) -> Resampler:
        """Refit on a series rebuilt from resampled residuals, then forecast from the real one."""
        fit = filter_series(self.volatility, sample)

        def estimate(rows: Array, count: Any, key: Any) -> Estimates:
            drawn = fit.residuals.taken(rows, count)
            path = drawn.with_values(fit.recursion.simulate(fit.first, drawn.values))
            refit = filter_series(self.volatility, path if count is None else path.first(len(rows), count))
            return self._forecast(refit.forecasting_from(sample), sample, key, False)

        return Resampler(sample, estimate)

    def _forecast(self, fit: Filter, sample: Sample, key: Any, errors: bool) -> Estimates:
        if self.parametric and self.horizon == 1:
            return _with_fit(self._under_model(fit, sample, errors), fit, *_UNMOVED)
        z, mean, volatility = fit.residuals, fit.result.next_mean, fit.result.next_volatility
        shift, factor = fit.recursion.total_mean(mean, self.horizon), volatility * self.horizon**0.5
        z, days = z.without(z.weights == 0) if z.is_weighted else z, sample.unweighted()
        slopes = functools.partial(slopes_for_one_day, fit, days)
        if self.horizon > 1:
            stream = Stream.from_key(key)
            innovations = functools.partial(self._innovations, fit, z, stream.child(0))
            paths = fit.recursion.simulate(State(mean, volatility**2), innovations(fit.free))
            z, key = Sample((paths.sum(0) - shift) / factor), stream.child(1).to_key()
            slopes = functools.partial(slopes_of_paths, fit, days, innovations)
        estimates = self._from_residuals(fit, z, key, errors, shift, factor)
        if self.parametric and not self.volatility.has_mean_ahead():
            estimates = each(_without_mean, estimates, self.measure)
        if not (errors and len(fit.free)):
            return estimates
        covariance = matrices.sandwich(
            slopes() / jnp.stack([factor, factor / factor])[:, None],
            fit.covariance if self.parametric else robust_covariance(fit, days),
        )
        if all(getattr(part, "homogeneous", False) for part in parts_of(self.measure)):
            effects = each(lambda one: jnp.stack([factor + 0 * one.value, one.value - shift], -1), estimates)
        else:
            effects = _effects(functools.partial(self._from_residuals, fit, z, key, False), shift, factor)
        return each(functools.partial(_with_model_error, covariance), estimates, effects)

    def _from_residuals(self, fit: Filter, z: Sample, key: Any, errors: bool, shift: Array, factor: Array) -> Estimates:
        """The estimates for the losses shift + factor·z."""
        if (estimator := self.estimator.in_unit(factor)) is not None:
            return _with_fit(estimator.of_sample(z, key, errors), fit, shift, factor)
        losses = z.with_values(shift + factor * z.values)
        return _with_fit(self.estimator.for_data_in(shift, factor).of_sample(losses, key, errors), fit, *_UNMOVED)

    def _innovations(self, fit: Filter, z: Sample, stream: Stream, free: Array) -> Array:
        """Those of each day ahead, in each scenario."""
        shape = (self.horizon, self.scenarios)
        if self.parametric:
            return draw(fit.dynamics.law(free, 0.0, 1.0), stream, shape)
        if z.is_weighted:
            return z.values[choose(z.weights, stream.uniform(shape, z.values.dtype))]
        return z.values[stream.indices(z.count, shape)]

    def _under_model(self, fit: Filter, sample: Sample, errors: bool) -> Estimates:
        mean, volatility = fit.result.next_mean, fit.result.next_volatility
        if not (errors and len(fit.free)):
            caveats, law = Caveat.NO_PARAMETERS if errors else Caveat.NONE, fit.dynamics.law(fit.free, mean, volatility)
            return each(lambda measure: estimate_of(measure(law), caveats=caveats), self.measure)

        maximum, slopes = fit.maximum, fit.next_day(sample).slopes

        def of_measure(measure: Any) -> Estimate:
            delta = maximum.next_day(measure, mean, volatility, slopes)
            estimate = estimate_of(delta.value, delta.stderr, caveats=status_and_caveats(fit.result)[1])
            if self._own_interval() == "delta" or fit.later is not None:
                return estimate
            rule = maximum.profile_of_next_day(measure, sample, delta)
            return (with_interval if self.interval == "best" else with_searched_interval)(estimate, rule)

        return each(of_measure, self.measure)


def _with_fit(estimates: Estimates, fit: Filter, shift: Any, factor: Any) -> Estimates:
    """shift + factor·estimates, under the verdict on the fit."""
    shift, factor = (jnp.asarray(part, fit.free.dtype) for part in (shift, factor))
    status = status_and_caveats(fit.result)[0]
    return each(lambda part: scaled(part, shift, factor, status, fit.caveats, fit=fit.result), estimates)


def _without_mean(estimate: Estimate, measure: Any) -> Estimate:
    return with_status(
        estimate, adding=caveats_where((not getattr(measure, "is_quantile", False), Caveat.NO_MEAN_AHEAD))
    )


def _effects(estimates_at: Callable[[Array, Array], Estimates], shift: Array, factor: Array) -> OneOrNamed[Array]:
    """The values' slopes in the location, in units of `factor`, and in the log spread; on a last axis.

    They are differences, because an estimator of the user's need have no derivative in its sample.
    """

    def values(steps: Array) -> OneOrNamed[Array]:
        return each(lambda one: one.value, estimates_at(shift + factor * steps[0], factor * jnp.exp(steps[1])))

    found = jax.vmap(values, out_axes=-1)(jnp.asarray(_STEP * np.vstack([np.eye(2), -np.eye(2)]), factor.dtype))
    return each(lambda part: (part[..., :2] - part[..., 2:]) / (2 * _STEP), found)


def _with_model_error(covariance: Array, estimate: Estimate, effects: Array) -> Estimate:
    """`covariance` is that of the location and the log spread. Where it is unknown, the note says so."""
    further = Propagated(functools.partial(matmul, effects), jnp.zeros_like(covariance[0]), covariance).stderr
    known = jnp.isfinite(further)
    unknown = caveats_where((~known & jnp.isfinite(estimate.value), Caveat.WITHOUT_MODEL_ERROR))
    return with_status(widened(estimate, jnp.where(known, further, 0)), adding=unknown)
