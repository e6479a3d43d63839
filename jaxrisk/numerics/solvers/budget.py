"""The set of vectors with bounded entries, any fixed sum, and a floor on one linear function of them."""

from typing import NamedTuple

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
        # As for a continuous knapsack, the entries are filled in the order of their gains.
        order = jnp.argsort(-self.gains)
        room = (self.high - self.low)[order]
        left = self.total - self.low.sum() - (jnp.cumsum(room) - room)
        return self.low.at[order].add(jnp.clip(left, 0, room))

    def feasible(self) -> tuple[Array, Array]:
        """Whether the bounds allow the sum, and whether they also allow the floor."""
        slack = 8 * jnp.finfo(self.low.dtype).eps * (jnp.abs(self.low) + jnp.abs(self.high)).sum()
        allows_sum = (self.low <= self.high).all()
        if self.total is not None:
            allows_sum &= (self.low.sum() <= self.total + slack) & (self.total <= self.high.sum() + slack)
        allows_floor = (self.gains * self.richest()).sum() >= self.floor - slack * jnp.abs(self.gains).max()
        return allows_sum, allows_sum & allows_floor

    def with_sum(self, w: Array, shares: Array) -> Array:
        """`w` with what it lacks of the sum added in proportion to `shares`."""
        if self.total is None:
            return w
        return w + (self.total - w.sum()) * shares / shares.sum()

    def repair(self, w: Array, richest: Array) -> Array:
        """A nearby point of the set: the projection onto the bounds and the sum, moved towards `richest` if need be."""
        if self.total is not None:
            w += self._shift_to_sum(w, self.total)
        w = jnp.clip(w, self.low, self.high)
        missing = self.floor - (self.gains * w).sum()
        available = (self.gains * (richest - w)).sum()
        share = jnp.where((missing > 0) & (available > 0), jnp.minimum(missing / available, 1), 0)
        return w + share * (richest - w)

    def _shift_to_sum(self, w: Array, total: Array) -> Array:
        """The number to add to every entry so that, clipped to the bounds, they sum to `total`; by bisection."""

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            lower, upper = bracket
            middle = (lower + upper) / 2
            is_short = jnp.clip(w + middle, self.low, self.high).sum() < total
            return jnp.where(is_short, middle, lower), jnp.where(is_short, upper, middle)

        bracket = ((self.low - w).min(), (self.high - w).max())
        return lax.fori_loop(0, 8 * w.dtype.itemsize, halve, bracket)[1]

    def lower_bound(self, slopes: Array, multiplier: Array) -> Array:
        """A bound on slopes·w over the set, by Lagrangian duality; `multiplier` ≥ 0 is that of the floor."""
        net = slopes - multiplier * self.gains
        # The dual function is piecewise linear in the sum's multiplier, so it is largest at a kink: an entry of `net`.
        sum_multipliers = jnp.zeros_like(net[:1]) if self.total is None else net
        total = 0 if self.total is None else self.total
        gaps = net[None] - sum_multipliers[:, None]
        duals = sum_multipliers * total + jnp.minimum(gaps * self.low[None], gaps * self.high[None]).sum(1)
        return duals.max() + jnp.where(multiplier > 0, multiplier * self.floor, 0)
