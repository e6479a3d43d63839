"""Threefry-2x32 with 20 rounds, the cipher behind JAX's keys.

A round adds one word to the other, rotates it, and takes the exclusive or. The key is added after every four rounds.
It is written out so that XLA vectorises it.

Reference:
    Salmon, Moraes, Dror and Shaw (2011), Parallel random numbers: as easy as 1, 2, 3.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.core import kernel_mode, platform

_WORD = np.uint32
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


@jax.jit
def threefry(key0: Array, key1: Array, counter0: ArrayLike, counter1: ArrayLike) -> tuple[Array, Array]:
    """Encrypt a 64-bit counter. All four words broadcast."""
    key0, key1, x0, x1 = jnp.broadcast_arrays(key0, key1, jnp.asarray(counter0, _WORD), jnp.asarray(counter1, _WORD))
    schedule = (key0, key1, key0 ^ key1 ^ _WORD(0x1BD11BDA))
    x0, x1 = lax.add(x0, key0), lax.add(x1, key1)
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            x0 = lax.add(x0, x1)
            rotated = lax.bitwise_or(lax.shift_left(x1, _WORD(bits)), lax.shift_right_logical(x1, _WORD(32 - bits)))
            x1 = lax.bitwise_xor(rotated, x0)
        x0 = lax.add(x0, schedule[(group + 1) % 3])
        x1 = lax.add(x1, lax.add(schedule[(group + 2) % 3], _WORD(group + 1)))
    return x0, x1


def _staged(*words: Array) -> tuple[Array, Array]:
    """`threefry` as a pass of its own, which halves its time on a CPU.

    Fused with float64 work it would use half of each vector, and a CPU fusion has a single output. So both words
    travel as one complex number.
    """

    def pack(*words: Array) -> Array:
        return lax.complex(*(lax.bitcast_convert_type(word, jnp.float32) for word in threefry(*words)))

    packed = platform.materialise(pack, *words)
    return lax.bitcast_convert_type(lax.real(packed), _WORD), lax.bitcast_convert_type(lax.imag(packed), _WORD)


@kernel_mode.with_own_rule
def threefry_once(*words: ArrayLike) -> tuple[Array, Array]:
    """`threefry`, which a CPU does not repeat in each reader of its words."""
    return platform.by_platform(*words, cpu=_staged, accelerator=threefry)
