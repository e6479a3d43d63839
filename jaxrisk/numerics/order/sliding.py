"""Statistics of every window of a series, in time that does not grow with the window.

A window is a suffix of one window-sized block and a prefix of the next (van Herk, 1992). Nothing is subtracted,
so a value leaves no trace in a window that does not hold it. Time lies on axis 0.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.numerics.order import leaders
from jaxrisk.numerics.order.ranked import Ranks
from jaxrisk.numerics.sums import excess_sums_on_lanes

_ROWS_IN_ONE_PASS = 32  # XLA splits a longer reduction, and stores what it reads
_SLICES = 16
_COMBINATIONS = {
    "sum": (lax.cumsum, jnp.add, 0),
    "max": (lax.cummax, jnp.maximum, -jnp.inf),
    "min": (lax.cummin, jnp.minimum, jnp.inf),
}


def sliding(kind: str, x: Array, width: int) -> Array:
    """The "sum", "max" or "min" of x[i : i + width], for each of the len(x) − width + 1 windows."""
    accumulate, combine, neutral = _COMBINATIONS[kind]
    blocks, lanes = len(x) // width + 1, x.shape[1:]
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
    parts = (rows[start : start + height] for start in starts)
    return functools.reduce(lambda a, b: jnp.where(a <= b, a, b), parts).min(axis=0)


class _WindowRanks:
    """`Ranks` of the union of two parts of a window, from the `leaders` of each."""

    xp: Any = jnp

    def __init__(self, n: int, older: Array, newer: Array, missing: Array) -> None:
        self.n, self._older, self._newer, self._missing = n, older, newer, missing

    def _largest(self, rank: int) -> Array:
        """The values of this rank and above, unsorted: the first stage of a bitonic merge."""
        depth = self.n + 1 - rank
        falling, rising = self._older[1 : depth + 1], self._newer[1 : depth + 1][::-1]
        return jnp.where(falling > rising, falling, rising)

    def at(self, rank: int) -> Array:
        return jnp.where(self._missing, jnp.nan, _lowest(self._largest(rank)))

    def excess(self, rank: int, orders: tuple[int, ...], unit: Any = 1.0) -> Array:
        threshold = self.at(rank)
        return excess_sums_on_lanes(self._largest(rank), threshold, jnp.full_like(threshold, unit), orders)


def over_windows(fn: Callable[[Ranks], Any], segment: Array, ranks: tuple[int, ...]) -> Any:
    """`fn` of the order statistics of the n windows of length n that start in the first half of `segment`, (2n, lanes).

    The first half's tail is built backwards and then taken apart day by day, so only two tails are ever held.
    """
    n = len(segment) // 2
    day, missing = jnp.arange(n)[:, None], jnp.isnan(segment)
    last = jnp.where(missing[:n], day, -1).max(axis=0)
    first = jnp.where(missing[n:], day, n).min(axis=0)
    values = jnp.where(missing, -jnp.inf, segment)
    nobody = leaders.empty(n + 1 - min(ranks), segment)

    def build(older: Array, spare: Array, i: Array) -> tuple[Array, Array]:
        x = leaders.row(values, n - 1 - i)
        return leaders.insert(older, spare, x), leaders.displaced_by(older, x)

    def advance(tails: tuple[Array, Array], spares: tuple[Array, Array], day: Array) -> tuple[Any, Any]:
        older = leaders.remove(tails[0], spares[0], leaders.row(values, day), leaders.row(displaced, n - 1 - day))
        newer = leaders.insert(tails[1], spares[1], leaders.row(values, n + day))
        return (older, newer), fn(_WindowRanks(n, *tails, (day <= last) | (day > first)))

    older, displaced = leaders.alternate(build, nobody, n)
    return leaders.alternate(advance, (older, nobody), n)[1]
