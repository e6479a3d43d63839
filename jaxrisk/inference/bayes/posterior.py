"""What `Predictive` needs of a Bayesian model."""

from collections.abc import Callable
from typing import Protocol, Self

import numpy as np
from jax import Array

from jaxrisk.core.pytree import Module, capability, derived
from jaxrisk.data.sample import Later, Sample
from jaxrisk.laws.law import Law
from jaxrisk.results.estimate import Estimate


class Posterior(Protocol):
    def estimate(self, measure: Callable[[Law], Array], predictive: bool, errors: bool) -> Estimate:
        """The measure of the predictive law, or else at the posterior mean, with its posterior spread."""


class BayesianModel(Module):
    """A family with a prior. Weights temper its likelihood, so that they count as their effective number of losses."""

    needs_key = False
    fewest: int = 1
    is_of_series = False  # whether the losses depend on those before them

    @derived
    def method_name(self) -> str:
        return type(self).__name__

    @capability
    def check(self, x: np.ndarray) -> None:
        """Raise for concrete data that the model cannot have produced."""
        raise NotImplementedError

    @capability
    def posterior_of(self, sample: Sample, key: Array | None, later: Later | None = None) -> Posterior:
        """For a model that `is_of_series`, the laws are of the day after those of the `later` ones that have passed."""
        raise NotImplementedError

    @capability
    def for_data_in(self, shift: Array, factor: Array) -> Self:
        """The same beliefs about the data shift + factor·x."""
        raise NotImplementedError

    @capability
    def work(self, n: int) -> tuple[int, int]:
        """The elements in the largest array, and in the innermost loop."""
        return n, n
