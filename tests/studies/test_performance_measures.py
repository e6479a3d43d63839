"""Medians, failures, paired comparisons, and the tables and plots that show them."""

import pickle
import re
import shutil
import subprocess

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxrisk as risk
from jaxrisk.studies.statistics import medians, paired

N, CELLS, REPLICATIONS = 9, 400, 500
AWKWARD = "[50%_a&b] #1 {x} ~^\\ <σ> ϵ t₃² r*"


def mean(sample):
    return risk.Estimate(sample.mean(), sample.std(ddof=1) / 3)


def half(sample):
    """The mean of four, shifted."""
    return risk.Estimate(sample[:4].mean() + 0.1, 0.5)


def wild(sample):
    """The mean, but at times infinite, and at times failed; by chances that are independent of it."""
    contrast = (sample[0] - sample[1]) / np.sqrt(2)
    value = jnp.where(contrast > stats.norm.isf(0.02), jnp.inf, sample.mean())
    return risk.Estimate(value, 1 / 3, ok=contrast > stats.norm.ppf(0.1))


def run(law, **changes):
    call = {"n": N, "replications": REPLICATIONS, "key": jax.random.key(0), "truth": 0.0, "chunk": 256} | changes
    return risk.replicate({"mean": mean, "half": half, AWKWARD: wild}, law, **call)


@pytest.fixture(scope="module")
def repeated():
    """One design in many cells, so that the spread over the cells is the real Monte Carlo error."""
    with jax.enable_x64(True):
        return run(risk.Normal(np.zeros(CELLS), 1.0))


def assert_errors_cover(statistics, name, expected):
    z = (statistics[name] - expected) / statistics[f"{name}_mcse"]
    assert abs(np.mean(np.abs(z) < 1.96) - 0.95) < 4 * np.sqrt(0.95 * 0.05 / CELLS), name
    assert abs(statistics[name].mean() - expected) < 4 * statistics[name].std() / np.sqrt(CELLS), name
    assert_allclose(statistics[name].std(), np.sqrt(np.mean(statistics[f"{name}_mcse"] ** 2)), 4 / np.sqrt(2 * CELLS))


def test_medians_and_their_errors(repeated):
    summary = repeated.summary()
    z = stats.norm.ppf(0.975)
    assert_errors_cover(summary["half"], "median_bias", 0.1)
    assert_errors_cover(summary["mean"], "median_absolute_error", stats.norm.ppf(0.75) / 3)
    assert_errors_cover(summary["mean"], "interval_length", 2 * z * np.sqrt(stats.chi2.median(8) / 8) / 3)
    low, high = repeated.intervals["mean"]
    assert_allclose(high - low, 2 * z * repeated.stderrs["mean"])


def test_infinite_estimates_spoil_the_means_alone(repeated):
    statistics = repeated.summary()[AWKWARD]
    assert_array_equal(statistics.infinite, np.isinf(repeated.values[AWKWARD]).sum(-1))
    assert np.isinf(statistics.bias[statistics.infinite > 0]).all()
    assert_errors_cover(statistics, "median_bias", stats.norm.ppf(0.5 / (1 - 0.02 / 0.9)) / 3)
    (counts,) = repeated.reasons[AWKWARD].values()
    assert_array_equal(counts, statistics.failures)
    assert repeated.reasons["mean"] == {}


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.floats(-1e300, 1e300) | st.sampled_from([np.nan, np.inf, 1.0]), min_size=1, max_size=30))
def test_a_median_is_numpys(values):
    present = [value for value in values if not np.isnan(value)]
    median, _ = medians.median_with_error(np.array([values]))
    assert_allclose(median, np.median(present) if present else np.nan, atol=1e-300)


