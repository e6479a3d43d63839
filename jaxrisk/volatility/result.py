"""What a volatility model's `fit` returns."""

import functools
import operator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core import padding
from jaxrisk.core.named import Named
from jaxrisk.core.pytree import derived, is_traced, replace
from jaxrisk.processes.process import Process, checked_process
from jaxrisk.results.fitted import Fitted
from jaxrisk.volatility.innovations import INNOVATIONS
from jaxrisk.volatility.process import VolatilityProcess, warn_if_far


class VolatilityFit(Fitted, padding.ByObservation):
    """A filtered series, in the series' own units; see `Volatility.fit`. Each of its `params` reads as a field too."""

    _static = ("_day_axis",)

    volatility: Array
    residuals: Array
    next_mean: Array
    next_volatility: Array
    _errors: dict[str, Array]
    _model: Any
    _day_axis: int

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("params", ()):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        return self.params[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.params]

    @property
    def process(self) -> Process:
        """The fitted model as a process, with the columns as its batch. One that is not stationary raises.

        It warns if its stationary volatility is far from the series' own.
        """
        innovations, params = INNOVATIONS[self._model.innovations], self.params
        shape = innovations.shape_of(params)
        own = {name: value for name, value in params.items() if name not in ("df", *innovations.parameters(shape))}
        law = innovations.law(jnp.zeros_like(self.loglik), jnp.ones_like(self.loglik), shape)
        usual = jnp.exp(2 * jnp.nanmean(jnp.log(self.volatility), self._day_axis))
        process = VolatilityProcess(self._model, own, law, usual)
        if not is_traced(checked_process(process)):
            warn_if_far(process, usual)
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

    def _further(self) -> dict[str, Any]:
        mean = {"next_mean": self.next_mean} if self._model.mean == "ar1" else {}
        return mean | {"next_volatility": self.next_volatility}

    def _shown(self) -> dict[str, Array]:
        return {name: self.params[name] for name in self._estimated} | self._further()

    def _without_spare(self, spare: int) -> Self:
        volatility, residuals = (
            padding.shortened(days, spare, self._day_axis) for days in (self.volatility, self.residuals)
        )
        return replace(self, volatility=volatility, residuals=residuals)

    def _with_gaps(self, kept: np.ndarray) -> Self:
        volatility, residuals = (padding.spread(days, kept, np.nan) for days in (self.volatility, self.residuals))
        return replace(self, volatility=volatility, residuals=residuals)


def _to_front(days: Array) -> Array:
    """On the host if small, where a new length compiles nothing."""
    if not padding.is_worth_padding(days):
        return jnp.moveaxis(days, -1, 0)
    return padding.placed_like(np.moveaxis(np.asarray(days), -1, 0), days)


def days_first(fit: VolatilityFit) -> VolatilityFit:
    volatility, residuals = (_to_front(days) for days in (fit.volatility, fit.residuals))
    return replace(fit, volatility=volatility, residuals=residuals, _day_axis=0)
