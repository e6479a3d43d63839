"""One Newton step towards the point where a function ψ is extreme on a contour of a loss, inside a box.

Such points, for all contours, form a ridge: on it the loss is least among all points with the same ψ. The step uses
only the direction and the bend of ψ's level sets. So it is the same for any increasing function of ψ, and is not
misled where ψ grows exponentially or has a pole.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.numerics import matrices

_ACROSS = 10.0  # curvature added across the level set, which changes no step but makes the Hessian definite
_STIFF = 1e10  # the curvature of a coordinate that is held on its bound


class Box(NamedTuple):
    """`reach` is how far the space goes on beyond a bound that is there only to end the search; inf if unknown."""

    low: Array
    high: Array
    reach: Array


class Point(NamedTuple):
    """The loss and ψ at x, each with two derivatives; and whatever else a correction needs."""

    x: Array
    loss: Array
    gradient: Array
    hessian: Array
    value: Array
    slope: Array
    curvature: Array
    extra: Any = None


class Frame(NamedTuple):
    """`settle` leads onto the ridge at the same ψ, and lowers the loss by half of `excess`; `along` follows it."""

    free: Array
    settle: Array
    excess: Array
    along: Array
    multiplier: Array  # the loss's rise for each step `along`
    normal: Array  # ψ's slope over `unit`
    unit: Array
    lagrangian: Array  # the Hessian of the loss less the multiple of ψ that levels it
    inverse: Array


def sizes(point: Point) -> Array:
    """For each coordinate, about the distance over which the loss rises by a half."""
    return lax.rsqrt(jnp.maximum(jnp.abs(matrices.diagonal(point.hessian)), 1))


def stride(point: Point, frame: Frame, rise: Array, side: Array) -> tuple[Array, Array]:
    """The step after which the loss has risen by `rise`, on this side of the minimum; and its part `along`."""
    settled = point.gradient + matrices.times(point.hessian, frame.settle)
    gap = rise - ((point.gradient + settled) * frame.settle).sum() / 2
    held = jnp.where(frame.free, 0, _STIFF * (frame.along / sizes(point)) ** 2).sum()
    bend = (frame.along * matrices.times(point.hessian, frame.along)).sum() + held
    slope = (settled * frame.along).sum()
    bend = jnp.maximum(bend, 1e-3 * slope**2 / (1 + jnp.abs(gap)) + 1e-9)
    square = slope**2 + 2 * bend * gap
    root = side * jnp.sqrt(jnp.maximum(square, 0))
    length = jnp.where((side * slope > 0) & (square > 0), 2 * gap / (slope + root), (root - slope) / bend)
    return frame.settle + length * frame.along, length


def frame_at(point: Point, box: Box, free: Array, rise: Array, side: Array) -> Frame:
    """`free` is a guess at the coordinates that no bound holds. It is revised once, and then only narrowed."""
    scale, largest = sizes(point), jnp.abs(point.slope).max()
    unit = jnp.where(largest > 0, largest * jnp.sqrt(((point.slope / largest * scale) ** 2).sum()), 1)
    normal, bend = point.slope / unit, point.curvature / unit
    across, dual = matrices.outer(normal, normal), normal * scale**2
    bend -= (dual * matrices.times(bend, dual)).sum() * across
    outward = (point.x >= box.high).astype(scale.dtype) - (point.x <= box.low).astype(scale.dtype)

    def build(free: Array, multiplier: Array) -> Frame:
        lagrangian = point.hessian - multiplier * bend
        stiffness = matrices.identity(bend) * jnp.where(free, 0, _STIFF / scale**2)[None]
        inverse = matrices.invert(lagrangian + _ACROSS * across + stiffness, repair=True)
        along = matrices.times(inverse, normal)
        along /= jnp.where(largest > 0, (along * normal).sum(), 1)
        multiplier = (point.gradient * along).sum()
        pull = point.gradient - multiplier * normal
        settle = -matrices.times(inverse, pull)
        return Frame(free, settle, -(pull * settle).sum(), along, multiplier, normal, unit, lagrangian, inverse)

    def revise(turn: Array, frame: Frame) -> Frame:
        # A held coordinate still gives way a little, and so shows whether it wants in or out.
        wanted = ~(outward * stride(point, frame, rise, side)[0] > 0)
        free = jnp.where(turn == 0, frame.free, wanted & (frame.free | (turn == 1)))
        return build(free, frame.multiplier)

    free |= outward == 0
    weight = jnp.where(free, dual, 0)
    guess = (point.gradient * weight).sum() / jnp.maximum((normal * weight).sum(), 1e-6)
    return lax.fori_loop(0, 3, revise, Frame(free, dual, guess, dual, guess, normal, unit, bend, bend))
