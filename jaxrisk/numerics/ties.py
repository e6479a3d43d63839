"""Telling a fit that has collapsed onto tied observations from a sound one.

Ties let a density grow without bound: it narrows to a spike on them, and a heavy tail pays for the rest. A search
then stops wherever rounding stops it, so convergence proves nothing. A peak's width is one over its height, which is
2.5 standard deviations for a normal law; every comparison is in such widths, and so holds in any unit.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

_REACH = 10  # widths; half of a generalised Pareto law lies within them up to a shape of 6
_ROUNDING = 1e-4  # of a log density


def _beyond(distances: Array, reach: Any) -> Array:
    """How many distances on axis 0 exceed `reach`; as a float, which a CPU sums faster."""
    return (distances > reach).astype(distances.dtype).sum(0)


def misses_the_untied(distances: Array, count: Any, reach: Array, one_in: int) -> Array:
    """Whether at least one in `one_in` of `count` observations is tied, and most of the others lie beyond `reach`.

    Their distances from the tied value lie on axis 0; entries that are no observations are zero.
    """
    untied = _beyond(distances, 0)
    tied = count - untied
    return (tied >= 2) & (one_in * tied >= count) & (2 * _beyond(distances, reach) > untied)


def has_collapsed(x: Array, log_densities: Array, counted: Array | None = None) -> Array:
    """Whether a law with these log densities at the vector `x` is a spike on ties among the `counted` entries."""
    kept, count = (True, len(x)) if counted is None else (counted, counted.astype(x.dtype).sum())
    log_densities = jnp.where(kept & ~jnp.isnan(log_densities), log_densities, -jnp.inf)
    height = log_densities.max()
    peak = jnp.where(log_densities >= height - _ROUNDING, x, -jnp.inf).max()  # argmax takes twice as long
    distances, reach = jnp.where(kept, jnp.abs(x - peak), 0), _REACH * jnp.exp(-height)
    # Ties that rounding has blurred show as a cluster at the peak, then a void, then the other observations.
    beyond, far = _beyond(distances, reach), _beyond(distances, 10 * reach)
    near = count - beyond
    blurred = (near >= 10) & (10 * near >= beyond) & (far == beyond) & (far >= 3) & (20 * far >= near)
    return misses_the_untied(distances, count, reach, 50) | blurred
