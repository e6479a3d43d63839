"""The uncertainty of a sample quantile: its standard error, and the interval between two order statistics."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jaxrisk.core.pytree import is_traced, replace
from jaxrisk.data import padding
from jaxrisk.data.level import Level
from jaxrisk.results.intervals import USUAL_CONFIDENCE, Ends, IntervalRule, is_usual


def _binomial_quantile(n: Any, level: Any, q: Any) -> np.ndarray:
    """The least k with P(Binomial(n, level) ≤ k) ≥ q, found in steps from Cornish and Fisher's guess."""
    from scipy.special import betainc, ndtri

    n, level, q = np.broadcast_arrays(n, level, q)
    z = ndtri(q)
    guess = n * level + z * np.sqrt(n * level * (1 - level)) + (1 - 2 * level) * (z * z - 1) / 6
    k = np.clip(np.round(np.nan_to_num(guess)), 0, n)

    def reaches(k: np.ndarray) -> np.ndarray:
        return (k >= n) | ~((k < 0) | (betainc(np.maximum(n - k, 1), np.maximum(k + 1, 1), 1 - level) < q))

    while (short := ~reaches(k)).any():
        k = k + short
    while (far := reaches(k - 1) & (k > 0) & ~np.isnan(guess)).any():
        k = k - far
    return k.astype(int)


def _traced_binomial_quantile(n: Array, level: Array, q: Any) -> Array:
    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        k = jnp.floor((bracket[0] + bracket[1]) / 2)
        short = (k < n) & (special.betainc(jnp.maximum(n - k, 1), k + 1, 1 - level) < q)
        return jnp.where(short, k + 1, bracket[0]), jnp.where(short, bracket[1], k)

    def is_open(bracket: tuple[Array, Array]) -> Array:
        return (bracket[1] - bracket[0] > 2 * jnp.finfo(n.dtype).eps * bracket[1]).any()

    return lax.while_loop(is_open, halve, (jnp.zeros_like(n), n))[1]


def interval_ranks(n: Any, level: Any, confidence: Any) -> tuple[Any, Any]:
    """Ranks l, u with P(x₍ₗ₎ ≤ quantile ≤ x₍ᵤ₎) ≥ confidence for every law; 0 and n + 1 stand for no bound."""
    if is_traced(n, level, confidence):
        n, level, confidence = lax.stop_gradient(jnp.broadcast_arrays(n, level, confidence))
        low, high = _traced_binomial_quantile(
            jnp.stack([n, n]), level[None], jnp.stack([1 - confidence, 1 + confidence]) / 2
        )
        return low, high + 1
    return _binomial_quantile(n, level, (1 - confidence) / 2), _binomial_quantile(n, level, (1 + confidence) / 2) + 1


@functools.lru_cache(maxsize=64)
def _usual_ranks(sizes: bytes, level: float) -> tuple[np.ndarray, np.ndarray]:
    return interval_ranks(np.frombuffer(sizes, np.int64), level, USUAL_CONFIDENCE)


def usual_ranks(n: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Those of the 95% interval, for each of the sizes `n`."""
    low, high = _usual_ranks(n.astype(np.int64).tobytes(), level)
    return low.reshape(n.shape), high.reshape(n.shape)


def error_for_each_rise(ranks: Any, n: Any, level: Any, xp: Any) -> Any:
    """The standard error √(level·(1 − level)/n)/density of a quantile function that rises by one over these ranks."""
    return (n * level * (1 - level)) ** 0.5 / xp.maximum(ranks, 1)


def lies_beyond(n: Any, level: Any) -> Any:
    """Whether n observations are too few to have one on each side of the level."""
    return n * (0.5 - abs(level - 0.5)) < 1 - 1e-4


class OrderInterval(IntervalRule, padding.ByObservation):
    """Between two order statistics, at ranks from the binomial law. The `usual` one may be found along with the value.

    `values` and any `weights` have the observations on their last axis, with NaN in a row that is none. `size` is their
    number, or with weights their effective one (Korn and Graubard, 1998); None if every row counts alike.
    """

    name = "between order statistics"

    def __init__(
        self, level: Level, values: Array | None, weights: Array | None, size: Array | None, usual: Ends | None
    ) -> None:
        self.level, self.values, self.weights, self.size, self.usual = level, values, weights, size, usual

    def _without_padding(self, spare: int) -> Self:
        if self.values is None or self.size is None or not padding.ends_in(np.isnan(np.asarray(self.values)), spare):
            return self
        values, weights = (
            part if part is None else padding.shortened(part, spare) for part in (self.values, self.weights)
        )
        complete = weights is None and np.all(np.asarray(self.size) == values.shape[-1])  # type: ignore[union-attr]
        return replace(self, values=values, weights=weights, size=None if complete else self.size)

    def _with_gaps(self, kept: np.ndarray) -> Self:
        assert self.values is not None
        shape = np.shape(self.level.value)
        size = np.full(shape, self.values.shape[-1], self.values.dtype) if self.size is None else self.size
        weights = None if self.weights is None else padding.spread(self.weights, kept, 0)
        return replace(self, values=padding.spread(self.values, kept, np.nan), weights=weights, size=size)

    def ends(self, value: Array, stderr: Array, confidence: Any) -> Ends:
        if self.usual is not None and is_usual(confidence):
            ends = self.usual
        elif is_traced(self, confidence):
            ends = self._by_sorting(value, confidence, jnp)
        else:  # on the host, a new length compiles nothing
            ends = jax.device_put(jax.tree.map(np.asarray, self)._by_sorting(value, np.asarray(confidence), np))
        low, high = (jnp.where(jnp.isnan(value), jnp.nan, end) for end in ends)
        return low, high

    def _by_sorting(self, value: Array, confidence: Any, xp: Any) -> Ends:
        def by_value(array: Any) -> Any:
            """With an axis for each that the levels add."""
            return array.reshape(*array.shape[:-1], *[1] * (value.ndim + 1 - array.ndim), -1)

        values = by_value(self.values)
        rows, order = values.shape[-1], None if self.weights is None else xp.argsort(values, -1)
        rising = xp.sort(values, -1) if order is None else xp.take_along_axis(values, order, -1)
        n = float(rows) if self.size is None else xp.nan_to_num(self.size, nan=1)

        def at(rank: Any) -> Array:
            index = rank = xp.broadcast_to(rank, value.shape)
            if order is not None:
                below = xp.cumsum(xp.take_along_axis(by_value(self.weights), order, -1), -1)
                index = 1 + (below < ((rank - 0.5) / n)[..., None] * below[..., -1:]).sum(-1)
            found = xp.take_along_axis(rising, xp.clip(index - 1, 0, rows - 1).astype(xp.int32)[..., None], -1)[..., 0]
            return xp.where(rank < 1, -xp.inf, xp.where(rank > n, xp.inf, found)).astype(value.dtype)

        low, high = map(at, interval_ranks(n, self.level.value, confidence))
        return low, high
