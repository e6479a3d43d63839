"""The risk of a portfolio that is a function of market factors."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.kernels import left_to_xla
from jaxrisk.core.pytree import Function, as_pytree_callable, derived, replace
from jaxrisk.core.types import Number
from jaxrisk.data.inputs import as_size, one_of
from jaxrisk.data.sample import Sample
from jaxrisk.estimators.empirical import Empirical
from jaxrisk.estimators.estimator import Estimator, Resampler, Work
from jaxrisk.factors.factor_model import FactorModel, Outlook, Whitening
from jaxrisk.factors.plugin_normal import PLAUSIBLE_DRAWS
from jaxrisk.inference.family.fitter import law_of
from jaxrisk.inference.family.likelihood import ParameterEstimate
from jaxrisk.inference.plugged import measure_of_fit
from jaxrisk.laws.families.normal import Normal
from jaxrisk.mcmc.chains import convergence_checks
from jaxrisk.measures.measure import Measure, measure_of
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.portfolios.revaluation import Revaluation
from jaxrisk.reporting.named import OneOrNamed, each, parts_of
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
from jaxrisk.results.draws import batch_error, spread_of
from jaxrisk.results.estimate import Estimate, Estimates, estimate_of, explained
from jaxrisk.results.intervals import NormalInterval
from jaxrisk.sampling import run
from jaxrisk.sampling.scenarios import Book, Layout, ScenarioKernel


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
        sampling: as for `monte_carlo`. Any but "plain" lowers `mcse`, and needs a model that simulates.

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

    sampling = "plain"
    in_time_order = True
    observation_ndim = 1
    fewest = 3
    takes_gaps = True
    target = None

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
        sampling: str = "plain",
    ) -> None:
        if not isinstance(model, FactorModel):
            raise TypeError(f"model must be a factor model such as factors.PlugInNormal(), got {model!r}")
        self.measure = Empirical(measure).measure
        self.model = model
        self.value = as_pytree_callable(value, "value")
        self.future_value = None if future_value is None else as_pytree_callable(future_value, "future_value")
        self.scenarios = as_size(scenarios, "scenarios", 100, each=4)
        self.changes = one_of(changes, "changes", ("log", "absolute"))
        self.approximation = one_of(approximation, "approximation", (None, "delta", "delta-gamma"))
        self.sampling = sampling
        uses_importance_weights = Layout.of(sampling, self.scenarios).pilot > 0
        if sampling not in ("plain", "auto") and not self.needs_key:
            raise ValueError(f"sampling={sampling!r} needs scenarios to draw, and {self.method_name} draws none")
        if uses_importance_weights and self.needs_key:
            for single_measure in parts_of(self.measure):
                single_measure.check_weighted()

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
        name = f"Revalued under {type(self.model).__name__}"
        return f"{name} ({self.approximation})" if self.approximation else name

    def check_shape(self, shape: tuple[int, ...], name: str) -> None:
        if len(shape) < 2:
            raise ValueError(f"{name} must have shape (days, factors), got {shape}; use rates[:, None] for one factor")
        fewest = self.model.fewest_changes(shape[1]) + 1
        if shape[0] < fewest:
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
        simulation = self.scenarios * shape[1] ** 2 if self.needs_key else 0
        size = max(self.model.work(*shape[:2]), simulation)
        return Work(size, left_to_xla(size) if self.model.is_mostly_searches else size)

    def resampler(self, sample: Sample) -> Resampler:
        changes = self._book.changes_in(sample)

        def estimate(rows: Array, count: int | Array | None, key: Array | None) -> Estimates:
            return self._from_changes(sample.values[-1], changes.taken(rows, count), [], key, False)

        return Resampler(changes, estimate)

    def of_sample(self, sample: Sample, key: Array | None, errors: bool) -> Estimates:
        x = sample.values
        checks = [*finite_checks(x), (self.changes == "absolute" or (x > 0).all(), Status.FACTOR_NOT_POSITIVE)]
        return self._from_changes(x[-1], self._book.changes_in(sample), checks, key, errors)

    def _from_changes(
        self, today: Array, changes: Sample, checks: list[Check], key: Array | None, errors: bool
    ) -> Estimates:
        checks = [*checks, (jnp.isfinite(changes.values).all(), Status.BAD_FACTORS)]
        if not self.model.is_simulated:
            return self._from_history(today, changes, checks, errors)
        whitening = self.model.whitening_of(changes)
        checks += [(self.model.valid_lanes(), Status.BAD_FACTORS), (whitening.regular, Status.SINGULAR_FACTORS)]
        if self._is_delta_normal:
            return self._in_closed_form(today, changes, whitening, checks, errors)
        return self._from_scenarios(today, changes, whitening, checks, cast(Array, key), errors)

    def _from_history(self, today: Array, changes: Sample, checks: list[Check], errors: bool) -> Estimates:
        """Historical simulation: each past change is applied to today's factors."""
        revalued = jax.vmap(self._book.loss_from(today))(changes.values)
        losses = changes.with_values(jnp.where(first_failure(*checks) == 0, revalued, jnp.nan))
        resolved = self._book.resolves(today, losses)

        def with_checks(estimate: Estimate) -> Estimate:
            status = first_failure(*checks, (estimate.ok, Status.VALUE_UNDEFINED), resolved)
            return _without_simulation(with_status(estimate, status))

        return each(with_checks, Empirical(self.measure).of_sample(losses, None, errors))

    def _in_closed_form(
        self, today: Array, changes: Sample, whitening: Whitening, checks: list[Check], errors: bool
    ) -> Estimates:
        """The delta-normal method: the loss is linear in normal changes, and so is normal itself."""
        status = first_failure(*checks, (~whitening.as_normal().collapsed_on(changes), Status.TIES))
        mean, delta = jax.value_and_grad(self._book.loss_from(today))(whitening.mean)
        variance = ((whitening.root * delta[:, None]).sum(0) ** 2).sum()
        mean_share, df = self.model.information_in(changes)
        covariance = variance * jnp.diag(jnp.stack([mean_share, 0.5 / df]))
        fit = ParameterEstimate(
            vector=jnp.stack([mean, variance**0.5]), covariance=covariance, status=status, caveats=caveats_where()
        )
        law_at = functools.partial(law_of, Normal)
        return each(lambda measure: _without_simulation(measure_of_fit(measure, law_at, fit, errors)), self.measure)

    def _from_scenarios(
        self, today: Array, changes: Sample, whitening: Whitening, checks: list[Check], key: Array, errors: bool
    ) -> Estimates:
        """Monte Carlo: the value comes from the predictive law, and `stderr` from the laws at plausible parameters."""
        stream = Stream.from_key(key)
        loss = self._book.loss_from(today)
        outlook = self.model.outlook_from(changes, whitening, stream.child(0))
        simulate = self._simulate_plain if self.sampling == "plain" else self._simulate_variance_reduced
        losses, simulated = simulate(loss, outlook, stream.child(1), errors)
        checks += [passed(outlook.status), (~outlook.predictive.collapsed_on(changes), Status.TIES)]
        converged = [] if outlook.sampled is None else convergence_checks(outlook.sampled)

        def finished(raw: Estimate, stderr: float | Array = jnp.nan) -> Estimate:
            """From a `raw` estimate, whose own stderr is the Monte Carlo error, and the parameters' `stderr`."""
            raw_status, caveats = status_and_caveats(raw)
            mcse = raw.stderr
            defined = [*checks, (raw_status != Status.VALUE_UNDEFINED.value, Status.VALUE_UNDEFINED)]
            status = first_failure(*defined, self._book.resolves(today, losses), *converged, passed(raw_status))
            if outlook.sampled is not None and self.sampling != "plain":
                # Many scenarios share each of the chain's draws, so those draws' own error remains.
                mcse = jnp.sqrt(mcse**2 + stderr**2 / outlook.sampled.ess.min())
            value = jnp.where(first_failure(*defined) == 0, raw.value, jnp.nan)
            # The interval includes `mcse`: with a long history the scenarios' error is as large as the parameters'.
            interval = NormalInterval(mcse)
            caveats = caveats_where((True, caveats & jnp.uint32(Caveat.RARELY_UNDEFINED)), (True, outlook.caveats))
            return estimate_of(value, stderr, status, caveats, interval, mcse=mcse, posterior=outlook.chains)

        if not errors:
            return each(lambda raw: finished(replace(raw, stderr=jnp.full_like(raw.value, jnp.nan))), simulated)

        def values_under(law: Any) -> OneOrNamed[Array]:
            # The same noise for every law, so that the spread is the parameters' and not the scenarios'.
            scenarios = law.draw(stream.child(2), self.scenarios // 4)
            return self._values(jax.vmap(loss, in_axes=1)(scenarios))

        laws = outlook.plausible().spaced(PLAUSIBLE_DRAWS)
        laws = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0)[..., None], laws)
        plausible_values = jax.lax.map(values_under, laws)
        spreads = each(lambda values: spread_of(jnp.moveaxis(values, 0, -1)), plausible_values)
        return each(lambda raw, spread: explained(finished(raw, spread)), simulated, spreads)

    def _values(self, losses: Array) -> OneOrNamed[Array]:
        return each(lambda measure: measure_of(measure, Sample(losses)), self.measure)

    def _simulate_plain(
        self, loss: Callable[[Array], Array], outlook: Outlook, stream: Stream, errors: bool
    ) -> tuple[Sample, Estimates]:
        """The scenarios' losses, and the estimates with their Monte Carlo errors."""
        scenarios = outlook.predictive.spaced(self.scenarios).draw(stream, self.scenarios)
        losses = jax.vmap(loss, in_axes=1)(scenarios)
        status = first_failure((~jnp.isnan(losses).any(), Status.VALUE_UNDEFINED))

        def with_error(measure: Measure, value: Array, empirical: Estimate) -> Estimate:
            # Independent scenarios have the empirical error. Those from a chain may have more, as batch means show.
            mcse = empirical.stderr
            if outlook.sampled is not None:
                mcse = jnp.maximum(mcse, batch_error(lambda batch: measure_of(measure, Sample(batch)), losses))
            return estimate_of(value, mcse, status)

        values = self._values(losses)
        if not errors:
            return Sample(losses), each(lambda value: estimate_of(value, status=status), values)
        empirical = Empirical(self.measure).of_sample(Sample(losses), None, True)
        return Sample(losses), each(with_error, self.measure, values, empirical)

    def _simulate_variance_reduced(
        self, loss: Callable[[Array], Array], outlook: Outlook, stream: Stream, errors: bool
    ) -> tuple[Sample, Estimates]:
        """The same, by Sobol points or importance sampling."""
        layout = Layout.of(self.sampling, self.scenarios)
        book = Book(Function(loss), outlook.predictive.noise())
        revalued = run.revalue(ScenarioKernel(book, stream, layout, self.measure))
        losses, weights = jax.tree.map(jnp.ravel, revalued)
        return Sample(jnp.nan_to_num(losses), weights=weights), run.estimates_of(self.measure, revalued, layout)
