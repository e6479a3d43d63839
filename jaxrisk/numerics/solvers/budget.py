"""The set of vectors with bounded entries, any fixed sum, a floor on a linear function, and any limit on turnover."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Trading(NamedTuple):
    """Σ |w − current| ≤ turnover."""

    current: Array
    turnover: Array

    def used_by(self, w: Array) -> Array:
        return jnp.abs(w - self.current).sum()


def _filled(room: Array, amount: Array, merit: Array) -> Array:
    """How much of `amount` each entry gets, if those of most `merit` fill their `room` first: a continuous knapsack."""
    order = jnp.argsort(-merit)
    left = amount - (jnp.cumsum(room[order]) - room[order])
    return jnp.zeros_like(room).at[order].set(jnp.clip(left, 0, room[order]))


class Budget(NamedTuple):
    """low ≤ w ≤ high, Σw = total unless that is None, gains·w ≥ floor, and any limit on `trading`."""

    low: Array
    high: Array
    total: Array | None
    gains: Array
    floor: Array
    trading: Trading | None = None

    def richest(self) -> Array:
        """The point that has the largest gains·w under all constraints but the floor."""
        if self.total is None:
            unlimited = jnp.where(self.gains > 0, self.high, self.low)
        else:
            unlimited = self.low + _filled(self.high - self.low, self.total - self.low.sum(), self.gains)
        if self.trading is None:
            return unlimited
        # Of the trades that would lead there, the most gainful are made until the turnover is used up.
        inside = jnp.clip(self.trading.current, self.low, self.high)
        left = self.trading.turnover - self.trading.used_by(inside)
        trades = unlimited - inside
        if self.total is None:
            return inside + jnp.sign(trades) * _filled(jnp.abs(trades), left, jnp.abs(self.gains))
        net = self.total - inside.sum()
        bought = _filled(jnp.maximum(trades, 0), (left + net) / 2, self.gains)
        sold = _filled(jnp.maximum(-trades, 0), (left - net) / 2, -self.gains)
        return inside + bought - sold

    def least_turnover(self) -> Array:
        """What it takes to reach the bounds and the sum."""
        if self.trading is None:
            return jnp.zeros_like(self.floor)
        inside = jnp.clip(self.trading.current, self.low, self.high)
        return self.trading.used_by(inside) + (0 if self.total is None else jnp.abs(self.total - inside.sum()))

    def allows_turnover(self) -> Array:
        if self.trading is None:
            return jnp.bool_(True)
        rounding = 8 * jnp.finfo(self.low.dtype).eps * jnp.abs(self.trading.current).sum()
        return self.least_turnover() <= self.trading.turnover + rounding

    def feasible(self) -> tuple[Array, Array]:
        """Whether the bounds allow the sum, and whether they also allow the turnover and the floor."""
        slack = 8 * jnp.finfo(self.low.dtype).eps * (jnp.abs(self.low) + jnp.abs(self.high)).sum()
        allows_sum = (self.low <= self.high).all()
        if self.total is not None:
            allows_sum &= (self.low.sum() <= self.total + slack) & (self.total <= self.high.sum() + slack)
        allows_floor = (self.gains * self.richest()).sum() >= self.floor - slack * jnp.abs(self.gains).max()
        return allows_sum, allows_sum & self.allows_turnover() & allows_floor

    def with_sum(self, w: Array, shares: Array) -> Array:
        """`w` with what it lacks of the sum added in proportion to `shares`."""
        if self.total is None:
            return w
        return w + (self.total - w.sum()) * shares / shares.sum()

    def _projected(self, w: Array) -> Array:
        """Onto the bounds and the sum."""
        if self.total is not None:
            w += self._shift_to_sum(w, self.total)
        return jnp.clip(w, self.low, self.high)

    def repair(self, w: Array, richest: Array) -> Array:
        """A nearby point of the set: a projection, moved towards the current point and `richest` as far as need be."""
        w = self._projected(w)
        if self.trading is not None:
            nearest = self._projected(jnp.clip(self.trading.current, self.low, self.high))
            used, least = self.trading.used_by(w), self.trading.used_by(nearest)
            allowed = jnp.maximum(self.trading.turnover, least)
            w = jnp.where(used > allowed, nearest + (allowed - least) / (used - least) * (w - nearest), w)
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
        cheapest = self._replace(gains=-net).richest()
        return (net * cheapest).sum() + jnp.where(multiplier > 0, multiplier * self.floor, 0)
