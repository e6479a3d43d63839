"""The sums of `scoring`, taken day by day, so that nothing is stored for each day. It suits many series on a GPU.

One scan carries the variance and its forward-mode derivatives, and adds each day's terms to the sums.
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

_Carry = tuple[Array, list[Array], list[list[Array]]]  # the variance, its derivatives, and the sums so far


class Sums(NamedTuple):
    """Over the days. The slopes are those of the log variance; the information is on all but the innovations' shape."""

    loss: Array  # less the innovations' constant
    gradient: Array  # of that
    slopes: Array
    information: Array


def running_sums(free: Array, dynamics: Dynamics, sample: Sample, on_mean: ArrayLike, on_variance: ArrayLike) -> Sums:
    """`on_mean` and `on_variance` are one innovation's information on its mean and on its log variance."""
    innovations = dynamics.innovations
    unit = dynamics.unit
    shape = dynamics.shape(free)
    point = free[: len(free) - len(shape)]  # the coordinates of the mean and of the variance
    per_unit = 1 / unit
    # The upper triangle of the information matrix.
    pairs = list(itertools.combinations_with_replacement(range(len(point)), 2))

    def recursion_and_first_variance(point: Array) -> tuple[Recursion, Array]:
        recursion = dynamics.recursion(point)
        return recursion, recursion.first(unit**2 + (recursion.mu - dynamics.centre) ** 2)

    (recursion, first), (jacobian, first_slopes) = with_jacobian(recursion_and_first_variance, point)
    tangents = [jax.tree.map(lambda leaf, i=i: leaf[..., i], jacobian) for i in range(len(point))]

    def kernel(shock: Array, precision: Array, shape: list[Array]) -> Array:
        return innovations.kernel(shock, precision, dynamics.terms(shape))

    def terms_of(shock: Array, variance: Array, shock_slopes: list[Array], slopes: list[Array]) -> list[list[Array]]:
        """One day's term of each of the `Sums`, for the series divided by its unit."""
        precision = 1 / (variance * per_unit**2)
        d_shock = [slope * per_unit for slope in shock_slopes]
        d_log_variance = [slope * per_unit**2 * precision for slope in slopes]
        value, gradients = jax.value_and_grad(kernel, (0, 1, 2))(shock * per_unit, precision, shape)
        by_shock, by_precision, by_shape = gradients
        by_log_variance = 0.5 - by_precision * precision
        loss = value - 0.5 * log(precision)
        gradient = [by_log_variance * v + by_shock * s for v, s in zip(d_log_variance, d_shock, strict=True)]
        information = [
            on_variance * d_log_variance[i] * d_log_variance[j] + on_mean * precision * d_shock[i] * d_shock[j]
            for i, j in pairs
        ]
        return [[loss], gradient + by_shape, d_log_variance, information]

    def advance(state: _Carry, today: tuple[Days, Array | None]) -> tuple[_Carry, None]:
        variance, slopes, sums = state
        losses, is_present = today

        def step(recursion: Recursion, variance: Array) -> tuple[Array, Array]:
            shock = recursion.shocks(losses)
            return shock, recursion.step(variance, shock)

        (shock, following), linear = jax.linearize(step, recursion, variance)
        shock_slopes, next_slopes = map(list, zip(*map(linear, tangents, slopes), strict=True))
        sums = jax.tree.map(jnp.add, sums, terms_of(shock, variance, shock_slopes, slopes))
        after = following, next_slopes, sums
        if is_present is not None:
            after = jax.tree.map(lambda new, old: jnp.where(is_present, new, old), after, state)
        return after, None

    days = Days.of(dynamics.model, sample.values, dynamics.centre)
    present = sample.present if sample.is_padded else None
    zeros = [[jnp.zeros_like(first)] * length for length in (1, len(free), len(point), len(pairs))]
    (_, _, sums), _ = scan_small_steps(advance, (first, list(first_slopes), zeros), (days, present))
    loss, gradient, slopes, upper = map(jnp.stack, sums)
    index_in_upper = [[pairs.index((min(i, j), max(i, j))) for j in range(len(point))] for i in range(len(point))]
    return Sums(loss=loss[0], gradient=gradient, slopes=slopes, information=upper[jnp.array(index_in_upper, jnp.int32)])
