"""The loop that runs a chain. Each sampler supplies a step for one chain, and `vmap` maps it over the chains."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.compilation.kernels import kernel
from jaxrisk.core.memory import require_room
from jaxrisk.core.platform import repeat_small_steps, scan_small_steps
from jaxrisk.core.user_code.closures import closure_converted
from jaxrisk.data.inputs import as_count
from jaxrisk.numerics.random.streams import Stream

State = TypeVar("State")
# (state, number of the step) to (state, share of its moves that was accepted)
Step = Callable[[State, Array], tuple[State, Array]]
# The same, from (random key, state)
KeyedStep = Callable[[Array, State], tuple[State, Array]]


class Schedule(NamedTuple):
    """`warmup` steps that are discarded, then `draws` kept states that lie `thin` steps apart."""

    warmup: int
    draws: int
    thin: int


def checked_schedule(warmup: int, draws: int, thin: int, numbers: int) -> Schedule:
    """`numbers` is the size of one draw of all the chains."""
    schedule = Schedule(
        warmup=as_count(warmup, "warmup", 0), draws=as_count(draws, "draws", 4), thin=as_count(thin, "thin")
    )
    as_count(schedule.warmup + schedule.draws * schedule.thin, "warmup + draws × thin")
    require_room(2 * schedule.draws * numbers, "draws × chains")
    return schedule


def advance(step: Step[State], state: State, first: Array | int, count: int) -> tuple[State, Array]:
    """The state after `count` steps, which are numbered from `first` on; and the sum of their accepted shares."""

    def counting_step(number: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, total_accepted = carry
        state, accepted = step(state, first + number)
        return state, total_accepted + accepted.astype(jnp.float32)

    return repeat_small_steps(counting_step, (state, jnp.float32(0)), count)


def run_chain(step: Step[State], state: State, draws: Array, thin: int) -> tuple[State, Array]:
    """The states after every `thin` steps, and the acceptance rate. `draws` holds their numbers 0, 1, …"""

    def to_next_draw(state: State, draw: Array) -> tuple[State, tuple[State, Array]]:
        state, accepted = advance(step, state, draw * thin, thin)
        return state, (state, accepted)

    states, accepted = scan_small_steps(to_next_draw, state, draws, steps_in_each=thin)[1]
    return states, accepted.mean() / thin


@functools.partial(kernel, static_argnames=("warmup", "thin"), by_row=("draws",))
def _keyed_chain(
    step: KeyedStep[State], state: State, stream: Stream, chain: Array, draws: Array, warmup: int, thin: int
) -> tuple[State, Array]:
    """Warm up and run one chain. A step's key depends only on the stream, the step's number and the chain."""

    @jax.jit
    def numbered_step(state: State, number: Array) -> tuple[State, Array]:
        moved, accepted = step(stream.fold(number.astype(jnp.uint32), chain).to_key(), state)
        return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, state), accepted

    warmed_up = advance(numbered_step, state, 0, warmup)[0]
    return run_chain(lambda state, number: numbered_step(state, warmup + number), warmed_up, draws, thin)


def run_keyed(step: KeyedStep[State], initial: State, stream: Stream, schedule: Schedule) -> tuple[State, Array]:
    """Draws (chains, draws, ...) from `step(key, state) -> (state, accepted)` for one chain; and acceptance rates."""
    chains = jnp.arange(len(jax.tree.leaves(initial)[0]), dtype=jnp.uint32)
    step = closure_converted(step, stream.to_key(), jax.tree.map(lambda leaf: leaf[0], initial))
    draws = jnp.arange(schedule.draws, dtype=jnp.int32)

    def of_chain(state: State, chain: Array) -> tuple[State, Array]:
        return _keyed_chain(step, state, stream, chain, draws, schedule.warmup, schedule.thin)

    return jax.vmap(of_chain)(initial, chains)
