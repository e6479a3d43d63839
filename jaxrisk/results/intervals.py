"""The part of an estimate that gives its interval."""

from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxrisk.core.pytree import Module, derived
from jaxrisk.numerics.special.elementary import exprel, logrel

Ends = tuple[Array, Array]
USUAL_CONFIDENCE = 0.95
_LAST_BEND = 0.5


def is_usual(confidence: Any) -> bool:
    return isinstance(confidence, float) and confidence == USUAL_CONFIDENCE


def normal_critical_value(confidence: Any) -> Any:
    return NormalDist().inv_cdf(0.5 + confidence / 2) if isinstance(confidence, float) else ndtri(0.5 + confidence / 2)


def student_critical_value(confidence: Any, inverse_df: Array) -> Array:
    """Within 1% at 95% from five degrees of freedom up."""
    z = normal_critical_value(confidence)
    return z * jnp.sqrt(exprel((z * z + 1) * inverse_df))


class IntervalRule(Module):
    """It holds what it needs beyond the estimate's value and standard error. `name` is printed."""

    name: str
    may_fail = False  # whether an end that is NaN means that a search has failed

    def ends(self, value: Array, stderr: Array, confidence: Any) -> Ends:
        raise NotImplementedError


class NormalInterval(IntervalRule):
    """value ± z·stderr, with any `further` independent error added to the standard error."""

    name = "normal"

    def __init__(self, further: Array | None = None) -> None:
        self.further = further

    def ends(self, value: Array, stderr: Array, confidence: Any) -> Ends:
        margin = normal_critical_value(confidence) * (
            stderr if self.further is None else jnp.hypot(stderr, self.further)
        )
        return jnp.where(margin == jnp.inf, -jnp.inf, value - margin), value + margin


class WholeInterval(NormalInterval):
    """For a count, whose own rounding the normal interval knows nothing of."""

    name = "normal, out to whole numbers"

    def ends(self, value: Array, stderr: Array, confidence: Any) -> Ends:
        low, high = super().ends(value, stderr, confidence)
        return jnp.floor(low), jnp.ceil(high)


class SkewedInterval(IntervalRule):
    """A few observations decide a tail mean, and it and its standard error are low together.

    So the interval takes Student's quantile t at Satterthwaite's degrees of freedom, 2·(Σ influence²)²/Σ influence⁴.
    On the skewed side it adds the Cornish-Fisher term of a studentised mean, skewness·(2t² + 1)/6.
    """

    name = "Student's, longer on the skewed side"

    def __init__(self, skewness: Array, inverse_df: Array) -> None:
        self.skewness, self.inverse_df = skewness, inverse_df

    def ends(self, value: Array, stderr: Array, confidence: Any) -> Ends:
        t = student_critical_value(confidence, self.inverse_df)
        extra = self.skewness * (2 * t * t + 1) / 6
        below, above = (stderr * (t + jnp.maximum(side * extra, 0)) for side in (-1, 1))
        return jnp.where(below == jnp.inf, -jnp.inf, value - below), value + above


class StretchedInterval(IntervalRule):
    """Student's interval with a standard error of its own on each side."""

    name = "between the quantiles at the ends of the tail probability's interval"

    def __init__(self, below: Array, above: Array, inverse_df: Array) -> None:
        self.below, self.above, self.inverse_df = below, above, inverse_df

    def ends(self, value: Array, stderr: Array, confidence: Any) -> Ends:
        t = student_critical_value(confidence, self.inverse_df)
        return value - t * self.below, value + t * self.above


class PowerInterval(IntervalRule):
    """Normal in a power of value − threshold, for a fitted tail. `by_rate` is the rate's part of the variance.

    A fit with too light a tail gives both a low value and a small error, so the upper end must reach further. The
    lower end takes the logarithm. The upper takes the power −1.5 times the fit's share of the variance; simulations
    with 100 exceedances bear that out. That power has a pole, so from halfway to it the upper end goes on straight in
    the logarithm, as a far quantile does in the shape.
    """

    name = "normal in a power of the excess"

    def __init__(self, threshold: Array, by_rate: Array) -> None:
        self.threshold, self.by_rate = jnp.broadcast_to(threshold, by_rate.shape), by_rate

    def ends(self, value: Array, stderr: Array, confidence: Any) -> Ends:
        low, high = NormalInterval().ends(value, stderr, confidence)
        # At the threshold a power has no scale, and there the error is the rate's.
        span = jnp.maximum(value - self.threshold, 2 * jnp.sqrt(self.by_rate))
        bent, reach = (span > 0) & (span < jnp.inf) & (stderr < jnp.inf), (high - value) / span
        bend = 1.5 * jnp.maximum(1 - self.by_rate / stderr**2, 0) * reach
        curved = _LAST_BEND / jnp.maximum(bend, _LAST_BEND)  # the share of the reach that follows the power
        growth = jnp.expm1(reach * (curved * logrel(-bend * curved) + (1 - curved) / (1 - _LAST_BEND)))
        return jnp.where(bent, value + span * jnp.expm1(-reach), low), jnp.where(bent, value + span * growth, high)


class _Derived(IntervalRule):
    inner: IntervalRule

    @derived
    def name(self) -> str:
        return self.inner.name

    @derived
    def may_fail(self) -> bool:
        return self.inner.may_fail


class WidenedInterval(_Derived):
    """The interval for the standard error `own`, with a `further` independent normal error added to each side.

    The two distances add as squares (Zou and Donner, 2008).
    """

    def __init__(self, inner: IntervalRule, own: Array, further: Array) -> None:
        self.inner, self.own, self.further = inner, own, further

    def ends(self, value: Array, stderr: Array, confidence: Any) -> Ends:
        low, high = self.inner.ends(value, self.own, confidence)
        margin, finite = normal_critical_value(confidence) * self.further, jnp.isfinite(value)
        gaps = (jnp.where(finite, gap, 1) for gap in (value - low, high - value))
        below, above = (jnp.hypot(jnp.maximum(gap, 0), margin) + jnp.minimum(gap, 0) for gap in gaps)
        return jnp.where(finite, value - below, low), jnp.where(finite, value + above, high)


class ScaledInterval(_Derived):
    """shift + factor times the interval of another estimate."""

    def __init__(self, inner: IntervalRule, value: Array, stderr: Array, shift: Array, factor: Array) -> None:
        self.inner, self.value, self.stderr = inner, value, stderr
        self.shift, self.factor = jnp.broadcast_to(shift, value.shape), jnp.broadcast_to(factor, value.shape)

    def ends(self, value: Array, stderr: Array, confidence: Any) -> Ends:
        low, high = self.inner.ends(self.value, self.stderr, confidence)
        return self.shift + self.factor * low, self.shift + self.factor * high
