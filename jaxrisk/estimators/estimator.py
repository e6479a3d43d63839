"""The base class of all estimators."""

import functools
import math
import types
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxrisk.core.pytree import Extensible, capability, derived, replace
from jaxrisk.core.shortcuts import withdraw
from jaxrisk.core.types import Data
from jaxrisk.core.user_code.origin import is_user_defined
from jaxrisk.core.user_code.watching import NEEDS_VALUES, watched
from jaxrisk.data.columns import Rules
from jaxrisk.data.sample import Later, Sample
from jaxrisk.estimators.calling import estimate_columns, estimate_one
from jaxrisk.estimators.coverage_warnings import ObservedData
from jaxrisk.estimators.importance import estimate_by_ratios
from jaxrisk.measures.measure import Measure, Measures
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.reporting.named import Named, OneOrNamed, each, parts_of
from jaxrisk.reporting.status import Caveat
from jaxrisk.results.estimate import Estimate, Estimates, blamed_on, explained

# What holds for an estimator need not for a subclass that computes something else.
_SHORTCUTS = (
    "takes_weights",
    "takes_ratios",
    "takes_gaps",
    "check_weighted",
    "pads",
    "in_unit",
    "resampler",
    "resampled_values",
    "sliding",
    "check_interval",
)
_FOR_SEVERAL = (
    "make one call for each figure, or pass the measures themselves, such as {'var': VaR(0.99), 'es': ES(0.99)}, "
    "or write a subclass of Estimator whose `measure` is such a dict"
)


class Work(NamedTuple):
    """The size of one estimate, in array elements."""

    largest: int  # in its largest array, which sets the size of a chunk of columns or replications
    step: int  # in a step of its innermost loop, which tells whether optimising pays; kernels' work counts for little


class Resampler(NamedTuple):
    """A bootstrap draws from the rows of `units`, and calls `estimate(rows, count, key)`; see `Sample.taken`."""

    units: Sample
    estimate: Callable[[Array, int | Array | None, Array], Estimates]
    restrict: Callable[[Array], Array] = lambda rows: rows  # applied to the rows that were drawn


class Sliding(NamedTuple):
    """`estimates` maps 2·window days, with lanes on the last axis, to those of the first `window` windows."""

    estimates: Callable[[Array], Estimates]
    work: int


