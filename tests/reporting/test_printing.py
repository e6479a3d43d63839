"""Results print for people, and go to pandas under their columns' names."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from IPython.core.formatters import DisplayFormatter
from numpy.testing import assert_allclose

import jaxrisk as risk

VAR = risk.VaR(0.9)
PLUGIN = risk.PlugIn(VAR, risk.Normal, "moments")


@pytest.fixture
def frame(rng):
    table = pd.DataFrame(rng.normal(size=(60, 2)), pd.bdate_range("2020", periods=60), ["a<b", "gap"])
    table.iloc[40, 1] = np.nan
    return table


def cells(result, line):
    return [cell.strip() for cell in repr(result).splitlines()[line].split("|")]


def test_an_estimate_shows_its_measure_method_interval_and_parameters(frame):
    estimate = PLUGIN(frame)
    assert repr(estimate).startswith("Normal fitted by moments\n") and str(estimate) == repr(estimate)
    row = dict(zip(cells(estimate, 1), cells(estimate, 3), strict=True))
    assert (row["column"], row["measure"], row["ok"]) == ("a<b", "VaR(0.9)", "yes")
    shown = [float(row[name]) for name in ("value", "95% from", "to", "scale")]
    assert_allclose(shown, [estimate.value[0], *np.array(estimate.interval())[:, 0], frame["a<b"].std(ddof=0)], 1e-4)
    assert "Interval: normal" in repr(estimate) and "Failed: the sample holds NaN" in repr(estimate)


def test_to_pandas_keeps_the_names(frame):
    table = PLUGIN(frame).to_pandas()
    assert table.index.equals(frame.columns) and table["ok"].tolist() == [True, False]
    assert list(table) == ["value", "stderr", "low", "high", "loc", "scale", "ok", "reason", "note"]
    assert_allclose(table.loc["a<b", "loc"], frame["a<b"].mean())
    assert not table.loc["a<b", "reason"] and "NaN" in table.loc["gap", "reason"]
    assert PLUGIN(frame["a<b"]).to_pandas().index.tolist() == ["a<b"]
    assert risk.fit(risk.Normal, frame, "moments").estimate(VAR).to_pandas().index.equals(frame.columns)
    assert risk.Ewma().fit(frame).to_pandas()["n"].to_dict() == {"a<b": 60, "gap": 60}


def test_several_measures_print_as_one_table_in_a_notebook_too(frame):
    estimates = risk.PlugIn({"low": VAR, "high": risk.VaR(0.99)}, risk.Normal, "moments")(frame)
    assert [cells(estimates, line)[:3] for line in (3, 6)] == [["low", "a<b", "VaR(0.9)"], ["high", "gap", "VaR(0.99)"]]
    assert estimates.to_pandas().loc[("high", "a<b"), "value"] == estimates["high"].value[0]
    for result in (estimates, estimates["low"]):
        shown = DisplayFormatter().format(result)[0]
        assert shown["text/plain"] == repr(result) and "a&lt;b</td>" in shown["text/html"]


def test_a_long_table_shows_its_ends_and_loses_no_row_in_pandas():
    estimate = risk.Estimate(np.arange(600.0).reshape(200, 3), 1.0)
    assert len(repr(estimate).splitlines()) < 20 and cells(estimate, -2)[:2] == ["199, 2", "599"]
    assert estimate.to_pandas().loc[(100, 1), "value"] == 301


def test_a_forecast(frame):
    forecast = risk.rolling(VAR, frame, 30)
    assert repr(forecast).startswith("Forecasts of VaR(0.9) from windows of 30 days")
    assert cells(forecast, 4)[:5] == ["gap", "11", "19", "2020-02-12", "2020-02-26"]
    pd.testing.assert_frame_equal(forecast.to_pandas().xs("value", axis=1, level=1), forecast.value)
    assert list(risk.rolling(VAR, frame["gap"].to_numpy(), 30).to_pandas()) == [
        "value",
        "stderr",
        "ok",
        "reason",
        "note",
    ]


def test_chains(rng):
    draws = {"rate": rng.normal(3.0, size=(4, 500)), "x": rng.normal(size=(4, 500, 2))}
    chains = risk.Chains(jax.tree.map(jnp.asarray, draws), jnp.full(4, 0.3))
    table = chains.to_pandas()
    assert table.index.tolist() == ["rate", "x[0]", "x[1]"]
    assert_allclose(
        table.loc["x[1]", ["mean", "97.5%", "ess"]],
        [draws["x"][..., 1].mean(), np.quantile(draws["x"][..., 1], 0.975), chains.ess["x"][1]],
    )
    assert repr(chains).startswith("4 chains of 500 draws, 30% accepted") and "<table>" in chains._repr_html_()


def test_names_take_no_part_in_transformations(frame):
    first, second = (
        PLUGIN(frame),
        risk.PlugIn(risk.VaR(0.99), risk.Normal, "moments")(frame.set_axis(["c", "d"], axis=1)),
    )
    assert jax.tree.structure(first) == jax.tree.structure(second)
    same = jax.jit(lambda estimate: estimate)
    assert "a<b" not in repr(same(first)) + repr(same(second))
    for placeholder in (jax.eval_shape(same, first), jax.tree.map(np.shape, first), jax.tree.map(lambda _: 0, first)):
        assert repr(placeholder).startswith("Estimate(value=")


def test_levels_and_nested_labels_show_by_name_and_large_values_with_their_error(frame):
    table = (1e5 + frame.dropna()).set_axis(pd.MultiIndex.from_tuples([("a", 1), ("a", 2)]), axis=1)
    estimate = risk.PlugIn(risk.VaR([0.5, 0.9]), risk.Normal, "moments")(table)
    assert cells(estimate, 6)[:2] == ["a, 2", "VaR(0.9)"]
    assert abs(float(cells(estimate, 6)[2]) - estimate.value[1, 1]) < estimate.stderr[1, 1] / 10
    assert estimate.to_pandas().loc[("a", 2, 1), "value"] == estimate.value[1, 1]


def test_a_result_of_a_lambda_pickles(frame):
    estimate = risk.PlugIn(lambda law: law.loc, risk.Normal, "moments")(frame)
    assert repr(pickle.loads(pickle.dumps(estimate))) == repr(estimate)
