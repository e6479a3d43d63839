"""Tests of expected shortfall. Both are one-sided: they reject a forecast that is too low.

`ratios` holds loss/ES on the days that exceed VaR; under a right forecast its mean is one.
"""

import numpy as np
from scipy import special

from jaxrisk.backtests.outcome import Outcome, inconclusive, undefined
from jaxrisk.backtests.tail_null import chance_of_at_least, typical_floors


def shortfall_tests(
    losses: np.ndarray, var: np.ndarray, es: np.ndarray, tail: float, significance: float
) -> dict[str, Outcome]:
    """Both tests, on the days whose ES is positive and finite: the forecasts alone choose the days and the null."""
    used = (es > 0) & np.isfinite(es)
    if not used.any():
        return dict.fromkeys(("exceedance_residuals", "acerbi_szekely"), undefined("ES is never positive and finite"))
    hits, floors = used & (losses > var), typical_floors(var[used], es[used])
    ratios = losses[hits] / es[hits]
    return {
        "exceedance_residuals": exceedance_residuals(ratios, floors, significance),
        "acerbi_szekely": acerbi_szekely(ratios, floors, int(used.sum()), tail),
    }


def exceedance_residuals(ratios: np.ndarray, floors: tuple[float, ...], significance: float) -> Outcome:
    """McNeil and Frey's (2000) t statistic. Hall's (1992) cubic takes out its skewness, in place of a bootstrap.

    One huge loss raises the standard deviation as fast as the mean, and takes the statistic to 1. So the test is
    inconclusive if it does not reject a mean that is significant against the spread that the forecasts imply.
    """
    count = len(ratios)
    if not np.isfinite(ratios).all():
        return inconclusive(np.nan, "a loss is infinite")
    if count < 3 or not np.ptp(ratios) > 0:
        return undefined("no exceedances" if not count else "fewer than 3 exceedances, or all alike")
    residuals = (ratios - 1) / np.abs(ratios - 1).max()  # so that no power overflows
    statistic = residuals.mean() / residuals.std(ddof=1) * np.sqrt(count)
    bend = np.mean((residuals - residuals.mean()) ** 3) / residuals.std() ** 3 / (3 * np.sqrt(count))
    straightened = statistic + bend * statistic**2 + bend**2 * statistic**3 / 3 + bend / 2
    pvalue = float(special.stdtr(count - 1, -straightened))
    if pvalue >= significance > chance_of_at_least(ratios.sum(), floors, count, 1.0):
        why = f"ES looks too low, but a loss of {ratios.max():,.1f} times ES inflates the test's own standard deviation"
        return inconclusive(float(statistic), why)
    return Outcome(float(statistic), pvalue)


def acerbi_szekely(ratios: np.ndarray, floors: tuple[float, ...], days: int, tail: float) -> Outcome:
    """Acerbi and Székely's (2014) Z2 = 1 − Σ ratios/(days·tail), against the null of `tail_null`.

    A gain that exceeds a negative VaR counts as zero in the p-value, so that no larger loss can raise it.
    """
    statistic = 1 - ratios.sum() / (days * tail)
    return Outcome(float(statistic), chance_of_at_least(np.maximum(ratios, 0).sum(), floors, days, tail))
