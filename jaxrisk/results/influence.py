"""An estimate's error from each observation's influence on it."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.reporting.status import Caveat, Status, caveats_where
from jaxrisk.results.estimate import Estimate, estimate_of
from jaxrisk.results.intervals import SkewedInterval


def tied(stderr: Array) -> Array:
    """The caveat on an error of zero."""
    return caveats_where((stderr == 0, Caveat.TIED_TAIL))


def from_power_sums(
    value: Array, unit: Array, sums: Sequence[Array], at_edge: Any, status: Any = Status.OK
) -> Estimate:
    """From the sums of the 2nd to 4th powers of each observation's centred influence, in multiples of `unit`."""
    varies = sums[0] > 0
    squares, cubes, fourths = (jnp.where(varies, total, fill) for total, fill in zip(sums, (1, 0, 0), strict=True))
    # No influence: the tail is all ties, or it is the largest loss alone, beyond which the sample knows nothing.
    stderr = jnp.where(varies, unit * jnp.sqrt(squares), jnp.where(at_edge, jnp.inf, jnp.zeros_like(value)))
    stderr = jnp.where(jnp.isinf(value), jnp.inf, jnp.where(jnp.isnan(sums[0]), jnp.nan, stderr))
    return estimate_of(
        value, stderr, status, tied(stderr), SkewedInterval(cubes / squares**1.5, fourths / squares**2 / 2)
    )


def from_influence(value: Array, influence: Array, at_edge: Array) -> Estimate:
    """`influence` has each observation's first-order share of the value's error on its last axis."""
    unit = lax.stop_gradient(jnp.abs(influence).max(-1))
    scaled = influence / jnp.where(unit > 0, unit, 1)[..., None]
    return from_power_sums(value, unit, [(scaled**k).sum(-1) for k in (2, 3, 4)], at_edge)
