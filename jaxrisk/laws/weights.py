"""Weights of components and of scenarios: their checks, their means and draws from them."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.pytree import is_traced
from jaxrisk.core.types import AnyArray, Data
from jaxrisk.data.inputs import as_floats


def checked_weights(weights: Data, size: int, axis: int, of: str, name: str = "weights") -> AnyArray:
    """Non-negative weights with `size` entries along `axis`; they need not sum to one."""
    array = as_floats(weights, name)
    if array.ndim == 0 or array.shape[axis] != size:
        raise ValueError(f"{name} has shape {array.shape}, but there are {size} {of} (on axis {axis})")
    if not is_traced(array):
        host = np.asarray(array)
        if not np.all(np.isfinite(host) & (host >= 0)) or not np.all(host.sum(axis) > 0):
            raise ValueError(f"{name} must be finite and non-negative, and not all zero")
    return array


def valid_weights(weights: Array) -> Array:
    """The same check for traced weights, over the last axis."""
    return (weights >= 0).all(-1) & (weights.sum(-1) > 0) & jnp.isfinite(weights.sum(-1))


def weighted_mean(values: Array, weights: Array) -> Array:
    """Over the last axis. An infinite value counts only if it has weight."""
    counted = jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values)
    return (counted * weights).sum(-1) / weights.sum(-1)


def log_mean_exp(values: Array, weights: Array) -> Array:
    """log of the weighted mean of exp(values) over the last axis, accurate also when the values are nearly equal."""
    values = jnp.where(weights == 0, -jnp.inf, values)
    maximum = lax.stop_gradient(values.max(-1))
    finite = jnp.isfinite(maximum)
    shifted = jnp.where(finite[..., None], values - jnp.where(finite, maximum, 0)[..., None], 0)
    mean = weighted_mean(jnp.exp(shifted), weights)
    is_near_one = mean > 0.5
    log_near_one = jnp.log1p(jnp.where(is_near_one, weighted_mean(jnp.expm1(shifted), weights), 0))
    return maximum + jnp.where(is_near_one, log_near_one, jnp.log(mean))


def choose(weights: Array, uniform: Array) -> Array:
    """Indices along the last axis of `weights`, drawn by inverting the cumulative weights."""
    search = jnp.vectorize(lambda edges, u: jnp.searchsorted(edges, u * edges[-1]), signature="(k),()->()")
    indices = search(jnp.cumsum(weights, -1), uniform)
    return jnp.minimum(indices, weights.shape[-1] - 1).astype(jnp.int32)
