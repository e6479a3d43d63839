"""The measure of a fitted law."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxrisk.core.named import each
from jaxrisk.core.pytree import derived, replace
from jaxrisk.core.sample import Sample
from jaxrisk.core.types import Number
from jaxrisk.estimators.estimator import Estimates, Estimator, MeasureEstimator, Measures, Work, as_function_of_law
from jaxrisk.inference.fitter import Fitter, law_of
from jaxrisk.inference.plugged import measure_of_fit
from jaxrisk.laws.law import Law


class PlugIn(MeasureEstimator):
    """Fit a family, then take the measure of the fitted law, with stderr² = Cᵀ·B·C/n by autodiff.

    `measure` is any function of a law, or a dict of them. The fit is that of `fit`.
    `method` is "mle" or "moments". B comes from the "model" (the observed
    information, or the fitted law's moments); `covariance="sandwich"` takes it from the sample's scores or moments,
    and holds for a wrong family too. `fixed` maps parameters to known values. Losses are positive, on axis 0.

    The estimate also has `law`, `gradient` (C) and `covariance` (B/n), in the order of the family's parameters.
    A fit that fails gives NaN, `ok=False` and a `reason`; so does one that collapses onto tied losses.

    >>> import jaxrisk as risk
    >>> estimate = risk.PlugIn(risk.VaR(0.99), risk.Exponential)([1.0, 2.0, 3.0, 2.0])
    >>> print(f"{estimate.value:.3f} ± {estimate.stderr:.3f}", estimate.law)
    9.210 ± 4.605 Exponential(rate=0.5)
    """

    def __init__(
        self,
        measure: Measures,
        family: type[Law],
        method: str = "mle",
        *,
        covariance: str = "model",
        fixed: Mapping[str, Number] | None = None,
    ) -> None:
        self.measure = as_function_of_law(measure)
        self.fitter = Fitter(family, method, covariance, fixed)

    def __getattr__(self, name: str) -> Any:
        """The fit's settings read as the estimator's own."""
        if name not in ("family", "method", "covariance", "fixed"):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        return getattr(self.fitter, name)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(measure={self.measure!r}, {repr(self.fitter).removeprefix('Fitter(')}"

    @derived
    def fewest(self) -> int:
        return self.fitter.fewest

    @derived
    def method_name(self) -> str:
        return self.fitter.method_name

    def check(self, x: np.ndarray) -> None:
        self.fitter.check(x)

    def work(self, shape: tuple[int, ...]) -> Work:
        size = shape[0] if self.fitter.method == "moments" else 2 * shape[0]
        return Work(size, size)

    def for_data_in(self, shift: Array, factor: Array) -> Estimator:
        return replace(self, fitter=self.fitter.for_data_in(shift, factor))

    def of_sample(self, sample: Sample, key: Any, errors: bool) -> Estimates:
        fit, law_at = self.fitter(sample), functools.partial(law_of, self.fitter.family)
        return each(lambda measure: measure_of_fit(measure, law_at, fit, errors), self.measure)
