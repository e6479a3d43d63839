"""Compiled programs on disk: found again when nothing has changed, and never when something has."""

import os
import pickle
import subprocess
import sys
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxrisk as risk
from jaxrisk.cli.main import main
from jaxrisk.compilation import cache, naming, programs
from jaxrisk.compilation.folder import Folder

X = np.random.default_rng(0).normal(size=50)
ESTIMATOR = risk.PlugIn(risk.VaR(0.9), risk.Normal, "moments")
EXPECTED = stats.norm(X.mean(), X.std()).ppf(0.9)
posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs file modes")


@pytest.fixture
def restart(monkeypatch):
    """Forgets the programs in memory, as a new process would."""
    monkeypatch.setattr(programs, "_STORE", programs._Store())
    return lambda: monkeypatch.setattr(programs, "_STORE", programs._Store())


@pytest.fixture
def folder(tmp_path, restart):
    return risk.enable_compilation_cache(tmp_path / "programs")


def test_a_program_of_the_librarys_is_found_without_tracing(folder, restart, key, monkeypatch, compiles_nothing):
    def results():
        study = risk.replicate(ESTIMATOR, risk.Normal(), n=10, replications=8, key=key, truth=0.0)
        return ESTIMATOR(X), study.values["estimate"]

    first, values = results()
    restart()
    monkeypatch.setattr(risk.PlugIn, "of_sample", None)
    with compiles_nothing():
        again, same = results()
    assert_allclose(again.value, EXPECTED)
    assert repr(again) == repr(first)
    assert_array_equal(same, values)


def test_another_level_precision_or_setting_is_another_program(folder, restart):
    for level in (0.9, 0.5):
        restart()
        assert risk.Empirical(risk.VaR(level))(X, stderr=False).value == np.sort(X)[round(50 * level) - 1]
    restart()
    assert risk.Empirical(risk.VaR(0.5))(X.astype(np.float32), stderr=False).value.dtype == np.float32
    usual = naming.context_key(X)
    with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):
        assert naming.context_key(X) != usual


def test_a_users_code_is_found_by_what_it_does(folder, restart, compiles_nothing):
    def mean_of(factor):
        restart()
        shares = np.full(500, factor / 500)  # large enough for JAX to keep out of the program's text
        return risk.PlugIn(lambda law: (shares * law.loc).sum(), risk.Normal, "moments")(X, stderr=False).value

    assert_allclose([mean_of(2.0), mean_of(3.0)], np.array([2, 3]) * X.mean())
    with compiles_nothing():
        assert_allclose(mean_of(2.0), 2 * X.mean())


def own(x):
    return x


class OwnNormal(risk.Normal):
    fit_ceilings = {}


@pytest.mark.parametrize(
    "part", [own, partial(own), lru_cache(own), jax.jit(own), jax.tree_util.Partial(own), OwnNormal, OwnNormal()]
)
def test_no_name_stands_for_a_users_code(part):
    assert naming.described(jax.tree.structure([risk.Normal()])) is not None
    assert naming.described((part, jax.tree.structure([part]))) is None


def programs_in(folder):
    """The entries that are no kernels."""
    return [entry for entry in folder.iterdir() if not Folder(folder, 10**9).read(entry.stem).startswith(b"\x7fELF")]


def test_a_host_callback_is_not_kept(folder):
    def through_the_host(law):
        return jax.pure_callback(np.negative, law.loc, law.loc)

    assert_allclose(risk.PlugIn(through_the_host, risk.Normal, "moments")(X, stderr=False).value, -X.mean())
    assert not programs_in(folder)


def test_a_damaged_entry_costs_only_time_and_is_replaced(folder, restart, compiles_nothing):
    ESTIMATOR(X)
    (entry,) = programs_in(folder)
    whole = entry.read_bytes()
    for damaged in (whole[:-9], whole[:999] + bytes([whole[999] ^ 1]) + whole[1000:], b""):
        entry.write_bytes(damaged)
        assert Folder(folder, 10**9).read(entry.stem) is None
    Folder(folder, 10**9).write(entry.stem, pickle.dumps((b"no program", None, "cpu", [0])))
    restart()
    assert_allclose(ESTIMATOR(X).value, EXPECTED)
    restart()
    with compiles_nothing():
        assert_allclose(ESTIMATOR(X).value, EXPECTED)


def test_a_folder_that_cannot_be_written_costs_only_time(folder, tmp_path):
    folder.rmdir()
    folder.write_text("in the way")
    assert_allclose(ESTIMATOR(X).value, EXPECTED)
    assert risk.enable_compilation_cache(folder / "below") is None
    with pytest.raises(ValueError, match="max_bytes must be a number of bytes"):
        risk.enable_compilation_cache(tmp_path, max_bytes=-1)


