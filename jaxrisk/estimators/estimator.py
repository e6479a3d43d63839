"""The base class of all estimators."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.compilation.jit import tuned_jit
from jaxrisk.core.inputs import as_key, as_sample, one_of
from jaxrisk.core.labels import require_date_order
from jaxrisk.core.lanes import over_columns
from jaxrisk.core.named import Named, OneOrNamed, checked_each, each, parts_of
from jaxrisk.core.pytree import Module, as_pytree_callable, cast, is_traced
from jaxrisk.estimators.estimate import Estimate
from jaxrisk.measures.level import loosen_levels
from jaxrisk.measures.measure import Measure
from jaxrisk.numerics.random.streams import Stream

Measures = Callable[..., Any] | Mapping[str, Callable[..., Any]]  # a measure or function of a law, or several by name
Resampler = tuple[int, Callable[[Array, Any], OneOrNamed[Estimate]]]
Sliding = tuple[Callable[[Array], OneOrNamed[Estimate]], int]


class Estimator(Module):
    """A pure function from a sample to an `Estimate`. Subclasses write `_estimate` for a single sample."""

    measure: Any
    _observation_ndim = 0
    _is_time_series = False

    def __call__(
        self, sample: Any, key: Array | None = None, *, stderr: bool = True, nan_policy: str = "propagate"
    ) -> Any:
        """Estimate from observations on axis 0; further axes are separate samples.

        `stderr=False` skips the standard error. A NaN gives NaN and `ok=False`, unless `nan_policy` is "omit", which
        drops it from a single concrete sample, or "raise". A dict of measures gives a dict of estimates, from one fit.
        """
        if self._is_time_series:
            require_date_order(sample, "sample")
        x = under_policy(as_sample(sample), nan_policy, self._observation_ndim)
        self._check_shape(x.shape)
        if not is_traced(x):
            self._check(np.asarray(x))
        key = as_key(key, type(self).__name__) if self._needs_key or key is not None else None
        return _estimate_columns(self, x, key if self._needs_key else None, errors=bool(stderr))

    def _estimate(self, x: Array, key: Any, errors: bool) -> OneOrNamed[Estimate]:
        raise NotImplementedError

    @property
    def _names(self) -> tuple[str, ...] | None:
        """Those of a dict of measures."""
        return tuple(self.measure) if isinstance(self.measure, Named) else None

    @property
    def _needs_key(self) -> bool:
        return False

    @property
    def _fewest(self) -> int:
        """The smallest sample that the estimator accepts."""
        return 2

    def _check_shape(self, shape: tuple[int, ...], name: str = "sample") -> None:
        if shape[0] < self._fewest:
            raise ValueError(
                f"{name} has {shape[0]} observation{'s' * (shape[0] != 1)}, "
                f"and {type(self).__name__} needs at least {self._fewest}"
            )

    def _check(self, x: np.ndarray) -> None:
        """Raise for concrete data that cannot give an estimate."""

    def _check_series(self, x: np.ndarray) -> None:
        """Raise for a concrete series of which no window can give an estimate; other windows fail alone."""

    def _work(self, shape: tuple[int, ...]) -> int:
        """The number of elements in the largest array of one estimate, from which drivers size their chunks."""
        return math.prod(shape)

    def _step_work(self, shape: tuple[int, ...]) -> int:
        """The elements that the innermost loop handles at a time, which tells whether optimising it pays."""
        return self._work(shape)

    def _target(self) -> Any:
        """The function of a law that is estimated, if there is one."""
        return self.measure

    def _in_unit(self, unit: Array) -> "Estimator | None":
        """The estimator that gives, from a sample of Z, this one's measure of unit·Z over unit; None if unknown."""
        measure = self._target()
        if not all(isinstance(part, Measure) for part in parts_of(measure)):
            return None
        return self._replace(measure=each(lambda part: part._in_unit(unit), measure))

    def _for_data_in(self, shift: Array, factor: Array) -> "Estimator":
        """This estimator for the data shift + factor·Z, with any setting in the units of Z moved along."""
        return self

    def _check_resampling(self) -> None:
        """Raise if a bootstrap would not show this estimator's error."""

    def _resampler(self, x: Array) -> Resampler:
        """How many units a bootstrap draws from, and the estimate from a vector of their indices and a key."""
        return len(x), lambda indices, key: estimate_one(self, x.at[indices].get(mode="promise_in_bounds"), key, False)

    def _resampled_values(self, x: Array, stream: Stream, count: int) -> OneOrNamed[Array] | None:
        """A faster way to the values on `count` independent resamples, if there is one."""
        return None

    def _sliding(self, window: int, errors: bool) -> Sliding | None:
        """A faster way to roll, if there is one, and its `_work`.

        The function maps 2·window days, with lanes on the last axis, to the estimates of the first `window` windows.
        """
        return None


def under_policy(x: Any, nan_policy: str, observation_ndim: int) -> Any:
    if one_of(nan_policy, "nan_policy", ("propagate", "omit", "raise")) == "propagate":
        return x
    if is_traced(x):
        raise TypeError(f"nan_policy={nan_policy!r} needs concrete data; drop the NaN before jit or vmap")
    missing = np.isnan(np.asarray(x))
    if not missing.any():
        return x
    if nan_policy == "raise":
        raise ValueError(f"sample holds NaN at row {np.argwhere(missing)[0, 0]}; drop it, or use nan_policy='omit'")
    if x.ndim > 1 + observation_ndim:
        raise ValueError("nan_policy='omit' would leave columns of different lengths; estimate each column alone")
    return np.asarray(x)[~missing.reshape(len(x), -1).any(axis=1)]


def estimate_one(estimator: Estimator, x: Array, key: Any, errors: bool) -> OneOrNamed[Estimate]:
    """The estimate from one sample, in the sample's precision."""
    estimate = cast(estimator, x.dtype)._estimate(x, key, errors)
    return estimate if errors else each(lambda one: one._replace(stderr=jnp.full_like(one.value, jnp.nan)), estimate)


def _total_work(estimator: Estimator, x: Array, key: Any, errors: bool) -> int:
    split = 1 + estimator._observation_ndim
    return estimator._step_work(x.shape[:split]) * math.prod(x.shape[split:])


@functools.partial(tuned_jit, static_argnames=("errors",), work=_total_work)
def _estimate_columns(estimator: Estimator, x: Array, key: Any, errors: bool) -> OneOrNamed[Estimate]:
    columns = x.shape[1 + estimator._observation_ndim :]
    if key is not None and columns:
        key = Stream.from_key(key).fold(0, np.arange(np.prod(columns), dtype=np.uint32).reshape(columns)).to_key()
    return over_columns(lambda x, key: estimate_one(estimator, x, key, errors), len(columns))(x, key)


def as_function_of_law(measure: Measures) -> Any:
    """A measure, a function of a law or a dict of them, ready for `jit`. Another level then compiles nothing."""

    def one(part: Any) -> Any:
        if isinstance(part, Estimator):
            raise TypeError(f"measure must be a measure such as VaR(0.99), got the estimator {part!r}")
        return loosen_levels(as_pytree_callable(part, "measure"))

    return checked_each(one, measure, "measure")


def scalar(estimate: Estimate, estimator: Estimator) -> Estimate:
    if estimate.value.shape != ():
        raise ValueError(
            f"{estimator!r} must give one number for each sample, got shape {estimate.value.shape}; "
            "pass a dict of measures, or one estimator for each"
        )
    return estimate
