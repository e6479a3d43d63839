"""Which rows of a table hold a column's observations, and their numbers."""

import re
from typing import NamedTuple

import numpy as np

from jaxrisk.io.columns import codes
from jaxrisk.io.columns.meaning import kind_by_name
from jaxrisk.io.layout import totals
from jaxrisk.io.layout.table import Column, FileTable
from jaxrisk.io.options import Options
from jaxrisk.io.parsing import numbers
from jaxrisk.io.parsing.cells import Cells, shape_of, span
from jaxrisk.io.parsing.grid import Sort
from jaxrisk.io.timestamps.dates import Dates


class Body(NamedTuple):
    rows: np.ndarray
    values: np.ndarray  # NaN for a missing one
    dates: Dates | None


def _listed(lines: np.ndarray) -> str:
    shown = ", ".join(map(str, lines[:5]))
    if len(lines) > 5:
        shown += f" and {len(lines) - 5} more"
    return f"rows {shown}" if len(lines) > 1 else f"row {shown}"


def _without_notes(table: FileTable, rows: np.ndarray, position: int) -> np.ndarray:
    """The rows without the comments and repeated headers that may stand among them."""
    grid = table.grid
    sorts = grid.sorts[position, span(rows)]
    notes = grid.cells[0].take(rows).having(re.compile(r"#(?!N/A|DIV|#*$)").match)
    if not table.calendars or table.calendars[0].position:  # "#12" may also be a claim's number
        notes &= sorts != Sort.NUMBER
    names = {shape_of(row[position]) for row in table.header} - {""}
    for i in np.flatnonzero(grid.cells[position].take(rows).having(names.__contains__) & (sorts != Sort.NUMBER)):
        notes[i] |= grid.row(rows[i]) in table.header
    return rows[span(~notes)]


def _dated_body(cells: Cells, dated: np.ndarray, valued: np.ndarray) -> np.ndarray:
    """Which rows belong to a dated table. What stands above or below does not, unless its date is only mistyped."""
    if not dated.any():
        return valued
    first = dated.argmax()
    stop = len(dated) - dated[::-1].argmax()
    typical = cells.at(first)
    letters = sum(map(str.isalpha, typical))

    def is_mistyped(shape: str) -> bool:
        return shape.count("1") >= 4 and sum(map(str.isalpha, shape)) <= letters + 2 and len(shape) <= len(typical) + 4

    inside = np.zeros(len(dated), bool)
    inside[first:stop] = True
    inside[~inside] = cells.take(~inside).having(is_mistyped)
    return dated | (inside & valued)


def _values(
    table: FileTable, column: Column, rows: np.ndarray, options: Options, notices: list[str]
) -> tuple[np.ndarray, str]:
    """The numbers as written, NaN for a missing one and inf for a cell that is neither; and the decimal mark."""
    grid = table.grid
    cells = grid.cells[column.position].take(rows)
    others = (grid.cells[other.position].take(rows[:: len(rows) // 1000 + 1]) for other in table.numeric)
    mark = options.decimal or numbers.decimal_mark(cells, others, grid.delimiter)
    values = numbers.parse(cells, mark)
    coded = codes.named_codes(cells, values, options.codes, mark) if options.codes else np.zeros(len(rows), bool)
    unread = np.isnan(values) & ~coded & ~cells.having(numbers.is_marker)
    values[coded] = np.nan
    if "none" not in map(str.lower, options.codes):
        values[codes.find_codes(values, grid.lines[span(rows)], column.name, notices)] = np.nan
    values[unread] = np.inf
    return values, mark


def find_body(table: FileTable, column: Column, rows: np.ndarray, options: Options, notices: list[str]) -> Body:
    """Read the column in these rows, and leave out notes, totals and rows without a date. `notices` says which."""
    grid = table.grid
    cells = grid.cells[column.position]
    calendar = table.dates_of(column.position)
    rows = _without_notes(table, rows, column.position)
    values, mark = _values(table, column, rows, options, notices)
    may_lack_days = (options.kind or kind_by_name(column)) == "losses"  # a price's day decides its change
    dates = None
    kept = np.ones(len(rows), bool)
    if calendar:
        dates = Dates(grid.cells[calendar.position].take(rows), calendar.style, may_lack_days)
        kept = _dated_body(dates.cells, dates.written, ~np.isnan(values))

    known = np.isfinite(values)
    is_total = np.zeros(len(rows), bool)
    if known.any():
        valued = span(known)
        unit = numbers.last_place(cells.take(rows), mark)
        dated = dates.written[valued] if dates else None
        is_total[valued] = totals.find_totals(table, column.position, rows[valued], values[valued], unit, dated)
    if is_total.any():
        notices.append(f"left out {_listed(grid.lines[rows[is_total]])} as a total or summary of other rows")
    stray = known & ~kept & ~is_total
    if stray.any():
        notices.append(f"left out {_listed(grid.lines[rows[stray]])}, with a number but no date")
    kept &= ~is_total

    table.require_no_extra_cells(rows[span(kept)] if kept.any() else rows)
    unread = kept & np.isinf(values)
    if unread.any():
        row = rows[unread.argmax()]
        raise ValueError(
            f"row {grid.lines[row]} has {cells.at(row)!r} in column {column.name!r}, which is not a finite number "
            f"with the decimal mark {mark!r}; correct it, or pass --decimal or --missing"
        )
    count = np.count_nonzero(kept & known)
    if count < 2:
        raise ValueError(f"column {column.name!r} has {count} numbers, too few to estimate from")

    used = span(kept & known)
    suspect = totals.likely_total(values[used])
    if suspect is not None:
        notices.append(
            f"row {grid.lines[rows[used][suspect]]} is close to the sum of the others, but is kept; "
            f"pass --missing={values[used][suspect]:.15g} if it is a total"
        )
    marked = kept & known & cells.take(rows).having(numbers.FOOTNOTE.search)
    if marked.any():
        notices.append(
            f"column {column.name!r} has a mark in {_listed(grid.lines[rows[marked]])}, as in "
            f"{cells.at(rows[marked.argmax()])!r}; it is taken for that of an estimate, and the number is read"
        )
    if not dates:
        worded = rows[grid.sorts[column.position, span(rows)] == Sort.WORD]
        if 0 < len(worded) < 4:
            notices.append(
                f"skipped {cells.at(worded[0])!r} in row {grid.lines[worded[0]]} and read on; "
                "if another table begins there, put an empty line above it, and --table will choose"
            )
    if kept.all():
        return Body(rows, values, dates)
    return Body(rows[kept], values[kept], dates and dates.take(kept))
