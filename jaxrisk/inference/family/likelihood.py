"""The likelihood of independent losses from a family, and the verdict on its maximum."""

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
    """All of a family's parameters in the caller's units, their covariance B/n, and the verdict on them."""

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
    weights, law = None if z.is_plain else z.weights, coordinates.law_at(free)
    value, gradient, hessian = derivatives_of_mean(log_loss, free, z.values, weights, coordinates)
    low, high = bounds_of(law)
    possible = law.valid_lanes() & (z.values.min() >= low) & (z.values.max() <= high)
    return jnp.where(possible, value, jnp.inf), gradient, hessian


class FamilyLikelihood(NamedTuple):
    """Of a `sample` with these `moments`, both standardised."""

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
        """A sample with the same mean log likelihood."""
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
    """Whether `law` is a spike on ties in the sample."""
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
    (coordinates, z, moments), (found, covariance, influence, inverse) = likelihood, maximize(likelihood, sandwich)
    vector, to_units = with_jacobian(lambda free: coordinates.vector(coordinates.constrain(free)), found.x)
    ok, law = found.converged, coordinates.law_at(found.x)
    if coordinates.family.fit_start(moments) is None or is_user_defined(coordinates.family):
        ok &= coordinates.roles_hold(coordinates.constrain(found.x), z.values[0])
    status = first_failure(
        (~collapses(law, z), Status.TIES),
        (found.converged | ~_ends_at_the_largest(law, z.values), Status.UNBOUNDED_AT_END),
        (ok, Status.FIT_FAILED),
    )
    # The library's families have a ceiling wherever a parameter can run off.
    runs_off = (
        zip(coordinates.free, runs_to_infinity(found, z), strict=True) if is_user_defined(coordinates.family) else ()
    )
    at_limit, caveats = at_limits(coordinates.on_bound(found.x), dict(runs_off))
    caveats |= caveats_where((~coordinates.unit_fits(), Caveat.BEYOND_FLOAT32))
    influence = None if influence is None else matrices.product(influence, to_units.T)
    model = None if influence is None else matrices.sandwich(to_units, inverse)
    covariance = coordinates.in_range(matrices.sandwich(to_units, covariance))
    loglik = -z.size * (found.value + jnp.log(coordinates.factor))
    return ParameterEstimate(vector, covariance, status, caveats, influence, found.x, model, loglik, at_limit)
