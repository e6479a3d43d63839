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
from jaxrisk.core.pytree import as_pytree_callable, derived, replace
from jaxrisk.core.sample import Sample
from jaxrisk.core.status import Check, Status, caveats_where, finite_checks, first_failure, rejudged
from jaxrisk.core.types import Number
from jaxrisk.estimators.empirical import Empirical
from jaxrisk.estimators.estimator import Estimates, Estimator, Resampler, Work
from jaxrisk.factors.factor_model import FactorModel, Whitening
from jaxrisk.factors.plugin_normal import PLAUSIBLE_DRAWS
from jaxrisk.inference.fitter import law_of
from jaxrisk.inference.likelihood import Fit
from jaxrisk.inference.plugged import measure_of_fit
from jaxrisk.laws.families.normal import Normal
from jaxrisk.mcmc.chains import convergence_checks
from jaxrisk.measures.measure import Measure, measure_of
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.portfolios.revaluation import Revaluation
from jaxrisk.results.draws import batch_error, spread_of
from jaxrisk.results.estimate import Estimate, estimate_of, explained
from jaxrisk.results.intervals import NormalInterval


def _without_simulation(estimate: Estimate) -> Estimate:
    return replace(estimate, mcse=jnp.zeros_like(estimate.value), posterior=None)


