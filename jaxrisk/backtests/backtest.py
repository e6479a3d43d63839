"""Judging forecasts against the losses that followed."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrisk.backtests.alignment import aligned
from jaxrisk.backtests.arguments import ForecastLike, forecasts_of
from jaxrisk.backtests.batches import in_batches, lengthened
from jaxrisk.backtests.battery import Battery, Figures, Pattern, Series, interleaved
from jaxrisk.backtests.forecast import Forecast
from jaxrisk.backtests.pvalues import PVALUES, tests_of
from jaxrisk.backtests.report import TESTS, Report
from jaxrisk.backtests.statistics import coverage
from jaxrisk.backtests.statistics.outcome import Statistic, outcome_of, shaped
from jaxrisk.core.pytree import replace
from jaxrisk.core.types import Data
from jaxrisk.data.inputs import as_key, as_size, one_of, single_probability, warn
from jaxrisk.data.labels import is_pandas
from jaxrisk.data.level import Level
from jaxrisk.data.padding import padded_length
from jaxrisk.numerics.random.streams import Stream, key_words

_LITTLE = 2**14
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
) -> Report:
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
    further = {f"other_levels[{at}]": forecast for at, forecast in others.items()}
    arrays, used = aligned(losses, {"var": var} | further | ({} if es is None else {"es": es}), horizon, further)
    tails, significance = tails_of([level, *others]), single_probability(significance, "significance")
    simulations = checked_simulations(pvalues, simulations, significance, horizon)
    if horizon > 1 and not simulations:
        warn("over several days, asymptotic p-values reject right forecasts far too often; use the exact ones")
    words = np.asarray(key_words(as_key(key, "pvalues='exact'"))) if simulations else None
    shape, (used, *arrays) = used.shape[1:], (array.reshape(len(array), -1) for array in (used, *arrays))
    series = Series(arrays[0], arrays[1], None if es is None else arrays[-1], tuple(arrays[2 : len(tails) + 1]))
    counts = np.count_nonzero(used & (series.losses > series.var), axis=0)
    _warn_of_mix_ups(series, used, counts, tails[0])

    parts = interleaved(series, horizon, np)
    rows = padded_length(len(parts.losses))
    # With little work, one program serves any number of exceedances.
    capacity = rows if used.size <= _LITTLE else min(rows, 1 << max(int(counts.max() - 1).bit_length(), 5))
    battery = Battery(rows, capacity, tails, es is not None, simulations, np.dtype(float))
    figures = in_batches(Battery.figures, battery, parts, np.arange(parts.losses.shape[1]), rows)
    if simulations:
        figures = replace(figures, tests=_simulated(battery, figures.tests, parts, words))
    figures = jax.tree.map(lambda leaf: leaf.reshape(horizon, -1), figures)
    fields = shaped(_fields(figures, len(used), tails[0], significance, bool(simulations)), shape)
    labelled = [table for table in (losses, var) if is_pandas(table) and table.ndim == 2 and len(shape) == 1]
    names = list(map(str, labelled[0].columns)) if labelled else None
    return Report(level, names, **fields, horizon=horizon, pvalues=pvalues)


def tails_of(levels: list[Any]) -> list[float]:
    tails = [float(Level(level).both()[1]) for level in levels]
    if len(set(tails)) < len(tails):
        raise ValueError(f"the levels must differ from each other, got {levels}")
    return tails


def checked_simulations(pvalues: str, simulations: int, significance: float, horizon: int) -> int:
    """None are needed for asymptotic p-values."""
    if one_of(pvalues, "pvalues", PVALUES) != "exact":
        return 0
    if (simulations := as_size(simulations, "simulations", each=16)) + 1 <= horizon / significance:
        raise ValueError(
            f"{simulations:,} simulations are too few for a p-value below {significance:g}; "
            f"pass simulations={10 * round(horizon / significance) - 1} or more"
        )
    return simulations


def _warn_of_mix_ups(series: Series, used: np.ndarray, count: np.ndarray, tail: float) -> None:
    days = np.count_nonzero(used, axis=0)
    if np.any(often := (count > min(10 * tail, (1 + tail) / 2) * days) & (count > 10)):
        warn(
            f"{np.max(np.where(often, count / np.maximum(days, 1), 0)):.0%} of the days exceed VaR, "
            f"where {tail:.1%} should; "
            "check the sign (losses and VaR are positive) and the units (percent or decimals)"
        )
    typical_loss, typical_var = (np.abs(x[:, count == 0]).sum(0, where=used[:, count == 0]) for x in series[:2])
    if np.any((typical_loss > 0) & (typical_var > 50 * typical_loss)):
        warn("VaR is never exceeded and is over 50 times the typical loss; check the units (percent or decimals)")
    _warn_of_wild_forecasts(series, used, tail)
    if series.es is not None and np.count_nonzero(used & (series.es < series.var)) > used.size / 4:
        warn("es is often below var, which cannot be at the same level; are they swapped?")


def _warn_of_wild_forecasts(series: Series, used: np.ndarray, tail: float) -> None:
    """Of single days whose VaR is out of all proportion, as when a volatility filter has run away."""
    lowest, highest = series.var.min(0, where=used, initial=np.inf), series.var.max(0, where=used, initial=-np.inf)
    for column in np.flatnonzero(lowest < highest / _WILD):
        var, losses = series.var[used[:, column], column], series.losses[used[:, column], column]
        usual, largest = np.median(var), np.abs(losses).max()
        is_wild = (var > _WILD * largest) & (var > _WILD * usual)
        if tail <= 0.1 and usual > 0:  # nearer the median, a VaR may well pass through zero
            is_wild |= (var < usual / _WILD) & (var != 0)
        if is_wild.any():
            warn(
                f"VaR cannot be meant on {is_wild.sum()} of the days{f' of series {column}' * (used.shape[1] > 1)}: it "
                f"runs from {var.min():.3g} to {var.max():.3g}, where it is usually {usual:.3g} and no loss is beyond "
                f"{largest:.3g}; check the model's stability, and the units"
            )
            return


def _simulate(shared: tuple[Battery, Pattern, Array], own: tuple[dict[str, Statistic], Series]) -> dict[str, Statistic]:
    battery, pattern, words = shared
    return battery.simulated_pvalues(*own, pattern, Stream.from_words(words))


def _simulated(battery: Battery, tests: dict[str, Statistic], series: Series, words: Any) -> dict[str, Statistic]:
    """Series that use the same days go together, since their simulations are then much the same work."""
    pattern, groups = series.pattern(np), dict[bytes, list[int]]()
    for column, bits in enumerate(np.packbits(np.concatenate(pattern), 0).T):
        groups.setdefault(bits.tobytes(), []).append(column)
    work, found = (battery.simulated_size, battery.blocks), []
    for columns in groups.values():
        own = Pattern(*(lengthened(flags[:, columns[0]], False) for flags in pattern))
        found.append(in_batches(_simulate, (battery, own, words), (tests, series), np.array(columns), *work))
    order = np.argsort(np.concatenate(list(groups.values())))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[order], *found)


def _fields(figures: Figures, rows: int, tail: float, significance: float, exact: bool) -> dict[str, Any]:
    """Those of the report. The zones and the region of overlapping forecasts are those of their mean sub-series."""
    days, count, horizon = figures.days.sum(0, dtype=int), figures.exceedances.sum(0, dtype=int), len(figures.days)
    tests, largest = tests_of(figures, tail, significance, exact), figures.ratios and figures.ratios.largest.max(0)
    typical_days, typical_count = -(-days // horizon), np.rint(count / horizon).astype(int)
    with np.errstate(invalid="ignore"):
        scores = jax.tree.map(lambda total: total.sum(0) / days, (figures.pinball, figures.fissler_ziegel))
    return (
        dict.fromkeys(TESTS)
        | {name: outcome_of(test, significance, largest) for name, test in tests.items()}
        | dict(zip(("pinball", "fissler_ziegel"), scores, strict=True))
        | {
            "observations": days,
            "skipped": rows - days,
            "exceedances": count,
            "expected": days * tail,
            "acceptance_region": tuple(
                horizon * end for end in coverage.acceptance_region(typical_days, tail, significance, exact)
            ),
            "traffic_light": coverage.traffic_light(typical_count, typical_days, tail),
        }
    )
