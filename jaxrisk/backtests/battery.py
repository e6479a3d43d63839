"""Every backtest of one series as a JAX function, and the simulation of its statistics under right forecasts."""

import functools
from typing import Any, NamedTuple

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
from jaxrisk.numerics.order.bit_set import Marks
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.elementary import log

_AT_ONCE = 250  # simulations


class Series(NamedTuple):
    """Losses and their forecasts, with the days on axis 0. `others` holds the VaR at each further level."""

    losses: Any
    var: Any
    es: Any = None
    others: tuple[Any, ...] = ()

    def pattern(self, xp: Any = jnp) -> "Pattern":
        def known(*parts: Any) -> Any:
            return ~functools.reduce(xp.logical_or, map(xp.isnan, jax.tree.leaves(parts)))

        used = known(self.losses, self.var, self.es)
        return Pattern(used, used & xp.isfinite(self.var), used & known(self.others) if self.others else used)


def interleaved(series: Series, horizon: int, xp: Any = jnp) -> Series:
    """Each series, with its lanes last, as `horizon` whose forecasts do not overlap. The offset is the slower index."""

    def split(leaf: Any) -> Any:
        longer = xp.pad(leaf, [(0, -len(leaf) % horizon), (0, 0)], constant_values=np.nan)
        return longer.reshape(-1, horizon * leaf.shape[1])

    return series if horizon == 1 else jax.tree.map(split, series)


class Pattern(NamedTuple):
    """The days that have a loss, VaR and any ES; those of them whose VaR is finite; those with every other level."""

    used: Any
    bounded: Any
    complete: Any


class Figures(NamedTuple):
    days: Any
    exceedances: Any
    order: Any  # of the exceedances; see `runs.order_of`
    pinball: Any  # the scores are sums over the days
    fissler_ziegel: Any
    ratios: RatioTests | None
    tests: dict[str, Statistic]


class _Forecasts(NamedTuple):
    """What the tests need of a series besides its exceedances."""

    used: Array
    days: Array
    complete_days: Array
    regression: clustering.Regression
    shortfalls: Shortfalls | None

    @classmethod
    def of(cls, series: Series, pattern: Pattern) -> "_Forecasts":
        shortfalls = None if series.es is None else Shortfalls.of(series.var, series.es, pattern.used)
        regression = clustering.Regression.of(pattern.used, pattern.bounded, series.var)
        days, complete_days = (flags.sum(dtype=jnp.int32) for flags in (pattern.used, pattern.complete))
        return cls(pattern.used, days, complete_days, regression, shortfalls)


