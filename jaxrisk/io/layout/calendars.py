"""Which columns hold dates, and which of them dates a column of numbers."""

import functools
import re
from bisect import bisect
from typing import NamedTuple

import numpy as np

from jaxrisk.io.parsing import numbers
from jaxrisk.io.parsing.cells import Cells
from jaxrisk.io.parsing.grid import Grid, Sort
from jaxrisk.io.timestamps import stamps
from jaxrisk.io.timestamps.clocks import DAY, SECOND, read_times
from jaxrisk.io.timestamps.dates import Dates

DATE_NAME = re.compile(
    r"(^|[\W_])(dates?|datetime|time|timestamp|datum|fecha|day)($|[\W_\d])|^year$|日期|时间|時間", re.IGNORECASE
)
# These may also name other things, so the column must read as dates too.
_DATE_HINT = re.compile(r"date|time|epoch|unix|month|period|yyyy|^(ts|t|dt|data|monat|дата|日付)$", re.IGNORECASE)
EPOCH_NAME = re.compile("unix|epoch|stamp|^ts?$", re.IGNORECASE)
_YEAR_NAME = re.compile(r"year|yr|yyyy|jahr|ann[ée]e|a[ñn]o|год|年份?", re.IGNORECASE)
_TIME_NAME = re.compile(
    r"(^|[\W_])(time|hour|hr|hhmm(ss)?|zeit|uhrzeit|heure|hora|ora|время)($|[\W_])|时间|時間|時刻", re.I
)
_SERIAL_NAME = re.compile(r"(^|[\W_])(id|no|nr|number|claim|policy|volume|code)($|[\W_])", re.IGNORECASE)
_OTHER_DATE = re.compile(r"expir|matur|settle|deliver|\bex\b|pay|due|record|report|updat|next|end\b", re.IGNORECASE)
_OWN_DATE = re.compile(r"((trade|trading|quote|as\W?of)[\W_]?)?(date(time)?|timestamp|datum)", re.IGNORECASE)
# The shape of a number with enough digits to be a date, perhaps with thousands separators or an exponent.
_LONG_NUMBER = re.compile(r"-?1{4}|-?1{1,3}([.,' ]111){2}|111[, ]111$|1[.,]1+[eE]\+")
_MONTHS = (28, 29, 30, 31, 89, 90, 91, 92)  # days in a month or a quarter
_ERA = np.array(["1800", "2101"], "datetime64[us]").astype(np.int64)


class Calendar(NamedTuple):
    """A column of dates."""

    position: int
    style: str | None  # how its plain numbers are read as dates (see `stamps`), if it has any
    sample: np.ndarray  # the moments of its first and last rows
    distinct: int = 0  # how many of those differ
    in_order: bool = False


def _calendar_of(position: int, style: str | None, sample: np.ndarray) -> Calendar:
    return Calendar(position, style, sample, distinct=len(np.unique(sample)), in_order=stamps.in_order(sample))


def _sample(grid: Grid, position: int, rows: slice) -> tuple[Cells, np.ndarray]:
    """The first and last cells with digits, and their sorts. Scattered cells would not show the order."""
    filled = np.flatnonzero(grid.sorts[position, rows] >= Sort.CODE)
    if len(filled) > 600:
        filled = np.r_[filled[:300], filled[-300:]]
    filled = rows.start + filled
    return grid.cells[position].take(filled), grid.sorts[position, filled]


