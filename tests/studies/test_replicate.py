import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxrisk as risk
from jaxrisk.studies.statistics import tally


def table_estimators():
    return {
        "bayes": risk.Predictive(risk.VaR(0.95), risk.ExponentialGamma(2.0, 4.0)),
        "sample": risk.Empirical(risk.VaR(0.95)),
    }


def first(sample):
    return sample[0]


def assert_near(statistics, name, expected):
    assert np.all(np.abs(statistics[name] - expected) < 4 * statistics[f"{name}_mcse"])


def test_table_one_against_its_closed_forms(precision, key):
    study = risk.replicate(
        table_estimators(), risk.Exponential(jnp.array([0.3, 1.5])), n=20, replications=100_000, key=key
    )
    assert study.values["bayes"].shape == study.stderrs["sample"].shape == (2, 100_000)
    assert study.values["bayes"].dtype == precision
    bayes, sample = study.summary().values()
    assert_near(bayes, "mean", [10.3086, 2.5285])
    assert_near(bayes, "rmse", [2.1984, 0.6867])
    assert_near(sample, "mean", [8.6591, 1.7318])
    assert_near(sample, "rmse", [2.8955, 0.5791])
    assert_near(sample, "exceedance", 2 / 21)
    assert_near(sample, "coverage", stats.binom.sf(16, 20, 0.95))  # from the 17th value up


def test_monte_carlo_errors_match_the_spread_over_cells(key):
    summary = risk.replicate(
        table_estimators()["bayes"], risk.Exponential(jnp.full(400, 0.6)), n=20, replications=500, key=key
    ).summary()["estimate"]
    for name in ("mean", "rmse", "sd", "stderr", "coverage", "exceedance"):
        assert_allclose(summary[name].std(), summary[f"{name}_mcse"].mean(), 4 / np.sqrt(2 * 400))


@pytest.mark.simulation
def test_port_pirie_interval_covers_less_than_it_claims(port_pirie, key, rng):
    estimator = risk.PlugIn(risk.VaR(0.99), risk.Gumbel)
    summary = risk.replicate(estimator, estimator(port_pirie).law, n=65, replications=40_000, key=key).summary()[
        "estimate"
    ]
    low, high = estimator(rng.gumbel(3.86944, 0.19489, (65, 10_000))).interval()
    assert abs(summary.coverage - np.mean((low < 4.76596) & (high > 4.76596))) < 4 * np.sqrt(5) * summary.coverage_mcse
    assert summary.coverage < 0.95 - 4 * summary.coverage_mcse and summary.failures == 0


@pytest.mark.parametrize(
    "law", [lambda: risk.Gumbel(jnp.zeros(3), 2.0), lambda: risk.Gamma(jnp.array([0.5, 2, 3]), 1.0)]
)
def test_samples_depend_on_neither_chunk_nor_total(law, precision, key):
    whole = risk.replicate(first, law(), n=7, replications=1000, key=key).values["estimate"]
    assert_array_equal(
        risk.replicate(first, law(), n=7, replications=333, key=key, chunk=48).values["estimate"], whole[:, :333]
    )


def test_cells_sizes_and_replications_are_independent_and_estimators_share_samples(key):
    study = risk.replicate(
        {"a": first, "b": lambda x: 2 * x[0], "c": lambda x: x[1]},
        risk.Normal(jnp.zeros((2, 2)), 1.0),
        n=[3, 4],
        replications=50_001,
        key=key,
    )
    a = study.values["a"]
    assert a.shape == (2, 2, 2, 50_001) and len(np.unique(a)) == a.size
    assert_array_equal(2 * a, study.values["b"])
    rows = np.concatenate([a[..., 1:], a[..., :-1], study.values["c"][..., 1:]]).reshape(-1, 50_000)
    for values in (rows, rows**2):
        assert np.abs(np.corrcoef(values) - np.eye(24)).max() < 4.5 / np.sqrt(50_000)


def test_a_users_sampler_grid_and_estimate(key):
    def mean(sample):
        return risk.Estimate(sample.mean(), sample.std(ddof=1) / np.sqrt(5), ok=sample[0] - sample[1] < 0)

    study = risk.replicate(
        {"mean": mean, "noise": lambda sample, key: jax.random.uniform(key)},
        lambda key, shape, loc: loc + jax.random.normal(key, shape),
        grid={"loc": [0.0, 5.0]},
        n=5,
        replications=20_000,
        key=key,
        truth={"mean": [0.0, 5.0]},
    )
    summary = study.summary()
    assert_near(summary["mean"], "coverage", 1 - 2 * stats.t.sf(1.959964, 4))
    assert_near(summary["mean"], "failures", 10_000)
    assert_near(summary["noise"], "sd", 12**-0.5)
    assert_near(study.summary(truth=0.0)["mean"], "bias", [0, 5])
    frame = summary.to_pandas()
    assert list(frame["loc"]) == [0, 5, 0, 5] and frame["bias"].isna().tolist() == [False, False, True, True]
    assert "coverage" in str(summary) and "exceedance" not in str(summary)


def test_mixtures_and_affine_laws_on_a_grid(key):
    law = 2 - risk.Mixture(risk.Normal(jnp.array([[0.0, 4.0], [1.0, 9.0], [2.0, 2.0]]), 1.0), [3, 1])
    assert_near(
        risk.replicate(jnp.mean, law, n=10, replications=5000, key=key).summary()["estimate"], "mean", [1, -1, 0]
    )


