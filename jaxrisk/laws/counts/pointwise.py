"""What a total with no batch axes gives at one point: NaN unless its two grids agree."""

import functools
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.types import Number
from jaxrisk.laws.counts.total import GridValues, Line, chance_of_loss, quantile_of, readings
from jaxrisk.laws.grids import for_integrals
from jaxrisk.laws.guards import both_tails
from jaxrisk.numerics.laplace import Contour

_TOLERANCE = 2.5e-4  # between two grids, for an error below 0.1%; at a jump the error is a few times their difference
_NEGLIGIBLE_MOMENT = 1e-11  # of the threshold


class Total(Protocol):
    """What this module needs of `Aggregate`, whose module imports it and documents each member."""

    serves_integral: bool

    @property
    def is_whole(self) -> bool: ...

    def lines(self) -> list[Line]: ...

    def origin(self) -> Array | float: ...

    def support(self) -> tuple[Number, Number]: ...

    def centre_and_spread(self) -> tuple[Array, Array]: ...

    @property
    def grid_points(self) -> int: ...

    @property
    def is_smooth(self) -> bool: ...

    def mean(self) -> Array: ...

    def valid_lanes(self) -> Array | bool: ...

    def interior_point(self) -> Array: ...


def _noise(x: Array) -> float:
    """What rounding leaves in a probability."""
    return 1e-11 if x.dtype.itemsize == 8 else 5e-6


def cut_off_probability(dtype: np.dtype) -> float:
    """That of the lower tail that a sum cuts off each of its terms, so that it has a lowest value."""
    return 1e-7 if np.dtype(dtype).itemsize == 8 else 1e-5


def contour_of(law: Total, like: Array) -> Contour:
    return Contour(points=law.grid_points, dtype=like.dtype, is_smooth=law.is_smooth)


def _read(law: Total, x: Array, grids: int = 2, blur: Array | None = None) -> GridValues:
    """At x above the origin; or at a harmless point in its place, if x is not positive and finite."""
    inside = jnp.where((x > 0) & (x < jnp.inf), x, lax.stop_gradient(law.interior_point() - law.origin()))
    return readings(law.lines(), inside, contour_of(law, x), grids, blur)


def _size_of(law: Total, x: Array) -> Array:
    """What the error of the value at x above the origin is relative to. Near zero that is the law's spread."""
    origin = law.origin()
    if isinstance(origin, float):
        return x
    return jnp.minimum(x, jnp.maximum(jnp.abs(origin + x), law.centre_and_spread()[1]))


def sf(law: Total, x: Array) -> Array:
    """P(total > x)."""
    x = x - law.origin()
    if law.is_whole:
        x = jnp.floor(x) + 0.5  # halfway between two jumps
    reading = _read(law, x)
    value = reading.sf[0, 0]
    allowed = _TOLERANCE * jnp.clip(1 - value, 1e-4, value) + _noise(x)  # relative to the smaller tail
    error = jnp.abs(reading.sf[0] - reading.sf[1]).max()
    checked = jnp.where(error <= allowed, jnp.clip(value, 0, reading.sf_at_zero), jnp.nan)
    return jnp.where(x > 0, checked, reading.sf_at_zero)


def density(law: Total, x: Array) -> Array:
    """The density at a positive x, and at zero that value's probability."""
    x = x - law.origin()
    reading = _read(law, x)
    value = reading.density[0]
    allowed = _TOLERANCE * jnp.abs(value) + _noise(x) * law.grid_points / (8 * x)
    error = jnp.abs(value - reading.density[1])
    return jnp.where(x > 0, jnp.where(error <= allowed, value, jnp.nan), 1 - reading.sf_at_zero)


