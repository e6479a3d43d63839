"""Named laws, sweeps over a setting, and the truth of a forecast over several days."""

import pickle
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxrisk as risk

VAR = risk.VaR(0.9)
CALL = {"n": 20, "replications": 64, "chunk": 64}


def first(sample):
    return sample[0]


def laws():
    return {"normal": risk.Normal(), "exponential": risk.Exponential(2.0), "shifted": risk.Normal(5.0, 1.0)}


def test_each_law_has_its_own_samples_truth_and_exceedance(precision, key):
    study = risk.replicate({"var": VAR, "first": first}, laws(), **CALL | {"replications": 6400}, key=key)
    peers = [stats.norm(), stats.expon(scale=0.5), stats.norm(5.0)]
    assert study.values["var"].shape == (3, 6400) and study.values["var"].dtype == precision
    assert_allclose(study.truth["var"], [peer.ppf(0.9) for peer in peers], 1e-6)
    assert all(stats.kstest(x, peer.cdf).pvalue > 1e-4 for x, peer in zip(study.values["first"], peers, strict=True))
    assert np.abs(np.corrcoef(study.values["first"]) - np.eye(3)).max() < 4 / np.sqrt(6400)
    summary = study.summary()
    assert np.all(np.abs(summary["var"].exceedance - 3 / 21) < 4 * summary["var"].exceedance_mcse)  # the 18th of 20
    assert summary.to_pandas()["law"].tolist() == 2 * study.laws == 2 * list(laws())


def test_draws_follow_the_name_and_not_the_place(key):
    ways = {"var": VAR, "first": first}
    together = risk.replicate(ways, laws(), **CALL, key=key).values["first"]
    others = {"shifted": laws()["shifted"], "renamed": risk.Normal(), "normal": risk.Normal()}
    apart = risk.replicate(ways, others, **CALL, key=key).values["first"]
    assert_array_equal(apart[[2, 0]], together[[0, 2]])
    assert not np.isin(apart[1], together).any()


def test_truths_by_law_and_by_estimator(key):
    ways = {"var": VAR, "first": first}
    by_law = risk.replicate(ways, laws(), **CALL, key=key, truth={"shifted": 7.0}).truth
    assert_allclose(by_law["first"], [np.nan, np.nan, 7])
    assert_allclose(by_law["var"], [stats.norm.ppf(0.9), np.log(10) / 2, 7])
    study = risk.replicate(ways, laws(), **CALL, key=key, truth={"first": {"normal": 0, "exponential": 0.5}})
    assert_allclose(study.truth["first"], [0, 0.5, np.nan])
    assert_allclose(study.summary(truth={"first": [1, 2, 3]})["first"].truth, [1, 2, 3])
    with pytest.raises(ValueError, match="all of the laws"):
        study.summary(truth={"normal": 0.0})
    with pytest.raises(ValueError, match="estimators are .* and the laws"):
        study.summary(truth={"normal": 0.0, "shfted": 1.0})
    with pytest.raises(ValueError, match="both estimators and laws"):
        risk.replicate({"normal": first}, laws(), **CALL, key=key, truth={"normal": 0.0})


def shifted_sum(key, shape, loc):
    return (loc + jax.random.normal(key, shape) + jax.random.uniform(key, shape)).astype("float32")


@pytest.mark.exhaustive
def test_a_sampler_beside_a_law_is_drawn_again_in_the_precision_of_its_study(key):
    with jax.enable_x64(False):
        named = {"sampler": shifted_sum, "law": risk.Normal(np.array([0.0, 9.0]), 1.0)}
        study = risk.replicate(first, named, grid={"loc": [0.0, 9.0]}, **CALL, key=key, stderr=False)
    for index in ((0, 1, 3), (1, 1, 3)):
        assert study.sample(index)[0] == pytest.approx(study.values["estimate"][index]) and study.sample(index)[0] > 4


