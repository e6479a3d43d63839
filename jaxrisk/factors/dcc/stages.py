"""Both stages of a DCC fit to one table, and their errors.

An estimate's error is about the mean over the days of its influence, so any function of the estimates has the variance
of the mean of its own influence. The margins' influence is their score over their information. That of (a, b, df)
adds to its own score the effect of the margins' errors, through the residuals, and that of the target's error.

The target's terms zzᵀ are serially correlated. Their mean has the error of the innovations in the correlation,
zᵢzⱼ − Rᵢⱼ·(zᵢ² + zⱼ²)/2, which are not, times the long-run multiplier (1 − b)/(1 − a − b) of the recursion.

Reference:
    Newey and McFadden (1994), Large sample estimation and hypothesis testing, section 6.
    Engle and Sheppard (2001), Theoretical and empirical properties of dynamic conditional correlation multivariate
        GARCH.
    Francq, Horváth and Zakoïan (2011), Merits and drawbacks of variance targeting in GARCH models.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.compilation.derivatives import with_jacobian
from jaxrisk.core.pytree import replace
from jaxrisk.data.sample import Later, Sample
from jaxrisk.factors.dcc.likelihood import (
    Likelihood,
    Parameters,
    as_correlation,
    bounds_of,
    next_matrix,
    recursion_path,
    restricted_inverse,
)
from jaxrisk.factors.dcc.paths import DynamicCorrelations
from jaxrisk.factors.forecast_laws import alone, only
from jaxrisk.factors.margins import margin_of, moved_margins
from jaxrisk.factors.whitening import plausible_correlation_roots
from jaxrisk.laws.joint.elliptical import Elliptical
from jaxrisk.numerics import matrices
from jaxrisk.numerics.dense import matmul
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.timeseries.estimation.filter import Filter
from jaxrisk.timeseries.estimation.likelihood import VolatilityLikelihood

Result = TypeVar("Result")


class Influence(NamedTuple):
    """Each day's, on the coordinates of both stages."""

    margins: Array  # (factors, days, coordinates)
    free: Array  # (days, coordinates)


