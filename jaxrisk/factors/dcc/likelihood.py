"""The second stage of DCC: the likelihood of the standardised residuals z, and its maximum.

The recursion Qₜ₊₁ = (1 − a − b)·target + a·zₜzₜᵀ + b·Qₜ starts at Q₁ = target, and the day's correlation matrix Rₜ is
Qₜ scaled to a unit diagonal. The full likelihood factorises Rₜ on every day. The composite one is the mean of the
bivariate likelihoods of all pairs, which is cheaper for many factors and does not share the full one's bias towards
a = 0. Both are maximised by `lowest_minimum`, with the outer product of the scores as the information (BHHH).

Reference:
    Pakel, Shephard, Sheppard and Engle (2021), Fitting vast dimensional time-varying covariance models.
    Berndt, Hall, Hall and Hausman (1974), Estimation and inference in nonlinear structural models.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.derivatives import implicit_root, with_jacobian
from jaxrisk.compilation.kernels import kernel
from jaxrisk.core import kernel_mode
from jaxrisk.core.pytree import Module
from jaxrisk.data.sample import Sample
from jaxrisk.laws.joint.ellipse import log_density_at
from jaxrisk.numerics import matrices
from jaxrisk.numerics.dense import distance_and_log_determinant, matmul
from jaxrisk.numerics.recurrence import varying_sums
from jaxrisk.numerics.solvers.search import Coordinate, Expansion, lowest_minimum
from jaxrisk.numerics.special.elementary import log
from jaxrisk.timeseries.innovations import StudentInnovations

Result = TypeVar("Result")

# The factors up to which the elimination is unrolled. Beyond, it would take too long to compile, and LAPACK does it.
_MOST_IN_KERNEL, _MOST_IN_XLA = 12, 4
_MOST_PERSISTENCE = 1 - 1e-5
# The coordinates are a, then b as its share of what a leaves, and for Student innovations 1/df.
_COORDINATES = [Coordinate(0, 0.9, pole=-0.01), Coordinate(0, 1, pole=1.003), *StudentInnovations.coordinates]
_STARTS = [(0.015, 0.98, 1 / 8), (0.05, 0.5, 1 / 8), (0.003, 0.998, 1 / 8), (0.05, 0.9, 1 / 8)]
_FIRST_STARTS = 2  # a long memory and a short one are always tried
_RIDGE = 1e-9  # at a = 0 the likelihood does not depend on b


class Parameters(NamedTuple):
    a: Array
    b: Array
    df: Array | None

    @classmethod
    def at(cls, free: Array) -> "Parameters":
        a = free[0]
        return cls(a, b=(_MOST_PERSISTENCE - a) * free[1], df=1 / free[2] if len(free) > 2 else None)


def bounds_of(free: Array) -> tuple[np.ndarray, np.ndarray]:
    low, high, _ = np.array(_COORDINATES[: len(free)], free.dtype).T
    return low, high


def on_bound(free: Array) -> Array:
    low, high = bounds_of(free)
    return (free <= low) | (free >= high)


def target_of(residuals: Sample) -> Array:
    """The sample covariance of the residuals."""
    centred = residuals.masked(residuals.values - residuals.mean(residuals.values)[None])
    return matmul(centred.T, centred) / (residuals.size - 1)


def as_correlation(matrix: Array) -> Array:
    """Scaled to a unit diagonal. The matrix axes come first."""
    inverse_sd = lax.rsqrt(matrices.diagonal(matrix))
    return jnp.where(matrices.identity(matrix) > 0, 1, matrix * matrices.outer(inverse_sd, inverse_sd))


def recursion_path(parameters: Parameters, target: Array, residuals: Sample) -> Array:
    """Q of each day, of shape (days, factors, factors)."""
    a, b, _ = parameters
    z = residuals.values
    # A padding row brings no news, which keeps its matrix positive definite.
    news = residuals.masked(z[:, :, None] * z[:, None] - target[None])
    decays = jnp.broadcast_to(b, (z.shape[0], 1, 1))
    return varying_sums(decays, target, (1 - b) * target[None] + a * news)[0]


def next_matrix(parameters: Parameters, target: Array, z: Array, is_day: Array) -> Array:
    """Q after the rows of `z` that are days: target + a·Σ bᵃᵍᵉ·(zzᵀ − target)."""
    a, b, _ = parameters
    days = is_day.astype(z.dtype)
    ages = days.sum() - jnp.cumsum(days)
    weights = days * jnp.where(ages > 0, b ** jnp.maximum(ages, 1), 1)
    z = jnp.where(is_day[:, None], z, 0)
    return target + a * (matmul(z.T * weights[None], z) - weights.sum() * target)


def log_densities(free: Array, target: Array, residuals: Sample) -> Array:
    """Each day's joint log density of all the residuals."""
    parameters = Parameters.at(free)
    factors = len(target)

    def of_day(matrix: Array, z: Array) -> tuple[Array, Array]:
        """zᵀR⁻¹z and log det R, from Q itself."""
        variances = matrices.diagonal(matrix)
        scaled = z * jnp.sqrt(variances)
        if factors > (_MOST_IN_KERNEL if kernel_mode.is_tracing() else _MOST_IN_XLA):
            distance, log_determinant = distance_and_log_determinant(matrix, scaled)
            return distance, log_determinant - log(variances).sum()
        determinant, distance = matrices.determinant_and_distance(matrix, scaled)
        return distance, log(determinant / math.prod(variances))

    distance, log_determinant = jax.vmap(of_day)(recursion_path(parameters, target, residuals), residuals.values)
    if parameters.df is None:
        return log_density_at(None, distance, log_determinant, factors)
    squared_scale = 1 - 2 / parameters.df  # of a t law with unit variance
    log_determinant += factors * jnp.log(squared_scale)
    return log_density_at(parameters.df, distance * (1 / squared_scale), log_determinant, factors)


