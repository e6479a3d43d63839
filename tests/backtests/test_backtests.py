import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxrisk as risk
from jaxrisk.backtests.report import TESTS


def with_exceedances(days, count, level):
    return risk.backtest(2.0 * (np.arange(days) < count), 1.0, level)


@pytest.mark.exhaustive
def test_kupiec_at_the_extremes():
    none = with_exceedances(250, 0, 0.99)
    assert_allclose([none.kupiec.statistic, none.kupiec.pvalue], [5.025168, stats.chi2.sf(5.025168, 1)], 1e-6)
    with pytest.warns(UserWarning, match="sign"):
        assert_allclose(with_exceedances(250, 250, 0.99).kupiec.statistic, -500 * np.log(0.01))
    expected = 2 * (stats.binom.logpmf(10_300, 10**6, 0.0103) - stats.binom.logpmf(10_300, 10**6, 0.01))
    assert_allclose(with_exceedances(10**6, 10_300, 0.99).kupiec.statistic, expected)


@pytest.mark.exhaustive
def test_acceptance_regions_and_traffic_lights():
    table = {0.99: [(0, 3), (1, 6), (1, 6), (2, 10), (5, 16)], 0.95: [(2, 9), (7, 20), (9, 22), (17, 35), (38, 64)]}
    for level, regions in table.items():
        assert [with_exceedances(days, 1, level).acceptance_region for days in (100, 255, 300, 510, 1000)] == regions
    assert [with_exceedances(250, count, 0.99).traffic_light for count in (0, 4, 5, 9, 10)] == [
        "green",
        "green",
        "yellow",
        "yellow",
        "red",
    ]


@pytest.mark.parametrize("count", [0, 1, 2])
def test_undefined_tests_say_so_and_do_not_reject(count):
    report = risk.backtest(2.0 * (np.arange(250) % 100 == 50) * (np.arange(250) < 100 * count), 1.0, 0.99, es=1.5)
    for name in ("duration", "exceedance_residuals", *(["independence", "dynamic_quantile"] * (count == 0))):
        outcome = getattr(report, name)
        assert not outcome.defined and not outcome.reject and outcome.reason in str(report)


def test_statistics_against_other_implementations(sp500):
    var, es = (sp500.rolling(250).quantile(level).shift() for level in (0.99, 0.996))
    report = risk.backtest(sp500, var.dropna().iloc[::-1], 0.99, es=es)  # aligned by date
    losses, var, es = (series.to_numpy()[250:] for series in (sp500, var, es))
    hits = losses > var
    assert (report.observations, report.skipped, report.exceedances) == (len(hits), 250, hits.sum())
    table = pd.crosstab(hits[:-1], hits[1:])
    assert_allclose(report.independence.statistic, stats.chi2_contingency(table, False, "log-likelihood").statistic)
    assert_allclose(
        report.conditional_coverage.pvalue, stats.chi2.sf(report.kupiec.statistic + report.independence.statistic, 2)
    )
    regressors = sm.add_constant(np.column_stack([var[4:], *(hits[k : k - 4] for k in range(4))]))
    assert_allclose(
        report.dynamic_quantile.statistic, np.sum(sm.OLS(hits[4:] - 0.01, regressors).fit().fittedvalues ** 2) / 0.0099
    )
    assert_allclose(report.acerbi_szekely.statistic, 1 - np.mean(losses * hits / es) / 0.01)
    days = np.flatnonzero(hits)
    waits = stats.CensoredData(
        interval=np.c_[np.diff(days) - 1, np.diff(days)], right=[days[0], len(hits) - 1 - days[-1]]
    )

    def log_loss(shape, scale):
        sf = stats.weibull_min(shape, scale=scale).sf
        return (
            -np.log(sf(np.diff(days) - 1) - sf(np.diff(days))).sum()
            - np.log(sf([days[0], len(hits) - 1 - days[-1]])).sum()
        )

    memoryless = optimize.minimize_scalar(lambda scale: log_loss(1, scale), bounds=(10, 300)).fun
    assert_allclose(
        report.duration.statistic, 2 * (memoryless - log_loss(*stats.weibull_min.fit(waits, floc=0)[::2])), 1e-4
    )
    gaps = np.asarray(risk.pinball_loss(losses, var, 0.99) - risk.pinball_loss(losses, es, 0.99))
    peer = sm.OLS(gaps, np.ones(len(gaps))).fit(cov_type="HAC", cov_kwds={"maxlags": 9})
    assert_allclose((outcome := risk.diebold_mariano(losses, var, es, 0.99)).statistic, peer.tvalues[0])
    assert f"{peer.tvalues[0]:.4g} |" in repr(outcome) and repr(outcome).endswith("rejected")


def true_forecasts(rng, series):
    sigma = np.exp(0.3 * np.sin(np.arange(2500) / 40))
    z = stats.norm.ppf(0.975)
    return sigma[:, None] * rng.normal(size=(2500, series)), sigma * z, sigma * stats.norm.pdf(z) / 0.025


@pytest.mark.exhaustive
def test_every_test_has_about_its_size(rng):
    losses, var, es = true_forecasts(rng, 1000)
    report = risk.backtest(losses, var, 0.975, es=es)
    sizes = {name: getattr(report, name).reject.mean() for name in TESTS if name != "multinomial"}
    sizes["diebold_mariano"] = risk.diebold_mariano(
        losses,
        var[:, None] * rng.uniform(0.7, 1.3, losses.shape),
        var[:, None] * rng.uniform(0.7, 1.3, losses.shape),
        0.975,
    ).reject.mean()
    assert sizes == pytest.approx(dict.fromkeys(sizes, 0.05), abs=4 * np.sqrt(0.05 * 0.95 / 1000))
    assert len(report.to_pandas()) == 1000


@pytest.mark.exhaustive
def test_wrong_forecasts_are_rejected_and_score_worse(rng):
    losses, var, es = true_forecasts(rng, 40)
    right, low_es = risk.backtest(losses, var, 0.975, es=es), risk.backtest(losses, var, 0.975, es=0.88 * es)
    assert low_es.exceedance_residuals.reject.all() and low_es.fissler_ziegel.mean() > right.fissler_ziegel.mean()
    assert risk.backtest(losses, 0.8 * var, 0.975, es=0.8 * es).acerbi_szekely.reject.all()
    constant = risk.backtest(losses * var[:, None] ** 2, np.quantile(losses * var[:, None] ** 2, 0.975), 0.975)
    assert constant.duration.reject.mean() > 0.9 and constant.dynamic_quantile.reject.mean() > 0.5


def test_mix_ups_warn_and_misfits_raise(rng):
    losses = rng.normal(0, 0.01, 500)
    for var, message in (
        (-0.0233, "sign"),
        (2.33, "units"),
        (0.000233, "units"),
        (np.where(np.arange(500) == 9, np.nan, 0.02), "skipped"),
    ):
        with pytest.warns(UserWarning, match=message):
            risk.backtest(losses, var, 0.99)
    for var, message in ((np.ones(499), "line up"), (np.full(500, np.nan), "no day")):
        with pytest.raises(ValueError, match=message):
            risk.backtest(losses, var, 0.99)
