"""What pandas labels mean: dates must rise, and values given by name are matched by name."""

import re
import warnings
from typing import TYPE_CHECKING, Any, TypeGuard

import jax
import numpy as np
from jax import Array

from jaxrisk.core.types import Number

if TYPE_CHECKING:
    import pandas as pd

# A label that holds a year: three fields, or four digits with a month or a quarter.
_DATED = re.compile(r"\w+[-/. ]+\w+[-/., ]+\d\d|^(1[89]|20)\d\d(\d\d|\d{4}|[-/]\d\d?|-?Q\d)$|^\w+[-/ ](1[89]|20)\d\d$")
_YEAR = re.compile("year|yr|yyyy", re.IGNORECASE)


def is_pandas(value: Any) -> TypeGuard[Any]:
    return hasattr(value, "iloc") and hasattr(value, "index")


def _dates_or_text(column: Any) -> str | None:
    """Which of them a pandas column holds, if any. Text that spells numbers counts as those."""
    import pandas as pd

    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    held = pd.api.types.infer_dtype(values)
    if held.startswith(("date", "time", "period")):
        return "dates or times"
    is_text = held == "string" and pd.to_numeric(values.dropna(), errors="coerce").isna().all()
    return "text" if is_text else None


def require_no_dates_or_text(table: Any, name: str) -> None:
    """Raise for a column of a pandas object that is not of numbers. Dates would pass for their nanoseconds."""
    if table.ndim == 1:
        if table.dtype.kind not in "biuf" and (held := _dates_or_text(table)):
            raise TypeError(f"{name} must hold real numbers, and holds {held}")
        return
    for position in np.flatnonzero([dtype.kind not in "biuf" for dtype in table.dtypes]):
        if held := _dates_or_text(table.iloc[:, position]):
            label = table.columns[position]
            raise TypeError(
                f"{name} must hold real numbers, and its column {label!r} holds {held}; "
                f"call .set_index({label!r}), or drop that column"
            )


def _as_dates(index: Any) -> list[Any]:
    """Each way to read nearly all the labels of one level as dates; text such as 01/02/2020 may have two."""
    import pandas as pd

    name = index.name
    index = pd.Index(np.asarray(index)) if index.inferred_type == "categorical" else index
    if index.inferred_type.startswith(("date", "period")):
        return [index]
    if index.inferred_type == "integer" and _YEAR.fullmatch(str(name)):
        return [index]
    sample = str(index[len(index) // 2])
    if index.inferred_type == "floating" or not _DATED.search(sample):
        return []
    if re.fullmatch(r"\d{6}", sample):
        layouts: list[dict[str, Any]] = [{"format": "%Y%m"}]
    else:
        layouts = [{}] if re.match(r"\d{4}", sample) else [{}, {"dayfirst": True}]
    with warnings.catch_warnings(action="ignore"):  # pandas warns when it has to guess the format
        readings = [pd.to_datetime(index.astype(str), errors="coerce", utc=True, **layout) for layout in layouts]
    fewest = min(reading.isna().sum() for reading in readings)
    return [reading.dropna() for reading in readings if reading.isna().sum() == fewest <= 0.1 * len(index)]


def _rises(dates: Any) -> bool:
    if dates.is_monotonic_increasing or not hasattr(dates, "year") or dates.hasnans:
        return dates.is_monotonic_increasing
    falls = dates[1:] < dates[:-1]
    return bool(np.all(np.diff(dates.year)[falls] < -90))  # two-digit years are read a century apart at some point


def _require_one_series(levels: list[Any], name: str) -> None:
    """Raise if one of these levels of an index names several series."""
    for level in levels:
        if level.inferred_type in ("string", "categorical") and level.nunique() > 1:
            label = "a level" if level.name is None else f"the level {level.name!r}"
            raise ValueError(
                f"{name} holds {level.nunique()} series, which {label} of its index tells apart; "
                "call .unstack() on that level for a column each, or .xs() for one of them"
            )


def with_one_level(series: Any, name: str) -> Any:
    """A pandas object of one series, without the levels of its index that only repeat its name."""
    levels = [series.index.get_level_values(i) for i in range(series.index.nlevels)]
    if len(levels) == 1:
        return series
    _require_one_series(levels, name)
    varying = [level for level in levels if level.nunique() > 1]
    return series.set_axis(varying[0]) if len(varying) == 1 else series


def require_date_order(series: Any, name: str) -> None:
    """Raise for a pandas object whose dates, in any of their usual forms and at any level of its index, do not rise."""
    if not (is_pandas(series) and len(series)):
        return
    levels = [series.index.get_level_values(i) for i in range(series.index.nlevels)]
    readings = list(map(_as_dates, levels))
    dates = [level for level, found in zip(levels, readings, strict=True) if found]
    if not dates:
        return
    rises = any(map(_rises, next(filter(None, readings))))
    repeats = len(levels) > 1 and not dates[0].is_unique and not _YEAR.fullmatch(str(dates[0].name))
    if repeats or not rises:
        _require_one_series([level for level, found in zip(levels, readings, strict=True) if not found], name)
    if not rises:
        raise ValueError(
            f"{name} is not in date order, so the future would pass for the past; "
            "call .sort_index(), after pandas.to_datetime if the dates are text"
        )


def as_series(values: Any, index: Any) -> Any:
    import pandas as pd

    return pd.Series(np.array(values), index)


def named_by_columns(
    values: Array, table: object, axis: int | None, levels: Number | None
) -> "pd.Series | pd.DataFrame":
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


def by_name(values: Any, labels: Any, name: str) -> Any:
    """Put a dict or a pandas object in the order of `labels`; anything else is already in order."""
    if not (isinstance(values, dict) or is_pandas(values)):
        return values
    if labels is None:
        if isinstance(values, dict):
            raise TypeError(f"{name} is given by name, but the data has no names; pass the data as a pandas object")
        return values
    have, want = list(values if isinstance(values, dict) else values.index), list(labels)
    if have != want and (set(have) != set(want) or len(set(have)) != len(have)):
        odd = sorted(map(str, set(have) ^ set(want)))[:5] or "repeated labels"
        raise ValueError(f"the labels of {name} do not match the data's: {odd}")
    if isinstance(values, dict):
        return [values[label] for label in want]
    return values if have == want else values.loc[want]


def by_rows(values: Any, table: Any, name: str, axis: int = 0) -> Any:
    """`by_name` for one entry for each row of a table, or for each of its cells if both are DataFrames."""
    if not is_pandas(table):
        return by_name(values, None, name)
    if is_pandas(values) and values.ndim == table.ndim == 2:
        return by_name(by_name(values, table.index, name).T, table.columns, name).T
    return by_name(values, table.axes[axis], name)
