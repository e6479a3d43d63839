"""Which rows a bootstrap draws, and which a jackknife keeps. Rows are on axis 0, and resamples on axis 1."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.data.sample import Sample
from jaxrisk.numerics.random.streams import Stream

_MOST_GROUPS = 2500


def in_blocks(sample: Sample, block: int, lanes: Stream) -> Array:
    """Runs of `block` observations from random starts, wrapping around. Spare rows change none of the draws."""
    rows, n = len(sample.values), sample.count
    starts = lanes.indices(n, (-(-rows // block),))
    runs = (starts[:, None] + jnp.arange(block, dtype=jnp.int32)[None, :, None]).reshape(-1, starts.shape[1])[:rows]
    return jnp.where(runs < n, runs, runs - n)


class Jackknife:
    """It leaves out one group at a time: a block, or observations dealt in turn, whose order is then no matter."""

    def __init__(self, sample: Sample, block: int) -> None:
        rows, n, xp = len(sample.values), sample.count, jnp if sample.is_padded else np
        self._size = xp.maximum(block, -(-n // _MOST_GROUPS))
        self._groups, self.kept, places = n // self._size, n - self._size, np.arange(rows, dtype=np.int32)
        self.most_groups = min(rows // block, _MOST_GROUPS) if sample.is_padded else int(self._groups)
        self._rows = rows if sample.is_padded else int(self.kept)
        self._order = (
            places if block > 1 else xp.argsort(xp.where(places < n, places % self._groups, rows), stable=True)
        )

    def rows_without(self, groups: Array) -> Array:
        kept, size = jnp.arange(self._rows, dtype=jnp.int32)[:, None], jnp.asarray(self._size, jnp.int32)
        kept += size * (kept >= size * groups.astype(jnp.int32)[None])
        return jnp.asarray(self._order, jnp.int32).at[kept].get(mode="clip")

    def of_real_groups(self, values: Array) -> Array:
        """NaN for the groups, on the last axis, that lie in the spare rows."""
        return jnp.where(np.arange(self.most_groups) < self._groups, values, jnp.nan)
