"""Dates as people write them. The order of day and month is settled for a whole column, never cell by cell."""

import copy
import datetime
import functools

import numpy as np

from jaxrisk.io.parsing.cells import Cells, span, whole
from jaxrisk.io.parsing.spellings import Spelling, date_spelling
from jaxrisk.io.timestamps import stamps
from jaxrisk.io.timestamps.clocks import DAY, HOUR, Times

_NO_DAY = np.iinfo(np.int32).min


@functools.cache
def _month_starts() -> np.ndarray:
    """In days since 1970, for each month from the year 0 to 3000."""
    return (np.arange(12 * 3001) - 12 * 1970).astype("datetime64[M]").astype("datetime64[D]").astype(np.int32)


def _days(spelling: Spelling, digits: np.ndarray, order: str, may_lack_days: bool) -> np.ndarray:
    """The days since 1970 that the digits spell in this order, and `_NO_DAY` where there is no such date."""
    fields = [spelling.fields[order.index(part)] for part in "ymd"]
    year, month, day = (whole(digits[:, field]) if isinstance(field, slice) else np.int32(field) for field in fields)
    if spelling.quarterly:
        month = 3 * month - 2
    if may_lack_days:
        month = np.where((month == 0) & (day == 0), 1, month)
        day = np.maximum(day, 1)
    if isinstance(fields[0], slice) and fields[0].stop - fields[0].start == 2:
        # A two-digit year is the latest such year up to next year.
        year = year + 100 * ((datetime.date.today().year + 1 - year) // 100)
    valid = (year >= 1000) & (year < 3000) & (month >= 1) & (month <= 12) & (day >= 1)
    index = np.where(valid, 12 * year + month - 1, 0)
    days = _month_starts()[index] + day - 1
    return np.where(valid & (days < _month_starts()[index + 1]), days, _NO_DAY)


def _is_ambiguous(shape: str) -> bool:
    spelling = date_spelling(shape)
    return spelling is not None and len(spelling.orders) > 1


def _is_sorted(moments: np.ndarray) -> bool:
    return bool((moments[1:] >= moments[:-1]).all() or (moments[1:] <= moments[:-1]).all())


def count_distinct(moments: np.ndarray) -> int:
    if not _is_sorted(moments):
        moments = np.sort(moments)
    return 1 + int(np.count_nonzero(moments[1:] != moments[:-1]))


class Dates:
    """A column read in every order of day, month and year. `style` says what its plain numbers are (see `stamps`).

    If it `may_lack_days`, a day of 00 is unknown and counts as the first, and so does a month of 00 before it.
    """

    def __init__(self, cells: Cells, style: str | None = None, may_lack_days: bool = False) -> None:
        self.cells = cells
        self.times = Times(cells.size)
        self.may_lack_days = may_lack_days
        self.written = np.zeros(cells.size, bool)  # has the form of a date, if perhaps an impossible one
        spellings = {shape: stamps.packed_spelling(shape, style) or date_spelling(shape) for shape in cells.present()}
        # The orders that some ambiguous cell allows. The column is read in each, until `moments` settles on one.
        self.open_orders = {
            order
            for spelling in spellings.values()
            if spelling and len(spelling.orders) > 1
            for order in spelling.orders
        }
        self.days = {order: np.full(cells.size, _NO_DAY, np.int32) for order in sorted(self.open_orders) or ["ymd"]}
        self._periods: list[np.ndarray] = []  # rows with a month, a quarter or a year, but no day
        for shape, rows, digits in cells.groups():
            if spelling := spellings[shape]:
                self._read(spelling, rows, digits)
        if style in stamps.COUNTED:
            rows, moments = stamps.counted_moments(cells, style)
            day, self.times.clock[rows] = np.divmod(moments, DAY)
            self.written[rows] = True
            for days in self.days.values():
                days[rows] = day
        if 0 < sum(map(len, self._periods)) < self.written.sum() / 2:  # among days, "Jan 2024" labels a subtotal
            self.written[np.concatenate(self._periods)] = False

    def _read(self, spelling: Spelling, rows: np.ndarray, digits: np.ndarray) -> None:
        place = span(rows)
        self.written[place] = True
        if not isinstance(spelling.fields[2], slice) and spelling.orders == ("ymd",):
            self._periods.append(rows)
        if spelling.clock:
            self.times.read(spelling.clock, rows, digits)
        readings = {order: _days(spelling, digits, order, self.may_lack_days) for order in spelling.orders}
        if len(readings) == 1:  # a date that can be read one way only is read that way
            readings = dict.fromkeys(self.days, readings[spelling.orders[0]])
        for order, days in readings.items():
            self.days[order][place] = days

    def take(self, kept: np.ndarray) -> "Dates":
        """Only the rows of this mask."""
        subset = copy.copy(self)
        subset.cells = self.cells.take(kept)
        subset.times = self.times.take(kept)
        subset.written = self.written[kept]
        subset.days = {order: days[kept] for order, days in self.days.items()}
        return subset

    def likeliest(self) -> np.ndarray:
        """The moments of the cells that are dates, in the order that reads the most cells, or else sorts them best."""
        readings = []
        for days in self.days.values():
            valid = (days != _NO_DAY) & (self.times.clock >= 0)
            readings.append(days[valid].astype(np.int64) * DAY + self.times.clock[valid])
        return max(readings, key=lambda moments: (len(moments), abs(np.sign(np.diff(moments)).sum())))

    def _settled_days(self, lines: np.ndarray, order: str | None) -> np.ndarray:
        """Each row's day, in the user's `order` or else in the only one that makes every cell a date. Or raise."""
        if not self.written.all():
            row = self.written.argmin()
            raise ValueError(
                f"row {lines[row]} has {self.cells.at(row)!r} where a date belongs; write it like 2024-01-31"
            )
        if order and self.open_orders and order not in self.days:
            row = self.cells.having(_is_ambiguous).argmax()
            raise ValueError(f"row {lines[row]} has {self.cells.at(row)!r}, which cannot be in --date-order {order}")
        orders = [order] if order and self.open_orders else list(self.days)
        readings: list[np.ndarray] = []
        for days in map(self.days.__getitem__, orders):
            if days.min() > _NO_DAY and not any(np.array_equal(days, other) for other in readings):
                readings.append(days)
        if not readings:
            row = min((self.days[each] == _NO_DAY for each in orders), key=np.count_nonzero).argmax()
            raise ValueError(
                f"row {lines[row]} has {self.cells.at(row)!r}, which is no date in the order of the others; "
                "correct it, or pass --date-order"
            )
        if len(readings) > 1 and "ymd" in orders:  # two-digit years: only a reading in time order is plausible
            readings = [days for days in readings if np.ptp(np.sign(np.diff(days))) < 2] or readings
        if len(readings) > 1:
            row = (readings[0] != readings[1]).argmax()
            raise ValueError(
                f"the date {self.cells.at(row)!r} in row {lines[row]} is ambiguous: day or month could come first; "
                "pass --date-order dmy, mdy or ymd"
            )
        return readings[0]

    def moments(self, lines: np.ndarray, order: str | None, beside: tuple[Cells, Times] | None = None) -> np.ndarray:
        """Each row's date; or its time in UTC, if days commonly have several rows. `beside` is a column of times."""
        days = self._settled_days(lines, order)
        distinct_days = count_distinct(days)
        moments = days * np.int64(DAY)
        needs_times = distinct_days < len(days) and not self.times.clock.any()
        cells, times = beside if beside and needs_times else (self.cells, self.times)
        if times.clock.min() < 0:
            row = times.clock.argmin()
            raise ValueError(f"row {lines[row]} has {cells.at(row)!r} where a time belongs; write it like 16:30:00")
        moments += times.clock
        if distinct_days > 0.75 * count_distinct(moments):  # daily data, whose times say nothing
            return (moments - times.clock).view("datetime64[us]")
        if times.clock.min() >= HOUR and times.clock.max() < 13 * HOUR and not _is_sorted(moments):
            # A 12-hour clock without AM and PM shows in a trading day that runs 11:00, 12:00, 01:00.
            mended = moments + 12 * HOUR * (times.clock < 7 * HOUR)
            if _is_sorted(mended):
                moments = mended
        return times.in_utc(moments, lines).view("datetime64[us]")
