"""Calls that do the same job take the same arguments, and give the same kind of result."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.signal
import scipy.stats

import jaxrisk as risk
from jaxrisk.studies.describing.description import describe

VAR, ES = risk.VaR(0.99), risk.ES(0.99)


@pytest.fixture(scope="module")
def losses(sp500):
    return 100 * sp500[-1000:]


def garch_loglik(x, mu, omega, alpha, beta, df=None):
    """From the definition, with SciPy's filter and densities."""
    squares = (x - mu) ** 2
    news = omega + alpha * np.append(squares.mean(), squares[:-1])
    variances = scipy.signal.lfilter([1], [1, -beta], news, zi=[beta * squares.mean()])[0]
    if df is None:
        return scipy.stats.norm.logpdf(x, mu, np.sqrt(variances)).sum()
    return scipy.stats.t.logpdf(x, df, mu, np.sqrt(variances * (1 - 2 / df))).sum()


def highest(loglik, start):
    options = {"xatol": 1e-7, "fatol": 1e-9, "maxiter": 5000}
    found = scipy.optimize.minimize(lambda v: -loglik(*v), start, method="Nelder-Mead", options=options)
    return -found.fun, found.x


FITS = {
    "family": lambda x: risk.fit(risk.Normal, x),
    "records": lambda x: risk.fit(risk.Exponential, x.abs() + 0.1, censored=x > 2),
    "joint": lambda x: risk.fit(risk.MultivariateNormal, x.to_numpy().reshape(-1, 2)),
    "volatility": lambda x: risk.fit(risk.Garch(), x),
}


@pytest.mark.parametrize("kind", FITS)
def test_every_fit_has_the_same_parts(kind, losses):
    fit = FITS[kind](losses)
    measure = (lambda law: VAR(law @ jnp.ones(2))) if kind == "joint" else VAR
    assert isinstance(fit, risk.Fit) and list(fit.params) == list(fit.stderr)
    intervals = fit.interval(0.9, interval="delta")
    assert list(intervals) == list(fit.params)
    jax.tree.map(np.testing.assert_array_equal, intervals, fit.interval(0.9, method="delta"))
    first = next(iter(fit.params))
    np.testing.assert_allclose(np.sqrt(fit.covariance[0, 0]), np.ravel(fit.stderr[first])[0], rtol=1e-10)
    np.testing.assert_allclose(intervals[first][1], fit.params[first] + 1.6448536 * fit.stderr[first], rtol=1e-6)
    assert fit.estimate(measure, interval="delta").ok
    with pytest.raises(TypeError, match="pass only one"):
        fit.interval(interval="delta", method="profile")
    with pytest.raises(ValueError, match="interval must be one of"):
        fit.estimate(measure, interval="wald")


def test_the_covariance_of_a_volatility_fit_is_the_inverse_of_a_numerical_hessian(losses):
    fit, names = risk.fit(risk.Garch(), losses), ["mu", "omega", "alpha", "beta"]
    top, steps = np.array([fit.params[name] for name in names]), 1e-5 * np.eye(4)

    def second_difference(a, b):
        corners = [(i * j, top + i * a + j * b) for i in (1, -1) for j in (1, -1)]
        return sum(sign * garch_loglik(losses.to_numpy(), *at) for sign, at in corners) / 4e-10

    expected = np.linalg.inv([[-second_difference(a, b) for a in steps] for b in steps])
    covariance = pd.DataFrame(fit.covariance, list(fit.params), list(fit.params))
    np.testing.assert_allclose(covariance.loc[names, names], expected, rtol=1e-2)
    assert not covariance[["gamma", "df"]].to_numpy().any()


@pytest.mark.exhaustive
def test_the_intervals_of_a_volatility_fit_end_where_the_profile_likelihood_has_fallen_enough(losses):
    fit, x = risk.fit(risk.Garch(), losses), losses.to_numpy()
    top, intervals = {name: float(fit.params[name]) for name in ("mu", "omega", "alpha", "beta")}, fit.interval()
    assert intervals["gamma"] == (0, 0)
    for name in top:
        others = [other for other in top if other != name]
        for end in map(float, intervals[name]):

            def loglik(*values, held={name: end}, others=others):  # noqa: B006
                return garch_loglik(x, **held, **dict(zip(others, values, strict=True)))

            profile = highest(loglik, [top[other] for other in others])[0]
            assert 2 * (fit.loglik - profile) == pytest.approx(scipy.stats.chi2.ppf(0.95, 1), abs=1e-3)


