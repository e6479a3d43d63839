"""Roots of increasing functions: Newton's method, kept safe by bisection over the floats themselves.

Each evaluation narrows a bracket. A Newton step is taken if it stays in the bracket and the last one has halved the
residual; otherwise the bracket is bisected. Its ends are held as *ordinals*, integers that count the floats in order.
So it may start infinite, and closes after as many bisections as a float has bits.

Reference:
    Press, Teukolsky, Vetterling and Flannery (2007), Numerical Recipes, section 9.4.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.compilation.derivatives import implicit_root
from jaxrisk.core.types import PyTree

_GROWTH = 4096  # the largest factor by which one step may go beyond the sizes that have been tried
_MOST_STEPS = 2000  # far more than growing and bisecting take, so that no residual can hang a search


def to_ordinal(x: Array) -> Array:
    """Integers in the order of the floats: neighbours differ by one, and both zeros map to 0."""
    bits = lax.bitcast_convert_type(x, np.dtype(f"int{8 * x.dtype.itemsize}"))
    return jnp.where(bits < 0, jnp.iinfo(bits.dtype).min - bits, bits)


def from_ordinal(ordinal: Array) -> Array:
    bits = jnp.where(ordinal < 0, jnp.iinfo(ordinal.dtype).min - ordinal, ordinal)
    return lax.bitcast_convert_type(bits, np.dtype(f"float{8 * ordinal.dtype.itemsize}"))


def midpoint(low: Array, high: Array) -> Array:
    """⌊(low + high)/2⌋ without overflow."""
    return (low & high) + ((low ^ high) >> 1)


def _limited(x: Array, limit: Array) -> Array:
    """Clipped as integers: floats flush a subnormal to zero, and a bracket next to zero would never close."""
    return from_ordinal(jnp.clip(to_ordinal(x), -to_ordinal(limit), to_ordinal(limit)))


class _RootState(NamedTuple):
    x: Array
    low: Array  # the bracket's ends, as ordinals
    high: Array
    last_residual: Array  # its size before the last step, if that was Newton's; else inf
    undefined: Array  # whether the residual is NaN at the lower and at the upper end
    done: Array


def solve_increasing(
    residual: Callable[..., Array], start: Array, *args: PyTree, low: ArrayLike = -jnp.inf, high: ArrayLike = jnp.inf
) -> Array:
    """Elementwise inf{x in (low, high]: residual(x, *args) ≥ 0}, differentiated implicitly.

    The residual has no unit and is of order one, and `start` has the result's shape. A NaN residual counts as
    beyond the root as seen from `start`; a search that ends against one gives NaN.
    """
    return implicit_root(search_increasing(residual, start, args, low, high), residual, *args)


def search_increasing(
    residual: Callable[..., Array], start: Array, args: tuple[object, ...], low: ArrayLike, high: ArrayLike
) -> Array:
    """The same without a derivative."""
    start, fixed, low, high = lax.stop_gradient((start, args, low, high))
    eps = float(jnp.finfo(start.dtype).eps)

    def step(search: _RootState) -> _RootState:
        x = search.x
        value, slope = jax.jvp(lambda x: residual(x, *fixed), (x,), (jnp.ones_like(x),))

        # Narrow the bracket.
        missing = jnp.isnan(value)
        above = jnp.where(missing, x > start, value >= -8 * eps)
        low = jnp.where(above, search.low, to_ordinal(x))
        high = jnp.where(above, to_ordinal(x), search.high)
        undefined = jnp.where(jnp.stack([~above, above]), missing, search.undefined)

        newton = x - value / slope
        usable = (slope > 0) & jnp.isfinite(slope) & jnp.isfinite(newton)
        converged = usable & (jnp.abs(value) < 0.1 * eps**0.5)  # one more step squares the error
        takes_newton = usable & (to_ordinal(newton) > low) & (to_ordinal(newton) < high)
        takes_newton &= jnp.abs(value) < search.last_residual / 2

        closed = midpoint(low, high) == low
        if_closed = jnp.where(undefined.any(axis=0), jnp.nan, from_ordinal(high))
        # Bisecting the floats would leap to sizes at which a user's formulas overflow, so grow towards them.
        end_sizes = jnp.abs(from_ordinal(jnp.stack([low, high])))
        limit = _GROWTH * jnp.maximum(end_sizes.min(axis=0), jnp.maximum(jnp.abs(x), 1))
        middle = _limited(from_ordinal(midpoint(low, high)), limit)

        if_converged = jnp.where((to_ordinal(newton) >= low) & (to_ordinal(newton) <= high), newton, x)
        next_x = jnp.where(takes_newton, _limited(newton, limit), jnp.where(closed, if_closed, middle))
        next_x = jnp.where(converged, if_converged, next_x)
        last_residual = jnp.where(takes_newton, jnp.abs(value), jnp.inf)
        return _RootState(
            x=jnp.where(search.done, x, next_x),
            low=low,
            high=high,
            last_residual=last_residual,
            undefined=undefined,
            done=search.done | converged | closed,
        )

    def unfinished(carry: tuple[Array, _RootState]) -> Array:
        steps, search = carry
        return (steps < _MOST_STEPS) & ~search.done.all()

    def counted_step(carry: tuple[Array, _RootState]) -> tuple[Array, _RootState]:
        steps, search = carry
        return steps + 1, step(search)

    low, high = (jnp.broadcast_to(jnp.asarray(end, start.dtype), start.shape) for end in (low, high))
    all_false = jnp.zeros(start.shape, bool)
    first = _RootState(
        x=jnp.clip(start, low, high),
        low=to_ordinal(low),
        high=to_ordinal(high),
        last_residual=jnp.full_like(low, jnp.inf),
        undefined=jnp.stack([all_false, all_false]),
        done=jnp.isnan(start + low + jnp.minimum(high, 0)) & ~jnp.isinf(start),  # a NaN start or bound is not searched
    )
    _, last = lax.while_loop(unfinished, counted_step, (jnp.int32(0), first))
    return jnp.where(last.done, last.x, jnp.nan)
