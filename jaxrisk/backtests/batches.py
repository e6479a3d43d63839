"""A JAX function of one series, on many series that lie on the host: in float64, in batches, on every core."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrisk.compilation.jit import compiler_options
from jaxrisk.compilation.programs import program
from jaxrisk.core import platform
from jaxrisk.core.threads import in_order
from jaxrisk.data.padding import padded_length

_CPU_LANES, _MOST_ELEMENTS = 64, 2**24
_FEW = 16  # series, which go one by one and share the program of a lone one
_LIGHT_WORK = 2**21  # with less, optimising the program takes longer than it saves


def _mapped(fn: Callable[..., Any], shared: Any, own: Any) -> Any:
    return jax.vmap(functools.partial(fn, shared))(own)


def lengthened(by_day: np.ndarray, fill: Any) -> np.ndarray:
    """To one of a few lengths, so that a new one seldom compiles; and with the days last, which is faster here."""
    longer = np.empty((*by_day.shape[1:], padded_length(len(by_day))), by_day.dtype)
    longer[..., : len(by_day)], longer[..., len(by_day) :] = by_day.T, fill
    return longer


def in_batches(
    fn: Callable[..., Any], shared: Any, own: Any, columns: np.ndarray, largest: int, passes: int = 1
) -> Any:
    """`fn(shared, own)` for these `columns` of `own`, whose leaves are (days, series) or (series,).

    `fn` gets further days of NaN, and must be the same object in every call. It makes that many
    `passes` over arrays of at most the size `largest`.
    """
    on_cpu = platform.is_cpu()
    most = max(min(_MOST_ELEMENTS // largest, _CPU_LANES if on_cpu else 2 * len(columns)), 1)
    lanes = 1 if len(columns) <= _FEW else 1 << (most.bit_length() - 1)

    def arguments(first: int) -> tuple[Any, Any]:
        chosen = columns[np.minimum(np.arange(first, first + lanes), len(columns) - 1)]
        where = slice(chosen[0], chosen[-1] + 1) if np.all(np.diff(chosen) == 1) else chosen
        return shared, jax.tree.map(lambda a: lengthened(a[:, where], np.nan) if a.ndim == 2 else a[where], own)

    def batch(first: int) -> Any:
        with jax.enable_x64(True), jax.set_mesh(None):
            return jax.device_get(compiled(*arguments(first)))

    purpose = "light_double" if len(columns) * largest * passes <= _LIGHT_WORK else "one_core"
    options = compiler_options(platform.name(), purpose)
    with jax.enable_x64(True), jax.set_mesh(None):
        shared = jax.device_put(shared)
        args, name = arguments(0), (_mapped, fn, *options.items())
        with program(name, functools.partial(_mapped, fn), args, compiler_options=options) as jitted:
            compiled = jitted.begin(*args)()
    starts = range(0, len(columns), lanes)
    parts = in_order(batch, starts, min(platform.cores(), len(starts)) if on_cpu else 1)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(columns)], *parts)
