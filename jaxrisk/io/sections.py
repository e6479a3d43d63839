"""Where each table of a file starts and ends."""

import re
from typing import NamedTuple

import numpy as np

from jaxrisk.io.calendars import DATE_NAME, Calendar, calendar
from jaxrisk.io.cells import shape_of
from jaxrisk.io.clocks import DAY
from jaxrisk.io.grid import Grid, Sort

_PAGE = re.compile(r"^#|\b(page|seite|página|continued)\b|页|^(year\W*)?1111$", re.IGNORECASE)
_MOST_BREAKS = 300  # beyond these, only a break with a row of several words is looked into


class Section(NamedTuple):
    """Rows `top` to `first` are titles and names, and `first` to `stop` the body."""

    top: int
    first: int
    stop: int

    @property
    def body(self) -> slice:
        return slice(self.first, self.stop)

    @property
    def size(self) -> int:
        return self.stop - self.first


class _Run(NamedTuple):
    """Rows of data with nothing between them, and what stands above."""

    section: Section
    header: list[str] | None
    titles: list[str]
    dates: Calendar | None
    sorts: list[int]  # the usual one of each column

    @property
    def numeric(self) -> int:
        return self.sorts.count(Sort.NUMBER)


def _describe(grid: Grid, section: Section) -> _Run:
    usual = grid.usual_sorts(slice(section.first, min(section.stop, section.first + 500)))
    numeric, above = np.flatnonzero(usual == Sort.NUMBER), range(max(section.top, section.first - 30), section.first)
    valued = numeric[1:] if len(numeric) > 1 else numeric  # the first may be dates or row numbers, without a name
    heads = [i for i in above if len(valued) and np.mean(grid.sorts[valued, i] >= Sort.WORD) > 0.5]
    header = grid.row(heads[-1]) if heads else None
    titles = [" ".join(filter(None, grid.row(i))) for i in above if i not in heads[-1:]]
    columns = np.flatnonzero((usual == Sort.DATE) | (usual == Sort.NUMBER)).tolist()
    columns = sorted(columns, key=lambda i: usual[i] != Sort.DATE)[:2] if len(columns) > 1 else []
    found = (calendar(grid, i, section.body, header[i] if header else "") for i in columns)
    return _Run(section, header, titles, next(filter(None, found), None), usual.tolist())


def _restarts(grid: Grid, before: _Run, after: _Run) -> bool:
    """Whether the later rows tell of the same time again, or at another frequency."""
    if before.dates is None or after.dates is None or after.section.size < 2:
        return False
    old, new = np.unique(before.dates.sample), np.unique(after.dates.sample)
    if len(old) < 2 or len(new) < 2:
        return False
    steps = sorted(np.median(np.diff(moments)) for moments in (old, new))
    # Part of a column may not show whether day or month comes first, so only the text of such dates is compared.
    cells = [grid.cells[run.dates.position].take(run.section.body) for run in (before, after) if run.dates]
    if all(re.match(r"1111|.*[a-z]{3}", shape_of(each.at(0)), re.IGNORECASE) for each in cells):
        if steps[1] > 2.5 * steps[0] and steps[1] >= 7 * DAY and min(len(old), len(new)) > 2:
            return True
        if steps[1] >= 365 * DAY > steps[0]:
            return True
        shared = max(np.sum((old[0] <= new) & (new <= old[-1])), np.sum((new[0] <= old) & (old <= new[-1])))
    else:
        ends = [{*each.take(slice(300)).strings(), *each.take(slice(-300, None)).strings()} for each in cells]
        shared = len(ends[0] & ends[1])
    return bool(shared > 2 and shared > 0.25 * min(len(old), len(new)))


def _is_new_table(grid: Grid, head: _Run, before: _Run, after: _Run, spaced: bool) -> bool:
    """`head` began the table that `before` belongs to. A page break or a note does not end it."""
    if _restarts(grid, before, after):
        return True
    titled = any(title not in head.titles and not _PAGE.search(shape_of(title)) for title in after.titles)
    undated = before.dates is None and after.dates is None
    if after.header is None:
        return spaced and titled and (before.dates is None or after.dates is None) and after.section.size > 1
    if after.header == head.header:
        return titled or (spaced and undated and not after.titles)
    names = list(filter(None, after.header))
    return (
        spaced
        or titled
        or (head is before and head.section.size <= 3 and (head.header is None or after.dates is not None))
        or bool(DATE_NAME.search(after.header[0]))
        or (head.header is not None and after.header[0] == head.header[0])
        or (after.numeric > 1 and undated and len(set(names)) == len(names) >= after.numeric)
    )


def _data_rows(grid: Grid, blank: np.ndarray) -> np.ndarray:
    data = grid.sorts.max(0) >= Sort.NUMBER
    worded = np.flatnonzero(data & (grid.sorts[0] == Sort.WORD))
    if len(worded) < len(data) / 4:  # a header may name its columns with numbers: Date, 1, 2, 5, 10
        data[worded[grid.cells[0].take(worded).having(DATE_NAME.search)]] = False
    if grid.delimiter == " ":  # a sentence falls into cells, and may hold a number
        words = np.count_nonzero(grid.sorts == Sort.WORD, 0)
        data &= words <= np.median(words) + 1
    if np.mean(grid.widths > 1) > 0.5:  # a title may be a year
        data[:-1] &= ~((grid.widths == 1) & blank)[:-1] | data[1:]
    markers = grid.sorts.max(0) <= Sort.MARKER
    if not markers.any():
        return data
    last_other = np.maximum.accumulate(np.where(markers, 0, np.arange(len(data), dtype=np.int32)))
    return data[last_other]  # rows of markers belong with the row before


def _runs(grid: Grid, data: np.ndarray, blank: np.ndarray) -> list[Section]:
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
    described = [_describe(grid, run) for run in runs]
    heads, stops = [described[0]], [runs[0].stop]
    before = described[0]
    for after in described[1:]:
        first, stop = after.section[1:]
        spaced = bool(blank[before.section.stop : first + 1].any())
        if _is_new_table(grid, heads[-1], before, after, spaced):
            heads.append(after)
            stops.append(stop)
        elif spaced and after.section.size <= 3 and after is not described[-1] and after.sorts != before.sorts:
            continue  # facts above the next table, unless this one goes on below them
        before, stops[-1] = after, stop
    tables = [head._replace(section=head.section._replace(stop=stop)) for head, stop in zip(heads, stops, strict=True)]
    largest = max(tables, key=lambda table: table.section.size)

    def is_table(table: _Run) -> bool:
        size, later = table.section.size, table.section.first > largest.section.first
        if table is largest or size >= 20:
            return True
        if later or (table.dates and table.numeric):
            return size >= 2 and bool(table.numeric) and (later or size > 3 or table.header is not None)
        return table.header is not None and largest.dates is None and size > 3

    kept = [table.section for table in tables if is_table(table)]
    return [section._replace(top=top) for section, top in zip(kept, [0, *(each.stop for each in kept)], strict=False)]
