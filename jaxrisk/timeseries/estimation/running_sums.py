"""The sums of `scoring`, taken day by day, so that nothing is stored for each day. It suits many series on a GPU.

Each derivative is a number of its own, and not an entry of a vector, since XLA fuses only operations of one shape.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.compilation.derivatives import with_jacobian
from jaxrisk.core.platform import scan_small_steps
from jaxrisk.data.sample import Sample
from jaxrisk.numerics.special.elementary import log
from jaxrisk.timeseries.estimation.dynamics import Dynamics
from jaxrisk.timeseries.recursion import Days, Recursion

_State = tuple[Array, list[Array], list[list[Array]]]  # the variance, its derivatives, and the sums so far


class Sums(NamedTuple):
    """Over the days. The slopes are those of the log variance; the information is on all but the innovations' shape."""

    loss: Array  # less the innovations' constant
    gradient: Array  # of that
    slopes: Array
    information: Array


def running_sums(free: Array, dynamics: Dynamics, sample: Sample, on_mean: ArrayLike, on_variance: ArrayLike) -> Sums:
    """`on_mean` and `on_variance` are one innovation's information on its mean and on its log variance."""
    innovations, unit, shape = dynamics.innovations, dynamics.unit, dynamics.shape(free)
    point, per_unit = free[: len(free) - len(shape)], 1 / unit
    pairs = list(itertools.combinations_with_replacement(range(len(point)), 2))

    def at(point: Array) -> tuple[Recursion, Array]:
        recursion = dynamics.recursion(point)
        return recursion, recursion.first(unit**2 + (recursion.mu - dynamics.centre) ** 2)

    (recursion, first), (jacobian, first_slopes) = with_jacobian(at, point)
    changes = [jax.tree.map(lambda leaf, i=i: leaf[..., i], jacobian) for i in range(len(point))]

    def kernel(shock: Array, precision: Array, shape: list[Array]) -> Array:
        return innovations.kernel(shock, precision, dynamics.terms(shape))

    def terms_of(shock: Array, variance: Array, shock_slopes: list[Array], slopes: list[Array]) -> list[list[Array]]:
        precision = 1 / (variance * per_unit**2)
        of_shock = [slope * per_unit for slope in shock_slopes]
        of_variance = [slope * per_unit**2 * precision for slope in slopes]
        value, gradients = jax.value_and_grad(kernel, (0, 1, 2))(shock * per_unit, precision, shape)
        by_shock, by_variance, by_shape = gradients[0], 0.5 - gradients[1] * precision, gradients[2]
        return [
            [value - 0.5 * log(precision)],
            [by_variance * v + by_shock * s for v, s in zip(of_variance, of_shock, strict=True)] + by_shape,
            of_variance,
            [
                on_variance * of_variance[i] * of_variance[j] + on_mean * precision * of_shock[i] * of_shock[j]
                for i, j in pairs
            ],
        ]

    def advance(state: _State, today: tuple[Days, Array | None]) -> tuple[_State, None]:
        (variance, slopes, sums), (losses, is_present) = state, today

        def step(recursion: Recursion, variance: Array) -> tuple[Array, Array]:
            shock = recursion.shocks(losses)
            return shock, recursion.step(variance, shock)

        (shock, following), linear = jax.linearize(step, recursion, variance)
        shock_slopes, next_slopes = map(list, zip(*map(linear, changes, slopes), strict=True))
        after = following, next_slopes, jax.tree.map(jnp.add, sums, terms_of(shock, variance, shock_slopes, slopes))
        if is_present is not None:
            after = jax.tree.map(lambda new, old: jnp.where(is_present, new, old), after, state)
        return after, None

    days = Days.of(dynamics.model, sample.values, dynamics.centre), sample.present if sample.is_padded else None
    zeros = [[jnp.zeros_like(first)] * length for length in (1, len(free), len(point), len(pairs))]
    sums = scan_small_steps(advance, (first, list(first_slopes), zeros), days)[0][2]
    loss, gradient, slopes, upper = map(jnp.stack, sums)
    places = [[pairs.index((min(i, j), max(i, j))) for j in range(len(point))] for i in range(len(point))]
    return Sums(loss[0], gradient, slopes, upper[jnp.array(places, jnp.int32)])
