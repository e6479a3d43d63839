import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxrisk as risk
from jaxrisk.data.labels import require_date_order


@pytest.mark.parametrize(
    "measure", [risk.VaR(0.9), risk.VaR(0.93, method="linear"), risk.ES(0.87), risk.Expectile(0.9137)], ids=repr
)
@pytest.mark.parametrize(
    "precision", [np.float64, pytest.param(np.float32, marks=pytest.mark.exhaustive)], indirect=True
)
def test_each_entry_is_the_estimate_from_the_window_before_it(measure, precision, rng):
    """The expectile's level is odd so that it equals no loss, where its standard error has two one-sided values."""
    x = np.round(rng.normal(size=(137, 3)), 1).astype(precision)
    x[60, 1], x[90, 2], x[20, 2] = np.nan, np.inf, -np.inf
    forecast = risk.rolling(risk.Empirical(measure), x, window=30)
    alone = risk.Empirical(measure)(np.moveaxis(np.lib.stride_tricks.sliding_window_view(x[:-1], 30, axis=0), -1, 0))
    assert np.isnan(forecast.value[:30]).all() and not forecast.ok[:30].any()
    assert_allclose([forecast.value[30:], forecast.stderr[30:]], [alone.value, alone.stderr], 1e-4, 1e-6)
    assert_array_equal(forecast.ok[30:], alone.ok)


@pytest.mark.parametrize("level, window", [(0.8, 251), (0.5, 200)])
def test_deep_tails_roll_exactly(level, window, rng):
    x = np.round(rng.standard_t(4, (700, 2)), 2)
    windows = np.lib.stride_tricks.sliding_window_view(x[:-1], window, axis=0)
    forecast = risk.rolling(risk.VaR(level), x, window, stderr=False)
    assert_array_equal(forecast.value[window:], np.quantile(windows, level, -1, method="inverted_cdf"))


def test_pandas_in_and_out(sp500):
    frame = pd.DataFrame({"long": sp500, "short": -sp500})
    forecast = risk.rolling(risk.Empirical(risk.VaR(0.99, method="linear")), frame, window=250, stderr=False)
    pd.testing.assert_frame_equal(forecast.value, frame.rolling(250).quantile(0.99).shift())
    assert forecast.stderr.isna().all(axis=None)
    with pytest.raises(ValueError, match="date order"):
        risk.rolling(jnp.mean, sp500[::-1], 250)
    with pytest.raises(ValueError, match="window"):
        risk.rolling(jnp.mean, sp500[:250], 250)


@pytest.mark.parametrize(
    "build",
    [
        lambda: risk.Empirical(risk.ES(0.9)),
        lambda: risk.MaxMean(risk.VaR(0.9), 10),
        lambda: risk.MaxMean(risk.VaR(0.9), "auto", mean="ar1"),
        lambda: risk.Filtered(risk.Empirical(risk.VaR(0.9)), risk.Ewma()),
        lambda: risk.Revalued(risk.VaR(0.9), jnp.sum, risk.factors.PlugInNormal(), changes="absolute", scenarios=200),
    ],
)
def test_changing_the_future_changes_no_forecast(build, key, rng):
    x = rng.normal(size=(130, 2))
    changed = np.concatenate([x[:77], 1e6 * x[77:]])
    before, after = (risk.rolling(build(), series, 50, key=key, stderr=False).value for series in (x, changed))
    assert_array_equal(before[:78], after[:78])
    assert np.all(before[85:] != after[85:])


def test_rolling_under_grad_and_with_any_chunk(rng):
    x = rng.normal(size=40)
    slopes = jax.jit(jax.grad(lambda x: risk.rolling(risk.Empirical(risk.VaR(0.95)), x, 10).value[25]))(x)
    assert_array_equal(slopes, x == x[15:25].max())
    assert_allclose(risk.rolling(jnp.mean, x, 10, chunk=7).value[10:], np.convolve(x[:-1], np.full(10, 0.1), "valid"))


def test_labels_that_rise_or_are_no_dates_pass_and_others_do_not():
    months = pd.date_range("1965", "1985", freq="MS")
    for index in (months.strftime("%b-%y"), months.strftime("%m/%d/%y"), ["12/30", "12/31", "01/02"], [3, 1, 2]):
        require_date_order(pd.Series(1.0, index), "losses")
    falling = months[::-1]
    for index in (
        ["2020-01-02", "2020-03-02", "2020-02-03"],
        [*falling.strftime("%Y-%m-%d"), "Total"],
        falling.strftime("%Y%m").astype(int),
        falling.strftime("%b %Y"),
        falling.to_period("Q").astype(str),
        pd.CategoricalIndex(falling),
        pd.MultiIndex.from_arrays([falling, range(len(falling))]),
    ):
        with pytest.raises(ValueError, match="date order"):
            require_date_order(pd.Series(1.0, index), "losses")


def test_newest_first_is_refused_for_any_kind_of_date(sp500):
    days = sp500.index[:30]
    texts = [days.strftime(form) for form in ("%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y", "%b %d, %Y")]
    for index in (days, days.to_period("D"), days.date, *texts, days.strftime("%Y%m%d").astype(int)):
        series = pd.Series(np.arange(30.0), index)[::-1]
        assert risk.Ewma().fit(series[::-1]).ok
        for call in (
            lambda x: risk.rolling(jnp.mean, x, 5),
            lambda x: risk.backtest(x, 1.0, 0.9),
            risk.Ewma().fit,
            risk.MaxMean(risk.VaR(0.9), 5),
        ):
            with pytest.raises(ValueError, match="date order"):
                call(series)
