"""What pandas labels mean: dates must rise, and values given by name are matched by name."""

import contextlib
import re
import warnings
from collections.abc import Hashable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import jax
import numpy as np
from jax import Array

from jaxrisk.core.types import AnyArray, Data, Number

if TYPE_CHECKING:
    import pandas as pd

PandasObject: TypeAlias = "pd.Series | pd.DataFrame"

# A label that holds a year.
_DATED = re.compile(
    r"\w+[-/. ]+\w+[-/., ]+\d\d"  # three fields: 2020-01-31, 31 Jan 20
    r"|^(1[89]|20)\d\d(\d\d|\d{4}|[-/]\d\d?|-?Q\d)$"  # the year first: 202001, 20200131, 2020-01, 2020Q1
    r"|^\w+[-/ ](1[89]|20)\d\d$"  # the year last: Jan 2020, 01/2020
)
_YEAR = re.compile("year|yr|yyyy", re.IGNORECASE)


def is_pandas(value: object) -> TypeGuard[Any]:
    """Whether it is a Series or a DataFrame. pandas is optional, and is not imported to find out."""
    return hasattr(value, "iloc") and hasattr(value, "index")


def _dates_or_text(column: "pd.Series") -> str | None:
    """Which of them a pandas column holds, if any. Text that spells numbers counts as those."""
    import pandas as pd

    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    kind = pd.api.types.infer_dtype(values)
    if kind.startswith(("date", "time", "period")):
        return "dates or times"
    is_text = kind == "string" and pd.to_numeric(values.dropna(), errors="coerce").isna().all()
    return "text" if is_text else None


def require_no_dates_or_text(table: PandasObject, name: str) -> None:
    """Raise for a column of a pandas object that is not of numbers. Dates would pass for their nanoseconds."""
    if table.ndim == 1:
        held = None if table.dtype.kind in "biuf" else _dates_or_text(table)
        if held:
            raise TypeError(f"{name} must hold real numbers, and holds {held}")
        return
    for position in np.flatnonzero([dtype.kind not in "biuf" for dtype in table.dtypes]):
        held = _dates_or_text(table.iloc[:, position])
        if held:
            label = table.columns[position]
            raise TypeError(
                f"{name} must hold real numbers, and its column {label!r} holds {held}; "
                f"call .set_index({label!r}), or drop that column"
            )


