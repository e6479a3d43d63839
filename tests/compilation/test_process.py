"""What the process around the library may be like: long-lived, strict, on a mesh, or under a memory limit."""

import gc
import subprocess
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import public_calls
import pytest
from numpy.testing import assert_array_equal

import jaxrisk as risk
from jaxrisk.compilation import programs
from jaxrisk.core import kernel_mode, memory


@pytest.mark.skipif(not programs.memory_maps(), reason="the system does not show its memory maps")
@pytest.mark.exhaustive
@pytest.mark.parametrize("way", ["direct", "vmap", "rolling"])
def test_old_programs_make_room_for_new_ones(way, rng, monkeypatch, compiles_nothing):
    estimator = risk.PlugIn(risk.VaR(0.9), risk.Normal, "moments")
    run = {
        "direct": lambda x: estimator(np.tile(x[:, None], len(x))),
        "vmap": lambda x: jax.vmap(estimator)(x[None]),
        "rolling": lambda x: risk.rolling(estimator, x, len(x) - 1),
    }[way]
    run(rng.normal(size=10))
    monkeypatch.setattr(programs, "_MOST_MAPS", 60_000)  # whatever earlier tests have left
    gc.collect()
    store, counts = programs._Store(), [programs.memory_maps()]
    monkeypatch.setattr(programs, "_STORE", store)
    for n in range(11, 14):
        run(rng.normal(size=n))
        counts.append(programs.memory_maps())
    grown = counts[-1] - counts[0]
    monkeypatch.setattr(programs, "_MAPS_TO_FREE", 0)
    monkeypatch.setattr(programs, "_MOST_MAPS", counts[0] + grown * 3 // 4)
    store._most_maps = 0
    store.make_room()
    assert programs.memory_maps() <= counts[0] + grown * 3 // 4 < counts[-1]
    with compiles_nothing():
        run(rng.normal(size=13))


@pytest.mark.exhaustive
@pytest.mark.skipif(not programs.memory_maps(), reason="the system does not show its memory maps")
def test_a_loop_over_shapes_stays_under_its_bound(rng, monkeypatch):
    """With a bound that a few programs reach; `benchmarks.long_process` runs the real one."""
    monkeypatch.setattr(kernel_mode, "is_switched_off", lambda: True)  # a kernel's few maps are lost among malloc's
    estimator = risk.PlugIn(risk.ES(0.975), risk.Gumbel, "moments")
    estimator(rng.gumbel(size=(20, 2)))
    monkeypatch.setattr(programs, "_MOST_MAPS", 60_000)
    monkeypatch.setattr(programs, "_STORE", programs._Store())
    gc.collect()
    start = programs.memory_maps()
    estimator(rng.gumbel(size=(20, 3)))
    each = programs.memory_maps() - start
    monkeypatch.setattr(programs, "_MOST_MAPS", start + 4 * each)
    monkeypatch.setattr(programs, "_MAPS_TO_FREE", 2 * each)
    monkeypatch.setattr(programs, "_STORE", programs._Store())
    for columns in range(4, 16):
        assert estimator(rng.gumbel(size=(20, columns))).ok.all()
        assert programs.memory_maps() < start + 7 * each


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", public_calls.CALLS)
def test_strict_promotion_rules(name):
    def first(x):
        return jax.tree.leaves(public_calls.CALLS[name](x))[0].sum()

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        fn = first if name in ("metropolis", "dynamic student") else jax.grad(first)
        assert jax.eval_shape(fn, public_calls.table(np.float32)).dtype == np.float32


def test_strict_promotion_changes_no_result():
    estimate = public_calls.CALLS["empirical es"]
    expected = estimate(public_calls.table())
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        jax.tree.map(assert_array_equal, estimate(public_calls.table()), expected)


@pytest.mark.exhaustive
@pytest.mark.parametrize("part", range(4))
def test_sharded_inputs_and_a_mesh(part):
    """Every estimator and driver, in parts that the workers can share."""
    names = [*public_calls.CALLS, *public_calls.ON_THE_HOST][part::4]
    subprocess.run([sys.executable, Path(public_calls.__file__), *names], check=True)


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_raw_keys_of_four_words(kind):
    with jax.default_prng_impl(kind):
        raw, typed = jax.random.PRNGKey(3), jax.random.key(3)
        assert_array_equal(risk.Gumbel().sample(raw, 4), risk.Gumbel().sample(typed, 4))
    assert jnp.isfinite(risk.Gumbel().sample(raw, 4)).all()


@pytest.mark.parametrize("statistics", [None, {}, {"bytes_limit": 0}, {"bytes_in_use": 5}])
def test_a_gpu_without_statistics_gets_a_safe_budget(statistics):
    gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: statistics)
    assert memory.device_memory_bytes(gpu) == 2**31
    gpu.memory_stats = lambda: {"bytes_limit": 80 * 10**9}
    assert memory.device_memory_bytes(gpu) == 80 * 10**9


@pytest.mark.parametrize(
    "membership, files",
    [
        ("0::/slurm/job_7/step_0/task_0", {"slurm/job_7/memory.max": 4000, "slurm/job_7/step_0/memory.max": "max"}),
        ("0::/a/b", {"a/b/memory.max": 4000, "a/memory.max": 9000, "a/other/memory.max": 5}),
        ("0::/not/mounted/here", {"memory.max": 4000}),
        (
            "5:cpu,cpuacct:/x\n4:memory:/slurm/uid_1/job_7",
            {"memory/slurm/uid_1/job_7/memory.limit_in_bytes": 4000, "memory/memory.limit_in_bytes": 2**63 - 4096},
        ),
    ],
)
def test_the_limit_of_the_process_own_control_group(membership, files, tmp_path):
    for name, text in ({f"sys/fs/cgroup/{k}": v for k, v in files.items()} | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(memory.cgroup_limits(tmp_path)) == 4000
