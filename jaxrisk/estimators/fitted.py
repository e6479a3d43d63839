"""A measure at fitted parameters, with its delta-method error."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.status import Caveat, Status
from jaxrisk.estimators.estimate import Estimate
from jaxrisk.inference.delta import Propagated
from jaxrisk.laws.law import Law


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
