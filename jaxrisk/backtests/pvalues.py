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
    """The test of exceedance residuals with its p-value.

    One huge loss raises the standard deviation as fast as the mean, and takes the statistic to 1. So the test is
    inconclusive if it does not reject a mean that is significant against the forecasts' own spread.
    """
    from scipy.special import stdtr

    test = ratios.residuals
    pvalue = stdtr(test.degrees, -ratios.skew_corrected)
    blinded = (test.why == 0) & (pvalue >= significance) & (significance > ratios.chance)
    return replace(test, pvalue=pvalue, why=np.where(blinded, Why.BLINDED, test.why))


def _over_offsets(test: Statistic, significance: float) -> Statistic:
    """Simes's p-value for the sub-series on axis 0, with the statistic of the one that decides it.

    Of m sorted p-values it is the least m·pᵢ/i. A sub-series that is inconclusive decides too, unless the others
    reject. See Simes (1986), An improved Bonferroni procedure for multiple tests of significance.
    """

    def taken(test: Statistic, rows: np.ndarray) -> Statistic:
        return jax.tree.map(lambda leaf: np.take_along_axis(leaf, rows, 0), test)

    assert test.pvalue is not None
    pvalues = np.sort(test.pvalue, 0)  # NaN comes last
    test = taken(test, np.argsort(test.pvalue, 0))
    is_defined = test.why == 0
    is_inconclusive = test.why >= Why.INFINITE_LOSS
    ranks = np.arange(1, len(pvalues) + 1).reshape(-1, *[1] * (pvalues.ndim - 1))
    bounds = pvalues * is_defined.sum(0) / ranks
    deciding = np.where(is_defined, bounds, np.where(is_inconclusive, significance, np.inf)).argmin(0)
    return jax.tree.map(lambda leaf: leaf[0], taken(replace(test, pvalue=bounds), deciding[None]))


def tests_of(figures: Figures, tail: float, significance: float, exact: bool) -> dict[str, Statistic]:
    """Every test with its p-value, in the order of `TESTS`.

    Axis 0 of the figures runs over the sub-series that do not overlap, and is gone from the results.
    """
    from scipy.special import chdtrc  # it takes a while to import

    figures = jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, figures)
    days, count = np.asarray(figures.days), np.asarray(figures.exceedances)
    ratio, kupiec, binomial = coverage.of_counts(count, days, tail, exact)
    defined = np.zeros(ratio.shape, np.int8)
    ones = np.ones(ratio.shape)
    tests = {
        "kupiec": Statistic(value=ratio, why=defined, degrees=ones, pvalue=kupiec),
        "binomial": Statistic(value=count.astype(float), why=defined, degrees=ones, pvalue=binomial),
        **figures.tests,
    }
    if exact:
        tests["independence"] = runs.exact_test(tests["independence"], np.asarray(figures.order), count, days)
    if figures.ratios is not None:
        tests["exceedance_residuals"] = _of_residuals(figures.ratios, significance)
        tests["acerbi_szekely"] = figures.ratios.acerbi_szekely

    def finished(test: Statistic) -> Statistic:
        pvalue = chdtrc(test.degrees, test.value) if test.pvalue is None else test.pvalue
        why = np.where(days > 0, test.why, Why.NO_DAYS)
        value = np.where(days > 0, test.value, np.nan)
        test = replace(test, value=value, why=why, pvalue=np.where(why == 0, pvalue, np.nan))
        return _over_offsets(test, significance)

    return {name: finished(tests[name]) for name in TESTS if name in tests}
