"""Keeping the batch on the last axis under `vmap`, where a CPU's vector units want it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def on_lanes(kernel: Callable[..., Any], *args: Any) -> Any:
    """Call a kernel that handles a trailing lane axis itself; any nest of `vmap`s folds into that axis.

    `args` have no lane axis. The kernel sees each with one of length L, or 1 if all lanes share it, and returns
    arrays with one of length L. It is not differentiated: callers attach a rule.
    """

    @jax.custom_batching.custom_vmap
    def laned(*args: Any) -> Any:
        return kernel(*args)

    @laned.def_vmap
    def fold(size: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves(args))

        def merge(leaf: Array, is_batched: bool) -> Array:
            if not is_batched and leaf.shape[-1] == 1:
                return leaf
            leaf = jnp.moveaxis(leaf, 0, -2) if is_batched else leaf[..., None, :]
            return jnp.broadcast_to(leaf, (*leaf.shape[:-2], size, lanes)).reshape(*leaf.shape[:-2], size * lanes)

        def split(leaf: Array) -> Array:
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, lanes), -2, 0)

        results = laned(*jax.tree.map(merge, args, tuple(batched)))
        return jax.tree.map(split, results), jax.tree.map(lambda _: True, results)

    results = laned(*jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], jax.lax.stop_gradient(args)))
    return jax.tree.map(lambda leaf: leaf[..., 0], results)


def over_columns(fn: Callable[..., Any], axes: int, in_axes: Any = -1) -> Callable[..., Any]:
    """Map `fn` over the last `axes` axes of its arguments; they lead in the results, in their order."""
    for depth in range(axes):
        fn = jax.vmap(fn, in_axes=in_axes, out_axes=depth)
    return fn


def leading(vector: Any, like: Array) -> Array:
    """`vector` on a new first axis that broadcasts against `like`, in its precision."""
    return jnp.asarray(vector, like.dtype).reshape(-1, *[1] * like.ndim)
