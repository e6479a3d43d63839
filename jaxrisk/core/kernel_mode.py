"""Whether kernels are wanted, and whether one is being traced. Code below the compiler may ask too."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax

Result = TypeVar("Result")


class _Thread(threading.local):
    is_tracing = False


_THREAD = _Thread()


def is_switched_off() -> bool:
    return os.environ.get("JAXRISK_KERNELS", "").strip().lower() in ("0", "false", "no", "off")


def is_tracing() -> bool:
    """If so, the forms that suit XLA are only in the way. JAX may reuse a trace, so any form must be right anywhere."""
    return _THREAD.is_tracing


def with_own_rule(fn: Callable[..., Result]) -> Callable[..., Result]:
    """`jax.jit(fn)`, under a name by which the compiler knows it, and which no function of a user's has."""
    fn.__name__ = f"jaxrisk.{fn.__name__.strip('_')}"
    return jax.jit(fn)


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    outer, _THREAD.is_tracing = _THREAD.is_tracing, True
    try:
        yield
    finally:
        _THREAD.is_tracing = outer
