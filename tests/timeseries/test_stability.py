"""Forecasts that have run away fail, or are warned of."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk as risk

VAR = risk.VaR(0.99)


class Exponential(risk.Volatility):
    """EGARCH at given parameters, under which gains lower the variance."""

    def step(self, params, variance, shock):
        z = shock / jnp.sqrt(variance)
        return jnp.exp(0.05 * (jnp.abs(z) - 0.8) + 0.3 * z + 0.95 * jnp.log(variance))


class Growing(risk.Volatility):
    """Stable while losses come, and explosive once they stop."""

    def step(self, params, variance, shock):
        return jnp.where(shock == 0.5, 4 * variance, 0.9 * variance + 0.1 * shock**2)


@pytest.mark.parametrize("model, later", [(Exponential(), -1.0), (Growing(), 0.5)], ids=["collapses", "explodes"])
def test_a_users_filter_that_runs_away_fails_until_the_next_fit(model, later, rng):
    x = rng.normal(size=160)
    x[105:125:2] = later
    x[106:125:2] = -0.9
    forecast = risk.rolling(risk.Filtered(VAR, model, parametric=True), x, 100, refit=60, stderr=False)
    first = 100 + np.argmin(forecast.ok[100:])
    assert 105 < first <= 125 and not forecast.ok[first:].any() and np.isnan(forecast.value[first:]).all()
    assert "unstable" in forecast.reason[first]


@pytest.mark.exhaustive
def test_egarch_between_refits_on_the_sp500(sp500, precision):
    x = (100 * sp500.to_numpy()).astype(precision)

    def forecast(model):
        return risk.rolling(risk.Filtered(VAR, model, parametric=True), x[50:], 500, refit=60, stderr=False)

    egarch, garch = forecast(risk.Egarch(innovations="student")), forecast(risk.Garch(innovations="student"))
    assert garch.ok[500:].all() and 0.9 < egarch.ok[500:].mean() < 1
    ratios = (egarch.value / garch.value)[egarch.ok]
    assert ratios.min() > 1 / 4 and ratios.max() < 4


@pytest.mark.parametrize("wild", [-0.03, 1e-9, 5e75, np.inf])
def test_a_backtest_warns_of_a_forecast_that_cannot_be_meant(wild, rng):
    losses, var = rng.normal(size=(500, 2)), rng.uniform(0.5, 9, (500, 2))
    risk.backtest(losses, var, 0.9)
    var[77, 1] = wild
    with pytest.warns(UserWarning, match="VaR cannot be meant on 1 of the days of series 1"):
        risk.backtest(losses, var, 0.9)
