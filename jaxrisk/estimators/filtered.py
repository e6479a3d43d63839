"""Any estimator, made conditional on today's volatility."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.inputs import as_count
from jaxrisk.core.named import OneOrNamed, each
from jaxrisk.core.status import Caveat, first_failure, passed
from jaxrisk.estimators.empirical import Empirical
from jaxrisk.estimators.estimate import Estimate
from jaxrisk.estimators.estimator import Estimator, Resampler
from jaxrisk.estimators.function import as_estimator
from jaxrisk.inference.delta import Propagated
from jaxrisk.laws.law import draw
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.volatility.ewma import Ewma
from jaxrisk.volatility.model import Volatility, VolatilityFit


class FilteredEstimate(Estimate):
    """Also holds the volatility `fit`. The value and its interval are shift + factor times the inner estimate's."""

    fit: VolatilityFit
    _inner: Estimate
    _shift: Array
    _factor: Array

    @classmethod
    def _scaled(cls, inner: Estimate, shift: Array, factor: Array, fit: VolatilityFit) -> Self:
        shift, factor = jnp.broadcast_to(shift, inner.value.shape), jnp.broadcast_to(factor, inner.value.shape)
        return cls._of(
            shift + factor * inner.value,
            factor * inner.stderr,
            first_failure(passed(fit._status), passed(inner._status)),
            fit._model_caveats | inner._caveats,
            fit=fit,
            _inner=inner,
            _shift=shift,
            _factor=factor,
        )

    def _interval(self, confidence: Any) -> tuple[Array, Array]:
        low, high = self._inner._interval(confidence)
        return self._shift + self._factor * low, self._shift + self._factor * high


