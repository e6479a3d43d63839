"""Tests of the number of exceedances. They depend on two counts alone, so the host enumerates their p-values."""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jax import Array

ArrayT = TypeVar("ArrayT", np.ndarray, Array)


def likelihood_ratio(
    count: ArrayT, days: ArrayT | int, tail: ArrayT | float, rel_entr: Callable[..., ArrayT]
) -> ArrayT:
    """The proportion-of-failures statistic, by SciPy's `rel_entr` or JAX's.

    See Kupiec (1995), Techniques for verifying the accuracy of risk measurement models.
    """
    return 2 * (rel_entr(count, days * tail) + rel_entr(days - count, days * (1 - tail)))


def chance_of_as_extreme(chances: np.ndarray, extremity: np.ndarray, slack: np.ndarray | float) -> np.ndarray:
    """For each outcome, the chance of all that are at least as extreme, up to the `slack` that rounding needs."""
    order = np.argsort(-extremity)
    last_as_extreme = np.searchsorted(-extremity[order], slack - extremity, "right") - 1
    return np.minimum(np.cumsum(chances[order])[last_as_extreme], 1)


@functools.lru_cache(maxsize=64)
def _by_count(days: int, tail: float, exact: bool) -> np.ndarray:
    """Kupiec's statistic, its p-value and the two-sided binomial one, for each count from 0 to `days`."""
    from scipy import special, stats  # it takes a while to import

    counts = np.arange(days + 1)
    ratios = np.maximum(likelihood_ratio(counts, days, tail, special.rel_entr), 0)
    chances = stats.binom.pmf(counts, days, tail)
    kupiec = chance_of_as_extreme(chances, ratios, 1e-9) if exact else special.chdtrc(1, ratios)
    binomial = chance_of_as_extreme(chances, extremity=-chances, slack=1e-7 * chances)
    return np.stack([ratios, kupiec, binomial])


def of_counts(count: np.ndarray, days: np.ndarray, tail: float, exact: bool) -> np.ndarray:
    """The three figures of `_by_count` on a new first axis; NaN without days."""
    figures = np.full((3, *count.shape), np.nan)
    for length in np.unique(days[days > 0]).tolist():
        figures[:, days == length] = _by_count(length, tail, exact)[:, count[days == length]]
    return figures


def acceptance_region(days: np.ndarray, tail: float, significance: float, exact: bool) -> tuple[np.ndarray, ...]:
    """The smallest and the largest count that Kupiec's test accepts; (0, −1) if it accepts none."""
    ends = np.zeros((2, *days.shape), int)
    for length in np.unique(days).tolist():
        accepted = np.flatnonzero(_by_count(length, tail, exact)[1] >= significance)
        ends[:, days == length] = accepted[[0, -1], None] if accepted.size else [[0], [-1]]
    return tuple(ends)


def traffic_light(count: np.ndarray, days: np.ndarray, tail: float) -> np.ndarray:
    """The Basel Committee's (1996) zones, which begin where P(at most this count) reaches 95% and 99.99%."""
    from scipy.special import bdtr

    probability = np.where(count > 0, bdtr(count, days, tail), 0)
    return np.select([days == 0, probability < 0.95, probability < 0.9999], ["none", "green", "yellow"], "red")
