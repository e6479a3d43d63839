"""The uncertainty of a sample quantile: its standard error, and the interval between two order statistics.

The number of observations below the true quantile is binomial, whatever their law. So the order statistics at two
quantiles of that binomial law enclose the true quantile with a known probability.

David and Nagaraja (2003), Order Statistics.
"""

import functools
from types import ModuleType
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special
from jax.typing import ArrayLike

from jaxrisk.core.pytree import is_traced, replace
from jaxrisk.core.types import AnyArray
from jaxrisk.data import padding
from jaxrisk.data.level import Level
from jaxrisk.results.intervals import USUAL_CONFIDENCE, Ends, IntervalRule, is_usual

A = TypeVar("A", np.ndarray, Array)


def _binomial_quantile(n: ArrayLike, level: ArrayLike, q: ArrayLike) -> np.ndarray:
    """The least k with P(Binomial(n, level) ≤ k) ≥ q, found in steps of one from the Cornish-Fisher approximation."""
    from scipy.special import betainc, ndtri

    n, level, q = np.broadcast_arrays(n, level, q)
    z = ndtri(q)
    guess = n * level + z * np.sqrt(n * level * (1 - level)) + (1 - 2 * level) * (z * z - 1) / 6
    k = np.clip(np.round(np.nan_to_num(guess)), 0, n)

    def reaches(k: np.ndarray) -> np.ndarray:
        """Whether P(Binomial ≤ k) ≥ q. That cdf is an incomplete beta function."""
        return (k >= n) | ~((k < 0) | (betainc(np.maximum(n - k, 1), np.maximum(k + 1, 1), 1 - level) < q))

    while (too_low := ~reaches(k)).any():
        k = k + too_low
    while (too_high := reaches(k - 1) & (k > 0) & ~np.isnan(guess)).any():
        k = k - too_high
    return k.astype(int)


def _traced_binomial_quantile(n: Array, level: Array, q: Array) -> Array:
    """`_binomial_quantile` for traced arguments, by bisection."""

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        k = jnp.floor((low + high) / 2)
        too_low = (k < n) & (special.betainc(jnp.maximum(n - k, 1), k + 1, 1 - level) < q)
        return jnp.where(too_low, k + 1, low), jnp.where(too_low, high, k)

    def is_open(bracket: tuple[Array, Array]) -> Array:
        low, high = bracket
        return (high - low > 2 * jnp.finfo(n.dtype).eps * high).any()

    _, quantile = lax.while_loop(is_open, halve, (jnp.zeros_like(n), n))
    return quantile


