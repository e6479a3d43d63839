"""`backtest`: testing forecasts against the losses that followed. The tests themselves are in `battery.py`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrisk.backtests.alignment import aligned
from jaxrisk.backtests.arguments import ForecastLike, forecasts_of
from jaxrisk.backtests.batches import in_batches, lengthened
from jaxrisk.backtests.battery import Battery, Figures, History, UsableDays, interleaved
from jaxrisk.backtests.forecast import Forecast
from jaxrisk.backtests.pvalues import PVALUES, tests_of
from jaxrisk.backtests.report import TESTS, Backtest
from jaxrisk.backtests.statistics import coverage
from jaxrisk.backtests.statistics.outcome import Statistic, outcome_of, shaped
from jaxrisk.core.pytree import replace
from jaxrisk.core.types import Data
from jaxrisk.data.inputs import as_key, as_size, one_of, single_probability, warn
from jaxrisk.data.labels import is_pandas
from jaxrisk.data.level import Level
from jaxrisk.data.padding import padded_length
from jaxrisk.numerics.random.streams import Stream, key_words

_LITTLE = 2**14  # days in all series together
_WILD = 100  # times the usual VaR, or that fraction of it


def backtest(
    losses: Data,
    var: ForecastLike | Mapping[str, Forecast],
    level: float | None = None,
    *,
    es: ForecastLike | None = None,
    significance: float = 0.05,
    other_levels: Mapping[float, ForecastLike] | None = None,
    horizon: int = 1,
    pvalues: str = "asymptotic",
    key: Array | None = None,
    simulations: int = 9999,
) -> Backtest:
    """Test VaR forecasts, and ES forecasts at the same level if given. An exceedance is a day with loss > var.

    Args:
        losses: positive for a loss, with days on axis 0 and series in columns. Days with a NaN, here or in a forecast,
            are counted in `skipped`.
        var: the forecasts, positive for a loss: one number, or one for each day, or for each day and series. pandas
            objects are aligned by label. Or what `rolling` returns, which brings its level and its horizon along. In a
            dict from `rolling`, an ES at the same level serves as `es`, and VaRs at other levels as `other_levels`.
        level: the forecasts' confidence, a single number such as 0.99. By default that of the first VaR from `rolling`.
        es: the ES forecasts, like `var`.
        significance: a test rejects if its p-value is below this.
        other_levels: VaR forecasts at further levels, by level, for the `multinomial` test of all at once. A NaN
            there takes the day out of that test alone.
        horizon: the days that each forecast covers. `losses` stay daily, and entry t of a forecast is judged against
            their sum from day t on. Each test is run on the `horizon` sub-series that do not overlap, and combined.
        pvalues: "asymptotic" takes χ² laws, under which some tests reject too often when exceedances are few. "exact"
            enumerates or simulates right forecasts on the same days, and needs a `key`.
        key: a JAX random key. All series share its draws.
        simulations: how many series "exact" simulates. Their p-values are at least 1/(simulations + 1).

    Returns:
        A report, which prints as a table; with several series each figure is an array over them. It has `observations`,
        `exceedances`, `expected`, `acceptance_region`, `traffic_light`, the mean scores `pinball` and `fissler_ziegel`,
        and the tests `kupiec`, `binomial`, `independence`, `conditional_coverage`, `duration`, `dynamic_quantile`,
        `exceedance_residuals`, `acerbi_szekely`, `es_regression` and `multinomial`. Those of ES and `fissler_ziegel`
        are None without `es`, and the last without `other_levels`. Each test has `statistic`, `pvalue`, `reject`,
        `defined` and `reason`. Where a huge loss blinds `exceedance_residuals`, its p-value is NaN and its `reason`
        starts with "inconclusive"; that is no pass.

    >>> import numpy as np, jaxrisk as risk
    >>> report = risk.backtest(np.zeros(250), np.ones(250), level=0.99)
    >>> report.exceedances, round(report.kupiec.statistic, 6), report.independence.reason
    (0, 5.025168, 'undefined: no exceedances')

    Reference:
        Kupiec (1995), Techniques for verifying the accuracy of risk measurement models.
        Christoffersen (1998), Evaluating interval forecasts.
        Acerbi and Székely (2014), Backtesting expected shortfall.
        Kratz, Lok and McNeil (2018), Multinomial VaR backtests: a simple implicit approach to backtesting expected
            shortfall.
        Bayer and Dimitriadis (2022), Regression-based expected shortfall backtesting.
    """
    var, es, others, level, horizon = forecasts_of(var, es, other_levels, level, horizon)
    optional = {f"other_levels[{at}]": forecast for at, forecast in others.items()}
    forecasts = {"var": var} | optional
    if es is not None:
        forecasts["es"] = es
    arrays, used = aligned(losses, forecasts, horizon, optional)
    tails = tails_of([level, *others])
    significance = single_probability(significance, "significance")
    simulations = checked_simulations(pvalues, simulations, significance, horizon)
    if horizon > 1 and not simulations:
        warn("over several days, asymptotic p-values reject right forecasts far too often; use the exact ones")
    words = np.asarray(key_words(as_key(key, "pvalues='exact'"))) if simulations else None

    # From here on every array has the shape (days, series).
    shape = used.shape[1:]
    used = used.reshape(len(used), -1)
    tables = {name: array.reshape(len(array), -1) for name, array in zip(["losses", *forecasts], arrays, strict=True)}
    series = History(
        losses=tables["losses"], var=tables["var"], es=tables.get("es"), others=tuple(tables[name] for name in optional)
    )
    counts = np.count_nonzero(used & (series.losses > series.var), axis=0)
    _warn_of_mix_ups(series, used, counts, tails[0])

    subseries = interleaved(series, horizon, np)
    rows = padded_length(len(subseries.losses))
    battery = Battery(
        days=rows,
        capacity=_capacity(rows, counts, used.size),
        tails=tails,
        has_es=es is not None,
        simulations=simulations,
        dtype=np.dtype(float),
    )
    figures = in_batches(Battery.figures, battery, subseries, np.arange(subseries.losses.shape[1]), largest=rows)
    if words is not None:
        figures = replace(figures, tests=_simulated(battery, figures.tests, subseries, words))
    figures = jax.tree.map(lambda leaf: leaf.reshape(horizon, -1), figures)

    fields = shaped(_fields(figures, len(used), tails[0], significance, exact=bool(simulations)), shape)
    labelled = [table for table in (losses, var) if is_pandas(table) and table.ndim == 2 and len(shape) == 1]
    names = list(map(str, labelled[0].columns)) if labelled else None
    return Backtest(level, names, **fields, horizon=horizon, pvalues=pvalues)


def _capacity(rows: int, counts: np.ndarray, work: int) -> int:
    """The length of the lists of exceedances: a power of two from 32 on, so that few programs are compiled."""
    if work <= _LITTLE:  # with little work, one program serves any number of exceedances
        return rows
    return min(rows, 1 << max(int(counts.max() - 1).bit_length(), 5))


def tails_of(levels: list[float]) -> list[float]:
    """1 − level for each."""
    tails = [float(Level(level).both()[1]) for level in levels]
    if len(set(tails)) < len(tails):
        raise ValueError(f"the levels must differ from each other, got {levels}")
    return tails


def checked_simulations(pvalues: str, simulations: int, significance: float, horizon: int) -> int:
    """Their number, which is 0 for asymptotic p-values."""
    if one_of(pvalues, "pvalues", PVALUES) != "exact":
        return 0
    simulations = as_size(simulations, "simulations", each=16)
    if simulations + 1 <= horizon / significance:
        raise ValueError(
            f"{simulations:,} simulations are too few for a p-value below {significance:g}; "
            f"pass simulations={10 * round(horizon / significance) - 1} or more"
        )
    return simulations


def _warn_of_mix_ups(series: History[np.ndarray], used: np.ndarray, count: np.ndarray, tail: float) -> None:
    days = np.count_nonzero(used, axis=0)
    often = (count > min(10 * tail, (1 + tail) / 2) * days) & (count > 10)
    if np.any(often):
        warn(
            f"{np.max(np.where(often, count / np.maximum(days, 1), 0)):.0%} of the days exceed VaR, "
            f"where {tail:.1%} should; "
            "check the sign (losses and VaR are positive) and the units (percent or decimals)"
        )
    never = count == 0
    typical_loss = np.abs(series.losses[:, never]).sum(0, where=used[:, never])
    typical_var = np.abs(series.var[:, never]).sum(0, where=used[:, never])
    if np.any((typical_loss > 0) & (typical_var > 50 * typical_loss)):
        warn("VaR is never exceeded and is over 50 times the typical loss; check the units (percent or decimals)")
    _warn_of_wild_forecasts(series, used, tail)
    if series.es is not None and np.count_nonzero(used & (series.es < series.var)) > used.size / 4:
        warn("es is often below var, which cannot be at the same level; are they swapped?")


def _warn_of_wild_forecasts(series: History[np.ndarray], used: np.ndarray, tail: float) -> None:
    """Of single days whose VaR is out of all proportion, as when a volatility filter has run away."""
    lowest = series.var.min(0, where=used, initial=np.inf)
    highest = series.var.max(0, where=used, initial=-np.inf)
    for column in np.flatnonzero(lowest < highest / _WILD):
        var = series.var[used[:, column], column]
        usual = np.median(var)
        largest = np.abs(series.losses[used[:, column], column]).max()
        is_wild = (var > _WILD * largest) & (var > _WILD * usual)
        if tail <= 0.1 and usual > 0:  # nearer the median, a VaR may well pass through zero
            is_wild |= (var < usual / _WILD) & (var != 0)
        if is_wild.any():
            of_series = f" of series {column}" if used.shape[1] > 1 else ""
            warn(
                f"VaR cannot be meant on {is_wild.sum()} of the days{of_series}: it "
                f"runs from {var.min():.3g} to {var.max():.3g}, where it is usually {usual:.3g} and no loss is beyond "
                f"{largest:.3g}; check the model's stability, and the units"
            )
            return


def _simulate(
    shared: tuple[Battery, UsableDays[Array], Array], of_series: tuple[dict[str, Statistic], History[Array]]
) -> dict[str, Statistic]:
    battery, usable, words = shared
    tests, series = of_series
    return battery.simulated_pvalues(tests, series, usable, Stream.from_words(words))


def _simulated(
    battery: Battery, tests: dict[str, Statistic], series: History[np.ndarray], words: np.ndarray
) -> dict[str, Statistic]:
    """The tests with Monte Carlo p-values. Series that use the same days go together, and share most of the work."""
    usable = series.usable_days(np)
    groups: dict[bytes, list[int]] = {}
    for column, bits in enumerate(np.packbits(np.concatenate(usable), 0).T):
        groups.setdefault(bits.tobytes(), []).append(column)
    by_group = []
    for columns in groups.values():
        shared_days = UsableDays(*(lengthened(flags[:, columns[0]], False) for flags in usable))
        by_group.append(
            in_batches(
                _simulate,
                shared=(battery, shared_days, words),
                by_series=(tests, series),
                columns=np.array(columns),
                largest=battery.simulated_size,
                passes=battery.blocks,
            )
        )
    order = np.argsort(np.concatenate(list(groups.values())))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *by_group)


def _fields(figures: Figures, rows: int, tail: float, significance: float, exact: bool) -> dict[str, Any]:
    """The report's fields, from figures of shape (horizon, series)."""
    horizon = len(figures.days)
    days = np.asarray(figures.days).sum(0, dtype=int)
    count = np.asarray(figures.exceedances).sum(0, dtype=int)
    tests = tests_of(figures, tail, significance, exact)
    largest_ratio = None if figures.ratios is None else np.asarray(figures.ratios.largest).max(0)
    outcomes = {name: outcome_of(test, significance, largest_ratio) for name, test in tests.items()}
    with np.errstate(invalid="ignore"):
        pinball = figures.pinball.sum(0) / days
        fissler_ziegel = None if figures.fissler_ziegel is None else figures.fissler_ziegel.sum(0) / days
    # The traffic light and the acceptance region of overlapping forecasts are those of their mean sub-series.
    typical_days = -(-days // horizon)  # rounded up
    typical_count = np.rint(count / horizon).astype(int)
    region = coverage.acceptance_region(typical_days, tail, significance, exact)
    return {
        **dict.fromkeys(TESTS),  # None for a test that was not run
        **outcomes,
        "pinball": pinball,
        "fissler_ziegel": fissler_ziegel,
        "observations": days,
        "skipped": rows - days,
        "exceedances": count,
        "expected": days * tail,
        "acceptance_region": tuple(horizon * end for end in region),
        "traffic_light": coverage.traffic_light(typical_count, typical_days, tail),
    }