class Stages(NamedTuple):
    """The margins' `filters`, with the factors leading, and the coordinates `free` that maximise the `likelihood`."""

    changes: Sample
    filters: Filter
    likelihood: Likelihood
    free: Array

    @property
    def parameters(self) -> Parameters:
        return Parameters.at(self.free)

    def _by_factor(self, fn: Callable[..., Result], *args: Array) -> Result:
        """`fn(filter, series, *args)` for each factor."""

        def of_factor(fit: Filter, x: Array, *args: Array) -> Result:
            return fn(fit, self.changes.with_values(x), *args)

        return jax.vmap(of_factor)(self.filters, self.changes.values.T, *args)

    def correlations(self) -> Array:
        """Each day's, of shape (days, factors, factors)."""
        path = recursion_path(self.parameters, self.likelihood.target, self.likelihood.residuals)
        return jax.vmap(as_correlation)(path)

    def log_volatilities(self) -> Array:
        """Of shape (factors, days)."""
        return self._by_factor(lambda fit, series: jnp.log(fit.recursion.states(series)[0].variance) / 2)

    def _next_matrix(self, parameters: Parameters, target: Array) -> Array:
        """Q after the sample, and after any later days that the filters have seen."""
        residuals = self.likelihood.residuals
        z, is_day = residuals.values, residuals.present
        if self.filters.later is not None:
            later = self.filters.later
            seen = later.present[0] & (jnp.arange(later.values.shape[1], dtype=jnp.int32) < later.day[0])
            z = jnp.concatenate([z, self._by_factor(_later_residuals).T])
            is_day = jnp.concatenate([is_day, seen])
        return next_matrix(parameters, target, z, is_day)

    def laws(self) -> DynamicCorrelations:
        """From today on, at the estimates."""
        target = self.likelihood.target
        matrix = self._next_matrix(self.parameters, target)
        return alone(DynamicCorrelations(self._by_factor(margin_of), self.parameters, target, matrix))

    def moved_laws(self, margin_steps: Array, free_steps: Array, targets: Array) -> DynamicCorrelations:
        """The same after these steps in both stages' coordinates, and with these targets; all have laws last."""

        def moved(step: Array, target: Array) -> tuple[Parameters, Array]:
            parameters = Parameters.at(jnp.clip(self.free + step, *bounds_of(self.free)))
            return parameters, self._next_matrix(parameters, target)

        parameters, matrix = jax.vmap(moved, -1, -1)(free_steps, targets)
        return DynamicCorrelations(self._by_factor(moved_margins, margin_steps), parameters, targets, matrix)

    def _multiplier(self) -> Array:
        """(1 − b)/(1 − a − b). Near a unit root, a memory longer than the sample counts as the sample's length."""
        a, b, _ = self.parameters
        return 1 + a / jnp.maximum(1 - a - b, 2 / self.changes.size)

    def _through_target(self, slopes: Array) -> Array:
        """The target's influence, (days, functions), on functions with these slopes (functions, factors, factors)."""
        z = self.likelihood.residuals.values
        squares = z * z
        innovations = z[:, :, None] * z[:, None] - self.correlations() * (squares[:, :, None] + squares[:, None]) / 2
        return self._multiplier() * matmul(innovations.reshape(len(z), -1), slopes.reshape(len(slopes), -1).T)

    def influence(self) -> Influence:
        likelihood = self.likelihood
        residuals = likelihood.residuals

        def loss(free: Array, z: Array, target: Array) -> tuple[Array, Array]:
            densities = Likelihood(target, residuals.with_values(z), likelihood.is_composite).log_densities(free)
            return -residuals.mean(densities), densities

        def gradients(free: Array) -> tuple[tuple[Array, Array, Array], Array]:
            return jax.grad(loss, (0, 1, 2), has_aux=True)(free, residuals.values, likelihood.target)

        # The derivatives of the second stage's gradient: in its own coordinates, the residuals and the target.
        (hessian, by_residual, by_target), scores = jax.jacfwd(gradients)(self.free)
        of_margins, residual_slopes = self._by_factor(_margin_influence)
        by_margin = jnp.einsum("tic,tiw->icw", residual_slopes.swapaxes(0, 1), by_residual, precision="highest")
        through_margins = jnp.einsum("itc,icw->tw", of_margins, by_margin, precision="highest")
        moments = scores - through_margins - self._through_target(jnp.moveaxis(by_target, -1, 0))
        return Influence(of_margins, residuals.masked(matmul(moments, restricted_inverse(hessian, self.free))))

    def errors_of(self, fn: Callable[[Elliptical], Array], influence: Influence) -> tuple[Array, Array]:
        """A function of tomorrow's joint law, and its standard error by the delta method."""

        def value_after(margin_steps: Array, free_step: Array, target: Array) -> tuple[Array, Array]:
            laws = self.moved_laws(*alone((margin_steps, free_step, target)))
            value = jnp.asarray(fn(only(laws).tomorrow()))
            return value.ravel(), value

        origin = jnp.zeros_like(self.filters.free), jnp.zeros_like(self.free), self.likelihood.target
        (by_margin, by_free, by_target), value = jax.jacrev(value_after, (0, 1, 2), has_aux=True)(*origin)
        terms = jnp.einsum("itc,vic->tv", influence.margins, by_margin, precision="highest")
        terms += matmul(influence.free, by_free.T) + self._through_target(by_target)
        unit = lax.stop_gradient(jnp.abs(self.changes.masked(terms)).max(0))  # float32 may not hold their squares
        unit = jnp.where(unit > 0, unit, 1)
        return value, (unit * self.changes.stderr(terms / unit[None])).reshape(value.shape)

    def plausible_laws(self, stream: Stream, count: int) -> DynamicCorrelations:
        """At parameters from their joint asymptotic law, by the multiplier bootstrap.

        The target is drawn apart, as a sample correlation of that precision, since it must stay positive definite.
        """
        influence = jax.tree.map(lambda terms: jnp.where(jnp.isfinite(terms), terms, 0), self.influence())
        residuals, target = self.likelihood.residuals, self.likelihood.target
        multipliers = stream.child(0).normal((len(residuals.values), count), target.dtype) / residuals.size

        # Under an elliptical law, E z⁴/3 multiplies the variance of a sample correlation.
        squares = residuals.values**2
        kurtosis = (residuals.mean(squares**2) / residuals.mean(squares) ** 2).mean() / 3
        days = residuals.size / (kurtosis * self._multiplier() ** 2)
        roots = plausible_correlation_roots(matrices.cholesky(target), days, stream.child(1), count)
        roots *= jnp.sqrt(matrices.diagonal(target))[:, None, None]
        return self.moved_laws(
            margin_steps=matmul(influence.margins.swapaxes(1, 2), multipliers),
            free_steps=matmul(influence.free.T, multipliers),
            targets=jnp.einsum("ijl,kjl->ikl", roots, roots, precision="highest"),
        )


def _margin_influence(fit: Filter, series: Sample) -> tuple[Array, Array]:
    """Each day's influence on the coordinates of one margin, and the derivatives of its residual in them."""
    if not len(fit.free):
        return (jnp.zeros((len(series.values), 0), fit.free.dtype),) * 2

    def residuals_and_densities(free: Array) -> tuple[Array, Array]:
        means, variances = fit.dynamics.recursion(free).states(series)[0]
        densities = VolatilityLikelihood(fit.dynamics, series).log_densities(free)
        # The derivative of rsqrt has the cube of the volatility, which float32 may not hold.
        return (series.values - means) / jnp.sqrt(variances), densities

    _, (residual_slopes, scores) = with_jacobian(residuals_and_densities, fit.free)
    # A margin whose information is singular counts as known; the fit has a note on that.
    inverse_information = jnp.where(jnp.isfinite(fit.inverse_information).all(), fit.inverse_information, 0)
    return series.masked(matmul(scores, inverse_information * series.size)), series.masked(residual_slopes)


def _later_residuals(fit: Filter, series: Sample) -> Array:
    later: Later = fit.later  # type: ignore[assignment]
    first = replace(fit, later=None).next_day(series).state
    means, variances = fit.recursion.through(first, later.values, later.present)
    return (later.values - means) * lax.rsqrt(variances)