@pytest.mark.parametrize(
    "model, interval",
    [
        (risk.Garch(), "delta"),
        (risk.Ewma(), "best"),
        pytest.param(risk.Garch(mean="ar1", covariance="sandwich"), "best", marks=pytest.mark.exhaustive),
    ],
    ids=["Garch", "Ewma", "AR(1), sandwich, profile"],
)
def test_a_volatility_fit_estimates_what_filtered_does(model, interval, losses):
    table = pd.DataFrame({"whole": losses, "gaps": losses.mask(np.arange(1000) % 97 == 0), "empty": np.nan})
    found = risk.fit(model, table, nan_policy="omit").estimate(ES, interval=interval)
    expected = risk.Filtered(ES, model, parametric=True, interval=interval)(table, nan_policy="omit")
    figures = ["value", "stderr", "low", "high", "ok", "reason", "note"]
    pd.testing.assert_frame_equal(found.to_pandas()[figures], expected.to_pandas()[figures], rtol=1e-6)
    assert found.ok.tolist() == [True, True, False]


@pytest.mark.exhaustive
def test_the_estimate_of_a_volatility_fit_works_under_jit_and_grad_and_in_float32(losses, float32):
    def forecast(x):
        estimate = risk.fit(risk.Garch(), x).estimate(VAR, interval="delta")
        return estimate.value, estimate.stderr

    x = jnp.asarray(losses)
    (value, stderr), gradient = jax.jit(jax.value_and_grad(forecast, has_aux=True))(x)
    assert value.dtype == np.float32
    np.testing.assert_allclose(gradient @ x, value, rtol=1e-3)  # Euler's theorem
    np.testing.assert_allclose(forecast(1e7 * x), (1e7 * value, 1e7 * stderr), rtol=2e-3)


def test_fit_passes_its_options_to_a_volatility_model_or_refuses_them(losses):
    model = risk.Garch()
    assert describe(risk.fit(model, losses, covariance="sandwich").process.model)["covariance"] == "sandwich"
    assert model.covariance == "model"
    for options in ({"fixed": {"mu": 0.0}}, {"weights": losses.abs()}, {"censored": losses > 2}):
        with pytest.raises(TypeError, match="takes only covariance and nan_policy"):
            risk.fit(model, losses, **options)
    with pytest.raises(TypeError, match=r"write Garch\(\)"):
        risk.fit(risk.Garch, losses)
    with pytest.raises(ValueError, match="does not apply to a volatility model"):
        risk.fit(model, losses).interval(interval="rstar")


@pytest.mark.parametrize("model", [risk.Garch, risk.Egarch, risk.Aparch])
def test_innovations_by_family_are_those_by_name(model):
    for name, family in {"normal": risk.Normal, "student": risk.StudentT, "skew-student": risk.SkewStudentT}.items():
        assert describe(model(innovations=family)) == describe(model(innovations=name))
    assert describe(model(innovations=risk.Normal(1.0, 2.0))) == describe(model())
    assert describe(model(innovations=risk.StudentT(5.0))) != describe(model(innovations=risk.StudentT(6.0)))


def test_innovations_with_a_known_shape_are_not_fitted(losses):
    fit = risk.fit(risk.Garch(innovations=risk.StudentT(8.0, 3.0, 2.0)), losses)
    loglik, top = highest(lambda *v: garch_loglik(losses.to_numpy(), *v, df=8), [0, 0.03, 0.15, 0.8])
    np.testing.assert_allclose([fit.mu, fit.omega, fit.alpha, fit.beta, fit.loglik], [*top, loglik], rtol=1e-4)
    assert (fit.df, fit.stderr["df"], fit.parameter_count, fit.process.innovations.df) == (8, 0, 4, 8)
    quantile = fit.mu + fit.next_volatility * np.sqrt(6 / 8) * scipy.stats.t.ppf(0.99, 8)
    np.testing.assert_allclose(fit.estimate(VAR, interval="delta").value, quantile, rtol=1e-9)


@pytest.mark.exhaustive
def test_a_skewed_shape_that_is_held_at_its_estimate_gives_the_same_fit(losses):
    free = risk.fit(risk.Garch(innovations=risk.SkewStudentT), losses)
    held = risk.fit(risk.Garch(innovations=risk.SkewStudentT(free.df, free.skew)), losses)
    assert list(held.params) == list(free.params) and held.parameter_count == free.parameter_count - 2
    np.testing.assert_allclose([*held.params.values(), held.loglik], [*free.params.values(), free.loglik], rtol=1e-4)


