"""A book as a pilot run sees it: without a derivative of its own, and with a gradient wherever one can be had."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Probe(NamedTuple):
    """`loss` maps standard normal numbers of shape (dimension, draws) to losses of shape (draws,)."""

    loss: Callable[[Array], Array]

    def values(self, z: Array) -> Array:
        """A loss that is not finite counts as the nearest that is, and NaN as the worst."""
        losses = lax.stop_gradient(self.loss(z))
        finite = jnp.isfinite(losses)
        low = jnp.where(finite, losses, jnp.inf).min()
        high = jnp.where(finite, losses, -jnp.inf).max()
        return jnp.where(finite, losses, jnp.where(losses < 0, low, high))

    def with_gradients(self, z: Array) -> tuple[Array, Array]:
        """A gradient that is not finite, or that JAX cannot take, as through a `while_loop`, is zero."""
        try:
            losses, pull = jax.vjp(self.loss, z)
            (gradients,) = pull(jnp.ones_like(losses))
        except (ValueError, NotImplementedError):
            losses, gradients = self.loss(z), jnp.zeros_like(z)
        return lax.stop_gradient((losses, jnp.where(jnp.isfinite(gradients).all(0)[None], gradients, 0)))
