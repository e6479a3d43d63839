"""The method of moments, with the parameters' covariance from autodiff of the moment map.

The statistics that are matched are the mean and the central moments, one for each free parameter. The parameters come
from the family's closed form, or else from the Gauss-Newton method. Their covariance is J·V·Jᵀ, where V is that of the
statistics and J the Jacobian of the parameters in the statistics.

van der Vaart (1998), Asymptotic Statistics.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.compilation.derivatives import with_jacobian
from jaxrisk.core.pytree import replace
from jaxrisk.data.sample import Sample
from jaxrisk.inference.family.coordinates import Coordinates
from jaxrisk.inference.family.likelihood import FamilyLikelihood, ParameterEstimate
from jaxrisk.inference.maximum import covariance_of_means, robust_if_needed
from jaxrisk.laws.law import Law
from jaxrisk.numerics import matrices
from jaxrisk.numerics.solvers.newton import minimize
from jaxrisk.numerics.sums import Moments
from jaxrisk.reporting.status import Caveat, Status, caveats_where, first_failure


def _has_closed_form(coordinates: Coordinates, sample: Moments) -> bool:
    roles = coordinates.family.constraints
    only_threshold = all(roles[name] == "threshold" for name in coordinates.pinned)
    with_four_moments = replace(sample, higher=(sample.sd, sample.sd))  # only their shapes are read
    return only_threshold and jax.eval_shape(coordinates.family.match_moments, with_four_moments) is not None


def matched_orders(family: type[Law], free: tuple[str, ...]) -> tuple[int, ...]:
    """One moment for each free parameter; the mean is skipped if a fixed location is all that it depends on."""
    roles = family.constraints
    has_fixed_location = any(role == "location" and name not in free for name, role in roles.items())
    first = 1 if has_fixed_location else 0
    return family.matched_orders[first : first + len(free)]


def _statistics(mean: Array, central: dict[int, Array], orders: tuple[int, ...]) -> Array:
    return jnp.stack([mean if k == 1 else central[k] for k in orders])


def _model_moments(law: Law, highest: int) -> dict[int, Array]:
    orders = tuple(range(2, highest + 1))
    return dict(zip(orders, law.central_moments_of(orders), strict=True))


def _sample_moments(sample: Moments) -> dict[int, Array]:
    return {2: sample.sd**2} | {k: moment * sample.sd**k for k, moment in enumerate(sample.higher, 3)}


def _covariance_of_statistics(central: dict[int, Array], orders: tuple[int, ...]) -> Array:
    """n times the covariance of the mean and the central moments, whose influences are dᵏ − μₖ − k·μₖ₋₁·d."""
    mu: dict[int, Any] = {0: 0, 1: 0} | central

    def entry(j: int, k: int) -> Array:
        return (
            mu[j + k]
            - mu[j] * mu[k]
            - j * mu[j - 1] * mu[k + 1]
            - k * mu[k - 1] * mu[j + 1]
            + j * k * mu[j - 1] * mu[k - 1] * mu[2]
        )

    return jnp.stack([jnp.stack([entry(j, k) for k in orders]) for j in orders])


def _mismatch(free: Array, coordinates: Coordinates, statistics: Array, sd: Array) -> Array:
    """The law's statistics less the sample's, each in units of the matching power of `sd`."""
    orders = matched_orders(coordinates.family, coordinates.free)
    law = coordinates.law_at(free)
    mean = law.mean()
    central = _model_moments(law, max(orders)) if max(orders) > 1 else {}
    return (_statistics(mean, central, orders) - statistics) / jnp.stack([sd**k for k in orders])


def _squared_mismatch(free: Array, coordinates: Coordinates, statistics: Array, sd: Array) -> Array:
    return jnp.sum(_mismatch(free, coordinates, statistics, sd) ** 2) / 2


def _gauss_newton(free: Array, coordinates: Coordinates, statistics: Array, sd: Array) -> tuple[Array, Array, Array]:
    """`_squared_mismatch`, its gradient, and the Gauss-Newton approximation to its Hessian."""
    gap, jacobian = with_jacobian(lambda free: _mismatch(free, coordinates, statistics, sd), free)
    return jnp.sum(gap**2) / 2, matrices.times(jacobian.T, gap), matrices.product(jacobian.T, jacobian)


def _influence(z: Sample, mean: Array, orders: tuple[int, ...]) -> Array:
    """The influence of each row on the mean and on the central moments."""
    d = z.values - mean
    mu = {k: z.mean(d**k) for k in range(2, max(orders) + 1)} | {0: 0, 1: 0}
    return jnp.stack([d**k - mu[k] - k * mu[k - 1] * d for k in orders], 1)


class _Match(NamedTuple):
    """The parameters whose moments are the sample's."""

    values: dict[str, Array]  # the free parameters, for the standardised sample
    jacobian: Array  # of all parameters in the caller's units, in the statistics
    is_exact: Array
    roles_hold: Array


