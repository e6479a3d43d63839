"""Scores that the true forecast minimises, and the comparison of two forecasts by them."""

import numpy as np

from jaxrisk.backtests.alignment import aligned, per_series
from jaxrisk.backtests.outcome import Outcome, judged, undefined
from jaxrisk.core.inputs import as_probability
from jaxrisk.core.level import as_level
from jaxrisk.core.types import Data
from jaxrisk.measures.pinball import pinball


def daily_scores(losses: np.ndarray, var: np.ndarray, es: np.ndarray | None, level: float) -> np.ndarray:
    """The pinball loss; or, with `es`, the scale-free Fissler-Ziegel score of Patton, Ziegel and Chen (2019)."""
    with np.errstate(invalid="ignore", divide="ignore"):
        if es is None:
            return pinball(losses, var, level, 1 - level, np)
        return np.where(es > 0, (np.maximum(losses - var, 0) / (1 - level) + var) / es + np.log(es) - 1, np.nan)


def diebold_mariano(
    losses: Data,
    first: Data,
    second: Data,
    level: float,
    *,
    es: tuple[Data, Data] | None = None,
    significance: float = 0.05,
) -> Outcome:
    """Test whether two VaR forecasts score alike: mean(d)/stderr, where d is the first's score minus the second's.

    The standard error is Newey and West's. Only days that both forecast count.

    Args:
        losses: positive for a loss, with days on axis 0 and series in columns.
        first, second: the VaR forecasts, each like the `var` of `backtest`.
        level: their confidence, a single number such as 0.99.
        es: the pair of their ES forecasts. The score is then Fissler and Ziegel's, in place of the pinball loss.
        significance: the test rejects if its p-value is below this.

    Returns:
        A test with `statistic`, which is negative if it favours the first, the two-sided `pvalue`, `reject`, `defined`
        and `reason`. With several series each is an array over them.

    >>> import numpy as np, jaxrisk as risk
    >>> losses = np.random.default_rng(0).normal(size=2000)
    >>> outcome = risk.diebold_mariano(losses, 1.645, 3.0, level=0.95)
    >>> bool(outcome.statistic < 0), outcome.reject
    (True, True)

    Reference:
        Diebold and Mariano (1995), Comparing predictive accuracy.
    """
    level, significance = as_level(level), as_probability(significance, "significance")
    forecasts = {"first": first, "second": second} | ({} if es is None else {"es[0]": es[0], "es[1]": es[1]})

    def compare(losses: np.ndarray, first: np.ndarray, second: np.ndarray, *shortfalls: np.ndarray) -> Outcome:
        from scipy.special import stdtr

        one, other = shortfalls or (None, None)
        with np.errstate(invalid="ignore"):
            gaps = (daily_scores(losses, first, one, level) - daily_scores(losses, second, other, level))[
                ~np.isnan(losses)
            ]
        days = len(gaps)
        if days < 2 or not np.isfinite(gaps).all() or not gaps.any():
            return undefined(
                "the forecasts score alike on every day"
                if days > 1 and not gaps.any()
                else "too few days, or a score is not finite"
            )
        lags, centred = min(int(4 * (days / 100) ** (2 / 9)), days - 1), gaps - gaps.mean()
        variance = centred @ centred + 2 * sum(
            (1 - k / (lags + 1)) * (centred[k:] @ centred[:-k]) for k in range(1, lags + 1)
        )
        with np.errstate(divide="ignore"):
            statistic = gaps.sum() / np.sqrt(variance)
        return judged(Outcome(float(statistic), float(2 * stdtr(days - 1, -abs(statistic)))), significance)

    return per_series(compare, aligned(losses, forecasts))
