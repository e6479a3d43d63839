"""A user's plain function, or a measure, as an estimator."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax import Array

from jaxrisk.core.pytree import as_pytree_callable
from jaxrisk.core.status import Caveat
from jaxrisk.estimators.empirical import Empirical
from jaxrisk.estimators.estimate import Estimate
from jaxrisk.estimators.estimator import Estimator
from jaxrisk.measures.measure import Measure


class FunctionEstimator(Estimator):
    """A user's `fn(sample)` or `fn(sample, key)`, which returns a number or an `Estimate`."""

    _static = ("takes_key",)

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn = as_pytree_callable(fn, "estimator")
        try:
            self.takes_key = "key" in inspect.signature(fn).parameters
        except (TypeError, ValueError):
            self.takes_key = False

    def __repr__(self) -> str:
        return repr(self.fn)

    @property
    def _names(self) -> None:
        return None

    @property
    def _needs_key(self) -> bool:
        return self.takes_key

    @property
    def _fewest(self) -> int:
        return 1

    def _target(self) -> Any:
        return None

    def _estimate(self, x: Array, key: Any, errors: bool) -> Estimate:
        try:
            result = self.fn(x, key=key) if self.takes_key else self.fn(x)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                f"the estimator {self.fn!r} cannot be compiled; write it with jax.numpy, "
                "and use jnp.where in place of `if`"
            ) from error
        estimate = (result if isinstance(result, Estimate) else Estimate(result))._blaming(x)
        return estimate._explaining(Caveat.NO_FORMULA) if errors else estimate


def as_estimator(estimator: Any) -> Estimator:
    """An estimator as it is, a measure or a dict of them as its empirical estimator, and any other function wrapped."""
    if isinstance(estimator, Estimator):
        return estimator
    return Empirical(estimator) if isinstance(estimator, Measure | Mapping) else FunctionEstimator(estimator)