def partial_moment(law: Total, x: Array, side: int, is_added_to_x: bool) -> Array:
    """E (total − x)⁺ for side 1, and E (x − total)⁺ for side −1. ES adds it to x, so needs fewer digits."""
    threshold, x = x, x - law.origin()
    reading = _read(law, x)
    if side > 0:
        moment = reading.excess
        chance = reading.sf[0, 0]
    else:
        moment = reading.deficit
        chance = 1 - reading.sf[0, 0]
    error = jnp.abs(moment[0] - moment[1]) + reading.rounding[0]
    allowed = 3 * _TOLERANCE * moment[0] + _NEGLIGIBLE_MOMENT * x
    if is_added_to_x:
        allowed += jnp.where(chance > _noise(x), 3 * _TOLERANCE * chance, _noise(x)) * _size_of(law, x)
    checked = jnp.where(error > allowed, jnp.nan, jnp.maximum(moment[0], 0))
    return jnp.where(x > 0, checked, law.mean() - threshold if side > 0 else 0)


def least_tail(law: Total, like: Array) -> Array:
    """The smallest tail probability at which an integral's quantiles come from the grids."""
    return lax.stop_gradient(100 * _noise(like) * jnp.minimum(sum(line.counts.mean() for line in law.lines()), 1))


def single_loss_growth(law: Total, tail: Array, reached: Array) -> Array:
    """How far the largest loss's quantile rises as the tail probability falls from `reached` to `tail`.

    A heavy-tailed total rises as much: Böcker and Klüppelberg (2005), Operational VaR: a closed-form approximation.
    """

    def growth(line: Line) -> Array:
        tails_of_one_loss = jnp.minimum(jnp.stack([tail, reached]) / line.counts.mean(), 0.5)
        largest = for_integrals(line.sizes).quantile_at(1 - tails_of_one_loss, tails_of_one_loss)
        return largest[0] - largest[1]

    return functools.reduce(jnp.maximum, map(growth, law.lines()))


def quantile(law: Total, tail: Array) -> Array:
    """The x with P(total > x) = tail. It is the origin if that value's own probability covers the level."""
    lines = law.lines()
    contour = contour_of(law, tail)
    sf_at_zero = chance_of_loss(lines, jnp.zeros_like(tail))
    nearly_one = 1 - 4 * jnp.finfo(tail.dtype).eps
    is_positive = (tail < sf_at_zero * nearly_one) | (sf_at_zero > nearly_one)
    target = jnp.where(is_positive, tail, sf_at_zero / 2)
    if law.serves_integral:
        target = jnp.clip(target, least_tail(law, tail), sf_at_zero * (1 - 30 * contour.damping))

    x, relative_error, sf_error = quantile_of(lines, target, contour)
    relative_error *= x / _size_of(law, x)
    if law.serves_integral:
        # An error in the probability harms an integral no more than one in the quantile, so either may be small.
        allowed = _TOLERANCE * jnp.minimum(target, 1 - target) + 4 * (_noise(tail) + contour.damping * target)
        is_accurate = (sf_error <= allowed) | (relative_error <= 4 * _TOLERANCE)
    else:
        is_cut_off = (law.origin() > jnp.asarray(law.support()[0])) & (1 - tail < 100 * cut_off_probability(tail.dtype))
        is_accurate = (relative_error <= _TOLERANCE) & ~is_cut_off
    if law.is_whole:
        x = jnp.round(x)
    return law.origin() + jnp.where(is_positive, jnp.where(is_accurate, x, jnp.nan), 0)


def tail_gap(law: Total, x: Array, tail: Array) -> Array:
    """What a quantile is the root of. Discrete sizes make it jump, so it is blurred over a size, to have a slope."""
    x = x - law.origin()
    all_sizes, fixed_x = lax.stop_gradient(([line.sizes for line in law.lines()], x))
    blur = None
    if all(sizes.as_scenarios() is not None for sizes in all_sizes):
        # 0.6 times the mean of a positive size, but little enough to stay clear of the jump at zero.
        means = [sizes.mean() / both_tails(sizes, jnp.zeros_like(x))[1] for sizes in all_sizes]
        by_size = 0.6 * functools.reduce(jnp.fmin, means)
        blur = jnp.minimum(by_size, jnp.where(fixed_x > 0, fixed_x, 0) / 8)
    return jnp.where(x > 0, _read(law, x, grids=1, blur=blur).sf[0, 0] - tail, 0)
