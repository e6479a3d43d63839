"""From a table to one column's observations: its numbers and their dates, without what is no observation."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxrisk.core.extras import require
from jaxrisk.io.columns.body import Body, find_body
from jaxrisk.io.columns.meaning import choose_column, kind_by_name
from jaxrisk.io.columns.periods import period_columns, possible_times, require_no_falling_labels, require_rising_periods
from jaxrisk.io.layout import selection, symbols
from jaxrisk.io.layout.split_dates import find_split_dates
from jaxrisk.io.layout.table import Column, FileTable
from jaxrisk.io.options import Options
from jaxrisk.io.parsing.cells import Cells, span
from jaxrisk.io.timestamps.clocks import is_time_suffix, read_times
from jaxrisk.io.timestamps.dates import count_distinct

_COARSE = ("yyyy", "yyyymm")  # styles of date that have no day


@dataclasses.dataclass
class Observations:
    """One series: each value, its line in the file, and its moment if the table has dates."""

    column: Column
    values: np.ndarray
    lines: np.ndarray
    moments: np.ndarray | None
    percent: bool  # the cells had a percent sign, and the values are a hundredth of them
    skipped: int  # rows without a value
    is_unordered: bool = False  # rows share their dates, which do not rise

    def take(self, rows: np.ndarray | slice) -> "Observations":
        moments = None if self.moments is None else self.moments[rows]
        return dataclasses.replace(self, values=self.values[rows], lines=self.lines[rows], moments=moments)


def label(moment: np.datetime64) -> str:
    return str(moment.item()).removesuffix(" 00:00:00")


def _is_percent(cells: Cells, values: np.ndarray, name: str) -> bool:
    signs = cells.having(lambda shape: "%" in shape)[values != 0]
    if signs.any() and not signs.all():
        raise ValueError(f"column {name!r} has a percent sign in some rows only; write them all one way")
    return bool(signs.any())


def _moments(table: FileTable, body: Body, time: int | None, order: str | None) -> np.ndarray | None:
    """The moments of the body's rows that have a value. `time` is the position of a column of times of day."""
    if body.dates is None:
        return None
    times = None if time is None else table.grid.cells[time].take(body.rows)
    if time is not None and time + 1 < len(table.grid.cells):  # AM and PM, or the zone, may have a column of their own
        after = table.grid.cells[time + 1].take(body.rows)
        if times and ":" in times.at(0) and after.having(is_time_suffix).all():
            text = table.grid.text[time : time + 2]
            joined = require("pyarrow.compute", "data").binary_join_element_wise(*text, " ")
            times = Cells.of_arrow(joined).take(body.rows)
    beside = None if times is None else (times, read_times(times))
    return body.dates.moments(table.grid.lines[span(body.rows)], order, beside)[span(~np.isnan(body.values))]


def observe(table: FileTable, options: Options, notices: list[str], advance: Callable[[float], None]) -> Observations:
    """Choose the rows and the column, read the values and their dates, and check that they are one series."""
    all_rows = np.arange(table.rows.start, table.rows.stop, dtype=np.int32)
    rows, keys = selection.select(table, all_rows, options.conditions)
    column = choose_column(table, options.column, keys)
    kind = options.kind or kind_by_name(column)
    calendar = table.dates_of(column.position)
    date = style = time = None
    if calendar:
        date, style = calendar.position, calendar.style
        time = table.times_of(calendar)
    body = find_body(table, column, rows, options, notices)
    advance(0.6)

    moments = _moments(table, body, time, options.date_order)
    missing = np.isnan(body.values)
    rows, values = body.rows[span(~missing)], body.values[span(~missing)]
    del body
    advance(0.3)

    # Without whole dates in one column, the year, the month and the day may each have their own.
    is_coarse = style in _COARSE
    split = find_split_dates(table, rows, column.position) if is_coarse or calendar is None else None
    periods = set(period_columns(table))
    if split is not None:
        moments = split.moments
        is_coarse = True
        periods.update(split.places.values())

    taken = {column.position, date, time, *periods, *(key.position for key in keys)}
    others = [other for other in table.block_of(column.position) if other.position not in taken]
    repeats = moments is not None and count_distinct(moments.view(np.int64)) < len(rows)
    # A year or month that several rows share does not date them, and tells nothing of symbols among claims.
    shares_periods = repeats and is_coarse and options.repeated is None
    is_partly_dated = shares_periods and (kind == "losses" or bool(periods - {date}))
    notices += symbols.require_one_series(
        table,
        others,
        rows,
        values,
        moments=moments if repeats and not is_partly_dated else None,
        kind=kind,
        repeated=options.repeated,
        timeline=moments,
    )

    # Claims need no order. They keep their years, by which a method that does need one can tell.
    is_unordered = (
        is_partly_dated and kind == "losses" and moments is not None and bool((moments[1:] < moments[:-1]).any())
    )
    if (is_partly_dated or (shares_periods and style == "yyyy")) and not is_unordered:
        moments = None
    if moments is None:
        require_rising_periods(table, rows)
    if moments is None and kind != "losses":  # claims have numbers that can pass for dates
        require_no_falling_labels(table, others, rows)
        notices += possible_times(table, others, rows)
    percent = _is_percent(table.grid.cells[column.position].take(rows), values, column.name)
    advance(0.1)
    return Observations(
        column=column,
        values=values / 100 if percent else values,
        lines=table.grid.lines[span(rows)],
        moments=moments,
        percent=percent,
        skipped=int(missing.sum()),
        is_unordered=is_unordered,
    )