def _match_in_closed_form(likelihood: FamilyLikelihood, statistics: Array, orders: tuple[int, ...]) -> _Match:
    coordinates, _, standard = likelihood

    def invert(statistics: Array) -> tuple[Array, dict[str, Array]]:
        given = dict(zip(orders, statistics, strict=True))
        sd = jnp.sqrt(given[2]) if 2 in given else standard.sd
        higher = tuple(given.get(k, sd) / sd**k for k in range(3, max(orders) + 1))
        values = coordinates.family.match_moments(Moments(given[1], sd, higher)) or {}
        return coordinates.vector(values), values

    jacobian, values = jax.jacfwd(invert, has_aux=True)(statistics)
    true = jnp.bool_(True)
    return _Match(values, jacobian, is_exact=true, roles_hold=true)


def _match_by_search(likelihood: FamilyLikelihood, statistics: Array) -> _Match:
    coordinates, z, standard = likelihood
    args = (coordinates, statistics, lax.stop_gradient(standard.sd))
    minimum = minimize(_squared_mismatch, likelihood.start(), *args, expansion=_gauss_newton)
    values = coordinates.constrain(minimum.x)
    # The implicit function theorem gives the derivative of the solution in the statistics.
    by_free, by_statistics = jax.jacfwd(_mismatch, (0, 2))(minimum.x, *args)
    to_units = jax.jacfwd(lambda free: coordinates.vector(coordinates.constrain(free)))(minimum.x)
    to_free = -matrices.product(minimum.inverse_hessian, matrices.product(by_free.T, by_statistics))
    return _Match(
        values=values,
        jacobian=matrices.product(to_units, to_free),
        is_exact=minimum.converged & (minimum.value < 100 * jnp.finfo(minimum.x.dtype).eps),
        roles_hold=coordinates.roles_hold(values, z.values[0]),
    )


def _sampling_covariance(
    likelihood: FamilyLikelihood, law: Law, orders: tuple[int, ...], from_sample: bool
) -> tuple[Array, bool | Array]:
    """The covariance of the statistics, and whether it exists: the law's needs moments of twice their order."""
    _, z, standard = likelihood
    robust = None
    if from_sample or z.is_weighted:
        robust = covariance_of_means(z, _influence(z, standard.mean, orders))
        if from_sample:
            return robust, True
    highest = 2 * max(orders)
    central = _model_moments(law, highest)
    exists = jnp.isfinite(central[highest])
    finite = {k: jnp.where(exists, moment, 1) for k, moment in central.items()}
    model = _covariance_of_statistics(finite, orders) / z.size
    if robust is None:
        return model, exists
    return robust_if_needed(z, model, robust, sandwich=False), exists


def fit_moments(likelihood: FamilyLikelihood, from_sample: bool) -> ParameterEstimate:
    """Match the first moments. Their own covariance comes from the fitted law, or `from_sample`."""
    coordinates, _, standard = likelihood
    orders = matched_orders(coordinates.family, coordinates.free)
    statistics = _statistics(standard.mean, _sample_moments(standard), orders)
    if _has_closed_form(coordinates, standard):
        match = _match_in_closed_form(likelihood, statistics, orders)
    else:
        match = _match_by_search(likelihood, statistics)

    law = coordinates.standard_law(match.values)
    of_statistics, exists = _sampling_covariance(likelihood, law, orders, from_sample)
    covariance = jnp.where(exists, coordinates.in_range(matrices.sandwich(match.jacobian, of_statistics)), jnp.inf)
    status = first_failure(
        (match.is_exact & law.valid_lanes(), Status.NO_MOMENT_MATCH), (match.roles_hold, Status.FIT_FAILED)
    )
    caveats = caveats_where((exists & ~coordinates.unit_fits(), Caveat.BEYOND_FLOAT32))
    return ParameterEstimate(coordinates.vector(match.values), covariance, status, caveats)
