"""Whether kernels are wanted, and whether one is being traced. Code below the compiler may ask too."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax

Result = TypeVar("Result")


class _TracingState(threading.local):
    is_tracing = False


_THREAD = _TracingState()


def is_switched_off() -> bool:
    return os.environ.get("JAXRISK_KERNELS", "").strip().lower() in ("0", "false", "no", "off")


def is_tracing() -> bool:
    """Whether a kernel is being traced, so that workarounds for XLA would only slow it down.

    JAX may reuse a trace elsewhere, so the answer may only choose between forms that are both right anywhere.
    """
    return _THREAD.is_tracing


def with_own_rule(fn: Callable[..., Result]) -> Callable[..., Result]:
    """`jax.jit(fn)`, under a reserved name by which the kernel compiler finds its special rule for `fn`."""
    fn.__name__ = f"jaxrisk.{fn.__name__.strip('_')}"
    return jax.jit(fn)


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """Mark this thread as tracing a kernel."""
    was_tracing = _THREAD.is_tracing
    _THREAD.is_tracing = True
    try:
        yield
    finally:
        _THREAD.is_tracing = was_tracing
