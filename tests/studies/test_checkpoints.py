import errno
import json
import os
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxrisk as risk
from jaxrisk.execution import runner
from jaxrisk.execution.chunks import Plan, size_lanes
from jaxrisk.numerics.random.streams import key_words
from jaxrisk.studies.kernel import StudyKernel
from jaxrisk.studies.sources import LawSource

FIXTURES = Path(__file__).parents[1] / "fixtures"


def run(folder=None, **changes):
    call = {
        "estimators": {"var": risk.Empirical(risk.VaR(0.9))},
        "law": risk.Exponential(np.array([1.0, 2.0])),
        "n": 20,
        "replications": 30,
        "key": jax.random.key(0),
        "chunk": 64,
    }
    return risk.replicate(**call | changes, checkpoint=folder)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def figures(study):
    """Those that a summary-only study has too."""
    return study.summary().to_pandas().loc[:, "n":"infinite"].to_numpy(float)


@pytest.mark.parametrize("summary_only", [False, True])
def test_extending_shortening_and_repeating(summary_only, tmp_path, monkeypatch):
    for replications in (1000, 2500, 700):
        assert_allclose(
            figures(run(tmp_path, replications=replications, summary_only=summary_only)),
            figures(run(replications=replications)),
            1e-9,
        )
    monkeypatch.setattr(runner, "run", None)  # nothing is left to compute
    assert run(tmp_path, replications=2500, summary_only=summary_only).replications == 2500


@pytest.mark.parametrize(
    "changes, named",
    [
        ({"key": jax.random.key(1)}, "key"),
        ({"n": 21}, "in n"),
        ({"law": risk.Exponential(np.array([1.0, 2.5], np.float32))}, "precision"),
        ({"estimators": {"var": risk.Empirical(risk.VaR(0.91))}}, "estimators"),
        ({"stderr": False}, "confidence"),
        ({"estimators": {"var": risk.Empirical(risk.VaR(0.9, method="linear"))}}, "estimators"),
    ],
)
def test_another_study_is_refused_and_nothing_is_touched(changes, named, tmp_path):
    run(tmp_path)
    for _ in ("with the manifest", "without it"):
        before = contents(tmp_path)
        for different in (changes, {"law": risk.Exponential(np.array([1.0, 2.0 + 1e-12]))}):
            with pytest.raises(ValueError, match="different study") as error:
                run(tmp_path, **different)
            assert (named if different is changes else "law") in str(error.value)
        assert contents(tmp_path) == before
        (tmp_path / "study.npz").unlink(missing_ok=True)


def test_damage_is_found_and_recomputed(tmp_path, rng):
    expected = run(replications=90)
    for replications in (30, 60, 90):
        run(tmp_path, replications=replications)
    for name, sound in contents(tmp_path).items():
        flips = [bytes([*sound[:i], sound[i] ^ 0x10, *sound[i + 1 :]]) for i in rng.integers(len(sound), size=15)]
        for damaged in (b"", sound[:-40], *flips):
            (tmp_path / name).write_bytes(damaged)
            assert_array_equal(figures(run(tmp_path, replications=90)), figures(expected))
        (tmp_path / name).write_bytes(sound)


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    run(tmp_path)
    before = contents(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match="No space.*resumes"):
            run(tmp_path, replications=60)
    assert contents(tmp_path) == before
    assert_array_equal(run(tmp_path, replications=60).values["var"], run(replications=60).values["var"])


@pytest.mark.parametrize("summary_only", [False, True])
def test_save_and_load(summary_only, tmp_path):
    study = run(n=[20, 21], summary_only=summary_only)
    study.save(tmp_path / "study")
    loaded = risk.Study.load(tmp_path / "study")
    assert str(loaded.summary()) == str(study.summary()) and loaded.metadata == study.metadata
    assert (
        loaded.metadata["key"] == [0, 0]
        and loaded.metadata["precision"] == "float64"
        and loaded.metadata["versions"]["jax"] == jax.__version__
    )


def test_files_that_cannot_be_read_say_why(tmp_path):
    header = np.frombuffer(json.dumps({"format": "jaxrisk-study", "version": 99}).encode(), np.uint8)
    np.savez(tmp_path / "newer.npz", header=header)
    np.savez(tmp_path / "pickled.npz", header=np.array([{}], object))
    for name, message in (("newer.npz", "upgrade"), ("pickled.npz", "not a saved"), (".", "folder")):
        with pytest.raises(ValueError, match=message):
            risk.Study.load(tmp_path / name)


def test_version_one_keeps_opening_and_resuming(tmp_path):
    saved = risk.Study.load(FIXTURES / "study-v1.npz")
    assert saved.values["var"].shape == (2, 30)
    assert_allclose(figures(saved), figures(run()), 1e-12)
    shutil.copytree(FIXTURES / "checkpoint-v1", tmp_path, dirs_exist_ok=True)
    assert_allclose(figures(run(tmp_path, replications=50)), figures(run(replications=50)), 1e-12)
    assert all(
        int(path.name.split("-")[1]) >= 30
        for path in tmp_path.glob("n*")
        if not (FIXTURES / "checkpoint-v1" / path.name).exists()
    )


def test_replications_do_not_repeat_past_two_to_the_32(key):
    kernel = StudyKernel(
        (risk.Empirical(risk.ES(0.5)),), LawSource(risk.Exponential(jnp.ones(2))), key_words(key), 4, None
    )

    def values(*spans):
        plan = Plan((jax.devices()[0],), 16, 4, 1)
        return np.concatenate(list(runner.run(kernel, list(spans), 2, plan, lambda _, records: records[0]["value"])))

    across = values(range(2**32 - 8, 2**32 + 8))
    assert_array_equal(across[8:], values(range(2**32, 2**32 + 8)))
    assert len(np.unique([across, values(range(8), range(2**33, 2**33 + 8))])) == 64


def test_chunks_follow_the_cache_or_the_memory():
    assert size_lanes("cpu", 16_000, 2**34) <= 256 < 2**16 <= size_lanes("accelerator", 16_000, 2**34)
    assert size_lanes("cpu", 16_000, 10**6) == size_lanes("accelerator", 16_000, 10**6) == 4


def test_a_summary_only_study_of_version_1_opens_whole():
    saved, fresh = (study.summary().to_pandas() for study in (risk.Study.load(FIXTURES / "summary-v1.npz"), run()))
    fresh = fresh.loc[:, :"infinite"]
    misses = list(fresh.filter(like="miss_"))  # it did not count them
    assert len(misses) == 4 and saved[misses].isna().all(axis=None)
    assert_allclose(*(table.drop(columns=["estimator", *misses]).to_numpy(float) for table in (saved, fresh)), 1e-9)