def test_paired_errors_cover_as_they_claim(repeated):
    comparison = repeated.compare("mean")
    assert list(comparison) == ["half", AWKWARD]
    covered = stats.norm(0.1, 0.5).cdf(0.979982) - stats.norm(0.1, 0.5).cdf(-0.979982)
    assert_errors_cover(comparison["half"], "bias_difference", 0.1)
    assert_errors_cover(comparison["half"], "mse_difference", 1 / 4 + 0.01 - 1 / 9)
    assert_errors_cover(comparison["half"], "coverage_difference", covered - 1 + 2 * stats.t.sf(1.959964, 8))
    assert_errors_cover(comparison["half"], "relative_precision", 4 / 9)
    assert_array_equal(comparison[AWKWARD].pairs, repeated.ok[AWKWARD].sum(-1))
    summary = repeated.summary()
    assert_allclose(comparison["half"].mse_difference, summary["half"].rmse ** 2 - summary["mean"].rmse ** 2)


def test_the_error_of_the_relative_precision_needs_no_normal_estimates(rng):
    shared, own = rng.laplace(size=(2, CELLS, 4000))

    def record(values):
        return {"value": values, "status": np.zeros(values.shape), "truth": np.zeros((CELLS, 1))}

    ratio, error = paired.statistics(record(shared + own), record(shared))["relative_precision"]
    assert_errors_cover({"ratio": ratio, "ratio_mcse": error}, "ratio", 0.5)


def test_failures_are_counted_under_the_estimators_own_reasons(key):
    peaks, law = risk.PeaksOverThreshold(risk.VaR(0.99), threshold=1.0), risk.Normal()
    study = risk.replicate(peaks, law, n=40, replications=64, key=key, stderr=False)
    samples = np.stack([study.sample(i) for i in range(64)], 1)
    (too_few,) = (count for reason, count in study.reasons["estimate"].items() if reason.startswith("too few"))
    assert too_few == np.sum((samples > 1).sum(0) < 5) > 0 and len(study.reasons["estimate"]) > 1
    assert sum(study.reasons["estimate"].values()) == study.summary()["estimate"].failures
    assert f"{too_few} failed: too few losses" in str(study.summary())


def test_a_summary_only_study_counts_and_says_what_it_cannot_give(repeated, float64):
    study = run(risk.Normal(np.zeros(CELLS), 1.0), summary_only=True)
    summary = study.summary()
    assert_array_equal(summary[AWKWARD].infinite, repeated.summary()[AWKWARD].infinite)
    np.testing.assert_equal(study.reasons, repeated.reasons)
    assert "no median_bias" in str(summary)
    for ask in (
        lambda: summary["mean"].median_bias,
        lambda: summary["mean"]["interval_length_mcse"],
        lambda: summary.to_latex(["median_bias"]),
        lambda: study.compare("mean"),
        lambda: study.intervals,
        lambda: risk.plots.performance(study, "median_absolute_error"),
        lambda: risk.plots.ranked_intervals(study, "mean"),
    ):
        with pytest.raises((AttributeError, KeyError, ValueError), match="summary_only=True"):
            ask()


@pytest.fixture(scope="module")
def section():
    with jax.enable_x64(True):
        scales = {"narrow_$": risk.Normal(0.0, np.array([1.0, 1e-12])), "wide": risk.Normal(0.0, np.array([2.0, 1e20]))}
        return run(scales, n=[N, 5])


