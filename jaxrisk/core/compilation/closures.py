"""Turning what a function closes over into data, which a kernel can take as an argument."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array

Result = TypeVar("Result")


def closure_converted(fn: Callable[..., Result], *examples: object) -> Callable[..., Result]:
    """`fn`, traced once for arguments like these, as a pytree whose leaves are all the arrays that it reads.

    `jax.closure_convert` would leave the constants in the function.
    """
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*examples)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)

    def converted(constants: list[Array], *args: object) -> Result:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(args)))

    return jax.tree_util.Partial(converted, list(traced.consts))