def test_a_process_takes_innovations_by_name():
    def process(**options):
        return describe(risk.GarchProcess(0.05, 0.1, 0.85, **options))

    student = process(innovations=risk.StudentT(8.0))
    assert process(innovations="student", df=8.0) == student == process(innovations=risk.StudentT, df=8.0)
    assert process(innovations="normal") == process() != student


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: risk.Garch(innovations=risk.Gumbel), "or Normal, StudentT or SkewStudentT"),
        (lambda: risk.Garch(innovations=risk.StudentT(2.0)), "df above 2"),
        (lambda: risk.Garch(innovations=risk.StudentT(np.array([4.0, 5.0]))), "one law"),
        (lambda: risk.GarchProcess(0.05, 0.1, 0.85, innovations="student"), "take df="),
        (lambda: risk.GarchProcess(0.05, 0.1, 0.85, df=5.0), "no df or skew"),
        (lambda: risk.GarchProcess(0.05, 0.1, 0.85, innovations=risk.StudentT(5.0), df=6.0), "leave out df"),
    ],
)
def test_innovations_that_cannot_be_meant_are_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.fixture
def forecasts(losses):
    return risk.rolling({"a": risk.VaR(0.95), "b": VAR, "c": risk.ES(0.95)}, losses, 250, stderr=False)


def test_backtest_takes_what_rolling_returns(losses, forecasts):
    var, higher, es = (forecast.value for forecast in forecasts.values())
    by_hand = risk.backtest(losses, var, 0.95, es=es, other_levels={0.99: higher})
    pd.testing.assert_frame_equal(risk.backtest(losses, forecasts).to_pandas(), by_hand.to_pandas())
    apart = risk.backtest(losses, forecasts["a"], es=forecasts["c"], other_levels={0.99: forecasts["b"]})
    assert str(apart) == str(by_hand) and "p-values are asymptotic" in str(apart)
    assert str(risk.backtest(losses, forecasts["b"])) == str(risk.backtest(losses, higher, 0.99))
    assert risk.diebold_mariano(losses, forecasts["b"], 3.0) == risk.diebold_mariano(losses, higher, 3.0, 0.99)


def test_a_forecast_is_not_tested_as_what_it_is_not(losses, forecasts):
    with pytest.raises(ValueError, match=r"at the level 0.95, and not at 0.99"):
        risk.backtest(losses, forecasts["a"], 0.99)
    with pytest.raises(ValueError, match=r"es is a forecast at the level 0.95"):
        risk.backtest(losses, forecasts["b"], es=forecasts["c"])
    with pytest.raises(ValueError, match="forecasts ES, where VaR is needed"):
        risk.backtest(losses, forecasts["c"])
    with pytest.raises(ValueError, match="horizon=1, and not 10"):
        risk.plots.exceedances(losses, forecasts["a"], horizon=10)
    for unknown in (forecasts["a"].value, jax.tree.map(np.asarray, forecasts["a"])):
        with pytest.raises(TypeError, match="pass level="):
            risk.backtest(losses, unknown)


@pytest.mark.exhaustive
def test_the_horizon_comes_with_a_forecast(losses, key):
    estimator = risk.Filtered(risk.VaR(0.95), risk.Ewma(), horizon=5, scenarios=200)
    forecast = risk.rolling(estimator, losses, 250, key=key, stderr=False)
    report = risk.backtest(losses, forecast, pvalues="exact", key=key, simulations=999)
    exceedances = (losses[::-1].rolling(5).sum()[::-1] > forecast.value).sum()
    assert (report.horizon, report.level, report.exceedances) == (5, 0.95, exceedances)


def test_a_measure_keeps_the_names_of_a_table(losses):
    table = pd.DataFrame({"long": losses, "short": -losses})
    expected = table.quantile(0.99, interpolation="lower").rename(None)
    pd.testing.assert_series_equal(VAR(table, keep_names=True), expected)
    pd.testing.assert_series_equal(VAR(table.T, axis=-1, keep_names=True), expected)
    both = risk.VaR(np.array([[0.5], [0.99]]))(table, keep_names=True)
    pd.testing.assert_series_equal(both.loc[0.99].rename(None), expected)
    with pytest.raises(TypeError, match="needs a DataFrame"):
        VAR(table.to_numpy(), keep_names=True)
