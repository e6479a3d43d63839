"""One view of a sample's upper tail, whether it comes from a traced vector, host data, resamples or sliding windows."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.core.pytree import Module
from jaxrisk.core.types import AnyArray
from jaxrisk.data.sample import Sample, Sizes
from jaxrisk.numerics.order.host import largest_on_host
from jaxrisk.numerics.order.selection import largest_at, order_statistics
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.elementary import log
from jaxrisk.numerics.sums import excess_sums, excess_sums_on_lanes

Rank = np.ndarray  # from 1 for the smallest observation, for each of the sizes `n`


def deepest(n: np.ndarray, ranks: Sequence[Rank]) -> int:
    """How many of the largest observations hold all these ranks."""
    return max(int(np.max(n + 1 - rank)) for rank in ranks)


class Ranks(Module):
    """The order statistics x₍ᵣ₎ of n observations at ranks named in advance; NaN if the sample holds one."""

    xp: ModuleType = jnp  # the array module of the results
    sizes: Sizes

    @property
    def n(self) -> np.ndarray:
        """The sample's size, or all the sizes that it may have."""
        return self.sizes.n

    def pick(self, table: ArrayLike, like: AnyArray | None = None) -> Any:
        """Of a NumPy function of `n`, the entry for the sample's size, in the precision of `like`."""
        return self.sizes.pick(table, getattr(like, "dtype", None))

    def at(self, rank: Rank) -> Any:
        """x₍ᵣₐₙₖ₎."""
        raise NotImplementedError

    def excess(self, rank: Rank, orders: tuple[int, ...], unit: ArrayLike = 1.0) -> Any:
        """Σ ((x − x₍ᵣₐₙₖ₎)⁺/unit)ᵏ for each order k, on axis 0."""
        raise NotImplementedError


def padded_with_minimum(sample: Sample) -> Array:
    """The values, with the smallest in the padding rows, where it changes no rank that is counted from the top."""
    if not sample.is_padded:
        return sample.values
    return jnp.where(sample.present, sample.values, sample.values.min())


def _name(rank: Rank) -> bytes:
    """A hashable stand-in for a table of ranks."""
    return np.asarray(rank, np.int32).tobytes()


class SampleRanks(Ranks):
    """Of one sample in JAX. The values at all the `ranks` are selected together, when it is made."""

    _static = ("_names",)

    def __init__(self, sample: Sample, ranks: Sequence[Rank]) -> None:
        distinct = {_name(rank): rank for rank in sorted(ranks, key=np.sum)}
        self.sizes = Sizes.of(sample)
        self._x = padded_with_minimum(sample)
        self._names = tuple(distinct)
        if sample.is_padded:
            self._values = largest_at(self._x, jnp.stack([self.pick(self.n + 1 - rank) for rank in distinct.values()]))
        else:
            self._values = order_statistics(self._x, tuple(map(int, distinct.values())))

    def at(self, rank: Rank) -> Array:
        return self._values[self._names.index(_name(rank))]

    def excess(self, rank: Rank, orders: tuple[int, ...], unit: ArrayLike = 1.0) -> Array:
        return excess_sums(self._x, self.at(rank), jnp.asarray(unit, self._x.dtype), orders)


class ResampledRanks(Ranks):
    """`count` bootstrap resamples, on the last axis, of which only the `depth` largest values are drawn.

    The largest of n uniform draws follow from exponential spacings (Rényi, 1953, On the theory of order
    statistics), so this is exact.
    """

    def __init__(self, sample: Sample, depth: int, stream: Stream, count: int) -> None:
        self.sizes = Sizes.of(sample)
        x = padded_with_minimum(sample)
        remaining = jnp.maximum(sample.size - jnp.arange(depth, dtype=x.dtype), 1)
        spacings = log(stream.uniform((depth, count), x.dtype)) / remaining[:, None]

        def accumulate(total: Array, spacing: Array) -> tuple[Array, Array]:
            total = total + spacing
            return total, total

        _, log_uniforms = lax.scan(accumulate, jnp.zeros(count, x.dtype), spacings)
        from_top = jnp.minimum((-sample.size * jnp.expm1(log_uniforms)).astype(jnp.int32), sample.count - 1)
        self._falling = jnp.where(jnp.isnan(x).any(), jnp.nan, jnp.sort(x)[len(x) - 1 - from_top])

    def at(self, rank: Rank) -> Array:
        return self._falling[self.pick(self.n - rank)]

    def excess(self, rank: Rank, orders: tuple[int, ...], unit: ArrayLike = 1.0) -> Array:
        return excess_sums_on_lanes(self._falling, self.at(rank), jnp.full(1, unit, self._falling.dtype), orders)


class HostRanks(Ranks):
    """NumPy's partition: nothing to compile, and hard to beat on concrete data. Observations are on axis 0."""

    xp = np

    def __init__(self, x: np.ndarray, ranks: Sequence[Rank]) -> None:
        self.sizes = Sizes(len(x))
        self._first = int(min(map(int, ranks))) - 1  # the index at which the tail starts, in the sorted sample
        pivots = [int(rank) - 1 - self._first for rank in ranks]
        self._tail = largest_on_host(np.moveaxis(x, 0, -1), len(x) - self._first)
        if max(pivots) > 0:
            self._tail.partition(pivots)
        self._missing = np.isnan(self._tail).any(-1)

    def at(self, rank: Rank) -> np.ndarray:
        return np.where(self._missing, np.nan, self._tail[..., int(rank) - 1 - self._first])

    def excess(self, rank: Rank, orders: tuple[int, ...], unit: ArrayLike = 1.0) -> np.ndarray:
        threshold = self.at(rank)[..., None]
        gaps = np.subtract(self._tail, threshold, out=np.zeros_like(self._tail), where=self._tail > threshold)
        return np.stack([((gaps / np.asarray(unit)[..., None]) ** order).sum(-1) for order in orders])
