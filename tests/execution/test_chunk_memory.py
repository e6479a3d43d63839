"""A chunk is sized by what its compiled program needs, and is halved if the memory runs out all the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrisk as risk
from jaxrisk.core import platform
from jaxrisk.estimators.function import as_estimator
from jaxrisk.execution import chunks, runner


def median_distance(x):
    """It holds n² numbers, which no guess from the sample's size foresees."""
    return jnp.median(jnp.abs(x[:, None] - x[None]))


def study(key, estimator=median_distance, **options):
    return risk.replicate(estimator, risk.Normal(np.zeros(3)), n=40, replications=100, key=key, stderr=False, **options)


@pytest.fixture
def needs(monkeypatch):
    """Those of each program that is tried."""
    seen, plain = [], chunks.bytes_needed
    monkeypatch.setattr(chunks, "bytes_needed", lambda compiled: seen.append(plain(compiled)) or seen[-1])
    monkeypatch.setattr(platform, "cores", lambda: 1)
    return seen


def test_a_study_keeps_to_its_budget(needs, key):
    expected = study(key).values["estimate"]
    assert_allclose(study(key, memory=5e5).values["estimate"], expected, 1e-14)
    assert needs[1] > 5e5 > needs[-1] > 1e5


def test_a_budget_that_no_chunk_meets_is_told(needs, key):
    with pytest.warns(UserWarning, match="however small it is"):
        study(key, memory=5e3)


def test_a_direct_call_on_an_accelerator_is_cut_to_the_memory(needs, monkeypatch, rng):
    x = rng.normal(size=(40, 4000))
    expected = np.median(np.abs(x[:, None] - x[None]).reshape(-1, 4000), 0)
    monkeypatch.setattr(platform, "name_of", lambda device: "gpu")
    monkeypatch.setattr(chunks, "device_memory_bytes", lambda device: 3 * 10**7)
    assert_allclose(as_estimator(median_distance)(x, stderr=False).value, expected)
    assert needs[0] > 1.5e7 > needs[-1]


class Fragile:
    """A compiled program that fails from its third run on."""

    def __init__(self, compiled, message):
        self.compiled, self.message, self.runs = compiled, message, 0
        self.memory_analysis = compiled.memory_analysis

    def __call__(self, *args):
        self.runs += 1
        if self.runs > 2:
            raise jax.errors.JaxRuntimeError(self.message)
        return self.compiled(*args)


@pytest.mark.parametrize("summary_only", [False, True])
def test_a_study_goes_on_with_half_the_chunk_when_the_memory_runs_out(summary_only, monkeypatch, key):
    def prepare(kernels, plans, columns):
        tried.append(plans[0].lanes)
        for ready in plain(kernels, plans, columns):
            yield ready._replace(compiled=Fragile(ready.compiled, message)) if plans[0].lanes > 4 else ready

    def run():
        return study(key, risk.ES(0.9), chunk=16, summary_only=summary_only).summary().to_pandas()

    monkeypatch.setitem(chunks._PIECE_WORK, "cpu", 1)
    monkeypatch.setitem(chunks._PIECE_WORK, "accelerator", 1)
    expected, plain, tried, message = run(), runner.prepare, [], "RESOURCE_EXHAUSTED: Out of memory"
    monkeypatch.setattr(runner, "prepare", prepare)
    assert_allclose(run().select_dtypes("number"), expected.select_dtypes("number"), 1e-10)
    assert tried == [16, 8, 4]
    message = "INTERNAL: anything else"
    with pytest.raises(jax.errors.JaxRuntimeError, match="anything else"):
        run()
