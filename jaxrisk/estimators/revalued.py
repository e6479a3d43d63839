"""The risk of a portfolio that is a function of market factors."""

import functools
from collections.abc import Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.derivatives import with_jacobian
from jaxrisk.compilation.kernels import left_to_xla
from jaxrisk.core.memory import require_room
from jaxrisk.core.pytree import as_pytree_callable, derived, replace
from jaxrisk.data.inputs import as_count, as_size, one_of
from jaxrisk.data.sample import Later, Sample
from jaxrisk.estimators.book_scenarios import BookScenarios, Simulator, by_position
from jaxrisk.estimators.empirical import Empirical
from jaxrisk.estimators.estimator import Estimator, Resampler, Work
from jaxrisk.factors.forecast_laws import ForecastLaws, PathLaws, evenly_spaced
from jaxrisk.factors.model import PLAUSIBLE_DRAWS, FactorModel, Fitted, fit_to
from jaxrisk.inference.family.fitter import law_of
from jaxrisk.inference.family.likelihood import ParameterEstimate
from jaxrisk.inference.plugged import measure_of_fit
from jaxrisk.laws.families.normal import Normal
from jaxrisk.measures.measure import Measure
from jaxrisk.numerics.dense import matmul
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.portfolios.contributions import historical_contributions, normal_contributions
from jaxrisk.portfolios.revaluation import Revaluation, Valuation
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
from jaxrisk.results.draws import spread_of
from jaxrisk.results.estimate import Estimate, Estimates, estimate_of, explained
from jaxrisk.results.intervals import NormalInterval
from jaxrisk.sampling.allocation import allocated, can_allocate, jackknife_slopes, slopes_in_losses
from jaxrisk.sampling.scenarios import Layout


class _Split(NamedTuple):
    """What one measure gives: its estimate, and the positions' contributions if it has any."""

    total: Estimate
    contributions: Estimate | None


class _Spreads(NamedTuple):
    total: Array | float
    contributions: Array | float


def _without_simulation(estimate: Estimate) -> Estimate:
    return replace(estimate, mcse=jnp.zeros_like(estimate.value))


