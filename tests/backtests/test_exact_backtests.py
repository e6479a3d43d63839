"""Finite-sample p-values, the newer tests, forecasts over several days, and the model confidence set."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from arch.bootstrap import MCS, StationaryBootstrap
from numpy.testing import assert_allclose
from scipy import stats

import jaxrisk as risk
from jaxrisk.backtests import confidence_set
from jaxrisk.backtests.report import TESTS, outcomes_of
from jaxrisk.numerics.random.streams import Stream


@pytest.fixture(scope="module")
def history(sp500):
    """Losses, VaR and ES of the last 250 days at 0.975."""
    windows = sp500.rolling(250)
    return [part.to_numpy()[-250:] for part in (sp500, *(windows.quantile(q).shift() for q in (0.975, 0.992)))]


@pytest.mark.simulation
@pytest.mark.filterwarnings("ignore:.*check the sign")
def test_exact_pvalues_are_those_of_every_possible_series(key):
    days, tail = 17, 0.25
    hits = np.array(list(itertools.product((0, 1), repeat=days))).T
    var = 1 + 0.3 * np.sin(np.arange(days))
    every, count = risk.backtest(2.0 * hits, var, 1 - tail), hits.sum(0)
    chances = tail**count * (1 - tail) ** (days - count)
    chosen = [int(bits, 2) for bits in ("00111000000000000", "10001000100010001", "01011000011101101", "1" * 3)]
    exact = risk.backtest(2.0 * hits[:, chosen], var, 1 - tail, pvalues="exact", key=key, simulations=49_999)
    for name in ("kupiec", "independence", "conditional_coverage", "duration", "dynamic_quantile"):
        statistics = getattr(every, name).statistic
        for found, column in zip(getattr(exact, name).pvalue, chosen, strict=True):
            weights = chances * (count == count[column] if name == "independence" else ~np.isnan(statistics))
            expected = weights @ (statistics >= statistics[column] - 1e-6) / weights.sum()
            error = np.sqrt(expected * (1 - expected) / (50_000 * weights.sum())) + 1 / 50_000
            assert found == pytest.approx(expected, abs=1e-9 if name in ("kupiec", "independence") else 4 * error), name


@pytest.mark.exhaustive
def test_exact_counts_and_what_a_series_shares_with_others(history, key):
    losses, var, _ = history
    table = np.stack([losses, np.where(np.arange(250) < 20, np.nan, losses), 2 * var * (np.arange(250) % 12 == 5)], 1)
    settings = {"pvalues": "exact", "key": key, "simulations": 499}
    together = risk.backtest(table, var, 0.975, **settings)
    alone = risk.backtest(losses[20:], var[20:], 0.975, **settings)
    for name in outcomes_of(alone):
        assert getattr(together, name).pvalue[1] == pytest.approx(getattr(alone, name).pvalue)
    law, counts = stats.binom(230, 0.025), np.arange(231)
    ratios = stats.binom.logpmf(counts, 230, counts / 230) - law.logpmf(counts)
    pvalues = (ratios >= ratios[:, None]) @ law.pmf(counts)
    assert alone.kupiec.pvalue == pytest.approx(pvalues[alone.exceedances])
    assert alone.binomial.pvalue == pytest.approx(stats.binomtest(alone.exceedances, 230, 0.025).pvalue)
    assert alone.acceptance_region == tuple(counts[pvalues >= 0.05][[0, -1]]) and "exact" in str(alone).splitlines()[-1]
    # Three times too many exceedances, none of them neighbours: the rate is wrong, and nothing says that they depend.
    assert together.kupiec.reject[2] and not together.independence.reject[2]


def test_the_es_regression_and_the_multinomial_test(history):
    losses, var, es = history
    others = {0.99: 1.2 * var, 0.95: 0.7 * var}
    report = risk.backtest(losses, var, 0.975, es=es, other_levels=others)
    patchy = risk.backtest(losses, var, 0.975, es=es, other_levels=others | {0.99: np.where(losses > var, np.nan, var)})
    assert patchy.kupiec == report.kupiec and patchy.multinomial.statistic != report.multinomial.statistic
    excess, gap, regressors = (losses - var).clip(0), es - var, sm.add_constant(es)
    fit = sm.WLS(var + excess / 0.025, regressors, es**-2.0).fit()
    y, g = (excess / es)[excess > 0], (gap / es)[excess > 0]
    variation = (len(y) * np.sum((y * g.sum() / y.sum() - g) ** 2) / np.sum(g**2) + 1) / (len(y) + 1)
    bread = fit.normalized_cov_params @ (regressors.T / es**2)
    wald = fit.wald_test(
        (np.eye(2), [0, 1]), bread * gap**2 @ bread.T * (variation + 0.975) / 0.025, use_f=False, scalar=True
    )
    assert_allclose([report.es_regression.statistic, report.es_regression.pvalue], [wald.statistic, wald.pvalue])

    cells = np.bincount((losses > np.outer([0.7, 1, 1.2], var)).sum(0), minlength=4)
    chances = np.array([0.95, 0.025, 0.015, 0.01])
    # Nass's scale gives the statistic the mean and variance of its χ² law; here they come from every table.
    rare = np.array(list(itertools.product(range(45), repeat=3)))
    tables = np.column_stack([250 - rare.sum(1), rare])
    pearson, weights = (
        stats.chisquare(tables, 250 * chances, axis=1).statistic,
        stats.multinomial.pmf(tables, 250, chances),
    )
    scale = 2 * 3 / (weights @ (pearson - 3) ** 2)
    statistic = scale * stats.chisquare(cells, 250 * chances).statistic
    assert_allclose(
        [report.multinomial.statistic, report.multinomial.pvalue],
        [statistic, stats.chi2.sf(statistic, 3 * scale)],
        1e-6,
    )


def test_several_days_are_judged_against_their_own_losses(history):
    losses, var, _ = history
    sums = pd.Series(losses).rolling(2).sum().shift(-1).to_numpy()
    with pytest.warns(UserWarning, match="use the exact ones"):
        report = risk.backtest(losses, var, 0.975, horizon=2)
    parts = [risk.backtest(sums[offset::2], var[offset::2], 0.975) for offset in range(2)]
    assert (report.observations, report.skipped, report.exceedances) == (249, 1, np.sum(sums > var))
    for name in outcomes_of(report):
        simes = stats.false_discovery_control([getattr(part, name).pvalue for part in parts]).min()
        assert getattr(report, name).pvalue == pytest.approx(simes)
    gaps = np.asarray(risk.pinball_loss(sums, var, 0.975) - risk.pinball_loss(sums, 2 * var, 0.975))[:-1]
    flat_top = {"maxlags": 5, "weights_func": lambda _: np.array([1, 1, 0.8, 0.6, 0.4, 0.2])}
    peer = sm.OLS(gaps, np.ones(249)).fit(cov_type="HAC", cov_kwds=flat_top)
    assert risk.diebold_mariano(losses, var, 2 * var, 0.975, horizon=2).statistic == pytest.approx(peer.tvalues[0])


@pytest.mark.simulation
@pytest.mark.parametrize("horizon", [1, 2])
def test_no_exact_test_rejects_right_forecasts_too_often(horizon, rng, key):
    series, simulations, sigma = 2000, 1999, np.exp(0.3 * np.sin(np.arange(250) / 40))
    spread, z = sum(np.roll(sigma, -day) ** 2 for day in range(horizon)) ** 0.5, stats.norm.ppf(0.99)
    report = risk.backtest(
        sigma[:, None] * rng.normal(size=(250, series)),
        z * spread,
        0.99,
        es=spread * stats.norm.pdf(z) / 0.01,
        other_levels={0.975: stats.norm.ppf(0.975) * spread},
        horizon=horizon,
        pvalues="exact",
        key=key,
        simulations=simulations,
    )
    sizes, error = (
        {name: getattr(report, name).reject.mean() for name in TESTS},
        np.sqrt(0.0475 * (1 / series + 1 / simulations)),
    )
    assert max(sizes.values()) < 0.05 + 3 * error, sizes
    assert horizon > 1 or min(sizes[name] for name in ("dynamic_quantile", "multinomial")) > 0.05 - 3 * error, sizes


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"pvalues": "exact"}, "key"),
        ({"pvalues": "bootstrap"}, "asymptotic"),
        ({"pvalues": "exact", "simulations": 10}, "too few"),
        ({"other_levels": {0.975: 2.0}}, "differ"),
        ({"other_levels": {99: 2.0}}, "0.99"),
        ({"horizon": 251}, "horizon"),
    ],
)
def test_bad_settings(settings, message, history):
    with pytest.raises(ValueError, match=message):
        risk.backtest(*history[:2], 0.975, **settings)


@pytest.fixture(scope="module")
def scores(sp500):
    forecasts = {f"{days} days": sp500.rolling(days).quantile(0.95).shift() for days in (30, 60, 125, 250, 1000)}
    gaps = pd.DataFrame(forecasts).rsub(sp500, axis=0)
    return 0.95 * gaps.clip(0) - 0.05 * gaps.clip(None, 0)


@pytest.mark.parametrize("statistic, method", [("range", "R"), ("max", "max")])
def test_the_confidence_set_is_archs_on_the_same_resamples(statistic, method, scores):
    table, peer = scores.dropna().to_numpy(), MCS(scores.dropna(), 0.05, 300, 20, method, seed=0)
    peer.compute()
    errors = StationaryBootstrap(20, table, seed=0).apply(lambda rows: rows.mean(0) - table.mean(0), 300)
    found = jax.jit(confidence_set.pvalues_of, static_argnums=2)(table.mean(0), errors, statistic)
    assert_allclose(found, (1 + 300 * peer.pvalues["Pvalue"][scores.columns]) / 301)


@pytest.mark.exhaustive
def test_the_confidence_set_resamples_as_arch_does(scores, key):
    table = scores.dropna().to_numpy()
    ours = confidence_set._resampled_means(table - table.mean(0), Stream.from_key(key), np.float64(20), 4000)
    theirs = StationaryBootstrap(20, table, seed=0).apply(lambda rows: rows.mean(0) - table.mean(0), 4000)
    assert stats.ks_2samp(ours[:, 0], theirs[:, 0]).pvalue > 1e-3
    assert_allclose(ours.std(0), theirs.std(0), 4 / np.sqrt(4000))
    found = risk.model_confidence_set({**scores, "a copy": scores["60 days"], "twice": 2 * scores["60 days"]}, key=key)
    assert found.observations == len(table) and found.excluded == ["twice"]
    assert found.pvalues["a copy"] == found.pvalues["60 days"] and max(found.pvalues.values()) == 1
    assert found.to_pandas()["included"].sum() == len(found.included) and "1000 days" in str(found)
    for bad, message in (
        (scores[["30 days"]], "two or more"),
        (scores.fillna(np.inf), "inf"),
        (scores[:1005], "only 5"),
    ):
        with pytest.raises(ValueError, match=message):
            risk.model_confidence_set(bad, key=key)
