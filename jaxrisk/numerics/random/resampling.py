"""Which rows a bootstrap draws, and which a jackknife keeps. Rows are on axis 0, and resamples on axis 1.

Reference:
    Politis and Romano (1992), A circular block-resampling procedure for stationary data.
    Künsch (1989), The jackknife and the bootstrap for general stationary observations.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.data.sample import Sample
from jaxrisk.numerics.random.streams import Stream

_MOST_GROUPS = 2500


def in_blocks(sample: Sample, block: int, lanes: Stream) -> Array:
    """The circular block bootstrap: runs of `block` observations from random starts, wrapping around.

    Padding rows change none of the draws.
    """
    rows = len(sample.values)
    n = sample.count
    blocks = -(-rows // block)
    starts = lanes.indices(n, (blocks,))
    runs = (starts[:, None] + jnp.arange(block, dtype=jnp.int32)[None, :, None]).reshape(-1, starts.shape[1])[:rows]
    return jnp.where(runs < n, runs, runs - n)


class Jackknife:
    """The grouped jackknife, which leaves out one group of observations at a time.

    A group is a block of neighbours. With blocks of one, the observations are dealt to the groups in turn, so that data
    that come sorted do no harm. `kept` is the number of observations that remain, and `most_groups` the number of
    groups, or for a padded sample a bound on it.
    """

    def __init__(self, sample: Sample, block: int) -> None:
        rows = len(sample.values)
        n = sample.count
        xp = jnp if sample.is_padded else np  # n is traced only if the sample is padded
        self._size = xp.maximum(block, -(-n // _MOST_GROUPS))
        self._groups = n // self._size
        self.kept = n - self._size
        if sample.is_padded:
            self.most_groups = min(rows // block, _MOST_GROUPS)
            self._rows = rows
        else:
            self.most_groups = int(self._groups)
            self._rows = int(self.kept)
        # The rows in the order of their groups, with any padding last.
        places = np.arange(rows, dtype=np.int32)
        if block > 1:
            self._order = places
        else:
            self._order = xp.argsort(xp.where(places < n, places % self._groups, rows), stable=True)

    def rows_without(self, groups: Array) -> Array:
        """For each of these groups, a column of the rows that remain without it."""
        kept = jnp.arange(self._rows, dtype=jnp.int32)[:, None]
        size = jnp.asarray(self._size, jnp.int32)
        kept += size * (kept >= size * groups.astype(jnp.int32)[None])
        return jnp.asarray(self._order, jnp.int32).at[kept].get(mode="clip")

    def of_real_groups(self, values: Array) -> Array:
        """NaN for the groups, on the last axis, that lie in the padding rows."""
        return jnp.where(np.arange(self.most_groups) < self._groups, values, jnp.nan)
