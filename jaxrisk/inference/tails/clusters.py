"""Runs declustering: exceedances that come in clusters, and the peak of each.

A cluster ends once a given number of losses in a row stay below the threshold. The extremal index is the reciprocal of
the mean size of a cluster, and its intervals estimator can choose that run length.

Ferro and Segers (2003), Inference for clusters of extreme values.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

AUTO = "auto"


class Clusters(NamedTuple):
    """The clusters of one series."""

    is_peak: Array  # for each row, whether it is the first highest loss of its cluster
    exceedances: Array  # their number, before declustering
    run_length: Array  # this many losses in a row that are no exceedances end a cluster
    extremal_index: Array


def _index_from_waits(waits: Array, dtype: jnp.dtype) -> Array:
    """The intervals estimator of the extremal index, from the times between exceedances; zero stands for none."""
    is_wait = waits > 0
    times = waits.astype(dtype)
    shift = (waits.max() > 2).astype(dtype)  # it removes the bias, but would leave nothing if no wait exceeds two
    first_powers = times - shift
    second_powers = (times - shift) * (times - 2 * shift)
    first = jnp.where(is_wait, first_powers, 0).sum()
    second = jnp.where(is_wait, second_powers, 0).sum()
    return jnp.minimum(2 * first**2 / (is_wait.sum().astype(dtype) * second), 1)


def clusters_of(x: Array, above: Array, run_length: int | Array | str) -> Clusters:
    """The clusters of the losses `x` that are `above` the threshold.

    With `AUTO`, the run length is the shortest that leaves no more clusters than the extremal index implies.
    """
    x = lax.stop_gradient(x)
    rows = jnp.arange(len(x), dtype=jnp.int32)
    count = above.sum(dtype=jnp.int32)

    # For each row, that of the exceedance before it, or −1; and for each exceedance, the time since then.
    latest = lax.associative_scan(jnp.maximum, jnp.where(above, rows, -1))
    previous = jnp.pad(latest[:-1], (1, 0), constant_values=-1)
    waits = jnp.where(above & (previous >= 0), rows - previous, 0)

    index = None
    if not isinstance(run_length, str):
        run: int | Array = run_length
    else:
        index = _index_from_waits(waits, x.dtype)
        # Entry k counts the waits of at least k.
        waits_at_least = lax.associative_scan(jnp.add, jnp.zeros_like(rows).at[waits].add(1), reverse=True)
        run = (waits_at_least[1:] > (index * count.astype(x.dtype)).astype(jnp.int32)).sum(dtype=jnp.int32)

    starts_cluster = above & ((previous < 0) | (waits > run))
    cluster = lax.associative_scan(jnp.add, starts_cluster.astype(jnp.int32)) - 1
    is_highest = above & (x == jax.ops.segment_max(jnp.where(above, x, -jnp.inf), cluster, len(x))[cluster])
    is_peak = above & (rows == jax.ops.segment_min(jnp.where(is_highest, rows, len(x)), cluster, len(x))[cluster])
    if index is None:  # the runs estimator
        index = starts_cluster.sum().astype(x.dtype) / count.astype(x.dtype)
    return Clusters(is_peak=is_peak, exceedances=count, run_length=jnp.asarray(run, jnp.int32), extremal_index=index)
