"""The value of a measure at which the likelihood root r, or the modified root r*, reaches a target.

r* is that of the tangent exponential model (Fraser, Reid and Wu, 1999). It is written with bordered determinants, so
that the measure need not be one of the parameters.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.compilation.derivatives import implicit_root, stop_gradient_unless, with_derivative_at
from jaxrisk.compilation.kernels import kernel
from jaxrisk.inference.intervals.surface import LikelihoodSurface
from jaxrisk.laws.law import Law
from jaxrisk.numerics.matrices import bordered, determinant, solve_any
from jaxrisk.numerics.solvers.expansions import derivatives
from jaxrisk.numerics.solvers.profile_path import End, follow
from jaxrisk.numerics.solvers.sqp_step import Frame, Point, sizes

Function = Callable[[Law], Array]


def _modification(top: Point, point: Point, lagrangian: Array, normal: Array, root: Array) -> Array:
    """r* − r = log(q/r)/r; NaN where it does not exist."""
    (origin, frame), (canonical, slopes), scale = top.extra, point.extra, lax.stop_gradient(sizes(top))
    edge, zeros, square = normal * scale, jnp.zeros_like(normal), scale[:, None] * scale[None]
    unit = lax.stop_gradient(jnp.abs(frame * scale[None]).max(1))[:, None]

    def whole(matrix: Array) -> Array:
        return bordered(matrix, zeros, zeros).at[-1, -1].set(-1)

    departure, volume, information, nuisance = -determinant(
        jnp.stack(
            [
                bordered(slopes * scale[None] / unit, (canonical - origin) / unit[:, 0], edge),
                whole(frame * scale[None] / unit),
                whole(top.hessian * square),
                bordered(lagrangian * square, edge, edge),
            ],
            -1,
        )
    )
    ratio = departure / volume * jnp.sqrt(information) * lax.rsqrt(nuisance) / root
    return jnp.log(ratio) / root


def _measure_at(x: Array, law_at: Callable[[Array], Law], measure: Function, entry: Array) -> Array:
    return jnp.ravel(measure(law_at(x)))[entry].astype(x.dtype)


def _measure_expansion(x: Array, *args: Any) -> tuple[Array, Array, Array]:
    """A user's cdf may have only one derivative, as JAX's incomplete gamma function has; that is then differenced."""
    try:
        return derivatives(_measure_at, x, *args)
    except NotImplementedError:
        step = float(jnp.finfo(x.dtype).eps) ** 0.4
        points = x[None] + step * jnp.eye(len(x) + 1, len(x), -1, x.dtype)
        values, slopes = jax.vmap(jax.value_and_grad(lambda x: _measure_at(x, *args)))(points)
        bend = (slopes[1:] - slopes[:1]) / (2 * step)
        return values[0], slopes[0], bend + bend.T


def _equations(unknown: Array, end: End, surface: LikelihoodSurface, *args: Any, modified: bool) -> Array:
    """Zero at the end's coordinates and price, up to a constant: the end is on the ridge, and its root on target."""
    (*measure, target), x, price = args, unknown[:-1], unknown[-1]
    directions = surface.directions() if modified else None

    def visit(x: Array) -> Point:
        extra = None if directions is None else LikelihoodSurface.canonical_expansion(surface, x, directions)
        return Point(x, *derivatives(surface.loss, x), *derivatives(_measure_at, x, surface.law_at, *measure), extra)

    top, point = visit(surface.maximum), visit(x)
    root = jnp.sign(end.price) * jnp.sqrt(2 * (point.loss - top.loss))
    if modified:
        lagrangian, normal = point.hessian - price * point.curvature, point.slope * jnp.abs(end.price)
        parts = stop_gradient_unless(end.corrected, (top, point, lagrangian, normal, root))
        root += jnp.where(end.corrected, _modification(*parts), 0)
    return jnp.append(jnp.where(end.free, point.gradient - price * point.slope, x), root - target)


def _moving(value: Array, end: End, surface: LikelihoodSurface, *args: Any, modified: bool) -> Array:
    """The end's value as a function of the data, the measure and the target; a constant if it is not finite."""
    moves = jnp.isfinite(value) & (end.price != 0) & end.free.any()
    surface, args = stop_gradient_unless(moves, (surface, args))
    equations = functools.partial(_equations, modified=modified)
    x = implicit_root(jnp.append(end.x, end.price), equations, end, surface, *args, solve=solve_any)[:-1]
    return jnp.where(moves, _measure_at(x, surface.law_at, *args[:-1]), 0)


@functools.partial(kernel, static_argnames=("modified",))
def _interval_end(
    surface: LikelihoodSurface, measure: Function, entry: Array, target: Array, modified: bool
) -> tuple[Array, End]:
    """One entry of the measure at one root, and where the search for it ended."""
    box, directions = surface.box(), surface.directions() if modified else None

    def correction(top: Point, point: Point, frame: Frame, root: Array) -> Array:
        is_interior = ((surface.maximum > box.low) & (surface.maximum < box.high)).all()
        return jnp.where(is_interior, _modification(top, point, frame.lagrangian, frame.normal, root), jnp.nan)

    def visit(x: Array) -> Point:
        extra = None if directions is None else surface.canonical_expansion(x, directions)
        return Point(x, *surface.expansion(x), *_measure_expansion(x, surface.law_around(x), measure, entry), extra)

    end = follow(visit, surface.maximum, box, target, surface.terms, correction if modified else None)
    if not surface.is_discrete:
        return end.value, end
    # The search has followed a stand-in without steps.
    there, near = (_measure_at(end.x, at, measure, entry) for at in (surface.law_at, surface.law_around(end.x)))
    has_steps = (there != near) | (there == jnp.round(there))
    return jnp.where(jnp.isfinite(end.value) & has_steps, there, end.value), end


def values_at(surface: LikelihoodSurface, measure: Function, targets: Array, modified: bool) -> tuple[Array, Array]:
    """The measure at these roots, which have its shape and one more axis; and whether each is r*'s.

    A value is ±inf where the data cannot bound it, and NaN where the search failed.
    """

    def at(entry: Array, target: Array) -> tuple[Array, Array]:
        value, end = _interval_end(*lax.stop_gradient((surface, measure, entry, target)), modified)
        moving = functools.partial(_moving, modified=modified)
        return with_derivative_at(value, moving, end, surface, measure, entry, target), end.corrected

    entries = jnp.arange(targets.size, dtype=jnp.int32) // targets.shape[-1]
    values, corrected = jax.vmap(at)(entries, targets.ravel())
    return values.reshape(targets.shape), corrected.reshape(targets.shape)
