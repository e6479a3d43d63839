"""What `rolling` returns."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.backtests.roles import Target
from jaxrisk.core.extras import require
from jaxrisk.data.labels import is_pandas, labelled_like
from jaxrisk.reporting.status import HasStatus, Status, each_text, note_of, reason_of, status_and_caveats
from jaxrisk.reporting.tables import Table, Tabulated

if TYPE_CHECKING:
    import pandas as pd

# One entry for each day: an array, or a pandas object labelled like the losses.
ByDay: TypeAlias = "np.ndarray | Array | pd.Series | pd.DataFrame"

_FIELDS = ("value", "stderr", "low", "high", "ok", "reason", "note")


def day_codes(result: HasStatus) -> Array:
    """One number for each day: the status of a failure, or minus the caveats of a usable forecast."""
    status, caveats = status_and_caveats(result)
    return jnp.where(status == 0, -caveats.astype(jnp.int32), status.astype(jnp.int32))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Forecast(Tabulated):
    """What `rolling` returns. Each field is shaped like the losses, and is a pandas object if they are."""

    value: ByDay
    stderr: ByDay
    ok: ByDay
    _codes: ByDay  # see `day_codes`
    low: "ByDay | None" = None  # the interval's ends, if one was computed
    high: "ByDay | None" = None
    _title = "Forecast"

    @functools.cached_property
    def reason(self) -> ByDay:
        """For each day, why `ok` is False; an empty string where it is True."""
        return labelled_like(self._codes, each_text(reason_of, np.maximum(np.asarray(self._codes), 0)))

    @functools.cached_property
    def note(self) -> ByDay:
        """For each day, what qualifies a forecast that is `ok`; an empty string where nothing does."""
        return labelled_like(self._codes, each_text(note_of, np.maximum(-np.asarray(self._codes), 0)))

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each day, with every field that the forecast has; for each series, under its name."""
        pd = require("pandas", "data")
        days = len(self.value)
        index = self.value.index if is_pandas(self.value) else None
        fields = {name: getattr(self, name) for name in _FIELDS}
        fields = {name: np.asarray(field).reshape(days, -1) for name, field in fields.items() if field is not None}
        if np.ndim(self.value) == 1:
            return pd.DataFrame({name: array[:, 0] for name, array in fields.items()}, index)
        by_series = [
            pd.DataFrame({name: array[:, i] for name, array in fields.items()}, index)
            for i in range(len(self._names()))
        ]
        return pd.concat(by_series, axis=1, keys=self._names())

    def _names(self) -> list[Hashable]:
        if is_pandas(self.value):
            return list(self.value.columns) if self.value.ndim == 2 else [self.value.name or ""]
        return [at[0] if len(at) == 1 else ", ".join(map(str, at)) for at in np.ndindex(np.shape(self.value)[1:])]

    def _table(self) -> Table:
        """A row for each series: how many forecasts it has, and its last."""
        value, stderr, codes = (np.asarray(a).reshape(len(a), -1) for a in (self.value, self.stderr, self._codes))
        days = self.value.index if is_pandas(self.value) else range(len(value))
        failed = (codes > 0) & (codes != Status.NO_FULL_WINDOW)
        header = ["series", "forecasts", "failed", "from", "to", "median", "last", "its stderr"]
        rows = []
        for i, name in enumerate(self._names()):
            made = np.flatnonzero(codes[:, i] <= 0)
            row: list[object] = [str(name), made.size, int(failed[:, i].sum())]
            if made.size:
                row += [str(days[day]).removesuffix(" 00:00:00") for day in made[[0, -1]]]
                row += [np.median(value[made, i]), value[made[-1], i], stderr[made[-1], i]]
            else:
                row += ["-", "-", None, None, None]
            rows.append(row)
        if not rows[0][0]:  # a series without a name
            header = header[1:]
            rows = [row[1:] for row in rows]
        texts = {"Failed": reason_of(codes[failed]), "Note": note_of(np.maximum(-codes, 0))}
        notes = [f"{kind} on some days: {text}." for kind, text in texts.items() if text]
        return Table(header, rows, self._title, notes)


def described(forecast: Forecast, title: str, target: Target) -> Forecast:
    """Attach a title and a target. Neither is a field, so that they take no part in transformations."""
    vars(forecast).update(_title=title, _target=target)
    return forecast


def target_of(forecast: Forecast) -> Target:
    """What it forecasts. That is unknown once it has been through a transformation."""
    return vars(forecast).get("_target", Target())
