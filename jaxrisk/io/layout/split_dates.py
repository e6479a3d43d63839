"""Dates that are split over columns, such as Year, Month and Day.

The columns are known by their names. Without such names, neighbouring columns count if they run like a calendar.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrisk.io.layout.table import FileTable, plain_name
from jaxrisk.io.parsing import numbers
from jaxrisk.io.parsing.spellings import month_number
from jaxrisk.io.timestamps.clocks import DAY, SECOND

_NAMES = {
    "year": "year|yr|yy|yyyy|jahr|ann[ée]e|a[ñn]o|год|年份?",
    "month": "month|mon?|mm|mth|monat|mois|m[eê]s|месяц|月份?",
    "day": "day|dd|dy|da|tag|jour|d[ií]a|день|日",
    "day of year": r"doy|day of year|yday|jday|julian( day)?",
    "hour": "hour|hh|hr|stunde|heure|hora|[时時]",
    "minute": "minute|min|mm|mn|分",
}
_RANGES = {"month": (1, 12), "day": (1, 31), "day of year": (1, 366), "hour": (0, 24), "minute": (0, 59)}
_ORDERS = (("year", "month", "day"), ("day", "month", "year"), ("month", "day", "year"), ("year", "month"))
_SAMPLE = 400  # rows, which most columns fail

Places = dict[str, int]  # each part's column


class SplitDates(NamedTuple):
    places: Places
    moments: np.ndarray


def _whole_numbers(table: FileTable, position: int, rows: np.ndarray) -> np.ndarray:
    """NaN for any other cell. The name of a month is its number."""
    cells = table.grid.cells[position].take(rows)
    months = np.array([month_number(shape.lower()) or np.nan for shape in cells.shapes])
    values = np.fmax(numbers.parse(cells, "."), months[cells.codes])
    if (values % 1 > 0).all():  # a spreadsheet may write the year as 2.022
        values = numbers.parse(cells, ",")
    return np.where(values % 1 == 0, values, np.nan)


def _moments(table: FileTable, places: Places, rows: np.ndarray) -> np.ndarray | None:
    """None unless every row has a date that exists."""
    parts = {part: _whole_numbers(table, position, rows) for part, position in places.items()}
    ranges = _RANGES | {"year": (1000, 2200)}
    if not all(((ranges[part][0] <= values) & (values <= ranges[part][1])).all() for part, values in parts.items()):
        return None
    months = np.asarray(12 * (parts["year"] - 1970) + parts.get("month", 1) - 1, np.int64).astype("datetime64[M]")
    day_number = parts.get("day", parts.get("day of year", 1))
    days = months.astype("datetime64[D]") + np.asarray(day_number - 1, np.int64).astype("timedelta64[D]")
    period = "datetime64[M]" if "month" in parts else "datetime64[Y]"
    if (days.astype(period) != months.astype(period)).any():  # such as 30 February
        return None
    seconds = np.asarray(3600 * parts.get("hour", 0) + 60 * parts.get("minute", 0), np.int64)
    return (days.astype(np.int64) * DAY + seconds * SECOND).view("datetime64[us]")


def _by_name(table: FileTable, free: list[int]) -> Places | None:
    """The columns among the `free` ones whose names are parts of a date, if there is more than a year."""
    places: Places = {}
    for part, pattern in _NAMES.items():
        for position in free:
            labels = (plain_name(row[position]).lstrip("#") for row in table.header)
            if position not in places.values() and any(re.fullmatch(pattern, label) for label in labels):
                places.setdefault(part, position)
    date = ["year", "month", "day"] if "month" in places else ["year", "day of year"]
    kept: Places = {}
    for part in (*date, "hour", "minute"):  # a part counts only with all the longer ones
        if part not in places:
            break
        kept[part] = places[part]
    return kept if len(kept) > 1 else None


def _side_by_side(free: list[int]) -> Iterator[Places]:
    """Every way in which neighbouring columns near the left edge could be the parts of a date."""
    for order in _ORDERS:
        for first in free[:8]:
            for clock in ((), ("hour",), ("hour", "minute")) if "day" in order else ((),):
                places = {part: first + i for i, part in enumerate((*order, *clock))}
                if set(places.values()) <= set(free):
                    yield places


def _runs_like_a_calendar(moments: np.ndarray | None, has_days: bool) -> bool:
    """Whether they all go one way, mostly by a week at most, or by a month if they have no days."""
    if moments is None or len(moments) < 20:
        return False
    steps = np.diff(moments.view(np.int64)) / DAY
    return bool(((steps > 0).all() or (steps < 0).all()) and np.mean(np.abs(steps) <= (7 if has_days else 31)) > 0.85)


def find_split_dates(table: FileTable, rows: np.ndarray, data: int | None = None) -> SplitDates | None:
    """For these rows, from columns other than that of the `data`."""
    free = [column.position for column in table.columns if column.position != data]
    if (named := _by_name(table, free)) and (moments := _moments(table, named, rows)) is not None:
        return SplitDates(named, moments)
    head = rows[:_SAMPLE]
    years = {position for position in free[:10] if 1000 <= _whole_numbers(table, position, head[:1])[0] <= 2200}
    for places in _side_by_side(free):
        if places["year"] not in years:
            continue
        is_calendar = _runs_like_a_calendar(_moments(table, places, head), has_days="day" in places)
        if is_calendar and (moments := _moments(table, places, rows)) is not None:
            return SplitDates(places, moments)
    return None
