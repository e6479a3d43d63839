"""A sample's law whose derivatives in the weights are those of the smooth law behind the sample."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core.pytree import unchecked
from jaxrisk.laws.combinations.scenarios import Scenarios, scenarios_of
from jaxrisk.laws.weights import weighted_mean
from jaxrisk.numerics.order.positions import slope_ranks
from jaxrisk.numerics.order.selection import weighted_select


def at_ranks(losses: Array, weights: Array, ranks: Array, n: Array) -> Array:
    """The weighted quantiles that stand for these ranks among n equal weights."""
    return weighted_select(losses, weights, (1 - (ranks - 0.5) / n) * weights.sum(-1))


def _zero_like(x: Array) -> Array:
    """Zero, with the derivative of `x`."""
    return x - lax.stop_gradient(x)


class SmoothedScenarios(Scenarios):
    """The values are those of `Scenarios`. But a sample's quantile is a step function of the weights, and its cdf of
    the loss, so their derivatives would hide that they are estimates. Here both go by the quantile function's slope.
    """

    def _slope(self, p: Array) -> Array:
        """The quantile function's slope at p, as a difference quotient of order statistics (Siddiqui's estimator).

        See Siddiqui (1960), Distribution of quantiles in samples from a bivariate population.
        """
        weights = lax.stop_gradient(self._weights)
        n = jnp.maximum(jnp.round(weights.sum(-1) ** 2 / (weights**2).sum(-1)), 2)  # Kish's effective size
        ranks = jnp.stack(slope_ranks(n, jnp.clip(lax.stop_gradient(p), 0.5 / n, 1 - 0.5 / n), jnp))
        low, high = at_ranks(self._losses, weights, ranks, n)
        return jnp.where(jnp.isfinite(high - low), (high - low) * n / (ranks[1] - ranks[0]), 0)

    def _with_smooth_derivative(self, quantile: Array, p: Array, tail: Array) -> Array:
        """The same quantile, which rises by the slope for each unit of probability that moves above it."""
        above = weighted_mean((self._losses > quantile[..., None]).astype(p.dtype), self._weights)
        return quantile + self._slope(p) * _zero_like(above - tail)

    def quantile_at(self, p: Array, tail: Array) -> Array:
        return self._with_smooth_derivative(super().quantile_at(p, tail), p, tail)

    def interpolated_quantile(self, p: Array, tail: Array, method: str) -> Array:
        return self._with_smooth_derivative(super().interpolated_quantile(p, tail, method), p, tail)

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        below, above = super().cdf_and_sf(x)
        slope = self._slope(below)
        correction = jnp.where(slope > 0, _zero_like(x) / jnp.where(slope > 0, slope, 1), 0)
        return below + correction, above - correction

    def shortfall_at(self, p: Array, tail: Array) -> Array:
        """It is a minimum over the threshold, whose own movement does not count."""
        return scenarios_of(self._losses, self._weights).shortfall_at(p, tail)


def smoothed(losses: Array, weights: Array) -> SmoothedScenarios:
    """From arrays that have the scenarios on their last axis, unchecked."""
    return unchecked(SmoothedScenarios, _losses=losses, _weights=weights)
