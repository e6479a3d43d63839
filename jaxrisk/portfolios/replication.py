"""The standard error of a statistic of scenarios by Fay's balanced replication. It needs no key.

Each replicate raises the weights of half the scenarios and lowers the rest, by a row of a Hadamard matrix. A derivative
in the weights would miss that the scenarios around a quantile change; these steps are long enough to see it.
See Judkins (1990), Fay's method for variance estimation.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_REPLICATES = 256
_CHANGE = 0.7  # of a weight


def _is_odd(words: Array) -> Array:
    """The parity of the bits. That of `row & column` is the sign of an entry of Sylvester's Hadamard matrix."""
    return lax.population_count(words) & jnp.uint32(1) == 1


def replicated_error(statistic: Callable[[Array], Array], losses: Array) -> Array:
    """`statistic` takes a factor on each scenario's weight. The scenarios with the largest `losses` count most.

    Scenarios take the matrix's columns in the order of their losses, so the worst few hundred are exactly balanced, and
    the order in which they were given is no matter. Those that share a column get unrelated signs.
    """
    ranks = jnp.argsort(jnp.argsort(-lax.stop_gradient(losses))).astype(jnp.uint32)
    columns = ranks % np.uint32(_REPLICATES - 1) + np.uint32(1)  # the first column is constant
    mixed = ranks * np.uint32(0x9E3779B1)  # a hash of the rank gives each scenario its sign
    flipped = _is_odd((mixed ^ (mixed >> 15)) * np.uint32(0x85EBCA77))

    def replicate(row: Array) -> Array:
        return statistic(jnp.where(_is_odd(columns & row) ^ flipped, 1 - _CHANGE, 1 + _CHANGE).astype(losses.dtype))

    values = lax.map(replicate, jnp.arange(_REPLICATES, dtype=jnp.uint32))
    return values.std(0) / _CHANGE
