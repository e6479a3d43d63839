"""A measure at fitted parameters, with its delta-method error."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.compilation.kernels import kernel
from jaxrisk.core.pytree import replace
from jaxrisk.inference.delta import Propagated
from jaxrisk.inference.family.likelihood import ParameterEstimate
from jaxrisk.inference.intervals.likelihood_interval import by_likelihood
from jaxrisk.inference.intervals.surface import LikelihoodSurface, without_steps
from jaxrisk.laws.law import Law
from jaxrisk.measures.measure import LevelMeasure
from jaxrisk.reporting.named import OneOrNamed, each
from jaxrisk.reporting.status import Caveat, Status, caveats_where, with_status
from jaxrisk.results.estimate import Estimate, estimate_of, explained, with_interval
from jaxrisk.results.intervals import WholeInterval


def measure_of_fit(
    measure: Callable[[Law], Array], law_at: Callable[[Array], Law], fit: ParameterEstimate, errors: bool
) -> Estimate:
    """The measure at fitted parameters, with its delta-method error. A failed fit gives NaN throughout.

    The estimate also has the fitted `law`, the measure's `gradient` C in its parameters, and their `covariance` B/n.
    """
    estimate = _measure_of_fit(measure, law_at, fit.vector, fit.covariance, fit.status, fit.caveats, errors)
    return replace(estimate, _at_limit=fit.at_limit) if errors and fit.at_limit else estimate


@functools.partial(kernel, static_argnames=("errors",))
def _measure_of_fit(
    measure: Callable[[Law], Array],
    law_at: Callable[[Array], Law],
    vector: Array,
    covariance: Array,
    status: Array,
    caveats: Array,
    errors: bool,
) -> Estimate:
    def or_nan(array: Array) -> Array:
        return jnp.where(status == Status.OK, array, jnp.nan)

    law = law_at(or_nan(vector))
    if not errors:
        return estimate_of(or_nan(measure(law_at(vector))), jnp.nan, status, law=law, gradient=None, covariance=None)
    result = Propagated(lambda vector: measure(law_at(vector)), vector, covariance)
    estimate = estimate_of(
        or_nan(result.value),
        result.stderr,
        status,
        caveats,
        law=law,
        gradient=or_nan(result.gradient),
        covariance=or_nan(covariance),
    )
    return explained(estimate)


def _with_note_of_steps(estimate: Estimate, measure: Callable[[Law], Array]) -> Estimate:
    """A function of a law may take a count's quantile. It does so if it changes when the steps are taken out."""
    models = jax.tree.leaves(estimate.law, is_leaf=lambda node: hasattr(node, "is_count"))
    if isinstance(measure, LevelMeasure) or not any(getattr(model, "is_count", False) for model in models):
        return estimate
    smooth = measure(without_steps(jax.lax.stop_gradient(estimate.law)))
    has_steps = ~jnp.isclose(smooth, estimate.value, 100 * jnp.finfo(estimate.value.dtype).eps, 0)
    return with_status(estimate, adding=caveats_where((has_steps, Caveat.STEP_FUNCTION)))


def measures_of_family(
    measures: Any,
    law_at: Callable[[Array], Law],
    fit: ParameterEstimate,
    surface: LikelihoodSurface | None,
    errors: bool,
    interval: str,
) -> OneOrNamed[Estimate]:
    """`measure_of_fit` for one measure or several, with this method of interval. "delta" needs no `surface`."""

    def of_measure(measure: Callable[[Law], Array]) -> Estimate:
        estimate = measure_of_fit(measure, law_at, fit, errors)
        if errors:
            is_flat = (estimate.gradient == 0).all(-1) & jnp.isfinite(estimate.value)
            estimate = with_status(estimate, adding=caveats_where((is_flat, Caveat.TIED_TAIL)))
        if surface is None or interval == "delta":
            is_whole = getattr(estimate.law, "is_count", False) and getattr(measure, "is_quantile", False)
            if is_whole:
                return with_interval(estimate, WholeInterval())
            return _with_note_of_steps(estimate, measure) if errors else estimate
        return by_likelihood(estimate, surface, measure, fit.model, interval)

    return each(of_measure, measures)
