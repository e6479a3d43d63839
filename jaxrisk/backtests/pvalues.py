"""From the figures that the device leaves to every test's p-value, on the host and in float64."""

import jax
import numpy as np

from jaxrisk.backtests.battery import Figures
from jaxrisk.backtests.report import TESTS
from jaxrisk.backtests.statistics import coverage, runs
from jaxrisk.backtests.statistics.outcome import Statistic, Why
from jaxrisk.backtests.statistics.shortfall import RatioTests
from jaxrisk.core.pytree import replace

PVALUES = ("asymptotic", "exact")


def _of_residuals(ratios: RatioTests, significance: float) -> Statistic:
    """One huge loss raises the standard deviation as fast as the mean, and takes the statistic to 1.

    So the test is inconclusive if it does not reject a mean that is significant against the forecasts' own spread.
    """
    from scipy.special import stdtr

    test = ratios.residuals
    pvalue = stdtr(test.degrees, -ratios.straightened)
    blinded = (test.why == 0) & (pvalue >= significance) & (significance > ratios.chance)
    return replace(test, pvalue=pvalue, why=np.where(blinded, Why.BLINDED, test.why))


def _over_offsets(test: Statistic, significance: float) -> Statistic:
    """Simes's (1986) p-value for the sub-series on axis 0, with the statistic of the one that decides it.

    One that is inconclusive decides too, unless the others reject.
    """

    def taken(test: Statistic, rows: np.ndarray) -> Statistic:
        return Statistic(*(np.take_along_axis(leaf, rows, 0) for leaf in test))

    test = taken(test, np.argsort(test.pvalue, 0))  # NaN comes last
    ranks = np.arange(1, len(test.why) + 1).reshape(-1, *[1] * (test.why.ndim - 1))
    bounds = test.pvalue * (test.why == 0).sum(0) / ranks
    order = np.where(test.why == 0, bounds, np.where(test.why >= Why.INFINITE_LOSS, significance, np.inf))
    return Statistic(*(leaf[0] for leaf in taken(replace(test, pvalue=bounds), order.argmin(0)[None])))


def tests_of(figures: Figures, tail: float, significance: float, exact: bool) -> dict[str, Statistic]:
    """Axis 0 of the figures runs over the sub-series that do not overlap, and is gone from the results."""
    from scipy.special import chdtrc  # it takes a while to import

    figures = jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, figures)
    ratio, kupiec, binomial = coverage.of_counts(figures.exceedances, figures.days, tail, exact)
    sound, ones = np.zeros(ratio.shape, np.int8), np.ones(ratio.shape)
    tests = {
        "kupiec": Statistic(ratio, sound, ones, kupiec),
        "binomial": Statistic(figures.exceedances.astype(float), sound, ones, binomial),
        **figures.tests,
    }
    if exact:
        counts = figures.order, figures.exceedances, figures.days
        tests["independence"] = runs.exact_test(tests["independence"], *counts)
    if figures.ratios is not None:
        tests["exceedance_residuals"] = _of_residuals(figures.ratios, significance)
        tests["acerbi_szekely"] = figures.ratios.acerbi_szekely

    def finished(test: Statistic) -> Statistic:
        pvalue = chdtrc(test.degrees, test.value) if test.pvalue is None else test.pvalue
        why = np.where(figures.days > 0, test.why, Why.NO_DAYS)
        value = np.where(figures.days > 0, test.value, np.nan)
        return _over_offsets(Statistic(value, why, test.degrees, np.where(why == 0, pvalue, np.nan)), significance)

    return {name: finished(tests[name]) for name in TESTS if name in tests}
