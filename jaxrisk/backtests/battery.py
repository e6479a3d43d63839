"""Every backtest of one series as a JAX function, and the simulation of its statistics under right forecasts.

`backtest` and `power` both take a series through these stages:

    History  --Battery.figures-->  Figures  --pvalues.tests_of-->  p-values  -->  Backtest or Power
               on the device                  on the host

For exact p-values, `Battery.simulated_pvalues` runs the same tests on simulated exceedances in between.

To add a backtest:

1. Write its statistic in `statistics/`, as a JAX function of one series' `Hits`, the list of its exceedances. Return
   `statistic_of(value, degrees, *checks)`; a large value rejects. A check pairs a condition with the `Why` that is
   reported if it fails; new reasons go in `statistics/outcome.py`. `runs.independence` is a short example.
2. Call it in `Battery._tests`, under its name. That gives it an asymptotic p-value, from the χ² law with those
   degrees of freedom, and an exact one by simulation. What it needs of the forecasts goes in `_Covariates`.
3. In `report.py`, give the same name a row in `TESTS`, and a last field `name: Outcome | None = None` in `Backtest`.
   The tables, `to_pandas`, `power`, the plots and the command line all follow `TESTS`.
4. Name it under `Returns` in the docstring of `backtest`, and run `python docs/site/api_reference.py`. The tests in
   `tests/backtests` check the size of everything in `TESTS`; add one that checks the statistic's value.
5. Add it to the tables of tests in `docs/backtesting.md`, and run `python -m benchmarks.sizes`.

A test whose p-value is found on the host, such as Kupiec's, goes in `pvalues.tests_of` in place of step 2.
`power` leaves out a test that is newer than some of its checkpoint.
"""

import functools
from types import ModuleType
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import rel_entr

from jaxrisk.backtests.scores import daily_scores
from jaxrisk.backtests.statistics import clustering, multinomial, runs
from jaxrisk.backtests.statistics.coverage import likelihood_ratio
from jaxrisk.backtests.statistics.hits import Hits, at, null_capacity
from jaxrisk.backtests.statistics.outcome import Statistic, statistic_of
from jaxrisk.backtests.statistics.shortfall import RatioTests, Shortfalls, es_regression
from jaxrisk.backtests.statistics.tail_null import TailNull, excess_at
from jaxrisk.core.pytree import Module, replace
from jaxrisk.core.types import AnyArray
from jaxrisk.execution.chunks import ceil_div
from jaxrisk.numerics.order.bit_set import Marks
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.elementary import log

_AT_ONCE = 250  # simulations in a block


ArrayT = TypeVar("ArrayT", bound=AnyArray)  # NumPy's on the host, JAX's on the device


class UsableDays(NamedTuple, Generic[ArrayT]):
    """Flags by day."""

    used: ArrayT  # it has a loss, a VaR and any ES
    bounded: ArrayT  # it is used, and its VaR is finite
    complete: ArrayT  # it is used, and has a VaR at every other level


class History(NamedTuple, Generic[ArrayT]):
    """Losses and their forecasts, with the days on axis 0. `others` holds the VaR at each further level."""

    losses: ArrayT
    var: ArrayT
    es: ArrayT | None = None
    others: tuple[ArrayT, ...] = ()

    def usable_days(self, xp: ModuleType = jnp) -> UsableDays[ArrayT]:
        def known(*arrays: ArrayT | None) -> ArrayT:
            return ~functools.reduce(xp.logical_or, map(xp.isnan, jax.tree.leaves(arrays)))

        used = known(self.losses, self.var, self.es)
        bounded = used & xp.isfinite(self.var)
        complete = xp.logical_and(used, known(*self.others)) if self.others else used
        return UsableDays(used, bounded, complete)