def test_the_least_recently_used_entries_go_and_other_files_stay(tmp_path, rng):
    folder, names = Folder(tmp_path, 3500), [letter * 64 for letter in "abcd"]
    (tmp_path / "notes.program").write_bytes(rng.bytes(5000))
    for age, name in enumerate(names[:3]):
        folder.write(name, rng.bytes(1000))
        os.utime(tmp_path / f"{name}.program", (age, age))
    assert folder.read(names[0])
    folder.write(names[3], rng.bytes(1000))
    assert sorted(path.name[0] for path in tmp_path.iterdir()) == ["a", "c", "d", "n"]


@posix
def test_entries_are_private_and_one_that_others_could_write_is_not_run(folder):
    Folder(folder, 10**6).write("a" * 64, b"code")
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode | entry.stat().st_mode) & 0o077 == 0
    entry.chmod(0o666)
    assert Folder(folder, 10**6).read(entry.stem) is None


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have their cache folder elsewhere")
def test_the_command_line_caches_unless_told_not_to(tmp_path, monkeypatch, restart, capsys):
    (file := tmp_path / "losses.csv").write_text("loss\n" + "\n".join(map(str, X)))
    command = ["estimate", str(file), "--level", "0.9"]
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert main([*command, "--no-cache"]) == 0 and not (tmp_path / "home").exists()
    printed = capsys.readouterr()
    assert main(command) == 0 and list((tmp_path / "home" / "jaxrisk").iterdir())
    assert capsys.readouterr() == printed
    monkeypatch.setenv("XDG_CACHE_HOME", str(file))
    assert main(command) == 0 and capsys.readouterr() == printed
    assert main([*command, "--cache", str(file / "below")]) == 1 and "below" in capsys.readouterr().err
    assert main([*command, "--cache", str(tmp_path), "--no-cache"]) == 2


SCRIPT = """
import sys, jax, numpy as np, jaxrisk as risk
jax.config.update("jax_num_cpu_devices", int(sys.argv[2]))
before = dict(jax.config.values)
risk.enable_compilation_cache(sys.argv[1])
assert dict(jax.config.values) == before
x = np.random.default_rng(0).standard_t(5, (300, 300))
both = {"var": risk.VaR(0.9), "es": risk.ES(0.9)}
print(risk.Garch().fit(x).beta.sum(), risk.PlugIn(both, risk.Normal, "moments")(x[:, 0]))
print(risk.Revalued(both, risk.ZeroBonds([1.0], [1.0]).value, risk.factors.Historical())(0.05 + 0.001 * x[:, :1]))
print(risk.replicate(both, risk.Gumbel(), n=[20, 30], replications=64, key=jax.random.key(0)).summary())
"""


@pytest.mark.exhaustive
@pytest.mark.parametrize("devices", [1, 2])
def test_another_process_finds_every_program_and_prints_the_same(tmp_path, devices):
    def run():
        done = subprocess.run([sys.executable, "-c", SCRIPT, tmp_path, str(devices)], capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout, {entry.name: entry.stat().st_ino for entry in tmp_path.iterdir()}

    first = run()
    assert len(first[1]) >= 4 and run() == first


def test_the_cache_leaves_transformations_alone(folder):
    assert_allclose(jax.jit(lambda x: ESTIMATOR(x).value)(jnp.asarray(X)), EXPECTED)
    assert not programs_in(folder)


def test_source_that_changed_after_its_import_turns_the_cache_off(tmp_path, monkeypatch):
    monkeypatch.setattr(naming, "_IMPORTED_AT", 0)
    monkeypatch.setattr(naming, "installation", naming.installation.__wrapped__)
    assert risk.enable_compilation_cache(tmp_path) is None


def test_the_cache_stands_aside_for_jaxs_own(folder, tmp_path):
    assert cache.is_enabled()
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "jax"))
    try:
        assert not cache.is_enabled()
    finally:
        jax.config.update("jax_compilation_cache_dir", None)


@pytest.mark.exhaustive
def test_a_program_that_calls_lapack_runs_in_a_process_that_has_compiled_none(tmp_path):
    script = f"""
import jax, jaxrisk as risk
risk.enable_compilation_cache({str(tmp_path)!r})
print(risk.MultivariateNormal(0.0, [[2.0, 1.0], [1.0, 2.0]]).sample(jax.random.key(0)))
"""
    first, again = (subprocess.run([sys.executable, "-c", script], check=True, capture_output=True) for _ in range(2))
    assert first.stdout == again.stdout and list(tmp_path.iterdir())