class Estimator(Extensible):
    """A pure function from a sample to an `Estimate`. To add one, write `of_sample`.

    It is then batched over columns, compiled and differentiated, and goes into `replicate`, `rolling`, `Bootstrap` and
    `Filtered`. Attributes that are arrays or measures may be traced; any other is a setting, which compiles anew.

    Attributes:
        measure: what is estimated, which gives `replicate` its truth. With a dict, `of_sample` returns one too.
        fewest: the smallest sample that it accepts.
        needs_key: whether it draws random numbers.
        takes_weights: whether `of_sample` goes by `sample.weights`, as `sample.mean` does.
        takes_gaps: whether it ignores the rows after `sample.count`; by default `takes_weights`. Then
            `nan_policy="omit"` works under `jit` and in `rolling`, and samples of many lengths share a few programs.
        in_time_order: whether the order of the observations matters.

    Returns:
        An estimator; see `__call__`. On losses that are positive and on axis 0, it gives an `Estimate` with the
        columns' shape, or a dict of them for a dict of measures.

    >>> import jaxrisk as risk
    >>> class Mean(risk.Estimator):
    ...     takes_weights = True
    ...     def of_sample(self, sample, key, errors):
    ...         return risk.Estimate(sample.mean(sample.values), sample.stderr(sample.values))
    >>> print(Mean()([1.0, 2.0, 4.0], weights=[2, 1, 1]).value)
    2.0

    Reference:
        docs/extending.md.
    """

    measure: Any = None
    fewest: int = 2
    needs_key: bool = False
    takes_weights: bool = False
    takes_ratios = False  # whether it is the measure of the sample itself, which likelihood ratios give too
    in_time_order: bool = False
    observation_ndim: int = 0  # the axes of one observation
    searches_interval: bool = False  # whether it was asked for an interval that it finds along with the value
    fitter: Any = None  # what fits its law to a sample, if that is how it estimates

    @derived
    def takes_gaps(self) -> bool:
        return self.takes_weights

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        withdraw(cls, Estimator, ["of_sample"], _SHORTCUTS)
        if is_user_defined(cls):
            measure = vars(cls).get("measure")
            if isinstance(measure, Mapping):
                cls.measure = Named(measure)
            elif isinstance(measure, types.FunctionType):  # or it would be bound as a method
                cls.measure = staticmethod(measure)

    @classmethod
    def _wrapped(cls, name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        if name == "of_sample":
            return returning_estimates(watched(method))
        if name in ("__call__", "in_unit", "for_data_in", "resampled_values", "of_later_day"):
            return watched(method)
        return method

    def __setattr__(self, name: str, value: object) -> None:
        if name == "measure" and isinstance(value, Mapping):
            value = Named(value)
        super().__setattr__(name, value)

    def __call__(
        self,
        sample: Data,
        key: Array | None = None,
        *,
        stderr: bool = True,
        nan_policy: str = "propagate",
        weights: Data | None = None,
        likelihood_ratios: Data | None = None,
    ) -> Estimates:
        """Estimate from each column of a sample.

        Args:
            sample: losses, positive for a loss, on axis 0. Further axes are separate samples.
            key: for an estimator that draws random numbers.
            stderr: False skips the standard error.
            nan_policy: under "propagate" a NaN gives NaN and `ok=False`. "omit" leaves it out, so that columns may
                differ in length, and "raise" refuses it.
            weights: the observations' relative probabilities: a vector, or an array shaped like the sample.
            likelihood_ratios: in place of `weights`, those of your own importance sampling, which are not normalised.
                Only `Empirical` of VaR or ES takes them.

        Returns:
            An `Estimate` with the columns' shape; or for a dict of measures a dict of them, from one fit.
        """
        if likelihood_ratios is not None:
            return estimate_by_ratios(self, sample, likelihood_ratios, bool(stderr), nan_policy, weights)
        return estimate_columns(self, sample, key, bool(stderr), nan_policy, weights)

    def of_sample(self, sample: Sample, key: Array | None, errors: bool) -> Estimates:
        """The `Estimate`, or just the value, from one sample, in `jax.numpy`. Without `errors` no stderr is needed.

        Args:
            sample: one column of the data, with its weights.
            key: a random key if the estimator `needs_key`.
            errors: whether the standard error is wanted.

        Returns:
            One result, positive for a loss; or a dict of them with the same names, if `measure` is a dict.
        """
        raise NotImplementedError(f"{type(self).__name__} must define of_sample(self, sample, key, errors)")

    def check(self, x: np.ndarray) -> None:
        """Raise a `ValueError` for concrete and complete data that cannot give an estimate; by default never.

        Args:
            x: the losses, with the observations on axis 0 and all columns at once.
        """

    @derived
    def method_name(self) -> str:
        return type(self).__name__

    @property
    def target(self) -> Measures | None:
        """The function of the observations' law that is estimated, if there is one."""
        return self.measure

    @derived
    def filters_between_refits(self) -> bool:
        return type(self).of_later_day is not Estimator.of_later_day

    @derived
    def rules(self) -> Rules:
        return Rules(self.fewest, self.observation_ndim, self.in_time_order)

    @capability
    def check_shape(self, shape: tuple[int, ...], name: str) -> None:
        """Raise for a sample, called `name`, that has the wrong shape."""
        if shape[0] < self.fewest:
            observations = "observation" if shape[0] == 1 else "observations"
            raise ValueError(
                f"{name} has {shape[0]} {observations}, and {type(self).__name__} needs at least {self.fewest}"
            )

    @capability
    def check_series(self, x: np.ndarray) -> None:
        """Raise for concrete data of which no window or column can give an estimate; the others fail alone."""

    @capability
    def check_interval(self, evidence: ObservedData) -> None:
        """Warn if the interval is known not to hold for these concrete data."""

    @capability
    def check_weighted(self) -> None:
        """Raise if weights have no meaning for it."""
        if not self.takes_weights:
            raise TypeError(f"{self!r} takes no weights; a subclass of Estimator that sets takes_weights does")
        for measure in parts_of(self.measure):
            if hasattr(measure, "check_weighted"):
                measure.check_weighted()

    @capability
    def check_resampling(self) -> None:
        """Raise if a bootstrap would not show its error."""

    @capability
    def check_later(self) -> None:
        """Raise if it cannot forecast the days between one fit and the next."""

    @capability
    def of_later_day(self, sample: Sample, later: Later, key: Array | None, errors: bool) -> Estimates:
        """The forecast from a fit to `sample` once `later.day` of `later.values` have passed; by default unchanged."""
        return self.of_sample(sample, key, errors)

    @capability
    def work(self, shape: tuple[int, ...]) -> Work:
        """The elements in the largest array of one estimate, and in a step of its innermost loop."""
        return Work(math.prod(shape), math.prod(shape))

    @capability
    def pads(self, rows: int) -> bool:
        """Whether a direct call may lengthen a sample of this many rows."""
        return self.takes_gaps

    @capability
    def in_unit(self, unit: Array) -> "Estimator | None":
        """The estimator that gives, from a sample of Z, this one's measure of unit·Z over unit; None if unknown."""
        return None

    @capability
    def for_data_in(self, shift: Array, factor: Array) -> "Estimator":
        """This estimator for the data shift + factor·Z, with any setting in the units of Z moved along."""
        return self

    @capability
    def resampler(self, sample: Sample) -> Resampler:
        """What a bootstrap draws from, and how it estimates from that. By default the observations themselves."""
        return Resampler(sample, lambda rows, count, key: estimate_one(self, sample.taken(rows, count), key, False))

    @capability
    def resampled_values(self, sample: Sample, stream: Stream, count: int) -> OneOrNamed[Array] | None:
        """A faster way to the values on `count` independent resamples; None if there is none."""
        return None

    @capability
    def sliding(self, window: int, errors: bool, omit: bool) -> Sliding | None:
        """A faster way to roll than window by window; None if there is none."""
        return None


class MeasureEstimator(Estimator):
    """It learns a law from the sample, and takes its `measure`."""

    takes_weights = True

    def in_unit(self, unit: Array) -> Estimator | None:
        rescaled = each(lambda measure: measure.in_unit(unit) if isinstance(measure, Measure) else None, self.measure)
        if any(measure is None for measure in parts_of(rescaled)):
            return None
        return replace(self, measure=rescaled)


def returning_estimates(of_sample: Callable[..., Any]) -> Callable[..., Estimates]:
    """Wrap a user's `of_sample`: check its result, and give that the status and notes of the library's estimates."""

    @functools.wraps(of_sample)
    def call(estimator: Estimator, sample: Sample, key: Array | None, errors: bool) -> Estimates:
        try:
            result = of_sample(estimator, sample, key, errors)
        except NEEDS_VALUES as error:
            raise TypeError(
                f"the estimator {estimator!r} cannot be compiled; write it with jax.numpy, "
                "and use jnp.where in place of `if`"
            ) from error
        names = names_in(estimator)
        returned_names = set(result) if isinstance(result, Mapping) else None
        expected_names = names and set(names)
        if returned_names != expected_names:
            wanted = f"a dict with the names {list(names)}" if names else f"one estimate, not a dict; {_FOR_SEVERAL}"
            raise TypeError(f"the estimator {estimator!r} must return {wanted}")

        def as_estimate(returned: Estimate | Array) -> Estimate:
            if isinstance(returned, tuple | list):
                raise TypeError(f"the estimator {estimator!r} must return one estimate, not several; {_FOR_SEVERAL}")
            estimate = returned if isinstance(returned, Estimate) else Estimate(returned)
            estimate = blamed_on(estimate, sample.values)
            return explained(estimate, Caveat.NO_FORMULA) if errors else estimate

        if names:
            result = Named((name, result[name]) for name in names)
        return each(as_estimate, result)

    return call


def names_in(estimator: Estimator) -> tuple[str, ...] | None:
    """The names in its dict of measures; None if it has a single measure."""
    return tuple(estimator.measure) if isinstance(estimator.measure, Named) else None


def scalar(estimate: Estimate, estimator: Estimator) -> Estimate:
    """The estimate, which must be a single number."""
    if estimate.value.shape != ():
        raise ValueError(
            f"{estimator!r} must give one number for each sample, got shape {estimate.value.shape}; {_FOR_SEVERAL}"
        )
    return estimate
