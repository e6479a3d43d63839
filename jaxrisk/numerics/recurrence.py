"""The first-order linear recurrence."""

import functools
from typing import Any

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


def _in_turn(decays: Array, first: Array, inputs: Array, unroll: bool = False) -> tuple[Array, Array]:
    last, earlier = lax.scan(lambda y, row: (row[0] * y + row[1], y), first, (decays, inputs), unroll=unroll)
    return earlier, last


def _blocked(array: Array, fill: float) -> Array:
    """With axis 0 cut into (place in a block, blocks). The last block is made up with `fill`."""
    whole = jnp.pad(array, [(0, -len(array) % _BLOCK)] + [(0, 0)] * (array.ndim - 1), constant_values=fill)
    return whole.reshape(-1, _BLOCK, *array.shape[1:]).swapaxes(0, 1)


def by_blocks(decays: Array, first: Array, inputs: Array) -> tuple[Array, Array]:
    """As `varying_sums`, in few steps in turn and with few passes over the rows (Blelloch, 1990).

    A block of rows acts as one row, with the product of their decays and the sum that they leave from zero. That
    shorter recurrence gives the start of each block, and all blocks then run side by side.
    """
    rows = len(inputs)
    if rows <= _BLOCK:
        return _in_turn(decays, first, inputs, unroll=True)
    decays, inputs = _blocked(decays, 1), _blocked(inputs, 0)
    left = _in_turn(decays, jnp.zeros_like(inputs[0]), inputs, unroll=True)[1]
    starts, last = by_blocks(functools.reduce(jnp.multiply, decays), first, left)
    earlier = _in_turn(decays, starts, inputs, unroll=True)[0]
    return earlier.swapaxes(0, 1).reshape(-1, *earlier.shape[2:])[:rows], last


def varying_sums(decays: Array, first: Array, inputs: Array) -> tuple[Array, Array]:
    """As `decayed_sums`, with a decay for each row."""
    if kernel_mode.is_tracing():
        return _in_turn(decays, first, inputs)
    return platform.by_platform(decays, first, inputs, cpu=_in_turn, accelerator=by_blocks)


def _run(decay: Array, first: Array, inputs: Array) -> tuple[Array, Array]:
    return varying_sums(jnp.broadcast_to(decay, inputs.shape), first, inputs)


_sums = jax.custom_jvp(_run)


@_sums.defjvp
def _sums_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    # The derivative obeys the same recurrence, so every order runs the same one-operation loop.
    earlier, last = _sums(*primals)
    return (earlier, last), _run(primals[0], tangents[1], tangents[2] + tangents[0][None] * earlier)


def decayed_sums(decay: Array, first: Array, inputs: Array) -> tuple[Array, Array]:
    """y₀ = first and yₜ₊₁ = decay·yₜ + inputsₜ along axis 0. Returns y₀ … yₙ₋₁, and yₙ."""
    return _sums(
        *(jnp.broadcast_to(jnp.asarray(part, inputs.dtype), inputs.shape[1:]) for part in (decay, first)), inputs
    )
