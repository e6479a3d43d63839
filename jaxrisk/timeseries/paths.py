"""Simulating a process on many lanes at once. A path depends on its stream and its cell alone."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.compilation.jit import sized_jit
from jaxrisk.compilation.kernels import kernel
from jaxrisk.core import platform
from jaxrisk.core.lanes import largest_in_batch
from jaxrisk.core.pytree import cast, float_dtype, replace
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import Stream

_BLOCK, _MOST_BLOCKS = 128, 256
LONGEST_BURN_IN = _BLOCK * _MOST_BLOCKS


class Start(NamedTuple):
    """A process, its first state and the days of its burn-in, each with one leading axis of cells."""

    process: Any
    state: Any
    days: Array


@sized_jit
def started(process: Any) -> Start:
    grid, dtype = process.batch_shape, float_dtype(process)
    cells = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(grid) :]), process.with_batch_shape(grid))

    def one(process: Any) -> tuple[Any, Array]:
        state = jax.tree.map(jnp.asarray, cast(process.first_state(), dtype))
        # A state that starts as a whole number need not stay one.
        later = jax.eval_shape(process.step, state, jnp.zeros((), dtype))
        state = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), state, later)
        return cast(state, dtype), jnp.asarray(process.burn_in(), dtype)

    return Start(cells, *jax.vmap(one, axis_size=math.prod(grid))(cells))


class Paths(NamedTuple):
    """Every leaf has the lanes on its leading axis."""

    process: Any
    state: Any
    days: Array
    stream: Stream

    @classmethod
    def of(cls, start: Start, cell: Array, stream: Stream) -> "Paths":
        """In the stationary state."""
        process, state, days = jax.tree.map(lambda leaf: leaf[cell], start)
        return cls(process, state, days, stream).burnt_in()

    def burnt_in(self) -> "Paths":
        """Each lane runs for as many blocks as it needs. The loop has a fixed length, so that `grad` can reverse it."""
        needed = jnp.where(self.days > 0, jnp.ceil(jnp.minimum(self.days / _BLOCK, _MOST_BLOCKS)), 0).astype(jnp.int32)

        @jax.checkpoint
        def block(state: Any, number: Array) -> Any:
            moved = self._through(state, self.stream.child(0).fold(0, number.astype(jnp.uint32)), _BLOCK)[0]
            return jax.vmap(lambda goes_on, *both: jax.tree.map(lambda *leaves: jnp.where(goes_on, *leaves), *both))(
                number < needed, moved, state
            )

        most = largest_in_batch(needed)

        def turn(state: Any, number: Array) -> tuple[Any, None]:
            return lax.cond(number < most, block, lambda state, _: state, state, number), None

        state = lax.scan(turn, self.state, jnp.arange(_MOST_BLOCKS, dtype=jnp.int32))[0]
        return replace(self, state=state, stream=self.stream.child(1))

    def run(self, days: int) -> tuple["Paths", Array]:
        """The paths after that many days, and their losses (days, lanes); NaN where there is no stationary state."""
        state, losses = self._through(self.state, self.stream.child(0), days)
        return replace(self, state=state, stream=self.stream.child(1)), jnp.where(self.days < jnp.inf, losses, jnp.nan)

    def next_laws(self) -> Law:
        def one(process: Any, state: Any) -> Law:
            law = process.next_law(state)
            if not isinstance(law, Law) or law.batch_shape:
                raise TypeError(f"next_law of {type(process).__name__} must return one law, got {law!r}")
            return cast(law, self.days.dtype).with_batch_shape(())

        return jax.vmap(one)(self.process, self.state)

    def _through(self, state: Any, stream: Stream, days: int) -> tuple[Any, Array]:
        noise = self.process.noise_from(stream, (days,))
        state, losses = jax.vmap(_path, (0, 0, 1), (0, 1))(self.process, state, noise)
        return state, losses.astype(self.days.dtype)


@functools.partial(kernel, by_row=("noise",))
def _path(process: Any, state: Any, noise: Array) -> tuple[Any, Array]:
    """One lane's last state, and its losses."""

    def day(state: Any, noise: Array) -> tuple[Any, Array]:
        moved, loss = process.advance(state, noise)
        return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, state), loss

    return platform.scan_small_steps(day, state, noise)
