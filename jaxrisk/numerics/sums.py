"""Centred power sums of a sample, laid out for the vector units."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.compilation import kernels
from jaxrisk.compilation.derivatives import with_derivative_of
from jaxrisk.core.lanes import on_lanes
from jaxrisk.data.sample import Sample


def _power(x: Array, order: int) -> Array:
    return functools.reduce(lax.mul, [x] * order)  # products fuse into the sum; integer_pow does not always


def excess_sums_on_lanes(x: Array, threshold: Array, unit: Array, orders: tuple[int, ...]) -> Array:
    """As `excess_sums`, over axis 0 of a batch whose lanes are on the last axis."""
    excess = jnp.where(x > threshold[None], x - threshold[None], 0) * (1 / unit)[None]
    return jnp.stack([_power(excess, order).sum(axis=0) for order in orders])


@functools.partial(kernels.kernel, static_argnames=("orders",))
def _excess_sums(sample: Sample, threshold: Array, unit: Array, orders: tuple[int, ...]) -> Array:
    return on_lanes(functools.partial(excess_sums_on_lanes, orders=orders), sample.values, threshold, unit)


@functools.partial(jax.jit, static_argnames="orders")
def excess_sums(x: Array, threshold: Array, unit: Array, orders: tuple[int, ...]) -> Array:
    """Σ ((x − threshold)⁺/unit)ᵏ over the vector `x`, for each order k."""
    sums = _excess_sums(*lax.stop_gradient((Sample(x), threshold, unit)), orders)
    return with_derivative_of(sums, functools.partial(excess_sums_on_lanes, orders=orders), x, threshold, unit)


def _total_and_minimum(x: Array) -> tuple[Array, Array]:
    return x.sum(axis=0), x.min(axis=0)


def total_and_minimum(x: Array) -> tuple[Array, Array]:
    return with_derivative_of(on_lanes(_total_and_minimum, x), _total_and_minimum, x)


class Moments(NamedTuple):
    """A sample's mean and standard deviation (divisor n), and its standardised moments of order 3 and up."""

    mean: Array
    sd: Array
    higher: tuple[Array, ...]


def _moments(x: Array, weights: Array | None, highest: int) -> Moments:
    def mean(terms: Array) -> Array:
        if weights is None:
            return terms.mean(axis=0)
        return (terms * weights).sum(axis=0) / weights.sum(axis=0)

    # Offsets are taken from the minimum and scaled by the range, so no unit overflows or cancels.
    minimum, maximum = lax.stop_gradient((x.min(axis=0), x.max(axis=0)))
    unit = jnp.where(maximum > minimum, maximum - minimum, 1)
    shift = mean(x - minimum[None])
    scaled = (x - minimum[None] - shift[None]) * (1 / unit)[None]
    variance, *higher = (mean(_power(scaled, order)) for order in range(2, highest + 1))
    spread = jnp.sqrt(jnp.where(variance == 0, 1, variance))
    return Moments(
        mean=minimum + shift,
        sd=jnp.where(variance == 0, 0, spread * unit),
        higher=tuple(moment / spread**order for order, moment in enumerate(higher, 3)),
    )


@functools.partial(jax.jit, static_argnames="highest")
def moments_of(sample: Sample, highest: int = 2) -> Moments:
    """The moments of a sample of numbers, up to the order `highest`."""
    moments = functools.partial(_moments, highest=highest)
    weights = None if sample.is_plain else sample.weights
    return with_derivative_of(on_lanes(moments, sample.values, weights), moments, sample.values, weights)
