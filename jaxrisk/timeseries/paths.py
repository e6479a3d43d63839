"""Simulating many paths of a process at once.

A cell is one set of parameters in the process's batch, and a lane is one path. A path depends only on its cell and its
random stream, and not on the other lanes.
"""

import functools
import math
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.compilation.jit import sized_jit
from jaxrisk.compilation.kernels import kernel
from jaxrisk.core import platform
from jaxrisk.core.lanes import largest_in_batch
from jaxrisk.core.pytree import cast, float_dtype, replace
from jaxrisk.core.types import Number, PyTree
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import Shape, Stream

_BLOCK = 128  # the burn-in runs in blocks of so many days
_MOST_BLOCKS = 256
LONGEST_BURN_IN = _BLOCK * _MOST_BLOCKS


class ProcessInterface(Protocol):
    """What simulation needs of a `Process`. That class documents these, and imports this module."""

    @property
    def batch_shape(self) -> Shape: ...
    def with_batch_shape(self, shape: Shape) -> Self: ...
    def first_state(self) -> PyTree: ...
    def burn_in(self) -> Number: ...
    def next_law(self, state: PyTree) -> Law: ...
    def step(self, state: PyTree, loss: Array) -> PyTree: ...
    def noise_from(self, stream: Stream, shape: Shape) -> Array: ...
    def advance(self, state: PyTree, noise: Array) -> tuple[PyTree, Array]: ...


class Start(NamedTuple):
    """A process, its first state and the days of its burn-in, each with one leading axis of cells."""

    process: ProcessInterface
    state: PyTree
    days: Array


@sized_jit
def started(process: ProcessInterface) -> Start:
    grid = process.batch_shape
    dtype = float_dtype(process)
    cells = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(grid) :]), process.with_batch_shape(grid))

    def start_of_cell(process: ProcessInterface) -> tuple[PyTree, Array]:
        state = jax.tree.map(jnp.asarray, cast(process.first_state(), dtype))
        if any(leaf.dtype != dtype for leaf in jax.tree.leaves(state)):  # a whole number need not stay one
            later = jax.eval_shape(process.step, state, jnp.zeros((), dtype))
            state = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), state, later)
        return cast(state, dtype), jnp.asarray(process.burn_in(), dtype)

    states, days = jax.vmap(start_of_cell, axis_size=math.prod(grid))(cells)
    return Start(process=cells, state=states, days=days)


class Paths(NamedTuple):
    """Paths in progress. Every leaf has the lanes on its leading axis, and `days` is the length of the burn-in."""

    process: ProcessInterface
    state: PyTree
    days: Array
    stream: Stream

    @classmethod
    def of(cls, start: Start, cell: Array, stream: Stream) -> "Paths":
        """Paths in the stationary state. `cell` holds each lane's index among the cells of `start`."""
        process, state, days = jax.tree.map(lambda leaf: leaf[cell], start)
        return cls(process, state, days, stream).burnt_in()

    def burnt_in(self) -> "Paths":
        """Each lane runs for as many blocks as it needs. The loop has a fixed length, so that `grad` can reverse it."""
        needed = jnp.where(self.days > 0, jnp.ceil(jnp.minimum(self.days / _BLOCK, _MOST_BLOCKS)), 0).astype(jnp.int32)

        def select(is_running: Array, moved: PyTree, state: PyTree) -> PyTree:
            return jax.tree.map(lambda new, old: jnp.where(is_running, new, old), moved, state)

        @jax.checkpoint
        def block(state: PyTree, number: Array) -> PyTree:
            stream = self.stream.child(0).fold(0, number.astype(jnp.uint32))
            moved, _ = self._simulate(state, stream, _BLOCK)
            return jax.vmap(select)(number < needed, moved, state)

        most_needed = largest_in_batch(needed)

        def block_if_needed(state: PyTree, number: Array) -> tuple[PyTree, None]:
            return lax.cond(number < most_needed, block, lambda state, _: state, state, number), None

        state, _ = lax.scan(block_if_needed, self.state, jnp.arange(_MOST_BLOCKS, dtype=jnp.int32))
        return replace(self, state=state, stream=self.stream.child(1))

    def run(self, days: int) -> tuple["Paths", Array]:
        """The paths after that many days, and their losses (days, ..., lanes); NaN without a stationary state."""
        state, losses = self._simulate(self.state, self.stream.child(0), days)
        paths = replace(self, state=state, stream=self.stream.child(1))
        return paths, jnp.where(self.days < jnp.inf, losses, jnp.nan)

    def next_laws(self) -> Law:
        """The law of each lane's next loss."""

        def law_of_lane(process: ProcessInterface, state: PyTree) -> Law:
            law = process.next_law(state)
            if not isinstance(law, Law) or law.batch_shape:
                raise TypeError(f"next_law of {type(process).__name__} must return one law, got {law!r}")
            return cast(law, self.days.dtype).with_batch_shape(())

        return jax.vmap(law_of_lane)(self.process, self.state)

    def _simulate(self, state: PyTree, stream: Stream, days: int) -> tuple[PyTree, Array]:
        noise = self.process.noise_from(stream, (days,))
        state, losses = jax.vmap(_path, (0, 0, -1), (0, -1))(self.process, state, noise)
        return state, losses.astype(self.days.dtype)


@functools.partial(kernel, by_row=("noise",))
def _path(process: ProcessInterface, state: PyTree, noise: Array) -> tuple[PyTree, Array]:
    """One lane's last state, and its losses."""

    def day(state: PyTree, noise: Array) -> tuple[PyTree, Array]:
        moved, loss = process.advance(state, noise)
        return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, state), loss

    return platform.scan_small_steps(day, state, noise)
