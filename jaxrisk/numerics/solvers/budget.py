"""The set of vectors with bounded entries, any fixed sum, and a floor on one linear function of them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Budget(NamedTuple):
    """low ≤ w ≤ high, Σw = total unless that is None, and gains·w ≥ floor."""

    low: Array
    high: Array
    total: Array | None
    gains: Array
    floor: Array

    def richest(self) -> Array:
        """The point within the bounds and the sum that has the largest gains·w."""
        if self.total is None:
            return jnp.where(self.gains > 0, self.high, self.low)
        order = jnp.argsort(-self.gains)
        room = (self.high - self.low)[order]
        left = self.total - self.low.sum() - (jnp.cumsum(room) - room)
        return self.low.at[order].add(jnp.clip(left, 0, room))

    def feasible(self) -> tuple[Array, Array]:
        """Whether the bounds allow the sum, and whether they also allow the floor."""
        slack = 8 * jnp.finfo(self.low.dtype).eps * (jnp.abs(self.low) + jnp.abs(self.high)).sum()
        sums = (self.low <= self.high).all()
        if self.total is not None:
            sums &= (self.low.sum() <= self.total + slack) & (self.total <= self.high.sum() + slack)
        return sums, sums & ((self.gains * self.richest()).sum() >= self.floor - slack * jnp.abs(self.gains).max())

    def with_sum(self, w: Array, shares: Array) -> Array:
        """`w` with what it lacks of the sum added in proportion to `shares`."""
        return w if self.total is None else w + (self.total - w.sum()) * shares / shares.sum()

    def repair(self, w: Array, richest: Array) -> Array:
        """A nearby point of the set: the projection onto the bounds and the sum, moved towards `richest` if need be."""
        total: Any = self.total

        def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            short = jnp.clip(w + middle, self.low, self.high).sum() < total
            return jnp.where(short, middle, bracket[0]), jnp.where(short, bracket[1], middle)

        if self.total is not None:
            w += lax.fori_loop(0, 8 * w.dtype.itemsize, halve, ((self.low - w).min(), (self.high - w).max()))[1]
        w = jnp.clip(w, self.low, self.high)
        missing, available = self.floor - (self.gains * w).sum(), (self.gains * (richest - w)).sum()
        return w + jnp.where((missing > 0) & (available > 0), jnp.minimum(missing / available, 1), 0) * (richest - w)

    def lower_bound(self, slopes: Array, multiplier: Array) -> Array:
        """A bound on slopes·w over the set, by duality; `multiplier` ≥ 0 prices the floor."""
        net = slopes - multiplier * self.gains
        prices, total = (jnp.zeros_like(net[:1]), 0) if self.total is None else (net, self.total)  # those of the sum
        gaps = net[None] - prices[:, None]
        best = (prices * total + jnp.minimum(gaps * self.low[None], gaps * self.high[None]).sum(1)).max()
        return best + jnp.where(multiplier > 0, multiplier * self.floor, 0)
