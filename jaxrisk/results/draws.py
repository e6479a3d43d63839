"""Errors and intervals from many values of a measure: under posterior draws, or on resamples."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.types import PyTree
from jaxrisk.numerics.order.selection import weighted_select
from jaxrisk.results.estimate import standard_error
from jaxrisk.results.intervals import Ends, IntervalRule, normal_critical_value

_BATCHES = 20


class CredibleInterval(IntervalRule):
    """The central part of the `draws`, which lie on the last axis."""

    name = "credible"

    def __init__(self, draws: Array) -> None:
        self.draws = draws

    def ends(self, value: Array, stderr: Array, confidence: float | Array) -> Ends:
        return _quantiles(self.draws, (1 - confidence) / 2, (1 + confidence) / 2, value)


class ResampledInterval(IntervalRule):
    """The bias-corrected and accelerated (BCa) bootstrap interval.

    Its ends are the percentiles of the `resampled` values at the levels Φ(z₀ + (z₀ ± z)/(1 − a·(z₀ ± z))), where z₀ is
    the `bias` and a the `acceleration`. If both are zero it is the plain percentile interval.

    Efron (1987), Better bootstrap confidence intervals.
    """

    name = "percentiles of the resamples"

    def __init__(self, resampled: Array, bias: Array, acceleration: Array) -> None:
        self.resampled = resampled
        self.bias = bias
        self.acceleration = acceleration

    def ends(self, value: Array, stderr: Array, confidence: float | Array) -> Ends:
        def level(z: float | Array) -> Array:
            shifted = self.bias + z
            return ndtr(self.bias + shifted / jnp.maximum(1 - self.acceleration * shifted, 1e-3))

        z = normal_critical_value(confidence)
        return _quantiles(self.resampled, level(-z), level(z), value)


@tuned_jit
def _quantiles(draws: Array, lower: float | Array, upper: float | Array, value: Array) -> Ends:
    """The quantiles of the draws at two levels, over the last axis and leaving out NaN. NaN where `value` is."""
    present = (~jnp.isnan(draws)).astype(draws.dtype)
    tails = jnp.stack([1 - jnp.full(value.shape, p, draws.dtype) for p in (lower, upper)])
    ends = weighted_select(jnp.where(present > 0, draws, 0), present, tails * present.sum(-1) + 1e-3)
    low, high = jnp.where(jnp.isnan(value), jnp.nan, ends)
    return low, high


def spread_of(draws: Array) -> Array:
    """The standard deviation over the last axis, where NaN marks a draw to leave out; inf if a draw is infinite."""
    finite = jnp.isfinite(draws)
    count = finite.astype(draws.dtype).sum(-1)
    centre = jnp.where(finite, draws, 0).sum(-1) / count
    variance = (jnp.where(finite, draws - centre[..., None], 0) ** 2).sum(-1) / (count - 1)
    return jnp.where(jnp.isinf(draws).any(-1), jnp.inf, standard_error(variance, centre))


def batch_error(statistic: Callable[..., Array], *draws: PyTree) -> Array:
    """The Monte Carlo error of a statistic of the draws, by the method of batch means.

    The statistic is taken of consecutive batches, and the spread of those values is scaled to the whole run. Batches
    that are long against the draws' autocorrelation are nearly independent, so this holds for Markov chains too.

    Flegal, Haran and Jones (2008), Markov chain Monte Carlo: can we trust the third significant figure?
    """
    total = len(jax.tree.leaves(draws)[0])
    batches = min(_BATCHES, total)
    size = total // batches
    split = jax.tree.map(lambda leaf: leaf[: batches * size].reshape(batches, size, *leaf.shape[1:]), draws)
    return spread_of(jax.vmap(statistic, out_axes=-1)(*split)) * (size / total) ** 0.5
