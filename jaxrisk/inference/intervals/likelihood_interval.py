"""Profile-likelihood and r* intervals as a part of an estimate, and which of them applies."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import largest_input, tuned_jit
from jaxrisk.core.frozen import Frozen, user_code_in
from jaxrisk.core.pytree import derived, is_traced, replace
from jaxrisk.data.inputs import holds_power, one_of, warn
from jaxrisk.execution.mapping import over_leading
from jaxrisk.inference.delta import Propagated
from jaxrisk.inference.intervals.profile import MeasureFunction, values_at
from jaxrisk.inference.intervals.surface import LikelihoodSurface
from jaxrisk.numerics.dense import matmul
from jaxrisk.reporting.status import (
    Caveat,
    Status,
    caveats_where,
    note_of,
    reason_of,
    status_and_caveats,
    with_status,
)
from jaxrisk.results.estimate import Estimate, with_interval, with_interval_ends
from jaxrisk.results.intervals import USUAL_CONFIDENCE, Ends, IntervalRule, is_usual, normal_critical_value

INTERVALS = ("best", "rstar", "profile", "delta")


def chosen_interval(interval: str, no_profile: str = "", no_rstar: str = "") -> str:
    """The method for a user's choice. The texts say what rules a method out, if anything does."""
    obstacles = {"rstar": no_profile or no_rstar, "profile": no_profile, "delta": ""}
    best = next(name for name, obstacle in obstacles.items() if not obstacle)
    if one_of(interval, "interval", INTERVALS) == "best":
        return best
    if obstacles[interval]:
        raise ValueError(f"interval={interval!r} does not apply to {obstacles[interval]}; use {best!r}")
    return interval


def _by_profile(surface: LikelihoodSurface, measure: MeasureFunction, targets: Array) -> tuple[Array, Array]:
    return values_at(surface, measure, targets, modified=False)


def _by_rstar(surface: LikelihoodSurface, measure: MeasureFunction, targets: Array) -> tuple[Array, Array]:
    return values_at(surface, measure, targets, modified=True)


_SEARCHES = {"profile": _by_profile, "rstar": _by_rstar}


class LikelihoodInterval(IntervalRule):
    """The values of the `measure` at which the root r or r* lies within ±z·`stretch`; see `profile`.

    `stretch` is the standard error over the one that the likelihood implies, and has the estimate's shape. It is one
    unless the estimate's covariance is another, such as a sandwich; `model` is then the parameters' covariance by the
    likelihood. `usual` holds the ends at the usual confidence, if they have been found already.

    A user's code may have changed by the time another confidence is asked for, so the search is `frozen` if it has any.
    """

    _static = ("method",)
    may_fail = True

    def __init__(
        self,
        surface: LikelihoodSurface,
        measure: MeasureFunction,
        stretch: Array,
        method: str,
        model: Array | None = None,
    ) -> None:
        self.surface = surface
        self.measure = measure
        self.stretch = stretch
        self.method = method
        self.model = model
        self.usual: Ends | None = None
        self.frozen: Frozen | None = None
        if any(True for _ in user_code_in((surface, measure))):
            self.frozen = Frozen(_SEARCHES[method], surface, measure, stretch[..., None])

    @derived
    def name(self) -> str:
        return {"profile": "profile likelihood", "rstar": "modified likelihood root r*"}[self.method]

    def at_roots(self, roots: Array) -> tuple[Array, Array]:
        """For one sample, the measure at these roots and whether r* was used; see `values_at`."""
        targets = self.stretch[..., None] * roots
        if self.frozen is None:
            return _SEARCHES[self.method](self.surface, self.measure, targets)
        # The frozen search was traced for one target, so it is mapped over them.
        at_one_target = functools.partial(self.frozen, self.surface, self.measure)
        values, corrected = jax.vmap(at_one_target, -2, -2)(targets[..., None])
        return values[..., 0], corrected[..., 0]

    def ends(self, value: Array, stderr: Array, confidence: float | Array) -> Ends:
        if self.usual is not None and is_usual(confidence):
            return self.usual
        z = jnp.asarray(normal_critical_value(confidence), value.dtype)
        low, high, corrected = _search_ends(replace(self, usual=None), z, value)
        if not is_traced(low):
            has_value = ~np.isnan(np.asarray(value))
            if np.any(has_value & (np.isnan(np.asarray(low)) | np.isnan(np.asarray(high)))):
                warn(reason_of(Status.INTERVAL_FAILED))
            elif self.method == "rstar" and np.any(has_value & ~np.asarray(corrected)):
                warn(note_of(Caveat.UNCORRECTED))
        return low, high


