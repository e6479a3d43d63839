"""The likelihood of a volatility model, from its parameters and one step of its recursion.

It is climbed by Fisher scoring from several starts, not by the Newton's method that fits a family. That needs no second
derivative of the recursion until the end, and is five times as fast in the race of rolling GARCH fits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core import platform
from jaxrisk.core.lanes import on_lane_blocks
from jaxrisk.core.pytree import cast
from jaxrisk.core.sample import Sample
from jaxrisk.numerics import matrices
from jaxrisk.numerics.solvers.newton import Minimum, minimum_at
from jaxrisk.numerics.solvers.search import Expansion, lowest_minimum
from jaxrisk.numerics.special.elementary import log
from jaxrisk.numerics.sums import moments_of
from jaxrisk.volatility.innovations import INNOVATIONS, Innovations
from jaxrisk.volatility.recursion import Dynamics, Recursion

_Variance = tuple[Array, Array]  # with its derivatives, stacked
_Carry = tuple[_Variance, list[Array]]


def _log_densities(free: Array, dynamics: Dynamics, sample: Sample) -> Array:
    """Of the series divided by its unit."""
    recursion, shape = dynamics.recursion(free), dynamics.split(free)[1]
    variances, shocks = (
        recursion.variances(sample)[0] / dynamics.unit**2,
        (sample.values - recursion.mu) / dynamics.unit,
    )
    kernel = dynamics.innovations.kernel(shocks**2 / variances, shape)
    return -(0.5 * log(variances) + kernel + dynamics.innovations.constant(shape))


def _mean_log_loss(free: Array, dynamics: Dynamics, sample: Sample) -> Array:
    return -sample.mean(_log_densities(free, dynamics, sample))


class VolatilityLikelihood(NamedTuple):
    dynamics: Dynamics
    sample: Sample

    @classmethod
    def of(cls, model: Any, sample: Sample) -> "VolatilityLikelihood":
        centre, unit, _ = lax.stop_gradient(moments_of(sample))
        space = cast(lax.stop_gradient(model).search_space(unit**2), unit.dtype)
        return cls(Dynamics(model, space, INNOVATIONS[model.innovations], centre, unit), sample)

    def log_densities(self, free: Array) -> Array:
        return _log_densities(free, *self)

    def search(self) -> Minimum:
        def climb(dynamics: Dynamics, x: Array, counted: Array | None) -> tuple[Array, Array, Array]:
            own, lanes = dynamics.space.starts, max(leaf.shape[-1] for leaf in jax.tree.leaves((dynamics, x, counted)))
            ends = [jnp.full((len(own), 1, lanes), entry, x.dtype) for entry in (0, *dynamics.innovations.start)]
            starts = jnp.concatenate([ends[0], jnp.broadcast_to(own, (*own.shape[:2], lanes)), *ends[1:]], 1)
            count = len(x) if counted is None else counted.sum(0)
            evaluate = _scoring(dynamics, x, counted, lanes)
            return lowest_minimum(evaluate, starts, dynamics.coordinates, count=count, scouts=dynamics.space.scouts)

        def hessian(free: Array, dynamics: Dynamics, x: Array, counted: Array | None) -> Array:
            evaluate = _scoring(dynamics, x, counted, free.shape[-1])
            rows = _push(lambda free: evaluate(free)[1], (free,), (_axes(free),))[1]
            return (rows + rows.swapaxes(0, 1)) / 2

        dynamics, sample = self
        x, counted = sample.values, sample.weights if sample.is_padded else None
        if counted is not None:  # ordinary shocks, under which no variance vanishes or explodes in the spare rows
            x = jnp.where(sample.present, x, dynamics.centre + dynamics.unit)
        best, value, stationary = on_lane_blocks(climb, dynamics, x, counted)
        curvature = on_lane_blocks(hessian, best, dynamics, x, counted)
        return minimum_at(_mean_log_loss, best, value, curvature, ~dynamics.on_bound(best), stationary, *self)


def _scoring(dynamics: Dynamics, x: Array, counted: Array | None, lanes: int) -> Callable[[Array], Expansion]:
    """For series (days, lanes): the mean log loss, its gradient and the expected information, in one pass.

    The variance is carried along with its derivatives. Terms are added up in a few rows that stay in the cache.
    """
    n, innovations, per_unit = len(x), dynamics.innovations, 1 / dynamics.unit
    rows = -(-n // min(-(-4 * n * lanes // platform.block_elements()), n))
    counted = jnp.ones((n, 1), x.dtype) if counted is None else counted
    x, counted = jnp.pad(x, [(0, -n % rows), (0, 0)], "edge"), jnp.pad(counted, [(0, -n % rows), (0, 0)])
    blocks, count = tuple(part.reshape(-1, rows, part.shape[1]) for part in (x, counted)), counted.sum(0)

    def evaluate(free: Array) -> Expansion:
        own, shape = dynamics.split(free)
        size = len(own)

        def moving(own: Array) -> tuple[Array, dict[str, Array]]:
            return dynamics.centre + dynamics.unit * own[0], dynamics.space.parameters(own[1:])

        def at(parameters: tuple[Array, dict[str, Array]]) -> Recursion:
            return Recursion(dynamics.model, parameters[0], dynamics.recursion(own).params | parameters[1])

        parameters, slopes = _push(moving, (own,), (_axes(own),))
        mu_slopes = _axes(own)[:, 0]

        def day(state: _Variance, x: Array) -> tuple[_Variance, _Variance]:
            return _push(
                lambda parameters, v: at(parameters).step(v, x), (parameters, state[0]), (slopes, state[1])
            ), state

        def add(carry: _Carry, block: tuple[Array, ...]) -> tuple[_Carry, None]:
            state, path = lax.scan(day, carry[0], block[0])
            variance, moved = (part * per_unit**2 for part in path)
            shock, precision = (block[0] - parameters[0]) * per_unit, block[1] / variance
            square, moved = shock * shock * precision, moved * precision[:, None]
            wide = [jnp.broadcast_to(entry, square.shape) for entry in shape]
            kernel, pull = jax.vjp(innovations.kernel, square, wide)
            weight, by_shape = pull(jnp.ones_like(kernel))
            terms = [
                0.5 * block[1] * log(variance) + kernel,
                (0.5 - weight * square)[:, None] * moved - (2 * weight * shock * precision)[:, None] * mu_slopes,
                moved[:, :, None] * moved[:, None],
                precision,
                moved,
                *by_shape,
            ]
            return (state, [total + term for total, term in zip(carry[1], terms, strict=True)]), None

        def first_of(parameters: tuple[Array, dict[str, Array]]) -> Array:
            return at(parameters).first(dynamics.unit**2 + (parameters[0] - dynamics.centre) ** 2)

        first = _push(first_of, (parameters,), (slopes,))
        middles = [(), (size,), (size, size), (), (size,), *[()] * len(shape)]
        totals = lax.scan(add, (first, [jnp.zeros((rows, *m, lanes), x.dtype) for m in middles]), blocks)[0][1]
        return _assemble(innovations, shape, mu_slopes, *(total.sum(0) / count for total in totals))

    return evaluate


def _assemble(innovations: Innovations, shape: list[Array], mu_slopes: Array, *means: Array) -> Expansion:
    value, gradient, products, precision, moved, *by_shape = means
    on_mean, on_rest = innovations.information(shape)
    information = on_rest[0][0] * products + on_mean * precision * matrices.outer(mu_slopes, mu_slopes)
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
