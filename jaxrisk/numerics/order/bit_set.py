"""The marked places of a vector, packed as bits: the k-th of them, and how many come before a place.

A running sum over the whole vector would tell the same; this one is over a 32nd as many numbers.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_BITS = 32


def _ones(word: Array) -> Array:
    return lax.population_count(word).astype(jnp.int32)


def _lowest(word: Array, bits: Array) -> Array:
    return word & ((jnp.uint32(1) << bits.astype(jnp.uint32)) - jnp.uint32(1))


class Marks(NamedTuple):
    words: Array
    through: Array  # the marks up to the end of each word

    @classmethod
    def of(cls, marked: Array) -> "Marks":
        bits = jnp.pad(marked, (0, -len(marked) % _BITS)).reshape(-1, _BITS)
        words = jnp.where(bits, 1 << np.arange(_BITS, dtype=np.uint32), np.uint32(0)).sum(1, dtype=jnp.uint32)
        return cls(words, jnp.cumsum(_ones(words), dtype=jnp.int32))

    @property
    def total(self) -> Array:
        return self.through[-1]

    def _word(self, index: Array) -> tuple[Array, Array]:
        """The word, and the marks before it."""
        word, through = (part.at[index].get(mode="clip") for part in self)
        return word, through - _ones(word)

    def rank_of(self, places: Array) -> Array:
        word, before = self._word(places // _BITS)
        return before + _ones(_lowest(word, places % _BITS))

    def place_of(self, ranks: Array) -> Array:
        """Any number for a rank that is not below `total`."""
        method = "compare_all" if len(self.words) <= 256 else "scan"
        index = jnp.searchsorted(self.through, ranks, "right", method=method).astype(jnp.int32)
        (word, before), bit = self._word(index), jnp.zeros_like(index)
        for step in (16, 8, 4, 2, 1):
            bit += jnp.where(_ones(_lowest(word, bit + step)) <= ranks - before, step, 0)
        return index * _BITS + bit
