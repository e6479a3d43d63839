"""A checkpoint resumes the study that it belongs to, in every later release, and no other."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import saved_studies
from numpy.testing import assert_allclose, assert_array_equal

import jaxrisk as risk
from jaxrisk.core.pytree import Module
from jaxrisk.execution import runner
from jaxrisk.factors.dcc.likelihood import Parameters
from jaxrisk.factors.dcc.process import DCCProcess
from jaxrisk.studies import storage
from jaxrisk.studies.checkpoint import fingerprint
from jaxrisk.studies.describing import description

NAMES = list(saved_studies.calls())
WITH_USER_CODE = ("own-law", "own-code", "books", "sizes")
SETTINGS = {"k": 1.0}


@pytest.fixture
def calls(float64):
    return saved_studies.calls()


@pytest.fixture
def released(tmp_path):
    """The checkpoints as the first release saved them; and in the folder "v3", as the second did."""
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures" / "checkpoints-v1.zip", tmp_path)
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures" / "checkpoints-v3.zip", tmp_path / "v3")
    return tmp_path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def saved_values(folder, n):
    (piece,) = folder.glob(f"n{n}-*")
    return storage.read(piece, "checkpoint")[1]["value/0"]


@pytest.mark.parametrize("name", [name for name in NAMES if name not in WITH_USER_CODE])
def test_released_checkpoints_are_recognised(name, calls, released, monkeypatch):
    monkeypatch.setattr(runner, "run", None)  # nothing is left to compute
    for folder in (released / name, released / "v3" / name):
        study = risk.replicate(**{"truth": 0.0} | calls[name], checkpoint=folder)
        if name != "tallies":
            assert_array_equal(next(iter(study.values.values())).ravel(), saved_values(folder, 60).ravel())


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", NAMES)
def test_released_checkpoints_extend_with_the_same_draws(name, calls, released):
    call = {"truth": 0.0} | calls[name] | {"replications": 2 * saved_studies.REPLICATIONS}
    fresh = risk.replicate(**call).summary()
    for folder in (released / name, released / "v3" / name):
        before = contents(folder)
        extended = risk.replicate(**call, checkpoint=folder)
        assert before.items() <= contents(folder).items()
        for estimator in set(extended.truth) - {"garch"}:  # its search has been corrected since
            assert_allclose(extended.summary()[estimator].mean, fresh[estimator].mean, 1e-7, err_msg=estimator)


def test_a_released_tally_counts_the_misses_of_its_new_replications(calls, released):
    call = calls["tallies"] | {"replications": 200}
    resumed = risk.replicate(**call, checkpoint=released / "tallies").summary()["estimate"]
    first, whole = (risk.replicate(**calls["tallies"] | {"replications": r}).summary()["estimate"] for r in (8, 200))
    assert_allclose(resumed.coverage, whole.coverage)
    assert_allclose(192 * resumed.miss_below, 200 * whole.miss_below - 8 * first.miss_below)
    assert resumed.miss_below > 0


def test_a_released_checkpoint_of_filtered_says_that_its_errors_are_older(calls, released, caplog):
    risk.replicate(**{"truth": 0.0} | calls["in-time"], checkpoint=released / "in-time")
    assert caplog.text.count("leave out the volatility model's own") == 1


def test_released_checkpoints_of_user_code_resume_and_refuse_an_edit(calls, released, caplog):
    def top_mean(sample):
        return jnp.sort(sample)[-max(2, int(len(sample) * 0.10)) :].mean()

    before = contents(released / "sizes")
    with pytest.raises(ValueError, match="your own functions"):
        risk.replicate(**calls["sizes"] | {"estimators": top_mean}, checkpoint=released / "sizes")
    assert contents(released / "sizes") == before
    study = risk.replicate(**calls["sizes"], checkpoint=released / "sizes")
    assert_array_equal(study.values["estimate"][1], saved_values(released / "sizes", 200)[0])
    assert "only by name and by their first results" in caplog.text


def test_every_setting_of_every_part_is_described(calls):
    def walk(node):
        if isinstance(node, Module) and type(node) in described:
            seen.add(type(node))
            stored = {path.split(".")[0] for path in description.settings_of(type(node)).values()}
            assigned = set(vars(node)) - {"_settings"}
            assert assigned <= stored and all(hasattr(node, name) for name in stored), type(node)
        for child in vars(node).values() if isinstance(node, Module) else jax.tree.leaves(node, is_module):
            if child is not node:
                walk(child)

    def is_module(node):
        return isinstance(node, Module)

    described, seen = {cls for cls, _ in description._PARTS.values()}, set()
    walk([[call["estimators"], call["law"]] for call in calls.values()])
    walk([risk.GNormal(1.0, 2.0), risk.WorstCase([risk.Normal()]), risk.Egarch(), risk.Aparch()])
    walk(risk.GarchProcess(0.05, 0.1, 0.85, innovations=risk.SkewStudentT(5.0, 0.1)))
    walk([risk.MultivariateNormal(0.0, [[1.0]]), risk.MultivariateT(4.0, 0.0, [[1.0]]), risk.factors.GarchCopula()])
    walk(risk.Copula(risk.Normal(), [[1.0]]))
    walk([risk.Layer(risk.Weibull(1.0)), risk.Burr(1.0, 1.0), risk.InverseGaussian(1.0, 1.0), risk.Poisson(1.0)])
    walk(risk.Compound(risk.NegativeBinomial(1.0, 1.0), risk.Exponential(1.0)))
    walk(risk.PeaksOverThreshold(risk.VaR(0.99), tail=0.1))
    walk([risk.factors.DCC(), risk.Multivariate(jnp.mean), risk.Bayesian(risk.Garch())])
    margins, half = risk.GarchProcess(np.ones(2), 0.1, 0.8), jnp.asarray(0.4)
    process = DCCProcess(margins, Parameters(half, half, None), jnp.eye(2), levels=None, names=None)
    walk(process @ [1.0, 1.0])
    public = [getattr(module, name) for module in (risk, risk.factors) for name in module.__all__]
    parts = {cls for cls in public if isinstance(cls, type) and issubclass(cls, Module)}
    bases = {risk.Law, risk.Measure, risk.Estimator, risk.Volatility, risk.Process}
    assert parts - seen == bases | {risk.Sample, risk.Estimate, risk.Fit, risk.Chains}


def test_a_description_does_not_follow_a_renamed_class():
    estimator = risk.PlugIn(risk.VaR(0.9), risk.Gumbel)
    before = json.dumps(description.describe(estimator))
    names = {cls: cls.__name__ for cls in (risk.PlugIn, risk.VaR, risk.Gumbel)}
    try:
        for cls in names:
            cls.__name__ = "Renamed"
        assert json.dumps(description.describe(estimator)) == before
    finally:
        for cls, name in names.items():
            cls.__name__ = name


def named(fn):
    fn.__name__ = "estimator"
    return fn


def run(folder, estimators, law=None, **changes):
    call = {"n": 20, "replications": 30, "key": jax.random.key(0), "chunk": 16, "stderr": False} | changes
    return risk.replicate(estimators, law or risk.Normal(), **call, checkpoint=folder)


RARE_EDITS = {
    "swapped terms": (
        lambda s: jnp.where(s.max() > 5.5, s.max() - s.min(), s.mean()),
        lambda s: jnp.where(s.max() > 5.5, s.min() - s.max(), s.mean()),
    ),
    "swapped constants": (lambda s: jnp.clip(s.max(), -30.0, 20.0), lambda s: jnp.clip(s.max(), -20.0, 30.0)),
    "one entry of a long array": (
        lambda s: jnp.minimum(s.max(), 0 * s[0] + np.full(5000, 9.0)).min(),
        lambda s: jnp.minimum(s.max(), 0 * s[0] + np.where(np.arange(5000) == 2500, 8.0, 9.0)).min(),
    ),
    "at the second size": (
        lambda s: jnp.minimum(s.max(), 9.0),
        lambda s: jnp.minimum(s.max(), 9.0 if len(s) == 20 else 8.0),
    ),
}


@pytest.mark.parametrize("edit", RARE_EDITS)
def test_an_edit_that_the_first_results_do_not_show_is_refused(edit, tmp_path):
    original, edited = map(named, RARE_EDITS[edit])
    sizes = [20, 21] if "size" in edit else 20
    run(tmp_path, original, n=sizes)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="your own functions"):
        run(tmp_path, edited, n=sizes, replications=60)
    assert contents(tmp_path) == before
    assert run(tmp_path, original, n=sizes, replications=60).replications == 60


class Capped(saved_studies.Logistic):
    def quantile(self, p):
        return jnp.minimum(jnp.log(p / (1 - p)), 20 * SETTINGS["k"])


def scaled_max(sample):
    return jnp.minimum(sample.max(), 20 * SETTINGS["k"])


def capped_sampler(key, shape):
    return jnp.minimum(jax.random.uniform(key, shape), 20 * SETTINGS["k"])


@pytest.mark.parametrize("parts", [(scaled_max,), (jnp.max, Capped(0.0, 1.0)), (jnp.max, capped_sampler)])
def test_a_change_of_what_the_code_reads_is_refused(parts, tmp_path, monkeypatch):
    run(tmp_path, *parts)
    monkeypatch.setitem(SETTINGS, "k", 10.0)
    with pytest.raises(ValueError, match="your own functions"):
        run(tmp_path, *parts, replications=60)
    monkeypatch.undo()
    assert run(tmp_path, *parts, replications=60).replications == 60


def test_under_other_versions_the_code_is_compared_in_full_from_then_on(tmp_path, monkeypatch):
    run(tmp_path, scaled_max)
    monkeypatch.setattr(fingerprint, "_library_digest", lambda: "another release")
    run(tmp_path, scaled_max)
    monkeypatch.setitem(SETTINGS, "k", 10.0)
    with pytest.raises(ValueError, match="your own functions"):
        run(tmp_path, scaled_max, replications=60)


def capped_var(sample):
    return jnp.minimum(risk.VaR(0.9)(sample), 20 * SETTINGS["k"])


def upgrade(monkeypatch):
    """As if the library, and with it the trace of a function that calls it, had changed."""
    traced = fingerprint._digest
    monkeypatch.setattr(fingerprint, "_library_digest", lambda: "another release")
    monkeypatch.setattr(fingerprint, "_digest", lambda *args: traced(*args)[::-1])


@pytest.mark.parametrize("parts", [(capped_var,), (jnp.max, Capped(0.0, 1.0)), (jnp.max, capped_sampler)])
def test_after_an_upgrade_an_edit_of_what_the_code_reads_is_refused(parts, tmp_path, monkeypatch, caplog):
    run(tmp_path, *parts)
    upgrade(monkeypatch)
    with monkeypatch.context() as edit, pytest.raises(ValueError, match="your own functions"):
        edit.setitem(SETTINGS, "k", 10.0)
        run(tmp_path, *parts, replications=60)
    assert run(tmp_path, *parts, replications=60).replications == 60 and not caplog.text


@pytest.mark.parametrize("edit", RARE_EDITS)
def test_after_an_upgrade_an_edit_of_the_code_is_refused(edit, tmp_path, monkeypatch):
    original, edited = map(named, RARE_EDITS[edit])
    run(tmp_path, original)
    upgrade(monkeypatch)
    with pytest.raises(ValueError, match="your own functions"):
        run(tmp_path, edited, replications=60)


@pytest.mark.exhaustive
def test_another_process_finds_the_same_code_the_same(tmp_path):
    script = """
import sys, jax, jax.numpy as jnp, jaxrisk as risk, saved_studies
def estimator(sample, key):
    walk = jax.lax.scan(lambda total, x: (total + jax.nn.softplus(x),) * 2, 0 * sample[0], sample)[1]
    return risk.ES(0.9)(jax.random.permutation(key, walk)) + jax.lax.cond(sample[0] > 0, jnp.sum, jnp.median, sample)
named = {"own": estimator, "fitted": risk.PlugIn(lambda law: law.quantile(0.9), risk.Normal, "moments")}
risk.replicate(named, saved_studies.Logistic(0.0, 1.0), n=20, replications=int(sys.argv[2]), key=jax.random.key(0),
               stderr=False, checkpoint=sys.argv[1])
"""
    upgraded = """
from jaxrisk.studies.checkpoint import fingerprint
fingerprint._library_digest, fingerprint._digest = lambda: "another release", lambda *args: "other traces"
"""
    for replications, preamble in (("30", ""), ("60", ""), ("90", upgraded)):
        command = [sys.executable, "-c", preamble + script, tmp_path, replications]
        done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
        assert done.returncode == 0 and "It is resumed" not in done.stderr, done.stderr
