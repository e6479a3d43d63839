"""Keeping a user's code as it is now, for a result that has work left to do later."""

import functools
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr

from jaxrisk.core.pytree import Function, Module
from jaxrisk.core.user_code import jaxprs
from jaxrisk.core.user_code.closures import traced_anew
from jaxrisk.core.user_code.origin import is_user_defined
from jaxrisk.core.user_code.watching import Same


def user_code_in(node: object) -> Iterator[object]:
    """The user's functions and classes among the parts and the settings of a module."""
    parts: list[object] = []
    if isinstance(node, Module):
        parts = [type(node), *vars(node).values()]
        if isinstance(node, Function) and is_user_defined(node.fn):
            yield node.fn
    elif isinstance(node, functools.partial):
        parts = [node.func, node.args, node.keywords]
    elif isinstance(node, Mapping | list | tuple):
        parts = list(node.values() if isinstance(node, Mapping) else node)
    elif isinstance(node, type | types.FunctionType) and is_user_defined(node):
        yield node
    for part in parts:
        if not isinstance(part, Same):
            yield from user_code_in(part)


def _circumstances(args: object) -> tuple[object, ...]:
    leaves, structure = jax.tree.flatten(args)
    return structure, list(map(jnp.shape, leaves)), jax.enable_x64.value, jax.sharding.get_abstract_mesh()


class _Trace:
    """A jaxpr, with None for each constant that was itself being traced. It cannot be pickled, and is left out then."""

    def __init__(self, traced: ClosedJaxpr, results: object, args: object) -> None:
        self.jaxpr, self.types = traced.jaxpr, traced.in_avals
        self.constants = [None if isinstance(value, jax.core.Tracer) else value for value in traced.consts]
        self.results, self.circumstances = jax.tree.structure(results), _circumstances(args)

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, _Trace) and other.fingerprint() == self.fingerprint())

    def __hash__(self) -> int:
        return len(self.jaxpr.eqns)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()

    def fingerprint(self) -> object:
        return jaxprs.fingerprint(self.jaxpr)[0], jaxprs.fingerprint(self.constants)


class Frozen(Module):
    """A function of the library's, with the user's code that it calls on `args` as that code is now.

    On arguments of other shapes, or in another precision, it is the function itself.
    """

    _static = ("fn", "trace")

    def __init__(self, fn: Callable[..., Any], *args: object) -> None:
        traced, results = traced_anew(fn, *args)
        self.fn, self.trace = fn, _Trace(traced, results, args)
        self.tracers = [value for value in traced.consts if isinstance(value, jax.core.Tracer)]

    def __call__(self, *args: object) -> Any:
        trace, tracers = self.trace, iter(self.tracers)
        if trace is None or trace.circumstances != _circumstances(args):
            return self.fn(*args)
        constants = [next(tracers) if value is None else value for value in trace.constants]
        leaves = [jnp.asarray(leaf, like.dtype) for leaf, like in zip(jax.tree.leaves(args), trace.types, strict=True)]
        return jax.tree.unflatten(trace.results, jax.core.eval_jaxpr(trace.jaxpr, constants, *leaves))
