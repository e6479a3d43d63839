"""The rules by which an estimate gives its confidence interval. Each estimate holds one."""

from statistics import NormalDist
from typing import overload

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxrisk.core.pytree import Module, derived
from jaxrisk.numerics.special.elementary import exprel, logrel

Ends = tuple[Array, Array]
USUAL_CONFIDENCE = 0.95
_LAST_BEND = 0.5  # how far towards its pole `PowerInterval` follows the power


def is_usual(confidence: object) -> bool:
    return isinstance(confidence, float) and confidence == USUAL_CONFIDENCE


@overload
def normal_critical_value(confidence: float) -> float: ...


@overload
def normal_critical_value(confidence: Array) -> Array: ...


def normal_critical_value(confidence: float | Array) -> float | Array:
    """The z for which ±z holds this share of a standard normal law. A Python number gives a Python number."""
    if isinstance(confidence, float):
        return NormalDist().inv_cdf(0.5 + confidence / 2)
    return ndtri(0.5 + confidence / 2)


def student_critical_value(confidence: float | Array, inverse_df: Array) -> Array:
    """An approximation to that of Student's t law: within 1% at 95% confidence, from five degrees of freedom up."""
    z = normal_critical_value(confidence)
    return z * jnp.sqrt(exprel((z * z + 1) * inverse_df))


class IntervalRule(Module):
    """The base class. A rule holds what it needs beyond the estimate's value and standard error; `name` is printed."""

    name: str
    may_fail = False  # whether an end that is NaN means that a search has failed

    def ends(self, value: Array, stderr: Array, confidence: float | Array) -> Ends:
        raise NotImplementedError


class NormalInterval(IntervalRule):
    """The Wald interval, value ± z·stderr, with any `further` independent error added to the standard error."""

    name = "normal"

    def __init__(self, further: Array | None = None) -> None:
        self.further = further

    def ends(self, value: Array, stderr: Array, confidence: float | Array) -> Ends:
        z = normal_critical_value(confidence)
        if self.further is not None:
            stderr = jnp.hypot(stderr, self.further)
        margin = z * stderr
        return jnp.where(margin == jnp.inf, -jnp.inf, value - margin), value + margin


class WholeInterval(NormalInterval):
    """The normal interval rounded outwards, for an estimate that can only be a whole number."""

    name = "normal, out to whole numbers"

    def ends(self, value: Array, stderr: Array, confidence: float | Array) -> Ends:
        low, high = super().ends(value, stderr, confidence)
        return jnp.floor(low), jnp.ceil(high)


class SkewedInterval(IntervalRule):
    """For a tail mean. A few observations decide it, so it and its standard error tend to be too low together.

    The interval therefore takes Student's quantile t at Satterthwaite's degrees of freedom,
    2·(Σ influence²)²/Σ influence⁴. On the skewed side it adds the Cornish-Fisher term of a studentised mean,
    skewness·(2t² + 1)/6.

    Satterthwaite (1946), An approximate distribution of estimates of variance components.
    Hall (1992), The Bootstrap and Edgeworth Expansion.
    """

    name = "Student's, longer on the skewed side"

    def __init__(self, skewness: Array, inverse_df: Array) -> None:
        self.skewness = skewness
        self.inverse_df = inverse_df

    def ends(self, value: Array, stderr: Array, confidence: float | Array) -> Ends:
        t = student_critical_value(confidence, self.inverse_df)
        extra = self.skewness * (2 * t * t + 1) / 6
        below, above = (stderr * (t + jnp.maximum(side * extra, 0)) for side in (-1, 1))
        return jnp.where(below == jnp.inf, -jnp.inf, value - below), value + above


class StretchedInterval(IntervalRule):
    """Student's interval with a standard error of its own on each side."""

    name = "between the quantiles at the ends of the tail probability's interval"

    def __init__(self, below: Array, above: Array, inverse_df: Array) -> None:
        self.below = below
        self.above = above
        self.inverse_df = inverse_df

    def ends(self, value: Array, stderr: Array, confidence: float | Array) -> Ends:
        t = student_critical_value(confidence, self.inverse_df)
        return value - t * self.below, value + t * self.above


