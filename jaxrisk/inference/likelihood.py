"""Maximum likelihood, with the observed information or the sandwich from autodiff."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core.platform import as_own_pass
from jaxrisk.core.status import Caveat, Status, caveats_where, first_failure
from jaxrisk.inference.coordinates import Coordinates
from jaxrisk.laws.families.exponential import Exponential
from jaxrisk.laws.families.gamma import Gamma
from jaxrisk.laws.families.gumbel import Gumbel
from jaxrisk.laws.families.lognormal import LogNormal
from jaxrisk.laws.families.normal import Normal
from jaxrisk.laws.guards import log_density_inside
from jaxrisk.laws.law import Law
from jaxrisk.numerics import matrices
from jaxrisk.numerics.solvers.expansions import derivatives_of_mean
from jaxrisk.numerics.solvers.newton import minimize
from jaxrisk.numerics.sums import Moments
from jaxrisk.numerics.ties import has_collapsed

# No tail of these is heavy enough to pay for a spike, so their fits are spared the check.
_BOUNDED_ON_TIES = (Exponential, Gamma, Gumbel, LogNormal, Normal)


class Fit(NamedTuple):
    """All of a family's parameters in the caller's units, their covariance B/n, and the verdict on them."""

    vector: Array
    covariance: Array
    status: Array
    caveats: Array


def _log_densities(free: Array, coordinates: Coordinates, z: Array) -> Array:
    return coordinates.standard_law(coordinates.constrain(free)).log_prob(z)


def mean_log_loss(free: Array, coordinates: Coordinates, z: Array, counted: Array | None = None) -> Array:
    """Minus the mean log density of the observations that are `counted`, by default all."""
    densities = _log_densities(free, coordinates, z)
    if counted is None:
        return -densities.mean(0)
    return -jnp.where(counted, densities, 0).sum(0) / counted.astype(z.dtype).sum(0)


def _expansion(free: Array, coordinates: Coordinates, z: Array, counted: Array | None) -> tuple[Array, Array, Array]:
    """`mean_log_loss` with its gradient and Hessian. The support is checked once, not in every derivative."""

    def log_loss(free: Array, z: Array, coordinates: Coordinates) -> Array:
        return -log_density_inside(coordinates.standard_law(coordinates.constrain(free)), z)

    value, gradient, hessian = derivatives_of_mean(log_loss, free, z, counted, coordinates)
    law = coordinates.standard_law(coordinates.constrain(free))
    low, high = law._bounds()
    return jnp.where(law._valid() & (z.min() >= low) & (z.max() <= high), value, jnp.inf), gradient, hessian


def collapses(law: Law, x: Array, counted: Array | None = None) -> Array:
    """Whether `law` is a spike on ties in `x`."""
    if type(law) in _BOUNDED_ON_TIES:
        return jnp.bool_(False)
    # Fused with the arithmetic that made it, x would round differently in each reader, and miss so narrow a spike.
    return as_own_pass(
        lambda law, x, counted: has_collapsed(x, log_density_inside(law, x), counted),
        *lax.stop_gradient((law, x, counted)),
    )


def _ends_at_the_largest(law: Law, z: Array) -> Array:
    """Whether the law's upper end has closed in on the standardised sample's, where its density may be infinite."""
    return jnp.abs(law._bounds()[1] - z.max()) < 1e-3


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
        expansion=_expansion,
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
    law = coordinates.standard_law(coordinates.constrain(found.x))
    status = first_failure(
        (~collapses(law, z, counted), Status.TIES),
        (found.converged | ~_ends_at_the_largest(law, z), Status.UNBOUNDED_AT_END),
        (ok, Status.FIT_FAILED),
    )
    caveats = caveats_where(
        (coordinates.on_bound(found.x), Caveat.ON_BOUND), (~coordinates.unit_fits(), Caveat.BEYOND_FLOAT32)
    )
    return Fit(vector, coordinates.in_range(matrices.sandwich(to_units, covariance) / n), status, caveats)
