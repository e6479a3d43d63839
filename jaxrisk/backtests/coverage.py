"""Tests of the number of exceedances."""

import functools
from typing import Any

import numpy as np
from scipy import special, stats

from jaxrisk.backtests.outcome import Outcome, chi_squared


def _likelihood_ratio(count: Any, days: int, tail: float) -> Any:
    return 2 * (special.rel_entr(count, days * tail) + special.rel_entr(days - count, days * (1 - tail)))


def kupiec(count: int, days: int, tail: float) -> Outcome:
    return chi_squared(_likelihood_ratio(count, days, tail), 1)


@functools.lru_cache(maxsize=64)
def acceptance_region(days: int, tail: float, significance: float) -> tuple[int, int]:
    """The smallest and the largest count that Kupiec's test accepts; (0, −1) if it accepts none."""
    accepted = np.flatnonzero(_likelihood_ratio(np.arange(days + 1), days, tail) <= special.chdtri(1, significance))
    return (int(accepted[0]), int(accepted[-1])) if accepted.size else (0, -1)


@functools.lru_cache(maxsize=1024)
def binomial(count: int, days: int, tail: float) -> Outcome:
    """Exact and two-sided: the probability of all counts that are no more likely than this one."""
    return Outcome(float(count), float(stats.binomtest(count, days, tail).pvalue))


def traffic_light(count: int, days: int, tail: float) -> str:
    """The Basel Committee's (1996) zones, which begin where P(at most this count) reaches 95% and 99.99%."""
    probability = special.bdtr(count, days, tail) if count else 0.0
    return "green" if probability < 0.95 else "yellow" if probability < 0.9999 else "red"
