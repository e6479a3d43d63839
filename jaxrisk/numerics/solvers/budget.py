"""The set of vectors with bounded entries, a fixed sum, and a floor on one linear function of them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Budget(NamedTuple):
    """low ≤ w ≤ high, Σw = total, and gains·w ≥ floor."""

    low: Array
    high: Array
    total: Array
    gains: Array
    floor: Array

    def richest(self) -> Array:
        """The point within the bounds and the sum that has the largest gains·w."""
        order = jnp.argsort(-self.gains)
        room = (self.high - self.low)[order]
        left = self.total - self.low.sum() - (jnp.cumsum(room) - room)
        return self.low.at[order].add(jnp.clip(left, 0, room))

    def feasible(self) -> tuple[Array, Array]:
        """Whether the bounds allow the sum, and whether they also allow the floor."""
        slack = 8 * jnp.finfo(self.low.dtype).eps * (jnp.abs(self.low) + jnp.abs(self.high)).sum()
        sums = (
            (self.low <= self.high).all()
            & (self.low.sum() <= self.total + slack)
            & (self.total <= self.high.sum() + slack)
        )
        return sums, sums & ((self.gains * self.richest()).sum() >= self.floor - slack * jnp.abs(self.gains).max())

    def repair(self, w: Array, richest: Array) -> Array:
        """A nearby point of the set: the projection onto the bounds and the sum, moved towards `richest` if need be."""

        def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            short = jnp.clip(w + middle, self.low, self.high).sum() < self.total
            return jnp.where(short, middle, bracket[0]), jnp.where(short, bracket[1], middle)

        shift = lax.fori_loop(0, 8 * w.dtype.itemsize, halve, ((self.low - w).min(), (self.high - w).max()))[1]
        w = jnp.clip(w + shift, self.low, self.high)
        missing, available = self.floor - (self.gains * w).sum(), (self.gains * (richest - w)).sum()
        return w + jnp.where((missing > 0) & (available > 0), jnp.minimum(missing / available, 1), 0) * (richest - w)

    def lower_bound(self, slopes: Array, multiplier: Array) -> Array:
        """A bound on slopes·w over the set, by duality; `multiplier` ≥ 0 prices the floor."""
        net = slopes - multiplier * self.gains
        gaps = net[None] - net[:, None]
        best = (net * self.total + jnp.minimum(gaps * self.low[None], gaps * self.high[None]).sum(1)).max()
        return best + jnp.where(multiplier > 0, multiplier * self.floor, 0)
