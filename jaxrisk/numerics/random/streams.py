"""Counter-based random draws, with the batch on the last axes.

A draw depends only on the stream and its position, never on the batch.

Reference:
    Box and Muller (1958), A note on the generation of random normal deviates.
    Bailey (1994), Polar generation of random variates with the t-distribution.
    Marsaglia and Tsang (2000), A simple method for generating gamma variables.
    Figurnov, Mohamed and Mnih (2018), Implicit reparameterization gradients.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxrisk.compilation.derivatives import implicit_root
from jaxrisk.numerics.random.threefry import threefry_once
from jaxrisk.numerics.special.elementary import cos_turns, exprel, log
from jaxrisk.numerics.special.functions import gamma_tails

Shape = tuple[int, ...]
_RETRY_GROUP = 20  # at most 24, as float32 holds a bit for each
_WORD = np.uint32


def _interleave(first: Array, second: Array, rows: int) -> Array:
    """The first `rows` rows of first[0], second[0], first[1], second[1] and so on."""
    if first.size == len(first):  # without lanes, a choice by row would keep its readers from vectorising
        return jnp.stack([first, second], 1).reshape(-1, *first.shape[1:])[:rows]
    is_first = (np.arange(2) == 0).reshape(1, 2, *[1] * (first.ndim - 1))
    return jnp.where(is_first, first[:, None], second[:, None]).reshape(-1, *first.shape[1:])[:rows]


def _as_uniform(words: Array, dtype: DTypeLike) -> Array:
    return jnp.minimum(words.astype(dtype) * 2.0**-32 + 2.0**-33, 1 - 2.0**-24)


def _as_signed(words: Array, dtype: DTypeLike) -> Array:
    return lax.bitcast_convert_type(words | _WORD(1), jnp.int32).astype(dtype) * 2.0**-31


def key_words(key: Array) -> Array:
    """Two 32-bit words that stand for a key of any kind."""
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), _WORD)


class Stream(NamedTuple):
    """Independent streams, one for each entry of the two key words. Draws have the shape `shape + lanes`."""

    word0: Array
    word1: Array

    @classmethod
    def from_key(cls, key: Array) -> Self:
        return cls.from_words(key_words(key))

    @classmethod
    def from_words(cls, words: Array) -> Self:
        # Folded once, so that these draws share nothing with those that jax.random makes from the same key.
        return cls(words[0], words[1]).fold(0x6A617872, 0x69736B00)

    def to_key(self) -> Array:
        return jax.random.wrap_key_data(jnp.stack(self, axis=-1), impl="threefry2x32")

    def fold(self, high: ArrayLike, low: ArrayLike) -> Self:
        """The stream with this 64-bit index; distinct indices give distinct streams. Do not also draw from `self`."""
        counter = [_WORD(word) if isinstance(word, int) else word for word in (high, low)]
        return type(self)(*threefry_once(*self, *counter))

    def child(self, index: ArrayLike) -> Self:
        """A stream independent of this one and of its other children. It is cheap, as Threefry mixes related keys."""
        return type(self)(self.word1, self.word0 * _WORD(0x9E3779B1) + (jnp.asarray(index).astype(_WORD) + _WORD(1)))

    def words(self, rows: int) -> tuple[Array, Array]:
        """Two arrays of random 32-bit words, each of shape (rows, *lanes)."""
        if rows >= 2**32:
            raise ValueError(f"one sample cannot hold {rows:,} draws; split it over several keys")
        counters = lax.iota(_WORD, rows).reshape(rows, *[1] * self.word0.ndim)
        return threefry_once(self.word0[None], self.word1[None], jnp.zeros((), _WORD), counters)

    def _shaped(self, draws: Array, shape: Shape) -> Array:
        return draws.reshape(shape + self.word0.shape)

    def uniform(self, shape: Shape, dtype: DTypeLike) -> Array:
        """Strictly inside (0, 1), and as small as 2⁻⁵³ in float64 or 2⁻³³ in float32."""
        rows = math.prod(shape)
        if np.dtype(dtype).itemsize == 8:
            high, low = (word.astype(jnp.uint64) for word in self.words(rows))
            # 52 random bits are the mantissa of a float in [1, 2).
            one_to_two = lax.bitcast_convert_type((high << 20) | (low >> 12) | np.uint64(0x3FF << 52), dtype)
            return self._shaped(one_to_two - (1 - 2.0**-53), shape)
        return self._shaped(_as_uniform(_interleave(*self.words((rows + 1) // 2), rows), dtype), shape)

    def _words_at(self, places: Array) -> Array:
        first, second = threefry_once(self.word0, self.word1, jnp.zeros((), _WORD), places >> _WORD(1))
        return jnp.where(places & _WORD(1) == 0, first, second)

    def uniform_at(self, places: Array) -> Array:
        """These entries of one stream's flattened float32 `uniform`."""
        return _as_uniform(self._words_at(places), jnp.float32)

    def signed_at(self, places: Array, dtype: DTypeLike) -> Array:
        """These entries of one stream's flattened `signed`."""
        return _as_signed(self._words_at(places), dtype)

    def normal(self, shape: Shape, dtype: DTypeLike) -> Array:
        """Box and Muller's transformation, using both coordinates."""
        rows = math.prod(shape)
        half = ((rows + 1) // 2,)
        radius = jnp.sqrt(-2 * log(self.child(0).uniform(half, dtype)))
        turns = self.child(1).uniform(half, dtype)
        # A sine is the cosine of a quarter turn less.
        draws = _interleave(radius, radius, rows) * cos_turns(_interleave(turns, turns - 0.25, rows))
        return self._shaped(draws, shape)

    def student(self, df: Array, shape: Shape) -> Array:
        """Bailey's polar method with the angle drawn directly, so that nothing is rejected."""
        energy = -2 * log(self.child(0).uniform(shape, df.dtype))
        df = lax.broadcast_to_rank(df, energy.ndim)
        return jnp.sqrt(energy * exprel(energy / df)) * cos_turns(self.child(1).uniform(shape, df.dtype))

    def gamma(self, a: Array, shape: Shape) -> Array:
        """Marsaglia and Tsang's rejection method, differentiated implicitly through the cdf."""
        a = lax.broadcast_to_rank(a, len(shape) + self.word0.ndim)
        fixed = lax.stop_gradient(jnp.where((a > 0) & (a < jnp.inf), a, 1))
        # The method needs a shape of at least one. A smaller one is raised by one, and `shrink` then scales its draws.
        centre = jnp.where(fixed < 1, fixed + 1, fixed) - 1 / 3

        def attempt(stream: Stream, shape: Shape) -> Array:
            z = stream.child(0).normal(shape, a.dtype)
            middle = lax.broadcast_to_rank(centre, z.ndim)
            cube = (1 + z * lax.rsqrt(9 * middle)) ** 3
            accept = log(stream.child(1).uniform(shape, a.dtype)) < z * z / 2 + middle * (1 - cube + log(cube))
            return jnp.where(accept, middle * cube, -1)

        draws = _until_accepted(self.child(0), attempt, shape, rows_alike=bool(shape) and len(a) == 1)

        def shrink(draws: Array) -> Array:
            return jnp.where(fixed < 1, draws * jnp.exp(log(self.child(1).uniform(shape, a.dtype)) / fixed), draws)

        draws = lax.cond((fixed < 1).any(), shrink, lambda draws: draws, draws)
        draws = jnp.maximum(draws, jnp.finfo(a.dtype).tiny)
        return implicit_root(draws, lambda x, a: gamma_tails(a, x)[0], a)

    def signed(self, shape: Shape, dtype: DTypeLike) -> Array:
        """Uniform on (−1, 1) and symmetric, from 32 bits each."""
        rows = math.prod(shape)
        return self._shaped(_as_signed(_interleave(*self.words((rows + 1) // 2), rows), dtype), shape)

    def indices(self, size: int | Array, shape: Shape) -> Array:
        """Integers in [0, size), each with a probability within 2⁻³² of 1/size."""
        rows = math.prod(shape)
        words = _interleave(*self.words((rows + 1) // 2), rows)
        return self._shaped(_high_word(words, size).astype(jnp.int32), shape)


def _high_word(words: Array, factor: int | Array) -> Array:
    """⌊words · factor / 2³²⌋ from 16-bit halves, as float32 programs have no 64-bit integers."""
    factor_word = _WORD(factor) if isinstance(factor, int) else factor.astype(_WORD)
    high, low = words >> 16, words & 0xFFFF
    factor_high, factor_low = factor_word >> 16, factor_word & 0xFFFF
    cross = high * factor_low + ((low * factor_low) >> 16)
    return high * factor_high + (cross >> 16) + ((low * factor_high + (cross & 0xFFFF)) >> 16)


def _until_accepted(source: Stream, attempt: Callable[[Stream, Shape], Array], shape: Shape, rows_alike: bool) -> Array:
    """Draws from `attempt(stream, shape)`, which marks a rejection by −1.

    Rejections are rare, so if all rows have one law, a group of them shares one further attempt in each round.
    """
    if rows_alike:
        members = min(_RETRY_GROUP, max(shape[0], 1))
        groups = -(-shape[0] // members)
        rest = shape[1:]
    else:
        members = groups = 1
        rest = shape
    first = attempt(source.child(0), (groups, members, *rest))
    # `pending` has a bit for each member of a group, which is set while that member has no draw.
    bits = (1 << np.arange(members, dtype=np.int32)).reshape(1, -1, *[1] * (first.ndim - 2))

    def retry(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, draws, pending = state
        redrawn = attempt(source.child(count), (groups, 1, *rest))
        lowest_bit = pending & -pending
        return count + 1, jnp.where(bits == lowest_bit, redrawn, draws), pending - lowest_bit * (redrawn >= 0)

    pending = jnp.where(first < 0, bits.astype(first.dtype), 0).sum(axis=1, keepdims=True).astype(jnp.int32)
    _, draws, _ = lax.while_loop(lambda state: state[2].any(), retry, (jnp.int32(1), first, pending))
    if rows_alike:
        return draws.reshape(groups * members, *draws.shape[2:])[: shape[0]]
    return draws[0, 0]