class PowerInterval(IntervalRule):
    """For a fitted tail: the normal interval of a Box-Cox power of value − threshold, transformed back.

    `by_rate` is the part of the variance that comes from the rate of exceedances; the rest is the tail fit's.

    A fit with too light a tail gives both a low value and a small error, so the upper end must reach further. The
    lower end uses the logarithm. The upper uses the power −1.5 times the fit's share of the variance, which simulations
    with 100 exceedances bear out. The inverse of that power has a pole. From halfway to the pole the logarithm of the
    upper end is therefore continued linearly, just as that of a far quantile is linear in the shape.
    """

    name = "normal in a power of the excess"

    def __init__(self, threshold: Array, by_rate: Array) -> None:
        self.threshold = jnp.broadcast_to(threshold, by_rate.shape)
        self.by_rate = by_rate

    def ends(self, value: Array, stderr: Array, confidence: float | Array) -> Ends:
        low, high = NormalInterval().ends(value, stderr, confidence)
        # At the threshold the excess is zero and gives a power no scale. The error there is the rate's, so use that.
        excess = jnp.maximum(value - self.threshold, 2 * jnp.sqrt(self.by_rate))
        applies = (excess > 0) & (excess < jnp.inf) & (stderr < jnp.inf)
        margin = (high - value) / excess  # the normal interval's half width, relative to the excess
        bend = 1.5 * jnp.maximum(1 - self.by_rate / stderr**2, 0) * margin  # the pole is at one
        curved = _LAST_BEND / jnp.maximum(bend, _LAST_BEND)  # the share of the margin that follows the power
        growth = jnp.expm1(margin * (curved * logrel(-bend * curved) + (1 - curved) / (1 - _LAST_BEND)))
        low = jnp.where(applies, value + excess * jnp.expm1(-margin), low)
        high = jnp.where(applies, value + excess * growth, high)
        return low, high


class _Derived(IntervalRule):
    """A rule that adjusts the interval of an `inner` one."""

    inner: IntervalRule

    @derived
    def name(self) -> str:
        return self.inner.name

    @derived
    def may_fail(self) -> bool:
        return self.inner.may_fail


class WidenedInterval(_Derived):
    """The interval for the standard error `own`, with a `further` independent normal error added to each side.

    On each side the two distances from the value add as squares: the method of variance estimates recovery (MOVER).

    Zou and Donner (2008), Construction of confidence limits about effect measures: a general approach.
    """

    def __init__(self, inner: IntervalRule, own: Array, further: Array) -> None:
        self.inner = inner
        self.own = own
        self.further = further

    def ends(self, value: Array, stderr: Array, confidence: float | Array) -> Ends:
        low, high = self.inner.ends(value, self.own, confidence)
        margin = normal_critical_value(confidence) * self.further
        finite = jnp.isfinite(value)
        gaps = (jnp.where(finite, gap, 1) for gap in (value - low, high - value))
        below, above = (jnp.hypot(jnp.maximum(gap, 0), margin) + jnp.minimum(gap, 0) for gap in gaps)
        return jnp.where(finite, value - below, low), jnp.where(finite, value + above, high)


class ScaledInterval(_Derived):
    """shift + factor times the interval of another estimate."""

    def __init__(self, inner: IntervalRule, value: Array, stderr: Array, shift: Array, factor: Array) -> None:
        self.inner = inner
        self.value = value
        self.stderr = stderr
        self.shift = jnp.broadcast_to(shift, value.shape)
        self.factor = jnp.broadcast_to(factor, value.shape)

    def ends(self, value: Array, stderr: Array, confidence: float | Array) -> Ends:
        low, high = self.inner.ends(self.value, self.stderr, confidence)
        return self.shift + self.factor * low, self.shift + self.factor * high
