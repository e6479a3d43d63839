"""The test of VaR at several levels at once. `tails` are 1 − level, and fall.

Under right forecasts, the number of levels that a day exceeds has a known multinomial law. See Kratz, Lok and McNeil
(2018), Multinomial VaR backtests: a simple implicit approach to backtesting expected shortfall.
"""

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
    """The same under right forecasts: the exceedances of the lowest level, each with a uniform place in that tail."""
    present = simulated_ranks(stream.child(0), tails[0], capacity) < days
    depths = tails[0] * stream.child(1).uniform((capacity,), tails.dtype)
    return (present & (depths <= tails[:, None])).sum(1, dtype=tails.dtype)


def multinomial(counts: Array, tails: Array, days: Array) -> Statistic:
    """Pearson's statistic, which Nass (1959) scales so that a χ² law has both its mean and its variance."""
    n = days.astype(tails.dtype)
    levels = len(tails)
    cells = -jnp.diff(counts, prepend=n, append=0)  # the days that exceed exactly 0, 1, ... levels
    chances = -jnp.diff(tails, prepend=1, append=0)
    pearson = ((cells - n * chances) ** 2 / (n * chances)).sum()
    scale = 2 * levels / (2 * levels + ((1 / chances).sum() - (levels**2 + 4 * levels + 1)) / n)
    return statistic_of(scale * pearson, scale * levels, (days > 1, Why.FEW_DAYS))
