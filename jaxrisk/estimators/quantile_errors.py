"""The uncertainty of a sample quantile: its standard error, and the interval between two order statistics."""

import bisect
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jaxrisk.numerics.order.ranked import Ranks


@functools.lru_cache(maxsize=256)
def interval_ranks(n: int, level: float, confidence: float) -> tuple[int, int]:
    """Ranks l, u with P(x₍ₗ₎ ≤ quantile ≤ x₍ᵤ₎) ≥ confidence for every law; 0 and n + 1 stand for no bound."""
    from scipy.special import betainc

    def binomial_quantile(q: float) -> int:
        return bisect.bisect_left(range(n), q, key=lambda k: betainc(n - k, k + 1, 1 - level))

    return binomial_quantile((1 - confidence) / 2), binomial_quantile((1 + confidence) / 2) + 1


def _traced_interval_ranks(n: int, level: Array, confidence: Any) -> tuple[Array, Array]:
    k = jnp.arange(n, dtype=level.dtype)
    cdf = special.betainc(n - k, k + 1, 1 - level[..., None])
    return (cdf < (1 - confidence) / 2).sum(-1), (cdf < (1 + confidence) / 2).sum(-1) + 1


def slope_ranks(n: int, level: Any, xp: Any = np) -> tuple[Any, Any]:
    """The ranks between which the quantile function's slope is measured, by Hall and Sheather's (1988) bandwidth."""
    if xp is np:
        from scipy.special import ndtri
    z = ndtri(level) if xp is np else special.ndtri(level)
    reach = xp.maximum(1, n ** (2 / 3) * (1.96**2 * 1.5 * xp.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1)) ** (1 / 3))
    centre = n * level + 0.5
    low = xp.clip(xp.round(centre - reach), 1, n - 1)
    return low, xp.clip(xp.round(centre + reach), low + 1, n)


def stderr_from_slope(rise: Array, ranks: Any, n: int, level: Any) -> Array:
    """√(level·(1 − level)/n)/density, the norm of the influence function; inf if the level lies beyond the sample."""
    beyond = n * (0.5 - abs(level - 0.5)) < 1 - 1e-4
    return jnp.where(beyond | jnp.isnan(rise), jnp.inf, rise / ranks * (n * level * (1 - level)) ** 0.5)


def ranks_needed(n: int, level: float, confidence: float) -> tuple[int, ...]:
    wanted = (*map(int, slope_ranks(n, level)), *interval_ranks(n, level, confidence))
    return tuple(rank for rank in wanted if 1 <= rank <= n)


def stderr_from_ranks(ranks: Ranks, level: float) -> Array:
    low, high = map(int, slope_ranks(ranks.n, level))
    return stderr_from_slope(ranks.at(high) - ranks.at(low), high - low, ranks.n, level)


def interval_from_ranks(ranks: Ranks, level: float, confidence: float, like: Array) -> tuple[Array, Array]:
    low, high = interval_ranks(ranks.n, level, confidence)
    return (
        ranks.at(low) if low >= 1 else jnp.full_like(like, -jnp.inf),
        ranks.at(high) if high <= ranks.n else jnp.full_like(like, jnp.inf),
    )


def _pick(sample: Array, rank: Array) -> Array:
    """By sorting, for ranks that are not known when compiling. The observations lie on the last axis."""
    padded = jnp.pad(jnp.sort(sample), [(0, 0)] * (sample.ndim - 1) + [(1, 1)], constant_values=(-jnp.inf, jnp.inf))
    padded = padded.reshape(*sample.shape[:-1], *[1] * (rank.ndim + 1 - sample.ndim), -1)
    return jnp.take_along_axis(padded, rank.astype(jnp.int32)[..., None], -1)[..., 0]


def stderr_by_sorting(sample: Array, level: Array) -> Array:
    low, high = slope_ranks(len(sample), level, jnp)
    return stderr_from_slope(_pick(sample, high) - _pick(sample, low), high - low, len(sample), level)


def interval_by_sorting(sample: Array, level: Any, confidence: Any, like: Array) -> tuple[Array, Array]:
    n = sample.shape[-1]
    if isinstance(level, float) and isinstance(confidence, float):
        ranks: tuple[Any, Any] = interval_ranks(n, level, confidence)
    else:
        ranks = _traced_interval_ranks(n, jnp.asarray(level, like.dtype), confidence)
    low, high = (_pick(sample, jnp.broadcast_to(rank, like.shape)) for rank in ranks)
    return low, high
