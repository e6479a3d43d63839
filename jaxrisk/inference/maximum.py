"""The one maximum-likelihood fit, of a family, of a tail and of a volatility model.

Each model searches for its own maximum. The covariance there is H⁻¹, where H is the observed information. If the model
may be wrong, or the sample has weights, it is the sandwich H⁻¹·(Σ sᵢ·sᵢᵀ)·H⁻¹, where sᵢ are the observations' scores.

White (1982), Maximum likelihood estimation of misspecified models.
"""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.data.sample import Sample
from jaxrisk.numerics import matrices
from jaxrisk.numerics.solvers.newton import Minimum
from jaxrisk.reporting.named import Named
from jaxrisk.reporting.status import Caveat, caveats_where


class Likelihood(Protocol):
    """A sample's likelihood in a vector of `free` coordinates."""

    @property
    def sample(self) -> Sample: ...

    def log_densities(self, free: Array) -> Array:
        """The log likelihood of each row of the sample."""

    def search(self) -> Minimum:
        """Minimise the negative mean log likelihood."""


class Maximum(NamedTuple):
    """The maximum of a likelihood, and the covariance of its coordinates."""

    found: Minimum  # of the negative mean log likelihood
    covariance: Array
    influence: Array | None  # (rows, coordinates); None unless the sandwich needs it
    model: Array  # the model-based covariance: the inverse of the information


def covariance_of_means(sample: Sample, influence: Array) -> Array:
    """The covariance of the weighted means of the columns of `influence`, which are centred: Σ w²·ψψᵀ/(Σ w)²."""
    shares = sample.weighted(influence).T / sample.size
    return matrices.outer(shares, shares).sum(-1)


def robust_if_needed(sample: Sample, model: Array, robust: Array, sandwich: bool) -> Array:
    """The `robust` covariance if the sandwich is asked for or the weights are unequal; else that of the `model`.

    Unequal weights may depend on the losses, as importance weights do, and the model does not allow for that.
    """
    has_equal_weights = sample.masked(sample.weights, jnp.inf).min() == sample.weights.max()
    if sandwich:
        return robust
    return jnp.where(has_equal_weights, model, robust)


def maximize(likelihood: Likelihood, sandwich: bool) -> Maximum:
    """Find the maximum, and its covariance: the inverse of the observed information, or the sandwich."""
    minimum = likelihood.search()
    sample = likelihood.sample
    model = minimum.inverse_hessian / sample.size
    if not (sandwich or sample.is_weighted):
        return Maximum(minimum, covariance=model, influence=None, model=model)
    scores = jax.jacfwd(likelihood.log_densities)(minimum.x)
    influence = matrices.product(minimum.inverse_hessian, scores.T).T
    covariance = robust_if_needed(sample, model, covariance_of_means(sample, influence), sandwich)
    return Maximum(minimum, covariance=covariance, influence=influence, model=model)


def runs_to_infinity(minimum: Minimum, sample: Sample) -> Array:
    """For each coordinate, whether the search stopped only because the likelihood had levelled off in it.

    Coordinates are of order one. So the sign of this is that one observation has next to no information about the
    coordinate, and that all of them together leave it a variance above one.
    """
    return matrices.diagonal(minimum.inverse_hessian) > jnp.maximum(1e4, sample.size)


def at_limits(on_bound: Mapping[str, Array], at_infinity: Mapping[str, Array]) -> tuple[Named[Array], Array]:
    """By name, whether a parameter is at either kind of limit; and the caveats that follow."""
    names = dict.fromkeys([*on_bound, *at_infinity])
    at_limit = Named((name, jnp.logical_or(on_bound.get(name, False), at_infinity.get(name, False))) for name in names)
    conditions = [(flag, Caveat.ON_BOUND) for flag in on_bound.values()]
    for name, flag in at_infinity.items():
        if name in on_bound:  # a parameter that a bound has stopped gets that caveat alone
            flag = flag & ~on_bound[name]
        conditions.append((flag, Caveat.AT_INFINITY))
    return at_limit, caveats_where(*conditions)
