"""Any estimator, made conditional on today's volatility."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.inputs import as_count
from jaxrisk.core.named import each
from jaxrisk.core.pytree import derived, replace
from jaxrisk.core.sample import Sample
from jaxrisk.core.status import Caveat, verdict_of
from jaxrisk.estimators.empirical import Empirical
from jaxrisk.estimators.estimator import Estimates, Measures, Resampler, Work
from jaxrisk.estimators.function import EstimatorLike, Wrapper, as_estimator
from jaxrisk.inference.delta import Propagated
from jaxrisk.laws.law import Law, draw
from jaxrisk.laws.weights import choose
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.results.estimate import Estimate, estimate_of, scaled
from jaxrisk.volatility.filter import Filter, filter_series
from jaxrisk.volatility.model import Volatility, check_series


class Filtered(Wrapper):
    """The risk of tomorrow's loss mu + σₜ₊₁·Z, where `estimator` learns Z from the standardised residuals.

    With `Empirical` this is filtered historical simulation, and with `PeaksOverThreshold` McNeil and Frey's method. The
    losses are in time order. Weights apply to the residuals only, not to the volatility fit.

    `stderr` covers the residuals' sampling error, with the volatility model taken as known; wrap the whole in
    `Bootstrap` to include its error too.

    Args:
        estimator: an estimator, a measure or a dict of measures, or a function of a sample. A measure that is not
            homogeneous is rescaled to suit; a function of your own is given the residuals already scaled to tomorrow.
        volatility: a model such as `Garch()` or `Ewma(0.94)`.
        parametric: True gives Z the volatility model's own normal or Student law. Pass a measure then, and no weights.
            The one-day `stderr` comes from that model's parameters, or is NaN for `Ewma`, which has none.
        horizon: the number of days. Above 1, the estimator sees the summed losses along paths of resampled residuals;
            that needs a key, and `stderr` then covers the simulation alone.
        scenarios: the number of those paths; at least 100.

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

    _static = ("parametric", "horizon", "scenarios")
    in_time_order = True

    def __init__(
        self,
        estimator: EstimatorLike,
        volatility: Volatility,
        *,
        parametric: bool = False,
        horizon: int = 1,
        scenarios: int = 10_000,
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
        self.scenarios = as_count(scenarios, "scenarios", 100)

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
        residuals = "its own law" if self.parametric else f"the residuals ({self.estimator.method_name})"
        days = "the next day" if self.horizon == 1 else f"{self.horizon} days"
        return f"Filtered by {self.volatility.method_name}, for {days}, from {residuals}"

    def check(self, x: np.ndarray) -> None:
        check_series(x)

    def check_weighted(self) -> None:
        if self.parametric:
            raise TypeError("weights apply to the residuals, and with parametric=True nothing is learnt from those")
        if self.horizon == 1:
            super().check_weighted()

    def check_resampling(self) -> None:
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

    def resampler(self, sample: Sample) -> Resampler:
        """Refit on a series rebuilt from resampled residuals, then forecast from the real one."""
        fit = filter_series(self.volatility, sample)

        def estimate(rows: Array, count: Any, key: Any) -> Estimates:
            drawn = fit.residuals.taken(rows, count)
            path = drawn.with_values(fit.recursion.simulate(fit.first_variance, drawn.values))
            refit = filter_series(self.volatility, path if count is None else path.first(len(rows), count))
            result = replace(refit.result, next_volatility=refit.next_volatility(sample, refit.free))
            return self._forecast(replace(refit, result=result), sample, key, False)

        return Resampler(sample, estimate)

    def _forecast(self, fit: Filter, sample: Sample, key: Any, errors: bool) -> Estimates:
        z, shift, factor = fit.residuals, self.horizon * fit.result.mu, fit.result.next_volatility * self.horizon**0.5
        z = z.without(z.weights == 0) if z.is_weighted else z
        if self.horizon > 1:
            stream = Stream.from_key(key)
            paths = fit.recursion.simulate(fit.result.next_volatility**2, self._innovations(fit, z, stream.child(0)))
            z, key = Sample((paths.sum(0) - shift) / factor), stream.child(1).to_key()
        if self.parametric and self.horizon == 1:
            inner, shift, factor = self._under_model(fit, sample, errors), 0 * shift, factor / factor
        elif (estimator := self.estimator.in_unit(factor)) is None:
            inner = self.estimator.for_data_in(shift, factor).of_sample(
                z.with_values(shift + factor * z.values), key, errors
            )
            shift, factor = 0 * shift, factor / factor
        else:
            inner = estimator.of_sample(z, key, errors)
        return each(
            lambda part: scaled(part, shift, factor, verdict_of(fit.result)[0], fit.caveats, fit=fit.result), inner
        )

    def _innovations(self, fit: Filter, z: Sample, stream: Stream) -> Array:
        """Those of each day ahead, in each scenario."""
        shape = (self.horizon, self.scenarios)
        if self.parametric:
            return draw(fit.dynamics.law(fit.free, 0.0, 1.0), stream, shape)
        if z.is_weighted:
            return z.values[choose(z.weights, stream.uniform(shape, z.values.dtype))]
        return z.values[stream.indices(z.count, shape)]

    def _under_model(self, fit: Filter, sample: Sample, errors: bool) -> Estimates:
        def law_at(free: Array, volatility: Array) -> Law:
            return fit.dynamics.law(free, fit.dynamics.recursion(free).mu, volatility)

        volatility = fit.result.next_volatility
        if not (errors and len(fit.free)):
            caveats = Caveat.NO_PARAMETERS if errors else Caveat.NONE
            return each(
                lambda measure: estimate_of(measure(law_at(fit.free, volatility)), caveats=caveats), self.measure
            )

        # The measures share the one pass over the series that gives tomorrow's volatility its gradient.
        slopes = jax.grad(functools.partial(fit.next_volatility, sample))(fit.free)

        def of_measure(measure: Any) -> Estimate:
            def at(steps: Array) -> Array:
                return measure(law_at(fit.free + steps, volatility + (slopes * steps).sum()))

            result = Propagated(at, jnp.zeros_like(fit.free), fit.covariance)
            return estimate_of(result.value, result.stderr, caveats=verdict_of(fit.result)[1])

        return each(of_measure, self.measure)
