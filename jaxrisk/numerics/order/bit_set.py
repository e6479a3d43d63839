"""A boolean vector packed as a bit set, with the two queries known as rank and select.

Rank is the number of true entries before a place, and select the place of the k-th. A running sum over the whole vector
would tell the same; this one is over a 32nd as many numbers.

Reference:
    Jacobson (1989), Space-efficient static trees and graphs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_BITS = 32


def _count_ones(word: Array) -> Array:
    return lax.population_count(word).astype(jnp.int32)


def _low_bits(word: Array, bits: Array) -> Array:
    return word & ((jnp.uint32(1) << bits.astype(jnp.uint32)) - jnp.uint32(1))


class Marks(NamedTuple):
    """The bit set of a boolean vector."""

    words: Array
    through: Array  # the number of ones up to the end of each word

    @classmethod
    def of(cls, marked: Array) -> "Marks":
        bits = jnp.pad(marked, (0, -len(marked) % _BITS)).reshape(-1, _BITS)
        words = jnp.where(bits, 1 << np.arange(_BITS, dtype=np.uint32), np.uint32(0)).sum(1, dtype=jnp.uint32)
        return cls(words, jnp.cumsum(_count_ones(words), dtype=jnp.int32))

    @property
    def total(self) -> Array:
        return self.through[-1]

    def _word(self, index: Array) -> tuple[Array, Array]:
        """The word, and the number of ones before it."""
        word, through = (field.at[index].get(mode="clip") for field in self)
        return word, through - _count_ones(word)

    def rank_of(self, places: Array) -> Array:
        """The number of ones before each place."""
        word, before = self._word(places // _BITS)
        return before + _count_ones(_low_bits(word, places % _BITS))

    def place_of(self, ranks: Array) -> Array:
        """The place of the one with each rank, from 0. It is arbitrary for a rank that is not below `total`."""
        method = "compare_all" if len(self.words) <= 256 else "scan"
        index = jnp.searchsorted(self.through, ranks, "right", method=method).astype(jnp.int32)
        word, before = self._word(index)
        bit = jnp.zeros_like(index)
        for step in (16, 8, 4, 2, 1):  # a binary search within the word
            bit += jnp.where(_count_ones(_low_bits(word, bit + step)) <= ranks - before, step, 0)
        return index * _BITS + bit
