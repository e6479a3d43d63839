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
    """On the host, with the rows on axis 0. `floors` is −inf where there is no deductible."""

    losses: np.ndarray
    floors: np.ndarray
    censored: np.ndarray


@functools.partial(tuned_jit, static_argnames=("shape", "dtype"))
def _uniforms(stream: Stream, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return stream.uniform(shape, dtype)


def _chance_from(law: Law, x: Array) -> Array:
    return law.sf(jnp.ceil(x) - 1 if law.is_count else x)


@tuned_jit
def _tails(law: Law, records: Records, uniform: Array) -> Array:
    """Uniform under the law: the chance of a larger loss, drawn within its range for a count or a censored loss."""
    x, floors, censored = map(jnp.asarray, records)
    most = _chance_from(law, x)
    least = jnp.where(censored, 0, law.sf(x) if law.is_count else most)
    return (least + uniform * (most - least)) / _chance_from(law, floors)


def upper_tail_distance(law: Law, records: Records, stream: Stream) -> np.ndarray:
    """n·∫ (Fₙ − F)²/(1 − F) dF for each column, the upper half of Anderson and Darling's statistic."""
    tails = np.sort(np.asarray(_tails(law, records, _uniforms(stream, records.losses.shape, records.losses.dtype))), 0)
    n, tails = len(tails), tails.astype(float)
    with np.errstate(divide="ignore"):
        return 2 * tails.sum(0) - 1.5 * n - ((2 * np.arange(n) + 1) / n) @ np.log(tails)


def _limits(records: Records, uniform: np.ndarray) -> np.ndarray:
    """A censored loss shows its limit. Any other's is drawn from Kaplan and Meier's law of the limits above it.

    This is the conditional bootstrap of Davison and Hinkley (1997).
    """
    x, censored = records.losses, records.censored
    known, counts = np.unique(x[censored], return_counts=True)
    at_risk = len(x) - np.searchsorted(np.sort(x), known)
    beyond = np.cumprod(np.append(1, 1 - counts / at_risk))
    drawn = uniform * beyond[np.searchsorted(known, x)][:, None]
    found = np.append(known, [np.inf])[np.searchsorted(-beyond[1:], -drawn)]
    return np.where(censored[:, None], x[:, None], found).astype(x.dtype)


@tuned_jit
def _draws_above(law: Law, floors: Array, uniform: Array) -> Array:
    return jnp.maximum(law.isf(uniform * _chance_from(law, floors)), floors)


def simulated(law: Law, records: Records, stream: Stream, count: int) -> Records:
    """`count` columns from the law, each row with its own deductible and limit."""
    shape, dtype, floors = (len(records.losses), count), records.losses.dtype, records.floors[:, None]
    losses = np.asarray(_draws_above(law, floors, _uniforms(stream.child(0), shape, dtype)))
    if not records.censored.any():
        return Records(losses, floors, records.censored[:, None])
    limits = _limits(records, np.asarray(_uniforms(stream.child(1), shape, dtype)))
    return Records(np.minimum(losses, limits), floors, losses >= limits)
