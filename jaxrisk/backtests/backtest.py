"""Judging forecasts against the losses that followed."""

from typing import Any

import numpy as np

from jaxrisk.backtests.alignment import aligned, per_series
from jaxrisk.backtests.outcome import judged, undefined
from jaxrisk.backtests.report import TESTS, Report
from jaxrisk.backtests.scores import daily_scores
from jaxrisk.core.inputs import as_probability, warn
from jaxrisk.core.labels import is_pandas
from jaxrisk.core.level import Level
from jaxrisk.core.types import Data


def backtest(losses: Data, var: Data, level: float, *, es: Data | None = None, significance: float = 0.05) -> Report:
    """Test VaR forecasts, and ES forecasts at the same level if given. An exceedance is a day with loss > var.

    Args:
        losses: positive for a loss, with days on axis 0 and series in columns. Days with a NaN, here or in a forecast,
            are counted in `skipped`.
        var: the forecasts, positive for a loss: one number, or one for each day, or for each day and series. pandas
            objects are aligned by label.
        level: the forecasts' confidence, a single number such as 0.99.
        es: the ES forecasts, like `var`.
        significance: a test rejects if its p-value is below this.

    Returns:
        A report, which prints as a table; with several series each figure is an array over them. It has `observations`,
        `exceedances`, `expected`, `acceptance_region`, `traffic_light`, the mean scores `pinball` and `fissler_ziegel`,
        and the tests `kupiec`, `binomial`, `independence`, `conditional_coverage`, `duration`, `dynamic_quantile`,
        `exceedance_residuals` and `acerbi_szekely`. The last two and `fissler_ziegel` are None without `es`. Each test
        has `statistic`, `pvalue`, `reject`, `defined` and `reason`. Where a huge loss blinds `exceedance_residuals`,
        its p-value is NaN and its `reason` starts with "inconclusive"; that is no pass.

    >>> import numpy as np, jaxrisk as risk
    >>> report = risk.backtest(np.zeros(250), np.ones(250), level=0.99)
    >>> report.exceedances, round(report.kupiec.statistic, 6), report.independence.reason
    (0, 5.025168, 'undefined: no exceedances')

    Reference:
        Kupiec (1995), Techniques for verifying the accuracy of risk measurement models.
        Christoffersen (1998), Evaluating interval forecasts.
        Acerbi and Székely (2014), Backtesting expected shortfall.
    """
    if np.ndim(level):
        raise ValueError("level must be a single number; backtest each level in turn")
    arrays = aligned(losses, {"var": var} | ({} if es is None else {"es": es}))
    level, tail = Level(level).both()
    significance = as_probability(significance, "significance")
    _warn_of_mix_ups(arrays[0], arrays[1], tail)
    if es is not None and np.mean(arrays[2] < arrays[1]) > 0.25:
        warn("es is often below var, which cannot be at the same level; are they swapped?")
    figures = per_series(lambda *columns: _judge(level, tail, significance, *columns), arrays)
    labelled = [table for table in (losses, var) if is_pandas(table) and table.ndim == arrays[0].ndim == 2]
    return Report(level, list(map(str, labelled[0].columns)) if labelled else None, **figures)


def _warn_of_mix_ups(losses: np.ndarray, var: np.ndarray, tail: float) -> None:
    days, count = np.sum(~np.isnan(losses), axis=0), np.sum(losses > var, axis=0)
    if np.any(often := (count > min(10 * tail, (1 + tail) / 2) * days) & (count > 10)):
        warn(
            f"{np.max(np.where(often, count / np.maximum(days, 1), 0)):.0%} of the days exceed VaR, "
            f"where {tail:.1%} should; "
            "check the sign (losses and VaR are positive) and the units (percent or decimals)"
        )
    typical_var, typical_loss = (np.nansum(np.abs(x), axis=0) for x in (var, losses))
    if np.any((count == 0) & (typical_loss > 0) & (typical_var > 50 * typical_loss)):
        warn("VaR is never exceeded and is over 50 times the typical loss; check the units (percent or decimals)")


def _judge(
    level: float, tail: float, significance: float, losses: np.ndarray, var: np.ndarray, es: np.ndarray | None = None
) -> dict[str, Any]:
    from jaxrisk.backtests import clustering, coverage, shortfall  # these import SciPy, which takes a while

    used = ~np.isnan(losses)
    hits = np.where(used, losses > var, np.nan)
    days, count = int(used.sum()), int(np.nansum(hits))
    outcomes = dict.fromkeys(list(TESTS)[: 6 if es is None else 8], undefined("no day has a forecast"))
    if days:
        kupiec, independence = coverage.kupiec(count, days, tail), clustering.independence(hits)
        outcomes |= {
            "kupiec": kupiec,
            "binomial": coverage.binomial(count, days, tail),
            "independence": independence,
            "conditional_coverage": clustering.conditional_coverage(kupiec, independence),
            "duration": clustering.duration(hits),
            "dynamic_quantile": clustering.dynamic_quantile(hits, var, tail),
        }
    if days and es is not None:
        outcomes |= shortfall.shortfall_tests(losses, var, es, tail, significance)

    def mean_score(es: np.ndarray | None) -> float:
        return float(daily_scores(losses, var, es, level)[used].mean()) if days else np.nan

    return (
        dict.fromkeys(TESTS)
        | {name: judged(outcome, significance) for name, outcome in outcomes.items()}
        | {
            "observations": days,
            "skipped": len(losses) - days,
            "exceedances": count,
            "expected": days * tail,
            "acceptance_region": coverage.acceptance_region(days, tail, significance),
            "traffic_light": coverage.traffic_light(count, days, tail) if days else "none",
            "pinball": mean_score(None),
            "fissler_ziegel": None if es is None else mean_score(es),
        }
    )
