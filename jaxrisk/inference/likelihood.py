"""Maximum likelihood, with the observed information or the sandwich from autodiff."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.inference.coordinates import Coordinates
from jaxrisk.numerics import matrices
from jaxrisk.numerics.newton import derivatives_on_lanes, minimize
from jaxrisk.numerics.sums import Moments


class Fit(NamedTuple):
    """All of a family's parameters in the caller's units, and their covariance B/n."""

    vector: Array
    covariance: Array
    ok: Array


def _log_densities(free: Array, coordinates: Coordinates, z: Array) -> Array:
    return coordinates.standard_law(coordinates.constrain(free)).log_prob(z)


def mean_log_loss(free: Array, coordinates: Coordinates, z: Array, counted: Array | None = None) -> Array:
    """Minus the mean log density of the observations that are `counted`, by default all."""
    densities = _log_densities(free, coordinates, z)
    if counted is None:
        return -densities.mean(0)
    return -jnp.where(counted, densities, 0).sum(0) / counted.astype(z.dtype).sum(0)


def likelihood_start(coordinates: Coordinates, z: Array, sample: Moments) -> Array:
    fixed = lax.stop_gradient((coordinates, z))
    return coordinates.start(z, coordinates.standardise_moments(sample), lambda free: mean_log_loss(free, *fixed))


def fit_likelihood(
    coordinates: Coordinates, x: Array, sample: Moments, sandwich: bool = False, counted: Array | None = None
) -> Fit:
    """Observations that are not `counted` must still lie in the support."""
    z = coordinates.standardise(x)
    n = len(x) if counted is None else counted.astype(x.dtype).sum()
    short = z if counted is not None else coordinates.family._sufficient(z, coordinates.standardise_moments(sample))
    start = likelihood_start(coordinates, z, sample)
    found = minimize(
        mean_log_loss,
        start,
        coordinates,
        short,
        counted,
        high=coordinates.ceilings(),
        expansion=functools.partial(derivatives_on_lanes, mean_log_loss),
    )
    covariance = found.inverse_hessian
    if sandwich:
        scores = jax.jacfwd(_log_densities)(found.x, coordinates, z).T
        covariance = matrices.sandwich(covariance, matrices.outer(scores, scores).mean(-1))
    to_units, vector = jax.jacfwd(lambda free: (coordinates.vector(coordinates.constrain(free)),) * 2, has_aux=True)(
        found.x
    )
    ok = found.converged
    if coordinates.family._start(sample) is None:
        ok &= coordinates.roles_hold(coordinates.constrain(found.x), z[0])
    return Fit(vector, coordinates.in_range(matrices.sandwich(to_units, covariance) / n), ok)
