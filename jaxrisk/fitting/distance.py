"""How far a sample lies from its fitted law in the upper tail, and samples like it from that law."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import Stream


class Records(NamedTuple):
    """Losses on the host, with the rows on axis 0. `floors` are their deductibles, or −inf where there is none."""

    losses: np.ndarray
    floors: np.ndarray
    censored: np.ndarray


@functools.partial(tuned_jit, static_argnames=("shape", "dtype"))
def _uniforms(stream: Stream, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return stream.uniform(shape, dtype)


def _probability_at_least(law: Law, x: Array) -> Array:
    """P(X ≥ x)."""
    return law.sf(jnp.ceil(x) - 1 if law.is_count else x)


@tuned_jit
def _tail_probabilities(law: Law, records: Records, uniform: Array) -> Array:
    """Each record's probability of a larger loss, given that it is recorded. These are uniform under the law.

    For a count or a censored loss only a range is known, and `uniform` picks a place in it. This is the randomised
    probability integral transform, as in Dunn and Smyth (1996), Randomized quantile residuals.
    """
    x, floors, censored = map(jnp.asarray, records)
    most = _probability_at_least(law, x)
    least = jnp.where(censored, 0, law.sf(x) if law.is_count else most)
    return (least + uniform * (most - least)) / _probability_at_least(law, floors)


def upper_tail_distance(law: Law, records: Records, stream: Stream) -> np.ndarray:
    """The upper-tail Anderson-Darling statistic n·∫ (Fₙ − F)²/(1 − F) dF, for each column.

    Sinclair, Spurr and Ahmad (1990), Modified Anderson Darling test.
    """
    uniform = _uniforms(stream, records.losses.shape, records.losses.dtype)
    tails = np.sort(np.asarray(_tail_probabilities(law, records, uniform)), 0).astype(float)
    n = len(tails)
    with np.errstate(divide="ignore"):
        return 2 * tails.sum(0) - 1.5 * n - ((2 * np.arange(n) + 1) / n) @ np.log(tails)


def _censoring_limits(records: Records, uniform: np.ndarray) -> np.ndarray:
    """A limit for each row of each simulated sample, by the conditional bootstrap.

    A censored loss shows its own limit. That of any other loss is drawn from the Kaplan-Meier estimate of the limits'
    law, given that it lies above the loss.

    Davison and Hinkley (1997), Bootstrap Methods and their Application.
    """
    x, censored = records.losses, records.censored
    limits, counts = np.unique(x[censored], return_counts=True)
    at_risk = len(x) - np.searchsorted(np.sort(x), limits)
    survival = np.cumprod(np.append(1, 1 - counts / at_risk))
    drawn_survival = uniform * survival[np.searchsorted(limits, x)][:, None]
    drawn_limits = np.append(limits, [np.inf])[np.searchsorted(-survival[1:], -drawn_survival)]
    return np.where(censored[:, None], x[:, None], drawn_limits).astype(x.dtype)


@tuned_jit
def _draws_above(law: Law, floors: Array, uniform: Array) -> Array:
    """Draws from the law truncated below at `floors`, by inversion."""
    return jnp.maximum(law.isf(uniform * _probability_at_least(law, floors)), floors)


def simulated(law: Law, records: Records, stream: Stream, count: int) -> Records:
    """`count` columns from the law, each row with its own deductible and limit."""
    shape = (len(records.losses), count)
    dtype = records.losses.dtype
    floors = records.floors[:, None]
    losses = np.asarray(_draws_above(law, floors, _uniforms(stream.child(0), shape, dtype)))
    if not records.censored.any():
        return Records(losses, floors, censored=records.censored[:, None])
    limits = _censoring_limits(records, np.asarray(_uniforms(stream.child(1), shape, dtype)))
    return Records(np.minimum(losses, limits), floors, censored=losses >= limits)
