"""Derivative rules for results that come out of loops and searches.

Every rule is traced only when something is differentiated, and holds to any order in both modes.
The functions handed in must take their arrays as arguments, not close over them.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxrisk.compilation.kernels import elementwise_kernel, kernels_run
from jaxrisk.core import kernel_mode
from jaxrisk.core.contexts import standard_promotion
from jaxrisk.core.user_code.watching import traced_later

Tree = TypeVar("Tree")


def with_jacobian(fn: Callable[[Array], Tree], x: Array) -> tuple[Tree, Tree]:
    """`fn(x)`, and its derivatives in the entries of x on a new last axis."""
    jacobian, value = jax.jacfwd(lambda x: (fn(x),) * 2, has_aux=True)(x)
    return value, jacobian


def _push_forward(fn: Callable[..., Any], args: Any, tangents: Any) -> Any:
    """The tangent of `fn(*args)`. Unperturbed leaves stay constants, so an infinite one cannot give 0 × inf."""
    leaves, structure = jax.tree.flatten(args)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)}

    def of_moving(values: dict[int, Any]) -> Any:
        return fn(*jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_rule(rule: Callable[..., Any], value: Any, args: Any) -> Any:
    return value


def _with_rule_jvp(rule: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    value = _with_rule(rule, *primals)
    return value, rule(value, lambda fn: _push_forward(fn, primals[1], tangents[1]), primals[1])


_with_rule.defjvp(_with_rule_jvp, symbolic_zeros=True)


def _attach(rule: Callable[..., Any], value: Any, args: Any) -> Any:
    return _with_rule(traced_later(rule), value, args)


def with_derivative_of(value: Any, fn: Callable[..., Any], *args: Any) -> Any:
    """`value`, computed some faster way, differentiating as `fn(*args)` does."""
    return _attach(lambda _value, push, _args: push(fn), jax.lax.stop_gradient(value), args)


def with_derivative_at(value: Any, fn: Callable[..., Any], *args: Any) -> Any:
    """`value`, differentiating as `fn(value, *args)` does in `args`."""
    return _attach(lambda at, push, _args: push(functools.partial(fn, at)), jax.lax.stop_gradient(value), args)


def implicit_root(root: Array, residual: Callable[..., Array], *args: Any, solve: Any = None) -> Array:
    """`root`, differentiating as the solution of `residual(root, *args) = 0`.

    The residual is elementwise, unless `solve(jacobian, vector)` is given for a system of equations.
    """

    def rule(x: Array, push: Callable[..., Array], args: Any) -> Array:
        moved = push(functools.partial(residual, x))
        if solve is not None:
            return -solve(jax.jacfwd(residual)(x, *args), moved)
        slope = jax.jvp(lambda x: residual(x, *args), (x,), (jnp.ones_like(x),))[1]
        regular = jnp.isfinite(x) & (slope != 0)
        return moved * jnp.where(regular, -1 / jnp.where(regular, slope, 1), 0)

    return _attach(rule, jax.lax.stop_gradient(root), args)


def at_optimum(fn: Callable[..., Array], best: Array, argmin: Callable[..., Array], *args: Any) -> Array:
    """`fn(best, *args)`, where `best` is `argmin(*args)`. Its movement counts only from the second derivative on."""

    def rule(_value: Array, push: Callable[..., Array], given: Any) -> Array:
        moving = with_derivative_of(given[0], argmin, *given[1:])
        return push(lambda _, *args: fn(moving, *args))

    best = jax.lax.stop_gradient(best)
    return _attach(rule, fn(best, *jax.lax.stop_gradient(args)), (best, *args))


def forward_partials(fn: Callable[..., Tree], as_kernel: str = "") -> Callable[..., Tree]:
    """Differentiate an elementwise function in forward mode only, so that it may hold a loop of any length.

    Given a name `as_kernel`, the function and each of its derivatives is a kernel on a CPU.
    """
    wrapped = jax.custom_jvp(elementwise_kernel(fn, as_kernel) if as_kernel else fn)

    @functools.cache
    def partial_in(i: int) -> Callable[..., Tree]:
        def slope(*args: Array) -> Tree:
            return jax.jvp(lambda a: fn(*args[:i], a, *args[i + 1 :]), (args[i],), (jnp.ones_like(args[i]),))[1]

        return forward_partials(slope, as_kernel and f"{as_kernel}_by_{i}")

    def jvp(args: Any, tangents: Any) -> tuple[Tree, Tree]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def total(*slopes: Array) -> Array | int:
            return sum(slope * tangents[i] for i, slope in zip(moving, slopes, strict=True))

        return wrapped(*args), jax.tree.map(total, *(partial_in(i)(*args) for i in moving))

    wrapped.defjvp(standard_promotion()(jvp), symbolic_zeros=True)
    return wrapped


def looping_function(fn: Callable[..., Tree]) -> Callable[..., Tree]:
    """An elementwise function of several loops. On a CPU it is a kernel of its own, unless it is in another."""
    plain = jax.jit(fn)
    on_its_own = forward_partials(plain, fn.__name__)

    @functools.wraps(fn)
    def call(*args: Array) -> Tree:
        return on_its_own(*args) if kernels_run() and not kernel_mode.is_tracing() else plain(*args)

    return call


def stop_gradient_unless(condition: Array, tree: Any) -> Any:
    """`tree`, with no derivative unless `condition` holds. So the NaN of an unused result reaches no gradient."""

    def of_leaf(leaf: Array) -> Array:
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.where(condition, leaf, jax.lax.stop_gradient(leaf)) if is_float else leaf

    return jax.tree.map(of_leaf, tree)


def without_derivative(tree: Any, reason: str) -> Any:
    """`tree`, refusing to be differentiated: a silent zero would be a wrong number."""

    def refuse(*_: Any) -> Any:
        raise TypeError(reason)

    return _attach(refuse, jax.lax.stop_gradient(tree), tree)


@jax.custom_jvp
def straight_through(value: Array, other: Array) -> Array:
    """`value` with the derivative of `other`, which is not computed unless that is taken."""
    return value


straight_through.defjvp(lambda primals, tangents: (straight_through(*primals), tangents[1]))
