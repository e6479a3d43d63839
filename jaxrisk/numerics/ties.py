"""Telling a fit that has collapsed onto tied observations from a sound one.

Ties let a density grow without bound: it narrows to a spike on them, and a heavy tail covers the rest. A search
then stops wherever rounding stops it, so convergence proves nothing. A peak's width is one over its height, which is
2.5 standard deviations for a normal law; every comparison is in such widths, and so holds in any unit.
"""

import jax.numpy as jnp
from jax import Array

from jaxrisk.data.sample import Sample

_REACH = 10  # widths; half of a generalised Pareto law lies within them up to a shape of 6
_ROUNDING = 1e-4  # of a log density


def _beyond(distances: Sample, reach: float | Array) -> Array:
    """How many distances exceed `reach`, by weight; as a float, which a CPU sums faster."""
    return distances.weighted((distances.values > reach).astype(distances.values.dtype)).sum(0)


def misses_the_untied(distances: Sample, reach: Array, one_in: int) -> Array:
    """Whether at least one observation in `one_in` is tied, and most others lie beyond `reach` of the tied value."""
    untied = _beyond(distances, 0)
    tied = distances.size - untied
    return (tied >= 2) & (one_in * tied >= distances.size) & (2 * _beyond(distances, reach) > untied)


def has_collapsed(sample: Sample, log_densities: Array) -> Array:
    """Whether a law with these log densities at the sample's values is a spike on ties among them."""
    log_densities = jnp.where(jnp.isnan(log_densities), -jnp.inf, log_densities)
    log_height = log_densities.max()
    is_highest = log_densities >= log_height - _ROUNDING
    peak = jnp.where(is_highest, sample.values, -jnp.inf).max()  # argmax takes twice as long
    distances = sample.with_values(jnp.abs(sample.values - peak))
    reach = _REACH * jnp.exp(-log_height)

    # Ties that rounding has blurred show as a cluster at the peak, then a void, then the other observations.
    beyond = _beyond(distances, reach)
    far = _beyond(distances, 10 * reach)
    near = sample.size - beyond
    has_cluster = (near >= 10) & (10 * near >= beyond)
    is_blurred_spike = has_cluster & (far == beyond) & (far >= 3) & (20 * far >= near)
    return misses_the_untied(distances, reach, one_in=50) | is_blurred_spike
