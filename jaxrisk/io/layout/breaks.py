"""Whether a break between two runs of rows parts two tables."""

import re
from typing import NamedTuple

import numpy as np

from jaxrisk.io.layout.calendars import DATE_NAME, Calendar, calendar
from jaxrisk.io.parsing import numbers
from jaxrisk.io.parsing.cells import shape_of
from jaxrisk.io.parsing.grid import Grid, Sort
from jaxrisk.io.timestamps.clocks import DAY

# The shape of a title that only heads a new page or a new year of the same table.
_PAGE = re.compile(r"^#|\b(page|seite|página|continued)\b|页|^(year\W*)?1111$", re.IGNORECASE)


class Section(NamedTuple):
    """A table's rows: `top` to `first` are titles and names, and `first` to `stop` the body."""

    top: int
    first: int
    stop: int

    @property
    def body(self) -> slice:
        return slice(self.first, self.stop)

    @property
    def size(self) -> int:
        return self.stop - self.first


class Run(NamedTuple):
    """Rows of data with nothing between them, and what stands above."""

    section: Section
    header: list[str] | None
    titles: list[str]
    dates: Calendar | None
    sorts: list[int]  # the usual one of each column

    @property
    def numeric(self) -> int:
        """How many columns hold numbers."""
        return self.sorts.count(Sort.NUMBER)


def describe(grid: Grid, section: Section) -> Run:
    """Find the header, the titles and the dates of a run of rows."""
    usual = grid.usual_sorts(slice(section.first, min(section.stop, section.first + 500)))
    numeric = np.flatnonzero(usual == Sort.NUMBER)
    above = range(max(section.top, section.first - 30), section.first)
    valued = numeric[1:] if len(numeric) > 1 else numeric  # the first may be dates or row numbers, without a name
    heads = [i for i in above if len(valued) and np.mean(grid.sorts[valued, i] >= Sort.WORD) > 0.5]
    header = grid.row(heads[-1]) if heads else None
    titles = [" ".join(filter(None, grid.row(i))) for i in above if i not in heads[-1:]]
    columns = np.flatnonzero((usual == Sort.DATE) | (usual == Sort.NUMBER)).tolist()
    dates = None
    if len(columns) > 1:  # a lone column is the data
        candidates = sorted(columns, key=lambda i: usual[i] != Sort.DATE)[:2]
        calendars = (calendar(grid, i, section.body, header[i] if header else "") for i in candidates)
        dates = next(filter(None, calendars), None)
    return Run(section=section, header=header, titles=titles, dates=dates, sorts=usual.tolist())


def _restarts(grid: Grid, before: Run, after: Run) -> bool:
    """Whether the later rows tell of the same time again, or at another frequency."""
    if before.dates is None or after.dates is None or after.section.size < 2:
        return False
    old, new = np.unique(before.dates.sample), np.unique(after.dates.sample)
    if len(old) < 2 or len(new) < 2:
        return False
    short_step, long_step = sorted(np.median(np.diff(moments)) for moments in (old, new))
    # Part of a column may not show whether day or month comes first, so only the text of such dates is compared.
    cells = [grid.cells[run.dates.position].take(run.section.body) for run in (before, after) if run.dates]
    if all(re.match(r"1111|.*[a-z]{3}", shape_of(dates.at(0)), re.IGNORECASE) for dates in cells):
        if long_step > 2.5 * short_step and long_step >= 7 * DAY and min(len(old), len(new)) > 2:
            return True
        if long_step >= 365 * DAY > short_step:
            return True
        shared = max(np.sum((old[0] <= new) & (new <= old[-1])), np.sum((new[0] <= old) & (old <= new[-1])))
    else:
        ends = [{*dates.take(slice(300)).strings(), *dates.take(slice(-300, None)).strings()} for dates in cells]
        shared = len(ends[0] & ends[1])
    return bool(shared > 2 and shared > 0.25 * min(len(old), len(new)))


def _changes_symbol(grid: Grid, before: Run, after: Run) -> bool:
    """Whether a column of words says one thing above the break and another below, as in one long table."""
    ends = [grid.row(row) for run in (before, after) for row in (run.section.first, run.section.stop - 1)]
    alike = before.numeric == after.numeric and list(map(bool, ends[1])) == list(map(bool, ends[2]))
    return alike and any(
        sort <= Sort.CODE and a == b != c == d for sort, a, b, c, d in zip(after.sorts, *ends, strict=True)
    )


def _leaps(grid: Grid, before: Run, after: Run) -> bool:
    """Whether some numbers move gradually on both sides of a break, and do not join up across it either way round."""
    shared = [i for i, sorts in enumerate(zip(before.sorts, after.sorts, strict=True)) if set(sorts) == {Sort.NUMBER}]
    for i in shared[-1:] + shared[1:2]:
        sides = []
        for run in (before, after):
            cells = grid.cells[i].take(run.section.body)
            first_and_last = np.r_[:20, -20:0].clip(-cells.size, cells.size - 1) % cells.size
            ends = cells.take(np.unique(first_and_last))
            readings = (numbers.parse(ends, mark) for mark in ".,")
            values = max(readings, key=lambda reading: np.isfinite(reading).sum())
            sides.append(values[np.isfinite(values)])
        if min(map(len, sides)) >= 10 and not (after.dates and after.dates.position == i):
            step = max(np.quantile(np.abs(np.diff(side)), 0.9) for side in sides)
            apart = np.abs(sides[0][[0, -1], None] - sides[1][[0, -1]]).min()
            if apart > max(10 * step, 0.2 * abs(sides[0][-1])) and step:
                return not _changes_symbol(grid, before, after)
    return False


def is_new_table(grid: Grid, head: Run, before: Run, after: Run, spaced: bool) -> bool:
    """Whether the run `after` a break begins a new table. A page break or a note does not end a table.

    `head` is the first run of the table that `before` belongs to. `spaced` says that the break has an empty line.
    """
    if _restarts(grid, before, after):
        return bool(after.titles) or after.header not in (None, head.header) or not _changes_symbol(grid, before, after)
    titled = any(title not in head.titles and not _PAGE.search(shape_of(title)) for title in after.titles)
    undated = before.dates is None and after.dates is None
    if after.header is None:
        parallel = before.dates is None or after.dates is None or bool(head.titles)
        are_long = min(before.section.size, after.section.size) >= 10
        leaps = (titled or spaced) and are_long and _leaps(grid, before, after)
        return after.section.size > 1 and ((spaced and titled and parallel) or leaps)
    if after.header == head.header:
        return titled or (spaced and undated and not after.titles) or _leaps(grid, before, after)
    # The header differs, and any one sign that it is a real header suffices.
    names = list(filter(None, after.header))
    return (
        spaced
        or titled
        or (head is before and head.section.size <= 3 and (head.header is None or after.dates is not None))
        or bool(DATE_NAME.search(after.header[0]))
        or (head.header is not None and after.header[0] == head.header[0])
        or (undated and len(set(names)) == len(names) >= sum(sort >= Sort.CODE for sort in after.sorts) > 1)
    )
