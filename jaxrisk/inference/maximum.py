"""The one maximum-likelihood fit, of a family, of a tail and of a volatility model."""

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
        """One for each row of the sample."""

    def search(self) -> Minimum:
        """The minimum of minus their mean."""


class Maximum(NamedTuple):
    """Where it is, and the covariance of that. `influence` (rows, coordinates) is None unless the sandwich needs it."""

    found: Minimum
    covariance: Array
    influence: Array | None
    model: Array  # the inverse of the information


def covariance_of_means(sample: Sample, influence: Array) -> Array:
    """That of the weighted means of the columns of `influence`, which are centred: Σ w²·ψψᵀ/(Σ w)²."""
    shares = sample.weighted(influence).T / sample.size
    return matrices.outer(shares, shares).sum(-1)


def robust_if_needed(sample: Sample, model: Array, robust: Array, sandwich: bool) -> Array:
    """Unequal weights may depend on the losses, as importance weights do, and the model knows nothing of that."""
    equal = sample.masked(sample.weights, jnp.inf).min() == sample.weights.max()
    return robust if sandwich else jnp.where(equal, model, robust)


def maximize(likelihood: Likelihood, sandwich: bool) -> Maximum:
    """The covariance is the inverse of the observed information, or that on both sides of the scores' (White, 1982)."""
    found, sample = likelihood.search(), likelihood.sample
    model = found.inverse_hessian / sample.size
    if not (sandwich or sample.is_weighted):
        return Maximum(found, model, None, model)
    influence = matrices.product(found.inverse_hessian, jax.jacfwd(likelihood.log_densities)(found.x).T).T
    covariance = robust_if_needed(sample, model, covariance_of_means(sample, influence), sandwich)
    return Maximum(found, covariance, influence, model)


def runs_to_infinity(found: Minimum, sample: Sample) -> Array:
    """For each coordinate, whether the search stopped only because the likelihood had levelled off in it.

    Coordinates are of order one. Such a one has next to no information, in one observation and in them all.
    """
    return matrices.diagonal(found.inverse_hessian) > jnp.maximum(1e4, sample.size)


def at_limits(on_bound: Mapping[str, Array], at_infinity: Mapping[str, Array]) -> tuple[Named[Array], Array]:
    """By name, whether a parameter is at either kind of limit; and the caveats that follow."""
    names = dict.fromkeys([*on_bound, *at_infinity])
    at_limit = Named((name, jnp.logical_or(on_bound.get(name, False), at_infinity.get(name, False))) for name in names)
    unbounded = [flag & ~on_bound[name] if name in on_bound else flag for name, flag in at_infinity.items()]
    caveats = caveats_where(
        *((flag, Caveat.ON_BOUND) for flag in on_bound.values()), *((flag, Caveat.AT_INFINITY) for flag in unbounded)
    )
    return at_limit, caveats
