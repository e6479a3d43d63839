"""Each factor under its own volatility model: the first stage of `GarchCopula` and of `DCC`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.data.sample import Sample
from jaxrisk.laws.law import Law
from jaxrisk.reporting.status import Caveat, caveats_where, status_and_caveats
from jaxrisk.timeseries.estimation.filter import Filter, filter_series
from jaxrisk.timeseries.models.model import Volatility
from jaxrisk.timeseries.recursion import Recursion, State


class Margin(NamedTuple):
    """A factor's change tomorrow is mean + sd·innovation, and the `recursion` leads on from there."""

    mean: Array
    sd: Array
    innovations: Law  # standardised
    recursion: Recursion


def checked_volatility(volatility: Volatility | None, default: Volatility) -> Volatility:
    if not isinstance(volatility, Volatility | None):
        raise TypeError(f"volatility must be a model such as Garch(), got {volatility!r}")
    return default if volatility is None else volatility


def filter_each(volatility: Volatility, changes: Sample, forecast_only: bool) -> Filter:
    """The factors lead in every leaf."""
    return jax.vmap(lambda x: filter_series(volatility, changes.with_values(x), forecast_only), 1)(changes.values)


def verdict_on(fits: Filter) -> tuple[Array, Array, Array]:
    """The status and the caveats of all factors' fits together, and which of them have that status as a failure."""
    statuses, _ = status_and_caveats(fits.result)
    is_singular = ~jnp.isfinite(fits.covariance).all()
    caveats = caveats_where((True, jnp.bitwise_or.reduce(fits.caveats)), (is_singular, Caveat.WITHOUT_MODEL_ERROR))
    return statuses.max(), caveats, (statuses == statuses.max()) & ~fits.result.ok


def _margin(fit: Filter, free: Array, mean: Array, sd: Array) -> Margin:
    innovations = fit.dynamics.law(free, 0.0, 1.0).with_batch_shape(())
    return Margin(mean, sd, innovations, fit.dynamics.recursion(free))


def margin_of(fit: Filter, series: Sample) -> Margin:
    mean, variance = fit.next_day(series).state
    return _margin(fit, fit.free, mean, jnp.sqrt(variance))


def moved_margins(fit: Filter, series: Sample, steps: Array) -> Margin:
    """One factor's margins after each column of `steps` in the coordinates of its fit, on a last axis.

    Tomorrow's mean and log volatility are linearised in the parameters, and the parameters are kept within their
    bounds, so that no draw leaves the stationary region.
    """
    if not len(fit.free):
        return jax.vmap(lambda _: margin_of(fit, series), 1, -1)(steps)
    (mean, variance), slopes = fit.next_day(series)
    low, high, _ = np.array(fit.dynamics.coordinates, mean.dtype).T

    def moved(step: Array) -> Margin:
        shift = (slopes.mean * step).sum()
        growth = (slopes.variance * step).sum() / variance
        sd = jnp.sqrt(variance) * jnp.exp(growth / 2)
        return _margin(fit, jnp.clip(fit.free + step, low, high), mean + shift, sd)

    return jax.vmap(moved, 1, -1)(steps)


def changes_along(margins: Margin, residuals: Array) -> Array:
    """The changes that follow from standardised residuals, both of shape (days, factors, draws)."""
    if len(residuals) == 1:
        return margins.mean[None, :, None] + margins.sd[None, :, None] * residuals

    def of_factor(margin: Margin, z: Array) -> Array:
        return margin.recursion.simulate(State(margin.mean, margin.sd**2), z)

    return jax.vmap(of_factor, (0, 1), 1)(margins, residuals)
