"""What pandas labels mean: dates must rise, and values given by name are matched by name."""

import re
import warnings
from typing import Any

import numpy as np


def is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc") and hasattr(value, "index")


def _as_dates(index: Any) -> list[Any]:
    """Each way to read the whole index as dates; text such as 01/02/2020 may have two."""
    import pandas as pd

    kind = index.inferred_type
    if kind.startswith(("date", "period")):
        return [index]
    if kind not in ("string", "integer") or not re.search(r"\w[-/. ].*\d\d|^(1[89]|20)\d{6}$", str(index[0])):
        return []
    with warnings.catch_warnings(action="ignore"):  # pandas warns when it has to guess the format
        readings = [
            pd.to_datetime(index.astype(str), errors="coerce", dayfirst=first, utc=True) for first in (False, True)
        ]
    return [reading for reading in readings if not reading.hasnans]


def require_date_order(series: Any, name: str) -> None:
    """Raise for a pandas object whose dates, in any of their usual forms, do not rise."""
    readings = _as_dates(series.index) if is_pandas(series) and len(series) else []
    if readings and not any(reading.is_monotonic_increasing for reading in readings):
        raise ValueError(
            f"{name} is not in date order, so the future would pass for the past; "
            "call .sort_index(), after pandas.to_datetime if the dates are text"
        )


def as_series(values: Any, index: Any) -> Any:
    import pandas as pd

    return pd.Series(np.array(values), index)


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
