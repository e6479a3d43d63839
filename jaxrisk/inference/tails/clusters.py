"""Exceedances that come in clusters, and the peak of each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

AUTO = "auto"


class Clusters(NamedTuple):
    """`run_length` losses in a row that are no exceedances end a cluster."""

    is_peak: Array
    exceedances: Array
    run_length: Array
    extremal_index: Array


def _index_from_waits(waits: Array, dtype: jnp.dtype) -> Array:
    """Ferro and Segers's (2003) intervals estimator, from the times between exceedances; zero stands for none."""
    is_wait, times = waits > 0, waits.astype(dtype)
    shift = (waits.max() > 2).astype(dtype)  # which removes the bias, unless it would leave nothing
    first, second = (
        jnp.where(is_wait, term, 0).sum() for term in (times - shift, (times - shift) * (times - 2 * shift))
    )
    return jnp.minimum(2 * first**2 / (is_wait.sum().astype(dtype) * second), 1)


def clusters_of(x: Array, above: Array, run_length: Any) -> Clusters:
    """With `AUTO`, the run length is the shortest that leaves no more clusters than the extremal index implies."""
    x, rows, count = lax.stop_gradient(x), jnp.arange(len(x), dtype=jnp.int32), above.sum(dtype=jnp.int32)
    latest = lax.associative_scan(jnp.maximum, jnp.where(above, rows, -1))
    previous = jnp.pad(latest[:-1], (1, 0), constant_values=-1)
    waits, index = jnp.where(above & (previous >= 0), rows - previous, 0), None
    if isinstance(run_length, str):
        index = _index_from_waits(waits, x.dtype)
        as_long = lax.associative_scan(jnp.add, jnp.zeros_like(rows).at[waits].add(1), reverse=True)
        run_length = (as_long[1:] > (index * count.astype(x.dtype)).astype(jnp.int32)).sum(dtype=jnp.int32)
    opens = above & ((previous < 0) | (waits > run_length))
    cluster = lax.associative_scan(jnp.add, opens.astype(jnp.int32)) - 1
    is_highest = above & (x == jax.ops.segment_max(jnp.where(above, x, -jnp.inf), cluster, len(x))[cluster])
    is_peak = above & (rows == jax.ops.segment_min(jnp.where(is_highest, rows, len(x)), cluster, len(x))[cluster])
    index = opens.sum().astype(x.dtype) / count.astype(x.dtype) if index is None else index
    return Clusters(is_peak, count, jnp.asarray(run_length, jnp.int32), index)
