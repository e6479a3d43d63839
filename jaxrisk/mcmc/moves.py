"""The random-walk Metropolis steps of one chain. Uniform steps mix as well as normal ones, and cost far less."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.platform import repeat_small_steps
from jaxrisk.numerics import matrices
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.elementary import log

Density = Callable[[Array], Array]  # the log density of a vector, as a pytree that holds its data
_LARGEST_FUSED = 12  # beyond this dimension a matrix product is worth a call of its own


class Walker(NamedTuple):
    x: Array
    log_density: Array


class Noise(NamedTuple):
    """One chain's random numbers. Those of a stream lie in an array (steps, ..., chains), which is never made."""

    stream: Stream
    chain: Array
    chains: Array

    @classmethod
    def of_all(cls, stream: Stream, chains: int) -> "Noise":
        """With the chains on axis 0 of `chain`; `vmap` takes it apart with the axes `NOISE_AXES`."""
        return cls(stream, jnp.arange(chains, dtype=jnp.uint32), jnp.uint32(chains))

    def child(self, index: Array | int) -> "Noise":
        return self._replace(stream=self.stream.child(index))

    def _places(self, entries: Array) -> Array:
        return entries.astype(jnp.uint32) * self.chains + self.chain

    def signed(self, entries: Array, dtype: np.dtype) -> Array:
        return self.stream.child(0).signed_at(self._places(entries), dtype)

    def log_uniform(self, entry: Array, dtype: np.dtype) -> Array:
        return log(self.stream.child(1).uniform_at(self._places(entry[None])))[0].astype(dtype)


NOISE_AXES = Noise(None, 0, None)  # type: ignore[arg-type]


def accepts(proposed: Array, current: Array, log_uniform: Array) -> Array:
    """The Metropolis rule. A NaN or infinite density is a rejection."""
    return (log_uniform < proposed - current) & (proposed < jnp.inf)


def _move(density: Density, walker: Walker, x: Array, log_uniform: Array) -> tuple[Walker, Array]:
    proposed = density(x)
    accepted = accepts(proposed, walker.log_density, log_uniform)
    return Walker(jnp.where(accepted, x, walker.x), jnp.where(accepted, proposed, walker.log_density)), accepted


def correlate(factor: Array, vector: Array) -> Array:
    """A lower triangular matrix times a vector."""
    factor = factor * jnp.tri(len(factor), dtype=bool).astype(factor.dtype)  # so that a kernel skips the zeros
    if len(factor) > _LARGEST_FUSED:
        return jnp.matmul(factor, vector, precision="highest")
    return matrices.times(factor, vector)


def joint_step(density: Density, factor: Array, noise: Noise, walker: Walker, number: Array) -> tuple[Walker, Array]:
    """The step with this number, by factor·Uniform(−1, 1). Returns the new state, and whether it was accepted."""
    dim, dtype = len(walker.x), walker.x.dtype
    step = correlate(factor, noise.signed(number * dim + jnp.arange(dim, dtype=number.dtype), dtype))
    return _move(density, walker, walker.x + step, noise.log_uniform(number, dtype))


def sweep(density: Density, widths: Array, noise: Noise, walker: Walker, unrolled: bool) -> tuple[Walker, Array]:
    """Update each coordinate in turn by widths·Uniform(−1, 1). Returns the end, and which updates were accepted.

    It is not to be `unrolled` on an accelerator if the caller's loop is.
    """
    dtype, coordinates = walker.x.dtype, jnp.arange(len(walker.x), dtype=jnp.int32)

    def update(index: Array, state: tuple[Walker, Array]) -> tuple[Walker, Array]:
        walker, shares = state
        is_updated = coordinates == index
        x = jnp.where(is_updated, walker.x + widths * noise.signed(index, dtype), walker.x)
        walker, accepted = _move(density, walker, x, noise.log_uniform(index, dtype))
        return walker, jnp.where(is_updated, accepted.astype(dtype), shares)

    return repeat_small_steps(update, (walker, jnp.zeros_like(walker.x)), len(coordinates), unrolled)
