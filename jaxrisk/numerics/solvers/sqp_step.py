"""One step of sequential quadratic programming (SQP) towards an end of a profile-likelihood interval.

The end is the point x of a box at which a function ψ is largest (`side` = 1) or least (`side` = −1), among those where
a loss has risen by a given amount. There the Karush-Kuhn-Tucker (KKT) conditions hold: ∇loss = λ·∇ψ, for some
multiplier λ, in every coordinate that no bound holds. The points that satisfy them form the *profile path*, on which
the loss is least among all points with the same ψ. `profile_path` has the iteration that takes these steps.

A step has two stages.

1. `solve_kkt` solves the quadratic programme

       minimise ∇loss·d + d·W·d/2  subject to  n·d = t,

   where n is ∇ψ, normalised, and W is the Hessian of the Lagrangian, loss − λ·ψ. The solution is linear in t:
   d = to_path + t·tangent. The first part leads onto the profile path at the same ψ, and the second follows the path.
2. `sqp_step` chooses t, so that the loss's own quadratic model rises by the amount that is wanted.

The step uses only the direction and the curvature of ψ's level sets. So it is the same for any increasing function of
ψ, and is not misled where ψ grows exponentially or has a pole.

Reference:
    Nocedal and Wright (2006), Numerical Optimization, chapters 16 and 18.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.numerics import matrices

# This multiple of n·nᵀ is added to W. As n·d is fixed it changes no step, but it makes the matrix positive definite.
_NORMAL_CURVATURE = 10.0
_BOUND_PENALTY = 1e10  # the curvature that holds a coordinate on its bound, in units of `coordinate_scales`
_ACTIVE_SET_ROUNDS = 3
# The least curvature along the tangent, so that t stays finite where the loss is flat or concave.
_RELATIVE_CURVATURE_FLOOR = 1e-3
_ABSOLUTE_CURVATURE_FLOOR = 1e-9
_LEAST_FREE_SHARE = 1e-6  # of n's squared length; it guards a division where ψ depends on no free coordinate


class Box(NamedTuple):
    """The bounds of the search, for each coordinate.

    Some bounds are there only to end the search. `reach` is how far the parameter space goes on beyond whichever of a
    coordinate's two bounds holds the search: zero if it ends there, and inf if that is unknown. Where the space goes on
    for ever, it is a nominal distance over which ψ's slope is extrapolated.
    """

    low: Array
    high: Array
    reach: Array


class Point(NamedTuple):
    """The loss and ψ at x, each with its first two derivatives."""

    x: Array
    loss: Array
    gradient: Array
    hessian: Array
    psi: Array
    psi_gradient: Array
    psi_hessian: Array
    canonical: tuple[Array, ...] = ()  # for r* alone: the canonical parameter and its Jacobian


class KKTSystem(NamedTuple):
    """The solved quadratic programme at a point. Its solutions are the steps `to_path` + t·`tangent`."""

    free: Array  # which coordinates no bound holds
    to_path: Array  # the Newton step onto the profile path, at the same ψ
    decrement: Array  # the squared Newton decrement: zero on the path, and twice what `to_path` takes off the loss
    tangent: Array  # the direction of the path, scaled so that normal·tangent = 1
    scaled_multiplier: Array  # λ·`psi_scale`: the loss's rise for each unit of t
    normal: Array  # n = ∇ψ/`psi_scale`
    psi_scale: Array  # the length of ∇ψ, in units of `coordinate_scales`
    lagrangian_hessian: Array  # W
    inverse: Array  # of W, with the curvature along n and the bounds' penalties added


def coordinate_scales(point: Point) -> Array:
    """For each coordinate, about the distance over which the loss rises by a half; at most one."""
    return lax.rsqrt(jnp.maximum(jnp.abs(matrices.diagonal(point.hessian)), 1))


def sqp_step(point: Point, kkt: KKTSystem, further_rise: Array, side: Array) -> tuple[Array, Array]:
    """The step that raises the loss by `further_rise`, on this side of the minimum; and its t.

    Once on the path, the loss's quadratic model gives slope·t + curvature·t²/2 = remaining rise, and `side` picks one
    of the two roots. If there is none, t leads to the model's lowest point.
    """
    gradient_on_path = point.gradient + matrices.times(point.hessian, kkt.to_path)
    remaining = further_rise - ((point.gradient + gradient_on_path) * kkt.to_path).sum() / 2

    penalty = jnp.where(kkt.free, 0, _BOUND_PENALTY * (kkt.tangent / coordinate_scales(point)) ** 2).sum()
    curvature = (kkt.tangent * matrices.times(point.hessian, kkt.tangent)).sum() + penalty
    slope = (gradient_on_path * kkt.tangent).sum()
    floor = _RELATIVE_CURVATURE_FLOOR * slope**2 / (1 + jnp.abs(remaining)) + _ABSOLUTE_CURVATURE_FLOOR
    curvature = jnp.maximum(curvature, floor)

    discriminant = slope**2 + 2 * curvature * remaining
    radical = side * jnp.sqrt(jnp.maximum(discriminant, 0))
    # These are two forms of one root. The second would cancel where `radical` and `slope` have the same sign.
    would_cancel = (side * slope > 0) & (discriminant > 0)
    t = jnp.where(would_cancel, 2 * remaining / (slope + radical), (radical - slope) / curvature)
    return kkt.to_path + t * kkt.tangent, t


def solve_kkt(point: Point, box: Box, free: Array, further_rise: Array, side: Array) -> KKTSystem:
    """Solve the quadratic programme by a short active-set iteration. For the last two arguments see `sqp_step`.

    `free` is a guess at the coordinates that no bound holds. The first round uses the guess, the second may hold or
    release any coordinate on a bound, and the third may only hold more. Each builds W from the multiplier of the last.
    """
    scales = coordinate_scales(point)
    largest = jnp.abs(point.psi_gradient).max()  # divided out, so that no square overflows
    psi_scale = jnp.where(largest > 0, largest * jnp.sqrt(((point.psi_gradient / largest * scales) ** 2).sum()), 1)
    normal = point.psi_gradient / psi_scale
    level_curvature = point.psi_hessian / psi_scale
    normal_outer = matrices.outer(normal, normal)
    ascent = normal * scales**2  # ψ's steepest ascent in the scaled coordinates; normal·ascent = 1
    # An increasing function of ψ would change only the curvature along the normal, so that part is removed.
    level_curvature -= (ascent * matrices.times(level_curvature, ascent)).sum() * normal_outer
    # 1 on an upper bound, −1 on a lower one, and 0 between them.
    outward = (point.x >= box.high).astype(scales.dtype) - (point.x <= box.low).astype(scales.dtype)

    def solve(free: Array, multiplier: Array) -> KKTSystem:
        lagrangian_hessian = point.hessian - multiplier * level_curvature
        penalties = matrices.identity(level_curvature) * jnp.where(free, 0, _BOUND_PENALTY / scales**2)[None]
        inverse = matrices.invert(lagrangian_hessian + _NORMAL_CURVATURE * normal_outer + penalties, repair=True)
        tangent = matrices.times(inverse, normal)
        tangent /= jnp.where(largest > 0, (tangent * normal).sum(), 1)
        multiplier = (point.gradient * tangent).sum()
        lagrangian_gradient = point.gradient - multiplier * normal
        to_path = -matrices.times(inverse, lagrangian_gradient)
        return KKTSystem(
            free=free,
            to_path=to_path,
            decrement=-(lagrangian_gradient * to_path).sum(),
            tangent=tangent,
            scaled_multiplier=multiplier,
            normal=normal,
            psi_scale=psi_scale,
            lagrangian_hessian=lagrangian_hessian,
            inverse=inverse,
        )

    def revise_active_set(round_number: Array, kkt: KKTSystem) -> KKTSystem:
        # A penalty lets a held coordinate move a little, so the step's sign tells whether to release it.
        step, _ = sqp_step(point, kkt, further_rise, side)
        stays_inside = ~(outward * step > 0)
        free = jnp.where(round_number == 0, kkt.free, stays_inside & (kkt.free | (round_number == 1)))
        return solve(free, kkt.scaled_multiplier)

    free |= outward == 0
    # The first multiplier solves ∇loss = multiplier·n by least squares, in the free coordinates.
    free_ascent = jnp.where(free, ascent, 0)
    multiplier = (point.gradient * free_ascent).sum() / jnp.maximum((normal * free_ascent).sum(), _LEAST_FREE_SHARE)
    # Only `free` and `scaled_multiplier` affect the first round. The other fields give the loop its shapes.
    guess = KKTSystem(
        free=free,
        to_path=ascent,
        decrement=multiplier,
        tangent=ascent,
        scaled_multiplier=multiplier,
        normal=normal,
        psi_scale=psi_scale,
        lagrangian_hessian=level_curvature,
        inverse=level_curvature,
    )
    return lax.fori_loop(0, _ACTIVE_SET_ROUNDS, revise_active_set, guess)
