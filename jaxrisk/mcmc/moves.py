"""The random-walk Metropolis steps of one chain.

A step proposes a symmetric move, and accepts it with probability min(1, ratio of the densities). The moves are uniform,
which mixes as well as normal ones and costs far less.

Reference:
    Metropolis, Rosenbluth, Rosenbluth, Teller and Teller (1953), Equation of state calculations by fast computing
        machines.
"""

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
    """A chain's position, and the log density there."""

    x: Array
    log_density: Array


class ChainNoise(NamedTuple):
    """The random numbers of one `chain` out of so many `chains`.

    A stream's numbers are laid out as an array (steps, ..., chains). That array is never made: each chain computes
    only its own entries, from their flat indices.
    """

    stream: Stream
    chain: Array
    chains: Array

    @classmethod
    def of_all(cls, stream: Stream, chains: int) -> "ChainNoise":
        """With the chains on axis 0 of `chain`; `vmap` takes it apart with the axes `NOISE_AXES`."""
        return cls(stream, jnp.arange(chains, dtype=jnp.uint32), jnp.uint32(chains))

    def child(self, index: Array | int) -> "ChainNoise":
        return self._replace(stream=self.stream.child(index))

    def _flat_indices(self, entries: Array) -> Array:
        return entries.astype(jnp.uint32) * self.chains + self.chain

    def signed(self, entries: Array, dtype: np.dtype) -> Array:
        """Uniform(−1, 1) draws, for the proposal."""
        return self.stream.child(0).signed_at(self._flat_indices(entries), dtype)

    def log_uniform(self, entry: Array, dtype: np.dtype) -> Array:
        """The log of a Uniform(0, 1) draw, for the acceptance test."""
        return log(self.stream.child(1).uniform_at(self._flat_indices(entry[None])))[0].astype(dtype)


NOISE_AXES = ChainNoise(None, 0, None)  # type: ignore[arg-type]


def accepts(proposed: Array, current: Array, log_uniform: Array) -> Array:
    """The Metropolis rule. A NaN or infinite density is a rejection."""
    return (log_uniform < proposed - current) & (proposed < jnp.inf)


def _accept_or_reject(density: Density, walker: Walker, x: Array, log_uniform: Array) -> tuple[Walker, Array]:
    proposed = density(x)
    accepted = accepts(proposed, walker.log_density, log_uniform)
    return Walker(jnp.where(accepted, x, walker.x), jnp.where(accepted, proposed, walker.log_density)), accepted


def correlate(factor: Array, vector: Array) -> Array:
    """A lower triangular matrix times a vector."""
    factor = factor * jnp.tri(len(factor), dtype=bool).astype(factor.dtype)  # so that a kernel skips the zeros
    if len(factor) > _LARGEST_FUSED:
        return jnp.matmul(factor, vector, precision="highest")
    return matrices.times(factor, vector)


def joint_step(
    density: Density, factor: Array, noise: ChainNoise, walker: Walker, number: Array
) -> tuple[Walker, Array]:
    """The step with this number, by factor·Uniform(−1, 1). Returns the new state, and whether it was accepted."""
    dim = len(walker.x)
    dtype = walker.x.dtype
    step = correlate(factor, noise.signed(number * dim + jnp.arange(dim, dtype=number.dtype), dtype))
    return _accept_or_reject(density, walker, walker.x + step, noise.log_uniform(number, dtype))


def sweep(density: Density, widths: Array, noise: ChainNoise, walker: Walker, unrolled: bool) -> tuple[Walker, Array]:
    """Update each coordinate in turn by widths·Uniform(−1, 1). Returns the end, and which updates were accepted.

    This is Metropolis within Gibbs. Pass `unrolled=False` if the caller's own loop is unrolled on an accelerator.
    """
    dtype = walker.x.dtype
    coordinates = jnp.arange(len(walker.x), dtype=jnp.int32)

    def update(index: Array, state: tuple[Walker, Array]) -> tuple[Walker, Array]:
        walker, acceptances = state
        is_updated = coordinates == index
        x = jnp.where(is_updated, walker.x + widths * noise.signed(index, dtype), walker.x)
        walker, accepted = _accept_or_reject(density, walker, x, noise.log_uniform(index, dtype))
        return walker, jnp.where(is_updated, accepted.astype(dtype), acceptances)

    return repeat_small_steps(update, (walker, jnp.zeros_like(walker.x)), len(coordinates), unrolled)
