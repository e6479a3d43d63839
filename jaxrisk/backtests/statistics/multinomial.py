"""Kratz, Lok and McNeil's (2018) test of VaR at several levels at once. `tails` are 1 − level, and fall."""

import jax.numpy as jnp
from jax import Array

from jaxrisk.backtests.statistics.hits import simulated_ranks
from jaxrisk.backtests.statistics.outcome import Statistic, Why, statistic_of
from jaxrisk.numerics.random.streams import Stream


def observed_counts(losses: Array, forecasts: list[Array], used: Array) -> Array:
    """The days on which at least one of the forecasts is exceeded, at least two, and so on."""
    exceeded = sum((used & (losses > var)).astype(jnp.int32) for var in forecasts)
    return jnp.stack([jnp.sum(exceeded > others, dtype=losses.dtype) for others in range(len(forecasts))])


def simulated_counts(stream: Stream, tails: Array, days: Array, capacity: int) -> Array:
    present = simulated_ranks(stream.child(0), tails[0], capacity) < days
    depths = tails[0] * stream.child(1).uniform((capacity,), tails.dtype)
    return (present & (depths <= tails[:, None])).sum(1, dtype=tails.dtype)


def multinomial(counts: Array, tails: Array, days: Array) -> Statistic:
    """Pearson's statistic, which Nass (1959) scales so that a χ² law has both its mean and its variance."""
    n, levels = days.astype(tails.dtype), len(tails)
    cells, chances = (-jnp.diff(part, prepend=whole, append=0) for part, whole in ((counts, n), (tails, 1)))
    pearson = ((cells - n * chances) ** 2 / (n * chances)).sum()
    scale = 2 * levels / (2 * levels + ((1 / chances).sum() - (levels**2 + 4 * levels + 1)) / n)
    return statistic_of(scale * pearson, scale * levels, (days > 1, Why.FEW_DAYS))
