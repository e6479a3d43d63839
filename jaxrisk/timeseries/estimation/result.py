"""What a volatility model's `fit` returns."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.memory import require_room
from jaxrisk.core.pytree import derived, is_traced, replace
from jaxrisk.data import padding
from jaxrisk.data.constraints import as_interval
from jaxrisk.data.inputs import as_key
from jaxrisk.inference.intervals.likelihood_interval import chosen_interval, remarked_interval
from jaxrisk.measures.measure import Measures, as_function_of_law
from jaxrisk.reporting.named import Named, each
from jaxrisk.reporting.status import status_and_caveats
from jaxrisk.results.estimate import Estimates
from jaxrisk.results.fit import Fit
from jaxrisk.results.report import labelled
from jaxrisk.timeseries.estimation.estimates import (
    FitSummary,
    covariance_of,
    next_day_estimates,
    parameter_estimate,
    paths_from_today,
)
from jaxrisk.timeseries.estimation.maximum import VolatilityMaximum
from jaxrisk.timeseries.estimation.space import FittableModel
from jaxrisk.timeseries.innovations import INNOVATIONS
from jaxrisk.timeseries.process import Process, as_path_shape, checked_process
from jaxrisk.timeseries.volatility_process import VolatilityProcess, warn_if_far


class VolatilityFit(Fit, padding.ByObservation):
    """A filtered series, in the series' own units; see `Volatility.fit`. Each of its `params` reads as a field too."""

    _static = ("_day_axis",)

    volatility: Array
    residuals: Array
    next_mean: Array
    next_volatility: Array
    _errors: dict[str, Array]
    _maximum: VolatilityMaximum
    _first_mean: Array
    _day_axis: int

    def __getattr__(self, name: str) -> Array:
        if name not in vars(self).get("params", ()):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        return self.params[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.params]

    @property
    def _model(self) -> FittableModel:
        return self._maximum.dynamics.model

    @derived
    def covariance(self) -> Array:
        """Of `params`, on two last axes. It is zero for a parameter that is not fitted, or is on its bound."""
        return covariance_of(self._maximum, self.ok, names=tuple(self.params))

    def estimate(self, measure: Measures, *, interval: str = "best") -> Estimates:
        """The next day's risk, as `Filtered` gives it with `parametric=True`, without fitting again.

        Args:
            measure: a measure or any function of a law, or a dict of them.
            interval: "profile", which is the "best", or "delta". r* does not apply.
        """
        measure = as_function_of_law(measure)
        estimates = next_day_estimates(self._summary(), measure, method=self._interval_method(interval))
        at_limit = Named(self._parameters_at_limit())
        estimates = each(lambda estimate: replace(estimate, _at_limit=at_limit), estimates)
        model_name = self._metadata.method or type(self._model).__name__
        metadata = replace(self._metadata, method=f"{model_name}, for the next day")
        return labelled(estimates, measure, metadata)

    def _intervals(self, confidence: float, method: str) -> dict[str, tuple[Array, Array]]:
        method = self._interval_method(method)
        intervals = Named((name, (value, value)) for name, value in self.params.items())
        if not self._errors:
            return intervals
        lows, highs = remarked_interval(parameter_estimate(self._summary(), method=method), confidence)
        for i, name in enumerate(sorted(self._errors)):
            limits = as_interval(self._model.constraints.get(name, "real"))
            has_interval = (method == "profile") | ~jnp.isnan(self._errors[name])
            low, high = (jnp.where(has_interval, jnp.clip(ends[..., i], *limits), jnp.nan) for ends in (lows, highs))
            intervals[name] = low, high
        return intervals

    def _interval_method(self, interval: str) -> str:
        no_profile = "" if self._errors else "a volatility model without parameters"
        return chosen_interval(interval, no_profile, no_rstar="a volatility model")

    def _summary(self) -> FitSummary:
        shocks = _days_last(self.volatility, self._day_axis) * _days_last(self.residuals, self._day_axis)
        status, caveats = status_and_caveats(self)
        return FitSummary(
            maximum=self._maximum,
            shocks=shocks,
            first_mean=self._first_mean,
            next_mean=self.next_mean,
            next_volatility=self.next_volatility,
            status=status,
            caveats=caveats,
        )

    def simulate(self, key: Array, shape: int | Sequence[int]) -> Array:
        """Paths of the coming losses under the model's own innovations, of shape `shape + columns`.

        They start from `next_mean` and `next_volatility`, so the model need not be stationary. Those of
        `process` start in the stationary state instead. Columns are independent, and a fit that failed gives NaN.

        Args:
            key: a JAX random key.
            shape: the days; or a shape with the days first, whose further axes are separate paths.
        """
        shape = as_path_shape(shape)
        require_room(2 * math.prod(shape) * self.loglik.size, f"shape={shape}")
        return paths_from_today(
            self._maximum, self.next_mean, self.next_volatility, as_key(key, "simulate"), shape=shape
        )

    @property
    def process(self) -> Process:
        """The fitted model as a process, with the columns as its batch. One that is not stationary raises.

        It warns if its stationary volatility is far from the series' own.
        """
        innovations = INNOVATIONS[self._model.innovations]
        shape = innovations.shape_of(self.params)
        shape_names = ("df", *innovations.parameters(shape))
        recursion_params = {name: value for name, value in self.params.items() if name not in shape_names}
        law = innovations.law(jnp.zeros_like(self.loglik), jnp.ones_like(self.loglik), shape)
        typical_variance = jnp.exp(2 * jnp.nanmean(jnp.log(self.volatility), self._day_axis))
        process = VolatilityProcess(self._model, recursion_params, law, typical_variance)
        if not is_traced(checked_process(process)):
            warn_if_far(process, typical_variance)
        return process

    @derived
    def stderr(self) -> dict[str, Array]:
        """For each of `params`; zero for one that is not fitted, and NaN for one on its bound."""
        unfitted = jnp.zeros_like(self.loglik)
        return Named((name, self._errors.get(name, unfitted)) for name in self.params)

    def _parameters_at_limit(self) -> dict[str, Array]:
        has_errors = functools.reduce(operator.or_, (~jnp.isnan(error) for error in self._errors.values()), False)
        return {name: jnp.isnan(self._errors[name]) & has_errors for name in self._estimated}

    @property
    def _estimated(self) -> list[str]:
        return [name for name in self.params if name in self._errors]

    def _further(self) -> dict[str, Array]:
        mean = {"next_mean": self.next_mean} if self._model.mean == "ar1" else {}
        return mean | {"next_volatility": self.next_volatility}

    def _shown(self) -> dict[str, Array]:
        return {name: self.params[name] for name in self._estimated} | self._further()

    def _without_padding(self, padding_rows: int) -> Self:
        volatility, residuals = (
            padding.shortened(days, padding_rows, self._day_axis) for days in (self.volatility, self.residuals)
        )
        return replace(self, volatility=volatility, residuals=residuals)

    def _with_gaps(self, kept: np.ndarray) -> Self:
        volatility, residuals = (padding.spread(days, kept, np.nan) for days in (self.volatility, self.residuals))
        return replace(self, volatility=volatility, residuals=residuals)


def _days_last(days: Array, axis: int) -> Array:
    """Move the days to the last axis. A small array is padded with NaN to a usual length, so that few compile."""
    if not padding.is_worth_padding(days):
        return jnp.moveaxis(days, axis, -1)
    host = np.moveaxis(np.asarray(days), axis, -1)
    is_day = np.arange(padding.padded_length(host.shape[-1])) < host.shape[-1]
    return padding.placed_like(padding.spread(host, is_day, np.nan), days)


def _to_front(days: Array) -> Array:
    """Move the days to axis 0. A small array is moved on the host, where a new length compiles nothing."""
    if not padding.is_worth_padding(days):
        return jnp.moveaxis(days, -1, 0)
    return padding.placed_like(np.moveaxis(np.asarray(days), -1, 0), days)


def days_first(fit: VolatilityFit) -> VolatilityFit:
    volatility, residuals = (_to_front(days) for days in (fit.volatility, fit.residuals))
    return replace(fit, volatility=volatility, residuals=residuals, _day_axis=0)
