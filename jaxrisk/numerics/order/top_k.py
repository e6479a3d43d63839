"""The few largest values seen so far in each lane, updated without a copy.

Leaders fall along axis 0, between a first row of +inf and a last of −inf, so that every row has two neighbours.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core import kernel_mode
from jaxrisk.core.platform import scan_small_steps

State = TypeVar("State")
Row = TypeVar("Row")
Output = TypeVar("Output")


def _row(x: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(x, i, keepdims=False, allow_negative_indices=False)


def empty(depth: int, like: Array) -> Array:
    rows = np.array([np.inf] + [-np.inf] * (depth + 1), like.dtype)
    return jnp.broadcast_to(rows[:, None], (depth + 2, like.shape[-1]))


def insert(leaders: Array, spare: Array, x: Array) -> Array:
    """The leaders once `x` has entered, before its equals; written into `spare`."""
    above, own = leaders[:-2], leaders[1:-1]
    entering = jnp.where(x[None] < above, x[None], above)
    return lax.dynamic_update_slice_in_dim(spare, jnp.where(own > entering, own, entering), 1, 0)


def displaced_by(leaders: Array, x: Array) -> Array:
    """The value that `insert` drops."""
    return jnp.where(leaders[-2] <= x, leaders[-2], x)


def remove(leaders: Array, spare: Array, x: Array, displaced: Array) -> Array:
    """Undo `insert`."""
    own, below = leaders[1:-1], leaders[2:]
    rising = jnp.where(displaced[None] > below, displaced[None], below)
    return lax.dynamic_update_slice_in_dim(spare, jnp.where(own > x[None], own, rising), 1, 0)


def running(x: Array, depth: int) -> Array:
    """The leaders before each row of `x`, (rows, lanes), and after the last; of shape (rows + 1, depth + 2, lanes).

    The k-th largest so far is the running maximum of min(xₜ, the (k − 1)-th largest before t). So the steps in turn are
    as many as the depth, and not as the rows.
    """
    top = jnp.full((len(x) + 1, x.shape[1]), jnp.inf, x.dtype)

    def next_largest(larger: Array, _: None) -> tuple[Array, Array]:
        found = jnp.concatenate([-top[:1], lax.cummax(jnp.where(x < larger[:-1], x, larger[:-1]))])
        return found, found

    found = lax.scan(next_largest, top, length=depth)[1]
    return jnp.concatenate([top[None], found, -top[None]]).swapaxes(0, 1)


def alternate(
    step: Callable[[State, State, Row], tuple[State, Output]], first: State, rows: Row
) -> tuple[State, Output]:
    """A scan of `step(state, spare, row) -> (state, output)` that writes back and forth between two states.

    XLA would copy the state of a plain scan in every step, because each entry reads its neighbour. A kernel would not.
    """
    if kernel_mode.is_tracing():
        return lax.scan(lambda state, row: step(state, state, row), first, rows)
    count = len(jax.tree.leaves(rows)[0])

    @jax.jit
    def numbered(state: State, spare: State, i: Array) -> tuple[State, Output]:
        return step(state, spare, jax.tree.map(lambda leaf: _row(leaf, i), rows))

    def two_steps(states: tuple[State, State], i: Array) -> tuple[tuple[State, State], Output]:
        between, early = numbered(*states, i)
        after, late = numbered(between, states[0], i + 1)
        return (after, between), jax.tree.map(lambda *pair: jnp.stack(pair), early, late)

    states, outputs = scan_small_steps(two_steps, (first, first), np.arange(0, count - 1, 2, dtype=np.int32))
    outputs = jax.tree.map(lambda leaf: leaf.reshape(count // 2 * 2, *leaf.shape[2:]), outputs)
    if count % 2 == 0:
        return states[0], outputs
    last, output = numbered(*states, jnp.int32(count - 1))
    return last, jax.tree.map(lambda most, one: jnp.concatenate([most, one[None]]), outputs, output)