@pytest.mark.parametrize(
    "law, error, message",
    [
        (lambda: {}, ValueError, "at least one law"),
        (lambda: [risk.Normal()], TypeError, "dict that names"),
        (lambda: {"a": risk.Normal(), "b": risk.Normal(np.zeros(2), 1.0)}, ValueError, "one shape.*'b': .2,"),
        (lambda: {"a": risk.Normal(), "b": risk.Normal(np.float32(0), np.float32(1))}, ValueError, "one precision"),
    ],
)
def test_laws_that_cannot_share_a_study(law, error, message, key):
    with pytest.raises(error, match=message):
        risk.replicate(VAR, law(), **CALL, key=key)


@pytest.mark.exhaustive
@pytest.mark.parametrize("summary_only", [False, True])
def test_laws_processes_and_grids_mix(summary_only, key):
    mixed = {"normal": risk.Normal(0.0, np.array([1.0, 2.0])), "garch": risk.GarchProcess(0.1, 0.1, [0.5, 0.8])}
    call = {"n": [20, 30], "replications": 200, "key": key}
    together = risk.replicate(VAR, mixed, **call, summary_only=summary_only).summary()
    assert together["estimate"].bias.shape == (2, 2, 2)
    assert_allclose(
        together.to_pandas()[["scale", "beta"]][:4], [[1, np.nan], [2, np.nan], [np.nan, 0.5], [np.nan, 0.8]]
    )
    for i, name in enumerate(mixed):
        alone = risk.replicate(VAR, {name: mixed[name]}, **call).summary()["estimate"]
        for statistic, figures in together["estimate"].items():
            assert_allclose(figures[:, i], alone[statistic][:, 0], 1e-9, err_msg=statistic)


@pytest.mark.exhaustive
def test_a_slice_of_named_laws_differentiates_and_maps(key):
    def means(rate):
        named = {"exponential": risk.Exponential(rate), "normal": risk.Normal(0.0, 1 / rate)}
        study = risk.replicate(risk.ES(0.9), named, n=20, replications=range(5, 25), key=key)
        return study.values["estimate"].mean(-1)

    assert_allclose(jax.jit(jax.jacfwd(means))(2.0), -means(2.0) / 2)
    assert_allclose(jax.vmap(means)(jnp.array([2.0, 4.0])), [means(2.0), means(2.0) / 2])


def test_the_sample_of_a_failure_shows_why(key, tmp_path):
    def fussy(sample, key):
        return risk.Estimate(sample.sum() + jax.random.uniform(key), ok=sample[0] < 1)

    named = {"low": risk.Normal(np.array([0.0, 1.0]), 1.0), "high": risk.Normal(np.array([2.0, 3.0]), 1.0)}
    study = risk.replicate(fussy, named, n=[3, 4], replications=range(2**32 - 8, 2**32 + 8), key=key, stderr=False)
    study.save(tmp_path / "study")
    loaded, unpickled = risk.Study.load(tmp_path / "study"), pickle.loads(pickle.dumps(study))
    assert all(study.sample(index)[0] >= 1 for index in np.argwhere(~study.ok["estimate"])[::9])
    for index in np.argwhere(study.ok["estimate"])[::9]:
        sample, own_key = loaded.sample(index, law=named, return_key=True)
        assert_allclose(sample.sum() + jax.random.uniform(own_key), study.values["estimate"][tuple(index)])
    assert_array_equal(study.sample((-1, -1, -1, -1)), study.sample((1, 1, 1, 15)))
    with pytest.raises(TypeError, match="pass law="):
        unpickled.sample((0, 0, 0, 0))
    with pytest.raises(ValueError, match="'low' .*loc"):
        loaded.sample((0, 0, 0, 0), law={"low": named["high"]})
    for index in (3, (0, 0, 0, 16), (0, 0, 0, 0.5)):
        with pytest.raises(ValueError, match="shape is .2, 2, 2, 16"):
            study.sample(index)


class ScaledMean(risk.Estimator):
    traces = []

    def __init__(self, factor):
        self.factor = jnp.asarray(factor)

    def of_sample(self, sample, key, errors):
        self.traces.append(self.factor)
        return self.factor * sample.values.mean()


