"""Standard errors and intervals from the maximum of a volatility model's likelihood.

The maximum is in the coordinates of the search. The delta method carries its covariance over to the parameters, or to a
measure of the next day's law, and the profile likelihood gives their intervals.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxrisk.data.level import loosen_levels
from jaxrisk.data.sample import Sample
from jaxrisk.inference.delta import Propagated
from jaxrisk.inference.intervals.likelihood_interval import LikelihoodInterval, stretch_of
from jaxrisk.laws.law import Law
from jaxrisk.timeseries.estimation.dynamics import Dynamics
from jaxrisk.timeseries.estimation.surface import ParameterSurface, VolatilitySurface
from jaxrisk.timeseries.recursion import State


class VolatilityMaximum(NamedTuple):
    """For one series: the coordinates `free` of the `dynamics`, which are NaN if the fit has failed."""

    dynamics: Dynamics
    free: Array
    covariance: Array
    inverse_information: Array  # the same as the covariance, unless that is the sandwich

    def parameters(self) -> Propagated:
        """The vector of the fitted parameters, with their covariance."""
        return Propagated(self.dynamics.fitted_vector, self.free, self.covariance)

    def next_day(self, measure: Callable[[Law], Array], mean: Array, volatility: Array, slopes: State) -> Propagated:
        """A measure of the next day's law, given the derivatives of that day's mean and variance."""
        volatility_slopes = slopes.variance / (2 * volatility)

        def measure_after(steps: Array) -> Array:
            moved_mean = mean + (slopes.mean * steps).sum()
            moved_volatility = volatility + (volatility_slopes * steps).sum()
            return measure(self.dynamics.law(self.free + steps, moved_mean, moved_volatility))

        return Propagated(measure_after, jnp.zeros_like(self.free), self.covariance)

    def profile_of_parameters(self, sample: Sample, delta: Propagated) -> LikelihoodInterval:
        surface = ParameterSurface(self.dynamics, self.free, sample)
        return LikelihoodInterval(surface, Partial(_itself), self._stretch(delta), "profile")

    def profile_of_next_day(
        self, measure: Callable[[Law], Array], sample: Sample, delta: Propagated
    ) -> LikelihoodInterval:
        surface = VolatilitySurface(self.dynamics, self.free, sample)
        return LikelihoodInterval(surface, loosen_levels(measure), self._stretch(delta), "profile")

    def _stretch(self, delta: Propagated) -> Array:
        """The factor that widens a likelihood interval to match the sandwich covariance."""
        is_sandwich = self.dynamics.model.covariance == "sandwich"
        inverse_information = self.inverse_information if is_sandwich else None
        return stretch_of(delta.stderr, delta.gradient, self.covariance, inverse_information)


def _itself(parameters: Array) -> Array:
    return parameters
