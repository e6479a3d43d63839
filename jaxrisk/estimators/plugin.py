"""The measure of a fitted law."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.inputs import one_of
from jaxrisk.core.status import Caveat, Status, first_failure, passed
from jaxrisk.estimators.estimate import Estimate
from jaxrisk.estimators.estimator import Estimator, as_function_of_law
from jaxrisk.inference.coordinates import prepare
from jaxrisk.inference.delta import Propagated
from jaxrisk.inference.families import blaming_sample, check_sample, checked_family, checked_fixed, free_parameters
from jaxrisk.inference.likelihood import Fit, fit_likelihood
from jaxrisk.inference.moments import fit_moments, matched_orders
from jaxrisk.laws.law import Law
from jaxrisk.laws.parameters import rescale
from jaxrisk.measures.level import loosen_levels

_FITS: dict[str, Callable[..., Fit]] = {"mle": fit_likelihood, "moments": fit_moments}


class FittedEstimate(Estimate):
    """Also holds the fitted `law`, the measure's `gradient` C in its parameters, and their `covariance` B/n."""

    law: Law
    gradient: Array
    covariance: Array


def measure_of_fit(
    measure: Any,
    law_at: Callable[[Array], Law],
    vector: Array,
    covariance: Array,
    status: Array,
    errors: bool,
    caveats: Any = Caveat.NONE,
) -> FittedEstimate:
    """The measure at fitted parameters, with its delta-method error. A failed fit gives NaN throughout."""

    def or_nan(array: Array) -> Array:
        return jnp.where(status == Status.OK, array, jnp.nan)

    law = law_at(or_nan(vector))
    if not errors:
        return FittedEstimate._of(
            or_nan(measure(law_at(vector))), jnp.nan, status, law=law, gradient=None, covariance=None
        )
    result = Propagated(lambda vector: measure(law_at(vector)), vector, covariance)
    return FittedEstimate._of(
        or_nan(result.value),
        result.stderr,
        status,
        caveats,
        law=law,
        gradient=or_nan(result.gradient),
        covariance=or_nan(covariance),
    )._explaining(Caveat.NO_DERIVATIVE)


class PlugIn(Estimator):
    """Fit a family, then take the measure of the fitted law, with stderr² = Cᵀ·B·C/n by autodiff.

    `measure` is any function of a law. `method` is "mle" or "moments". B comes from the "model" (the observed
    information, or the fitted law's moments); `covariance="sandwich"` takes it from the sample's scores or moments,
    and holds for a wrong family too. `fixed` maps parameters to known values. Losses are positive, on axis 0.

    The estimate also has `law`, `gradient` (C) and `covariance` (B/n), in the order of the family's parameters.
    A fit that fails gives NaN, `ok=False` and a `reason`; so does one that collapses onto tied losses.

    >>> import jaxrisk as risk
    >>> estimate = risk.PlugIn(risk.VaR(0.99), risk.Exponential)([1.0, 2.0, 3.0, 2.0])
    >>> print(f"{estimate.value:.3f} ± {estimate.stderr:.3f}", estimate.law)
    9.210 ± 4.605 Exponential(rate=0.5)
    """

    _static = ("family", "method", "covariance")

    def __init__(
        self,
        measure: Callable[[Any], Any],
        family: type[Law],
        method: str = "mle",
        *,
        covariance: str = "model",
        fixed: Mapping[str, Any] | None = None,
    ) -> None:
        self.measure = loosen_levels(as_function_of_law(measure))
        self.family = checked_family(family)
        self.method = one_of(method, "method", _FITS)
        self.covariance = one_of(covariance, "covariance", ("model", "sandwich"))
        self.fixed = checked_fixed(family, fixed)

    @property
    def _fewest(self) -> int:
        return max(2, len(self.family.constraints) - len(self.fixed))

    def _check(self, x: np.ndarray) -> None:
        check_sample(self.family, self.fixed, x)

    def _work(self, shape: tuple[int, ...]) -> int:
        return shape[0] if self.method == "moments" else 2 * shape[0]

    def _for_data_in(self, shift: Array, factor: Array) -> Estimator:
        return self._replace(fixed=rescale(self.family.constraints, self.fixed, shift, factor))

    def _estimate(self, x: Array, key: Any, errors: bool) -> Estimate:
        roles = self.family.constraints
        orders = (
            matched_orders(self.family, free_parameters(self.family, self.fixed)) if self.method == "moments" else ()
        )
        coordinates, sample, usable = prepare(self.family, x, self.fixed, max((2, *orders)))
        fit = _FITS[self.method](coordinates, x, sample, self.covariance == "sandwich")
        status = first_failure((usable, Status.BAD_DATA), passed(fit.status))
        return measure_of_fit(
            self.measure,
            lambda vector: self.family._unchecked(**dict(zip(roles, vector, strict=True))),
            fit.vector,
            fit.covariance,
            blaming_sample(status, self.family, self.fixed, x, by_density=self.method == "mle"),
            errors,
            fit.caveats,
        )
