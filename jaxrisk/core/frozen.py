"""Keeping a user's code as it is now, for a result that has work left to do later."""

import functools
import types
from collections.abc import Callable, Iterator, Mapping

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr

from jaxrisk.core.pytree import Function, Module
from jaxrisk.core.types import PyTree
from jaxrisk.core.user_code import jaxprs
from jaxrisk.core.user_code.closures import traced_anew
from jaxrisk.core.user_code.origin import is_user_defined
from jaxrisk.core.user_code.watching import Same


def user_code_in(node: object) -> Iterator[object]:
    """The user's functions and classes among the children and the static attributes of a module."""
    children: list[object] = []
    if isinstance(node, Module):
        children = [type(node), *vars(node).values()]
        if isinstance(node, Function) and is_user_defined(node.fn):
            yield node.fn
    elif isinstance(node, functools.partial):
        children = [node.func, node.args, node.keywords]
    elif isinstance(node, Mapping | list | tuple):
        children = list(node.values() if isinstance(node, Mapping) else node)
    elif isinstance(node, type | types.FunctionType) and is_user_defined(node):
        yield node
    for child in children:
        if not isinstance(child, Same):
            yield from user_code_in(child)


def _cache_key(args: object) -> tuple[object, ...]:
    """What must be unchanged for a trace to serve again: the arguments' shapes, the precision and the mesh."""
    leaves, structure = jax.tree.flatten(args)
    return structure, list(map(jnp.shape, leaves)), jax.enable_x64.value, jax.sharding.get_abstract_mesh()


class _Trace:
    """A jaxpr, with None for each constant that was itself being traced. It cannot be pickled, and is left out then."""

    def __init__(self, traced: ClosedJaxpr, results: object, args: object) -> None:
        self.jaxpr = traced.jaxpr
        self.argument_types = traced.in_avals
        self.constants = [None if isinstance(value, jax.core.Tracer) else value for value in traced.consts]
        self.result_structure = jax.tree.structure(results)
        self.cache_key = _cache_key(args)

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, _Trace) and other.fingerprint() == self.fingerprint())

    def __hash__(self) -> int:
        return len(self.jaxpr.eqns)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()

    def fingerprint(self) -> object:
        return jaxprs.fingerprint_of_equations(self.jaxpr), jaxprs.fingerprint(self.constants)


class Frozen(Module):
    """A function of the library's, with the user's code that it calls on `args` as that code is now.

    On arguments of other shapes, or in another precision, it is the function itself.
    """

    _static = ("fn", "trace")

    def __init__(self, fn: Callable[..., PyTree], *args: object) -> None:
        traced, results = traced_anew(fn, *args)
        self.fn = fn
        self.trace = _Trace(traced, results, args)
        # Traced constants must not outlive their transformation in a static attribute, so they are children.
        self.tracers = [value for value in traced.consts if isinstance(value, jax.core.Tracer)]

    def __call__(self, *args: object) -> PyTree:
        trace = self.trace  # None after pickling
        if trace is None or trace.cache_key != _cache_key(args):
            return self.fn(*args)
        tracers = iter(self.tracers)
        constants = [next(tracers) if value is None else value for value in trace.constants]
        typed_leaves = zip(jax.tree.leaves(args), trace.argument_types, strict=True)
        leaves = [jnp.asarray(leaf, aval.dtype) for leaf, aval in typed_leaves]
        return jax.tree.unflatten(trace.result_structure, jax.core.eval_jaxpr(trace.jaxpr, constants, *leaves))
