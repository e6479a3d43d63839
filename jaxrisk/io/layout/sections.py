"""Where each table of a file starts and ends."""

import numpy as np

from jaxrisk.core.pytree import replace
from jaxrisk.io.layout.breaks import Run, Section, describe, is_new_table
from jaxrisk.io.layout.calendars import DATE_NAME
from jaxrisk.io.parsing.grid import Grid, Sort

_MOST_BREAKS = 300  # beyond these, only a break with a row of several words is looked into


def _data_rows(grid: Grid, blank: np.ndarray) -> np.ndarray:
    """Which rows hold data: those with a number, a date or a time, unless they seem to be a header or a title."""
    data = grid.sorts.max(0) >= Sort.NUMBER
    worded = np.flatnonzero(data & (grid.sorts[0] == Sort.WORD))
    if len(worded) < len(data) / 4:  # a header may name its columns with numbers: Date, 1, 2, 5, 10
        data[worded[grid.cells[0].take(worded).having(DATE_NAME.search)]] = False
    if grid.delimiter == " ":  # a sentence falls into cells, and may hold a number
        words = np.count_nonzero(grid.sorts == Sort.WORD, 0)
        data &= words <= np.median(words) + 1
    if np.mean(grid.widths > 1) > 0.5:  # a title may be a year
        data[:-1] &= ~((grid.widths == 1) & blank)[:-1] | data[1:]
    # A header of numbers may also lack its first name, and stand below a title: ", 1, 2, 5, 10"
    nameless = np.flatnonzero(data[:-1] & (grid.sorts[0, :-1] == Sort.EMPTY) & (grid.sorts[0, 1:] >= Sort.NUMBER))
    below_title = (nameless == 0) | (~data[nameless - 1] & (grid.widths[nameless - 1] == 1))
    data[nameless[below_title & (grid.widths[nameless] > 2)]] = False
    markers = grid.sorts.max(0) <= Sort.MARKER
    if not markers.any():
        return data
    last_other = np.maximum.accumulate(np.where(markers, 0, np.arange(len(data), dtype=np.int32)))
    return data[last_other]  # rows of markers belong with the row before


def _runs(grid: Grid, data: np.ndarray, blank: np.ndarray) -> list[Section]:
    """The stretches of data rows that neither text nor an empty line interrupts."""
    firsts = np.flatnonzero(data & (blank | ~np.r_[False, data[:-1]]))
    stops = np.flatnonzero(data & np.r_[(blank | ~data)[1:], True]) + 1
    if len(firsts) > _MOST_BREAKS:
        worded = (firsts[1:] > stops[:-1]) & (np.count_nonzero(grid.sorts[:, firsts[1:] - 1] == Sort.WORD, 0) > 1)
        worded[:5] = worded[-5:] = True
        firsts, stops = firsts[np.r_[True, worded]], stops[np.r_[worded, True]]
    return list(map(Section, [0, *stops.tolist()], firsts.tolist(), stops.tolist()))


def find_sections(grid: Grid) -> list[Section]:
    """The tables in order. Short lists of facts above the largest one, or below it, are not tables."""
    blank = grid.after_blank()
    runs = _runs(grid, _data_rows(grid, blank), blank)
    if not runs:
        raise ValueError("the file has no column of numbers; check its --delimiter")
    if len(runs) == 1:
        return runs
    described = [describe(grid, run) for run in runs]
    # Merge the runs into tables. Each table is known by its first run, and by the row at which its last run stops.
    heads = [described[0]]
    stops = [runs[0].stop]
    before = described[0]
    for after in described[1:]:
        first, stop = after.section[1:]
        spaced = bool(blank[before.section.stop : first + 1].any())
        if is_new_table(grid, heads[-1], before, after, spaced):
            heads.append(after)
            stops.append(stop)
        elif spaced and after.section.size <= 3 and after is not described[-1] and after.sorts != before.sorts:
            continue  # facts above the next table, unless this one goes on below them
        before = after
        stops[-1] = stop
    tables = [replace(head, section=replace(head.section, stop=stop)) for head, stop in zip(heads, stops, strict=True)]
    largest = max(tables, key=lambda table: table.section.size)

    def is_table(table: Run) -> bool:
        size = table.section.size
        later = table.section.first > largest.section.first
        if table is largest or size >= 20:
            return True
        if later or (table.dates and table.numeric):
            return size >= 2 and bool(table.numeric) and (later or size > 3 or table.header is not None)
        return table.header is not None and largest.dates is None and size > 3

    kept = [table.section for table in tables if is_table(table)]
    tops = [0, *(section.stop for section in kept[:-1])]
    return [replace(section, top=top) for section, top in zip(kept, tops, strict=True)]