def interleaved(series: History[ArrayT], horizon: int, xp: ModuleType = jnp) -> History[ArrayT]:
    """Split each series into `horizon` sub-series of every `horizon`-th day, whose forecasts do not overlap.

    Arrays of shape (days, series) become (days / horizon, horizon · series), with the offset as the slower index.
    """

    def split(leaf: ArrayT) -> ArrayT:
        padded = xp.pad(leaf, [(0, -len(leaf) % horizon), (0, 0)], constant_values=np.nan)
        return padded.reshape(-1, horizon * leaf.shape[1])

    return series if horizon == 1 else jax.tree.map(split, series)


class Figures(NamedTuple):
    """All that the device computes of one series."""

    days: AnyArray
    exceedances: AnyArray
    order: AnyArray  # of the exceedances; see `runs.order_of`
    pinball: AnyArray  # the scores are sums over the days
    fissler_ziegel: AnyArray | None
    ratios: RatioTests | None
    tests: dict[str, Statistic]


class _Covariates(NamedTuple):
    """What the tests need of a series besides its exceedances. The simulations keep these as they are."""

    used: Array
    days: Array  # how many are used
    complete_days: Array  # how many have every level
    regression: clustering.QuantileRegressors
    shortfalls: Shortfalls | None

    @classmethod
    def of(cls, series: History[Array], usable: UsableDays[Array]) -> "_Covariates":
        shortfalls = None if series.es is None else Shortfalls.of(series.var, series.es, usable.used)
        regression = clustering.QuantileRegressors.of(usable.used, usable.bounded, series.var)
        return cls(
            used=usable.used,
            days=usable.used.sum(dtype=jnp.int32),
            complete_days=usable.complete.sum(dtype=jnp.int32),
            regression=regression,
            shortfalls=shortfalls,
        )


