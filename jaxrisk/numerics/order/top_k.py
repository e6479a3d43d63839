"""The k largest values seen so far in each lane, updated without a copy.

`top` has them in falling order along axis 0, between a first row of +inf and a last of −inf, so that every row has two
neighbours. k is called the depth. An update is a step of insertion sort, in which all rows are compared at once.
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
    """The top k of no values, with the lanes and the dtype of `like`."""
    rows = np.array([np.inf] + [-np.inf] * (depth + 1), like.dtype)
    return jnp.broadcast_to(rows[:, None], (depth + 2, like.shape[-1]))


def insert(top: Array, buffer: Array, x: Array) -> Array:
    """The top k once `x` has entered, before its equals; written into `buffer`."""
    above, current = top[:-2], top[1:-1]
    entering = jnp.where(x[None] < above, x[None], above)
    return lax.dynamic_update_slice_in_dim(buffer, jnp.where(current > entering, current, entering), 1, 0)


def displaced_by(top: Array, x: Array) -> Array:
    """The value that `insert` drops."""
    return jnp.where(top[-2] <= x, top[-2], x)


def remove(top: Array, buffer: Array, x: Array, displaced: Array) -> Array:
    """Undo the last `insert`, which was of `x` and dropped `displaced`; written into `buffer`."""
    current, below = top[1:-1], top[2:]
    rising = jnp.where(displaced[None] > below, displaced[None], below)
    return lax.dynamic_update_slice_in_dim(buffer, jnp.where(current > x[None], current, rising), 1, 0)


def running(x: Array, depth: int) -> Array:
    """The top k before each row of `x`, (rows, lanes), and after the last; of shape (rows + 1, depth + 2, lanes).

    The k-th largest so far is the running maximum of min(xₜ, the (k − 1)-th largest before t). So the number of
    sequential steps is the depth, and not the number of rows.
    """
    ceiling = jnp.full((len(x) + 1, x.shape[1]), jnp.inf, x.dtype)

    def next_largest(larger: Array, _: None) -> tuple[Array, Array]:
        kth_largest = jnp.concatenate([-ceiling[:1], lax.cummax(jnp.where(x < larger[:-1], x, larger[:-1]))])
        return kth_largest, kth_largest

    by_rank = lax.scan(next_largest, ceiling, length=depth)[1]
    return jnp.concatenate([ceiling[None], by_rank, -ceiling[None]]).swapaxes(0, 1)


def alternate(
    step: Callable[[State, State, Row], tuple[State, Output]], first: State, rows: Row
) -> tuple[State, Output]:
    """A scan of `step(state, buffer, row) -> (state, output)` that writes back and forth between two states.

    XLA would copy the state of a plain scan in every step, because each entry reads its neighbour. A kernel would not.
    """
    if kernel_mode.is_tracing():
        return lax.scan(lambda state, row: step(state, state, row), first, rows)
    count = len(jax.tree.leaves(rows)[0])

    @jax.jit
    def step_at_row(state: State, buffer: State, i: Array) -> tuple[State, Output]:
        return step(state, buffer, jax.tree.map(lambda leaf: _row(leaf, i), rows))

    def two_steps(states: tuple[State, State], i: Array) -> tuple[tuple[State, State], Output]:
        between, early = step_at_row(*states, i)
        after, late = step_at_row(between, states[0], i + 1)
        return (after, between), jax.tree.map(lambda *pair: jnp.stack(pair), early, late)

    states, outputs = scan_small_steps(two_steps, (first, first), np.arange(0, count - 1, 2, dtype=np.int32))
    outputs = jax.tree.map(lambda leaf: leaf.reshape(count // 2 * 2, *leaf.shape[2:]), outputs)
    if count % 2 == 0:
        return states[0], outputs
    last, output = step_at_row(*states, jnp.int32(count - 1))
    return last, jax.tree.map(lambda earlier, final: jnp.concatenate([earlier, final[None]]), outputs, output)
