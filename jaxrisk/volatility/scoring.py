"""One pass over many series that gives a volatility likelihood, its gradient and its expected information."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core import platform
from jaxrisk.numerics import matrices
from jaxrisk.numerics.solvers.search import Expansion
from jaxrisk.numerics.special.elementary import log
from jaxrisk.volatility.innovations import Innovations
from jaxrisk.volatility.recursion import Dynamics, Recursion

_Variance = tuple[Array, Array]  # with its derivatives, stacked
_Carry = tuple[_Variance, list[Array]]


@jax.custom_jvp
def _ratio(constant: Array, variance: Array) -> Array:
    """Its derivative does without the square of the variance, which float32 may not hold.

    A product with `reciprocal` would do that too, but makes the race of rolling GARCH fits take 1.6 times as long.
    """
    return constant / variance


_ratio.defjvps(None, lambda change, ratio, _, variance: -ratio * (change / variance))


def scoring(dynamics: Dynamics, x: Array, counted: Array | None, lanes: int) -> Callable[[Array], Expansion]:
    """For series (days, lanes): the mean log loss, its gradient and the expected information, in one pass.

    The variance is carried along with its derivatives. Terms are added up in a few rows that stay in the cache.
    """
    n, innovations, per_variance = len(x), dynamics.innovations, dynamics.unit**-2
    rows = -(-n // min(-(-4 * n * lanes // platform.block_elements()), n))
    is_padded, spare = counted is not None, [(0, -n % rows), (0, 0)]
    counted = jnp.pad(jnp.ones((n, 1), x.dtype) if counted is None else counted, spare)
    x = jnp.where(counted > 0, jnp.pad(x, spare), dynamics.centre)
    blocks, count = tuple(part.reshape(-1, rows, part.shape[1]) for part in (x, counted)), counted.sum(0)

    def evaluate(free: Array) -> Expansion:
        own, shape = dynamics.split(free)
        size = len(own)

        def moving(own: Array) -> tuple[Array, dict[str, Array]]:
            return dynamics.centre + dynamics.unit * own[0], dynamics.space.parameters(own[1:])

        def at(parameters: tuple[Array, dict[str, Array]]) -> Recursion:
            return Recursion(dynamics.model, parameters[0], dynamics.recursion(own).params | parameters[1])

        parameters, slopes = _push(moving, (own,), (_axes(own),))

        def day(state: _Variance, today: tuple[Array, ...]) -> tuple[_Variance, _Variance]:
            def step(parameters: tuple[Array, dict[str, Array]], variance: Array) -> Array:
                following = at(parameters).step(variance, today[0])
                # Over many spare rows a variance could vanish or explode, and zero times that is no zero.
                return jnp.where(today[1] > 0, following, variance) if is_padded else following

            return _push(step, (parameters, state[0]), (slopes, state[1])), state

        def add(carry: _Carry, block: tuple[Array, ...]) -> tuple[_Carry, None]:
            state, path = lax.scan(day, carry[0], block if is_padded else block[:1])
            (variance, moved), shock = path, block[0] - parameters[0]
            precision = _ratio(block[1], variance)
            square, moved = shock * shock * precision, moved * precision[:, None]
            wide = [jnp.broadcast_to(entry, square.shape) for entry in shape]
            kernel, pull = jax.vjp(innovations.kernel, square, wide)
            weight, by_shape = pull(jnp.ones_like(kernel))
            terms = [
                0.5 * block[1] * log(variance * per_variance) + kernel,
                (0.5 - weight * square)[:, None] * moved,
                -2 * weight * shock * precision,
                moved[:, :, None] * moved[:, None],
                precision,
                moved,
                *by_shape,
            ]
            return (state, [total + term for total, term in zip(carry[1], terms, strict=True)]), None

        def first_of(parameters: tuple[Array, dict[str, Array]]) -> Array:
            return at(parameters).first(dynamics.unit**2 + (parameters[0] - dynamics.centre) ** 2)

        first = _push(first_of, (parameters,), (slopes,))
        middles = [(), (size,), (), (size, size), (), (size,), *[()] * len(shape)]
        totals = lax.scan(add, (first, [jnp.zeros((rows, *m, lanes), x.dtype) for m in middles]), blocks)[0][1]
        return _assemble(innovations, shape, slopes[0], *(total.sum(0) / count for total in totals))

    return evaluate


def _assemble(innovations: Innovations, shape: list[Array], mu_slopes: Array, *means: Array) -> Expansion:
    value, gradient, by_mu, products, precision, moved, *by_shape = means
    gradient += by_mu * mu_slopes
    on_mean, on_rest = innovations.information(shape)
    information = on_rest[0][0] * products + on_mean * matrices.outer(precision * mu_slopes, mu_slopes)
    if not shape:
        return value + innovations.constant(shape), gradient, information
    constant, pull = jax.vjp(innovations.constant, shape)
    gradient = jnp.concatenate([gradient, jnp.stack(by_shape) + jnp.stack(pull(jnp.ones_like(constant))[0])])
    on_shape = jnp.array(on_rest[1:])
    border = matrices.outer(on_shape[:, 0], moved)
    parts = [[information, border.swapaxes(0, 1)], [border, on_shape[:, 1:]]]
    return value + constant, gradient, jnp.concatenate([jnp.concatenate(row, 1) for row in parts])


def _axes(x: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(len(x), dtype=x.dtype)[..., None], (len(x), *x.shape))


def _push(fn: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """The value of `fn`, and its derivatives along the tangents that are stacked on axis 0."""
    return jax.vmap(lambda tangents: jax.jvp(fn, primals, tangents), out_axes=(None, 0))(tangents)


def observed_information(free: Array, dynamics: Dynamics, x: Array, counted: Array | None) -> Array:
    """The derivative of that pass's gradient. `expansions.derivatives` would store whole arrays for each entry."""
    evaluate = scoring(dynamics, x, counted, free.shape[-1])
    rows = _push(lambda free: evaluate(free)[1], (free,), (_axes(free),))[1]
    return (rows + rows.swapaxes(0, 1)) / 2
