"""Tests of whether one series' exceedances can be foreseen. `used` marks the days that have a loss and a forecast."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrisk.backtests.statistics.hits import Hits, at
from jaxrisk.backtests.statistics.outcome import Statistic, Why, statistic_of
from jaxrisk.numerics.solvers.newton import minimize
from jaxrisk.numerics.special.elementary import log

_LAGS = 4
_LEAST_SPREAD = 2e-6  # of a regressor beside its size, below which it counts as a constant


def is_regressor(squares: Array, of_ones: Array) -> Array:
    """Whether a centred column with this sum of squares varies by more than rounding."""
    return squares > of_ones * max(_LEAST_SPREAD, 100 * float(jnp.finfo(squares.dtype).eps)) ** 2


class _Waits(NamedTuple):
    """The span that each wait `outlasted`, and the one in which it `ended`: logarithms, in units of the mean wait."""

    outlasted: Array
    counted: Array
    ended: Array
    complete: Array


def _weibull_expansion(point: Array, waits: _Waits) -> tuple[Array, Array, Array]:
    """Minus the mean log likelihood, if a span s is outlasted with the chance exp(−e^point[0]·s^point[1]).

    It is convex. Autodiff would repeat the exponentials for each of its six sums.
    """
    early, late = waits.outlasted, waits.ended
    before = jnp.where(waits.counted, jnp.exp(point[0] + point[1] * early), 0)
    after = jnp.exp(point[0] + point[1] * late)
    rise = jnp.where(waits.complete, after - before, 1)
    ends = -jnp.expm1(-rise)
    odds = jnp.where(waits.complete, (1 - ends) / ends, 0)
    bend, slope = odds * (1 + odds), after * late - before * early
    first, second = before - odds * rise, before * early - odds * slope
    terms = [
        before - jnp.where(waits.complete, log(ends), 0),
        first,
        second,
        first + bend * rise * rise,
        second + bend * rise * slope,
        before * early**2 - odds * (after * late**2 - before * early**2) + bend * slope * slope,
    ]
    sums = jnp.stack(terms).sum(1) / jnp.maximum(waits.complete.sum(dtype=point.dtype), 1)
    return sums[0], sums[1:3], jnp.stack([sums[3:5], sums[4:6]])


def duration(hits: Hits, days: Array, dtype: Any) -> Statistic:
    """Christoffersen and Pelletier's (2004) test that waits have no memory, with Haas's (2005) discrete Weibull law.

    The waits before the first and after the last exceedance are censored.
    """
    checks = [*hits.checks(days), (hits.total >= 3, Why.FEW_EXCEEDANCES)]
    # The k-th span ends at the k-th exceedance, and the one after the last at the end of the series.
    place = jnp.arange(len(hits.rank) + 1, dtype=jnp.int32)
    ends = jnp.append(jnp.where(hits.present, hits.rank, days), days)
    spans = (ends - jnp.append(jnp.int32(-1), ends[:-1])).astype(dtype)
    inside = (place <= hits.total) & (hits.total >= 3) & (hits.total < days)
    rate = -jnp.log1p(-(hits.total - 1).astype(dtype) / (days - 1).astype(dtype))  # the geometric fit
    counted, complete = inside & (spans > 1), inside & (place > 0) & (place < hits.total)
    early, late = (log(jnp.where(some, rate * span, 1)) for some, span in ((counted, spans - 1), (complete, spans)))
    waits, memoryless = _Waits(early, counted, late, complete), jnp.array([0, 1], dtype)
    best = minimize(
        lambda *args: _weibull_expansion(*args)[0],
        memoryless,
        waits,
        low=jnp.array([-20, math.exp(-5)], dtype),
        high=jnp.array([20, math.exp(2.5)], dtype),
        expansion=_weibull_expansion,
    )
    ratio = 2 * (hits.total - 1).astype(dtype) * (_weibull_expansion(memoryless, waits)[0] - best.value)
    return statistic_of(jnp.maximum(ratio, 0), 1, *checks)


class Regression(NamedTuple):
    """The days that enter the dynamic quantile test, and their VaR, centred and at most 1 in size."""

    rows: Array
    var: Array

    @classmethod
    def of(cls, used: Array, bounded: Array, var: Array) -> "Regression":
        """A day needs those before it, and a VaR that is `bounded`."""
        rows = used & bounded
        for lag in range(1, _LAGS + 1):
            rows &= jnp.pad(used, (lag, 0))[:-lag]
        var = jnp.where(rows, var, 0)
        centre, size = var.sum() / rows.sum(dtype=var.dtype), jnp.abs(var).max()
        return cls(rows, jnp.where(rows, (var - centre) * jnp.where(size > 0, 1 / size, 0), 0))


def dynamic_quantile(hits: Hits, regression: Regression, days: Array, tail: Array) -> Statistic:
    """Engle and Manganelli's (2004) regression of hit − tail on a constant, the VaR and four lags of itself."""
    dtype, lags = tail.dtype, range(_LAGS + 1)
    rows, squares = regression.rows.sum(dtype=dtype), (regression.var**2).sum()
    later = hits.day + jnp.arange(_LAGS + 1, dtype=jnp.int32)[:, None]
    counted = hits.present & at(regression.rows, later)
    follows = jnp.stack([hits.present, *map(hits.follows, lags[1:])])
    pairs = (counted[:, None] & follows[None]).sum(-1, dtype=dtype)
    with_var = jnp.where(hits.present, at(regression.var, later), 0).sum(-1)

    # Sums of products about the means. The VaR comes after the lags, which simulations of many series then share.
    order = [*lags[1:], None, 0]

    def product(i: int | None, j: int | None) -> Array:
        if i is None or j is None:
            return squares if i == j else with_var[i or j or 0]
        return pairs[min(i, j), abs(i - j)] - pairs[i, 0] * pairs[j, 0] / rows

    matrix = [[product(i, j) for j in order] for i in order]
    explained, rank = (pairs[0, 0] - tail * rows) ** 2 / rows, jnp.ones((), dtype)
    for column in order[:-1]:
        (pivot, *first), *rest = matrix
        kept = (
            is_regressor(pivot, rows) & (pivot > 1e3 * jnp.finfo(dtype).eps * squares)
            if column is None
            else pivot > 0.01
        )
        inverse = jnp.where(kept, 1 / pivot, 0)
        explained, rank = explained + first[-1] ** 2 * inverse, rank + kept
        matrix = [[entry - row[0] * inverse * top for entry, top in zip(row[1:], first, strict=True)] for row in rest]
    return statistic_of(explained / (tail * (1 - tail)), rank, *hits.checks(days), (rows > 3 * _LAGS, Why.FEW_DAYS))
