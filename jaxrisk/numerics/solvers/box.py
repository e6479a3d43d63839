"""The minimum of a convex quadratic inside a box, for a few parameters."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.numerics import matrices

_State = tuple[Array, Array, Array, Array, Array, Array]


def boxed_step(gradient: Array, curvature: Array, low: Array, high: Array) -> Array:
    """The d with low ≤ d ≤ high that minimises gradient·d + d·curvature·d/2, where low ≤ 0 ≤ high.

    An active-set method. It starts at zero with every entry held. Each round holds the entry that has just met its
    bound, or else frees the one that promises most, and then moves the free ones. An entry that meets its bound equals
    it exactly. Clipping a Newton step instead can point it uphill.
    """
    info = jnp.finfo(gradient.dtype)
    index = jnp.arange(len(gradient), dtype=jnp.int32)
    own = matrices.diagonal(curvature)
    ridge = max(8 * float(info.eps), 1e-10) * own + info.tiny**0.5  # so that a flat direction has a pivot

    def times(vector: Array) -> Array:
        return matrices.times(curvature, vector) + ridge * vector

    def largest(scores: Array) -> Array:
        return (index == lax.argmax(scores, 0, jnp.int32)) & (scores > 0)

    def change(state: _State) -> _State:
        count, d, inverse, free, met, _ = state  # `inverse` is that of the curvature among the free entries
        slope, holding = gradient + times(d), met.any()
        movable = ~free & jnp.where(slope > 0, d > low, d < high)
        chosen = jnp.where(holding, met, largest(jnp.where(movable, slope * slope / (own + ridge), 0)))
        unit = chosen.astype(d.dtype)
        column = jnp.where(holding, unit, times(unit))
        vector = jnp.where(holding, 0, unit) - matrices.times(inverse, column)
        pivot = (vector * column).sum()
        pivot = jnp.where(holding, pivot, jnp.maximum(pivot, (ridge * unit).sum() + info.tiny))
        free ^= chosen
        inverse = jnp.where(free[:, None] & free[None], inverse + matrices.outer(vector, vector / pivot), 0)

        move = jnp.where(chosen.any(), -matrices.times(inverse, slope), 0)
        bound = jnp.where(move > 0, high, low)
        excess = jnp.where(move == 0, 0, jnp.abs(move) / jnp.abs(bound - d))  # above 1, the move crosses the bound
        met = largest(excess) & (excess > 1)
        d = jnp.where(met, bound, jnp.clip(d + move / jnp.maximum(excess.max(), 1), low, high))
        return count + 1, d, inverse, free, met, (met | ~free & chosen.any()).any()

    nothing = jnp.zeros(gradient.shape, bool)
    first = (jnp.int32(0), jnp.zeros_like(gradient), jnp.zeros_like(curvature), nothing, nothing, jnp.bool_(True))
    return lax.while_loop(lambda state: state[-1] & (state[0] < 4 * len(gradient)), change, first)[1]
