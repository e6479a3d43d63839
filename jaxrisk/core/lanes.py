"""Keeping the batch on the last axis under `vmap`, where a CPU's vector units want it.

A lane is one member of a batch. A lane kernel is a function whose arrays all have the lanes on their last axis.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core import kernel_mode, platform
from jaxrisk.core.types import Data, PyTree
from jaxrisk.core.user_code.closures import closure_converted
from jaxrisk.core.user_code.watching import traced_later

State = TypeVar("State")
Result = TypeVar("Result")
WIDE = 4096  # lanes that keep an accelerator busy
FEWEST_VECTOR_LANES = 64  # XLA's reductions over rows slow down below this width


def _with_lane(leaf: Array) -> Array:
    return jnp.asarray(leaf)[..., None]


def on_lanes(kernel: Callable[..., Result], *args: PyTree) -> Result:
    """Call a kernel that handles a trailing lane axis itself; any nest of `vmap`s folds into that axis.

    `args` have no lane axis. The kernel sees each with one of length L, or 1 if all lanes share it, and returns
    arrays with one of length L. It must not close over traced values, and callers attach its derivative.
    """

    @jax.custom_batching.custom_vmap
    def laned(*args: PyTree) -> Result:
        return kernel(*args)

    @laned.def_vmap
    @traced_later
    def fold(size: int, batched: PyTree, *args: PyTree) -> tuple[Result, PyTree]:
        """The batching rule: merge `vmap`'s axis of this size into the lanes, and split it off the results."""
        lanes = _lanes_in(args)

        def merge(leaf: Array, is_batched: bool) -> Array:
            if not is_batched and leaf.shape[-1] == 1:
                return leaf
            leaf = jnp.moveaxis(leaf, 0, -2) if is_batched else leaf[..., None, :]
            lead = leaf.shape[:-2]
            return jnp.broadcast_to(leaf, (*lead, size, lanes)).reshape(*lead, size * lanes)

        def split(leaf: Array) -> Array:
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, lanes), -2, 0)

        results = laned(*jax.tree.map(merge, args, tuple(batched)))
        return jax.tree.map(split, results), jax.tree.map(lambda _: True, results)

    call = kernel if kernel_mode.is_tracing() else laned
    results = call(*jax.tree.map(_with_lane, jax.lax.stop_gradient(args)))
    return jax.tree.map(lambda leaf: leaf[..., 0], results)


def in_blocks(kernel: Callable[..., Result], *args: PyTree) -> Result:
    """A lane kernel that passes over its input more than once, applied to blocks of lanes that fit a CPU's cache."""
    largest = max(jax.tree.leaves(args), key=lambda leaf: leaf.size)
    lanes = largest.shape[-1]
    lane_bytes = largest.size // lanes * largest.dtype.itemsize
    lanes_in_half_the_cache = platform.cache_bytes() // 2 // lane_bytes
    width = max(FEWEST_VECTOR_LANES, lanes_in_half_the_cache // 16 * 16)
    if lanes <= 2 * width:
        return kernel(*args)
    starts = np.minimum(np.arange(0, lanes, width, dtype=np.int32), lanes - width)  # the last block overlaps

    def of_block(start: Array, args: PyTree) -> Result:
        def cut(leaf: Array) -> Array:
            return leaf if leaf.shape[-1] == 1 else jax.lax.dynamic_slice_in_dim(leaf, start, width, -1)

        return kernel(*jax.tree.map(cut, args))

    def join(blocks: Array) -> Array:
        blocks = jnp.moveaxis(blocks, 0, -2)
        earlier = blocks[..., :-1, :].reshape(*blocks.shape[:-2], -1)
        return jnp.concatenate([earlier[..., : lanes - width], blocks[..., -1, :]], -1)

    def blockwise(*args: PyTree) -> Result:
        return jax.tree.map(join, jax.lax.map(lambda start: of_block(start, args), starts))

    return platform.by_platform(*args, cpu=blockwise, accelerator=kernel)


def _lanes_in(tree: PyTree) -> int:
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(tree))


def _over_lanes(fn: Callable[..., Result], *args: PyTree) -> Result:
    """`vmap` of `fn` over arguments as `on_lanes` gives them."""
    axes = jax.tree.map(lambda leaf: None if leaf.shape[-1] == 1 else -1, args)
    squeezed = jax.tree.map(lambda leaf: leaf[..., 0] if leaf.shape[-1] == 1 else leaf, args)
    return jax.vmap(fn, in_axes=axes, out_axes=-1, axis_size=_lanes_in(args))(*squeezed)


def by_width(*args: PyTree, usual: Callable[..., Result], wide: Callable[..., Result]) -> Result:
    """`usual(*args)` without a derivative; but `wide(*args)` in a batch that fills an accelerator by itself."""
    if platform.is_cpu():
        return usual(*args)

    def kernel(*args: PyTree) -> Result:
        variant = wide if _lanes_in(args) >= WIDE else usual
        return _over_lanes(variant, *args)

    return on_lanes(kernel, *args)


def while_each(is_open: Callable[[State], Array], advance: Callable[[State], State], first: State) -> State:
    """`lax.while_loop` without a derivative, for a search that a few lanes of a batch need far longer for.

    A lane is open while its search goes on. An accelerator advances all lanes until at most an eighth are open, and
    then gathers those and finishes them alone (stream compaction). `is_open` reads only the state.
    """
    if platform.is_cpu():
        return jax.lax.while_loop(is_open, advance, first)
    are_open = jax.vmap(is_open, -1)

    def step(advance: Callable[[State], State], state: State) -> State:
        return jax.tree.map(functools.partial(jnp.where, is_open(state)), advance(state), state)

    def run(advance: Callable[[State], State], states: State, left_open: int) -> State:
        step_all = functools.partial(_over_lanes, step, advance)
        return jax.lax.while_loop(lambda states: are_open(states).sum() > left_open, step_all, states)

    def in_two_stages(advance: Callable[[State], State], states: State) -> State:
        lanes = _lanes_in((advance, states))
        states = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], lanes)), states)
        if lanes < WIDE:
            return run(advance, states, left_open=0)
        states = run(advance, states, left_open=lanes // 8)
        slowest = jnp.argsort(~are_open(states))[: lanes // 8]  # the open lanes sort first

        def gather(leaf: Array) -> Array:
            return leaf if leaf.shape[-1] == 1 else leaf[..., slowest]

        slow_advance, slow_states = jax.tree.map(gather, (advance, states))
        finished = run(slow_advance, slow_states, left_open=0)
        return jax.tree.map(lambda leaf, update: leaf.at[..., slowest].set(update), states, finished)

    return on_lanes(in_two_stages, closure_converted(advance, first), first)


@jax.custom_batching.custom_vmap
def largest_in_batch(x: Array) -> Array:
    """The largest entry, also over the axes of `vmap`; a loop of that length then needs no test in each lane."""
    return x.max(initial=0)


largest_in_batch.def_vmap(lambda _size, _batched, x: (largest_in_batch(x), False))


def over_columns(
    fn: Callable[..., Result], axes: int, in_axes: int | None | tuple[int | None, ...] = -1
) -> Callable[..., Result]:
    """Map `fn` over the last `axes` axes of its arguments; they lead in the results, in their order."""
    for depth in range(axes):
        fn = jax.vmap(fn, in_axes=in_axes, out_axes=depth)
    return fn


def leading(vector: Data, like: Array) -> Array:
    """`vector` on a new first axis that broadcasts against `like`, in its precision."""
    return jnp.asarray(vector, like.dtype).reshape(-1, *[1] * like.ndim)