def test_estimators_that_differ_in_an_array_are_traced_as_one(key, monkeypatch):
    def traces_of(factors):
        monkeypatch.setattr(ScaledMean, "traces", [])
        ways = {f"{factor}": ScaledMean(factor) for factor in factors} | {"first": first}
        return risk.replicate(ways, risk.Normal(), **CALL, key=key, stderr=False), len(ScaledMean.traces)

    (_, few), (study, many) = traces_of([1.0, 2.0]), traces_of([1.0, 2.0, 3.0, 4.0, 5.0])
    assert many == few
    assert_allclose(
        [study.values[f"{factor}.0"] / study.values["1.0"] for factor in (2, 5)], np.repeat([[2], [5]], 64, 1)
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("wrap", [lambda peaks: peaks, lambda peaks: risk.Filtered(peaks, risk.Ewma())])
def test_a_sweep_over_tails_gives_what_each_gives_alone(wrap, precision, key):
    """The scenarios have ties, and 0.29 × 100 is just below 29 in binary."""
    ways = {f"{tail}": wrap(risk.PeaksOverThreshold(risk.VaR(0.99), tail=tail)) for tail in (0.29, 0.5, 0.15)}
    law = risk.Scenarios(stats.lomax(4).ppf(np.linspace(0, 0.999, 300)).astype(precision))
    together = risk.replicate(ways, law, n=100, replications=64, key=key)
    alone = risk.replicate({"0.29": ways["0.29"]}, law, n=100, replications=64, key=key)
    tolerance = 1e-3 if precision == np.float32 else 1e-9
    assert_array_equal(together.ok["0.29"], alone.ok["0.29"])
    assert_allclose(together.values["0.29"], alone.values["0.29"], tolerance)
    assert_allclose(together.stderrs["0.29"], alone.stderrs["0.29"], 10 * tolerance)
    assert alone.ok["0.29"].mean() > 0.8 and not np.allclose(together.values["0.5"], alone.values["0.29"], 1e-2)


@pytest.mark.exhaustive
def test_the_truth_of_several_days_is_that_of_the_normal_total(key):
    """Without alpha and beta the process is a Gaussian AR(1), whose total ahead is normal given the last loss."""
    phi, days = 0.6, 3
    measures = {"var": risk.VaR(0.95), "es": risk.ES(0.95)}
    ways = {"ahead": risk.Filtered(measures, risk.Ewma(), horizon=days, scenarios=100), "last": lambda x: x[-1]}
    study = risk.replicate(ways, risk.GarchProcess(1.0, 0.0, 0.0, phi=phi), n=50, replications=100, key=key)
    weights = np.cumsum(phi ** np.arange(days))  # of the shocks, the latest first
    total = stats.norm(study.values["last"] * phi * weights[-1], np.linalg.norm(weights))
    z = stats.norm.ppf(0.95)
    error = total.std()[0] * np.sqrt(0.05 * 0.95 / 2**15) / stats.norm.pdf(z)  # of one simulated VaR
    expected = {"var": total.ppf(0.95), "es": total.mean() + total.std() * stats.norm.pdf(z) / 0.05}
    for name, truth in expected.items():
        gaps = study.truth[f"ahead.{name}"] - truth
        assert abs(gaps.mean()) < 4 * gaps.std() / 10 and 0.7 * error < gaps.std() < 1.6 * error
    exceedance = total.sf(study.values["ahead.var"]).mean()
    assert study.summary()["ahead.var"].exceedance == pytest.approx(exceedance, abs=4 * 0.5 / np.sqrt(100 * 2**15))


@pytest.mark.exhaustive
def test_a_released_checkpoint_without_truths_ahead_resumes(float64, tmp_path, caplog):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "checkpoint-v3-ahead", tmp_path, dirs_exist_ok=True)
    estimator = risk.Filtered(VAR, risk.Ewma(), parametric=True, horizon=2, scenarios=100)
    call = {"n": 50, "replications": 16, "key": jax.random.key(0), "stderr": False, "chunk": 8}
    resumed = risk.replicate(estimator, risk.GarchProcess(0.05, 0.1, 0.85), **call, checkpoint=tmp_path)
    fresh = risk.replicate(estimator, risk.GarchProcess(0.05, 0.1, 0.85), **call)
    assert_allclose(resumed.values["estimate"], fresh.values["estimate"], 1e-9)
    assert np.isnan(resumed.truth["estimate"]) and "no truths for the days ahead" in caplog.text
