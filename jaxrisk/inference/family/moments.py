"""The method of moments, with the parameters' covariance from autodiff of the moment map."""

from typing import Any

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
    padded = replace(sample, higher=(sample.sd, sample.sd))
    return only_threshold and jax.eval_shape(coordinates.family.match_moments, padded) is not None


def matched_orders(family: type[Law], free: tuple[str, ...]) -> tuple[int, ...]:
    """One moment for each free parameter; the mean is skipped if a fixed location is all that it depends on."""
    roles = family.constraints
    located = any(role == "location" and name not in free for name, role in roles.items())
    return family.matched_orders[located : located + len(free)]


def _statistics(mean: Any, central: dict[int, Any], orders: tuple[int, ...]) -> Array:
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


def _mismatch(free: Array, coordinates: Coordinates, statistics: Array, spread: Array) -> Array:
    orders = matched_orders(coordinates.family, coordinates.free)
    law = coordinates.law_at(free)
    model = _statistics(law.mean(), _model_moments(law, max(orders)) if max(orders) > 1 else {}, orders)
    return (model - statistics) / jnp.stack([spread**k for k in orders])


def _squared_mismatch(free: Array, *args: Any) -> Array:
    return jnp.sum(_mismatch(free, *args) ** 2) / 2


def _gauss_newton(free: Array, *args: Any) -> tuple[Array, Array, Array]:
    gap, slope = with_jacobian(lambda free: _mismatch(free, *args), free)
    return jnp.sum(gap**2) / 2, matrices.times(slope.T, gap), matrices.product(slope.T, slope)


def _influence(z: Sample, mean: Array, orders: tuple[int, ...]) -> Array:
    """That of each row on the mean and on the central moments."""
    d = z.values - mean
    mu = {k: z.mean(d**k) for k in range(2, max(orders) + 1)} | {0: 0, 1: 0}
    return jnp.stack([d**k - mu[k] - k * mu[k - 1] * d for k in orders], 1)


def fit_moments(likelihood: FamilyLikelihood, from_sample: bool) -> ParameterEstimate:
    """Match the first moments. Their own covariance comes from the fitted law, or `from_sample`."""
    coordinates, z, standard = likelihood
    orders = matched_orders(coordinates.family, coordinates.free)
    highest = max(orders)
    statistics = _statistics(standard.mean, _sample_moments(standard), orders)

    if _has_closed_form(coordinates, standard):

        def invert(statistics: Array) -> tuple[Array, Any]:
            given = dict(zip(orders, statistics, strict=True))
            sd = jnp.sqrt(given[2]) if 2 in given else standard.sd
            higher = tuple(given.get(k, sd) / sd**k for k in range(3, highest + 1))
            values = coordinates.family.match_moments(Moments(given[1], sd, higher)) or {}
            return coordinates.vector(values), values

        slope, values = jax.jacfwd(invert, has_aux=True)(statistics)
        ok = roles_hold = jnp.bool_(True)
    else:
        args = (coordinates, statistics, lax.stop_gradient(standard.sd))
        found = minimize(_squared_mismatch, likelihood.start(), *args, expansion=_gauss_newton)
        values = coordinates.constrain(found.x)
        by_free, by_statistics = jax.jacfwd(_mismatch, (0, 2))(found.x, *args)
        to_units = jax.jacfwd(lambda free: coordinates.vector(coordinates.constrain(free)))(found.x)
        to_free = -matrices.product(found.inverse_hessian, matrices.product(by_free.T, by_statistics))
        slope = matrices.product(to_units, to_free)
        ok = found.converged & (found.value < 100 * jnp.finfo(found.x.dtype).eps)
        roles_hold = coordinates.roles_hold(values, z.values[0])

    law = coordinates.standard_law(values)
    exists: Any = True
    spread: Any
    spread = robust = (
        covariance_of_means(z, _influence(z, standard.mean, orders)) if from_sample or z.is_weighted else None
    )
    if not from_sample:
        central = _model_moments(law, 2 * highest)
        exists = jnp.isfinite(central[2 * highest])
        spread = _covariance_of_statistics({k: jnp.where(exists, moment, 1) for k, moment in central.items()}, orders)
        spread = spread / z.size if robust is None else robust_if_needed(z, spread / z.size, robust, False)
    covariance = jnp.where(exists, coordinates.in_range(matrices.sandwich(slope, spread)), jnp.inf)
    status = first_failure((ok & law.valid_lanes(), Status.NO_MOMENT_MATCH), (roles_hold, Status.FIT_FAILED))
    caveats = caveats_where((exists & ~coordinates.unit_fits(), Caveat.BEYOND_FLOAT32))
    return ParameterEstimate(coordinates.vector(values), covariance, status, caveats)
