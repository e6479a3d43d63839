"""Where a quantile lies among n sorted observations, for each of NumPy's methods.

`xp` is the array module to work in: NumPy for known numbers, and `jax.numpy` for traced ones.

Reference:
    Hyndman and Fan (1996), Sample quantiles in statistical packages.
    Hall and Sheather (1988), On the distribution of a studentized quantile.
"""

from statistics import NormalDist
from types import ModuleType
from typing import Any

import numpy as np
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxrisk.core.types import AnyArray

# The plotting positions (i − a)/(n + 1 − a − b) of the interpolating methods, as (a, b).
_CONTINUOUS = {
    "interpolated_inverted_cdf": (0, 1),
    "hazen": (0.5, 0.5),
    "weibull": (0, 0),
    "linear": (1, 1),
    "median_unbiased": (1 / 3, 1 / 3),
    "normal_unbiased": (3 / 8, 3 / 8),
}
_DISCONTINUOUS = ("inverted_cdf", "averaged_inverted_cdf", "closest_observation")
METHODS = (*_DISCONTINUOUS, *_CONTINUOUS, "lower", "higher", "nearest", "midpoint")


def _snapped(position: AnyArray, xp: ModuleType) -> AnyArray:
    """Remove the rounding error of a product that was meant to be a whole or a half."""
    nearest = xp.round(2 * position) / 2
    return xp.where(xp.abs(position - nearest) <= 2 * xp.finfo(position.dtype).eps * position, nearest, position)


def position(method: str, n: int | AnyArray, level: ArrayLike, xp: ModuleType = np) -> Any:
    """The rank, from 1 to n; a fraction interpolates between its neighbours."""
    if method in _CONTINUOUS:
        a, b = _CONTINUOUS[method]
        exact = xp.asarray(level * (n + 1 - a - b) + a)
        return xp.clip(_snapped(exact, np) if xp is np else exact, 1, n)
    if method in _DISCONTINUOUS:
        at = _snapped(xp.asarray(n * level), xp)
        ranks = {
            "inverted_cdf": xp.ceil(at),
            "averaged_inverted_cdf": (xp.ceil(at) + xp.floor(at) + 1) / 2,
            "closest_observation": xp.round(at),
        }
        return xp.clip(ranks[method], 1, n)
    at = _snapped(xp.asarray((n - 1) * level), xp)
    indices = {
        "lower": xp.floor(at),
        "higher": xp.ceil(at),
        "nearest": xp.round(at),
        "midpoint": (xp.floor(at) + xp.ceil(at)) / 2,
    }
    return 1 + indices[method]


def between(low: AnyArray, high: AnyArray, fraction: float | AnyArray, xp: ModuleType) -> Any:
    """Interpolate; next to an infinite neighbour the result is that neighbour."""
    finite = xp.isfinite(low) & xp.isfinite(high)
    gap = xp.where(finite, high, 0) - xp.where(finite, low, 0)
    infinite = xp.where((fraction == 0) | xp.isfinite(high), low, xp.where(low == -xp.inf, xp.nan, high))
    return xp.where(finite, low + fraction * gap, xp.where(low == high, low, infinite))


def slope_ranks(n: int | AnyArray, level: Any, xp: ModuleType = np) -> tuple[Any, Any]:
    """The ranks between which the quantile function's slope is measured, by Hall and Sheather's bandwidth."""
    z = NormalDist().inv_cdf(level) if xp is np else ndtri(level)
    reach = xp.maximum(1, n ** (2 / 3) * (1.96**2 * 1.5 * xp.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1)) ** (1 / 3))
    centre = n * level + 0.5
    low = xp.maximum(xp.minimum(xp.round(centre - reach), n - 1), 1)
    return low, xp.minimum(xp.maximum(xp.round(centre + reach), low + 1), n)
