"""Columns of different lengths, in one batch, give what each gives alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from references import cases
from scipy import stats

import jaxrisk as risk
from jaxrisk.numerics.order.sliding import sliding
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.reporting.status import Caveat, Status, note_of, reason_of
from jaxrisk.results.quantiles import interval_ranks

VAR, ES = risk.VaR(0.9), risk.ES(0.9)
BOTH = {"var": VAR, "es": ES}
BRIEF = {"warmup": 40, "draws": 30, "thin": 1}


def ragged(rng, rows=120):
    """A whole column, a late listing, a delisting with scattered gaps, and one that was never listed."""
    x = rng.gamma(3.0, size=(rows, 4)) * np.repeat([1.0, 3.0, 1.5], rows // 3)[:, None]
    x[:37, 1] = x[-20:, 2] = x[rng.random(rows) < 0.1, 2] = x[:, 3] = np.nan
    return x


def figures(estimate):
    return np.array(
        [estimate.value, estimate.stderr, *estimate.interval(), *estimate.interval(0.8), estimate.ok], float
    )


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.exhaustive)


def exact_size(estimator, x, key):
    """Under a trace nothing is padded, so this takes none of the code for gaps."""
    return jax.jit(estimator)(x[~np.isnan(x).reshape(len(x), -1).any(1)], key)


ESTIMATORS = {
    "var": lambda: risk.Empirical(VAR),
    "es": lambda: risk.Empirical(ES),
    "interpolated": lambda: risk.Empirical(risk.VaR(0.93, method="hazen")),
    "expectile": lambda: risk.Empirical(risk.Expectile(0.9)),
    "moments": lambda: risk.PlugIn(VAR, risk.Gumbel, "moments", covariance="sandwich"),
    "gamma": lambda: risk.PlugIn(VAR, risk.Gamma),
    "gev": lambda: risk.PlugIn(VAR, risk.GEV, covariance="sandwich"),
    "peaks": lambda: risk.PeaksOverThreshold(VAR, tail=0.4),
    "threshold": lambda: risk.PeaksOverThreshold(risk.Expectile(0.9), threshold=4.0),
    "conjugate": lambda: risk.Predictive(VAR, risk.ExponentialGamma(2.0, 4.0)),
    "bayesian": lambda: risk.Predictive(VAR, risk.Bayesian(risk.Normal, **BRIEF)),
    "ewma": lambda: risk.Filtered(ES, risk.Ewma()),
    "horizon": lambda: risk.Filtered(VAR, risk.Ewma(), horizon=3, scenarios=200),
    "garch": lambda: risk.Filtered(VAR, risk.Garch(), parametric=True),
    "maxmean": lambda: risk.MaxMean(VAR, "auto", mean="ar1"),
    "bootstrap": lambda: risk.Bootstrap(ES, 60, method="bca"),
    "blocks": lambda: risk.Bootstrap(risk.MaxMean(VAR, 12), 40, method="bca", block=4),
    "residuals": lambda: risk.Bootstrap(risk.Filtered(VAR, risk.Ewma()), 30, method="bca"),
}


def column_keys(key, count):
    return Stream.from_key(key).fold(0, np.arange(count, dtype=np.uint32)).to_key()


@pytest.mark.parametrize("name", cases(ESTIMATORS, slow=set(ESTIMATORS) - {"var"}))
def test_each_column_gives_what_it_gives_alone(name, rng, key):
    estimator, x = ESTIMATORS[name](), ragged(rng)
    together = jax.jit(lambda x: estimator(x, key, nan_policy="omit"))(x)
    alone = exact_size(estimator, x[:, 2], column_keys(key, 4)[2])
    assert np.isfinite(alone.value)
    assert_allclose(figures(together)[:, 2], figures(alone), 1e-6)
    assert not together.ok[3] and np.isnan(together.value[3]) and reason_of(Status.TOO_FEW) in together.reason


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "model",
    [
        risk.factors.Historical(),
        risk.factors.PlugInNormal(0.95),
        risk.factors.BayesianNormal(**BRIEF),
        risk.factors.DynamicStudentT(**BRIEF),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_day_on_which_any_factor_is_missing_is_left_out(model, rng, key):
    levels = np.exp(0.01 * rng.normal(size=(60, 2)).cumsum(0))
    levels[:5, 0] = levels[30, 1] = levels[-1, 0] = np.nan
    estimator = risk.Revalued(VAR, jnp.sum, model, scenarios=200)
    found = jax.jit(lambda x: estimator(x, key, nan_policy="omit"))(levels)
    assert_allclose(figures(found), figures(exact_size(estimator, levels, key)), 1e-6)
    assert np.isfinite(found.value)


def test_ragged_quantiles_and_fits_are_numpys_and_scipys(rng, precision):
    x = ragged(rng)[:, :3].astype(precision)
    var = risk.Empirical(VAR)(x, nan_policy="omit", stderr=False)
    assert_array_equal(var.value, np.nanquantile(x.astype(float), 0.9, 0, method="inverted_cdf"))
    fitted = risk.fit(risk.Normal, x, "moments", nan_policy="omit")
    assert_array_equal(fitted.n, np.isfinite(x).sum(0))
    assert_allclose(fitted.params["scale"], np.nanstd(x, 0), 1e-5)
    assert_allclose(fitted.stderr["loc"], stats.sem(x, ddof=0, nan_policy="omit"), 1e-5)
    assert_allclose(
        fitted.bic,
        2 * np.log(fitted.n) - 2 * np.nansum(stats.norm.logpdf(x, np.nanmean(x, 0), np.nanstd(x, 0)), 0),
        1e-5,
    )


@pytest.mark.exhaustive
def test_a_gap_has_no_derivative_and_spoils_none(rng):
    x = ragged(rng)[:, 2]
    slopes = jax.jit(jax.grad(lambda x: risk.Empirical(ES)(x, nan_policy="omit", stderr=False).value))(x)
    count = np.isfinite(x).sum()
    assert not slopes[np.isnan(x)].any()
    assert_allclose([slopes.sum(), slopes.max()], [1, 1 / (0.1 * count)])


@pytest.mark.exhaustive
def test_a_plain_function_gets_each_concrete_column_at_its_length(rng, key):
    x, estimator = ragged(rng)[:, 2:], risk.Bootstrap(jnp.mean, 50)
    found = estimator(x, key, nan_policy="omit")
    assert_allclose(found.value[0], np.nanmean(x[:, 0]))
    assert found.ok.tolist() == [True, False] and found.reason == reason_of(Status.TOO_FEW)
    for call in (
        jax.jit(lambda x: estimator(x, key, nan_policy="omit")),
        lambda x: risk.rolling(jnp.mean, x, 9, nan_policy="omit"),
    ):
        with pytest.raises(TypeError, match="needs complete samples"):
            call(x)


@pytest.mark.exhaustive
def test_garch_on_a_late_listing_with_holidays_is_archs_on_its_days(sp500):
    table = pd.concat(
        {"whole": 100 * sp500[:1500], "late": 100 * sp500[400:1400].iloc[np.arange(1000) % 37 > 0]}, axis=1
    )
    fit, days = risk.Garch().fit(table, nan_policy="omit"), table["late"].dropna()
    peer = arch_model(days).fit(disp="off", backcast=float(np.mean((days - float(fit.mu[1])) ** 2)))
    # The presample variance moves with mu here, and not in arch, which shifts the estimates by a trace of their errors.
    for name, expected in zip(("mu", "omega", "alpha", "beta"), peer.params, strict=True):
        assert abs(fit.params[name][1] - expected) < 0.02 * fit.stderr[name][1]
    assert_allclose(fit.loglik[1], peer.loglikelihood, atol=0.01)
    assert_allclose(fit.volatility[:, 1], peer.conditional_volatility.reindex(table.index), 2e-3)


@pytest.mark.parametrize(
    "estimator", [risk.Empirical(BOTH), slow(risk.PlugIn(BOTH, risk.Normal, "moments"))], ids=["sliding", "windows"]
)
def test_rolling_is_the_estimator_on_what_each_window_has(estimator, rng):
    x, window = ragged(rng), 30
    rolled = risk.rolling(estimator, x, window, nan_policy="omit")
    windows = np.lib.stride_tricks.sliding_window_view(x[:-1], window, 0).transpose(2, 0, 1)
    counts = np.isfinite(windows).sum(0)
    for name, direct in estimator(windows, nan_policy="omit").items():
        assert_allclose(rolled[name].value[window:], direct.value)
        assert_allclose(rolled[name].stderr[window:], direct.stderr)
        assert_array_equal(rolled[name].ok[window:], counts >= 2)
        assert_array_equal(rolled[name].reason[window:] == reason_of(Status.TOO_FEW), counts < 2)
        short = np.char.find(rolled[name].note[window:].astype(str), note_of(Caveat.SHORT_WINDOW)) >= 0
        assert_array_equal(short, (counts >= 2) & (counts < 15))


def test_rolling_var_on_real_gaps_is_pandas(sp500):
    losses = pd.concat({"late": sp500[300:700], "gone": sp500[:500].mask(np.arange(500) % 11 == 0)}, axis=1, sort=True)
    var = risk.VaR(0.95, method="linear")
    rolled = risk.rolling(var, losses, 100, nan_policy="omit", fewest=60, stderr=False)
    expected = losses.rolling(100, min_periods=60).quantile(0.95).shift()
    assert_allclose(rolled.value[100:], expected[100:], atol=1e-15)


def test_a_delisting_is_no_cause_for_a_warning(sp500):
    losses = sp500[:600].mask(np.arange(600) >= 500)
    assert risk.backtest(losses, 0.03, 0.99).observations == 500


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"nan_policy": "raise"}, ValueError, "row 0"),
        ({"nan_policy": "drop"}, ValueError, "one of"),
        ({"fewest": 31}, ValueError, "only 30"),
    ],
)
def test_bad_options_of_rolling(options, error, message, rng):
    with pytest.raises(error, match=message):
        risk.rolling(VAR, ragged(rng), 30, **options)


@given(st.integers(1, 20), st.integers(0, 99))
def test_windows_of_a_traced_width(width, seed):
    x = np.random.default_rng(seed).normal(size=20)
    windows = np.lib.stride_tricks.sliding_window_view(x, width)
    for kind in ("sum", "min"):
        assert_allclose(traced_sliding(kind, x, width)[: len(windows)], getattr(windows, kind)(-1), atol=1e-14)


traced_sliding = jax.jit(sliding, static_argnums=0)


@pytest.mark.parametrize("level, confidence", [(0.5, 0.95), (0.99, 0.95), (0.9, 0.5), (0.999, 0.999)])
def test_interval_ranks_are_binomial_quantiles(level, confidence):
    n = np.arange(1, 3000)
    expected = stats.binom.ppf((1 - confidence) / 2, n, level), stats.binom.ppf((1 + confidence) / 2, n, level) + 1
    assert_array_equal(interval_ranks(n, level, confidence), expected)
    assert_array_equal(traced_ranks(1.0 * n[::50], level, confidence), np.array(expected)[:, ::50])


traced_ranks = jax.jit(interval_ranks)


@pytest.mark.exhaustive
def test_an_empty_window_spoils_no_shared_derivative(rng):
    x = np.append(np.full(80, np.nan), rng.normal(size=120))

    def risk_at(decay, x, **options):
        return risk.rolling(risk.Filtered(ES, risk.Ewma(decay)), x, 50, stderr=False, **options).value[-60:].mean()

    assert_allclose(jax.grad(risk_at)(0.9, x, nan_policy="omit"), jax.grad(risk_at)(0.9, x[80:]))


@pytest.mark.exhaustive
def test_columns_that_are_estimated_one_by_one_keep_their_days_and_intervals(rng):
    x = ragged(rng)
    found, expected = (
        risk.Filtered(inner, risk.Ewma())(x, nan_policy="omit") for inner in (lambda z: risk.Empirical(VAR)(z), VAR)
    )
    assert_allclose(figures(found), figures(expected))
    assert_allclose(found.fit.volatility, expected.fit.volatility)
