"""Minimising a smooth function of a few parameters inside a box, by Newton's method with backtracking."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.compilation.derivatives import implicit_root, with_derivative_of
from jaxrisk.compilation.kernels import kernel
from jaxrisk.numerics import matrices
from jaxrisk.numerics.solvers.expansions import derivatives

Expansion = Callable[..., tuple[Array, Array, Array]]
_MOST_STEPS = 200
_SMALL_GAIN = 2e-9  # stopping at float32's own epsilon leaves the Hessian, and so standard errors, 0.2% off


class Minimum(NamedTuple):
    """`inverse_hessian` is zero for a parameter that ended on its bound.

    A point on a flat ridge is `stationary` but has not `converged`.
    """

    x: Array
    value: Array
    inverse_hessian: Array
    converged: Array
    stationary: Array


class _Point(NamedTuple):
    x: Array
    value: Array
    hessian: Array
    free: Array
    direction: Array
    gain: Array  # twice the fall that the full step promises


def _restricted_inverse(hessian: Array, free: Array, repair: bool = False) -> Array:
    both = free[:, None] & free[None]
    return jnp.where(both, matrices.invert(jnp.where(both, hessian, matrices.identity(hessian)), repair), 0)


def within(x: Array, step: Array, low: Array, high: Array) -> Array:
    """x + step, cut short at the first bound on its way. Clipping one parameter alone would leave a narrow valley."""
    bound = jnp.where(step > 0, high, low)
    room = jnp.where((step != 0) & (x != bound), (bound - x) / step, jnp.inf)
    share = jnp.minimum(room.min(), 1)
    return jnp.where(room <= share, bound, jnp.clip(x + share * step, low, high))


def minimize(
    fn: Callable[..., Array],
    start: Array,
    *args: Any,
    low: Any = -jnp.inf,
    high: Any = jnp.inf,
    expansion: Expansion | None = None,
) -> Minimum:
    """A local minimum of `fn(x, *args)`, differentiated implicitly in `args`.

    `fn` is of order one, such as a mean log-likelihood, and may be NaN or inf where x is not allowed.
    `expansion(x, *args)` may supply the value, gradient and Hessian faster than `derivatives` does.
    """
    low, high = (jnp.broadcast_to(jnp.asarray(end, start.dtype), start.shape) for end in (low, high))
    return minimum_at(fn, *_newton_search(fn, expansion, *lax.stop_gradient((start, args, low, high))), *args)


@functools.partial(kernel, static_argnames=("fn", "expansion"))
def _newton_search(
    fn: Callable[..., Array], expansion: Expansion | None, start: Array, fixed: tuple, low: Array, high: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The last point, its value and Hessian, which parameters are not held by a bound, and whether it is stationary."""
    eps = float(jnp.finfo(start.dtype).eps)
    expand = expansion or (lambda x, *args: derivatives(fn, x, *args))

    def visit(x: Array) -> _Point:
        value, gradient, hessian = expand(x, *fixed)
        free = ~(((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0)))
        direction = -matrices.times(_restricted_inverse(hessian, free, repair=True), gradient)
        gain = -(gradient * direction).sum()
        direction /= jnp.maximum(1, jnp.max(jnp.abs(direction) / (1 + jnp.abs(x))))
        return _Point(x, jnp.where(jnp.isfinite(gain), value, jnp.nan), hessian, free, direction, gain)

    def step(state: tuple[Array, Array, _Point]) -> tuple[Array, Array, _Point]:
        count, length, point = state
        trial = visit(within(point.x, length * point.direction, low, high))
        # Near the minimum the value is flat to rounding, and the gradient is the better judge.
        level = (trial.value < point.value + 32 * eps * (1 + jnp.abs(point.value))) & (trial.gain < point.gain / 2)
        accept = jnp.isfinite(trial.value) & ((trial.value < point.value) | level)
        point = jax.tree.map(lambda new, old: jnp.where(accept, new, old), trial, point)
        return count + 1, jnp.where(accept, 1, length / 4), point

    def unfinished(state: tuple[Array, Array, _Point]) -> Array:
        count, length, point = state
        stuck = (length < 1e-9) | ((length < 1) & ((point.gain < 100 * eps) | jnp.isinf(point.value)))
        return (count < _MOST_STEPS) & (point.gain > min(eps, _SMALL_GAIN)) & ~stuck

    infinity = jnp.asarray(jnp.inf, start.dtype)
    nowhere = _Point(start, infinity, matrices.outer(start, start), start == start, jnp.zeros_like(start), infinity)
    point = lax.while_loop(unfinished, step, (jnp.int32(0), jnp.ones((), start.dtype), nowhere))[2]
    converged = point.gain < 100 * eps
    polished = jnp.where(converged & (point.gain > 0), jnp.clip(point.x + point.direction, low, high), point.x)
    return polished, point.value, point.hessian, point.free, converged


def minimum_at(
    fn: Callable[..., Array], x: Array, value: Array, hessian: Array, free: Array, stationary: Array, *args: Any
) -> Minimum:
    """A minimum of `fn(x, *args)` that some search has found, made to differentiate implicitly in `args`."""

    def stationarity(x: Array, free: Array, *args: Any) -> Array:
        return jnp.where(free, jax.grad(fn)(x, *args), x)

    def solve(jacobian: Array, vector: Array) -> Array:
        # A bound parameter's row is a unit vector; clearing its column as well makes the matrix symmetric.
        return matrices.solve(jnp.where((jacobian != 0) & (jacobian.T != 0), jacobian, 0), vector)

    x = implicit_root(x, stationarity, free, *args, solve=solve)
    value, hessian = with_derivative_of((value, hessian), lambda *a: derivatives(fn, *a)[::2], x, *args)
    inverse = _restricted_inverse(hessian, free)
    return Minimum(x, value, inverse, stationary & jnp.isfinite(inverse).all(), stationary)
