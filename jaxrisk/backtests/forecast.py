"""What `rolling` returns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.labels import is_pandas
from jaxrisk.core.pytree import is_traced
from jaxrisk.core.status import Judged, note_of, reason_of


def day_codes(result: Judged) -> Array:
    """One number for each day: the status of a failure, or minus the caveats of a usable forecast."""
    return jnp.where(result.ok, -result._caveats.astype(jnp.int16), result._status.astype(jnp.int16))


def labelled_like(table: Any, array: Any) -> Any:
    """`array` with the index and the names of `table`, if that is a pandas object."""
    if not is_pandas(table) or is_traced(array):
        return array
    import pandas as pd

    if array.ndim == 2:
        return pd.DataFrame(array, table.index, table.columns, array.dtype, copy=not array.flags.writeable)
    return pd.Series(array, table.index, array.dtype, table.name if table.ndim == 1 else None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Forecast:
    """Each field is shaped like the losses, and is a pandas object if they are. The texts are made when first read."""

    value: Any
    stderr: Any
    ok: Any
    _codes: Any = dataclasses.field(repr=False)

    @functools.cached_property
    def reason(self) -> Any:
        """For each day, why `ok` is False; an empty string where it is True."""
        return self._texts(lambda code: reason_of(max(code, 0)))

    @functools.cached_property
    def note(self) -> Any:
        """For each day, what qualifies a forecast that is `ok`; an empty string where nothing does."""
        return self._texts(lambda code: note_of(max(-code, 0)))

    def _texts(self, text_of: Callable[[int], str]) -> Any:
        codes = np.asarray(self._codes, np.int32)
        lowest = int(codes.min(initial=0))
        counts = np.bincount((codes - lowest).ravel())
        texts = np.array([text_of(i + lowest) if count else "" for i, count in enumerate(counts)], object)
        return labelled_like(self._codes, texts[codes - lowest])
