"""The minimum of a convex quadratic inside a box, for a few parameters, by a primal active-set method.

Reference:
    Nocedal and Wright (2006), Numerical Optimization, section 16.5.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.numerics import matrices


class _ActiveSetState(NamedTuple):
    rounds: Array
    d: Array
    inverse: Array  # of the curvature among the free entries, with zeros for the others
    free: Array
    blocking: Array  # the entry that the last move took to its bound, if any
    unfinished: Array


def boxed_step(gradient: Array, curvature: Array, low: Array, high: Array) -> Array:
    """The d with low ≤ d ≤ high that minimises gradient·d + d·curvature·d/2, where low ≤ 0 ≤ high.

    It starts at zero with every entry held. Each round holds the entry that has just met its bound, or else frees the
    one that promises most, and then moves the free ones. An entry that meets its bound equals it exactly. Clipping a
    Newton step instead can point it uphill.
    """
    info = jnp.finfo(gradient.dtype)
    index = jnp.arange(len(gradient), dtype=jnp.int32)
    diagonal = matrices.diagonal(curvature)
    damping = max(8 * float(info.eps), 1e-10) * diagonal + info.tiny**0.5  # so that a flat direction has a pivot

    def curvature_times(vector: Array) -> Array:
        return matrices.times(curvature, vector) + damping * vector

    def largest_positive(scores: Array) -> Array:
        """A mask of the largest score; empty if none is positive."""
        return (index == lax.argmax(scores, 0, jnp.int32)) & (scores > 0)

    def one_round(state: _ActiveSetState) -> _ActiveSetState:
        rounds, d, inverse, free, blocking, _ = state
        slope = gradient + curvature_times(d)
        is_holding = blocking.any()
        movable = ~free & jnp.where(slope > 0, d > low, d < high)
        gains = jnp.where(movable, slope * slope / (diagonal + damping), 0)
        chosen = jnp.where(is_holding, blocking, largest_positive(gains))

        # Holding or freeing one entry changes the inverse by a matrix of rank one.
        unit = chosen.astype(d.dtype)
        column = jnp.where(is_holding, unit, curvature_times(unit))
        vector = jnp.where(is_holding, 0, unit) - matrices.times(inverse, column)
        pivot = (vector * column).sum()
        pivot = jnp.where(is_holding, pivot, jnp.maximum(pivot, (damping * unit).sum() + info.tiny))
        free ^= chosen
        inverse = jnp.where(free[:, None] & free[None], inverse + matrices.outer(vector, vector / pivot), 0)

        # A Newton step in the free entries, as far as the first bound.
        move = jnp.where(chosen.any(), -matrices.times(inverse, slope), 0)
        bound = jnp.where(move > 0, high, low)
        overshoot = jnp.where(move == 0, 0, jnp.abs(move) / jnp.abs(bound - d))  # above 1, the move crosses the bound
        blocking = largest_positive(overshoot) & (overshoot > 1)
        d = jnp.where(blocking, bound, jnp.clip(d + move / jnp.maximum(overshoot.max(), 1), low, high))
        return _ActiveSetState(
            rounds=rounds + 1,
            d=d,
            inverse=inverse,
            free=free,
            blocking=blocking,
            unfinished=(blocking | (~free & chosen.any())).any(),
        )

    no_entry = jnp.zeros(gradient.shape, bool)
    first = _ActiveSetState(
        rounds=jnp.int32(0),
        d=jnp.zeros_like(gradient),
        inverse=jnp.zeros_like(curvature),
        free=no_entry,
        blocking=no_entry,
        unfinished=jnp.bool_(True),
    )
    most_rounds = 4 * len(gradient)
    return lax.while_loop(lambda state: state.unfinished & (state.rounds < most_rounds), one_round, first).d
