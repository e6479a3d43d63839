"""Paths of DCC from a given state."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core.pytree import unchecked
from jaxrisk.data.sample import Sample
from jaxrisk.factors.dcc.likelihood import Parameters, as_correlation
from jaxrisk.factors.ellipses import spherical
from jaxrisk.factors.forecast_laws import ForecastLaws, Total, only
from jaxrisk.factors.margins import Margin, changes_along
from jaxrisk.laws.joint.elliptical import Elliptical, MultivariateNormal, MultivariateT
from jaxrisk.numerics import matrices
from jaxrisk.numerics.dense import matmul
from jaxrisk.numerics.special.elementary import sqrt_or_zero


def joint_law(mean: Array, sd: Array, matrix: Array, df: Array | None) -> Elliptical:
    """The law of a day's changes, whose correlation is that of Q, the `matrix`."""
    covariance = as_correlation(matrix) * matrices.outer(sd, sd)
    if df is None:
        return unchecked(MultivariateNormal, mean=mean, covariance=covariance, names=None)
    return unchecked(MultivariateT, df=df, loc=mean, scale=covariance * (1 - 2 / df), names=None)


def after_day(parameters: Parameters, target: Array, matrix: Array, z: Array) -> Array:
    """The next Q, after the residuals z."""
    a, b, _ = parameters
    return (1 - a - b) * target + a * matrices.outer(z, z) + b * matrix


def correlated(matrix: Array, shock: Array) -> Array:
    """Residuals with the correlation of Q, from a shock with unit covariance."""
    return matrices.times(matrices.cholesky(matrix), shock) * lax.rsqrt(matrices.diagonal(matrix))


def _by_factorising(parameters: Parameters, target: Array, first: Array, shocks: Array) -> Array:
    """The residuals (days, factors, draws), with a Cholesky factor for each day of each path."""

    def day(matrix: Array, shock: Array) -> tuple[Array, Array]:
        z = correlated(matrix, shock)
        return after_day(parameters, target[..., None], matrix, z), z

    return lax.scan(day, jnp.broadcast_to(first[..., None], (*first.shape, shocks.shape[-1])), shocks)[1]


def _by_adding_days(parameters: Parameters, target: Array, first: Array, shocks: Array) -> Array:
    """The same law with one Cholesky factor for each day, which all paths share.

    Q is a matrix that all paths share, plus a·bᵃᵍᵉ·zzᵀ for each earlier day of the path. So a draw with the covariance
    Q is a draw for that matrix, plus √(a·bᵃᵍᵉ)·z times a further number for each of those days.
    """
    a, b, _ = parameters
    days, _, draws = shocks.shape
    factors = len(target)

    def day(state: tuple[Array, Array], today: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        shared, earlier = state  # the rows of `earlier` are √(a·bᵃᵍᵉ)·z
        number, shock = today
        draw = matmul(matrices.cholesky(shared), shock[:factors]) + (earlier * shock[factors:, None]).sum(0)
        z = draw * lax.rsqrt(matrices.diagonal(shared)[:, None] + (earlier**2).sum(0))
        earlier = (sqrt_or_zero(b) * earlier).at[number].set(sqrt_or_zero(a) * z, mode="drop")
        return ((1 - a - b) * target + b * shared, earlier), z

    start = first, jnp.zeros((days - 1, factors, draws), target.dtype)
    return lax.scan(day, start, (jnp.arange(days, dtype=jnp.int32), shocks))[1]


class DynamicCorrelations(NamedTuple):
    """`PathLaws` of DCC, each of which is used alone. `matrix` is tomorrow's Q."""

    margins: Margin
    parameters: Parameters
    target: Array
    matrix: Array

    def tomorrow(self) -> Elliptical:
        """Of `only` one law."""
        return joint_law(self.margins.mean, self.margins.sd, self.matrix, self.parameters.df)

    def collapsed_on(self, changes: Sample) -> Array:
        return jnp.bool_(False)  # each volatility filter has checked that for itself

    def over(self, days: int) -> ForecastLaws:
        return Total(self, days)

    def _is_short(self, days: int) -> bool:
        """Whether adding up a path's days costs less than a factorisation."""
        return days <= max(len(self.target) ** 2 // 2, 10)

    def numbers_per_day(self, days: int) -> int:
        for_mixing = int(self.parameters.df is not None)
        for_earlier_days = days - 1 if self._is_short(days) else 0
        return for_mixing + len(self.target) + for_earlier_days

    def paths(self, z: Array) -> Array:
        margins, parameters, target, matrix = only(self)
        shocks = spherical(self.parameters.df, z)
        if len(z) == 1:
            residuals = matmul(matrices.cholesky(as_correlation(matrix)), shocks[0])[None]
        elif self._is_short(len(z)):
            residuals = _by_adding_days(parameters, target, matrix, shocks)
        else:
            residuals = _by_factorising(parameters, target, matrix, shocks)
        return changes_along(margins, residuals)
