"""The recursion that GARCH and EWMA share."""

import jax.numpy as jnp
from jax import Array

from jaxrisk.numerics.recurrence import decayed_sums
from jaxrisk.timeseries.estimation.space import Parameters
from jaxrisk.timeseries.models.model import Volatility


class LinearVolatility(Volatility):
    """σ²ₜ₊₁ = omega + (alpha + gamma·[eₜ > 0])·eₜ² + beta·σ²ₜ, which is linear in the variance."""

    asymmetric = False

    def _news(self, params: Parameters, shock: Array) -> Array:
        """The part of tomorrow's variance that does not depend on today's."""
        weight = params["alpha"]
        if self.asymmetric:
            weight = weight + jnp.where(shock > 0, params["gamma"], 0)
        return params["omega"] + weight * shock * shock

    def step(self, params: Parameters, variance: Array, shock: Array) -> Array:
        return self._news(params, shock) + params["beta"] * variance

    def first_variance(self, params: Parameters, mean_square: Array) -> Array:
        return params["omega"] + (params["alpha"] + params["beta"] + params["gamma"] / 2) * mean_square

    def variances(self, params: Parameters, first: Array, shocks: Array) -> tuple[Array, Array]:
        return decayed_sums(params["beta"], first, self._news(params, shocks))
