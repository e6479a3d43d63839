"""Tests of whether one series' exceedances can be foreseen. `used` marks the days that have a loss and a forecast."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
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
    """The waits between exceedances. Spans are logarithms, in units of the mean wait."""

    outlasted: Array  # the span that a wait is known to outlast: a day less than its length
    counted: Array  # whether that span counts
    ended: Array  # the span within which it ended
    complete: Array  # whether it did end, and is not censored


def _weibull_expansion(point: Array, waits: _Waits) -> tuple[Array, Array, Array]:
    """Minus the mean log likelihood, with its gradient and its Hessian. It is convex.

    A span s is outlasted with the chance exp(−H), where the cumulative hazard is H = e^point[0]·s^point[1].
    The derivatives are written out, since autodiff would repeat the exponentials for each of the six sums.
    """
    early, late = waits.outlasted, waits.ended
    before = jnp.where(waits.counted, jnp.exp(point[0] + point[1] * early), 0)  # H before the last day, and after it
    after = jnp.exp(point[0] + point[1] * late)
    rise = jnp.where(waits.complete, after - before, 1)
    ends = -jnp.expm1(-rise)  # the chance to end on the last day
    odds = jnp.where(waits.complete, (1 - ends) / ends, 0)  # the derivative of log(ends) in `rise`
    bend = odds * (1 + odds)  # minus its second derivative
    slope = after * late - before * early  # the derivative of `rise` in point[1]
    first = before - odds * rise
    second = before * early - odds * slope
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


def duration(hits: Hits, days: Array, dtype: np.dtype) -> Statistic:
    """The likelihood-ratio test that the waits between exceedances have no memory, against a discrete Weibull law.

    The waits before the first and after the last exceedance are censored. See Christoffersen and Pelletier (2004),
    Backtesting value-at-risk: a duration-based approach; and Haas (2005), Improved duration-based backtesting of
    value-at-risk.
    """
    checks = [*hits.checks(days), (hits.total >= 3, Why.FEW_EXCEEDANCES)]
    # The k-th span ends at the k-th exceedance, and the one after the last at the end of the series.
    place = jnp.arange(len(hits.rank) + 1, dtype=jnp.int32)
    ends = jnp.append(jnp.where(hits.present, hits.rank, days), days)
    spans = (ends - jnp.append(jnp.int32(-1), ends[:-1])).astype(dtype)
    inside = (place <= hits.total) & (hits.total >= 3) & (hits.total < days)
    rate = -jnp.log1p(-(hits.total - 1).astype(dtype) / (days - 1).astype(dtype))  # the geometric fit
    counted = inside & (spans > 1)
    complete = inside & (place > 0) & (place < hits.total)
    waits = _Waits(
        outlasted=log(jnp.where(counted, rate * (spans - 1), 1)),
        counted=counted,
        ended=log(jnp.where(complete, rate * spans, 1)),
        complete=complete,
    )
    memoryless = jnp.array([0, 1], dtype)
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


class QuantileRegressors(NamedTuple):
    """The days that enter the dynamic quantile test, and their VaR, centred and at most 1 in size."""

    rows: Array
    var: Array

    @classmethod
    def of(cls, used: Array, bounded: Array, var: Array) -> "QuantileRegressors":
        """A day needs those before it, and a VaR that is `bounded`."""
        rows = used & bounded
        for lag in range(1, _LAGS + 1):
            rows &= jnp.pad(used, (lag, 0))[:-lag]
        var = jnp.where(rows, var, 0)
        centre = var.sum() / rows.sum(dtype=var.dtype)
        size = jnp.abs(var).max()
        return cls(rows, jnp.where(rows, (var - centre) * jnp.where(size > 0, 1 / size, 0), 0))


def dynamic_quantile(hits: Hits, regression: QuantileRegressors, days: Array, tail: Array) -> Statistic:
    """The Wald test in the regression of hit − tail on a constant, the VaR and four lags of itself.

    The sums of products come from the list of exceedances alone. Gaussian elimination then gives the explained sum of
    squares, and drops any regressor that the earlier ones explain. See Engle and Manganelli (2004), CAViaR: conditional
    autoregressive value at risk by regression quantiles.
    """
    dtype = tail.dtype
    lags = range(1, _LAGS + 1)
    rows = regression.rows.sum(dtype=dtype)
    squares = (regression.var**2).sum()
    later = hits.day + jnp.arange(_LAGS + 1, dtype=jnp.int32)[:, None]  # where each exceedance is lag 0, 1, ...
    counted = hits.present & at(regression.rows, later)
    follows = jnp.stack([hits.present, *map(hits.follows, lags)])
    pairs = (counted[:, None] & follows[None]).sum(-1, dtype=dtype)  # [i, k]: the rows with hits at lags i and i + k
    with_var = jnp.where(hits.present, at(regression.var, later), 0).sum(-1)

    # A column is a lag, or None for the VaR; lag 0 is the response. The VaR comes after the other lags, so that the
    # simulations of many series share their elimination.
    columns = [*lags, None, 0]

    def product(i: int | None, j: int | None) -> Array:
        """The sum of products of two columns about their means."""
        if i is None:
            return squares if j is None else with_var[j]
        if j is None:
            return with_var[i]
        return pairs[min(i, j), abs(i - j)] - pairs[i, 0] * pairs[j, 0] / rows

    matrix = [[product(i, j) for j in columns] for i in columns]
    explained = (pairs[0, 0] - tail * rows) ** 2 / rows  # by the constant
    rank = jnp.ones((), dtype)
    for column in columns[:-1]:
        (pivot, *pivot_row), *rest = matrix
        if column is None:
            kept = is_regressor(pivot, rows) & (pivot > 1e3 * jnp.finfo(dtype).eps * squares)
        else:
            kept = pivot > 0.01
        inverse = jnp.where(kept, 1 / pivot, 0)
        explained = explained + pivot_row[-1] ** 2 * inverse
        rank = rank + kept
        matrix = [
            [entry - row[0] * inverse * above for entry, above in zip(row[1:], pivot_row, strict=True)] for row in rest
        ]
    return statistic_of(explained / (tail * (1 - tail)), rank, *hits.checks(days), (rows > 3 * _LAGS, Why.FEW_DAYS))
