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
            raise kind(
                f"{self!r} is given one column of the sample at a time, here of shape {sample.values.shape}, and "
                f"failed on it: {error} For a function of a whole table, let the sample be the rows' numbers: "
                "pass `lambda rows: fn(jnp.asarray(table)[rows.astype(int)])`, and call it on range(len(table))"
            ) from error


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
