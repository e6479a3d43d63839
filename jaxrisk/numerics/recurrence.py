"""The first-order linear recurrence."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core import kernel_mode, platform


def lagged(x: Array, before: Array) -> Array:
    """For each entry of a vector, the one before it."""
    if kernel_mode.is_tracing():  # a kernel cannot shift its rows
        return lax.scan(lambda earlier, entry: (entry, earlier), before, x)[1]
    return jnp.concatenate([before[None], x[:-1]])


def _in_turn(decays: Array, first: Array, inputs: Array) -> tuple[Array, Array]:
    last, earlier = lax.scan(lambda y, row: (row[0] * y + row[1], y), first, (decays, inputs))
    return earlier, last


def by_doubling(decays: Array, first: Array, inputs: Array) -> tuple[Array, Array]:
    """As `decayed_sums`, with a decay for each row, in log₂ n steps that each double the reach of every sum."""
    sums = jnp.concatenate([first[None], inputs])
    rows, decays = len(sums), jnp.concatenate([jnp.zeros_like(decays[:1]), decays])

    def earlier(array: Array, reach: Array) -> Array:
        return lax.dynamic_slice_in_dim(jnp.concatenate([jnp.zeros_like(array), array]), rows - reach, rows)

    def double(state: tuple[Array, Array], reach: Array) -> tuple[tuple[Array, Array], None]:
        sums, decays = state
        return (sums + decays * earlier(sums, reach), decays * earlier(decays, reach)), None

    reaches = jnp.asarray(2 ** np.arange(len(inputs).bit_length()), jnp.int32)
    sums = lax.scan(double, (sums, decays), reaches)[0][0]
    return sums[:-1], sums[-1]


def varying_sums(decays: Array, first: Array, inputs: Array) -> tuple[Array, Array]:
    """As `decayed_sums`, with a decay for each row."""
    if kernel_mode.is_tracing():
        return _in_turn(decays, first, inputs)
    return platform.by_platform(decays, first, inputs, cpu=_in_turn, accelerator=by_doubling)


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