def interval_ranks(
    n: float | AnyArray, level: float | AnyArray, confidence: float | AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Ranks l, u with P(x₍ₗ₎ ≤ quantile ≤ x₍ᵤ₎) ≥ confidence for every law; 0 and n + 1 stand for no bound."""
    if not is_traced(n, level, confidence):
        return (
            _binomial_quantile(n, level, (1 - confidence) / 2),
            _binomial_quantile(n, level, (1 + confidence) / 2) + 1,
        )
    sizes, levels, confidences = lax.stop_gradient(jnp.broadcast_arrays(n, level, confidence))
    low, high = _traced_binomial_quantile(
        jnp.stack([sizes, sizes]), levels[None], jnp.stack([1 - confidences, 1 + confidences]) / 2
    )
    return low, high + 1


@functools.lru_cache(maxsize=64)
def _usual_ranks(sizes: bytes, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The sizes come as bytes, since an array cannot be a cache key."""
    low, high = interval_ranks(np.frombuffer(sizes, np.int64), level, USUAL_CONFIDENCE)
    return np.asarray(low), np.asarray(high)


def usual_ranks(n: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The `interval_ranks` of the 95% interval, for each of the sizes `n`."""
    low, high = _usual_ranks(n.astype(np.int64).tobytes(), level)
    return low.reshape(n.shape), high.reshape(n.shape)


def error_for_each_rise(ranks: A, n: A, level: float | A, xp: ModuleType) -> A:
    """What turns the difference of two order statistics, `ranks` apart, into the quantile's standard error.

    That error is √(level·(1 − level)/n)/density, and the density is estimated as (ranks/n)/difference. `xp` is NumPy or
    `jax.numpy`.

    Siddiqui (1960), Distribution of quantiles in samples from a bivariate population.
    """
    return (n * level * (1 - level)) ** 0.5 / xp.maximum(ranks, 1)


def lies_beyond(n: A, level: float | A) -> A:
    """Whether n observations are too few to have one on each side of the level."""
    from_median: Any = abs(level - 0.5)
    return n * (0.5 - from_median) < 1 - 1e-4


class OrderInterval(IntervalRule, padding.ByObservation):
    """The interval between two order statistics, at ranks from the binomial law.

    `values` and any `weights` have the observations on their last axis; a value of NaN is no observation. `size` is
    their number, or with weights their effective number (Korn and Graubard, 1998); None if every row counts alike.
    `usual` holds the ends of the 95% interval, if they were found along with the value.
    """

    name = "between order statistics"

    def __init__(
        self, level: Level, values: Array | None, weights: Array | None, size: Array | None, usual: Ends | None
    ) -> None:
        self.level = level
        self.values = values
        self.weights = weights
        self.size = size
        self.usual = usual

    def _without_padding(self, padding_rows: int) -> Self:
        if self.values is None or self.size is None:
            return self
        if not padding.ends_in(np.isnan(np.asarray(self.values)), padding_rows):
            return self
        values = padding.shortened(self.values, padding_rows)
        if self.weights is not None:
            return replace(self, values=values, weights=padding.shortened(self.weights, padding_rows))
        is_complete = np.all(np.asarray(self.size) == values.shape[-1])
        return replace(self, values=values, size=None if is_complete else self.size)

    def _with_gaps(self, kept: np.ndarray) -> Self:
        assert self.values is not None
        shape = np.shape(self.level.value)
        size = np.full(shape, self.values.shape[-1], self.values.dtype) if self.size is None else self.size
        weights = None if self.weights is None else padding.spread(self.weights, kept, 0)
        return replace(self, values=padding.spread(self.values, kept, np.nan), weights=weights, size=size)

    def ends(self, value: Array, stderr: Array, confidence: float | Array) -> Ends:
        if self.usual is not None and is_usual(confidence):
            ends = self.usual
        elif is_traced(self, confidence):
            ends = self._by_sorting(value, confidence, jnp)
        else:  # NumPy, so that a sample of a new length needs no compilation
            on_host = jax.tree.map(np.asarray, self)
            ends = jax.device_put(on_host._by_sorting(value, np.asarray(confidence), np))
        low, high = (jnp.where(jnp.isnan(value), jnp.nan, end) for end in ends)
        return low, high

    def _by_sorting(self, value: Array, confidence: float | AnyArray, xp: ModuleType) -> Ends:
        """The ends from the sorted sample. `xp` is NumPy or `jax.numpy`."""

        def with_level_axes(array: Array) -> Array:
            """With an axis of length one, before the observations', for each axis that the levels add to `value`."""
            level_axes = (1,) * (value.ndim + 1 - array.ndim)
            return array.reshape(*array.shape[:-1], *level_axes, -1)

        assert self.values is not None
        values = with_level_axes(self.values)
        rows = values.shape[-1]
        if self.weights is None:
            ascending = xp.sort(values, -1)
        else:
            order = xp.argsort(values, -1)
            ascending = xp.take_along_axis(values, order, -1)
        n = float(rows) if self.size is None else xp.nan_to_num(self.size, nan=1)

        def order_statistic(rank: AnyArray) -> Array:
            rank = xp.broadcast_to(rank, value.shape)
            position = rank
            if self.weights is not None:
                # The rank is among n effective observations: find where the weights reach the same share.
                cumulative = xp.cumsum(xp.take_along_axis(with_level_axes(self.weights), order, -1), -1)
                position = 1 + (cumulative < ((rank - 0.5) / n)[..., None] * cumulative[..., -1:]).sum(-1)
            index = xp.clip(position - 1, 0, rows - 1).astype(xp.int32)
            loss = xp.take_along_axis(ascending, index[..., None], -1)[..., 0]
            return xp.where(rank < 1, -xp.inf, xp.where(rank > n, xp.inf, loss)).astype(value.dtype)

        low_rank, high_rank = interval_ranks(n, self.level.value, confidence)
        return order_statistic(low_rank), order_statistic(high_rank)
