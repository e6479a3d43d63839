"""Statistics of every window of a series, in time that does not grow with the window.

A window is a suffix of one window-sized block and a prefix of the next (van Herk, 1992). Nothing is subtracted,
so a value leaves no trace in a window that does not hold it. Time lies on axis 0.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.numerics.selection import insert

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


class WindowRanks:
    """`Ranks` for the n windows of length n that start in the first half of `segment`, of length 2n."""

    xp: Any = jnp

    def __init__(self, segment: Array, ranks: tuple[int, ...]) -> None:
        n = self.n = len(segment) // 2
        empty = jnp.full((n + 1 - min(ranks), *segment.shape[1:]), -jnp.inf, segment.dtype)
        self._suffixes = lax.scan(lambda top, x: (insert(top, x),) * 2, empty, segment[:n], reverse=True)[1]
        self._prefixes = lax.scan(lambda top, x: (insert(top, x), top), empty, segment[n:])[1]
        day, missing = jnp.arange(n).reshape(n, *[1] * (segment.ndim - 1)), jnp.isnan(segment)
        last = jnp.where(missing[:n], day, -1).max(axis=0, keepdims=True)
        first = jnp.where(missing[n:], day, n).min(axis=0, keepdims=True)
        self._missing = (day <= last) | (day > first)

    def _largest(self, rank: int) -> Array:
        """The values of this rank and above, unsorted: the first stage of a bitonic merge."""
        depth = self.n + 1 - rank
        falling, rising = self._suffixes[:, :depth], self._prefixes[:, :depth][:, ::-1]
        return jnp.where(falling > rising, falling, rising)

    def at(self, rank: int) -> Array:
        return jnp.where(self._missing, jnp.nan, self._largest(rank).min(axis=1))

    def excess(self, rank: int, orders: tuple[int, ...], unit: Any = 1.0) -> Array:
        largest, threshold = self._largest(rank), self.at(rank)[:, None]
        gaps = jnp.where(largest > threshold, largest - threshold, 0) / (unit[:, None] if jnp.ndim(unit) else unit)
        return jnp.stack([(gaps**order).sum(axis=1) for order in orders])
