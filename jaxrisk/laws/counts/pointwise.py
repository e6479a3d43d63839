"""What a `Compound` with no batch axes gives at one point: NaN unless its two grids agree."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.laws.counts.total import Reading, chance_of_any, quantile_of, readings
from jaxrisk.laws.guards import both_tails
from jaxrisk.numerics.laplace import Contour

_TOLERANCE = 2.5e-4  # between two grids, for an error below 0.1%; at a jump the error is a few times their difference
_NEGLIGIBLE_MOMENT = 1e-11  # of the threshold


def _noise(x: Array) -> float:
    """What rounding leaves in a probability."""
    return 1e-11 if x.dtype.itemsize == 8 else 5e-6


def _contour(law: Any, like: Array) -> Contour:
    return Contour(law.grid_points, like.dtype, law.is_smooth)


def _read(law: Any, x: Array, grids: int = 2, blur: Array | None = None) -> Reading:
    inside = jnp.where((x > 0) & (x < jnp.inf), x, lax.stop_gradient(law.interior_point()))
    return readings(law.counts, law.sizes, inside, _contour(law, x), grids, blur)


def sf(law: Any, x: Array) -> Array:
    x = jnp.floor(x) + 0.5 if law.sizes.is_count else x  # halfway between two jumps
    some, both, *_ = _read(law, x)
    allowed = _TOLERANCE * jnp.clip(1 - both[0, 0], 1e-4, both[0, 0]) + _noise(x)
    found = jnp.where(jnp.abs(both[0] - both[1]).max() <= allowed, jnp.clip(both[0, 0], 0, some), jnp.nan)
    return jnp.where(x > 0, found, some)


def density(law: Any, x: Array) -> Array:
    """At zero it is that value's probability."""
    some, _, both, *_ = _read(law, x)
    allowed = _TOLERANCE * jnp.abs(both[0]) + _noise(x) * law.grid_points / (8 * x)
    return jnp.where(x > 0, jnp.where(jnp.abs(both[0] - both[1]) <= allowed, both[0], jnp.nan), 1 - some)


def partial_moment(law: Any, x: Array, side: int, is_added_to_x: bool) -> Array:
    """E (total − x)⁺ for side 1, and E (x − total)⁺ for side −1. ES adds it to x, and so needs less of it."""
    reading = _read(law, x)
    moment, chance = (reading.excess, reading.sf[0, 0]) if side > 0 else (reading.deficit, 1 - reading.sf[0, 0])
    error = jnp.abs(moment[0] - moment[1]) + reading.rounding[0]
    allowed = 3 * _TOLERANCE * moment[0] + _NEGLIGIBLE_MOMENT * x
    if is_added_to_x:
        allowed += jnp.where(chance > _noise(x), 3 * _TOLERANCE * chance, _noise(x)) * x
    found = jnp.where(error > allowed, jnp.nan, jnp.maximum(moment[0], 0))
    return jnp.where(x > 0, found, law.mean() - x if side > 0 else 0)


def least_tail(law: Any, like: Array) -> Array:
    """How far an integral's quantiles come from the grids."""
    return lax.stop_gradient(100 * _noise(like) * jnp.minimum(law.counts.mean(), 1))


def quantile(law: Any, tail: Array) -> Array:
    positive, contour = both_tails(law.sizes, jnp.zeros(1, tail.dtype))[1], _contour(law, tail)
    some, nearly_one = chance_of_any(law.counts, positive)[0], 1 - 4 * jnp.finfo(tail.dtype).eps
    is_positive = (tail < some * nearly_one) | (some > nearly_one)
    target = jnp.where(is_positive, tail, some / 2)
    if law.serves_integral:
        target = jnp.clip(target, least_tail(law, tail), some * (1 - 30 * contour.damping))
    x, error, gap = quantile_of(law.counts, law.sizes, target, positive[0], contour)
    is_sound = error <= _TOLERANCE
    if law.serves_integral:  # which an error in the probability harms no more than one in the quantile
        harmless = _TOLERANCE * jnp.minimum(target, 1 - target) + 4 * (_noise(tail) + contour.damping * target)
        is_sound = (gap <= harmless) | (error <= 4 * _TOLERANCE)
    return jnp.where(is_positive, jnp.where(is_sound, jnp.round(x) if law.sizes.is_count else x, jnp.nan), 0)


def tail_gap(law: Any, x: Array, tail: Array) -> Array:
    """What a quantile is the root of. Discrete sizes make it jump, so it is blurred over a size, to have a slope."""
    (sizes, at), blur = lax.stop_gradient((law.sizes, x)), None
    if sizes.as_scenarios() is not None:
        blur = jnp.minimum(0.6 * sizes.mean() / both_tails(sizes, jnp.zeros_like(x))[1], jnp.where(at > 0, at, 0) / 8)
    return jnp.where(x > 0, _read(law, x, 1, blur).sf[0, 0] - tail, 0)
