"""A joint law as a function of independent standard normal numbers, which is all that a sampler needs to know of it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import Module, unchecked
from jaxrisk.laws.families.gamma import Gamma
from jaxrisk.laws.families.normal import normal_sf
from jaxrisk.numerics.dense import matmul
from jaxrisk.numerics.interpolation import cubic

_REACH, _NODES = 8.0, 513  # a normal number is beyond the reach once in 10¹⁵ draws


def log_mixing(df: Array, z: Array) -> Array:
    """log √(df/χ²), where χ² has `df` degrees of freedom, and falls as the standard normal `z` rises."""
    half, z = jnp.broadcast_arrays(df / 2, jnp.clip(z, -_REACH, _REACH))
    gamma = unchecked(Gamma, shape=half, rate=half).quantile_at(normal_sf(z), normal_sf(-z))
    return -0.5 * jnp.log(jnp.maximum(gamma, jnp.finfo(z.dtype).tiny))


class Noise(Module):
    """z ↦ margins(loc + root·z·mixing). Under a t law the first entry of z gives the mixing, through a table."""

    def __init__(self, df: Array | None, loc: Array, root: Array, margins: Any = None) -> None:
        self.loc, self.root, self.margins = loc, root, margins
        nodes = jnp.asarray(np.linspace(-_REACH, _REACH, _NODES), root.dtype)
        self.table = None if df is None else log_mixing(df, nodes)

    @property
    def dimension(self) -> int:
        return self.root.shape[-1] + (self.table is not None)

    def __call__(self, z: Array) -> Array:
        """From shape (dimension, draws) to (factors, draws)."""
        if self.table is None:
            x = matmul(self.root, z)
        else:
            x = matmul(self.root, z[1:]) * jnp.exp(cubic(self.table, z[0], _REACH))[None]
        return self.loc[:, None] + x if self.margins is None else self.margins(x)
