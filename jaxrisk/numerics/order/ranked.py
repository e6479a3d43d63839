"""One view of a sample's upper tail, whether it comes from a traced vector, host data, resamples or sliding windows."""

from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.order.selection import order_statistics
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.elementary import log
from jaxrisk.numerics.sums import excess_sums, excess_sums_on_lanes


class Ranks(Protocol):
    """The order statistics x₍ᵣ₎ of n observations at ranks named in advance; NaN if the sample holds one."""

    n: int
    xp: Any

    def at(self, rank: int) -> Any:
        """x₍ᵣₐₙₖ₎."""

    def excess(self, rank: int, orders: tuple[int, ...], unit: Any = 1.0) -> Any:
        """Σ ((x − x₍ᵣₐₙₖ₎)⁺/unit)ᵏ for each order k, on axis 0."""


class SampleRanks:
    xp: Any = jnp

    def __init__(self, x: Array, ranks: tuple[int, ...]) -> None:
        self.n, self._x, self._ranks = len(x), x, tuple(sorted(set(ranks)))
        self._values = order_statistics(x, self._ranks)

    def at(self, rank: int) -> Array:
        return self._values[self._ranks.index(rank)]

    def excess(self, rank: int, orders: tuple[int, ...], unit: Any = 1.0) -> Array:
        return excess_sums(self._x, self.at(rank), jnp.asarray(unit, self._x.dtype), orders)


class ResampledRanks:
    """`count` bootstrap resamples of the vector `x`, on the last axis, of which only the tails are drawn.

    The largest of n uniform draws follow from exponential spacings (Rényi, 1953), so this is exact.
    """

    xp: Any = jnp

    def __init__(self, x: Array, ranks: tuple[int, ...], stream: Stream, count: int) -> None:
        n = self.n = len(x)
        depth = n + 1 - min(ranks)
        spacings = log(stream.uniform((depth, count), x.dtype)) / (n - jnp.arange(depth, dtype=x.dtype))[:, None]
        log_uniforms = lax.scan(lambda total, spacing: (total + spacing,) * 2, jnp.zeros(count, x.dtype), spacings)[1]
        from_top = jnp.minimum((-n * jnp.expm1(log_uniforms)).astype(jnp.int32), n - 1)
        self._falling = jnp.where(jnp.isnan(x).any(), jnp.nan, jnp.sort(x)[n - 1 - from_top])

    def at(self, rank: int) -> Array:
        return self._falling[self.n - rank]

    def excess(self, rank: int, orders: tuple[int, ...], unit: Any = 1.0) -> Array:
        return excess_sums_on_lanes(self._falling, self.at(rank), jnp.full(1, unit, self._falling.dtype), orders)


class HostRanks:
    """NumPy's partition: nothing to compile, and hard to beat on concrete data. Observations are on axis 0."""

    xp: Any = np

    def __init__(self, x: np.ndarray, ranks: tuple[int, ...]) -> None:
        self.n, self._first = len(x), min(ranks) - 1
        rows = np.array(np.moveaxis(x, 0, -1), order="C")
        rows.partition(self._first)  # one pivot takes NumPy's vectorised path, and NaN goes last
        tail = rows[..., self._first :]
        if max(ranks) > min(ranks):
            tail.partition([rank - 1 - self._first for rank in ranks])
        self._tail, self._missing = tail, np.isnan(tail).any(-1)

    def at(self, rank: int) -> Any:
        return np.where(self._missing, np.nan, self._tail[..., rank - 1 - self._first])

    def excess(self, rank: int, orders: tuple[int, ...], unit: Any = 1.0) -> Any:
        threshold = self.at(rank)[..., None]
        gaps = np.subtract(self._tail, threshold, out=np.zeros_like(self._tail), where=self._tail > threshold)
        return np.stack([((gaps / np.asarray(unit)[..., None]) ** order).sum(-1) for order in orders])
