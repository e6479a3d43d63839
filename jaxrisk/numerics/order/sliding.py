"""Statistics of every window of a series, in time that does not grow with the window.

A window is a suffix of one window-sized block and a prefix of the next. Nothing is subtracted, so a value leaves no
trace in a window that does not hold it. Time lies on axis 0.

Reference:
    van Herk (1992), A fast algorithm for local minimum and maximum filters on rectangular and octagonal kernels.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.compilation.kernels import LONGEST_UNROLLED, kernel, kernels_run
from jaxrisk.core import platform
from jaxrisk.core.user_code.closures import closure_converted
from jaxrisk.data.sample import Sizes
from jaxrisk.numerics.order import top_k
from jaxrisk.numerics.order.ranked import Rank, Ranks, deepest
from jaxrisk.numerics.sums import excess_sums_on_lanes

Result = TypeVar("Result")
_ROWS_IN_ONE_PASS = 32  # XLA splits a longer reduction, and stores what it reads
_SLICES = 16
# For each statistic: its running form, how two values combine, and the value that changes nothing.
_COMBINATIONS = {
    "sum": (lax.cumsum, jnp.add, 0),
    "max": (lax.cummax, jnp.maximum, -jnp.inf),
    "min": (lax.cummin, jnp.minimum, jnp.inf),
}


def _by_doubling(combine: Callable[[Array, Array], Array], x: Array, width: Array, neutral: float) -> Array:
    """For a traced width: a window is made of one stretch for each binary digit of its width."""

    def ahead(values: Array, steps: Array) -> Array:
        return lax.dynamic_slice_in_dim(jnp.concatenate([values, jnp.full_like(values, neutral)]), steps, len(x))

    def add(state: tuple[Array, Array], size: Array) -> tuple[tuple[Array, Array], None]:
        total, stretches = state
        total = jnp.where(width & size > 0, combine(total, ahead(stretches, width & (size - 1))), total)
        return (total, combine(stretches, ahead(stretches, size))), None

    sizes = jnp.asarray(2 ** np.arange(len(x).bit_length()), jnp.int32)
    (total, _), _ = lax.scan(add, (jnp.full_like(x, neutral), x), sizes)
    return total


def sliding(kind: str, x: Array, width: int | Array) -> Array:
    """The "sum", "max" or "min" of x[i : i + width], for each of the len(x) − width + 1 windows.

    With a traced width there are len(x) results, of which the last are cut short.
    """
    accumulate, combine, neutral = _COMBINATIONS[kind]
    if not isinstance(width, int):
        return _by_doubling(combine, x, width, neutral)
    blocks = len(x) // width + 1
    lanes = x.shape[1:]
    padded = jnp.pad(x, [(0, blocks * width - len(x))] + [(0, 0)] * len(lanes), constant_values=neutral)
    padded = padded.reshape(blocks, width, *lanes)
    suffixes = accumulate(padded[:-1], axis=1, reverse=True)
    prefixes = accumulate(padded[1:, :-1], axis=1)
    prefixes = jnp.concatenate([jnp.full_like(suffixes[:, :1], neutral), prefixes], axis=1)
    return combine(suffixes, prefixes).reshape(-1, *lanes)[: len(x) - width + 1]


def _lowest(rows: Array) -> Array:
    """The minimum over axis 0. Many rows are first compared as overlapping slices, elementwise, which fuses."""
    height = len(rows) if len(rows) <= _ROWS_IN_ONE_PASS else -(-len(rows) // _SLICES)
    starts = sorted({min(start, len(rows) - height) for start in range(0, len(rows), height)})
    slices = (rows[start : start + height] for start in starts)
    return functools.reduce(lambda a, b: jnp.where(b < a, b, a), slices).min(axis=0)


class _WindowRanks(Ranks):
    """Of the union of two parts of a window, from the top k of each. Lanes are on the last axis."""

    def __init__(self, sizes: Sizes, older: Array, newer: Array, missing: Array) -> None:
        self.sizes = sizes
        self._older = older
        self._newer = newer
        self._missing = missing

    def _largest(self, rank: Rank, fill: float) -> Array:
        """The values of this rank and above, unsorted: the first stage of a bitonic merge. Unused rows hold `fill`."""
        most = deepest(self.n, [rank])
        falling = self._older[1 : most + 1]
        if self.sizes.count is None:
            rising = self._newer[1 : most + 1][::-1]
            return jnp.where(falling > rising, falling, rising)
        rows = self.pick(self.n + 1 - rank)[None] - jnp.arange(most, dtype=jnp.int32)[:, None]
        rising = jnp.take_along_axis(self._newer, rows, 0, mode="clip")
        return jnp.where(rows > 0, jnp.where(falling > rising, falling, rising), fill)

    def at(self, rank: Rank) -> Array:
        return jnp.where(self._missing, jnp.nan, _lowest(self._largest(rank, jnp.inf)))

    def excess(self, rank: Rank, orders: tuple[int, ...], unit: ArrayLike = 1.0) -> Array:
        threshold = self.at(rank)
        return excess_sums_on_lanes(self._largest(rank, -jnp.inf), threshold, jnp.full_like(threshold, unit), orders)


def counts_in_windows(segment: Array) -> Array:
    """How many of the values in each of `over_windows`' windows are not NaN."""
    seen = jnp.cumsum(jnp.pad(~jnp.isnan(segment[:-1]), [(1, 0), (0, 0)]), 0, jnp.int32)
    return seen[len(segment) // 2 :] - seen[: len(segment) // 2]


class _Days(NamedTuple):
    """What each day's window needs, and how it then moves on."""

    leaving: Array
    displaced: Array  # what `leaving` pushed out of the older part's top k when it entered, and which now returns
    entering: Array
    size: Array | None  # the number of observations, if NaNs are omitted
    is_undefined: Array


_Tails = tuple[Array, Array]  # the top k of a window's older and newer part
_OfTails = Callable[[_Tails, Array | None, Array], Result]  # from those, its count, and whether it is undefined


def _build(values: Array, depth: int) -> tuple[Array, Array]:
    """The top k of all values, and what each displaced as it entered."""

    def enter(older: Array, buffer: Array, x: Array) -> tuple[Array, Array]:
        return top_k.insert(older, buffer, x), top_k.displaced_by(older, x)

    return top_k.alternate(enter, top_k.empty(depth, values), values)


def _slide(of_tails: _OfTails[Result], older: Array, days: _Days) -> Result:
    """`of_tails` for each day, as the older part of the window shrinks and the newer part grows."""

    def advance(tails: _Tails, buffers: _Tails, day: _Days) -> tuple[_Tails, Result]:
        older, newer = tails
        older_buffer, newer_buffer = buffers
        older = top_k.remove(older, older_buffer, day.leaving, day.displaced)
        newer = top_k.insert(newer, newer_buffer, day.entering)
        return (older, newer), of_tails(tails, day.size, day.is_undefined)

    return top_k.alternate(advance, (older, top_k.empty(len(older) - 2, older)), days)[1]


def over_windows(fn: Callable[[Ranks], Result], segment: Array, depth: int, omit: bool) -> Result:
    """`fn` of the order statistics of the n windows of length n that start in the first half of `segment`, (2n, lanes).

    A CPU builds the first half's tail backwards and then takes it apart day by day, so it holds only two tails of
    `depth` values. With `omit`, a NaN is no observation.
    """
    n = len(segment) // 2
    day = jnp.arange(n)[:, None]
    missing = jnp.isnan(segment)
    values = jnp.where(missing, -jnp.inf, segment)
    counts = counts_in_windows(segment) if omit else None
    last_older_nan = jnp.where(missing[:n], day, -1).max(axis=0)
    first_newer_nan = jnp.where(missing[n:], day, n).min(axis=0)
    is_undefined = counts == 0 if counts is not None else (day <= last_older_nan[None]) | (day > first_newer_nan[None])

    def of_tails(tails: _Tails, count: Array | None, is_undefined: Array) -> Result:
        return fn(_WindowRanks(Sizes(n, count), *tails, is_undefined))

    if not platform.is_cpu():  # all days at once
        both = jnp.concatenate([values[:n][::-1], values[n:]], 1)
        older, newer = jnp.split(top_k.running(both, depth), 2, -1)
        return jax.vmap(of_tails)((older[:0:-1], newer[:-1]), counts, is_undefined)

    # A kernel unrolls the tails, and cannot look up the ranks for a varying count.
    as_kernels = kernels_run() and depth + 2 <= LONGEST_UNROLLED and not omit
    build: Callable[..., tuple[Array, Array]] = _build
    slide: Callable[..., Result] = _slide
    if as_kernels:
        build = kernel(_build, static_argnames=("depth",), by_row=("values",))
        slide = kernel(_slide, by_row=("days",))

    def of_lanes(values: Array, is_undefined: Array) -> Result:
        older, displaced = build(values[:n][::-1], depth)
        days = _Days(
            leaving=values[:n], displaced=displaced[::-1], entering=values[n:], size=counts, is_undefined=is_undefined
        )
        first_count = None if counts is None else counts[0]
        converted = closure_converted(of_tails, (older, older), first_count, is_undefined[0])
        return slide(converted, older, days)

    if not as_kernels:
        return of_lanes(values, is_undefined)
    results = jax.vmap(of_lanes, 1, -1)(values[..., None], is_undefined[..., None])
    return jax.tree.map(lambda leaf: leaf[..., 0, :], results)
