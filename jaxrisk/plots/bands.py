"""A fitted law's quantiles, with a pointwise confidence interval for each.

An interval comes from the delta method, or from the profile likelihood with or without the r* correction. See Coles
(2001), An Introduction to Statistical Modeling of Extreme Values.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrisk.compilation.jit import largest_input, tuned_jit
from jaxrisk.core.pytree import cast, replace
from jaxrisk.data import padding
from jaxrisk.data.inputs import warn
from jaxrisk.data.sample import Sample
from jaxrisk.estimators.peaks import above_threshold
from jaxrisk.fitting.delta import delta_method
from jaxrisk.inference.family.fitter import Fitter
from jaxrisk.inference.family.likelihood import ParameterEstimate
from jaxrisk.inference.intervals.likelihood_interval import LikelihoodInterval, chosen_interval, stretch_of
from jaxrisk.inference.intervals.surface import LikelihoodSurface
from jaxrisk.inference.tails.tail import TailFitter
from jaxrisk.laws.combinations.spliced import Spliced
from jaxrisk.laws.law import Law
from jaxrisk.laws.parameters import vector_of
from jaxrisk.reporting.status import Status, reason_of
from jaxrisk.results.estimate import Estimate, interval_rule
from jaxrisk.results.intervals import normal_critical_value
from jaxrisk.results.report import metadata_of

_NAMES = {"rstar": "r*", "profile": "profile likelihood", "delta": "delta method"}


class Band(NamedTuple):
    """`low` and `high` are NaN where a search has failed."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    name: str


def _vector_of(law: Law) -> Array:
    """The fitted parameters, in the order of the estimate's covariance."""
    if isinstance(law, Spliced):
        return jnp.stack([law.rate, law.tail.scale, law.tail.shape])
    return vector_of(law)


@functools.partial(tuned_jit, work=lambda law, covariance, tails: len(tails))
def _by_delta(law: Law, covariance: Array, tails: Array) -> Estimate:
    if not isinstance(law, Spliced):
        return delta_method(lambda law: law.isf(tails), law, covariance)

    def tail_quantiles(vector: Array) -> Array:
        """`vector` is (rate, scale, shape)."""
        return replace(law.tail, scale=vector[1], shape=vector[2]).isf(tails / vector[0])

    fitted = delta_method(tail_quantiles, _vector_of(law), covariance)
    return above_threshold(fitted, law.tail.loc, covariance[0, 0])


def _quantile(tail: Array, law: Law) -> Array:
    return law.isf(tail)


@functools.partial(tuned_jit, static_argnames=("method",), work=largest_input)
def _by_likelihood(
    surface: LikelihoodSurface, stretches: Array, tails: Array, z: Array, method: str
) -> tuple[Array, Array]:
    """The lower and upper end for each quantile, and whether r* corrected each; both of shape (2, quantiles)."""

    def ends(tail: Array, stretch: Array) -> tuple[Array, Array]:
        return LikelihoodInterval(surface, Partial(_quantile, tail), stretch, method).at_roots(jnp.stack([-z, z]))

    return jax.vmap(ends, out_axes=1)(tails, stretches)


@functools.partial(tuned_jit, work=largest_input)
def _fitted_again(
    fitter: Fitter | TailFitter, values: Array, count: Array
) -> tuple[ParameterEstimate, LikelihoodSurface | None]:
    return cast(fitter, values.dtype).with_surface(Sample(values, jnp.arange(len(values)) < count))


def _likelihood_of(
    estimate: Estimate, losses: np.ndarray, interval: str
) -> tuple[LikelihoodSurface | None, Array | None, str]:
    """The log likelihood, the covariance that it implies if the estimate's is another, and the method for the band.

    An estimate with a delta-method interval has not kept its likelihood. The losses are then fitted again, and the new
    likelihood is used if that fit agrees with the estimate's.
    """
    fitter = metadata_of(estimate).fitter
    rule = interval_rule(estimate)
    method = chosen_interval(interval) if fitter is None else fitter.interval_for(interval)
    if method == "delta":
        return None, None, method
    if isinstance(rule, LikelihoodInterval):
        if fitter is None:
            method = chosen_interval(interval, no_rstar="" if rule.method == "rstar" else "this estimate")
        return rule.surface, rule.model, method
    if fitter is not None:
        fit, surface = _fitted_again(fitter, padding.padded(losses), np.int32(len(losses)))
        gap = np.abs(fit.vector - _vector_of(estimate.law))
        stderr = np.sqrt(np.diag(estimate.covariance))
        if np.all(gap <= 0.01 * stderr + 1e-5 * np.abs(fit.vector)):
            return surface, fit.model, method
    return None, None, chosen_interval(interval, "a delta-method estimate from weights, from jit or from other losses")


def band_of(estimate: Estimate, losses: np.ndarray, tails: np.ndarray, confidence: float, interval: str) -> Band:
    """The quantiles and their intervals at `tails`, the probabilities of a larger loss."""
    dtype = estimate.covariance.dtype
    delta = _by_delta(estimate.law, estimate.covariance, tails.astype(dtype))
    surface, model, method = _likelihood_of(estimate, losses.astype(dtype), interval)
    value = np.array(delta.value, float)
    if method == "delta":
        low, high = np.array(delta.interval(confidence), float)
        return Band(value, low, high, _NAMES[method])
    stretches = stretch_of(delta.stderr, delta.gradient, estimate.covariance, model)
    z = np.asarray(normal_critical_value(confidence), dtype)
    ends, corrected = map(np.asarray, _by_likelihood(surface, stretches, tails.astype(dtype), z, method=method))
    failed = np.isnan(ends).any(0).sum()
    if failed:
        warn(f"the band leaves out {failed} of its {len(tails)} points: {reason_of(Status.INTERVAL_FAILED)}")
    name = _NAMES["rstar"] if corrected.any() else _NAMES["profile"]
    if corrected.any() and not corrected.all():
        name += ", in part the profile's"
    return Band(value, ends[0].astype(float), ends[1].astype(float), name)
