"""A JAX function of one series, on many series that lie on the host: in float64, in batches, on every core."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxrisk.core import platform
from jaxrisk.core.types import PyTree
from jaxrisk.data.padding import padded_length
from jaxrisk.execution.mapping import map_on_cores

Result = TypeVar("Result")

_CPU_LANES = 64  # series in a batch
_MOST_ELEMENTS = 2**24  # in a batch's largest array
_FEW = 16  # series, which go one by one and share the program of a lone one
_LIGHT_WORK = 2**21  # with less, optimising the program takes longer than it saves


def _mapped(fn: Callable[..., Result], shared: PyTree, by_series: PyTree) -> Result:
    return jax.vmap(functools.partial(fn, shared))(by_series)


def lengthened(by_day: np.ndarray, fill: float) -> np.ndarray:
    """Pad the days to one of a few lengths, so that a new one seldom compiles; and put them last, which is faster."""
    days = len(by_day)
    padded = np.empty((*by_day.shape[1:], padded_length(days)), by_day.dtype)
    padded[..., :days] = by_day.T
    padded[..., days:] = fill
    return padded


def in_batches(
    fn: Callable[..., Result], shared: PyTree, by_series: PyTree, columns: np.ndarray, largest: int, passes: int = 1
) -> Result:
    """`fn(shared, one series)` for these `columns` of `by_series`, whose leaves are (days, series) or (series,).

    `fn` gets further days of NaN, and must be the same object in every call. It makes that many
    `passes` over arrays of at most the size `largest`.
    """
    most = max(min(_MOST_ELEMENTS // largest, _CPU_LANES if platform.is_cpu() else 2 * len(columns)), 1)
    lanes = 1 if len(columns) <= _FEW else 1 << (most.bit_length() - 1)  # a power of two

    def arguments_of(chosen: np.ndarray) -> tuple[PyTree, PyTree]:
        where = slice(chosen[0], chosen[-1] + 1) if np.all(np.diff(chosen) == 1) else chosen  # a slice copies nothing
        batch = jax.tree.map(lambda a: lengthened(a[:, where], np.nan) if a.ndim == 2 else a[where], by_series)
        return shared, batch

    purpose = "light_double" if len(columns) * largest * passes <= _LIGHT_WORK else "one_core"
    with jax.enable_x64(True), jax.set_mesh(None):
        shared = jax.device_put(shared)
        return map_on_cores((_mapped, fn), functools.partial(_mapped, fn), arguments_of, columns, lanes, purpose)
