"""Minimising a smooth function of a few parameters inside a box, by a projected Newton method with backtracking.

A parameter is held if it is on a bound and the gradient pushes it outwards. The others take a Newton step, for which a
modified Cholesky factorisation makes the Hessian positive definite. A step that does not lower the value is cut to a
quarter. The search stops when the Newton decrement is as small as rounding allows.

Reference:
    Nocedal and Wright (2006), Numerical Optimization, chapter 3.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.compilation.derivatives import implicit_root, with_derivative_of
from jaxrisk.compilation.kernels import kernel
from jaxrisk.core.types import PyTree
from jaxrisk.numerics import matrices
from jaxrisk.numerics.solvers.expansions import derivatives

Tree = TypeVar("Tree")
Expansion = Callable[..., tuple[Array, Array, Array]]
_MOST_STEPS = 200
_LEAST_STEP_LENGTH = 1e-9
_SMALL_DECREMENT = 2e-9  # stopping at float32's own epsilon leaves the Hessian, and so standard errors, 0.2% off


class Minimum(NamedTuple):
    """`inverse_hessian` is zero for a parameter that ended on its bound.

    A point in a flat valley is `stationary` but has not `converged`.
    """

    x: Array
    value: Array
    inverse_hessian: Array
    converged: Array
    stationary: Array


class _NewtonPoint(NamedTuple):
    x: Array
    value: Array
    hessian: Array
    free: Array  # which parameters no bound holds
    direction: Array  # the full Newton step
    decrement: Array  # the squared Newton decrement: twice the fall that the full step promises


class _NewtonState(NamedTuple):
    steps: Array
    step_length: Array  # the share of the Newton step to try next
    point: _NewtonPoint


def choose(condition: Array, new: Tree, old: Tree) -> Tree:
    """`jnp.where` for every leaf: how a search accepts or rejects a trial point."""
    return jax.tree.map(lambda new_leaf, old_leaf: jnp.where(condition, new_leaf, old_leaf), new, old)


def _restricted_inverse(hessian: Array, free: Array, repair: bool = False) -> Array:
    """The inverse among the free parameters, with zeros for the others."""
    both = free[:, None] & free[None]
    return jnp.where(both, matrices.invert(jnp.where(both, hessian, matrices.identity(hessian)), repair), 0)


def step_within(x: Array, step: Array, low: Array, high: Array) -> Array:
    """x + step, cut short at the first bound on its way. Clipping one parameter alone would leave a narrow valley."""
    bound = jnp.where(step > 0, high, low)
    room = jnp.where((step != 0) & (x != bound), (bound - x) / step, jnp.inf)
    share = jnp.minimum(room.min(), 1)
    return jnp.where(room <= share, bound, jnp.clip(x + share * step, low, high))


def minimize(
    fn: Callable[..., Array],
    start: Array,
    *args: PyTree,
    low: ArrayLike = -jnp.inf,
    high: ArrayLike = jnp.inf,
    expansion: Expansion | None = None,
) -> Minimum:
    """A local minimum of `fn(x, *args)`, differentiated implicitly in `args`.

    `fn` is of order one, such as a mean log-likelihood, and may be NaN or inf where x is not allowed.
    `expansion(x, *args)` may supply the value, gradient and Hessian faster than `derivatives` does.
    """
    low, high = (jnp.broadcast_to(jnp.asarray(end, start.dtype), start.shape) for end in (low, high))
    x, value, hessian, free, stationary = _newton_search(fn, expansion, *lax.stop_gradient((start, args, low, high)))
    return minimum_at(fn, x, value, hessian, free, stationary, *args)


@functools.partial(kernel, static_argnames=("fn", "expansion"))
def _newton_search(
    fn: Callable[..., Array], expansion: Expansion | None, start: Array, fixed: tuple, low: Array, high: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The last point, its value and Hessian, which parameters are not held by a bound, and whether it is stationary."""
    eps = float(jnp.finfo(start.dtype).eps)
    expand = expansion or (lambda x, *args: derivatives(fn, x, *args))

    def evaluate(x: Array) -> _NewtonPoint:
        value, gradient, hessian = expand(x, *fixed)
        free = ~(((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0)))
        direction = -matrices.times(_restricted_inverse(hessian, free, repair=True), gradient)
        decrement = -(gradient * direction).sum()
        direction /= jnp.maximum(1, jnp.max(jnp.abs(direction) / (1 + jnp.abs(x))))  # no move of over 1 + |x|
        value = jnp.where(jnp.isfinite(decrement), value, jnp.nan)
        return _NewtonPoint(x=x, value=value, hessian=hessian, free=free, direction=direction, decrement=decrement)

    def step(state: _NewtonState) -> _NewtonState:
        steps, length, point = state
        trial = evaluate(step_within(point.x, length * point.direction, low, high))
        # Near the minimum the value is flat to rounding, so a step that halves the decrement is accepted too.
        is_no_higher = trial.value < point.value + 32 * eps * (1 + jnp.abs(point.value))
        is_nearer = is_no_higher & (trial.decrement < point.decrement / 2)
        accept = jnp.isfinite(trial.value) & ((trial.value < point.value) | is_nearer)
        point = choose(accept, trial, point)
        return _NewtonState(steps=steps + 1, step_length=jnp.where(accept, 1, length / 4), point=point)

    def unfinished(state: _NewtonState) -> Array:
        steps, length, point = state
        is_stuck = length < _LEAST_STEP_LENGTH
        # Backtracking is of no use once the search has converged, or if the start itself was refused.
        is_stuck |= (length < 1) & ((point.decrement < 100 * eps) | jnp.isinf(point.value))
        return (steps < _MOST_STEPS) & (point.decrement > min(eps, _SMALL_DECREMENT)) & ~is_stuck

    # The first step has no length, so it evaluates the start, which any finite value lets it accept.
    infinity = jnp.asarray(jnp.inf, start.dtype)
    no_point = _NewtonPoint(
        x=start,
        value=infinity,
        hessian=matrices.outer(start, start),
        free=start == start,
        direction=jnp.zeros_like(start),
        decrement=infinity,
    )
    first = _NewtonState(steps=jnp.int32(0), step_length=jnp.ones((), start.dtype), point=no_point)
    point = lax.while_loop(unfinished, step, first).point
    converged = point.decrement < 100 * eps
    polished = jnp.where(converged & (point.decrement > 0), jnp.clip(point.x + point.direction, low, high), point.x)
    return polished, point.value, point.hessian, point.free, converged


def minimum_at(
    fn: Callable[..., Array], x: Array, value: Array, hessian: Array, free: Array, stationary: Array, *args: PyTree
) -> Minimum:
    """A minimum of `fn(x, *args)` that some search has found, made to differentiate implicitly in `args`."""

    def stationarity(x: Array, free: Array, *args: PyTree) -> Array:
        return jnp.where(free, jax.grad(fn)(x, *args), x)

    def solve(jacobian: Array, vector: Array) -> Array:
        # A bound parameter's row is a unit vector; clearing its column as well makes the matrix symmetric.
        return matrices.solve(jnp.where((jacobian != 0) & (jacobian.T != 0), jacobian, 0), vector)

    def value_and_hessian(x: Array, *args: PyTree) -> tuple[Array, Array]:
        value, _, hessian = derivatives(fn, x, *args)
        return value, hessian

    x = implicit_root(x, stationarity, free, *args, solve=solve)
    value, hessian = with_derivative_of((value, hessian), value_and_hessian, x, *args)
    inverse = _restricted_inverse(hessian, free)
    converged = stationary & jnp.isfinite(inverse).all()
    return Minimum(x=x, value=value, inverse_hessian=inverse, converged=converged, stationary=stationary)
