"""The law of a weighted sample."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.core.contexts import standard_promotion
from jaxrisk.core.pytree import float_dtype, replace, unchecked
from jaxrisk.core.types import Data, Number
from jaxrisk.data import padding
from jaxrisk.data.constraints import checked
from jaxrisk.data.inputs import as_sample
from jaxrisk.data.labels import by_rows
from jaxrisk.laws.generic import Distortion
from jaxrisk.laws.law import Law, shortfall_from
from jaxrisk.laws.weights import checked_weights, choose, log_mean_exp, valid_weights, weighted_mean
from jaxrisk.numerics.order.positions import between, position
from jaxrisk.numerics.order.selection import weighted_select
from jaxrisk.numerics.random.streams import Shape, Stream


def _cumulant(losses: Array, weights: Array, theta: Array) -> Array:
    # Infinite losses are multiplied apart, so that they stay out of the derivative in θ.
    finite = jnp.isfinite(losses)
    infinite = lax.stop_gradient(theta)[..., None] * jnp.where(finite, 0, losses)
    return log_mean_exp(theta[..., None] * jnp.where(finite, losses, 0) + infinite, weights)


class Scenarios(Law, padding.ByObservation):
    """The discrete law that puts weights[i] on losses[i]. A measure of a weighted sample is the measure of this law.

    Args:
        losses: positive for a loss, of shape (scenarios, ...).
        weights: non-negative, of shape (scenarios, ...). They are normalised, and equal by default.

    Returns:
        A law whose `batch_shape` is what the further axes of both arguments broadcast to.

    >>> import jaxrisk as risk
    >>> print(risk.Scenarios([0.0, 1.0, 10.0], weights=[90, 8, 2]).quantile(0.95))
    1.0

    Reference:
        Rockafellar and Uryasev (2002), Conditional value-at-risk for general loss distributions.
    """

    is_atomless = False
    _losses: Array  # the scenarios lie on the last axis here, after the batch
    _weights: Array

    def __init__(self, losses: Data, weights: Data | None = None) -> None:
        weights = by_rows(weights, losses, "weights")
        sample = as_sample(losses, "losses")
        if weights is None:
            weights = np.ones(len(sample))
        self._losses = jnp.moveaxis(sample, 0, -1)
        weights = checked_weights(weights, len(sample), axis=0, of="losses")
        self._weights = jnp.moveaxis(weights, 0, -1).astype(sample.dtype)
        self._check_shapes()

    def __repr__(self) -> str:
        return f"Scenarios({self._losses.shape[-1]} scenarios, batch_shape={self.batch_shape})"

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(self._losses.shape[:-1], self._weights.shape[:-1])

    def mean(self) -> Array:
        return weighted_mean(self._losses, self._weights)

    def variance(self) -> Array:
        return weighted_mean((self._losses - self.mean()[..., None]) ** 2, self._weights)

    def support(self) -> tuple[Array, Array]:
        present = self._weights > 0
        low = jnp.where(present, self._losses, jnp.inf).min(-1)
        high = jnp.where(present, self._losses, -jnp.inf).max(-1)
        return low, high

    def _without_padding(self, padding_rows: int) -> Self:
        if not padding.ends_in(~(np.asarray(self._weights) > 0), padding_rows):
            return self
        return jax.tree.map(lambda leaf: padding.shortened(leaf, padding_rows), self)

    def _with_gaps(self, kept: np.ndarray) -> Self:
        return jax.tree.map(lambda leaf: padding.spread(leaf, kept, 0), self)

    def valid_lanes(self) -> Array | bool:
        return valid_weights(self._weights) & ~jnp.isnan(self._losses).any(-1)

    def with_batch_shape(self, shape: Shape) -> Self:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*shape, leaf.shape[-1])), self)

    def affine_map(self, factor: Number, shift: Number) -> Law:
        factors = checked(factor, "a law's factor")
        shifts = checked(shift, "a law's shift")
        with standard_promotion():
            return replace(self, _losses=factors[..., None] * self._losses + shifts[..., None])

    def as_scenarios(self) -> Self:
        return self

    def mapped(self, fn: Callable[[Array], Array]) -> Self:
        # `fn` sees the scenarios on the last axis.
        return replace(self, _losses=fn(self._losses))

    def rising(self) -> tuple[Array, Array]:
        # For a law with no batch axes: its losses in order, and the probability from each of them on, then zero.
        order = jnp.argsort(lax.stop_gradient(self._losses))
        beyond = lax.associative_scan(jnp.add, jnp.append(self._weights[order], 0), reverse=True)
        return self._losses[order], beyond / beyond[0]

    def central_moments_of(self, orders: tuple[int, ...]) -> list[Array]:
        return [weighted_mean((self._losses - self.mean()[..., None]) ** k, self._weights) for k in orders]

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        above = (self._losses > x[..., None]).astype(x.dtype)
        return weighted_mean(1 - above, self._weights), weighted_mean(above, self._weights)

    def quantile_at(self, p: Array, tail: Array) -> Array:
        # The slack covers the rounding of the level and of the sum, so neither can move the rank.
        allowance = (tail + jnp.finfo(tail.dtype).eps * (0.5 + 8 * tail)) * self._weights.sum(-1)
        return weighted_select(self._losses, self._weights, allowance)

    def interpolated_quantile(self, p: Array, tail: Array, method: str) -> Array:
        present = (self._weights > 0).astype(p.dtype)
        n = present.sum(-1)
        rank = position(method, n, p, jnp)
        low, high = weighted_select(self._losses, present, n - jnp.stack([jnp.floor(rank), jnp.ceil(rank)]))
        # NumPy's methods are defined for equal weights alone.
        equal = ((self._weights == 0) | (self._weights == self._weights.max(-1, keepdims=True))).all(-1)
        return jnp.where(equal, between(low, high, rank - jnp.floor(rank), jnp), jnp.nan)

    def expected_excess(self, threshold: Array) -> Array:
        gaps = self._losses - threshold[..., None]
        return weighted_mean(jnp.where(gaps > 0, gaps, 0), self._weights)

    def shortfall_at(self, p: Array, tail: Array) -> Array:
        # The minimum lies on a corner, so the threshold's own derivative counts.
        threshold = self.quantile_at(p, tail)
        return jnp.where(jnp.isfinite(threshold), shortfall_from(threshold, self, tail), threshold)

    def expected_deficit(self, threshold: Array) -> Array:
        return replace(self, _losses=-self._losses).expected_excess(-threshold)

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        return Partial(_cumulant, self._losses - centre[..., None], self._weights)

    def mean_of(self, phi: Callable[[Array], Number]) -> Array:
        return weighted_mean(jnp.asarray(phi(self._losses), float_dtype(self)), self._weights)

    def centre_and_spread(self) -> tuple[Array, Array]:
        finite = jnp.where(jnp.isfinite(self._losses), self._losses, 0)
        centre = weighted_mean(finite, self._weights)
        spread = weighted_mean(jnp.abs(finite - centre[..., None]), self._weights)
        return centre, jnp.where(spread > 0, spread, 1)

    def distorted_mean(self, weight: Distortion) -> Array:
        # An L-statistic: each loss gets the share of `weight` that lies on its own range of levels.
        mass_above = weight.mass_above(float_dtype(self))

        def of_one_sample(losses: Array, weights: Array) -> Array:
            order = jnp.argsort(lax.stop_gradient(-losses))
            descending = losses[order]
            weights = weights[order]
            cumulative = jnp.cumsum(weights)
            masses = jnp.diff(mass_above(cumulative[:-1] / cumulative[-1]), prepend=0, append=1)
            # A mass that only rounding has made is set to zero, but keeps its derivative.
            masses = jnp.where((weights > 0) & (masses > 0), masses, masses - lax.stop_gradient(masses))
            return weighted_mean(descending, masses)

        return jnp.vectorize(of_one_sample, signature="(n),(n)->()")(self._losses, self._weights)

    def draw_from(self, stream: Stream, shape: Shape) -> Array:
        chosen = choose(self._weights, stream.uniform(shape, float_dtype(self)))
        return jnp.vectorize(lambda losses, i: losses[i], signature="(k),()->()")(self._losses, chosen)


def scenarios_of(losses: Array, weights: Array) -> Scenarios:
    """From arrays that have the scenarios on their last axis, unchecked."""
    return unchecked(Scenarios, _losses=losses, _weights=weights)


def mapped_scenarios(law: Law, fn: Callable[[Array], Array]) -> Scenarios | None:
    """The law of fn(X), if that of X is discrete. `fn` sees the scenarios on the last axis."""
    scenarios: Any = law.as_scenarios()  # `Law` cannot name this subclass of its own
    if scenarios is None:
        return None
    return scenarios.mapped(fn)
