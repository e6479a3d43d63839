"""The measures of a process's stationary law, which has no closed form and is simulated."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.laws.combinations.scenarios import Scenarios
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.studies.sources import ProcessSource, truth_under
from jaxrisk.timeseries.paths import Paths, Start

_GROUPS, _PATHS, _DAYS = 16, 128, 2048


@tuned_jit
def _of_cells(start: Start, targets: Sequence[Any], words: Array) -> Array:
    def of_cell(cell: Array) -> Array:
        lanes = jnp.arange(_GROUPS * _PATHS, dtype=jnp.uint32)
        stream = Stream.from_words(words).fold(0, cell.astype(jnp.uint32)).fold(0, lanes)  # no study has n = 0
        losses = Paths.of(start, jnp.broadcast_to(cell, lanes.shape), stream).run(_DAYS)[1]
        whole, groups = Scenarios(losses.ravel()), Scenarios(losses.reshape(-1, _GROUPS))

        def with_error(target: Any) -> Array:
            value, parts = (jnp.asarray(truth_under(law, target), losses.dtype) for law in (whole, groups))
            return jnp.stack([value, lax.stop_gradient(jnp.ravel(parts)).std() / (_GROUPS - 1) ** 0.5])

        return jnp.stack(list(map(with_error, targets)))

    return jnp.moveaxis(lax.map(of_cell, jnp.arange(len(start.days), dtype=jnp.int32)), 0, -1)


def stationary_truths(source: ProcessSource, targets: Sequence[Any], words: Array) -> list[tuple[Any, Any]]:
    """Each target's value for each cell, and its Monte Carlo error from the spread over independent groups of paths."""
    found = _of_cells(source.start, targets, words).reshape(len(targets), 2, *source.grid)
    return [(value, error) for value, error in (found if isinstance(found, jax.core.Tracer) else np.asarray(found))]
