"""One fit, many questions: `fit`, and a dict of measures wherever a measure goes."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxrisk as risk
from jaxrisk.inference.family.fitter import Fitter

# Not in alphabetical order, which `jit` would impose on a plain dict.
BOTH = {"var": risk.VaR(0.95), "es": risk.ES(0.9)}
X = np.random.default_rng(0).gumbel(1.0, 2.0, (120, 2))


def revalued(model, **options):
    return lambda measure: risk.Revalued(measure, jnp.sum, model, changes="absolute", scenarios=400, **options)


QUICK = {
    "empirical": risk.Empirical,
    "plug-in": lambda measure: risk.PlugIn(measure, risk.Normal, "moments"),
}
LONG = {
    "peaks": lambda measure: risk.PeaksOverThreshold(measure, tail=0.25),
    "conjugate": lambda measure: risk.Predictive(measure, risk.NormalInverseGamma()),
    "sampled": lambda measure: risk.Predictive(measure, risk.Bayesian(risk.Normal, warmup=50, draws=50, thin=1)),
    "maxmean": lambda measure: risk.MaxMean(measure, [10, 30]),
    "filtered": lambda measure: risk.Filtered(measure, risk.Ewma()),
    "parametric": lambda measure: risk.Filtered(measure, risk.Ewma(), parametric=True),
    "bootstrap": lambda measure: risk.Bootstrap(measure, 50, method="bca"),
    "bootstrap of a fit": lambda measure: risk.Bootstrap(QUICK["plug-in"](measure), 50),
    "historical": revalued(risk.factors.Historical()),
    "delta-normal": revalued(risk.factors.PlugInNormal(), approximation="delta"),
    "simulated": revalued(risk.factors.PlugInNormal()),
}


def figures(estimate):
    return np.array([estimate.value, estimate.stderr, *estimate.interval(), estimate.ok])


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.exhaustive) for name in LONG)])
def test_each_estimate_is_that_of_its_measure_alone(name, key):
    build = (QUICK | LONG)[name]
    together = build(BOTH)(X, key)
    assert list(together) == ["var", "es"]
    assert_allclose(figures(together["es"]), figures(build(BOTH["es"])(X, key)), 1e-9)
    assert np.all(together["var"].value != together["es"].value)


def test_measures_with_and_without_ranks(precision):
    x = X[:, 0].astype(precision)
    found = risk.Empirical({"var": BOTH["var"], "entropic": risk.Entropic(0.5)})(x, stderr=False)
    assert found["var"].value == np.quantile(x, 0.95, method="inverted_cdf")
    assert_allclose(found["entropic"].value, 2 * np.log(np.mean(np.exp(x / 2))), 1e-5)


def test_there_is_one_fit(monkeypatch):
    fits, fit = [], Fitter.__call__
    monkeypatch.setattr(Fitter, "__call__", lambda self, x: fits.append(x) or fit(self, x))
    measures = {f"{level}": risk.VaR(level) for level in (0.9, 0.95, 0.99)}
    assert len(jax.eval_shape(QUICK["plug-in"](measures), X[:77, 0])) == 3 and len(fits) == 1


@pytest.mark.exhaustive
def test_a_measure_below_the_threshold_fails_alone():
    estimator = risk.PeaksOverThreshold({"low": risk.VaR(0.6), "high": risk.VaR(0.95)}, threshold=3.0)
    found = jax.jit(lambda x: estimator(x, stderr=False))(X[:, 0])
    assert found["high"].ok and "below the threshold" in found["low"].reason


@pytest.mark.parametrize("name", QUICK)
def test_rolling(name):
    table = pd.DataFrame(X, pd.date_range("2020-01-01", periods=len(X)), ["a", "b"])
    forecasts = risk.rolling(BOTH if name == "empirical" else QUICK[name](BOTH), table, 40, stderr=False)
    window = X[60:100]
    expected = {
        "empirical": (np.sort(window, 0)[37], np.sort(window, 0)[-4:].mean(0)),
        "plug-in": [window.mean(0) + window.std(0) * z for z in (stats.norm.ppf(0.95), 1.7549833193)],
    }[name]
    assert list(forecasts) == ["var", "es"] and list(forecasts["es"].value.columns) == ["a", "b"]
    assert_allclose([forecast.value.iloc[100] for forecast in forecasts.values()], expected)


@pytest.mark.exhaustive
def test_rolling_differentiates():
    slopes = jax.grad(lambda x: risk.rolling(BOTH, x, 40, stderr=False)["es"].value[100])(X[:, 0])
    assert_allclose(
        slopes, 0.25 * (X[:, 0] >= np.sort(X[60:100, 0])[-4]) * (np.abs(np.arange(120) - 79.5) < 20), atol=1e-12
    )


def test_replicate_names_each_result_and_knows_its_truth(key, tmp_path):
    def run(estimators, **options):
        return risk.replicate(estimators, risk.Normal(), n=40, replications=20, key=key, stderr=False, **options)

    study = run({"sample": BOTH, "largest": jnp.max}, checkpoint=tmp_path)
    assert list(study.values) == ["sample.var", "sample.es", "largest"]
    assert_allclose([study.truth["sample.var"], study.truth["sample.es"]], [stats.norm.ppf(0.95), 1.7549833193])
    assert np.isfinite(study.summary()["sample.var"].exceedance) and np.isnan(study.summary()["sample.es"].exceedance)
    assert_array_equal(run(risk.Empirical(BOTH)).values["es"], study.values["sample.es"])
    with pytest.raises(ValueError, match="different study"):
        run({"sample": dict(reversed(BOTH.items())), "largest": jnp.max}, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="one name"):
        run({"sample": BOTH, "sample.var": jnp.max})


@pytest.mark.parametrize("measures", [{}, {0.99: risk.VaR(0.99)}])
def test_a_dict_needs_names(measures):
    with pytest.raises(ValueError, match="names must be strings"):
        risk.PlugIn(measures, risk.Normal)


@pytest.mark.exhaustive
def test_a_fit_of_named_columns_against_scipy(precision):
    table = pd.DataFrame(np.column_stack([X, X[:, 0]]), columns=["a", "b", "gap"]).astype(precision)
    table.loc[0, "gap"] = np.nan
    fitted, tolerance = risk.fit(risk.Gumbel, table), 1e-6 if precision is np.float64 else 1e-3
    rows = fitted.to_pandas()
    for name in "ab":
        loc, scale = stats.gumbel_r.fit(table[name].astype(float))
        loglik = stats.gumbel_r.logpdf(table[name], loc, scale).sum()
        expected = [loc, scale, loglik, 4 - 2 * loglik, 2 * np.log(120) - 2 * loglik]
        assert_allclose(rows.loc[name, ["loc", "scale", "loglik", "aic", "bic"]].astype(float), expected, tolerance)
    assert rows["ok"].tolist() == [True, True, False] and "NaN" in rows.loc["gap", "reason"]
    assert all(text in repr(fitted) for text in ("Gumbel", "gap", "Failed: the sample holds NaN"))
    median = fitted.estimate({"median": risk.VaR(0.5)})["median"]
    assert_allclose(median.value, rows["loc"] - rows["scale"] * np.log(np.log(2)), tolerance)
    assert median.ok.tolist() == [True, True, False]


def test_a_fit_has_the_textbook_errors_and_counts_only_free_parameters():
    x = X[:, 0]
    fitted, sd = risk.fit(risk.Normal, x, fixed={"loc": 2.0}), np.sqrt(np.mean((x - 2) ** 2))
    assert_allclose([*fitted.params.values(), *fitted.stderr.values()], [2, sd, 0, sd / np.sqrt(240)], 1e-7)
    assert_allclose(fitted.aic, 2 - 2 * stats.norm.logpdf(x, 2, sd).sum())
    assert_allclose(fitted.estimate(BOTH["var"]).stderr, stats.norm.ppf(0.95) * sd / np.sqrt(240), 1e-7)
    assert "fixed" in repr(fitted)


@pytest.mark.exhaustive
def test_a_fit_under_jit_vmap_and_grad():
    def var(x):
        return risk.fit(risk.Exponential, x).estimate(BOTH["var"]).value

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(var)))(np.abs(X.T))
    assert_allclose(values, np.log(20) * np.abs(X).mean(0))
    assert_allclose(slopes, np.log(20) / 120, 1e-7)