def _are_weekdays(moments: np.ndarray) -> bool:
    """Whether they go day by day and skip the weekends, as no count of things does."""
    days = (moments // DAY).astype("datetime64[D]")
    return bool(len(days) >= 20 and np.is_busday(days).all() and np.median(abs(np.diff(moments))) == DAY)


def _plausible(style: str, moments: np.ndarray, name: str, position: int) -> bool:
    """Whether numbers that can be read as dates in this style are meant so."""
    named = bool(DATE_NAME.search(name))
    hinted = bool(_DATE_HINT.search(name))
    modern = bool(np.mean((_ERA[0] <= moments) & (moments < _ERA[1])) > 0.9)
    if style == "yyyy":
        yearly = np.isin(np.abs(np.diff(moments)) // DAY, (365, 366))
        unnamed = position == 0 and not name and len(yearly) > 0 and yearly.mean() > 0.7
        return bool(_YEAR_NAME.fullmatch(name)) or (modern and bool(named or unnamed))
    if not modern or named or style == "yyyymmdd":
        return modern
    if style in ("serial", "ddmmyyyy", "yymmdd"):
        return (hinted or (style == "serial" and _are_weekdays(moments))) and stamps.in_order(moments)
    if _SERIAL_NAME.search(name):
        return style == "epoch" and len(moments) >= 10 and not (moments % (60 * SECOND)).any()
    if style == "epoch":
        return stamps.looks_like_epoch(moments) or bool(EPOCH_NAME.search(name))
    return hinted or stamps.in_order(moments) or stamps.pace(moments) > 0


def _months(cells: Cells, position: int) -> Calendar | None:
    """Dates like Jan-24 or 2024.01, which must go month by month or quarter by quarter."""
    for style in stamps.MONTHLY:
        if cells.having(functools.partial(stamps.packed_spelling, style=style)).sum() > 0.9 * cells.size:
            moments = Dates(cells, style).likeliest()
            # Sorted, a year of days like Jan-24 would pass for months, so the steps count as they stand.
            if (
                len(moments) > max(0.9 * cells.size, 5)
                and np.mean(np.isin(abs(np.diff(moments)) // DAY, _MONTHS)) > 0.8
            ):
                return _calendar_of(position, style, moments)
    return None


def calendar(grid: Grid, position: int, rows: slice, name: str = "") -> Calendar | None:
    """The column as dates, if most of its cells are. Plain numbers take the plausible style that reads the most."""
    cells, sorts = _sample(grid, position, rows)
    if months := _months(cells, position):
        return months
    written = np.sum(sorts == Sort.DATE)
    plain = cells.take(sorts == Sort.NUMBER)
    style = None
    best_share = 0.6
    if plain.having(_LONG_NUMBER.match).sum() > plain.size / 2:
        packed_styles = ["yyyymmdd"] if written > plain.size else list(stamps.PACKED)
        for candidate in (*packed_styles, *stamps.COUNTED):
            moments = Dates(plain, candidate).likeliest()
            share = len(moments) / plain.size
            if (
                candidate == "epoch"
            ):  # nearly any long number is a time since 1970, so others win unless they fail often
                share -= 0.3
            if share > best_share and _plausible(candidate, moments, "date" if written > 2 else name, position):
                style, best_share = candidate, share
    if style is None and written <= cells.size / 2:
        return None
    moments = Dates(cells, style).likeliest()
    if len(moments) <= cells.size / 2:
        return None
    return _calendar_of(position, style, moments)


def find_calendars(grid: Grid, rows: slice, names: list[str], filled: list[int]) -> list[Calendar]:
    """The columns of dates. Plain numbers without a name count only where nothing better dates the rows."""
    columns = list(filter(None, (calendar(grid, i, rows, names[i]) for i in filled)))
    short = ("yyyy", "yyyymm", "yymmdd", "serial")  # a time of day, such as 1930 or 43000, can pass for these
    columns = [
        dates for dates in columns if not (dates.style in short and _TIME_NAME.search(names[dates.position]))
    ] or columns

    def is_sure(dates: Calendar) -> bool:
        name = names[dates.position]
        is_named = bool(DATE_NAME.search(name) or _DATE_HINT.search(name))
        return is_named or dates.style in (None, "yyyymmdd", "yyyy", *stamps.MONTHLY)

    def is_counter(dates: Calendar) -> bool:
        return numbers.counts(grid.cells[dates.position].take(rows).take(slice(50)).strings())

    best = list(filter(is_sure, columns)) or [dates for dates in columns if not is_counter(dates)] or columns
    styles = {dates.style for dates in best}
    return [dates for dates in columns if is_sure(dates) or (dates.style in styles and not is_counter(dates))] or best


def _stem(name: str) -> str:
    return re.sub(r"[\W\d_]", "", name.casefold())


def own_calendar(
    calendars: list[Calendar], position: int, numeric: list[int], gaps: list[int], names: list[str]
) -> Calendar:
    """The dates of the block that holds this column. Blocks are parted by empty columns, or by a new run of dates.

    `numeric` and `gaps` are the positions of the columns of numbers and of the empty ones.
    """
    block = bisect(gaps, position)
    near = [dates for dates in calendars if bisect(gaps, dates.position) == block] or calendars
    runs = [[near[0]]]  # neighbouring columns of dates tell the same rows' time
    for dates in near[1:]:
        name, first = names[dates.position], names[near[0].position]
        distinct = dates.distinct > 0.9 * len(dates.sample)
        orderly = distinct and dates.in_order and not _OTHER_DATE.search(name.replace("_", " "))
        parted = bisect(numeric, runs[-1][-1].position) < bisect(numeric, dates.position)
        if parted and (orderly or (name and _stem(name) == _stem(first))):
            runs.append([dates])
        elif not parted or dates.style is None:
            runs[-1].append(dates)
    inside = [i for i in numeric if bisect(gaps, i) == block]
    if inside[0] < runs[0][0].position and inside[-1] < runs[-1][0].position:  # each block ends with its dates
        run = next(run for run in runs if run[0].position > position)
    else:
        run = next((run for run in runs[::-1] if run[0].position < position), runs[0])
    # Of the run's first column of whole dates and those of other styles, the one that tells most rows apart is taken.
    written = [dates for dates in run if dates.style in (None, "yyyymmdd")]
    if written and _OTHER_DATE.search(names[written[0].position].replace("_", " ")):  # an expiry may come first
        written.sort(key=lambda dates: not _OWN_DATE.fullmatch(names[dates.position].strip("<>")))
    finer = [dates for dates in run if dates.style not in (None, "yyyymmdd")]
    return max(written[:1] + finer, key=lambda dates: dates.distinct)


def time_column(grid: Grid, rows: slice, date: int, names: list[str], filled: list[int]) -> int | None:
    """The column beside the dates that holds the time of day."""
    for i in sorted(filled, key=lambda i: abs(i - date - 0.25)):
        if i == date or (abs(i - date) > 2 and not _TIME_NAME.search(names[i])):
            continue
        cells, sorts = _sample(grid, i, rows)
        padded = i == date + 1 and not names[i] and cells.having(lambda shape: shape in ("1111", "111111")).all()
        if np.mean(sorts == Sort.TIME) > 0.5 or (
            (padded or _TIME_NAME.search(names[i])) and np.mean(read_times(cells).clock >= 0) > 0.98
        ):
            return i
    return None
