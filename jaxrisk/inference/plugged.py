"""The plug-in estimate: a measure at fitted parameters, with its delta-method error."""

import functools
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.compilation.kernels import kernel
from jaxrisk.core.pytree import replace
from jaxrisk.inference.delta import Propagated
from jaxrisk.inference.family.likelihood import ParameterEstimate
from jaxrisk.inference.intervals.likelihood_interval import by_likelihood
from jaxrisk.inference.intervals.surface import LikelihoodSurface, without_steps
from jaxrisk.measures.measure import LevelMeasure
from jaxrisk.reporting.named import OneOrNamed, each
from jaxrisk.reporting.status import Caveat, Status, caveats_where, with_status
from jaxrisk.results.estimate import Estimate, estimate_of, explained, with_interval
from jaxrisk.results.intervals import WholeInterval

# What fitted parameters stand for, and what a measure takes: a law, a joint law, a regression, or a list of those.
Model = TypeVar("Model")


def measure_of_fit(
    measure: Callable[[Model], Array], law_at: Callable[[Array], Model], fit: ParameterEstimate, errors: bool
) -> Estimate:
    """The measure at fitted parameters, with its delta-method error. A failed fit gives NaN throughout.

    The estimate also has the fitted `law`, the measure's `gradient` C in its parameters, and their `covariance` B/n.
    """
    estimate = _measure_of_fit(measure, law_at, fit.vector, fit.covariance, fit.status, fit.caveats, errors)
    if errors and fit.at_limit:
        return replace(estimate, _at_limit=fit.at_limit)
    return estimate


@functools.partial(kernel, static_argnames=("errors",))
def _measure_of_fit(
    measure: Callable[[Model], Array],
    law_at: Callable[[Array], Model],
    vector: Array,
    covariance: Array,
    status: Array,
    caveats: Array,
    errors: bool,
) -> Estimate:
    def nan_if_failed(array: Array) -> Array:
        return jnp.where(status == Status.OK, array, jnp.nan)

    law = law_at(nan_if_failed(vector))
    if not errors:
        value = nan_if_failed(measure(law_at(vector)))
        return estimate_of(value, stderr=jnp.nan, status=status, law=law, gradient=None, covariance=None)
    propagated = Propagated(lambda vector: measure(law_at(vector)), vector, covariance)
    estimate = estimate_of(
        value=nan_if_failed(propagated.value),
        stderr=propagated.stderr,
        status=status,
        caveats=caveats,
        law=law,
        gradient=nan_if_failed(propagated.gradient),
        covariance=nan_if_failed(covariance),
    )
    return explained(estimate)


def _with_note_of_steps(estimate: Estimate, measure: Callable[[Model], Array]) -> Estimate:
    """Add a caveat if the measure is a step function of the parameters, which the delta method cannot see.

    A user's function of a law may take a count's quantile. It does so if its value changes when the law is smoothed.
    """
    models = jax.tree.leaves(estimate.law, is_leaf=lambda node: hasattr(node, "is_count"))
    if isinstance(measure, LevelMeasure) or not any(getattr(model, "is_count", False) for model in models):
        return estimate
    smooth = measure(without_steps(jax.lax.stop_gradient(estimate.law)))
    has_steps = ~jnp.isclose(smooth, estimate.value, rtol=100 * jnp.finfo(estimate.value.dtype).eps, atol=0)
    return with_status(estimate, adding=caveats_where((has_steps, Caveat.STEP_FUNCTION)))


def measures_of_family(
    measures: Callable[[Model], Array] | Mapping[str, Callable[[Model], Array]],
    law_at: Callable[[Array], Model],
    fit: ParameterEstimate,
    surface: LikelihoodSurface | None,
    errors: bool,
    interval: str,
) -> OneOrNamed[Estimate]:
    """`measure_of_fit` for one measure or several, with this method of interval. "delta" needs no `surface`."""

    def of_measure(measure: Callable[..., Array]) -> Estimate:
        estimate = measure_of_fit(measure, law_at, fit, errors)
        if errors:
            is_flat = (estimate.gradient == 0).all(-1) & jnp.isfinite(estimate.value)
            estimate = with_status(estimate, adding=caveats_where((is_flat, Caveat.TIED_TAIL)))
        if surface is not None and interval != "delta":
            return by_likelihood(estimate, surface, measure, fit.model, interval)
        is_whole_number = getattr(estimate.law, "is_count", False) and getattr(measure, "is_quantile", False)
        if is_whole_number:
            return with_interval(estimate, WholeInterval())
        return _with_note_of_steps(estimate, measure) if errors else estimate

    return each(of_measure, measures)
