"""Telling a fit that has collapsed onto tied observations from a sound one.

Ties let a density grow without bound: it narrows to a spike on them, and a heavy tail pays for the rest. A search
then stops wherever rounding stops it, so convergence proves nothing. A peak's width is one over its height, which is
2.5 standard deviations for a normal law; every comparison is in such widths, and so holds in any unit.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

_REACH = 10  # widths; half of a generalised Pareto law lies within them up to a shape of 6


def _count(holds: Array) -> Array:
    return holds.sum(0, dtype=jnp.int32)


def misses_the_untied(distances: Array, reach: Any, one_in: int) -> Array:
    """Whether at least one observation in `one_in` is tied at distance zero, and most others lie beyond `reach`.

    Observations lie on axis 0. A NaN distance is left out.
    """
    tied, untied = _count(distances == 0), _count(distances > 0)
    return (tied >= 2) & (one_in * tied >= tied + untied) & (2 * _count(distances > reach) > untied)


def has_collapsed(x: Array, log_densities: Array, counted: Array | None = None) -> Array:
    """Whether a law with these log densities at the vector `x` is a spike on ties among the `counted` entries."""
    kept = True if counted is None else counted
    log_densities = jnp.where(kept & ~jnp.isnan(log_densities), log_densities, -jnp.inf)
    peak, reach = x[jnp.argmax(log_densities)], _REACH * jnp.exp(-log_densities.max())
    distances = jnp.where(kept, jnp.abs(x - peak), jnp.nan)
    # Ties that rounding has blurred show as a cluster at the peak, then a void, then the other observations.
    near, beyond, far = _count(distances <= reach), _count(distances > reach), _count(distances > 10 * reach)
    blurred = (near >= 10) & (10 * near >= beyond) & (far == beyond) & (far >= 3) & (20 * far >= near)
    return misses_the_untied(distances, reach, 50) | blurred
