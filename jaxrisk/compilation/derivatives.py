"""Derivative rules for results that come out of loops and searches.

Every rule is traced only when something is differentiated, and holds to any order in both modes.
The functions handed in must take their arrays as arguments, not close over them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxrisk.compilation.kernels import elementwise_kernel, kernels_run
from jaxrisk.core import kernel_mode
from jaxrisk.core.contexts import standard_promotion
from jaxrisk.core.types import PyTree
from jaxrisk.core.user_code.watching import traced_later

Tree = TypeVar("Tree")
# `push(fn)` is the tangent of `fn(*args)`, for the arguments and their tangents that a rule is working on.
_Push = Callable[[Callable[..., Tree]], Tree]
# `rule(value, push, args)` is the tangent of `value`.
_Rule = Callable[[Tree, _Push[Tree], PyTree], Tree]


def with_jacobian(fn: Callable[[Array], Tree], x: Array) -> tuple[Tree, Tree]:
    """`fn(x)`, and its derivatives in the entries of x on a new last axis."""
    jacobian, value = jax.jacfwd(lambda x: (fn(x),) * 2, has_aux=True)(x)
    return value, jacobian


def _push_forward(fn: Callable[..., Tree], args: PyTree, tangents: PyTree) -> Tree:
    """The tangent of `fn(*args)`. Unperturbed leaves stay constants, so an infinite one cannot give 0 × inf."""
    leaves, structure = jax.tree.flatten(args)
    perturbed = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)}

    def of_perturbed(values: dict[int, Array]) -> Tree:
        return fn(*jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_perturbed, ({i: leaves[i] for i in perturbed},), (perturbed,))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_rule(rule: _Rule[Tree], value: Tree, args: PyTree) -> Tree:
    return value


def _with_rule_jvp(rule: _Rule[Tree], primals: tuple[Tree, PyTree], tangents: tuple[Tree, PyTree]) -> tuple[Tree, Tree]:
    value, args = primals
    _, args_tangents = tangents
    value = _with_rule(rule, value, args)  # so that the rule also holds for higher derivatives
    return value, rule(value, lambda fn: _push_forward(fn, args, args_tangents), args)


_with_rule.defjvp(_with_rule_jvp, symbolic_zeros=True)


def _attach(rule: _Rule[Tree], value: Tree, args: PyTree) -> Tree:
    """`value`, whose derivative in `args` is what the `rule` gives."""
    return _with_rule(traced_later(rule), value, args)


def with_derivative_of(value: Tree, fn: Callable[..., PyTree], *args: PyTree) -> Tree:
    """`value`, computed some faster way, differentiating as `fn(*args)` does."""
    return _attach(lambda _value, push, _args: push(fn), jax.lax.stop_gradient(value), args)


def with_derivative_at(value: Tree, fn: Callable[..., PyTree], *args: PyTree) -> Tree:
    """`value`, differentiating as `fn(value, *args)` does in `args`."""
    return _attach(lambda at, push, _args: push(functools.partial(fn, at)), jax.lax.stop_gradient(value), args)


def implicit_root(
    root: Array, residual: Callable[..., Array], *args: PyTree, solve: Callable[[Array, Array], Array] | None = None
) -> Array:
    """`root`, differentiating as the solution of `residual(root, *args) = 0`.

    This is implicit differentiation: by the implicit function theorem, dx = −(∂r/∂x)⁻¹·(∂r/∂args)·d args for the
    residual r, so the search for the root is never differentiated. The residual is elementwise, unless
    `solve(jacobian, vector)` is given for a system of equations.

    Reference:
        Blondel et al. (2022), Efficient and modular implicit differentiation.
    """

    def rule(x: Array, push: _Push[Array], args: PyTree) -> Array:
        residual_tangent = push(functools.partial(residual, x))
        if solve is not None:
            return -solve(jax.jacfwd(residual)(x, *args), residual_tangent)
        slope = jax.jvp(lambda x: residual(x, *args), (x,), (jnp.ones_like(x),))[1]
        # An infinite root, or one where the residual is flat, gets the derivative zero.
        regular = jnp.isfinite(x) & (slope != 0)
        return residual_tangent * jnp.where(regular, -1 / jnp.where(regular, slope, 1), 0)

    return _attach(rule, jax.lax.stop_gradient(root), args)


def at_optimum(fn: Callable[..., Array], best: Array, argmin: Callable[..., Array], *args: PyTree) -> Array:
    """`fn(best, *args)`, where `best` is `argmin(*args)`.

    By the envelope theorem the first derivative holds `best` fixed. Its movement counts from the second derivative on.
    """

    def rule(_value: Array, push: _Push[Array], best_and_args: PyTree) -> Array:
        minimiser = with_derivative_of(best_and_args[0], argmin, *best_and_args[1:])
        return push(lambda _, *args: fn(minimiser, *args))

    best = jax.lax.stop_gradient(best)
    return _attach(rule, fn(best, *jax.lax.stop_gradient(args)), (best, *args))


def forward_partials(fn: Callable[..., Tree], as_kernel: str = "") -> Callable[..., Tree]:
    """Differentiate an elementwise function in forward mode only, so that it may hold a loop of any length.

    The tangent is Σ (∂fn/∂argᵢ)·tangentᵢ, which is linear in the tangents, so reverse mode needs no reversed loop.
    Given a name `as_kernel`, the function and each of its derivatives is a kernel on a CPU.
    """
    wrapped = jax.custom_jvp(elementwise_kernel(fn, as_kernel) if as_kernel else fn)

    @functools.cache
    def partial_in(i: int) -> Callable[..., Tree]:
        def slope(*args: Array) -> Tree:
            return jax.jvp(lambda a: fn(*args[:i], a, *args[i + 1 :]), (args[i],), (jnp.ones_like(args[i]),))[1]

        return forward_partials(slope, f"{as_kernel}_by_{i}" if as_kernel else "")

    def jvp(args: Sequence[Array], tangents: Sequence[Array]) -> tuple[Tree, Tree]:
        perturbed = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def total(*slopes: Array) -> Array | int:
            return sum(slope * tangents[i] for i, slope in zip(perturbed, slopes, strict=True))

        return wrapped(*args), jax.tree.map(total, *(partial_in(i)(*args) for i in perturbed))

    wrapped.defjvp(standard_promotion()(jvp), symbolic_zeros=True)
    return wrapped


def looping_function(fn: Callable[..., Tree]) -> Callable[..., Tree]:
    """An elementwise function of several loops. On a CPU it is a kernel of its own, unless it is in another."""
    plain = jax.jit(fn)
    on_its_own = forward_partials(plain, fn.__name__)

    @functools.wraps(fn)
    def call(*args: Array) -> Tree:
        if kernels_run() and not kernel_mode.is_tracing():
            return on_its_own(*args)
        return plain(*args)

    return call


def stop_gradient_unless(condition: Array, tree: Tree) -> Tree:
    """`tree`, with no derivative unless `condition` holds. So the NaN of an unused result reaches no gradient."""

    def of_leaf(leaf: Array) -> Array:
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.where(condition, leaf, jax.lax.stop_gradient(leaf)) if is_float else leaf

    return jax.tree.map(of_leaf, tree)


def without_derivative(tree: Tree, reason: str) -> Tree:
    """`tree`, refusing to be differentiated: a silent zero would be a wrong number."""

    def refuse(*_: object) -> Tree:
        raise TypeError(reason)

    return _attach(refuse, jax.lax.stop_gradient(tree), tree)


@jax.custom_jvp
def straight_through(value: Array, other: Array) -> Array:
    """`value` with the derivative of `other`, which is not computed unless that is taken."""
    return value


straight_through.defjvp(lambda primals, tangents: (straight_through(*primals), tangents[1]))
