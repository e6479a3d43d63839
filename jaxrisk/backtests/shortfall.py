"""Tests of expected shortfall. Both are one-sided: they reject a forecast that is too low.

`ratios` holds loss/ES on the days that exceed VaR; under a right forecast its mean is one.
"""

import numpy as np
from scipy import special

from jaxrisk.backtests.outcome import Outcome, undefined


def exceedance_residuals(ratios: np.ndarray) -> Outcome:
    """McNeil and Frey's (2000) t statistic. Hall's (1992) cubic takes out its skewness, in place of a bootstrap."""
    count = len(ratios)
    if count < 3 or not np.ptp(ratios) > 0:
        return undefined("no exceedances" if not count else "fewer than 3 exceedances, or all alike")
    statistic = (ratios.mean() - 1) / ratios.std(ddof=1) * np.sqrt(count)
    bend = np.mean((ratios - ratios.mean()) ** 3) / ratios.std() ** 3 / (3 * np.sqrt(count))
    straightened = statistic + bend * statistic**2 + bend**2 * statistic**3 / 3 + bend / 2
    return Outcome(float(statistic), float(special.stdtr(count - 1, -straightened)))


def acerbi_szekely(ratios: np.ndarray, days: int, tail: float) -> Outcome:
    """Acerbi and Székely's (2014) Z2 = 1 − Σ ratios/(days·tail).

    The p-value adds up the binomial number of exceedances and, given each number, a normal sum of ratios with mean
    one and the variance seen. So it needs no simulation from the forecast's law.
    """
    statistic = 1 - ratios.sum() / (days * tail)
    if not len(ratios):
        return Outcome(1.0, 1.0)
    counts = np.arange(1, days + 1)
    log_chances = (
        special.gammaln(days + 1)
        - special.gammaln(counts + 1)
        - special.gammaln(days - counts + 1)
        + counts * np.log(tail)
        + (days - counts) * np.log1p(-tail)
    )
    spread = np.sqrt(counts * max(ratios.var(ddof=1) if len(ratios) > 1 else 0.0, 1e-12))
    return Outcome(float(statistic), float(np.exp(log_chances) @ special.ndtr((counts - ratios.sum()) / spread)))
