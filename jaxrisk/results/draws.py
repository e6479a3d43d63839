"""Errors and intervals from many values of a measure: under posterior draws, or on resamples."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.numerics.order.selection import weighted_select
from jaxrisk.results.estimate import standard_error
from jaxrisk.results.intervals import Ends, IntervalRule, normal_critical_value

_BATCHES = 20


class CredibleInterval(IntervalRule):
    """The central part of the `draws`, which lie on the last axis."""

    name = "credible"

    def __init__(self, draws: Array) -> None:
        self.draws = draws

    def ends(self, value: Array, stderr: Array, confidence: Any) -> Ends:
        return _quantiles(self.draws, (1 - confidence) / 2, (1 + confidence) / 2, value)


class ResampledInterval(IntervalRule):
    """Efron's (1987) bias-corrected and accelerated percentiles; the plain ones if both corrections are zero."""

    name = "percentiles of the resamples"

    def __init__(self, resampled: Array, bias: Array, acceleration: Array) -> None:
        self.resampled, self.bias, self.acceleration = resampled, bias, acceleration

    def ends(self, value: Array, stderr: Array, confidence: Any) -> Ends:
        def level(z: Any) -> Array:
            shifted = self.bias + z
            return ndtr(self.bias + shifted / jnp.maximum(1 - self.acceleration * shifted, 1e-3))

        z = normal_critical_value(confidence)
        return _quantiles(self.resampled, level(-z), level(z), value)


@tuned_jit
def _quantiles(draws: Array, lower: Any, upper: Any, value: Array) -> Ends:
    """Two of them over the last axis, leaving out NaN."""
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


def batch_error(statistic: Callable[..., Array], *draws: Any) -> Array:
    """The Monte Carlo error of a statistic of the draws, from its spread over consecutive batches of them."""
    total = len(jax.tree.leaves(draws)[0])
    batches = min(_BATCHES, total)
    size = total // batches
    split = jax.tree.map(lambda leaf: leaf[: batches * size].reshape(batches, size, *leaf.shape[1:]), draws)
    return spread_of(jax.vmap(statistic, out_axes=-1)(*split)) * (size / total) ** 0.5
