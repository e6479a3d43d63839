"""Where a date or a time of day keeps its parts, told from its shape (see `cells`)."""

import functools
import itertools
import re
from typing import NamedTuple

from jaxrisk.core.pytree import replace
from jaxrisk.io.options import ORDERS

_MONTHS = {
    name: number
    for number, names in enumerate(
        (
            "jan ene gen",
            "feb fév fev",
            "mar mär mrz mrt",
            "apr avr abr",
            "may mai mag mei",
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
_ZONE = (
    r"\s*\(?(?P<zone>[a-z]{1,5}|[a-z]+/[a-z_/]+)??\)?\s*(?:(?P<sign>[+-])(?P<hours>11?):?(?P<minutes>11)?(?: \(.*\))?)?"
)
_HALF = r"(?P<half>[ap]\.?\s?m\b\.?|[上下]午|午[前後]|오[전후])"
_SECONDS = r"(?P<s>11)(?:[.,:](?P<fraction>1+))?"
_CLOCKS = (
    rf"(?P<h>11?)(?:[:.](?P<m>11)(?:[:.]{_SECONDS})?)?[-\s]*{_HALF}{_ZONE}",
    rf"{_HALF}\s*(?P<h>11?):(?P<m>11)(?::{_SECONDS})?{_ZONE}",
    rf"(?P<h>11?)[:h](?P<m>11)(?::{_SECONDS})?{_ZONE}",
)
# Without a colon, digits are a time only after a whole date.
_BARE_CLOCKS = (rf"(?P<h>11)(?:[-.]?(?P<m>11)(?:[-.]?{_SECONDS})?)?{_ZONE}",)
_FIELD = r"(1{1,4}|[^\W\d]{3,})(?:st|nd|rd|th)?"
_DAYS = (
    r"(1111)(11)(11)",
    r"(11?)([a-z]{3})(1111|11)",
    rf"{_FIELD}[-/.,\s年년]+{_FIELD}(?:[-/.,\s月월]+(1{{1,4}})[日일.]?|[月월])?",
    r"(1111)[-\s]?m(11?)",
)

Field = slice | int  # some of the cell's digits, or a value that its letters give


class Clock(NamedTuple):
    parts: dict[str, slice]  # h, m, s and fraction, and the hours and minutes of the offset from UTC
    afternoon: bool | None  # None on a 24-hour clock
    zone: str
    sign: int  # of the offset, or 0 without one


class Spelling(NamedTuple):
    """A date's three fields as written, and the orders that they allow."""

    fields: tuple[Field, ...]
    orders: tuple[str, ...]
    clock: Clock | None = None
    quarterly: bool = False


def month_number(name: str) -> int | None:
    return _MONTHS.get(name[:4]) or _MONTHS.get(name[:3])


def _digits(match: re.Match[str], group: int | str) -> slice:
    """Which of the cell's digits the group covers."""
    return slice(*(match.string.count("1", 0, end) for end in match.span(group)))


def _clock(match: re.Match[str]) -> Clock:
    groups = match.groupdict()
    return Clock(
        parts={name: _digits(match, name) for name, text in groups.items() if text and text.isdecimal()},
        afternoon=bool(re.search("[p下後후]", groups["half"])) if groups.get("half") else None,
        zone=groups["zone"] or "",
        sign={"+": 1, "-": -1, None: 0}[groups["sign"]],
    )


@functools.lru_cache(10_000)
def clock_spelling(shape: str) -> Clock | None:
    """None unless the shape is a time of day alone."""
    for form in _CLOCKS:
        if match := re.fullmatch(form, shape.lower()):
            return _clock(match)
    return None


def _day(text: str) -> Spelling | None:
    """None unless the text is a day, a month or a quarter, without a time."""
    if match := re.fullmatch(r"(?P<a>1111)[-: ]?q(?P<b>1)|q(?P<c>1)[- ]?(?P<d>1111)", text):
        year, quarter = "ab" if match["a"] else "dc"
        return Spelling((_digits(match, year), _digits(match, quarter), 1), ("ymd",), quarterly=True)
    match = next(filter(None, (re.fullmatch(form, text) for form in _DAYS)), None)
    if not match:
        return None
    words = [word for word in match.groups() if word]
    named = [i for i, word in enumerate(words) if not word.isdecimal()]
    fields = [month_number(word) or 0 if i in named else _digits(match, i + 1) for i, word in enumerate(words)]
    if 0 in fields or len(named) > 1:
        return None
    sizes = [1 if i in named else len(word) for i, word in enumerate(words)]
    if len(fields) == 2:  # a month: 2020-01 or Jan 2020, but not the number 2020.01
        if sorted(sizes) not in ([1, 4], [2, 4]) or not (named or re.search("[-/年년m]", text)):
            return None
        return Spelling((fields[sizes.index(4)], fields[1 - sizes.index(4)], 1), ("ymd",))
    orders = tuple(
        order
        for order in ORDERS
        if named in ([], [order.index("m")])
        and all(size in ((2, 4) if part == "y" else (1, 2)) for part, size in zip(order, sizes, strict=True))
    )
    return Spelling(tuple(fields), orders) if orders else None


def _around_clock(text: str) -> Spelling | None:
    """The time may also come before the date, or before the year: Jan 31 16:30:00 UTC 2024."""
    gaps = list(re.finditer(r",?\s+(?:on\s+|-\s+)?", text))
    for start, end, form in itertools.product([0, *(gap.end() for gap in gaps)], gaps, _CLOCKS):
        match = re.compile(form).fullmatch(text, start, end.start())
        if match and (day := _day(text[:start] + text[end.end() :])):
            # The date was read without the clock, so its digits after the clock lie further on in the cell.
            digits_before = text.count("1", 0, start)
            shift = match[0].count("1")
            fields = []
            for field in day.fields:
                if isinstance(field, slice) and field.start >= digits_before:
                    field = slice(field.start + shift, field.stop + shift)
                fields.append(field)
            return replace(day, fields=tuple(fields), clock=_clock(match))
    return None


@functools.lru_cache(10_000)
def date_spelling(shape: str) -> Spelling | None:
    """None unless the shape is a date, with or without a time. Digits alone are left to `stamps`."""
    text = _WEEKDAY.sub("", shape.lower().lstrip("'"))
    if len(text) > 80 or text.count("1") < 3 or re.fullmatch(r"1+(\.1*)?", shape):
        return None
    if day := _day(text):
        return day
    for form in (*_CLOCKS, *_BARE_CLOCKS):
        for gap in re.finditer(r"(?<=1)[t_:]|,?\s+(?:at\s+|-\s+)?", text):
            match = re.compile(form).fullmatch(text, gap.end())
            if match and (day := _day(text[: gap.start()])):
                return replace(day, clock=_clock(match))
    return _around_clock(text) if ":" in text else None