def test_the_latex_table_has_each_figure_in_its_row(section):
    summary = section.summary()
    lines = summary.to_latex(["rmse", "failures"]).splitlines()
    rows = [line.removesuffix(r" \\").split(" & ") for line in lines if line.endswith(r" \\")]
    assert rows[0] == ["law", "scale", "$n$", "estimator", "RMSE", "failures"] and len(rows) == 1 + 2 * 2 * 2 * 3
    assert [row[:4] for row in rows[1:5:3]] == [[r"narrow\_\$", "1", "9", "mean"], ["", "", "5", "mean"]]
    assert rows[13][:4] == ["wide", "2", "9", "mean"] and rows[3][4] == r"$\infty$"
    digits = re.fullmatch(r"\$([\d.]+)\(\d+\)\$", rows[16][4])[1]
    assert float(digits) == pytest.approx(summary["mean"].rmse[1, 1, 0], abs=1e-3)
    assert "median bias" in summary.to_latex() and "relative precision" in section.compare("mean").to_latex()
    with pytest.raises(ValueError, match="no statistic 'rsme'"):
        summary.to_latex("rsme")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_table_compiles(section, tmp_path):
    tables = section.summary().to_latex(caption="All $n$") + section.compare(AWKWARD).to_latex()
    document = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{tables}\end{{document}}"
    (tmp_path / "table.tex").write_text(document, "utf-8")
    done = subprocess.run(["pdflatex", "-halt-on-error", "table.tex"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_performance_has_a_panel_for_each_law_and_a_curve_for_each_estimator(section):
    panels = risk.plots.performance(section, "coverage")
    assert [panel.get_title() for panel in panels] == [r"narrow_\$", "wide"]
    curve = next(bars for bars in panels[1].containers if bars.get_label() == "half, scale = 2")
    statistics = section.summary()["half"]
    assert_allclose(curve[0].get_xydata().astype(float), np.c_[[5, N], statistics.coverage[::-1, 1, 0]])
    assert_allclose(np.ptp(curve[2][0].get_segments(), axis=1)[:, 1], 4 * statistics.coverage_mcse[::-1, 1, 0])
    by_scale = risk.plots.performance(section.compare("mean"), "mse_difference", against="scale")
    assert by_scale[0].get_xlabel() == "scale" and len(by_scale[0].containers) == 2 * 2
    panels[0].figure.canvas.draw()
    with pytest.raises(ValueError, match="2 axes"):
        risk.plots.performance(section, ax=panels[0])
    plt.close("all")


def test_ranked_intervals_put_the_misses_last(section):
    ax = risk.plots.ranked_intervals(section, "half", cell=(0, 0, 0))
    covering, missing = (np.array(lines.get_segments()) for lines in ax.collections)
    assert len(covering) == round(REPLICATIONS * section.summary()["half"].coverage[0, 0, 0])
    assert len(covering) + len(missing) == REPLICATIONS and covering[:, 0, 1].max() < missing[:, 0, 1].min()
    assert np.all(missing[:, 0, 0] * missing[:, 1, 0] > 0)
    assert np.all(np.diff(np.abs(covering[:, :, 0].mean(1))) >= 0)
    assert risk.plots.coverage(section).get_xlabel() == "n, law, scale"
    plt.close("all")


def test_each_panel_has_the_parameters_of_its_own_law():
    laws = {"near": risk.Normal(0.0, np.array([1.000001, 1.000002])), "moved": risk.Normal(np.array([3.0, 1.0]), 1.0)}
    near, moved = risk.plots.performance(run(laws), "bias")
    assert (near.get_xlabel(), moved.get_xlabel()) == ("scale", "loc")
    assert_allclose(
        moved.containers[0][0].get_xydata().astype(float), [[1, 1], [3, 3]], atol=4 / np.sqrt(N * REPLICATIONS)
    )
    study = run(laws, n=[N, 5])
    legends = [panel.get_legend().get_texts()[1].get_text() for panel in risk.plots.performance(study)]
    assert legends == ["mean, scale = 1.000002", "mean, loc = 1"] and "& 1.000002 &" in study.summary().to_latex()
    plt.close("all")


def test_an_infinite_estimate_of_an_infinite_truth_has_no_error():
    record = {"value": np.array([[np.inf, np.inf, 1.0]]), "status": np.zeros((1, 3))}
    assert medians.statistics(record, np.array([np.inf]))["median_bias"][0] == 0


def test_summaries_unpickle_also_from_earlier_releases(section):
    summary = section.summary()
    assert str(pickle.loads(pickle.dumps(summary))) == str(summary)
    older = object.__new__(type(summary))
    older.__setstate__({"_statistics": dict(summary), "_labels": {"n": np.full((2, 2, 2), N)}, "_title": "older"})
    assert str(older).startswith("older") and len(older.to_pandas()) == 3 * 8
