"""Kernels as machine code: their memory, their lifetime, the disk cache, other processors, and doing without them."""

import ctypes
import gc
import mmap
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from both_ways import built, compiled, left_to_xla, logged, needs_kernels, of_rows, without_kernels
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxrisk as risk
from jaxrisk.compilation import programs
from jaxrisk.compilation.kernels import call_frame, handler, machine, runtime

pytestmark = [needs_kernels, pytest.mark.cpu]
X = stats.gumbel_r(1, 2).rvs((45, 3), random_state=0)
EXPECTED = stats.gumbel_r.fit(X[:, 0])


def fitted(x=X[:, 0]):
    return [np.asarray(value) for value in risk.fit(risk.Gumbel, x).params.values()]


def run(script, **environment):
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def guarded(array, at_end):
    """A copy that touches a page which may be neither read nor written."""
    pages = -(-array.nbytes // mmap.PAGESIZE) + 2
    memory = np.frombuffer(mmap.mmap(-1, pages * mmap.PAGESIZE), np.uint8)
    for page in (0, pages - 1):
        address = ctypes.c_void_p(memory.ctypes.data + page * mmap.PAGESIZE)
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    start = len(memory) - mmap.PAGESIZE - array.nbytes if at_end else mmap.PAGESIZE
    copy = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def call_handler(arguments, results):
    """As XLA does."""
    buffers = [[call_frame.Buffer(data=array.ctypes.data) for array in arrays] for arrays in (arguments, results)]
    lists = [(ctypes.c_void_p * len(own))(*map(ctypes.addressof, own)) for own in buffers]
    frame = call_frame.CallFrame(
        args=call_frame.Arguments(size=len(arguments), args=ctypes.addressof(lists[0])),
        rets=call_frame.Results(size=len(results), rets=ctypes.addressof(lists[1])),
    )
    assert (
        ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(runtime.loader().handler.address)(ctypes.byref(frame))
        is None
    )


def of_every_width(x, flag, small):
    return x * small, x > 0, (x > 0).sum(dtype=jnp.int16), jnp.where(flag, x[0], x.max()).astype(jnp.float32)


@pytest.mark.parametrize("rows", [1, 15, 16, 17, 513])
@pytest.mark.parametrize("replications", [(), (1,), (17,), (3, 11), (32,)])
def test_a_kernel_stays_inside_its_buffers(replications, rows, rng, monkeypatch):
    args = rng.normal(size=(*replications, rows)), rng.random(replications) > 0.5, np.full(replications, 3, np.int16)
    fn, calls, ffi_call = EVERY_WIDTH, [], jax.ffi.ffi_call
    for _ in replications:
        fn = jax.vmap(fn)

    def noted(target, shapes):
        return lambda *operands, **name: (
            calls.append((shapes, operands[:2])) or ffi_call(target, shapes)(*operands, **name)
        )

    monkeypatch.setattr(jax.ffi, "ffi_call", noted)
    expected = compiled(fn, *args)
    ((shapes, constants),) = calls
    assert_array_equal(expected[0], 3 * args[0])
    for at_end in (False, True):
        results = [guarded(np.zeros(shape.shape, shape.dtype), at_end) for shape in shapes]
        call_handler([guarded(np.asarray(array), at_end) for array in (*constants, args[1], args[2], args[0])], results)
        for found, wanted in zip(results, expected, strict=False):
            assert_array_equal(found, wanted)


EVERY_WIDTH = of_rows(of_every_width)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_call_frame_is_laid_out_as_in_the_header(tmp_path):
    header = call_frame.header()
    names = {structure: re.search(name, header)[0] for structure, name in call_frame.NAMES_IN_C.items()}
    checks = [
        f'_Static_assert(offsetof(struct {name}, {field}) == {getattr(structure, field).offset}, "{field}");'
        for structure, name in names.items()
        for field, _ in structure._fields_
    ]
    checks += [
        f'_Static_assert(XLA_FFI_Extension_Metadata == {call_frame.ASKS_FOR_METADATA}, "");',
        f'_Static_assert(XLA_FFI_Error_Code_INTERNAL == {call_frame.INTERNAL_ERROR}, "");',
    ]
    (tmp_path / "check.c").write_text("\n".join(['#include "xla/ffi/api/c_api.h"', *checks]))
    subprocess.run(["cc", "-fsyntax-only", "-I", jax.ffi.include_dir(), tmp_path / "check.c"], check=True)


def test_another_interface_is_noticed():
    text = call_frame.header()
    assert call_frame.minor_version(text) is not None
    for old, new in [("API_MAJOR 0", "API_MAJOR 1"), ("void* data;", "int device; void* data;"), (text, "")]:
        assert call_frame.minor_version(text.replace(old, new)) is None


def packet_of(number):
    """A kernel that does nothing, and differs from any other."""
    assembly = f"define i64 @kernel() {{ ret i64 {number} }}"
    return runtime.sealed(machine.object_code(assembly, machine.this_processor()))


def test_thousands_of_kernels_take_no_more_memory_and_a_dropped_one_comes_back():
    program, loader = jax.jit(of_rows(lambda x: x.sum() + 0.125)), runtime.loader()
    assert program(np.ones(5)) == 5.125
    own, maps = list(loader.loaded)[-1], []
    for number in range(2000):
        loader.load(packet_of(number))
        if number % 1000 == 999:
            gc.collect()
            maps.append(programs.memory_maps())
    assert len(loader.loaded) == handler.MOST_LOADED and own not in loader.loaded
    assert maps[1] - maps[0] < 100
    assert program(np.ones(5)) == 5.125 and own in loader.loaded


def test_kernels_may_be_dropped_while_others_run(rng):
    program, x = jax.jit(jax.vmap(of_rows(lambda x: jnp.exp(x).max()))), rng.normal(size=(64, 4000))
    expected, packets = program(x), list(map(packet_of, range(handler.MOST_LOADED + 1)))
    with ThreadPoolExecutor(2) as pool:
        running = [pool.submit(lambda: np.asarray(program(x))) for _ in range(600)]
        for packet in 3 * packets:
            runtime.loader().load(packet)
    for done in running:
        assert_array_equal(done.result(), expected)


def test_a_kernel_built_for_another_processor_is_refused(monkeypatch):
    seal, here = runtime.sealed, machine.this_processor()

    def sealed_elsewhere(code):
        with monkeypatch.context() as elsewhere:
            elsewhere.setattr(machine, "this_processor", lambda: here._replace(name="another"))
            return seal(code)

    monkeypatch.setattr(runtime, "sealed", sealed_elsewhere)
    with pytest.raises(jax.errors.JaxRuntimeError, match="another processor"):
        jax.jit(of_rows(lambda x: x.sum() + 0.375))(np.ones(3)).block_until_ready()


def test_the_code_builds_for_other_processors(precision, monkeypatch):
    texts, build = [], machine.object_code
    runtime.loader()
    monkeypatch.setattr(machine, "object_code", lambda text, *rest: texts.append(text) or build(text, *rest))
    with logged():
        fitted(X.astype(precision)), fitted(X[:, 0].astype(precision))
    machine.llvm().initialize_all_targets(), machine.llvm().initialize_all_asmprinters()
    assert len(texts) == 2
    for text in [*texts, handler.module(0, 3, [1, 8])]:
        for triple, name, number in [("aarch64", "neoverse-n1", 183), ("x86_64", "skylake-avx512", 62)]:
            code = build(text, machine.Processor(f"{triple}-unknown-linux-gnu", name, ""))
            assert code[:4] == b"\x7fELF" and code[18] == number


_FIT = """
import logging, jax, numpy as np, jaxrisk as risk
logging.basicConfig(); logging.getLogger("jaxrisk").setLevel("INFO")
jax.config.update("jax_enable_x64", True)
x = np.random.default_rng(0).gumbel(size=(45, 3))
print("shapes", risk.fit(risk.GEV, x).law.shape.round(9).tolist())
"""


def test_the_same_results_from_the_cache_with_avx2_alone_and_without_llvmlite(tmp_path):
    def shapes(text):
        return next(line for line in text.splitlines() if line.startswith("shapes"))

    first, second = (run(_FIT, JAXRISK_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert "became a kernel" in first and "became a kernel" not in second
    older = """
from jaxrisk.compilation.kernels import machine
machine.this_processor = lambda: machine.Processor("x86_64-unknown-linux-gnu", "haswell", "+avx2,+fma")
"""
    narrow, missing = run(older + _FIT), run("import sys; sys.modules['llvmlite'] = None" + _FIT)
    assert "became a kernel" in narrow
    assert "runs on XLA: llvmlite cannot be used" in missing and "became" not in missing
    assert shapes(first) == shapes(second) == shapes(narrow) == shapes(missing)


def test_a_damaged_or_foreign_entry_of_the_cache_is_built_again(tmp_path, monkeypatch):
    def builds():
        texts, build = [], machine.object_code
        with monkeypatch.context() as counting, logged():
            counting.setattr(machine, "object_code", lambda text, *rest: texts.append(text) or build(text, *rest))
            assert compiled(of_rows(lambda x: x.sum() + 0.625), np.ones(3)) == 3.625
        return len(texts)

    runtime.loader(), risk.enable_compilation_cache(tmp_path)
    assert [builds(), builds()] == [1, 0]
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert [builds(), builds()] == [1, 0]
    entry.chmod(0o666)
    assert builds() == 1
    here = machine.this_processor()
    monkeypatch.setattr(machine, "this_processor", lambda: here._replace(name="haswell"))
    assert builds() == 1


def test_the_switch_and_an_untried_processor_mean_xla(monkeypatch):
    with logged() as messages, without_kernels():
        assert_allclose(fitted(), EXPECTED, 1e-9)
    assert not built(messages) and "JAXRISK_KERNELS" in messages[0]
    monkeypatch.setattr(machine.platform, "machine", lambda: "riscv64")
    monkeypatch.setattr(runtime, "_obstacle_in_installation", runtime._obstacle_in_installation.__wrapped__)
    with logged() as messages:
        assert_allclose(fitted(), EXPECTED, 1e-9)
    assert left_to_xla(messages) and not built(messages) and "untried" in messages[0]


def test_assembly_that_llvm_refuses_means_xla(monkeypatch):
    build = machine.object_code
    monkeypatch.setattr(machine, "object_code", lambda text, *rest: build("no assembly" + text, *rest))
    with logged() as messages:
        assert_allclose(fitted(), EXPECTED, 1e-9)
    assert left_to_xla(messages) and not built(messages) and "building it raises" in messages[0]


def test_an_exported_program_names_no_kernel():
    exported = jax.export.export(jax.jit(lambda x: risk.fit(risk.Gumbel, x).law.scale))(X[:, 0])
    assert runtime.TARGET not in exported.mlir_module()
    assert_allclose(exported.call(X[:, 0]), EXPECTED[1], 1e-9)


def test_the_plain_form_is_traced_in_the_precision_of_its_call(float32):
    def scale(x):
        with jax.enable_x64(True):
            return risk.fit(risk.Normal, x.astype("float64")).law.scale.astype("float32")

    x = X[:, 0].astype(np.float32)
    assert_allclose(jax.export.export(jax.jit(scale))(x).call(x), x.std(), 1e-6)


def test_ctrl_c_stops_a_long_study():
    script = """
import signal, jax, jaxrisk as risk
signal.signal(signal.SIGINT, signal.default_int_handler)
def study(count):
    estimator = risk.PlugIn(risk.VaR(0.99), risk.GEV)
    risk.replicate(estimator, risk.Gumbel(), n=200, replications=count, key=jax.random.key(0), summary_only=True)
study(10_000); print("compiled", flush=True); study(10**10)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"compiled\n"
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()
