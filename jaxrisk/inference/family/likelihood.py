"""Maximum likelihood for independent losses from a family, and the checks that give the fit its status.

Newton's method minimises the negative mean log likelihood of the standardised sample, in unconstrained coordinates.
The delta method then carries the covariance over to the family's parameters, in the caller's units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.compilation.derivatives import with_jacobian
from jaxrisk.compilation.kernels import regrouped_sums
from jaxrisk.core import kernel_mode
from jaxrisk.core.platform import materialise
from jaxrisk.core.user_code.origin import is_user_defined
from jaxrisk.data.sample import Sample
from jaxrisk.inference.family.coordinates import Coordinates
from jaxrisk.inference.maximum import at_limits, maximize, runs_to_infinity
from jaxrisk.laws.guards import bounds_of, log_density_inside
from jaxrisk.laws.law import Law
from jaxrisk.numerics import matrices
from jaxrisk.numerics.solvers.expansions import derivatives_of_mean
from jaxrisk.numerics.solvers.newton import Minimum, minimize
from jaxrisk.numerics.sums import Moments
from jaxrisk.numerics.ties import has_collapsed
from jaxrisk.reporting.named import Named
from jaxrisk.reporting.status import Caveat, Status, caveats_where, first_failure


class ParameterEstimate(NamedTuple):
    """All of a family's parameters in the caller's units, their covariance B/n, and the fit's status and caveats."""

    vector: Array
    covariance: Array
    status: Array
    caveats: Array
    influence: Array | None = None  # (rows, parameters), if the covariance may have come from it
    free: Array | None = None  # the coordinates of the maximum, for a fit by likelihood
    model: Array | None = None  # the inverse of the information, if the covariance may be another
    loglik: Array | None = None  # the maximum itself
    at_limit: Named[Array] = Named()  # whether a parameter is on a bound, or runs to infinity


def mean_log_loss(free: Array, coordinates: Coordinates, z: Sample) -> Array:
    """Minus the mean log density of a standardised sample."""
    (total,) = regrouped_sums([z.weighted(coordinates.law_at(free).log_prob(z.values))])
    return -total / z.size


def log_loss(free: Array, z: Array, coordinates: Coordinates) -> Array:
    """Minus the log density of standardised values, which must lie inside the support."""
    return -log_density_inside(coordinates.law_at(free), z)


def expansion_of_mean(free: Array, coordinates: Coordinates, z: Sample) -> tuple[Array, Array, Array]:
    """`mean_log_loss` with its gradient and Hessian. The support is checked once, not in every derivative."""
    weights = None if z.is_plain else z.weights
    law = coordinates.law_at(free)
    value, gradient, hessian = derivatives_of_mean(log_loss, free, z.values, weights, coordinates)
    low, high = bounds_of(law)
    possible = law.valid_lanes() & (z.values.min() >= low) & (z.values.max() <= high)
    return jnp.where(possible, value, jnp.inf), gradient, hessian


class FamilyLikelihood(NamedTuple):
    """The `Likelihood` of a family for a `sample` with these `moments`, both standardised."""

    coordinates: Coordinates
    sample: Sample
    moments: Moments

    @classmethod
    def of(cls, coordinates: Coordinates, sample: Sample, moments: Moments) -> "FamilyLikelihood":
        z = sample.with_values(coordinates.standardise(sample.values))
        return cls(coordinates, z, coordinates.standardise_moments(moments))

    def log_densities(self, free: Array) -> Array:
        return self.coordinates.law_at(free).log_prob(self.sample.values)

    def shortened(self) -> Sample:
        """A sample with the same mean log likelihood, which is shorter if the family has sufficient statistics."""
        return self.coordinates.family.sufficient_sample(self.sample, self.moments)

    def start(self) -> Array:
        fixed = lax.stop_gradient((self.coordinates, self.sample))
        return self.coordinates.start(self.sample.values, self.moments, lambda free: mean_log_loss(free, *fixed))

    def search(self) -> Minimum:
        ceilings = self.coordinates.ceilings()
        return minimize(
            mean_log_loss, self.start(), self.coordinates, self.shortened(), high=ceilings, expansion=expansion_of_mean
        )


def collapses(law: Law, sample: Sample) -> Array:
    """Whether `law` has collapsed to a spike on tied values of the sample, where the likelihood has no bound."""
    if vars(type(law)).get("has_light_tails"):  # a subclass may have other tails
        return jnp.bool_(False)
    law, sample = lax.stop_gradient((law, sample))
    if kernel_mode.is_tracing():  # the barrier has the densities stored, for the passes that read them
        return has_collapsed(sample, lax.optimization_barrier(log_density_inside(law, sample.values)))
    # Fused with the arithmetic that made it, x would round differently in each reader, and miss so narrow a spike.
    return materialise(lambda law, sample: has_collapsed(sample, log_density_inside(law, sample.values)), law, sample)


def _ends_at_the_largest(law: Law, z: Array) -> Array:
    """Whether the law's upper end has closed in on the standardised sample's, where its density may be infinite."""
    return jnp.abs(bounds_of(law)[1] - z.max()) < 1e-3


def fit_likelihood(likelihood: FamilyLikelihood, sandwich: bool = False) -> ParameterEstimate:
    """The maximum-likelihood fit, in the caller's units."""
    coordinates, z, moments = likelihood
    is_users = is_user_defined(coordinates.family)
    minimum, free_covariance, free_influence, free_model = maximize(likelihood, sandwich)
    vector, to_units = with_jacobian(lambda free: coordinates.vector(coordinates.constrain(free)), minimum.x)
    law = coordinates.law_at(minimum.x)

    ok = minimum.converged
    if coordinates.family.fit_start(moments) is None or is_users:
        ok &= coordinates.roles_hold(coordinates.constrain(minimum.x), z.values[0])
    status = first_failure(
        (~collapses(law, z), Status.TIES),
        (minimum.converged | ~_ends_at_the_largest(law, z.values), Status.UNBOUNDED_AT_END),
        (ok, Status.FIT_FAILED),
    )

    at_infinity = {}
    if is_users:  # the library's families have a ceiling wherever a parameter can run off
        at_infinity = dict(zip(coordinates.free, runs_to_infinity(minimum, z), strict=True))
    at_limit, caveats = at_limits(coordinates.on_bound(minimum.x), at_infinity)
    caveats |= caveats_where((~coordinates.unit_fits(), Caveat.BEYOND_FLOAT32))

    influence = model = None
    if free_influence is not None:
        influence = matrices.product(free_influence, to_units.T)
        model = matrices.sandwich(to_units, free_model)
    return ParameterEstimate(
        vector=vector,
        covariance=coordinates.in_range(matrices.sandwich(to_units, free_covariance)),
        status=status,
        caveats=caveats,
        influence=influence,
        free=minimum.x,
        model=model,
        loglik=-z.size * (minimum.value + jnp.log(coordinates.factor)),
        at_limit=at_limit,
    )
