"""Finding the table among a sheet's rows: its header, its dates, and its columns of numbers."""

import re
from collections.abc import Callable
from typing import NamedTuple

from jaxrisk.io import dates, numbers
from jaxrisk.io.periods import require_rising_periods
from jaxrisk.io.rows import Row, Sheet

_DATE_NAME = re.compile(
    r"(^|[\W_])(dates?|datetime|time|timestamp|datum|fecha|day)($|[\W_])|^year$|日期|时间|時間", re.IGNORECASE
)
_SAMPLED_ROWS = 400


class Column(NamedTuple):
    position: int
    name: str
    labels: list[str]  # its cell in each header row


class Table(NamedTuple):
    rows: list[Row]
    columns: list[Column]
    date: int | None
    ignored: int  # titles, notes and repeated headers
    delimiter: str

    def values(self, column: Column, decimal: str | None) -> list[float | None]:
        """A column's numbers, with None for a holiday or any other marker."""
        cells = [row.at(column.position) for row in self.rows]
        others = (row.at(other.position) for row in _sample(self.rows) for other in self.columns)
        mark = decimal or numbers.decimal_mark(cells, others, self.delimiter)
        values = [numbers.parse(cell, mark) for cell in cells]
        for row, cell, value in zip(self.rows, cells, values, strict=True):
            if value is None and not numbers.is_marker(cell):
                raise ValueError(
                    f"row {row.line} has {cell!r} in column {column.name!r}, which is not a finite number "
                    f"with the decimal mark {mark!r}; correct it, or pass --decimal"
                )
        if len({"%" in cell for cell, value in zip(cells, values, strict=True) if value}) > 1:
            raise ValueError(f"column {column.name!r} has a percent sign in some rows only; write them all one way")
        return values


def _sample(rows: list[Row]) -> list[Row]:
    return rows[:: max(len(rows) // _SAMPLED_ROWS, 1)]


def _mostly(rows: list[Row], position: int, test: Callable[[str], object]) -> bool:
    cells = [cell for row in rows if not numbers.is_marker(cell := row.at(position))]
    return sum(map(bool, map(test, cells))) > len(cells) / 2


def _names(header: list[Row], positions: list[int]) -> list[Column]:
    """Names come from the last header row that tells the columns apart, or from all the full ones together."""
    full = [row for row in header if all(row.at(position) for position in positions)] or header[-1:]
    telling = [row for row in full if len({row.at(position) for position in positions}) == len(positions)][-1:] or full
    return [
        Column(
            position,
            " ".join(row.at(position) for row in telling).strip() or f"column {position + 1}",
            [row.at(position) for row in (full if position else telling)],
        )
        for position in positions
    ]


def find_table(sheet: Sheet) -> Table:
    rows, sample = sheet.rows, _sample(sheet.rows)
    width = max(len(row.cells) for row in sample)
    filled = [
        i for i in range(width) if sum(not numbers.is_marker(row.at(i)) for row in sample) > min(2, len(sample) / 3)
    ]
    date = next((i for i in filled if _mostly(sample, i, dates.split)), None)
    numeric = [i for i in filled if _mostly(sample, i, numbers.is_number) and not _mostly(sample, i, dates.split)]
    if not numeric:
        raise ValueError("the file has no column of numbers; check its --delimiter")

    def is_data(row: Row) -> bool:
        return (
            dates.split(row.at(date)) is not None
            if date is not None
            else any(numbers.is_number(row.at(i)) for i in numeric)
        )

    flags = [is_data(row) for row in rows]
    if not any(flags):
        raise ValueError("the file has no rows of data")
    # A title may hold a date or a number of its own, so the table starts after the first full row of names, if any.
    named = [
        i
        for i, row in enumerate(rows[: min(30, len(rows) // 2)])
        if not flags[i]
        and len(row.cells) > max(numeric)
        and all(len(row.at(j)) > 0 and not numbers.is_number(row.at(j)) for j in numeric)
        and sum(flags[:i]) <= 3
        and (date is not None or len(numeric) > 1 or not any(flags[:i]))
    ]
    first = flags.index(True, named[0] if named and True in flags[named[0] :] else 0)
    last = len(flags) - flags[::-1].index(True)
    header, body = rows[:first], []
    if date is not None:  # a mistyped date at either end is an error, like one in the middle
        while header and _is_mistyped(header[-1], date, numeric):
            first, header = first - 1, header[:-1]
        while last < len(rows) and _is_mistyped(rows[last], date, numeric):
            last += 1
    for row, flag in zip(rows[first:last], flags[first:last], strict=True):
        repeats_header = not flag and any(row.cells == title.cells for title in header)
        if flag or not (
            repeats_header
            or row.cells[0].startswith("#")
            or (date is not None and all(numbers.is_marker(row.at(i)) for i in numeric))
        ):
            body.append(row)
    _require_no_extra_cells(body, header)
    if date is None and header:
        date = next(
            (
                i
                for i in range(width)
                if _DATE_NAME.search(header[-1].at(i))
                and not _is_part_of_date(body, i)
                and len(numeric) > (i in numeric)
            ),
            None,
        )
    if date is None and header:
        require_rising_periods(body, header[-1])
    return Table(
        body,
        _names(header, [i for i in numeric if i != date]),
        date,
        len(rows) - len(body) - bool(header),
        sheet.delimiter,
    )


def _is_mistyped(row: Row, date: int, numeric: list[int]) -> bool:
    return (
        len(re.findall(r"\d", row.at(date))) >= 4
        and len(row.at(date)) <= 12
        and any(numbers.is_number(row.at(i)) for i in numeric)
    )


def _is_part_of_date(rows: list[Row], position: int) -> bool:
    """A day's number, or a year that several rows share, does not put the rows in order."""
    cells = [row.at(position) for row in rows]
    years = all(re.fullmatch(r"[12]\d{3}", cell) for cell in cells)
    if years and len(set(cells)) < len(cells) and cells != sorted(cells):
        raise ValueError("the years do not rise and there is no column of whole dates; sort the file oldest first")
    return len(set(cells)) < len(cells) if years else all(re.fullmatch(r"\d{1,4}", cell) for cell in cells[:50])


def _require_no_extra_cells(body: list[Row], header: list[Row]) -> None:
    """An unquoted separator inside a number would silently shift the cells after it."""
    widths = sorted(len(row.cells) for row in body)
    named = max((len(row.cells) for row in header[-6:]), default=0)
    allowed = named if named > 1 else widths[len(widths) // 2] if not header else widths[0]
    for row in body:
        if any(numbers.is_number(cell) for cell in row.cells[allowed:]):
            raise ValueError(
                f"row {row.line} has {len(row.cells)} cells where the table has {allowed}; "
                "quote numbers that hold the delimiter, or pass --delimiter"
            )
