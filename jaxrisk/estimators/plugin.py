"""The measure of a fitted law."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxrisk.core.pytree import derived, replace
from jaxrisk.core.types import Number
from jaxrisk.data.sample import Sample
from jaxrisk.estimators.coverage_warnings import ObservedData, warn_of_steps
from jaxrisk.estimators.estimator import Estimator, MeasureEstimator, Work
from jaxrisk.inference.family.fitter import Fitter, LawOf
from jaxrisk.inference.plugged import measures_of_family
from jaxrisk.laws.law import Law
from jaxrisk.measures.measure import Measures, as_function_of_law
from jaxrisk.results.estimate import Estimates


class PlugIn(MeasureEstimator):
    """Fit a family, then take the measure of the fitted law, with stderr² = Cᵀ·B·C/n by autodiff.

    The fit is that of `fit`. One that fails gives NaN, `ok=False` and a `reason`; so does one that collapses onto tied
    losses.

    Args:
        measure: a measure or any function of a law, or a dict of them.
        family: a subclass of `Law` with constraints, such as `GEV`.
        method: "mle" or "moments".
        covariance: "model" takes B from the observed information, or the fitted law's moments. "sandwich" takes it from
            the sample's scores or moments, and holds for a wrong family too. Unequal weights take the sandwich.
        fixed: known values of parameters, by name.
        interval: "delta" is value ± z·stderr. "profile" holds the values whose profile likelihood is within z²/2 of its
            maximum. "rstar" corrects that for a small sample, and needs "mle", "model" and no weights. "best" is the
            last of these that applies. An end that the data cannot bound is inf; a failed search gives `ok=False`.

    Returns:
        An estimator, called as in `Estimator.__call__`, with `weights=` and `nan_policy=`, on losses that are positive
        and on axis 0. It gives an `Estimate` with the columns' shape, or a dict of them for a dict of measures. The
        estimate also has `law`, `gradient` (C) and `covariance` (B/n), in the order of the family's parameters.

    >>> import jaxrisk as risk
    >>> estimate = risk.PlugIn(risk.VaR(0.99), risk.Exponential)([1.0, 2.0, 3.0, 2.0])
    >>> print(f"{estimate.value:.3f} ± {estimate.stderr:.3f}", estimate.law)
    9.210 ± 4.605 Exponential(rate=0.5)

    Reference:
        van der Vaart (1998), Asymptotic Statistics.
        Fraser, Reid and Wu (1999), A simple general formula for tail probabilities for frequentist and Bayesian
            inference.
    """

    interval = "delta"

    def __init__(
        self,
        measure: Measures,
        family: type[Law],
        method: str = "mle",
        *,
        covariance: str = "model",
        fixed: Mapping[str, Number] | None = None,
        interval: str = "delta",
    ) -> None:
        self.measure = as_function_of_law(measure)
        self.fitter = Fitter(family, method, covariance, fixed)
        self.fitter.interval_for(interval)
        self.interval = interval

    def __getattr__(self, name: str) -> Any:
        """The fit's settings read as the estimator's own."""
        if name not in ("family", "method", "covariance", "fixed"):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        return getattr(self.fitter, name)

    def __repr__(self) -> str:
        settings = repr(self.fitter)[len("Fitter(") : -1]
        if self.interval != "delta":
            settings += f", interval={self.interval!r}"
        return f"{type(self).__name__}(measure={self.measure!r}, {settings})"

    @derived
    def fewest(self) -> int:
        return self.fitter.fewest

    @derived
    def method_name(self) -> str:
        return self.fitter.method_name

    @derived
    def searches_interval(self) -> bool:
        return self.fitter.interval_for(self.interval) != "delta"

    def check_weighted(self) -> None:
        super().check_weighted()
        self.fitter.interval_for(self.interval, weighted=True)

    def check(self, x: np.ndarray) -> None:
        self.fitter.check(x)

    def check_interval(self, evidence: ObservedData) -> None:
        if self.fitter.family.is_count and not self.searches_interval:
            warn_of_steps(self.measure)

    def work(self, shape: tuple[int, ...]) -> Work:
        size = shape[0] if self.fitter.method == "moments" else 2 * shape[0]
        return Work(size, size)

    def for_data_in(self, shift: Array, factor: Array) -> Estimator:
        return replace(self, fitter=self.fitter.for_data_in(shift, factor))

    def of_sample(self, sample: Sample, key: Array | None, errors: bool) -> Estimates:
        interval = self.fitter.interval_for(self.interval, sample.is_weighted) if errors else "delta"
        if interval == "delta":
            fit, surface = self.fitter(sample), None
        else:
            fit, surface = self.fitter.with_surface(sample)
        return measures_of_family(self.measure, LawOf(self.fitter.family), fit, surface, errors, interval)
