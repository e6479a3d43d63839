"""The score and the information of a volatility likelihood, in the coordinates of the fit.

The variance follows σ²ₜ₊₁ = step(θ, σ²ₜ). So its derivative follows the linear recurrence
∂σ²ₜ₊₁/∂θ = ∂step/∂σ² · ∂σ²ₜ/∂θ + ∂step/∂θ, and autodiff is needed for one step alone.

There are two ways to the same sums. `_along_path` holds every day's values in arrays, and `_day_by_day` keeps only
running sums, which suits many series on a GPU. In names, `by_x` is a derivative with respect to x, `x_slopes`
are the derivatives of x in the coordinates, and `on_x` is the Fisher information on x.

Reference:
    Fiorentini, Calzolari and Panattoni (1996), Analytic derivatives and the computation of GARCH estimates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.compilation.derivatives import with_jacobian
from jaxrisk.compilation.kernels import sum_of_logs
from jaxrisk.core.lanes import by_width
from jaxrisk.data.sample import Sample
from jaxrisk.numerics import matrices
from jaxrisk.numerics.recurrence import varying_sums
from jaxrisk.numerics.solvers.search import Expansion
from jaxrisk.timeseries.estimation.dynamics import Dynamics
from jaxrisk.timeseries.estimation.running_sums import running_sums
from jaxrisk.timeseries.recursion import Days


class _Path(NamedTuple):
    """Each day's values, for the series divided by its unit. Derivatives have the shape (days, coordinates)."""

    shocks: Array
    variances: Array
    shock_slopes: Array
    log_variance_slopes: Array


def _path_at(free: Array, dynamics: Dynamics, sample: Sample) -> _Path:
    """The path does not depend on the innovations' shape, so that has no column among the derivatives."""
    point = free[: len(free) - len(dynamics.shape(free))]
    unit = dynamics.unit
    days = Days.of(dynamics.model, sample.values, dynamics.centre)

    def before_first_step(point: Array) -> tuple[Array, Array]:
        recursion = dynamics.recursion(point)
        mean_square = unit**2 + (recursion.mu - dynamics.centre) ** 2  # of the series about mu
        return recursion.first(mean_square), recursion.shocks(days) * (1 / unit)

    (first, shocks), (first_slopes, shock_slopes) = with_jacobian(before_first_step, point)
    variances = dynamics.recursion(point).path(first, days, sample.present if sample.is_padded else None)[0]

    # Forward mode does not mind a NaN in the branch of a `where` that is not taken.
    def step(point: Array, variances: Array) -> Array:
        recursion = dynamics.recursion(point)
        return recursion.step(variances, recursion.shocks(days))

    # A tangent of the variances' own size keeps every term within the range of float32.
    tangent = jnp.full_like(variances, unit**2)
    by_variance = jax.jvp(lambda variances: step(point, variances), (variances,), (tangent,))[1] * unit**-2
    by_point = jax.jacfwd(step)(point, variances)
    # Mask the padding rows: over many of them the slopes could overflow, and zero times infinity is NaN.
    slopes = varying_sums(sample.masked(by_variance)[:, None], first_slopes, by_point)[0]
    relative = variances * unit**-2  # float32 can hold the square of this
    return _Path(
        shocks=shocks,
        variances=relative,
        shock_slopes=shock_slopes,
        log_variance_slopes=slopes * (1 / relative * unit**-2)[:, None],
    )


def _with_gradient(path: _Path, free: Array, dynamics: Dynamics, sample: Sample) -> tuple[Array, Array]:
    """The mean log loss less its term in the log variance, and the gradient of the whole."""
    innovations = dynamics.innovations
    precisions = 1 / path.variances

    def total(shocks: Array, precisions: Array, shape: list[Array]) -> Array:
        terms = dynamics.terms(shape)
        kernels = innovations.kernel(shocks, precisions, terms)
        return sample.masked(kernels).sum() + sample.size * innovations.constant(terms)

    value, gradients = jax.value_and_grad(total, (0, 1, 2))(path.shocks, precisions, dynamics.shape(free))
    by_shock, by_precision, by_shape = gradients
    by_log_variance = 0.5 - by_precision * precisions
    scores = by_log_variance[:, None] * path.log_variance_slopes + by_shock[:, None] * path.shock_slopes
    gradient = jnp.hstack([sample.masked(scores).sum(0), *by_shape])
    return value / sample.size, gradient / sample.size


def _innovation_information(free: Array, dynamics: Dynamics) -> tuple[ArrayLike, Array]:
    """One innovation's information on the mean; and `on_rest`, its matrix on (log variance, *shape)."""
    shape = dynamics.shape(free)
    on_mean, entries = dynamics.innovations.information(dynamics.terms(shape))
    size = 1 + len(shape)  # a known shape has no rows
    return on_mean, jnp.array([row[:size] for row in entries[:size]], free.dtype)


def _with_shape(information: Array, on_rest: Array, mean_slopes: Array) -> Array:
    """Border the information matrix with the rows and columns of the innovations' shape."""
    border = matrices.outer(on_rest[1:, 0], mean_slopes)
    return jnp.block([[information, border.T], [border, on_rest[1:, 1:]]])


def _along_path(free: Array, dynamics: Dynamics, sample: Sample) -> Expansion:
    def mean_outer(left: Array, right: Array) -> Array:
        return sample.mean(left[:, :, None] * right[:, None])

    path = _path_at(free, dynamics, sample)
    value, gradient = _with_gradient(path, free, dynamics, sample)
    value += 0.5 * sum_of_logs(sample.masked(path.variances, 1)) / sample.size
    slopes = path.log_variance_slopes
    on_mean, on_rest = _innovation_information(free, dynamics)
    shock_outer = mean_outer(path.shock_slopes, path.shock_slopes * (1 / path.variances)[:, None])
    information = on_rest[0, 0] * mean_outer(slopes, slopes) + on_mean * shock_outer
    return value, gradient, _with_shape(information, on_rest, sample.mean(slopes))


def _day_by_day(free: Array, dynamics: Dynamics, sample: Sample) -> Expansion:
    def constant(free: Array) -> Array:
        return jnp.asarray(dynamics.innovations.constant(dynamics.terms(dynamics.shape(free))), free.dtype)

    on_mean, on_rest = _innovation_information(free, dynamics)
    sums = running_sums(free, dynamics, sample, on_mean, on_rest[0, 0])
    loss, gradient, slopes, information = (total / sample.size for total in sums)
    return loss + constant(free), gradient + jax.grad(constant)(free), _with_shape(information, on_rest, slopes)


def expansion(free: Array, dynamics: Dynamics, sample: Sample) -> Expansion:
    """The mean log loss, its gradient and the expected information of one day. They need not be differentiable."""
    value, gradient, information = by_width(free, dynamics, sample, usual=_along_path, wide=_day_by_day)
    return jnp.where(value > -jnp.inf, value, jnp.nan), gradient, information


def observed_information(free: Array, dynamics: Dynamics, sample: Sample) -> Array:
    """The Hessian of the mean log loss, as the derivative of that gradient. It need not be differentiable either."""

    def along_path(free: Array, dynamics: Dynamics, sample: Sample) -> Array:
        return _with_gradient(_path_at(free, dynamics, sample), free, dynamics, sample)[1]

    def day_by_day(free: Array, dynamics: Dynamics, sample: Sample) -> Array:
        return _day_by_day(free, dynamics, sample)[1]

    hessian = by_width(free, dynamics, sample, usual=jax.jacfwd(along_path), wide=jax.jacfwd(day_by_day))
    return (hessian + hessian.T) / 2