class Battery(Module):
    """For series of up to `days` days and `capacity` exceedances, at these tail probabilities, the main one first."""

    _static = ("capacity", "null_capacities", "simulations")

    def __init__(
        self, days: int, capacity: int, tails: list[float], has_es: bool, simulations: int, dtype: np.dtype
    ) -> None:
        self.tail, self.tails = np.asarray(tails[0], dtype), np.array(sorted(tails, reverse=True), dtype)
        self.capacity, self.simulations = capacity, simulations
        self.null_capacities = tuple(null_capacity(days, tail) * bool(simulations) for tail in (tails[0], max(tails)))
        self.null = TailNull(days, tails[0], dtype) if has_es else None

    @property
    def blocks(self) -> int:
        return -(-self.simulations // _AT_ONCE)

    @property
    def simulated_size(self) -> int:
        """The elements in the largest array of a block of simulations."""
        return 8 * _AT_ONCE * max(self.null_capacities)

    def _tests(self, hits: Hits, excesses: Any, counts: Any, forecasts: _Forecasts) -> dict[str, Statistic]:
        (used, days, complete_days, regression, shortfalls), tail = forecasts, jnp.asarray(self.tail)
        independence = runs.independence(hits, used, days, tail.dtype)
        rate = likelihood_ratio(hits.total.astype(tail.dtype), days.astype(tail.dtype), tail, rel_entr)
        tests = {
            "independence": independence,
            # Where independence is undefined the Markov chain fits no better, so it adds nothing.
            "conditional_coverage": statistic_of(jnp.maximum(rate, 0) + jnp.nan_to_num(independence.value), 2),
            "duration": clustering.duration(hits, days, tail.dtype),
            "dynamic_quantile": clustering.dynamic_quantile(hits, regression, days, tail),
        }
        if shortfalls is not None:
            tests["es_regression"] = es_regression(hits, excesses, shortfalls, tail)
        if counts is not None:
            tests["multinomial"] = multinomial.multinomial(counts, jnp.asarray(self.tails), complete_days)
        return tests

    def figures(self, series: Series) -> Figures:
        (losses, var, es, others), pattern, tail = series, series.pattern(), jnp.asarray(self.tail)
        used, forecasts = pattern.used, _Forecasts.of(series, pattern)
        hits = Hits.observed(used & (losses > var), Marks.of(used), self.capacity)
        counts = multinomial.observed_counts(losses, [var, *others], pattern.complete) if others else None
        pinball, joint, ratios, excesses = (
            jnp.where(used, daily_scores(losses, var, None, tail), 0).sum(),
            None,
            None,
            None,
        )
        if self.null is not None:
            joint = jnp.where(used, daily_scores(losses, var, es, tail), 0).sum()
            ratios = RatioTests.of(hits, losses, var, es, used, tail, self.null)
            excesses = (at(losses, hits.day) - at(var, hits.day)) / at(es, hits.day)
        return Figures(
            forecasts.days,
            hits.total,
            runs.order_of(hits, forecasts.days),
            pinball,
            joint,
            ratios,
            self._tests(hits, excesses, counts, forecasts),
        )

    def simulated_pvalues(
        self, tests: dict[str, Statistic], series: Series, pattern: Pattern, stream: Stream
    ) -> dict[str, Statistic]:
        """The `tests` with Monte Carlo p-values: each one's rank among the simulations in which it is defined.

        Under `vmap`, series that share a pattern and a stream share all that does not depend on their forecasts.
        """
        forecasts, tail, capacity = _Forecasts.of(series, pattern), jnp.asarray(self.tail), self.null_capacities[0]
        calendar = Marks.of(pattern.used).place_of(jnp.arange(len(pattern.used), dtype=jnp.int32))
        simulated = {name: test for name, test in tests.items() if name != "independence"}
        slack = 1e-7 if tail.dtype.itemsize == 8 else 1e-4  # so that ties count, however they round

        def one(number: Array) -> dict[str, Array]:
            own, excesses, counts = stream.fold(0, number), None, None
            hits = Hits.simulated(own.child(0), tail, calendar, forecasts.days, capacity)
            if forecasts.shortfalls is not None:
                depths = -log(own.child(1).uniform((capacity,), tail.dtype))
                excesses = excess_at(depths, at(forecasts.shortfalls.gap, hits.day))
            if series.others:
                tails = jnp.asarray(self.tails)
                counts = multinomial.simulated_counts(
                    own.child(2), tails, forecasts.complete_days, self.null_capacities[1]
                )
            found = self._tests(hits, excesses, counts, forecasts)
            return {
                name: jnp.stack([found[name].value >= test.value * (1 - slack) - slack, found[name].why == 0])
                & (number < self.simulations)
                for name, test in simulated.items()
            }

        def block(numbers: Array) -> dict[str, Array]:
            return jax.tree.map(lambda flags: flags.sum(0, dtype=tail.dtype), jax.vmap(one)(numbers))

        numbers = np.arange(self.blocks * -(-self.simulations // self.blocks), dtype=np.uint32).reshape(self.blocks, -1)
        totals = jax.tree.map(lambda counts: 1 + counts.sum(0), lax.map(block, numbers))
        return tests | {name: replace(tests[name], pvalue=far / defined) for name, (far, defined) in totals.items()}
