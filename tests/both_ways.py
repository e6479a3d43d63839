"""Running a function as a kernel, and making sure that it was one."""

import contextlib
import logging
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk as risk
from jaxrisk.compilation import programs
from jaxrisk.compilation.kernels import kernel, runtime
from jaxrisk.core import kernel_mode

# Any other obstacle, such as a new interface in JAX, must fail the tests.
needs_kernels = pytest.mark.skipif("untried" in runtime.obstacle(), reason=runtime.obstacle())


@contextlib.contextmanager
def without_kernels():
    # Setting the variable itself would race with XLA's threads, which read the environment.
    with mock.patch.object(kernel_mode, "is_switched_off", lambda: True):
        yield


@contextlib.contextmanager
def logged():
    """The library's messages meanwhile, from a start with nothing compiled."""
    messages, handler, logger = [], logging.Handler(), logging.getLogger("jaxrisk")
    handler.emit = lambda record: messages.append(record.getMessage())
    runtime.note_left_to_xla.cache_clear()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with mock.patch.object(programs, "_STORE", programs._Store()):
            yield messages
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def built(messages):
    return sorted(message.split()[0] for message in messages if "became a kernel" in message)


def left_to_xla(messages):
    return sorted(message.split()[0] for message in messages if "runs on XLA" in message)


def of_rows(fn):
    """`fn(rows, *others)` as a kernel whose first argument has rows."""
    marked = kernel(lambda sample, others: fn(sample.values, *others))
    return lambda rows, *others: marked(risk.Sample(rows), others)


def compiled(fn, *args):
    """`fn(*args)` by a program that must hold a kernel."""
    lowered = jax.jit(fn).lower(*args)
    assert runtime.TARGET in lowered.as_text()
    return lowered.compile()(*args)


def in_both_layouts(fn, *batches):
    """`fn` of each replication: side by side in the lanes of a vector, and one at a time."""
    alone = jax.jit(fn)
    one_by_one = [alone(*parts) for parts in zip(*batches, strict=True)]
    return compiled(jax.vmap(fn), *batches), jax.tree.map(lambda *parts: np.stack(parts), *one_by_one)


def by_xla(fn, *batches):
    """One operation at a time, so that XLA neither fuses nor rewrites."""
    with jax.disable_jit():
        return jax.vmap(fn)(*map(jnp.asarray, batches))


def awkward(rng, shape, dtype):
    """Ordinary numbers, ties, signed zeros, infinities, NaN, and numbers whose products overflow or vanish."""
    info = np.finfo(dtype)
    special = [0.0, -0.0, 1.0, -1.0, 0.5, 2.5, np.inf, -np.inf, np.nan, info.max, -info.max, info.tiny, info.eps]
    return np.where(rng.random(shape) < 0.25, rng.choice(special, shape), 3 * rng.normal(size=shape)).astype(dtype)


def assert_identical(ours, theirs):
    """Equal in type and value, and in the sign of zero."""
    for one, other in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        np.testing.assert_array_equal(one, other, strict=True)
        zero = np.asarray(other) == 0
        np.testing.assert_array_equal(np.signbit(np.asarray(one)[zero]), np.signbit(np.asarray(other)[zero]))
