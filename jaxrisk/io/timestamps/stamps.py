"""Dates that are plain numbers: 202401, 20240131, a spreadsheet's day number, or the time since 1970."""

import re

import numpy as np

from jaxrisk.io.options import ORDERS
from jaxrisk.io.parsing import numbers
from jaxrisk.io.parsing.cells import Cells
from jaxrisk.io.parsing.spellings import Clock, Spelling, month_number
from jaxrisk.io.timestamps.clocks import DAY, SECOND

_YEAR, _MONTH, _DAY = slice(0, 4), slice(4, 6), slice(6, 8)


def _with_time(parts: str) -> Spelling:
    """yyyymmdd, followed by two digits for each of the clock's `parts`."""
    places = {part: slice(8 + 2 * i, 10 + 2 * i) for i, part in enumerate(parts)}
    clock = Clock(parts=places, afternoon=None, zone="", sign=0)
    return Spelling((_YEAR, _MONTH, _DAY), ("ymd",), clock if parts else None)


# Each style's name has as many letters as its dates have digits.
PACKED = {
    "yyyymmdd": _with_time(""),
    "yyyymmddhh": _with_time("h"),
    "yyyymmddhhmm": _with_time("hm"),
    "yyyymmddhhmmss": _with_time("hms"),
    "yyyymm": Spelling((_YEAR, _MONTH, 1), ("ymd",)),
    "yyyy": Spelling((_YEAR, 1, 1), ("ymd",)),
    "ddmmyyyy": Spelling((slice(0, 2), slice(2, 4), slice(4, 8)), ("dmy", "mdy")),
    "yymmdd": Spelling((slice(0, 2), slice(2, 4), slice(4, 6)), ORDERS),
}
# Jan-24 may also be a day, and 2024.01 a price, so only their pace tells them. As a float, October is 2024.1.
MONTHLY = ("mmm-yy", "yyyy.mm")
COUNTED = ("serial", "epoch")
_THOUSANDS = r"[.,' ](?=111(?!1))"
_DOTTED = re.compile(r"1111[.,]11?")
_SECONDS_1990, _SECONDS_2100 = 6.3e8, 4.1e9
_SERIAL_1970 = 25569  # a spreadsheet's number for 1 January 1970


def packed_spelling(shape: str, style: str | None) -> Spelling | None:
    """How to read the shape as a date of this style, if it can be. 20240131 may be written 20240131.0 or 20,240,131."""
    if style == "mmm-yy":
        match = re.fullmatch(r"([^\W\d]{3,})\.?[-/ ']{0,2}11", shape.lower())
        month = month_number(match[1]) if match else None
        return Spelling((slice(0, 2), month, 1), ("ymd",)) if month else None
    if style == "yyyy.mm":
        return Spelling((_YEAR, _MONTH if len(shape) > 6 else 10, 1), ("ymd",)) if _DOTTED.fullmatch(shape) else None
    if shape.count("1") > 6 or shape.endswith(".1"):
        shape = re.sub(r"[.,]11?$", "", shape)
    digits = re.sub(_THOUSANDS, "", shape)
    return PACKED[style] if style in PACKED and digits == "1" * len(style) else None


def _per_second(size: np.ndarray) -> np.ndarray:
    """The units in a second, for counts of this size. Only one of s, ms, µs and ns puts a count in this era."""
    return 1000.0 ** np.digitize(size, [1e10, 1e13, 1e16])


def counted_moments(cells: Cells, style: str) -> tuple[np.ndarray, np.ndarray]:
    """The rows that hold a count of days or of seconds, and their microseconds since 1970."""
    form = r"1{5}([.,]1+)?" if style == "serial" else r"-?1+([.,' ]111)*([.,]1+)?([eE]\+?11)?"
    rows = np.flatnonzero(cells.having(lambda shape: re.fullmatch(form, shape)))
    cells = cells.take(rows)
    values = numbers.parse(cells, ".")
    unread = np.isnan(values)
    if unread.any():
        values[unread] = numbers.parse(cells.take(unread), ",")
    rows, values = rows[np.isfinite(values)], values[np.isfinite(values)]
    if style == "serial":
        return rows, np.round((values - _SERIAL_1970) * (DAY // SECOND)).astype(np.int64) * SECOND
    if not len(rows):
        return rows, rows
    unit = _per_second(np.abs(values))
    recent = values / unit > _SECONDS_1990
    if recent.mean() < 0.98:  # a file may change its unit halfway, but near 1970 a cell's size does not tell it
        unit = _per_second(np.quantile(np.abs(values), 0.9))
        recent = np.abs(values / unit).max() > 1e8
    valid = recent & (np.abs(values / unit) < _SECONDS_2100)
    return rows[valid], np.round(values * (SECOND / unit))[valid].astype(np.int64)


def is_recent(moments: np.ndarray) -> bool:
    return bool(moments.min() > _SECONDS_1990 * SECOND and moments.max() < _SECONDS_2100 * SECOND)


def looks_like_epoch(moments: np.ndarray) -> bool:
    """Without a name to say so, times must be recent and in order or evenly spaced, or else all on the minute."""
    if len(moments) < 3 or not np.ptp(moments):
        return False
    on_the_minute = len(moments) >= 10 and not (moments % (60 * SECOND)).any()
    return bool((is_recent(moments) and (in_order(moments) or pace(moments) > SECOND)) or on_the_minute)


def pace(moments: np.ndarray) -> float:
    """The usual step of moments that are evenly spaced once sorted, and else 0. A column of amounts has none."""
    steps = np.diff(np.unique(moments))
    if len(steps) < max(10, 0.9 * len(moments)):
        return 0.0
    usual = float(np.median(steps))
    return usual if np.mean(np.abs(steps - usual) <= 0.11 * usual) > 0.7 else 0.0


def in_order(moments: np.ndarray) -> bool:
    """Whether nearly all steps go one way. Those of stacked series go back now and then."""
    steps = np.sign(np.diff(moments))
    return bool(steps.any() and abs(steps.sum()) >= 0.75 * np.count_nonzero(steps))
