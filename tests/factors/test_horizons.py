"""Paths from today, and a book's risk over several days with its scenarios and contributions."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrisk as risk
from jaxrisk import factors

ES, VAR = risk.ES(0.95), risk.VaR(0.95)
SIZES = np.array([2.0, -1.0, 0.5])
CHANGES = np.random.default_rng(0).normal(size=(200, 3)) @ (np.eye(3) + 0.3) + 0.1
LEVELS = np.vstack([np.zeros(3), CHANGES.cumsum(0)])


def by_position(levels):
    return SIZES * levels


def by_name(levels):
    return {"long": 2 * levels[0] + jnp.sin(levels[2]), "short": -levels[1]}


def revalued(measure, model, value=by_position, **options):
    return risk.Revalued(measure, value, model, changes="absolute", **options)


def test_a_volatility_fit_simulates_from_today(sp500, key):
    fit = risk.fit(risk.Garch(), 100 * sp500[-1000:])
    paths = np.asarray(fit.simulate(key, (10, 100_000)))
    persistence = fit.alpha + fit.beta
    long_run = fit.omega / (1 - persistence)
    expected = long_run + persistence ** np.arange(10) * (fit.next_volatility**2 - long_run)
    squares = (paths - float(fit.mu)) ** 2
    assert expected[0] > 3 * long_run and np.all(np.abs(squares.mean(1) - expected) < 4 * stats.sem(squares, 1))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "model", [risk.Ewma(), risk.Egarch(innovations="skew-student", mean="ar1")], ids=["ewma", "egarch"]
)
def test_the_first_simulated_day_has_the_forecast_law(model, sp500, key, precision):
    series = np.column_stack([100 * sp500[-1000:], sp500[:1000], np.full(1000, np.nan)]).astype(precision)
    fit = risk.fit(model, series)
    paths = fit.simulate(key, (2, 200, 100))
    assert paths.shape == (2, 200, 100, 3) and paths.dtype == precision and np.isnan(paths[..., 2]).all()
    exceeded = (paths[0] > fit.estimate(VAR, interval="delta").value).mean((0, 1))
    assert_allclose(exceeded[:2], 0.05, atol=4 * np.sqrt(0.05 * 0.95 / 20_000))


def test_the_delta_normal_method_over_ten_days_and_its_contributions():
    found = revalued(ES, factors.PlugInNormal(), approximation="delta", horizon=10)(LEVELS)
    losses = -CHANGES * SIZES
    covariance = 10 * np.cov(losses.T)
    parts = (
        10 * losses.mean(0) + stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05 * covariance.sum(1) / covariance.sum() ** 0.5
    )
    assert_allclose(found.contributions.value, parts, rtol=1e-10)
    assert_allclose(found.value, parts.sum(), rtol=1e-10)
    assert found.scenarios is None
    assert_allclose(found.fit.params["covariance"], np.cov(CHANGES.T), rtol=1e-10)
    assert_allclose(found.fit.stderr["mean"], stats.sem(CHANGES), rtol=1e-10)


@pytest.mark.exhaustive
def test_the_errors_of_delta_normal_contributions_hold_by_simulation(rng):
    levels = (rng.normal(size=(4000, 201, 3)) @ (np.eye(3) + 0.3)).cumsum(1).transpose(1, 2, 0)
    found = revalued(ES, factors.PlugInNormal(), approximation="delta", horizon=3)(levels)
    for estimate in (found, found.contributions):
        assert_allclose(np.mean(estimate.stderr, 0), np.std(estimate.value, 0), rtol=4 / np.sqrt(2 * 4000))


@pytest.mark.exhaustive
@pytest.mark.parametrize("sampling", ["plain", "importance"])
def test_simulated_contributions_agree_with_the_closed_form(sampling, key):
    measures = {"var": VAR, "es": ES, "entropic": risk.Entropic(0.1)}
    exact = revalued(measures, factors.PlugInNormal(), approximation="delta", horizon=5)(LEVELS)
    found = revalued(measures, factors.PlugInNormal(), horizon=5, sampling=sampling)(np.dstack([LEVELS] * 60), key)
    assert found["entropic"].contributions is None
    for name in ("var", "es"):
        parts = found[name].contributions
        errors = parts.value - exact[name].contributions.value
        assert_allclose(parts.value.sum(1), found[name].value, rtol=1e-4)
        assert np.all(np.abs(errors.mean(0)) < 4 * stats.sem(errors))
        assert_allclose(np.sqrt(np.mean(parts.mcse**2, 0)), errors.std(0), rtol=4 / np.sqrt(2 * 60))
        # The scenarios' noise adds a little to the spread over the parameters.
        assert_allclose(parts.stderr.mean(0), exact[name].contributions.stderr, rtol=0.15)
    changes, losses, weights = (getattr(found["es"].scenarios, name)[0] for name in ("changes", "losses", "weights"))
    assert_allclose(-changes @ SIZES, losses, atol=1e-9)
    assert_allclose([ES(losses, weights=weights), weights.sum()], [found["es"].value[0], 1], rtol=1e-9)


@pytest.mark.exhaustive
def test_historical_contributions_are_those_of_the_table():
    found = revalued({"var": VAR, "es": ES}, factors.Historical())(LEVELS)
    for name, measure in {"var": VAR, "es": ES}.items():
        expected = risk.contributions(measure, -CHANGES, SIZES, stderr=True)
        assert_allclose(found[name].contributions.value, expected.value, rtol=1e-8)
        assert_allclose(found[name].contributions.stderr, expected.stderr, rtol=1e-6)
    assert_allclose(found["es"].scenarios.changes, CHANGES, atol=1e-12)


@pytest.mark.exhaustive
@pytest.mark.parametrize("approximation", [None, "delta", "delta-gamma"])
def test_positions_by_name_add_up(approximation, key):
    estimator = revalued(ES, factors.Historical(), by_name, horizon=2, approximation=approximation)
    found = estimator(pd.DataFrame(LEVELS), key, stderr=False)
    assert list(found.contributions) == ["long", "short"] and "short" in repr(found.contributions)
    assert_allclose(sum(part.value for part in found.contributions.values()), found.value, rtol=1e-10)


@pytest.mark.exhaustive
def test_historical_simulation_over_two_days_is_the_convolution(key):
    weights = np.linspace(0, 1, len(LEVELS))
    found = revalued(ES, factors.Historical(), jnp.sum, horizon=2, scenarios=100_000)(LEVELS, key, weights=weights)
    daily = -CHANGES.sum(1)
    exact = ES(np.add.outer(daily, daily).ravel(), weights=np.outer(weights[1:], weights[1:]).ravel())
    assert abs(found.value - exact) < 4 * found.mcse and 3 * found.mcse < found.stderr < 0.2 * exact


@pytest.mark.exhaustive
def test_a_posterior_path_keeps_its_parameters(key):
    """The total of h normal days is then a t law whose squared scale grows as h + h²/n."""
    n, days = 14, 10
    fit = risk.fit(factors.BayesianNormal("gibbs", draws=5000), CHANGES[:n], key=key)
    totals, daily = fit.simulate(key, (days, 20_000)).sum((0, 2)), CHANGES[:n].sum(1)
    exact = stats.t(n - 3, days * daily.mean(), np.sqrt(n * daily.var() * (days + days**2 / n) / (n - 3)))
    assert stats.kstest(totals, exact.cdf).pvalue > 1e-4
    assert_allclose(fit.params["mean"], fit.posterior.draws["mean"].mean((0, 1)))
    assert "covariance[0, 2]" in str(fit)
    with pytest.raises(ValueError, match="pass key="):
        risk.fit(factors.BayesianNormal(), CHANGES)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "model", [factors.DynamicStudentT(), factors.GarchCopula()], ids=lambda model: model.method_name
)
def test_dynamic_models_start_from_today_and_revert(model, key):
    table = np.array(
        factors.DynamicStudentT.simulate(key, 1000, covariance=np.eye(2) + 1, persistence=0.9, reaction=0.15, df=10.0)
    )
    table[-5:] = 4 * np.array([[1, 1], [-1, -1], [1, 1], [-1, -1], [1, 1]])
    levels = np.vstack([np.zeros(2), table.cumsum(0)])
    paths = np.asarray(risk.fit(model, table, key=key).simulate(key, (60, 20_000))).sum(2)
    assert paths[0].var() > 3 * table.sum(1).var() and abs(paths[-1].var() / table.sum(1).var() - 1) < 0.3
    assert stats.spearmanr(paths[0] ** 2, paths[1] ** 2).statistic > 4 / np.sqrt(20_000)
    for days, sampling in ((1, "plain"), (10, "sobol")):
        found = revalued(VAR, model, jnp.sum, horizon=days, sampling=sampling)(levels, key)
        simulated = risk.Empirical(VAR)(-paths[:days].sum(0))
        assert found.ok and abs(found.value - simulated.value) < 4 * np.hypot(found.mcse, simulated.stderr)


@pytest.mark.exhaustive
def test_a_rolling_forecast_of_ten_days_is_backtested_against_ten_days(key):
    estimator = revalued(VAR, factors.PlugInNormal(), approximation="delta", horizon=10)
    forecasts, values = risk.rolling(estimator, LEVELS, 50), LEVELS @ SIZES
    report = risk.backtest(-np.diff(values, prepend=np.nan), forecasts, pvalues="exact", key=key)
    assert report.exceedances == np.sum(values[49:-10] - values[59:] > forecasts.value[50:-9]) > 0


def test_a_bootstrap_of_a_static_model_may_still_be_refitted_less_often():
    risk.Bootstrap(revalued(VAR, factors.Historical())).check_later()
    risk.Bootstrap(risk.Predictive(VAR, risk.NormalInverseGamma())).check_later()
    with pytest.raises(ValueError, match="horizon must be at least 1"):
        revalued(VAR, factors.DCC(), horizon=0)
