"""An estimate's standard error and interval from each observation's influence on it.

This is the infinitesimal jackknife, or nonparametric delta method. To first order the estimate's error is a sum of
independent influences, so its variance is the sum of their squares. Their cubes and fourth powers shape the interval.

Efron (1982), The Jackknife, the Bootstrap and Other Resampling Plans.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.reporting.status import Caveat, Status, caveats_where
from jaxrisk.results.estimate import Estimate, estimate_of
from jaxrisk.results.intervals import SkewedInterval


def tied(stderr: Array) -> Array:
    """The caveat that the tail is all ties, wherever the standard error is zero."""
    return caveats_where((stderr == 0, Caveat.TIED_TAIL))


def from_power_sums(
    value: Array, unit: Array, sums: Sequence[Array], at_edge: ArrayLike, status: ArrayLike = Status.OK
) -> Estimate:
    """An estimate from the sums of the 2nd to 4th powers of the centred influences, each in multiples of `unit`.

    `at_edge` says where the tail is the largest loss alone.
    """
    varies = sums[0] > 0
    squares, cubes, fourths = (jnp.where(varies, total, fill) for total, fill in zip(sums, (1, 0, 0), strict=True))
    # Without any influence the tail is all ties, and the error zero; or it is the largest loss alone, and the sample
    # cannot bound the error.
    stderr = jnp.where(varies, unit * jnp.sqrt(squares), jnp.where(at_edge, jnp.inf, jnp.zeros_like(value)))
    stderr = jnp.where(jnp.isinf(value), jnp.inf, jnp.where(jnp.isnan(sums[0]), jnp.nan, stderr))
    caveats = tied(stderr)
    interval = SkewedInterval(skewness=cubes / squares**1.5, inverse_df=fourths / squares**2 / 2)
    return estimate_of(value, stderr, status, caveats, interval)


def from_influence(value: Array, influence: Array, at_edge: Array) -> Estimate:
    """`influence` has each observation's first-order share of the value's error on its last axis."""
    unit = lax.stop_gradient(jnp.abs(influence).max(-1))  # so that no fourth power overflows
    scaled = influence / jnp.where(unit > 0, unit, 1)[..., None]
    return from_power_sums(value, unit, [(scaled**k).sum(-1) for k in (2, 3, 4)], at_edge)
