"""The risk of a portfolio that is a function of market factors."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.inputs import as_count, one_of
from jaxrisk.core.named import OneOrNamed, each
from jaxrisk.core.pytree import as_pytree_callable
from jaxrisk.core.status import Caveat, Status, finite_checks, first_failure
from jaxrisk.estimators.empirical import Empirical
from jaxrisk.estimators.estimate import Estimate
from jaxrisk.estimators.estimator import Estimator, Resampler, estimate_one
from jaxrisk.estimators.fitted import measure_of_fit
from jaxrisk.estimators.posterior import batch_error, chain_status, spread_of
from jaxrisk.factors.factor_model import FactorModel, Historical, Whitening
from jaxrisk.factors.plugin_normal import PLAUSIBLE_DRAWS, PlugInNormal
from jaxrisk.inference.fitter import law_of
from jaxrisk.laws.families.normal import Normal
from jaxrisk.mcmc.chains import Chains
from jaxrisk.measures.measure import Measure
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.portfolios.bonds import ZeroBonds


class SimulatedEstimate(Estimate):
    """Also holds `mcse`, the Monte Carlo error of the value, and the `posterior` chains if the model has any."""

    mcse: Array
    posterior: Chains | None

    def _interval(self, confidence: Any) -> tuple[Array, Array]:
        """With a long history the scenarios' error is as large as the parameters'."""
        return Estimate._interval(self._replace(stderr=jnp.hypot(self.stderr, self.mcse)), confidence)


def _without_simulation(estimate: Estimate) -> Estimate:
    return estimate._replace(mcse=jnp.zeros_like(estimate.value), posterior=None)


class Revalued(Estimator):
    """The measure of tomorrow's loss value(today's factors) − value(tomorrow's), under a model of their changes.

    The sample is the factors' levels, of shape (days, factors), oldest first. `stderr` is the spread of the measure
    over the model's plausible parameters, and `mcse` the error from having only so many `scenarios`; `interval`
    includes both. The estimate also has the `posterior` chains, or None. Scenarios cannot show that a measure is
    infinite, as the entropic risk of a linear book is under a t law.

    Args:
        value: maps the factors (factors,) to the portfolio's value, in `jax.numpy`.
        model: one of `jaxrisk.factors`.
        changes: "log", or "absolute" for factors that can be zero or negative.
        approximation: None revalues in full; "delta" and "delta-gamma" expand the loss by autodiff. "delta" with
            `PlugInNormal` is the delta-normal method, in closed form.
        future_value: tomorrow's value function if it differs, such as `book.aged(1 / 250).value`.

    >>> import jax, numpy as np, jaxrisk as risk
    >>> rates = 0.05 * np.exp(0.01 * np.random.default_rng(0).normal(size=(100, 2)).cumsum(0))
    >>> book = risk.ZeroBonds(face=[300, 400], years=[1.0, 2.0])
    >>> estimate = risk.Revalued(risk.VaR(0.95), book.value, risk.factors.PlugInNormal())(rates, key=jax.random.key(0))
    >>> print(f"{estimate.value:.0f}", bool(estimate.mcse < estimate.stderr))
    1 True
    """

    _static = ("scenarios", "changes", "approximation")
    _is_time_series = True
    _observation_ndim = 1

    def __init__(
        self,
        measure: Measure | Mapping[str, Measure],
        value: Callable[[Array], Any],
        model: FactorModel,
        *,
        scenarios: int = 5000,
        changes: str = "log",
        approximation: str | None = None,
        future_value: Callable[[Array], Any] | None = None,
    ) -> None:
        if not isinstance(model, FactorModel):
            raise TypeError(f"model must be a factor model such as factors.PlugInNormal(), got {model!r}")
        self.measure, self.model = Empirical(measure).measure, model
        self.value = as_pytree_callable(value, "value")
        self.future_value = None if future_value is None else as_pytree_callable(future_value, "future_value")
        self.scenarios = as_count(scenarios, "scenarios", 100)
        self.changes = one_of(changes, "changes", ("log", "absolute"))
        self.approximation = one_of(approximation, "approximation", (None, "delta", "delta-gamma"))

    @property
    def _is_delta_normal(self) -> bool:
        return self.approximation == "delta" and isinstance(self.model, PlugInNormal)

    @property
    def _needs_key(self) -> bool:
        return not (self._is_delta_normal or isinstance(self.model, Historical))

    def _target(self) -> Any:
        return None

    def _check_shape(self, shape: tuple[int, ...], name: str = "sample") -> None:
        if len(shape) < 2:
            raise ValueError(f"{name} must have shape (days, factors), got {shape}; use rates[:, None] for one factor")
        if shape[0] < (fewest := 3 if isinstance(self.model, Historical) else shape[1] + 2):
            raise ValueError(
                f"{name} has {shape[0]} days, too few for {shape[1]} factors; a window needs at least {fewest}"
            )

    def _check_series(self, x: np.ndarray) -> None:
        if self.changes == "log" and (x <= 0).any():
            day, factor = np.argwhere(x <= 0)[0][:2]
            raise ValueError(
                f"factor {factor} is zero or negative on day {day}, so it has no log change; use changes='absolute'"
            )
        for book in getattr(self.value, "args", ()):
            if isinstance(book, ZeroBonds):
                book._check_rates(x)

    def _check(self, x: np.ndarray) -> None:
        self._check_series(x)
        if not isinstance(self.model, Historical) and np.isfinite(x).all():
            moves = np.moveaxis(
                np.diff(np.log(x.astype(float)) if self.changes == "log" else x.astype(float), axis=0), (0, 1), (-2, -1)
            )
            moves = moves - moves.mean(-2, keepdims=True)
            lengths = np.linalg.norm(moves, axis=-2, keepdims=True)
            if (
                not lengths.all()
                or np.linalg.svd(moves / lengths, compute_uv=False).min() ** 2 < np.finfo(x.dtype).eps ** 0.75
            ):
                raise ValueError(
                    "the covariance of the factors' changes is singular: a factor is constant or a "
                    "combination of the others; drop it, or use factors.Historical()"
                )

    def _work(self, shape: tuple[int, ...]) -> int:
        return max(self.model._work(*shape[:2]), self.scenarios * shape[1] ** 2 * self._needs_key)

    def _differences(self, x: Array) -> Array:
        return jnp.diff(x, axis=0) if self.changes == "absolute" else jnp.log1p(jnp.diff(x, axis=0) / x[:-1])

    def _moved(self, today: Array, change: Array) -> Array:
        return today + change if self.changes == "absolute" else today * jnp.exp(change)

    def _loss(self, today: Array) -> Callable[[Array], Array]:
        """The loss as a function of one day's changes."""

        def full(change: Array) -> Array:
            loss = jnp.asarray(
                self.value(today) - (self.future_value or self.value)(self._moved(today, change)), today.dtype
            )
            if loss.shape:
                raise ValueError(f"value must return one number for factors of shape {today.shape}, got {loss.shape}")
            return loss

        if self.approximation is None:
            return full
        drift, delta = jax.value_and_grad(full)(jnp.zeros_like(today))
        if self.approximation == "delta":
            return lambda change: drift + (delta * change).sum()
        gamma = jax.hessian(full)(jnp.zeros_like(today))
        return lambda change: drift + ((delta + (gamma * change[None]).sum(1) / 2) * change).sum()

    def _resolved(self, today: Array, losses: Array) -> tuple[Any, Status]:
        """The check that rounding the portfolio's value costs under 1% of a typical loss."""
        exact = self.approximation is not None or today.dtype.itemsize > 4
        rounding = jnp.finfo(today.dtype).eps / 2 * jnp.abs(self.value(today))
        return exact or ~(rounding > 0.01 * jnp.abs(losses).mean()), Status.ROUNDED_AWAY

    def _check_resampling(self) -> None:
        if self.model._reads_time_order:
            raise ValueError(
                f"resampling would shuffle the order of the days, which {self.model!r} relies on; "
                "use the stderr of Revalued itself"
            )

    def _resampler(self, x: Array) -> Resampler:
        moves = self._differences(x)

        def estimate(indices: Array, key: Any) -> OneOrNamed[Estimate]:
            back = jnp.concatenate([-jnp.cumsum(moves[indices][::-1], 0)[::-1], jnp.zeros_like(x[:1])])
            return estimate_one(self, self._moved(x[-1:], back), key, False)

        return len(moves), estimate

    def _estimate(self, x: Array, key: Any, errors: bool) -> OneOrNamed[Estimate]:
        moves, loss = self._differences(x), self._loss(x[-1])
        checks = [
            *finite_checks(x),
            (self.changes == "absolute" or (x > 0).all(), Status.FACTOR_NOT_POSITIVE),
            (jnp.isfinite(moves).all(), Status.BAD_FACTORS),
        ]
        usable = first_failure(*checks) == 0
        if isinstance(self.model, Historical):
            losses = jnp.where(usable, jax.vmap(loss)(moves), jnp.nan)
            resolved = self._resolved(x[-1], losses)

            def judged(estimate: Estimate) -> Estimate:
                status = first_failure(*checks, (estimate.ok, Status.VALUE_UNDEFINED), resolved)
                return _without_simulation(estimate._replace(_status=status))

            return each(judged, Empirical(self.measure)._estimate(losses, None, errors))
        whitening = self.model._whitening(moves)
        checks += [(self.model._valid(), Status.BAD_FACTORS), (whitening.regular, Status.SINGULAR_FACTORS)]
        if isinstance(self.model, PlugInNormal) and self._is_delta_normal:
            checks.append((~whitening.as_normal().collapsed_on(moves), Status.TIES))
            mean, delta = jax.value_and_grad(loss)(whitening.mean)
            variance = ((whitening.root * delta[:, None]).sum(0) ** 2).sum()
            mean_share, df = self.model._information(moves)
            fitted = jnp.stack([mean, variance**0.5]), variance * jnp.diag(jnp.stack([mean_share, 0.5 / df]))
            law_at, status = functools.partial(law_of, Normal), first_failure(*checks)
            return each(
                lambda part: _without_simulation(measure_of_fit(part, law_at, *fitted, status, errors)), self.measure
            )
        return self._from_scenarios(x[-1], moves, loss, whitening, checks, key, errors)

    def _from_scenarios(
        self,
        today: Array,
        moves: Array,
        loss: Callable[[Array], Array],
        whitening: Whitening,
        checks: list[Any],
        key: Array,
        errors: bool,
    ) -> OneOrNamed[Estimate]:
        stream, revalue = Stream.from_key(key), jax.vmap(loss, in_axes=1)
        outlook = self.model._outlook(moves, whitening, stream.child(0))
        losses = revalue(outlook.predictive.spaced(self.scenarios).draw(stream.child(1), self.scenarios))
        checks += [
            (~outlook.predictive.collapsed_on(moves), Status.TIES),
            (~jnp.isnan(losses).any(), Status.VALUE_UNDEFINED),
        ]
        usable = first_failure(*checks) == 0
        converged = [] if outlook.sampled is None else chain_status(outlook.sampled)
        status = first_failure(*checks, self._resolved(today, losses), *converged)

        def values_of(losses: Array) -> OneOrNamed[Array]:
            return each(lambda measure: measure._of_vector(losses), self.measure)

        def estimate(value: Array, stderr: Any, mcse: Array) -> Estimate:
            value = jnp.where(usable, value, jnp.nan)
            return SimulatedEstimate._of(value, stderr, status, mcse=mcse, posterior=outlook.chains)

        if not errors:
            return each(lambda value: estimate(value, jnp.nan, jnp.full_like(value, jnp.nan)), values_of(losses))

        def with_errors(measure: Measure, value: Array, plausible: Array, empirical: Estimate) -> Estimate:
            # Independent scenarios have the empirical error; a chain's add what its batches show beyond that.
            mcse = empirical.stderr
            if outlook.sampled is not None:
                mcse = jnp.maximum(mcse, batch_error(measure._of_vector, losses))
            return estimate(value, spread_of(jnp.moveaxis(plausible, 0, -1)), mcse)._explaining(Caveat.NO_DERIVATIVE)

        laws = jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf, -1, 0)[..., None], outlook.plausible.spaced(PLAUSIBLE_DRAWS)
        )
        # The same noise for every law, so that the spread is the parameters' and not the scenarios'.
        plausible = jax.lax.map(lambda law: values_of(revalue(law.draw(stream.child(2), self.scenarios // 4))), laws)
        empirical = Empirical(self.measure)._estimate(losses, None, True)
        return each(with_errors, self.measure, values_of(losses), plausible, empirical)