def _ends_for_one_sample(rule: LikelihoodInterval, z: Array, value: Array) -> tuple[Array, Array, Array]:
    """The lower ends, the upper ends, and whether r* gave each finite end of the pair.

    `z` has the value's shape, and a last axis of confidences.
    """
    ends, corrected = rule.at_roots(jnp.concatenate([-z, z], -1))
    low, high = jnp.split(jnp.where(jnp.isnan(value)[..., None], jnp.nan, ends), 2, -1)
    return low, high, jnp.logical_and(*jnp.split(corrected | jnp.isinf(ends), 2, -1))


@functools.partial(tuned_jit, work=largest_input)
def _search_ends(rule: LikelihoodInterval, z: Array, value: Array) -> tuple[Array, ...]:
    """`_ends_for_one_sample` for a batch of samples, and critical values `z` that broadcast with the estimate."""
    shape = jnp.broadcast_shapes(z.shape, value.shape)
    if shape[len(shape) - value.ndim :] != value.shape:
        raise ValueError(f"confidence has shape {z.shape}, and would stretch an axis of the estimate's {value.shape}")
    z = jnp.moveaxis(jnp.broadcast_to(z, shape).reshape(-1, *value.shape), 0, -1)
    results = over_leading(_ends_for_one_sample, rule.surface.maximum.shape[:-1], rule, z, value)
    return tuple(jnp.moveaxis(result, -1, 0).reshape(shape) for result in results)


def stretch_of(stderr: Array, gradient: Array, covariance: Array, model: Array | None) -> Array:
    """`stderr` over the standard error that the likelihood implies, for a value with this gradient.

    The parameters have this `covariance`, and by the likelihood alone would have `model`; None if that is the same.
    A value that is infinite or constant takes the largest stretch of any parameter.
    """
    if model is None:
        return jnp.ones_like(stderr)
    implied = Propagated(functools.partial(matmul, gradient), jnp.zeros_like(model[0]), model).stderr
    variances = jnp.diagonal(covariance)
    is_fitted = jnp.diagonal(model) > 0
    largest = jnp.sqrt(jnp.where(is_fitted, variances / jnp.where(is_fitted, jnp.diagonal(model), 1), 0).max())
    is_degenerate = (stderr == 0) | jnp.isinf(stderr)
    return jnp.where(is_degenerate, largest, stderr / jnp.where(is_degenerate, 1, implied))


def _rstar_is_out_of_range(stderr: Array, corrected: Array) -> Array:
    """Whether r* may have overflowed or underflowed.

    Its second derivatives involve the cube of the data's scale. The standard error stands in for that scale, with a
    safety factor of 10 above and 100 below. Overflow can give a wrong r* with no other sign, so it is always reported.
    Underflow makes the correction fail, so it is reported only where the interval is not `corrected`.
    """
    may_overflow = (stderr > 1) & jnp.isfinite(stderr) & ~holds_power(10 * stderr, 3)
    may_underflow = (stderr > 0) & (stderr < 1) & ~holds_power(stderr / 100, 3)
    return may_overflow | (may_underflow & ~corrected)


def with_searched_interval(estimate: Estimate, rule: LikelihoodInterval) -> Estimate:
    """An estimate from one sample, with its usual interval found now, so that its status covers the search."""
    z = jnp.full((*estimate.value.shape, 1), normal_critical_value(USUAL_CONFIDENCE), estimate.value.dtype)
    low, high, corrected = (result[..., 0] for result in _ends_for_one_sample(rule, z, estimate.value))
    is_far = _rstar_is_out_of_range(estimate.stderr, corrected)
    is_rstar = rule.method == "rstar"
    caveats = caveats_where((~corrected & is_rstar, Caveat.UNCORRECTED), (is_far & is_rstar, Caveat.FAR_FROM_UNIT))
    estimate = with_interval(with_status(estimate, adding=caveats), replace(rule, usual=(low, high)))
    return with_interval_ends(estimate, USUAL_CONFIDENCE)[0]


def by_likelihood(
    estimate: Estimate, surface: LikelihoodSurface, measure: MeasureFunction, model: Array | None, method: str
) -> Estimate:
    """A delta-method estimate from one sample, with the interval of this `method` in place of its own."""
    stretch = stretch_of(estimate.stderr, estimate.gradient, estimate.covariance, model)
    return with_searched_interval(estimate, LikelihoodInterval(surface, measure, stretch, method, model))


def search_remarks(estimate: Estimate) -> str:
    """What a concrete estimate's status says of the search for its interval; empty if that went well."""
    status, caveats = map(np.asarray, status_and_caveats(estimate))
    if np.any(status == Status.INTERVAL_FAILED):
        return reason_of(Status.INTERVAL_FAILED)
    return note_of(caveats[status == 0] & Caveat.UNCORRECTED.value)


def remarked_interval(estimate: Estimate, confidence: float) -> tuple[Array, Array]:
    """The interval, with a warning if its search went wrong: for a caller that returns the ends without the status."""
    low, high = estimate.interval(confidence)
    if is_usual(confidence) and not is_traced(low):
        remark = search_remarks(estimate)
        if remark:
            warn(remark)
    return low, high
