"""Sobol points under Owen's nested scrambling, which leaves each point uniform and the set evenly spread.

A point is the exclusive or of the direction numbers that the bits of its index select. The scrambling flips each of its
digits by a hash of the more significant ones. Multiplication carries from low bits to high ones, so that is done with
the bits reversed.

Reference:
    Owen (1995), Randomly permuted (t, m, s)-nets and (t, s)-sequences.
    Joe and Kuo (2008), Constructing Sobol sequences with better two-dimensional projections.
    Burley (2020), Practical hash-based Owen scrambling.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.interpolation import cubic
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.elementary import log

_WORD = np.uint32
# The table of normal scores covers √(−2·log u) within this reach of this middle.
_MIDDLE = 5.1
_REACH = 4.0


@functools.cache
def _directions(dimensions: int, bits: int) -> np.ndarray:
    """Joe and Kuo's (2008) direction numbers with their bits reversed, of shape (bits, dimensions)."""
    from scipy.stats import qmc

    # SciPy counts in Gray's code, in which point 2ᵏ⁺¹ − 1 is the k-th direction number alone.
    engine = qmc.Sobol(dimensions, scramble=False)
    rows = []
    for k in range(bits):
        rows.append(engine.fast_forward(2 ** (k + 1) - 1 - engine.num_generated).random(1)[0])
    digits = (np.array(rows)[..., None] * 2.0 ** np.arange(1, 33)).astype(np.int64) & 1
    return (digits << np.arange(32)).sum(-1).astype(_WORD)


def _bits_reversed(x: Array) -> Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & _WORD(mask)) | ((x & _WORD(mask)) << shift)
    return (x >> 16) | (x << 16)


def _scrambled(x: Array, offset: Array, factor: Array) -> Array:
    """Each bit is flipped by a hash of those below it (Burley, 2020; the multipliers are Vegdahl's, 2021)."""
    x ^= x * _WORD(0x3D20ADEA)
    x = (x + offset) * (factor | _WORD(1))
    x ^= x * _WORD(0x05526C56)
    return x ^ (x * _WORD(0x53A22864))


def sobol(stream: Stream, index: Array, points: int, dimensions: int, dtype: np.dtype) -> tuple[Array, Array]:
    """u and 1 − u, of shape (dimensions, lanes), for point `index` of the set that each lane's stream names."""
    bits = max(points - 1, 1).bit_length()
    directions = _directions(dimensions, bits)
    index = index.astype(_WORD)
    selected = (row[:, None] * ((index >> k) & _WORD(1))[None] for k, row in enumerate(directions))
    unscrambled = functools.reduce(lax.bitwise_xor, selected)
    words = _bits_reversed(_scrambled(unscrambled, *stream.words(dimensions)))
    u, rest = ((integers.astype(dtype) + 0.5) * 2.0**-32 for integers in (words, jnp.invert(words)))
    return u, rest


@functools.cache
def _score_table() -> np.ndarray:
    from scipy.special import ndtri_exp

    return -ndtri_exp(-((_MIDDLE + np.linspace(-_REACH, _REACH, 2049)) ** 2) / 2)


def normal_scores(u: Array, rest: Array) -> Array:
    """Φ⁻¹(u) to within 10⁻⁹, given u and 1 − u, by a table over √(−2·log u). On a CPU `ndtri` does not vectorise."""
    signed = jnp.where(u < rest, -u, rest)
    radius = jnp.sqrt(-2 * log(jnp.abs(signed)))
    return jnp.sign(signed) * cubic(jnp.asarray(_score_table(), u.dtype), radius - _MIDDLE, _REACH)
