"""Weights of components and of scenarios: their checks, their means and draws from them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.pytree import is_traced
from jaxrisk.data.inputs import as_floats


def checked_weights(weights: Any, size: int, axis: int, of: str) -> Any:
    """Non-negative weights with `size` entries along `axis`; they need not sum to one."""
    weights = as_floats(weights, "weights")
    if weights.ndim == 0 or weights.shape[axis] != size:
        raise ValueError(f"weights has shape {weights.shape}, but there are {size} {of} (on axis {axis})")
    if not is_traced(weights):
        host = np.asarray(weights)
        if not np.all(np.isfinite(host) & (host >= 0)) or not np.all(host.sum(axis) > 0):
            raise ValueError("weights must be finite and non-negative, and not all zero")
    return weights


def valid_weights(weights: Array) -> Array:
    return (weights >= 0).all(-1) & (weights.sum(-1) > 0) & jnp.isfinite(weights.sum(-1))


def weighted_mean(values: Array, weights: Array) -> Array:
    """Over the last axis. An infinite value counts only if it has weight."""
    return (jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values) * weights).sum(-1) / weights.sum(-1)


def log_mean_exp(values: Array, weights: Array) -> Array:
    """log of the weighted mean of exp(values) over the last axis, accurate also when the values are nearly equal."""
    values = jnp.where(weights == 0, -jnp.inf, values)
    top = lax.stop_gradient(values.max(-1))
    finite = jnp.isfinite(top)
    gaps = jnp.where(finite[..., None], values - jnp.where(finite, top, 0)[..., None], 0)
    plain = weighted_mean(jnp.exp(gaps), weights)
    close = jnp.log1p(jnp.where(plain > 0.5, weighted_mean(jnp.expm1(gaps), weights), 0))
    return top + jnp.where(plain > 0.5, close, jnp.log(plain))


def choose(weights: Array, uniform: Array) -> Array:
    """Indices along the last axis of `weights`, drawn by inverting the cumulative weights."""
    search = jnp.vectorize(lambda edges, u: jnp.searchsorted(edges, u * edges[-1]), signature="(k),()->()")
    return jnp.minimum(search(jnp.cumsum(weights, -1), uniform), weights.shape[-1] - 1).astype(jnp.int32)
