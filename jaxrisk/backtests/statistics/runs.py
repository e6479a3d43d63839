"""The Markov test of independence, and its exact law among all orders of the same exceedances.

See Christoffersen (1998), Evaluating interval forecasts. Simulating right forecasts would not give the exact law: where
no two exceedances are neighbours the statistic grows with their number, so that a wrong rate would pass for dependence.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import rel_entr

from jaxrisk.backtests.statistics.coverage import ArrayT, chance_of_as_extreme
from jaxrisk.backtests.statistics.hits import Hits, at
from jaxrisk.backtests.statistics.outcome import Statistic, Why, statistic_of
from jaxrisk.core.pytree import replace


def _likelihood_ratio(
    pairs: ArrayT | int, first: ArrayT, second: ArrayT, both: ArrayT, rel_entr: Callable[..., ArrayT]
) -> ArrayT:
    """Independence against a two-state Markov chain: the G statistic of the 2 × 2 table of neighbouring days.

    Of all `pairs` of such days, these many have an exceedance on the `first`, on the `second` and on `both`.
    """
    cells = (pairs - first - second + both, second - both, first - both, both)
    margins = [(row, column) for row in (pairs - first, first) for column in (pairs - second, second)]
    terms = (rel_entr(cell, row * column / pairs) for cell, (row, column) in zip(cells, margins, strict=True))
    return 2 * sum(terms)  # type: ignore[return-value]


def independence(hits: Hits, used: Array, days: Array, dtype: np.dtype) -> Statistic:
    """Whether an exceedance changes the chance of one on the next day. A pair counts if both its days are used."""
    pairs = (used[1:] & used[:-1]).sum(dtype=dtype)
    first = (hits.present & at(used, hits.day + 1)).sum(dtype=dtype)
    second = (hits.present & at(used, hits.day - 1)).sum(dtype=dtype)
    both = hits.follows(1).sum(dtype=dtype)
    ratio = _likelihood_ratio(pairs, first, second, both, rel_entr)
    return statistic_of(jnp.maximum(ratio, 0), 1, *hits.checks(days), (pairs > 0, Why.NO_NEIGHBOURS))


def order_of(hits: Hits, days: Array) -> Array:
    """All that the exact test needs of the order of the exceedances among the days that are used, as one index.

    It is 4·(runs of exceedances − 1) + 2·[the first day is one] + [the last is].
    """
    joined = (hits.present[1:] & (jnp.diff(hits.rank) == 1)).sum(dtype=jnp.int32)
    first, last = ((hits.present & (hits.rank == end)).any().astype(jnp.int32) for end in (0, days - 1))
    return 4 * (hits.total - joined - 1) + 2 * first + last


@functools.lru_cache(maxsize=1024)
def _by_order(count: int, days: int) -> np.ndarray:
    """The statistic and its exact p-value for each index of `order_of`, if all orders are equally likely."""
    from scipy import special  # it takes a while to import

    def log_splits(total: int, parts: np.ndarray) -> np.ndarray:
        """The log of the number of ways to cut `total` days into so many runs."""
        return special.gammaln(total) - special.gammaln(parts) - special.gammaln(np.maximum(total - parts + 1, 0))

    runs, first, last = np.unravel_index(np.arange(4 * count), (count, 2, 2))
    runs += 1
    calm_runs = runs + 1 - first - last
    chances = special.softmax(log_splits(count, runs) + log_splits(days - count, calm_runs))
    ratios = _likelihood_ratio(
        pairs=days - 1, first=count - last, second=count - first, both=count - runs, rel_entr=special.rel_entr
    )
    return np.stack([np.maximum(ratios, 0), chance_of_as_extreme(chances, ratios, 1e-9)], 1)


def exact_test(test: Statistic, order: np.ndarray, count: np.ndarray, days: np.ndarray) -> Statistic:
    """The test with its exact p-value. The statistic is that with missing days dropped, whose orders can be counted."""
    cases = np.broadcast(order, count, days)
    rows = np.array([_by_order(int(k), int(n))[index] if 0 < k < n else (np.nan, np.nan) for index, k, n in cases])
    value, pvalue = np.where(test.why == 0, rows.T.reshape(2, *order.shape), np.nan)
    return replace(test, value=value, pvalue=pvalue)