class Battery(Module):
    """The tests for series of up to `days` days and `capacity` exceedances.

    `tails` are 1 − level, the main one first. Without `simulations` the p-values are asymptotic.
    """

    _static = ("capacity", "null_capacities", "simulations")

    def __init__(
        self, days: int, capacity: int, tails: list[float], has_es: bool, simulations: int, dtype: np.dtype
    ) -> None:
        self.tail = np.asarray(tails[0], dtype)
        self.tails = np.array(sorted(tails, reverse=True), dtype)
        self.capacity = capacity
        self.simulations = simulations
        # The most exceedances of a simulated series: at the main level, and at the lowest.
        self.null_capacities = (0, 0)
        if simulations:
            self.null_capacities = (null_capacity(days, tails[0]), null_capacity(days, max(tails)))
        self.null = TailNull(days, tails[0], dtype) if has_es else None

    @property
    def blocks(self) -> int:
        return ceil_div(self.simulations, _AT_ONCE)

    @property
    def simulated_size(self) -> int:
        """The elements in the largest array of a block of simulations."""
        return 8 * _AT_ONCE * max(self.null_capacities)

    def _tests(
        self, hits: Hits, excesses: Array | None, counts: Array | None, covariates: _Covariates
    ) -> dict[str, Statistic]:
        """The statistics of observed or simulated exceedances, by their names in `report.TESTS`.

        With ES, `excesses` are the (loss − VaR)/ES of the hits. With other levels, `counts` are those of `multinomial`.
        """
        days = covariates.days
        tail = jnp.asarray(self.tail)
        independence = runs.independence(hits, covariates.used, days, tail.dtype)
        kupiec = likelihood_ratio(hits.total.astype(tail.dtype), days.astype(tail.dtype), tail, rel_entr)
        # Where independence is undefined the Markov chain fits no better, so it adds nothing.
        conditional_coverage = jnp.maximum(kupiec, 0) + jnp.nan_to_num(independence.value)
        tests = {
            "independence": independence,
            "conditional_coverage": statistic_of(conditional_coverage, degrees=2),
            "duration": clustering.duration(hits, days, tail.dtype),
            "dynamic_quantile": clustering.dynamic_quantile(hits, covariates.regression, days, tail),
        }
        if excesses is not None and covariates.shortfalls is not None:
            tests["es_regression"] = es_regression(hits, excesses, covariates.shortfalls, tail)
        if counts is not None:
            tests["multinomial"] = multinomial.multinomial(counts, jnp.asarray(self.tails), covariates.complete_days)
        return tests

    def figures(self, series: History[Array]) -> Figures:
        """The counts, scores and statistics of one observed series."""
        losses, var, es, others = series
        usable = series.usable_days()
        used = usable.used
        tail = jnp.asarray(self.tail)
        covariates = _Covariates.of(series, usable)
        hits = Hits.observed(used & (losses > var), Marks.of(used), self.capacity)
        counts = multinomial.observed_counts(losses, [var, *others], usable.complete) if others else None
        pinball = jnp.where(used, daily_scores(losses, var, None, tail), 0).sum()
        fissler_ziegel = ratios = excesses = None
        if es is not None and self.null is not None:
            fissler_ziegel = jnp.where(used, daily_scores(losses, var, es, tail), 0).sum()
            ratios = RatioTests.of(hits, losses, var, es, used, tail, self.null)
            excesses = (at(losses, hits.day) - at(var, hits.day)) / at(es, hits.day)
        return Figures(
            days=covariates.days,
            exceedances=hits.total,
            order=runs.order_of(hits, covariates.days),
            pinball=pinball,
            fissler_ziegel=fissler_ziegel,
            ratios=ratios,
            tests=self._tests(hits, excesses, counts, covariates),
        )

    def simulated_pvalues(
        self, tests: dict[str, Statistic], series: History[Array], usable: UsableDays[Array], stream: Stream
    ) -> dict[str, Statistic]:
        """The `tests` with Monte Carlo p-values: each one's rank among the simulations in which it is defined.

        That is (1 + those at least as extreme)/(1 + those defined); see Dufour (2006), Monte Carlo tests with nuisance
        parameters. Under `vmap`, series that share their usable days and a stream share all the work that does not
        depend on their forecasts.
        """
        covariates = _Covariates.of(series, usable)
        tail = jnp.asarray(self.tail)
        capacity, capacity_at_lowest = self.null_capacities
        used_days = Marks.of(usable.used).place_of(jnp.arange(len(usable.used), dtype=jnp.int32))
        # The exact law of `independence` is enumerated on the host; `runs.py` says why.
        observed = {name: test for name, test in tests.items() if name != "independence"}
        slack = 1e-7 if tail.dtype.itemsize == 8 else 1e-4  # so that ties count, however they round

        def simulate(number: Array) -> dict[str, Array]:
            """For each test, whether this simulation is at least as extreme as the data, and whether it is defined."""
            draws = stream.fold(0, number)
            hits = Hits.simulated(draws.child(0), tail, used_days, covariates.days, capacity)
            excesses = counts = None
            if covariates.shortfalls is not None:
                exponentials = -log(draws.child(1).uniform((capacity,), tail.dtype))
                excesses = excess_at(exponentials, at(covariates.shortfalls.gap, hits.day))
            if series.others:
                tails = jnp.asarray(self.tails)
                counts = multinomial.simulated_counts(
                    draws.child(2), tails, covariates.complete_days, capacity_at_lowest
                )
            simulated = self._tests(hits, excesses, counts, covariates)
            flags = {}
            for name, test in observed.items():
                is_extreme = simulated[name].value >= test.value * (1 - slack) - slack
                is_defined = simulated[name].why == 0
                flags[name] = jnp.stack([is_extreme, is_defined]) & (number < self.simulations)  # the rest are padding
            return flags

        def count_block(numbers: Array) -> dict[str, Array]:
            return jax.tree.map(lambda flags: flags.sum(0, dtype=tail.dtype), jax.vmap(simulate)(numbers))

        per_block = ceil_div(self.simulations, self.blocks)
        numbers = np.arange(self.blocks * per_block, dtype=np.uint32).reshape(self.blocks, per_block)
        totals = jax.tree.map(lambda counts: 1 + counts.sum(0), lax.map(count_block, numbers))
        pvalues = {name: extreme / defined for name, (extreme, defined) in totals.items()}
        return tests | {name: replace(tests[name], pvalue=pvalue) for name, pvalue in pvalues.items()}
