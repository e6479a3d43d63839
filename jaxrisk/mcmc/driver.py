"""The one loop that runs a chain. Every sampler is a move for it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.inputs import as_count
from jaxrisk.numerics.random.streams import Stream


class Schedule(NamedTuple):
    """`warmup` steps that are discarded, then `draws` kept states that lie `thin` steps apart."""

    warmup: int
    draws: int
    thin: int


def checked_schedule(warmup: Any, draws: Any, thin: Any) -> Schedule:
    return Schedule(as_count(warmup, "warmup", 0), as_count(draws, "draws", 4), as_count(thin, "thin"))


# (state, number of the step) to (state, share that was accepted)
Step = Callable[[Any, Array], tuple[Any, Array]]


class Move(NamedTuple):
    """`advance(state, turn)` gives the state after that turn, the `kept` draws on the way, and the share accepted."""

    advance: Callable[[Any, Array], tuple[Any, Any, Array]]
    kept: int = 1


def thinned(step: Step, thin: int, draw_of: Callable[[Any], Any], skipped: int = 0) -> Move:
    """`thin` steps for each draw. They are numbered on from those `skipped`."""

    def advance(state: Any, turn: Array) -> tuple[Any, Any, Array]:
        state, accepted = lax.scan(step, state, skipped + turn * thin + jnp.arange(thin, dtype=jnp.int32))
        return state, jax.tree.map(lambda leaf: leaf[None], draw_of(state)), accepted.mean(0)

    return Move(advance)


def run_chains(move: Move, state: Any, draws: int) -> tuple[Any, Array]:
    """The draws, on axis 0, and the acceptance rate."""

    def turn(state: Any, number: Array) -> tuple[Any, tuple[Any, Array]]:
        state, kept, rate = move.advance(state, number)
        return state, (kept, rate)

    kept, rates = lax.scan(turn, state, jnp.arange(-(-draws // move.kept), dtype=jnp.int32))[1]
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:draws], kept), rates.mean(0)


def run_keyed(
    step: Callable[[Array, Any], tuple[Any, Array]], initial: Any, stream: Stream, schedule: Schedule
) -> tuple[Any, Array]:
    """Draws (chains, draws, ...) from `step(key, state) -> (state, accepted)` for one chain; and acceptance rates."""
    chains = np.arange(len(jax.tree.leaves(initial)[0]), dtype=np.uint32)

    def of_all(states: Any, number: Array) -> tuple[Any, Array]:
        moved, accepted = jax.vmap(step)(stream.fold(number.astype(jnp.uint32), chains).to_key(), states)
        return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, states), accepted.astype(jnp.float32)

    warm = lax.scan(of_all, initial, jnp.arange(schedule.warmup, dtype=jnp.int32))[0]
    draws, rates = run_chains(
        thinned(of_all, schedule.thin, lambda states: states, schedule.warmup), warm, schedule.draws
    )
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), draws), rates
