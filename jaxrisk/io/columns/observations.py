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
from jaxrisk.io.layout.table import Column, Table
from jaxrisk.io.options import Options
from jaxrisk.io.parsing.cells import Cells, span
from jaxrisk.io.timestamps.clocks import is_time_suffix, read_times
from jaxrisk.io.timestamps.dates import count_distinct

_COARSE = ("yyyy", "yyyymm")


@dataclasses.dataclass
class Observations:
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


def _moments(table: Table, body: Body, time: int | None, order: str | None) -> np.ndarray | None:
    if body.dates is None:
        return None
    times = None if time is None else table.grid.cells[time].take(body.rows)
    if time is not None and time + 1 < len(table.grid.cells):  # AM and PM, or the zone, may have a column of their own
        after = table.grid.cells[time + 1].take(body.rows)
        if times and ":" in times.at(0) and after.having(is_time_suffix).all():
            text = table.grid.text[time : time + 2]
            times = Cells.of_arrow(require("pyarrow.compute", "data").binary_join_element_wise(*text, " ")).take(
                body.rows
            )
    beside = None if times is None else (times, read_times(times))
    return body.dates.moments(table.grid.lines[span(body.rows)], order, beside)[span(~np.isnan(body.values))]


def observe(table: Table, options: Options, notices: list[str], advance: Callable[[float], None]) -> Observations:
    rows, keys = selection.select(
        table, np.arange(table.rows.start, table.rows.stop, dtype=np.int32), options.conditions
    )
    column = choose_column(table, options.column, keys)
    kind, calendar = options.kind or kind_by_name(column), table.dates_of(column.position)
    date, style, time = (calendar.position, calendar.style, table.times_of(calendar)) if calendar else (None,) * 3
    body = find_body(table, column, rows, options, notices)
    advance(0.6)
    moments, missing = _moments(table, body, time, options.date_order), np.isnan(body.values)
    rows, values = body.rows[span(~missing)], body.values[span(~missing)]
    del body
    advance(0.3)
    split = find_split_dates(table, rows, column.position) if style in _COARSE or calendar is None else None
    moments, is_coarse = (moments, style in _COARSE) if split is None else (split.moments, True)
    repeats = moments is not None and count_distinct(moments.view(np.int64)) < len(rows)
    periods = {*period_columns(table), *(split.places.values() if split else ())}
    taken = {column.position, date, time, *periods, *(key.position for key in keys)}
    others = [each for each in table.block_of(column.position) if each.position not in taken]
    # A year or month that several rows share does not date them, and tells nothing of symbols among claims.
    shared = repeats and is_coarse and options.repeated is None
    partial = shared and (kind == "losses" or bool(periods - {date}))
    repeated = moments if repeats and not partial else None
    notices += symbols.require_one_series(table, others, rows, values, repeated, kind, options.repeated, moments)
    # Claims need no order. They keep their years, by which a method that does need one can tell.
    is_unordered = partial and kind == "losses" and moments is not None and bool((moments[1:] < moments[:-1]).any())
    if (partial or (shared and style == "yyyy")) and not is_unordered:
        moments = None
    if moments is None:
        require_rising_periods(table, rows)
    if moments is None and kind != "losses":  # claims have numbers that can pass for dates
        require_no_falling_labels(table, others, rows)
        notices += possible_times(table, others, rows)
    percent = _is_percent(table.grid.cells[column.position].take(rows), values, column.name)
    advance(0.1)
    lines = table.grid.lines[span(rows)]
    values = values / 100 if percent else values
    return Observations(column, values, lines, moments, percent, int(missing.sum()), is_unordered)