def test_summary_only_gives_the_same_summary(precision, key):
    call = {"law": risk.Exponential(jnp.array([0.3, 1.5])), "n": 20, "replications": 100_000, "key": key}
    full, running = (risk.replicate(table_estimators(), **call, summary_only=flag) for flag in (False, True))
    assert_allclose(
        *(study.summary().to_pandas().loc[:, "n":"infinite"].astype(float) for study in (full, running)), 1e-9
    )
    with pytest.raises(AttributeError, match="summary_only"):
        running.values  # noqa: B018


def test_tallies_merge_without_cancellation(rng):
    x = (1e6 + rng.gumbel(size=(1, 3000))).astype(np.float32)
    total = tally.empty(1)
    for part in np.split(x, [1, 10, 2000], axis=1):
        total = tally.merge(total, tally.tally({"value": part, "ok": part > 0}, np.zeros(1)))
    assert_allclose(total[0, 2:, 0] / 3000, [stats.moment(x[0].astype(float), k) for k in (2, 3, 4)], 1e-8)


def test_a_study_differentiates_in_the_law(key):
    def mean_estimate(rate):
        return (
            risk.replicate(risk.ES(0.9), risk.Exponential(rate), n=20, replications=100, key=key)
            .values["estimate"]
            .mean()
        )

    value, slope = jax.jit(jax.value_and_grad(mean_estimate))(2.0)
    assert_allclose([value, slope], [mean_estimate(2.0), -value / 2])


def test_new_keys_parameters_and_totals_compile_nothing(compiles_nothing):
    risk.replicate(table_estimators(), risk.Exponential(0.5), n=20, replications=10_000, key=jax.random.key(0))
    with compiles_nothing():
        risk.replicate(table_estimators(), risk.Exponential(0.7), n=20, replications=25_000, key=jax.random.key(1))


def test_progress_goes_to_standard_error_and_starts_where_a_checkpoint_ended(key, capsys, tmp_path, monkeypatch):
    def shown(replications, **options):
        risk.replicate(first, risk.Exponential(), n=2, replications=replications, key=key, chunk=5, **options)
        out, err = capsys.readouterr()
        assert not out
        return err

    assert not shown(10, checkpoint=tmp_path)
    lines = shown(40, checkpoint=tmp_path, progress=True).splitlines()
    assert [line.split(" after ")[0] for line in lines] == ["replicate: 25%", "replicate: 100%"]
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert "100%" in (bar := shown(10, progress=True)) and "after" not in bar and not shown(10, progress=False)


@pytest.mark.parametrize(
    "changes, error, message",
    [
        ({"n": 0}, ValueError, "n must"),
        ({"n": 1}, ValueError, "at least 2"),
        ({"replications": 2.5}, TypeError, "whole"),
        ({"key": 0}, TypeError, "key"),
        ({"truth": [1, 2]}, ValueError, "truth"),
        ({"law": risk.Normal}, TypeError, "parameters"),
        ({"estimators": lambda x: np.sort(x)[0]}, TypeError, "jax.numpy"),
        ({"estimators": lambda x: x}, ValueError, "one number"),
        ({"replications": 10**13}, ValueError, "TB.*summary_only"),
        ({"n": 10**12}, ValueError, "n must be at most"),
        ({"n": 2 * 10**9, "memory": 1e10}, ValueError, "GB.*memory="),
        ({"n": 10**6, "memory": 1e6}, ValueError, "1 MB"),
    ],
)
def test_bad_requests_are_refused(changes, error, message, key):
    call = {"estimators": risk.Empirical(risk.VaR(0.9)), "law": risk.Normal(), "n": 5, "replications": 3, "key": key}
    with pytest.raises(error, match=message):
        risk.replicate(**call | changes)


@pytest.mark.simulation
def test_the_interval_of_a_shortfall_from_ten_heavy_losses_covers(key):
    """A normal interval covers about 80% here."""
    study = risk.replicate(risk.ES(0.99), risk.Lomax(np.array([5.0, 50.0])), n=1000, replications=10_000, key=key)
    assert np.all(np.abs(study.summary()["estimate"].coverage - 0.95) < 0.025)


def with_own_mean(key, shape):
    """Each replication has a mean of its own, 10 standard deviations apart."""
    first, second = jax.random.split(key)
    law = risk.Normal(10 * jax.random.normal(first), 1.0)
    return law.loc + jax.random.normal(second, shape), law


@pytest.mark.parametrize("summary_only", [False, True])
@pytest.mark.exhaustive
def test_each_replication_is_judged_against_its_own_truth(summary_only, key, tmp_path):
    """The median of a normal law with a known scale is the mean of 16 losses, whose error is exactly 1/4."""
    estimator = risk.PlugIn(risk.VaR(0.5), risk.Normal, "moments", fixed={"scale": 1.0})
    risk.replicate(estimator, with_own_mean, n=16, replications=20_000, key=key, summary_only=summary_only).save(
        tmp_path / "s.npz"
    )
    study = risk.Study.load(tmp_path / "s.npz")
    found = study.summary()["estimate"]
    for name, expected in {"bias": 0, "rmse": 0.25, "sd": 0.25, "coverage": 0.95, "exceedance": 0.5}.items():
        assert abs(found[name] - expected) < 4 * found[f"{name}_mcse"] < 0.01, name
    if not summary_only:
        assert_allclose(found.truth, study.truth["estimate"].mean())
        assert_allclose(found.bias, (study.values["estimate"] - study.truth["estimate"]).mean())
        assert study.summary(truth=0.0)["estimate"].rmse > 9
