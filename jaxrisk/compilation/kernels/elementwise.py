"""Long elementwise functions as kernels. One is built once for each precision, and serves all shapes and programs."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.compilation.kernels.marking import kernel, kernels_run
from jaxrisk.core import kernel_mode

Result = TypeVar("Result")


def elementwise_kernel(fn: Callable[..., Result], name: str) -> Callable[..., Result]:
    """`fn`, whose arguments are pytrees of arrays that broadcast. A CPU takes each entry as a replication."""

    def of_numbers(args: tuple[object, ...]) -> Result:
        return fn(*args)

    of_numbers.__name__ = name
    one_entry = kernel(of_numbers)

    @functools.wraps(fn)
    def call(*args: object) -> Result:
        leaves, structure = jax.tree.flatten(args)
        shape = jnp.broadcast_shapes(*map(jnp.shape, leaves))
        if kernel_mode.is_tracing() or not kernels_run() or 0 in shape:
            return fn(*args)

        def mapped(*leaves: Array) -> Result:
            return one_entry(jax.tree.unflatten(structure, leaves))

        # No argument is broadcast: one that is the same along an axis is not mapped over it.
        padded_shapes = [(1,) * (len(shape) - jnp.ndim(leaf)) + jnp.shape(leaf) for leaf in leaves]
        for axis in reversed(range(len(shape))):
            in_axes = tuple(None if padded[axis] == 1 else 0 for padded in padded_shapes)
            mapped = jax.vmap(mapped, in_axes, axis_size=shape[axis])
        return mapped(*map(jnp.squeeze, leaves))

    return call