class Filtered(Estimator):
    """The risk of tomorrow's loss mu + σₜ₊₁·Z, where `estimator` learns Z from the standardised residuals.

    With `Empirical` this is filtered historical simulation, and with `PeaksOverThreshold` McNeil and Frey's (2000)
    method. Losses are positive, on axis 0, in time order. A measure that is not homogeneous is rescaled to suit; a
    function of your own is given the residuals already scaled to tomorrow. The estimate also has the volatility `fit`.

    `stderr` covers the residuals' sampling error, with the volatility model taken as known; wrap the whole in
    `Bootstrap` to include its error too. With a `horizon` above 1, the estimator sees the summed losses of
    `scenarios` paths of resampled residuals; that needs a key, and `stderr` then covers the simulation alone.

    With `parametric=True`, pass a measure: Z then has the volatility model's own normal or Student law, and the one-day
    `stderr` comes from that model's parameters, or is NaN for `Ewma`, which has none.

    A failure of the volatility fit is passed on in `reason`, and a parameter on its bound or a halt in `note`.

    >>> import numpy as np, jaxrisk as risk
    >>> calm_then_wild = np.random.default_rng(0).normal(size=1000) * np.repeat([1.0, 3.0], [950, 50])
    >>> plain = risk.Empirical(risk.VaR(0.95))
    >>> bool(risk.Filtered(plain, risk.Ewma(0.94))(calm_then_wild).value > 2 * plain(calm_then_wild).value)
    True
    """

    _static = ("parametric", "horizon", "scenarios")
    _is_time_series = True

    def __init__(
        self,
        estimator: Any,
        volatility: Volatility,
        *,
        parametric: bool = False,
        horizon: int = 1,
        scenarios: int = 10_000,
    ) -> None:
        self.estimator = as_estimator(estimator)
        if not isinstance(volatility, Volatility):
            raise TypeError(f"volatility must be Garch() or Ewma(0.94), got {volatility!r}")
        if self.estimator._observation_ndim:
            raise TypeError("Filtered works on one series of losses; factors.DynamicStudentT filters market factors")
        if parametric and not isinstance(self.estimator, Empirical):
            raise TypeError(
                "with parametric=True nothing is learnt from the residuals; pass a measure such as VaR(0.99)"
            )
        self.parametric = bool(parametric)
        self.volatility = volatility
        self.horizon = as_count(horizon, "horizon")
        self.scenarios = as_count(scenarios, "scenarios", 100)

    @property
    def _names(self) -> tuple[str, ...] | None:
        return self.estimator._names

    @property
    def _needs_key(self) -> bool:
        return self.horizon > 1 or self.estimator._needs_key

    @property
    def _fewest(self) -> int:
        return max(self.volatility._fewest, self.estimator._fewest)

    def _check(self, x: np.ndarray) -> None:
        self.volatility._check(x)

    def _work(self, shape: tuple[int, ...]) -> int:
        inner = self.estimator._work(shape if self.horizon == 1 else (self.scenarios,))
        return max(inner, 2 * shape[0], self.scenarios * self.horizon * (self.horizon > 1))

    def _target(self) -> Any:
        return self.estimator._target() if self.horizon == 1 else None

    def _in_unit(self, unit: Array) -> Estimator | None:
        return None

    def _estimate(self, x: Array, key: Any, errors: bool) -> OneOrNamed[Estimate]:
        return self._forecast(self.volatility._fit(x, forecast_only=self.parametric), x, key, errors)

    def _under_model(self, fit: VolatilityFit, x: Array, errors: bool) -> OneOrNamed[Estimate]:
        def risk(measure: Any, fit: VolatilityFit) -> Array:
            return fit.mu + fit.next_volatility * measure._in_unit(fit.next_volatility)(fit._innovations())

        if not (errors and (names := sorted(fit.stderr))):
            caveats = Caveat.NO_PARAMETERS if errors else Caveat.NONE
            return each(lambda part: Estimate._of(risk(part, fit), jnp.nan, caveats=caveats), self.estimator.measure)

        def moved(steps: Array) -> VolatilityFit:
            changes = {name: getattr(fit, name) + step for name, step in zip(names, fit._units * steps, strict=True)}
            return fit._replace(**changes)

        # The measures share the one pass over the series that gives tomorrow's volatility its gradient.
        still = jnp.zeros_like(fit._units)
        slopes = jax.grad(lambda steps: moved(steps)._rerun(x).next_volatility)(still)

        def of_measure(measure: Any) -> Estimate:
            def at(steps: Array) -> Array:
                return risk(
                    measure, moved(steps)._replace(next_volatility=fit.next_volatility + (slopes * steps).sum())
                )

            result = Propagated(at, still, fit._covariance)
            return Estimate._of(result.value, result.stderr, caveats=fit._caveats)

        return each(of_measure, self.estimator.measure)

    def _forecast(self, fit: VolatilityFit, x: Array, key: Any, errors: bool) -> OneOrNamed[Estimate]:
        z, shift, factor = fit.residuals, self.horizon * fit.mu, fit.next_volatility * self.horizon**0.5
        if self.horizon > 1:
            stream, shape = Stream.from_key(key), (self.horizon, self.scenarios)
            drawn = (
                draw(fit._innovations(), stream.child(0), shape)
                if self.parametric
                else z[stream.child(0).indices(len(z), shape)]
            )
            z = (fit._recursion.simulate(fit.next_volatility**2, drawn).sum(0) - shift) / factor
            key = stream.child(1).to_key()
        if self.parametric and self.horizon == 1:
            inner, shift, factor = self._under_model(fit, x, errors), 0 * shift, factor / factor
        elif (estimator := self.estimator._in_unit(factor)) is None:
            inner = self.estimator._for_data_in(shift, factor)._estimate(shift + factor * z, key, errors)
            shift = 0 * shift
            factor = factor / factor
        else:
            inner = estimator._estimate(z, key, errors)
        return each(lambda part: FilteredEstimate._scaled(part, shift, factor, fit), inner)

    def _check_resampling(self) -> None:
        if self.parametric and isinstance(self.volatility, Ewma):
            raise ValueError(
                "Ewma with parametric=True estimates nothing, so it has no error to bootstrap; use Garch()"
            )

    def _resampler(self, x: Array) -> Resampler:
        """Refit on a series rebuilt from resampled residuals, then forecast from the real one."""
        fit = self.volatility._fit(x)

        def estimate(indices: Array, key: Any) -> OneOrNamed[Estimate]:
            refit = self.volatility._fit(fit._recursion.simulate(fit.volatility[0] ** 2, fit.residuals[indices]))
            return self._forecast(refit._rerun(x), x, key, False)

        return len(x), estimate
