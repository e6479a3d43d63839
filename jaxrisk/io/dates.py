"""Dates as people write them. The order of day and month is settled for a whole column, never cell by cell."""

import datetime
import re
from typing import NamedTuple

from jaxrisk.io.rows import Row

ORDERS = ("ymd", "dmy", "mdy")
_MONTHS = {
    name: number
    for number, names in enumerate(
        (
            "jan ene gen",
            "feb fév fev",
            "mar mär mrz",
            "apr avr abr",
            "may mai mag",
            "jun juin giu",
            "jul juil lug",
            "aug aoû ago",
            "sep set",
            "oct okt ott out",
            "nov",
            "dec dez déc dic",
        ),
        1,
    )
    for name in names.split()
}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+|\s*\(?(星期|周).\)?")
_TIME = re.compile(
    r"(?:(?<=\d)t|,?\s+)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?\s*(?:[a-z]{1,5})?\s*(?:([+-])(\d\d):?(\d\d)?)?$"
)
_PARTS = re.compile(
    r"(\d{1,4}|[^\W\d]{3,})(?:st|nd|rd|th)?[-/.,\s年]+(\d{1,4}|[^\W\d]{3,})(?:st|nd|rd|th)?(?:[-/.,\s月]+(\d{1,4})[日.]?|月)?"
)


class Written(NamedTuple):
    """A date's three fields as written, the orders that they allow, and the time since midnight with its zone."""

    fields: tuple[str, ...]
    orders: tuple[str, ...]
    clock: datetime.timedelta
    offset: datetime.timedelta


def month_number(name: str) -> int | None:
    return _MONTHS.get(name[:4]) or _MONTHS.get(name[:3])


def split(cell: str) -> Written | None:
    """None unless the cell has the form of a date."""
    text, clock, offset = _WEEKDAY.sub("", cell.lower().lstrip("'")), datetime.timedelta(), datetime.timedelta()
    if quarter := re.fullmatch(r"(\d{4})[- ]?q([1-4])|q([1-4])[- ]?(\d{4})", text):
        text = f"{quarter[1] or quarter[4]}-{3 * int(quarter[2] or quarter[3]) - 2}"
    if time := _TIME.search(text):
        hour = int(time[1]) % 12 + 12 * (time[4] == "pm") if time[4] else int(time[1])
        clock = datetime.timedelta(hours=hour, minutes=int(time[2]), seconds=float((time[3] or "0").replace(",", ".")))
        offset = datetime.timedelta(hours=int(time[6] or 0), minutes=int(time[7] or 0)) * (-1 if time[5] == "-" else 1)
        text = text[: time.start()]
    match = (
        re.fullmatch(r"((?:1[89]|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)", text)
        or re.fullmatch(r"(\d\d?)([a-z]{3})(\d{4}|\d\d)", text)
        or _PARTS.fullmatch(text)
    )
    if not match:
        return None
    fields, named = [field for field in match.groups() if field], None
    for i, field in enumerate(fields):
        if not field.isdecimal():
            month, named = month_number(field), i
            if month is None:
                return None
            fields[i] = str(month)
    if len(fields) == 2:  # a month: 2020-01 or Jan 2020, but not the number 2020.01
        years = [field for field in fields if len(field) == 4]
        if len(years) != 1 or (named is None and not re.search("[-/年]", text)):
            return None
        return Written((years[0], fields[1 - fields.index(years[0])], "1"), ("ymd",), clock, offset)
    orders = tuple(
        order
        for order in ORDERS
        if named in (None, order.index("m"))
        and all(len(field) in ((2, 4) if part == "y" else (1, 2)) for part, field in zip(order, fields, strict=True))
    )
    return Written(tuple(fields), orders, clock, offset) if orders else None


def _from_serial(cell: str) -> Written | None:
    """A year, a spreadsheet's day number, or the time since 1970, in a column that is named as a date."""
    if re.fullmatch(r"[12]\d{3}", cell):
        return split(f"{cell}-01")
    if not re.fullmatch(r"\d{5}([.,]\d+)?|\d{9,10}|\d{12,13}", cell):
        return None
    value = float(cell.replace(",", "."))
    moment = datetime.datetime(1899, 12, 30) + datetime.timedelta(
        days=value if value < 1e5 else 25569 + value / (86400 if value < 1e10 else 864e5)
    )
    return split(moment.isoformat(timespec="seconds"))


def _moment(written: Written, order: str) -> datetime.datetime | None:
    """The local time in this order; a date that can be read one way only is read that way."""
    order = written.orders[0] if len(written.orders) == 1 else order
    if order not in written.orders:
        return None
    year, month, day = (int(written.fields[order.index(part)]) for part in "ymd")
    if year < 100:  # the latest such year that is not in the future
        year += 100 * ((datetime.date.today().year + 1 - year) // 100)
    try:
        return datetime.datetime(year, month, day) + written.clock
    except (ValueError, OverflowError):
        return None


def read_dates(rows: list[Row], column: int, order: str | None) -> list[datetime.datetime]:
    """Each row's date; or its time in UTC, if days commonly have several rows."""
    written = []
    for row in rows:
        if (parts := split(row.at(column)) or _from_serial(row.at(column))) is None:
            raise ValueError(f"row {row.line} has {row.at(column)!r} where a date belongs; write it like 2024-01-31")
        written.append(parts)
    candidates = (
        [order]
        if order
        else [o for o in ORDERS if any(o in w.orders and len(w.orders) > 1 for w in written)] or ["ymd"]
    )
    readings = [[_moment(parts, candidate) for parts in written] for candidate in candidates]
    whole = [list(reading) for reading in {tuple(filter(None, reading)) for reading in readings if None not in reading}]
    if not whole:
        row = rows[min(readings, key=lambda reading: reading.count(None)).index(None)]
        raise ValueError(
            f"row {row.line} has {row.at(column)!r}, which is no date in the order of the others; "
            "correct it, or pass --date-order"
        )
    if len(whole) > 1 and "ymd" in candidates:  # two-digit years: only a reading in time order is plausible
        whole = [reading for reading in whole if sorted(reading) in (reading, reading[::-1])] or whole
    if len(whole) > 1:
        row = next(row for row, *moments in zip(rows, *whole, strict=True) if len(set(moments)) > 1)
        raise ValueError(
            f"the date {row.at(column)!r} in row {row.line} is ambiguous: day or month could come first; "
            "pass --date-order dmy, mdy or ymd"
        )
    days = [moment - parts.clock for moment, parts in zip(whole[0], written, strict=True)]
    if len(set(days)) > 0.75 * len(set(whole[0])):
        return days
    return [moment - parts.offset for moment, parts in zip(whole[0], written, strict=True)]