class Revalued(Estimator):
    """The measure of the loss value(today's factors) − value(those at the horizon), under a model of their changes.

    `stderr` is the spread of the measure over the model's plausible parameters, and `mcse` the error from having only
    so many `scenarios`; `interval` includes both. Scenarios cannot show that a measure is infinite, as the entropic
    risk of a linear book is under a t law. With weights, a change has the weight of the day on which it ends.

    Args:
        measure: a `Measure`, or a dict of them.
        value: maps the factors (factors,) to the portfolio's value, in `jax.numpy`; or to that of each position, as a
            vector or a dict, for their `contributions`.
        model: one of `jaxrisk.factors`.
        scenarios: how many changes are drawn from a model that simulates; at least 100.
        changes: "log", or "absolute" for factors that can be zero or negative.
        approximation: None revalues in full; "delta" and "delta-gamma" expand the loss by autodiff. "delta" with
            `PlugInNormal` is the delta-normal method, in closed form.
        future_value: the value function at the horizon if it differs, such as `book.aged(1 / 250).value`.
        sampling: as for `monte_carlo`. Any but "plain" lowers `mcse`, and needs a model that simulates.
        horizon: the number of days. Above 1 the model runs on from today's state, and the positions are held.

    Returns:
        An estimator, called as in `Estimator.__call__`, with `weights=` and `nan_policy=`, on the factors' levels, of
        shape (days, factors), oldest first. It gives an `Estimate`, positive for a loss, or a dict of them for a dict
        of measures. The estimate also has `mcse`; the model's `fit`; the `posterior` chains; the `scenarios`, with
        their `changes`, `losses` and `weights`; and the positions' `contributions`, an `Estimate` or a dict of them,
        which add up to a homogeneous measure. Each of the last three is None where it does not apply.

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
    horizon = 1
    in_time_order = True
    observation_ndim = 1
    fewest = 3
    takes_gaps = True
    target = None

    def __init__(
        self,
        measure: Measure | Mapping[str, Measure],
        value: Valuation,
        model: FactorModel,
        *,
        scenarios: int = 5000,
        changes: str = "log",
        approximation: str | None = None,
        future_value: Valuation | None = None,
        sampling: str = "plain",
        horizon: int = 1,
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
        self.horizon = as_count(horizon, "horizon")
        require_room(4 * self.horizon * self.scenarios, "horizon × scenarios")
        uses_importance_weights = Layout.of(sampling, self.scenarios).pilot > 0
        if sampling not in ("plain", "auto") and not self.needs_key:
            raise ValueError(f"sampling={sampling!r} needs scenarios to draw, and {self.method_name} draws none")
        if uses_importance_weights and self.needs_key:
            for single_measure in parts_of(self.measure):
                single_measure.check_weighted()

    @derived
    def book(self) -> Revaluation:
        return Revaluation(self.value, self.future_value, self.changes, self.approximation)

    @property
    def _is_delta_normal(self) -> bool:
        return self.approximation == "delta" and self.model.is_normal

    @derived
    def needs_key(self) -> bool:
        return (self.model.is_simulated or self.horizon > 1) and not self._is_delta_normal

    @derived
    def takes_weights(self) -> bool:
        return self.model.takes_weights

    @derived
    def method_name(self) -> str:
        name = f"Revalued under {self.model.method_name}"
        if self.approximation:
            name += f" ({self.approximation})"
        return name if self.horizon == 1 else f"{name}, for {self.horizon} days"

    @derived
    def filters_between_refits(self) -> bool:
        return self.model.filters_between_refits and type(self).of_sample is Revalued.of_sample

    def check_shape(self, shape: tuple[int, ...], name: str) -> None:
        if len(shape) < 2:
            raise ValueError(f"{name} must have shape (days, factors), got {shape}; use rates[:, None] for one factor")
        self.model.check_factors(shape[1])
        fewest = self.model.fewest_changes(shape[1]) + 1
        if shape[0] < fewest:
            raise ValueError(
                f"{name} has {shape[0]} days, too few for {shape[1]} factors; a window needs at least {fewest}"
            )

    def check_series(self, x: np.ndarray) -> None:
        self.book.check_levels(x)

    def check(self, x: np.ndarray) -> None:
        self.book.check_levels(x)
        self.model.check(self.book.host_changes(x), x.dtype)

    def check_weighted(self) -> None:
        self.model.check_weighted()
        super().check_weighted()

    def check_resampling(self) -> None:
        if self.model.reads_time_order:
            raise ValueError(
                f"resampling would shuffle the order of the days, which {self.model!r} relies on; "
                "use the stderr of Revalued itself"
            )

    def work(self, shape: tuple[int, ...]) -> Work:
        simulation = self.scenarios * shape[1] * max(shape[1], 4 * (self.horizon - 1)) if self.needs_key else 0
        size = max(self.model.work(*shape[:2]), simulation)
        return Work(size, left_to_xla(size) if self.model.is_mostly_searches else size)

    def resampler(self, sample: Sample) -> Resampler:
        changes = self.book.changes_in(sample)

        def estimate(rows: Array, count: int | Array | None, key: Array | None) -> Estimates:
            return self._from_changes(sample.values[-1], changes.taken(rows, count), [], key, False)

        return Resampler(changes, estimate)

    def _checks_of(self, x: Array) -> list[Check]:
        return [*finite_checks(x), (self.changes == "absolute" or (x > 0).all(), Status.FACTOR_NOT_POSITIVE)]

    def of_sample(self, sample: Sample, key: Array | None, errors: bool) -> Estimates:
        x = sample.values
        return self._from_changes(x[-1], self.book.changes_in(sample), self._checks_of(x), key, errors)

    def of_later_day(self, sample: Sample, later: Later, key: Array | None, errors: bool) -> Estimates:
        if not self.filters_between_refits:
            return self.of_sample(sample, key, errors)
        today, later_changes = self.book.later_changes(sample.values[-1], later)
        checks = self._checks_of(sample.values) + self._checks_of(today)
        return self._from_changes(today, self.book.changes_in(sample), checks, key, errors, later_changes)

    def _from_changes(
        self,
        today: Array,
        changes: Sample,
        checks: list[Check],
        key: Array | None,
        errors: bool,
        later: Later | None = None,
    ) -> Estimates:
        fitted = fit_to(self.model, changes, checks, key, later)
        if self._is_delta_normal:
            scenarios, splits = None, self._in_closed_form(today, changes, fitted, errors)
        elif self.needs_key:
            scenarios, splits = self._from_scenarios(today, fitted, cast(Array, key), errors)
        else:
            scenarios, splits = self._from_history(today, changes, fitted, errors)
        _, names = self.book.positions_at(today)

        def with_details(split: _Split) -> Estimate:
            return replace(
                split.total,
                posterior=fitted.outlook.chains,
                fit=replace(fitted.fit, _today=today),
                scenarios=scenarios,
                contributions=None if split.contributions is None else by_position(split.contributions, names),
                _at_fault=fitted.at_fault,
            )

        return each(with_details, splits)

    def _splits(self, today: Array, measure: Measure) -> bool:
        """Whether the measure is allocated to positions."""
        has_positions, _ = self.book.positions_at(today)
        return has_positions and can_allocate(measure)

    def _from_history(
        self, today: Array, changes: Sample, fitted: Fitted, errors: bool
    ) -> tuple[BookScenarios, OneOrNamed[_Split]]:
        """Historical simulation: each past change is applied to today's factors."""
        revalued = jax.vmap(self.book.loss_from(today))(changes.values)
        losses = changes.with_values(jnp.where(first_failure(*fitted.defined) == 0, revalued, jnp.nan))
        resolved = self.book.resolves(today, losses)

        def split(measure: Measure, estimate: Estimate) -> _Split:
            status = first_failure(*fitted.defined, (estimate.ok, Status.VALUE_UNDEFINED), resolved)
            total = _without_simulation(with_status(estimate, status))
            if not self._splits(today, measure):
                return _Split(total, None)
            table = self.book.position_losses(today, changes.values)
            return _Split(total, _without_simulation(historical_contributions(measure, changes, table, total, errors)))

        estimates = Empirical(self.measure).of_sample(losses, None, errors)
        scenarios = BookScenarios(changes.values, losses.values, changes.weights, are_days=True)
        return scenarios, each(split, self.measure, estimates)

    def _in_closed_form(self, today: Array, changes: Sample, fitted: Fitted, errors: bool) -> OneOrNamed[_Split]:
        """The delta-normal method: the loss is linear in normal changes, and so is normal itself."""
        whitening, days = fitted.whitening, self.horizon
        mean, delta = jax.value_and_grad(self.book.loss_from(today))(days * whitening.mean)
        exposure = (whitening.root * delta[:, None]).sum(0)  # to each whitened factor
        variance = days * (exposure**2).sum()
        mean_share, df = self.model.information_in(changes)
        covariance = variance * jnp.diag(jnp.stack([days * mean_share, 0.5 / df]))
        fit = ParameterEstimate(
            vector=jnp.stack([mean, variance**0.5]),
            covariance=covariance,
            status=first_failure(*fitted.defined),
            caveats=caveats_where(),
        )

        def split(measure: Measure) -> _Split:
            total = _without_simulation(measure_of_fit(measure, functools.partial(law_of, Normal), fit, errors))
            if not self._splits(today, measure):
                return _Split(total, None)
            means, deltas = with_jacobian(lambda x: self.book.position_losses(today, x[None])[0], days * whitening.mean)
            exposures = days**0.5 * matmul(deltas, whitening.root)
            parts = normal_contributions(means, exposures, total, days * mean_share, df, errors)
            return _Split(total, _without_simulation(parts))

        return each(split, self.measure)

    def _from_scenarios(
        self, today: Array, fitted: Fitted, key: Array, errors: bool
    ) -> tuple[BookScenarios, OneOrNamed[_Split]]:
        """Monte Carlo: the value comes from the predictive law, and `stderr` from the laws at plausible parameters."""
        stream = Stream.from_key(key)
        outlook = fitted.outlook
        simulator = Simulator(self.measure, self.book.loss_from(today), self.horizon, self.scenarios)
        if self.sampling == "plain":
            changes, scenarios, simulated = simulator.plain(outlook, stream.child(1), errors)
        else:
            changes, scenarios, simulated = simulator.variance_reduced(outlook, stream.child(1), self.sampling)
        resolved = self.book.resolves(today, Sample(jnp.nan_to_num(scenarios.losses), weights=scenarios.ratios))

        def finished(raw: Estimate, stderr: float | Array) -> Estimate:
            """From a `raw` estimate, whose own stderr is the Monte Carlo error, and the parameters' `stderr`."""
            raw_status, caveats = status_and_caveats(raw)
            mcse = raw.stderr if errors else jnp.full_like(raw.value, jnp.nan)
            defined = [*fitted.defined, (raw_status != Status.VALUE_UNDEFINED.value, Status.VALUE_UNDEFINED)]
            status = first_failure(*defined, resolved, *fitted.converged, passed(raw_status))
            if outlook.sampled is not None and self.sampling != "plain":
                # Many scenarios share each of the chain's draws, so those draws' own error remains.
                mcse = jnp.sqrt(mcse**2 + stderr**2 / outlook.sampled.ess.min())
            value = jnp.where(first_failure(*defined) == 0, raw.value, jnp.nan)
            caveats = caveats_where((True, caveats & jnp.uint32(Caveat.RARELY_UNDEFINED)), (True, outlook.caveats))
            # The interval includes `mcse`: with a long history the scenarios' error is as large as the parameters'.
            estimate = estimate_of(value, stderr, status, caveats, NormalInterval(mcse), mcse=mcse)
            return explained(estimate) if errors else estimate

        def split(measure: Measure, raw: Estimate, spreads: _Spreads) -> _Split:
            total = finished(raw, spreads.total)
            if not self._splits(today, measure):
                return _Split(total, None)
            table = jnp.nan_to_num(self.book.position_losses(today, changes))  # a NaN that counts has failed `raw`
            parts = allocated(matmul(jackknife_slopes(measure, scenarios), table), raw)
            return _Split(total, finished(parts, spreads.contributions))

        spreads = each(lambda _: _Spreads(jnp.nan, jnp.nan), self.measure)
        if errors:
            spreads = self._spreads(today, outlook.plausible(), simulator, stream.child(2))
        kept = BookScenarios(changes, scenarios.losses, scenarios.mass(scenarios.ratios))
        return kept, each(split, self.measure, simulated, spreads)

    def _spreads(self, today: Array, plausible: PathLaws, simulator: Simulator, stream: Stream) -> OneOrNamed[_Spreads]:
        """The standard deviations over the laws at plausible parameters."""

        def figures_under(law: ForecastLaws) -> OneOrNamed[_Spreads]:
            # The same noise for every law, so that the spread is the parameters' and not the scenarios'.
            changes = law.draw(stream, self.scenarios // 4)
            losses = jax.vmap(simulator.loss, in_axes=1)(changes)

            def figures(measure: Measure, value: Array) -> _Spreads:
                if not self._splits(today, measure):
                    return _Spreads(value, value)
                slopes = slopes_in_losses(*jax.lax.stop_gradient((measure, losses, jnp.ones_like(losses))))
                return _Spreads(value, matmul(slopes, self.book.position_losses(today, changes.T)))

            return each(figures, self.measure, simulator.values(losses))

        laws = evenly_spaced(plausible.over(self.horizon), PLAUSIBLE_DRAWS)
        laws = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0)[..., None], laws)
        return jax.tree.map(lambda values: spread_of(jnp.moveaxis(values, 0, -1)), jax.lax.map(figures_under, laws))
