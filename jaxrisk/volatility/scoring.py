"""The score and the information of a volatility likelihood, in the coordinates of the fit.

The variance follows σ²ₜ₊₁ = step(θ, σ²ₜ). So its derivative follows the linear recurrence
∂σ²ₜ₊₁/∂θ = ∂step/∂σ² · ∂σ²ₜ/∂θ + ∂step/∂θ, and autodiff is needed for one step alone.

Reference:
    Fiorentini, Calzolari and Panattoni (1996), Analytic derivatives and the computation of GARCH estimates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.compilation.kernels import sum_of_logs
from jaxrisk.core.derivatives import with_jacobian
from jaxrisk.core.sample import Sample
from jaxrisk.numerics import matrices
from jaxrisk.numerics.recurrence import varying_sums
from jaxrisk.numerics.solvers.search import Expansion
from jaxrisk.volatility.dynamics import Dynamics
from jaxrisk.volatility.recursion import Days


class _Path(NamedTuple):
    """Each day's values, for the series divided by its unit. Derivatives have the shape (days, coordinates)."""

    shocks: Array
    variances: Array
    shock_slopes: Array
    log_variance_slopes: Array


def _path_at(free: Array, dynamics: Dynamics, sample: Sample) -> _Path:
    """The innovations' shape has no part in it, and so has no column among the derivatives."""
    point, unit = free[: len(free) - len(dynamics.innovations.start)], dynamics.unit
    days = Days.of(dynamics.model, sample.values, dynamics.centre)

    def before_first_step(point: Array) -> tuple[Array, Array]:
        recursion = dynamics.recursion(point)
        return recursion.first(unit**2 + (recursion.mu - dynamics.centre) ** 2), recursion.shocks(days) * (1 / unit)

    (first, shocks), (first_slopes, shock_slopes) = with_jacobian(before_first_step, point)
    variances = dynamics.recursion(point).path(first, days, sample.present if sample.is_padded else None)[0]

    # Forward mode does not mind a NaN in the branch of a `where` that is not taken.
    def step(point: Array, variances: Array) -> Array:
        recursion = dynamics.recursion(point)
        return recursion.step(variances, recursion.shocks(days))

    # A change of the variances' own size keeps every term within the range of float32.
    change = jnp.full_like(variances, unit**2)
    by_variance = jax.jvp(lambda variances: step(point, variances), (variances,), (change,))[1] * unit**-2
    by_point = jax.jacfwd(step)(point, variances)
    # Over many spare rows the slopes could explode, and zero times that is no zero.
    slopes = varying_sums(sample.masked(by_variance)[:, None], first_slopes, by_point)[0]
    relative = variances * unit**-2  # whose square float32 can hold
    return _Path(shocks, relative, shock_slopes, slopes * (1 / relative * unit**-2)[:, None])


def _with_gradient(path: _Path, free: Array, dynamics: Dynamics, sample: Sample) -> tuple[Array, Array]:
    """The mean log loss less its term in the log variance, and the gradient of the whole."""
    innovations, precisions = dynamics.innovations, 1 / path.variances

    def total(shocks: Array, precisions: Array, shape: list[Array]) -> Array:
        terms = innovations.terms(shape)
        kernels = innovations.kernel(shocks, precisions, terms)
        return sample.masked(kernels).sum() + sample.size * innovations.constant(terms)

    value, gradients = jax.value_and_grad(total, (0, 1, 2))(path.shocks, precisions, dynamics.shape(free))
    by_shock, by_precision, by_shape = gradients
    by_log_variance = 0.5 - by_precision * precisions
    scores = by_log_variance[:, None] * path.log_variance_slopes + by_shock[:, None] * path.shock_slopes
    gradient = jnp.hstack([sample.masked(scores).sum(0), *by_shape])
    return value / sample.size, gradient / sample.size


def _expected_information(path: _Path, free: Array, dynamics: Dynamics, sample: Sample) -> Array:
    innovations, slopes = dynamics.innovations, path.log_variance_slopes
    on_mean, entries = innovations.information(innovations.terms(dynamics.shape(free)))
    on_rest = jnp.array(entries, free.dtype)  # on the log variance, and then on the shape

    def mean_outer(left: Array, right: Array) -> Array:
        return sample.mean(left[:, :, None] * right[:, None])

    of_mean = mean_outer(path.shock_slopes, path.shock_slopes * (1 / path.variances)[:, None])
    own = on_rest[0, 0] * mean_outer(slopes, slopes) + on_mean * of_mean
    border = matrices.outer(on_rest[1:, 0], sample.mean(slopes))
    return jnp.block([[own, border.T], [border, on_rest[1:, 1:]]])


def expansion(free: Array, dynamics: Dynamics, sample: Sample) -> Expansion:
    """The mean log loss, its gradient and the expected information of one day. They need not differentiate."""
    path = _path_at(free, dynamics, sample)
    value, gradient = _with_gradient(path, free, dynamics, sample)
    value += 0.5 * sum_of_logs(sample.masked(path.variances, 1)) / sample.size
    return jnp.where(value > -jnp.inf, value, jnp.nan), gradient, _expected_information(path, free, dynamics, sample)


def observed_information(free: Array, dynamics: Dynamics, sample: Sample) -> Array:
    """The derivative of that gradient."""

    def gradient(free: Array) -> Array:
        return _with_gradient(_path_at(free, dynamics, sample), free, dynamics, sample)[1]

    hessian = jax.jacfwd(gradient)(free)
    return (hessian + hessian.T) / 2
