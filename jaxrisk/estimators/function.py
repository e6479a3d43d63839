"""Estimators that are made of something else: a user's plain function, a measure, or another estimator."""

import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from jax import Array

from jaxrisk.core.pytree import as_pytree_callable, derived
from jaxrisk.core.types import Number
from jaxrisk.data.sample import Sample
from jaxrisk.estimators.empirical import Empirical
from jaxrisk.estimators.estimator import Estimator, returning_estimates
from jaxrisk.measures.measure import Measure
from jaxrisk.results.estimate import Estimate


class FunctionEstimator(Estimator):
    """A user's `fn(sample)` or `fn(sample, key)`, which returns a number or an `Estimate`."""

    fewest = 1

    def __init__(self, fn: Callable[..., Number | Estimate]) -> None:
        self.fn = as_pytree_callable(fn, "estimator")
        try:
            self.takes_key = "key" in inspect.signature(fn).parameters
        except (TypeError, ValueError):
            self.takes_key = False

    def __repr__(self) -> str:
        return repr(self.fn)

    @derived
    def needs_key(self) -> bool:
        return self.takes_key

    @derived
    def method_name(self) -> str:
        return repr(self)

    @returning_estimates
    def of_sample(self, sample: Sample, key: Array | None, errors: bool) -> Number | Estimate:
        try:
            return self.fn(sample.values, key=key) if self.takes_key else self.fn(sample.values)
        except (IndexError, TypeError, ValueError) as error:
            is_about_shapes = re.search("shape|ndices|dimension|axis", str(error))
            if not is_about_shapes or "cannot be compiled" in str(error):
                raise
            kind = next(kind for kind in (IndexError, TypeError, ValueError) if isinstance(error, kind))
            raise kind(self._about_shape(sample.values.shape, error)) from error

    def _about_shape(self, shape: tuple[int, ...], error: Exception) -> str:
        return (
            f"{self!r} is given one column of the sample at a time, here of shape {shape}, and failed on it: "
            f"{error} For a function of a whole table, pass Multivariate({self!r})"
        )


class Multivariate(FunctionEstimator):
    """The estimator fn(table) of a whole table, whose rows are the observations and whose columns belong together.

    So `Bootstrap` resamples whole rows, in blocks too, `rolling` gives it each window of rows, and `replicate` draws
    its tables from a joint law or a process of several factors.

    Args:
        fn: `fn(table)` or `fn(table, key)` in `jax.numpy`, for a table of shape (observations, columns). It returns a
            number or an `Estimate`.

    Returns:
        An estimator, called as in `Estimator.__call__` on a table; any further axes are separate tables. It has no
        standard error unless `fn` gives one. `nan_policy="omit"` drops each row that holds a NaN.

    >>> import jax, jax.numpy as jnp, numpy as np, jaxrisk as risk
    >>> table = np.random.default_rng(0).normal(size=(400, 2))
    >>> correlation = risk.Multivariate(lambda x: jnp.corrcoef(x.T)[0, 1])
    >>> print(f"{risk.Bootstrap(correlation)(table, key=jax.random.key(0)).stderr:.2f}")
    0.05

    Reference:
        Efron and Tibshirani (1993), An Introduction to the Bootstrap.
    """

    observation_ndim = 1

    def __init__(self, fn: Callable[..., Number | Estimate]) -> None:
        if isinstance(fn, Estimator | Measure):
            raise TypeError(f"fn must be a function of a table, such as `lambda x: measure(x @ weights)`; got {fn!r}")
        super().__init__(fn)

    def __repr__(self) -> str:
        return f"Multivariate({self.fn!r})"

    def check_shape(self, shape: tuple[int, ...], name: str) -> None:
        if len(shape) < 2:
            raise ValueError(f"{name} must be a table of shape (observations, columns) for {self!r}, got {shape}")

    def _about_shape(self, shape: tuple[int, ...], error: Exception) -> str:
        return f"{self!r} failed on a table of shape {shape}: {error}"


# An estimator; a measure or a dict of them, for `Empirical`; or `fn(sample)` or `fn(sample, key)`.
EstimatorLike: TypeAlias = Estimator | Measure | Mapping[str, Measure] | Callable[..., Number | Estimate]


def as_estimator(estimator: EstimatorLike) -> Estimator:
    """An estimator as it is, a measure or a dict of them as its empirical estimator, and any other function wrapped."""
    if isinstance(estimator, Estimator):
        return estimator
    return Empirical(estimator) if isinstance(estimator, Measure | Mapping) else FunctionEstimator(estimator)


class Wrapper(Estimator):
    """It is built around another `estimator`, and has its measures."""

    estimator: Estimator

    @derived
    def measure(self) -> Any:
        return self.estimator.measure

    @derived
    def searches_interval(self) -> bool:
        return self.estimator.searches_interval

    def check_weighted(self) -> None:
        self.estimator.check_weighted()
