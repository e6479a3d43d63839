"""One series' exceedances as a short list of days, so that a test costs little however long the series is."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrisk.backtests.statistics.outcome import Why
from jaxrisk.numerics.order.bit_set import Marks
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.elementary import log
from jaxrisk.reporting.status import Check


class Hits(NamedTuple):
    """The exceedances in the order of time, as vectors of a fixed length."""

    day: Array  # the position in the series
    rank: Array  # the position among the days that are used
    present: Array  # False for the padding, which comes last

    @classmethod
    def observed(cls, exceeded: Array, used: Marks, capacity: int) -> "Hits":
        bit_set = Marks.of(exceeded)
        entries = jnp.arange(capacity, dtype=jnp.int32)
        day = bit_set.place_of(entries)
        return cls(day=day, rank=used.rank_of(day), present=entries < bit_set.total)

    @classmethod
    def simulated(cls, stream: Stream, tail: Array, days: Array, count: Array, capacity: int) -> "Hits":
        """Independent exceedances, with the chance `tail` on each of the first `count` of these `days`."""
        rank = simulated_ranks(stream, tail, capacity)
        return cls(day=at(days, rank), rank=rank, present=rank < count)

    @property
    def total(self) -> Array:
        return self.present.sum(dtype=jnp.int32)

    def checks(self, days: Array) -> list[Check]:
        """That some days are exceedances, and not all."""
        return [(self.total > 0, Why.NO_EXCEEDANCES), (self.total < days, Why.ALL_EXCEEDANCES)]

    def follows(self, lag: int) -> Array:
        """Whether there was an exceedance `lag` days before each."""
        earlier = [jnp.pad(self.day, (back, 0), constant_values=-1 - lag)[:-back] for back in range(1, lag + 1)]
        return self.present & (jnp.stack(earlier) == self.day - lag).any(0)


def at(by_day: Array, days: Array) -> Array:
    """The entries for these days; zero for one outside the series."""
    inside = (days >= 0) & (days < len(by_day))
    entries = by_day.at[jnp.where(inside, days, 0)].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.where(inside, entries, jnp.zeros((), by_day.dtype))


def simulated_ranks(stream: Stream, chance: Array, capacity: int) -> Array:
    """The first successes in an endless run of trials, from the geometric waits between them."""
    waits = jnp.floor(log(stream.uniform((capacity,), chance.dtype)) / jnp.log1p(-chance)) + 1
    return jnp.minimum(jnp.cumsum(waits), 2**30).astype(jnp.int32) - 1


def null_capacity(days: int, tail: float) -> int:
    """A count that right forecasts exceed less than once in a million series."""
    return min(days, math.ceil(days * tail + 5 * math.sqrt(days * tail) + 5))
