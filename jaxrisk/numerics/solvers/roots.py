"""Roots of increasing functions: Newton's method, kept safe by bisection over the floats themselves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.compilation.derivatives import implicit_root

_GROWTH = 4096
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


class _Search(NamedTuple):
    x: Array
    low: Array
    high: Array
    size: Array  # |residual| before the last Newton step
    undefined: Array  # whether the residual is NaN at the lower and at the upper end
    done: Array


def solve_increasing(
    residual: Callable[..., Array], start: Array, *args: Any, low: Any = -jnp.inf, high: Any = jnp.inf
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

    def step(search: _Search) -> _Search:
        x = search.x
        value, slope = jax.jvp(lambda x: residual(x, *fixed), (x,), (jnp.ones_like(x),))
        missing = jnp.isnan(value)
        above = jnp.where(missing, x > start, value >= -8 * eps)
        low, high = jnp.where(above, search.low, to_ordinal(x)), jnp.where(above, to_ordinal(x), search.high)
        undefined = jnp.where(jnp.stack([~above, above]), missing, search.undefined)
        newton = x - value / slope
        usable = (slope > 0) & jnp.isfinite(slope) & jnp.isfinite(newton)
        settled = usable & (jnp.abs(value) < 0.1 * eps**0.5)  # one more step squares the error
        trusted = usable & (to_ordinal(newton) > low) & (to_ordinal(newton) < high) & (jnp.abs(value) < search.size / 2)
        closed = midpoint(low, high) == low
        end = jnp.where(undefined.any(axis=0), jnp.nan, from_ordinal(high))
        # Bisecting the floats would leap to sizes at which a user's formulas overflow, so grow towards them.
        ends = jnp.abs(from_ordinal(jnp.stack([low, high])))
        limit = _GROWTH * jnp.maximum(ends.min(axis=0), jnp.maximum(jnp.abs(x), 1))
        middle = _limited(from_ordinal(midpoint(low, high)), limit)
        final = jnp.where((to_ordinal(newton) >= low) & (to_ordinal(newton) <= high), newton, x)
        following = jnp.where(
            settled, final, jnp.where(trusted, _limited(newton, limit), jnp.where(closed, end, middle))
        )
        size = jnp.where(trusted, jnp.abs(value), jnp.inf)
        return _Search(jnp.where(search.done, x, following), low, high, size, undefined, search.done | settled | closed)

    low, high = (jnp.broadcast_to(jnp.asarray(end, start.dtype), start.shape) for end in (low, high))
    no = jnp.zeros(start.shape, bool)
    first = _Search(
        jnp.clip(start, low, high),
        to_ordinal(low),
        to_ordinal(high),
        jnp.full_like(low, jnp.inf),
        jnp.stack([no, no]),
        jnp.isnan(start + low + jnp.minimum(high, 0)) & ~jnp.isinf(start),
    )
    found = lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & ~state[1].done.all(),
        lambda state: (state[0] + 1, step(state[1])),
        (jnp.int32(0), first),
    )[1]
    return jnp.where(found.done, found.x, jnp.nan)
