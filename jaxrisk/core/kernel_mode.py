"""Whether kernels are wanted, and whether one is being traced. Code below the compiler may ask too."""

import contextlib
import os
import threading
from collections.abc import Iterator


class _Thread(threading.local):
    is_tracing = False


_THREAD = _Thread()


def is_switched_off() -> bool:
    return os.environ.get("JAXRISK_KERNELS", "").strip().lower() in ("0", "false", "no", "off")


def is_tracing() -> bool:
    """If so, the forms that suit XLA are only in the way. JAX may reuse a trace, so any form must be right anywhere."""
    return _THREAD.is_tracing


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    outer, _THREAD.is_tracing = _THREAD.is_tracing, True
    try:
        yield
    finally:
        _THREAD.is_tracing = outer