class Revalued(Estimator):
    """The measure of tomorrow's loss value(today's factors) − value(tomorrow's), under a model of their changes.

    `stderr` is the spread of the measure over the model's plausible parameters, and `mcse` the error from having only
    so many `scenarios`; `interval` includes both. Scenarios cannot show that a measure is infinite, as the entropic
    risk of a linear book is under a t law. With weights, a change has the weight of the day on which it ends.

    Args:
        measure: a `Measure`, or a dict of them.
        value: maps the factors (factors,) to the portfolio's value, in `jax.numpy`.
        model: one of `jaxrisk.factors`.
        scenarios: how many changes are drawn from a model that simulates; at least 100.
        changes: "log", or "absolute" for factors that can be zero or negative.
        approximation: None revalues in full; "delta" and "delta-gamma" expand the loss by autodiff. "delta" with
            `PlugInNormal` is the delta-normal method, in closed form.
        future_value: tomorrow's value function if it differs, such as `book.aged(1 / 250).value`.

    Returns:
        An estimator, called as in `Estimator.__call__`, with `weights=` and `nan_policy=`, on the factors' levels, of
        shape (days, factors), oldest first. It gives an `Estimate`, positive for a loss, or a dict of them for a dict
        of measures. The estimate also has `mcse`, and the `posterior` chains or None.

    >>> import jax, numpy as np, jaxrisk as risk
    >>> rates = 0.05 * np.exp(0.01 * np.random.default_rng(0).normal(size=(100, 2)).cumsum(0))
    >>> book = risk.ZeroBonds(face=[300, 400], years=[1.0, 2.0])
    >>> estimate = risk.Revalued(risk.VaR(0.95), book.value, risk.factors.PlugInNormal())(rates, key=jax.random.key(0))
    >>> print(f"{estimate.value:.0f}", bool(estimate.mcse < estimate.stderr))
    1 True

    Reference:
        Wang, Wan and Li (2000), Estimation of value-at-risk using MCMC.
    """

    _static = ("scenarios", "changes", "approximation")
    in_time_order = True
    observation_ndim, fewest, takes_gaps, target = 1, 3, True, None

    def __init__(
        self,
        measure: Measure | Mapping[str, Measure],
        value: Callable[[Array], Number],
        model: FactorModel,
        *,
        scenarios: int = 5000,
        changes: str = "log",
        approximation: str | None = None,
        future_value: Callable[[Array], Number] | None = None,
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
    def _book(self) -> Revaluation:
        return Revaluation(self.value, self.future_value, self.changes, self.approximation)

    @property
    def _is_delta_normal(self) -> bool:
        return self.approximation == "delta" and self.model.is_normal

    @derived
    def needs_key(self) -> bool:
        return self.model.is_simulated and not self._is_delta_normal

    @derived
    def takes_weights(self) -> bool:
        return self.model.takes_weights

    @derived
    def method_name(self) -> str:
        return f"Revalued under {type(self.model).__name__}" + f" ({self.approximation})" * bool(self.approximation)

    def check_shape(self, shape: tuple[int, ...], name: str) -> None:
        if len(shape) < 2:
            raise ValueError(f"{name} must have shape (days, factors), got {shape}; use rates[:, None] for one factor")
        if shape[0] < (fewest := shape[1] + 2 if self.model.is_simulated else self.fewest):
            raise ValueError(
                f"{name} has {shape[0]} days, too few for {shape[1]} factors; a window needs at least {fewest}"
            )

    def check_series(self, x: np.ndarray) -> None:
        self._book.check_levels(x)

    def check(self, x: np.ndarray) -> None:
        self._book.check_levels(x)
        if self.model.is_simulated and np.isfinite(x).all():
            self._book.check_covariance(x)

    def check_weighted(self) -> None:
        if not self.takes_weights:
            raise TypeError(f"{type(self.model).__name__} takes no weights: its recursion runs through every day")
        super().check_weighted()

    def check_resampling(self) -> None:
        if self.model.reads_time_order:
            raise ValueError(
                f"resampling would shuffle the order of the days, which {self.model!r} relies on; "
                "use the stderr of Revalued itself"
            )

    def work(self, shape: tuple[int, ...]) -> Work:
        size = max(self.model.work(*shape[:2]), self.scenarios * shape[1] ** 2 * self.needs_key)
        return Work(size, size)

    def resampler(self, sample: Sample) -> Resampler:
        changes = self._book.changes_in(sample)

        def estimate(rows: Array, count: Any, key: Any) -> Estimates:
            return self._from_changes(sample.values[-1], changes.taken(rows, count), [], key, False)

        return Resampler(changes, estimate)

    def of_sample(self, sample: Sample, key: Array | None, errors: bool) -> Estimates:
        x = sample.values
        checks = [*finite_checks(x), (self.changes == "absolute" or (x > 0).all(), Status.FACTOR_NOT_POSITIVE)]
        return self._from_changes(x[-1], self._book.changes_in(sample), checks, key, errors)

    def _from_changes(self, today: Array, changes: Sample, checks: list[Check], key: Any, errors: bool) -> Estimates:
        checks = [*checks, (jnp.isfinite(changes.values).all(), Status.BAD_FACTORS)]
        if not self.model.is_simulated:
            return self._from_history(today, changes, checks, errors)
        whitening = self.model.whitening_of(changes)
        checks += [(self.model.valid_lanes(), Status.BAD_FACTORS), (whitening.regular, Status.SINGULAR_FACTORS)]
        if self._is_delta_normal:
            return self._in_closed_form(today, changes, whitening, checks, errors)
        return self._from_scenarios(today, changes, whitening, checks, key, errors)

    def _from_history(self, today: Array, changes: Sample, checks: list[Check], errors: bool) -> Estimates:
        revalued = jax.vmap(self._book.loss_from(today))(changes.values)
        losses = changes.with_values(jnp.where(first_failure(*checks) == 0, revalued, jnp.nan))
        resolved = self._book.resolves(today, losses)

        def judged(estimate: Estimate) -> Estimate:
            status = first_failure(*checks, (estimate.ok, Status.VALUE_UNDEFINED), resolved)
            return _without_simulation(rejudged(estimate, status))

        return each(judged, Empirical(self.measure).of_sample(losses, None, errors))

    def _in_closed_form(
        self, today: Array, changes: Sample, whitening: Whitening, checks: list[Check], errors: bool
    ) -> Estimates:
        status = first_failure(*checks, (~whitening.as_normal().collapsed_on(changes), Status.TIES))
        mean, delta = jax.value_and_grad(self._book.loss_from(today))(whitening.mean)
        variance = ((whitening.root * delta[:, None]).sum(0) ** 2).sum()
        mean_share, df = self.model.information_in(changes)
        covariance = variance * jnp.diag(jnp.stack([mean_share, 0.5 / df]))
        fit, law_at = (
            Fit(jnp.stack([mean, variance**0.5]), covariance, status, caveats_where()),
            functools.partial(law_of, Normal),
        )
        return each(lambda measure: _without_simulation(measure_of_fit(measure, law_at, fit, errors)), self.measure)

    def _from_scenarios(
        self, today: Array, changes: Sample, whitening: Whitening, checks: list[Check], key: Array, errors: bool
    ) -> Estimates:
        stream, revalue = Stream.from_key(key), jax.vmap(self._book.loss_from(today), in_axes=1)
        outlook = self.model.outlook_from(changes, whitening, stream.child(0))
        losses = revalue(outlook.predictive.spaced(self.scenarios).draw(stream.child(1), self.scenarios))
        checks += [
            (~outlook.predictive.collapsed_on(changes), Status.TIES),
            (~jnp.isnan(losses).any(), Status.VALUE_UNDEFINED),
        ]
        usable = first_failure(*checks) == 0
        converged = [] if outlook.sampled is None else convergence_checks(outlook.sampled)
        status = first_failure(*checks, self._book.resolves(today, Sample(losses)), *converged)

        def values_of(losses: Array) -> OneOrNamed[Array]:
            return each(lambda measure: measure_of(measure, Sample(losses)), self.measure)

        def estimate(value: Array, stderr: Any, mcse: Array) -> Estimate:
            # With a long history the scenarios' error is as large as the parameters'.
            value, interval = jnp.where(usable, value, jnp.nan), NormalInterval(mcse)
            return estimate_of(value, stderr, status, interval=interval, mcse=mcse, posterior=outlook.chains)

        if not errors:
            return each(lambda value: estimate(value, jnp.nan, jnp.full_like(value, jnp.nan)), values_of(losses))

        def with_errors(measure: Measure, value: Array, plausible: Array, empirical: Estimate) -> Estimate:
            # Independent scenarios have the empirical error; a chain's add what its batches show beyond that.
            mcse = empirical.stderr
            if outlook.sampled is not None:
                mcse = jnp.maximum(mcse, batch_error(lambda batch: measure_of(measure, Sample(batch)), losses))
            return explained(estimate(value, spread_of(jnp.moveaxis(plausible, 0, -1)), mcse))

        laws = jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf, -1, 0)[..., None], outlook.plausible.spaced(PLAUSIBLE_DRAWS)
        )
        # The same noise for every law, so that the spread is the parameters' and not the scenarios'.
        plausible = jax.lax.map(lambda law: values_of(revalue(law.draw(stream.child(2), self.scenarios // 4))), laws)
        empirical = Empirical(self.measure).of_sample(Sample(losses), None, True)
        return each(with_errors, self.measure, values_of(losses), plausible, empirical)
