"""Turning what a function closes over into data, which a kernel can take as an argument."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr

Result = TypeVar("Result")


def traced_anew(fn: Callable[..., Result], *examples: object) -> tuple[ClosedJaxpr, Result]:
    """Its jaxpr, and the shapes of its results. `jax.make_jaxpr(fn)` itself would answer with any earlier trace."""
    return jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*examples)


def closure_converted(fn: Callable[..., Result], *examples: object) -> Callable[..., Result]:
    """`fn`, traced once for arguments like these, as a pytree whose leaves are all the arrays that it reads.

    `jax.closure_convert` would leave the constants in the function.
    """
    traced, shapes = traced_anew(fn, *examples)
    jaxpr = traced.jaxpr
    structure = jax.tree.structure(shapes)

    def converted(constants: list[Array], *args: object) -> Result:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(args)))

    return jax.tree_util.Partial(converted, list(traced.consts))
