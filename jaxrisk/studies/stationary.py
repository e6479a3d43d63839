"""The measures of a process's stationary law, which has no closed form and is simulated."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.types import AnyArray
from jaxrisk.laws.combinations.scenarios import Scenarios
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.studies.sources import Functional, ProcessSource, truth_under
from jaxrisk.timeseries.paths import Paths, Start

_GROUPS = 16  # independent groups of paths, whose spread gives the Monte Carlo error
_PATHS = 128  # in each group
_DAYS = 2048  # in each path


@tuned_jit
def _of_cells(start: Start, targets: Sequence[Functional | None], words: Array) -> Array:
    """Of shape (targets, 2, cells): the value on all paths together, and its error by the method of batch means."""

    def of_cell(cell: Array) -> Array:
        lanes = jnp.arange(_GROUPS * _PATHS, dtype=jnp.uint32)
        stream = Stream.from_words(words).fold(0, cell.astype(jnp.uint32)).fold(0, lanes)  # no study has n = 0
        _, losses = Paths.of(start, jnp.broadcast_to(cell, lanes.shape), stream).run(_DAYS)
        pooled = Scenarios(losses.ravel())
        groups = Scenarios(losses.reshape(-1, _GROUPS))

        def with_error(target: Functional | None) -> Array:
            value = jnp.asarray(truth_under(pooled, target), losses.dtype)
            by_group = jnp.asarray(truth_under(groups, target), losses.dtype)
            error = lax.stop_gradient(jnp.ravel(by_group)).std() / (_GROUPS - 1) ** 0.5
            return jnp.stack([value, error])

        return jnp.stack(list(map(with_error, targets)))

    return jnp.moveaxis(lax.map(of_cell, jnp.arange(len(start.days), dtype=jnp.int32)), 0, -1)


def stationary_truths(
    source: ProcessSource, targets: Sequence[Functional | None], words: Array
) -> list[tuple[AnyArray, AnyArray]]:
    """Each target's value for each cell, and its Monte Carlo error from the spread over independent groups of paths."""
    truths: AnyArray = _of_cells(source.start, targets, words).reshape(len(targets), 2, *source.grid)
    if not isinstance(truths, jax.core.Tracer):
        truths = np.asarray(truths)
    return [(value, error) for value, error in truths]