def _expansion(free: Array, target: Array, residuals: Sample) -> Expansion:
    """The mean log loss, its gradient, and the mean outer product of the scores."""
    values, scores = with_jacobian(lambda free: log_densities(free, target, residuals), free)
    information = residuals.mean(scores[:, :, None] * scores[:, None])
    return -residuals.mean(values), -residuals.mean(scores), information + _RIDGE * matrices.identity(information)


_expansion_of_pair = kernel(_expansion)


class Likelihood(Module):
    """The full likelihood of the `residuals`, or if it `is_composite` the mean of those of all pairs."""

    _static = ("is_composite",)

    def __init__(self, target: Array, residuals: Sample, is_composite: bool) -> None:
        self.target = target
        self.residuals = residuals
        self.is_composite = is_composite

    def _mean_over_pairs(self, fn: Callable[[Array, Sample], Result]) -> Result:
        """Of `fn(target, residuals)`. One turn of the loop pairs each factor with the one a given distance on."""
        factors = len(self.target)
        first = jnp.arange(factors, dtype=jnp.int32)
        by_factor = self.residuals.values.T

        def of_pair(members: Array, z: Array) -> Result:
            return fn(self.target[members[:, None], members[None]], self.residuals.with_values(z.T))

        @jax.checkpoint
        def at_distance(distance: Array) -> Result:
            pairs = jnp.stack([first, (first + distance) % factors], 1)
            # Halfway round the circle, each pair is met from both of its ends.
            weight = jnp.where(2 * distance == factors, 1, 2).astype(by_factor.dtype) / (factors * (factors - 1))
            return jax.tree.map(lambda terms: weight * terms.sum(0), jax.vmap(of_pair)(pairs, by_factor[pairs]))

        by_distance = lax.map(at_distance, jnp.arange(1, factors // 2 + 1, dtype=jnp.int32))
        return jax.tree.map(lambda terms: terms.sum(0), by_distance)

    def log_densities(self, free: Array) -> Array:
        if not self.is_composite:
            return log_densities(free, self.target, self.residuals)
        return self._mean_over_pairs(lambda target, residuals: log_densities(free, target, residuals))

    def expansion(self, free: Array) -> Expansion:
        if not self.is_composite:
            return _expansion(free, self.target, self.residuals)
        return self._mean_over_pairs(lambda target, residuals: _expansion_of_pair(free, target, residuals))


def mean_log_loss(free: Array, likelihood: Likelihood) -> Array:
    return -likelihood.residuals.mean(likelihood.log_densities(free))


def _search(likelihood: Likelihood, starts: Array) -> tuple[Array, Array]:
    free, _, is_stationary = lowest_minimum(
        likelihood.expansion,
        starts,
        _COORDINATES[: starts.shape[1]],
        count=likelihood.residuals.size,
        scouts=_FIRST_STARTS,
    )
    return free, is_stationary


_dcc_search = kernel(_search)


def restricted_inverse(hessian: Array, free: Array) -> Array:
    """The inverse among the coordinates that are not on a bound, with zeros for the others."""
    both = matrices.outer(~on_bound(free), ~on_bound(free))
    return jnp.where(both, matrices.invert(jnp.where(both, hessian, matrices.identity(hessian))), 0)


def maximise(likelihood: Likelihood, is_student: bool) -> tuple[Array, Array]:
    """The best coordinates, differentiated implicitly; and whether they are stationary."""
    starts = jnp.asarray(_STARTS, likelihood.target.dtype)[:, : 2 + is_student]
    is_small = not likelihood.is_composite and len(likelihood.target) <= _MOST_IN_KERNEL
    free, is_stationary = (_dcc_search if is_small else _search)(lax.stop_gradient(likelihood), starts)
    free = free.at[1].set(jnp.where(free[0] > 0, free[1], 0))  # without news there is nothing to remember

    def stationarity(free: Array, is_held: Array, likelihood: Likelihood) -> Array:
        return jnp.where(is_held, free, jax.grad(mean_log_loss)(free, likelihood))

    def solve(jacobian: Array, vector: Array) -> Array:
        # A bound coordinate's row is a unit vector; clearing its column as well makes the matrix symmetric.
        return matrices.solve(jnp.where((jacobian != 0) & (jacobian.T != 0), jacobian, 0), vector)

    return implicit_root(free, stationarity, on_bound(free), likelihood, solve=solve), is_stationary
