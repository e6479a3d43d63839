"""The first-order linear recurrence yₜ₊₁ = decayₜ·yₜ + inputₜ: a plain scan on a CPU, and a parallel one elsewhere.

Reference:
    Blelloch (1990), Prefix sums and their applications.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core import kernel_mode, platform

_BLOCK = 10


def lagged(x: Array, before: Array) -> Array:
    """For each entry of a vector, the one before it."""
    if kernel_mode.is_tracing():  # a kernel cannot shift its rows
        return lax.scan(lambda earlier, entry: (entry, earlier), before, x)[1]
    return jnp.concatenate([before[None], x[:-1]])


def _sequential(decays: Array, first: Array, inputs: Array, unroll: bool = False) -> tuple[Array, Array]:
    def step(y: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        decay, entering = row
        return decay * y + entering, y

    last, earlier = lax.scan(step, first, (decays, inputs), unroll=unroll)
    return earlier, last


def _blocked(array: Array, fill: float) -> Array:
    """With axis 0 cut into (place in a block, blocks). The last block is made up with `fill`."""
    widths = [(0, -len(array) % _BLOCK)] + [(0, 0)] * (array.ndim - 1)
    padded = jnp.pad(array, widths, constant_values=fill)
    return padded.reshape(-1, _BLOCK, *array.shape[1:]).swapaxes(0, 1)


def by_blocks(decays: Array, first: Array, inputs: Array) -> tuple[Array, Array]:
    """As `varying_sums`, in few sequential steps and with few passes over the rows.

    A block of rows acts as one row, with the product of their decays and the sum that they leave from zero. That
    shorter recurrence gives the start of each block, and all blocks then run side by side.
    """
    rows = len(inputs)
    if rows <= _BLOCK:
        return _sequential(decays, first, inputs, unroll=True)
    decays, inputs = _blocked(decays, 1), _blocked(inputs, 0)
    block_sums = _sequential(decays, jnp.zeros_like(inputs[0]), inputs, unroll=True)[1]
    starts, last = by_blocks(functools.reduce(jnp.multiply, decays), first, block_sums)
    earlier = _sequential(decays, starts, inputs, unroll=True)[0]
    return earlier.swapaxes(0, 1).reshape(-1, *earlier.shape[2:])[:rows], last


def varying_sums(decays: Array, first: Array, inputs: Array) -> tuple[Array, Array]:
    """As `decayed_sums`, with a decay for each row."""
    if kernel_mode.is_tracing():
        return _sequential(decays, first, inputs)
    return platform.by_platform(decays, first, inputs, cpu=_sequential, accelerator=by_blocks)


def _run(decay: Array, first: Array, inputs: Array) -> tuple[Array, Array]:
    return varying_sums(jnp.broadcast_to(decay, inputs.shape), first, inputs)


_sums = jax.custom_jvp(_run)


@_sums.defjvp
def _sums_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # The derivative obeys the same recurrence, so every order runs the same one-operation loop.
    decay, first, inputs = primals
    d_decay, d_first, d_inputs = tangents
    earlier, last = _sums(decay, first, inputs)
    return (earlier, last), _run(decay, d_first, d_inputs + d_decay[None] * earlier)


def decayed_sums(decay: Array, first: Array, inputs: Array) -> tuple[Array, Array]:
    """y₀ = first and yₜ₊₁ = decay·yₜ + inputsₜ along axis 0. Returns y₀ … yₙ₋₁, and yₙ."""
    decay, first = (jnp.broadcast_to(jnp.asarray(given, inputs.dtype), inputs.shape[1:]) for given in (decay, first))
    return _sums(decay, first, inputs)
