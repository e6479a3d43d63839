"""Christoffersen's (1998) test of independence, and its exact law among all orders of the same exceedances.

Simulating right forecasts would not do: where no two exceedances are neighbours the statistic grows with their number,
so that a wrong rate would pass for dependence.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import rel_entr

from jaxrisk.backtests.statistics.coverage import chance_of_as_extreme
from jaxrisk.backtests.statistics.hits import Hits, at
from jaxrisk.backtests.statistics.outcome import Statistic, Why, statistic_of
from jaxrisk.core.pytree import replace


def _likelihood_ratio(pairs: Any, first: Any, second: Any, both: Any, rel_entr: Any) -> Any:
    """Against a two-state Markov chain, from the `pairs` of days with an exceedance on the first, the second, both."""
    cells = (pairs - first - second + both, second - both, first - both, both)
    margins = [(row, column) for row in (pairs - first, first) for column in (pairs - second, second)]
    return 2 * sum(rel_entr(cell, row * column / pairs) for cell, (row, column) in zip(cells, margins, strict=True))


def independence(hits: Hits, used: Array, days: Array, dtype: Any) -> Statistic:
    pairs = (used[1:] & used[:-1]).sum(dtype=dtype)
    first, second = ((hits.present & at(used, hits.day + side)).sum(dtype=dtype) for side in (1, -1))
    ratio = _likelihood_ratio(pairs, first, second, hits.follows(1).sum(dtype=dtype), rel_entr)
    return statistic_of(jnp.maximum(ratio, 0), 1, *hits.checks(days), (pairs > 0, Why.NO_NEIGHBOURS))


def order_of(hits: Hits, days: Array) -> Array:
    """With the gaps closed: 4·(runs of exceedances − 1) + 2·[the first day is one] + [the last is]."""
    joined = (hits.present[1:] & (jnp.diff(hits.rank) == 1)).sum(dtype=jnp.int32)
    first, last = ((hits.present & (hits.rank == end)).any().astype(jnp.int32) for end in (0, days - 1))
    return 4 * (hits.total - joined - 1) + 2 * first + last


@functools.lru_cache(maxsize=1024)
def _by_order(count: int, days: int) -> np.ndarray:
    from scipy import special  # it takes a while to import

    def splits(total: int, parts: np.ndarray) -> np.ndarray:
        return special.gammaln(total) - special.gammaln(parts) - special.gammaln(np.maximum(total - parts + 1, 0))

    runs, first, last = np.unravel_index(np.arange(4 * count), (count, 2, 2))
    runs += 1
    chances = special.softmax(splits(count, runs) + splits(days - count, runs + 1 - first - last))
    ratios = _likelihood_ratio(days - 1, count - last, count - first, count - runs, special.rel_entr)
    return np.stack([np.maximum(ratios, 0), chance_of_as_extreme(chances, ratios, 1e-9)], 1)


def exact_test(test: Statistic, order: np.ndarray, count: np.ndarray, days: np.ndarray) -> Statistic:
    """Its statistic is that of the series with the gaps closed, whose orders can be counted."""
    cases = np.broadcast(order, count, days)
    found = np.array([_by_order(int(k), int(n))[at] if 0 < k < n else (np.nan, np.nan) for at, k, n in cases])
    value, pvalue = np.where(test.why == 0, found.T.reshape(2, *order.shape), np.nan)
    return replace(test, value=value, pvalue=pvalue)