def _as_dates(index: "pd.Index") -> list["pd.Index"]:
    """Each way to read nearly all the labels of one level as dates; text such as 01/02/2020 may have two."""
    import pandas as pd

    name = index.name
    if index.inferred_type == "categorical":
        index = pd.Index(np.asarray(index))
    if index.inferred_type.startswith(("date", "period")):
        return [index]
    if index.inferred_type == "integer" and _YEAR.fullmatch(str(name)):
        return [index]
    example = str(index[len(index) // 2])
    if index.inferred_type == "floating" or not _DATED.search(example):
        return []
    layouts: list[dict[str, object]]
    if re.fullmatch(r"\d{6}", example):
        layouts = [{"format": "%Y%m"}]
    elif re.match(r"\d{4}", example):  # the year comes first, so the month precedes the day
        layouts = [{}]
    else:
        layouts = [{}, {"dayfirst": True}]
    with warnings.catch_warnings(action="ignore"):  # pandas warns when it has to guess the format
        readings = [pd.to_datetime(index.astype(str), errors="coerce", utc=True, **layout) for layout in layouts]
    fewest_unread = min(reading.isna().sum() for reading in readings)
    if fewest_unread > 0.1 * len(index):
        return []
    return [reading.dropna() for reading in readings if reading.isna().sum() == fewest_unread]


def _rises(dates: "pd.Index") -> bool:
    if dates.is_monotonic_increasing or not hasattr(dates, "year") or dates.hasnans:
        return dates.is_monotonic_increasing
    falls = dates[1:] < dates[:-1]
    # Two-digit years jump back by a century at some point. Such a fall is not disorder.
    return bool(np.all(np.diff(dates.year)[falls] < -90))


def _require_one_series(levels: list["pd.Index"], name: str) -> None:
    """Raise if one of these levels of an index names several series."""
    for level in levels:
        if level.inferred_type in ("string", "categorical") and level.nunique() > 1:
            label = "a level" if level.name is None else f"the level {level.name!r}"
            raise ValueError(
                f"{name} holds {level.nunique()} series, which {label} of its index tells apart; "
                "call .unstack() on that level for a column each, or .xs() for one of them"
            )


def _index_levels(series: PandasObject) -> list["pd.Index"]:
    return [series.index.get_level_values(level) for level in range(series.index.nlevels)]


def with_one_level(series: PandasObject, name: str) -> PandasObject:
    """A pandas object of one series, without the levels of its index that only repeat its name."""
    levels = _index_levels(series)
    if len(levels) == 1:
        return series
    _require_one_series(levels, name)
    varying = [level for level in levels if level.nunique() > 1]
    return series.set_axis(varying[0]) if len(varying) == 1 else series


def require_date_order(series: object, name: str) -> None:
    """Raise for a pandas object whose dates, in any of their usual forms and at any level of its index, do not rise."""
    if not (is_pandas(series) and len(series)):
        return
    levels = _index_levels(series)
    with_readings = [(level, _as_dates(level)) for level in levels]
    dated_levels = [(level, readings) for level, readings in with_readings if readings]
    if not dated_levels:
        return
    dates, readings = dated_levels[0]
    rises = any(map(_rises, readings))
    repeats = len(levels) > 1 and not dates.is_unique and not _YEAR.fullmatch(str(dates.name))
    if repeats or not rises:  # several series, one below the other, would explain either
        _require_one_series([level for level, readings in with_readings if not readings], name)
    if not rises:
        raise ValueError(
            f"{name} is not in date order, so the future would pass for the past; "
            "call .sort_index(), after pandas.to_datetime if the dates are text"
        )


def as_series(values: Data, index: Iterable[Hashable]) -> "pd.Series":
    import pandas as pd

    return pd.Series(np.array(values), index)


def labelled_like(table: object, array: AnyArray) -> Any:
    """`array` with the index and the names of `table`, if that is a pandas object; else as it is."""
    if not is_pandas(table) or isinstance(array, jax.core.Tracer):
        return array
    import pandas as pd

    host = np.asarray(array)
    if host.ndim == 2:
        return pd.DataFrame(host, table.index, table.columns, host.dtype, copy=not host.flags.writeable)
    name = table.name if table.ndim == 1 else None
    return pd.Series(host, table.index, host.dtype, name, copy=not host.flags.writeable)


class ColumnError(ValueError):
    """A fault in one column of a table. The `message` has {} where the column is named."""

    def __init__(self, message: str, column: int) -> None:
        super().__init__(message, column)
        self.message = message
        self.column = column

    def __str__(self) -> str:
        return self.message.format(self.column)


@contextlib.contextmanager
def naming_columns(table: object) -> Iterator[None]:
    """Checks see bare arrays. Within this, their errors name a column of a DataFrame by its label, not its position."""
    try:
        yield
    except ColumnError as error:
        column = repr(table.columns.tolist()[error.column]) if is_pandas(table) and table.ndim == 2 else error.column
        raise ValueError(error.message.format(column)) from None


def named_by_columns(values: Array, table: object, axis: int | None, levels: Number | None) -> PandasObject:
    """One value for each sample along `axis` of a DataFrame, under its name; or a row of those for each level."""
    if not is_pandas(table) or table.ndim != 2 or axis is None:
        raise TypeError("keep_names needs a DataFrame, and an axis that leaves its columns or its rows")
    if isinstance(values, jax.core.Tracer) or values.ndim > 2:
        raise TypeError(
            "keep_names needs a concrete result with at most two axes; leave it out under jit, vmap or grad"
        )
    import pandas as pd

    names = table.axes[1 - axis % 2]
    if values.ndim == 1:
        return pd.Series(np.array(values), names)
    has_one_level_a_row = levels is not None and np.shape(levels) == (len(values), 1)
    index = pd.Index(np.ravel(np.asarray(levels)), name="level") if has_one_level_a_row else None
    return pd.DataFrame(np.array(values), index, names)


def by_name(values: object, labels: Iterable[Hashable] | None, name: str) -> Any:
    """Put a dict or a pandas object in the order of `labels`; anything else is already in order."""
    if not (isinstance(values, dict) or is_pandas(values)):
        return values
    if labels is None:
        if isinstance(values, dict):
            raise TypeError(f"{name} is given by name, but the data has no names; pass the data as a pandas object")
        return values
    given = list(values if isinstance(values, dict) else values.index)
    wanted = list(labels)
    if given != wanted and (set(given) != set(wanted) or len(set(given)) != len(given)):
        unmatched = sorted(map(str, set(given) ^ set(wanted)))[:5] or "repeated labels"
        raise ValueError(f"the labels of {name} do not match the data's: {unmatched}")
    if isinstance(values, dict):
        return [values[label] for label in wanted]
    return values if given == wanted else values.loc[wanted]


def by_rows(values: object, table: object, name: str, axis: int = 0) -> Any:
    """`by_name` for one entry for each row of a table, or for each of its cells if both are DataFrames."""
    if not is_pandas(table):
        return by_name(values, None, name)
    if is_pandas(values) and values.ndim == table.ndim == 2:
        rows_in_order = by_name(values, table.index, name)
        return by_name(rows_in_order.T, table.columns, name).T
    return by_name(values, table.axes[axis], name)
