"""One table of a file: its header, and its columns of dates and of numbers."""

import re
from typing import NamedTuple

import numpy as np

from jaxrisk.io.layout.breaks import Section
from jaxrisk.io.layout.calendars import DATE_NAME, EPOCH_NAME, Calendar, find_calendars, own_calendar, time_column
from jaxrisk.io.parsing import numbers
from jaxrisk.io.parsing.cells import clean, shape_of, span
from jaxrisk.io.parsing.grid import Grid, Sort

_FORMAT = re.compile(r"\d+[sdn]$")  # a width and a type, below each name in the US Geological Survey's files


class Column(NamedTuple):
    position: int
    name: str
    labels: list[str]  # its cell in each header row

    def says(self, words: str) -> bool:
        """Whether any of its labels matches this regular expression."""
        return any(re.search(words, plain_name(label), re.IGNORECASE) for label in self.labels)


def plain_name(name: str) -> str:
    """`<Adj_Close>` is "adj close"."""
    return " ".join(clean(name).strip("<>").replace("_", " ").casefold().split())


def named(columns: list[Column], wanted: str) -> list[Column]:
    """The columns with this name, or else with this label, or else at this position from 1."""
    return (
        [column for column in columns if column.name == wanted]
        or [column for column in columns if plain_name(wanted) in map(plain_name, (column.name, *column.labels))]
        or [column for column in columns if wanted == str(column.position + 1)]
    )


def listing(columns: list[Column]) -> str:
    return ", ".join(f"{column.name!r} ({column.position + 1})" for column in columns[:30])


class FileTable:
    """A section of a grid, with its header read and its columns classified.

    Attributes:
        rows: the body, as rows of the grid.
        header: the rows above the body, with the row of names last.
        names: the name at each position, or "".
        filled: the positions of the columns in which more than a few cells have digits.
        calendars: the columns of dates.
        columns: all columns that hold something.
        numeric: those of them that could be the user's data.
    """

    def __init__(self, grid: Grid, section: Section, wanted: str = "") -> None:
        self.grid = grid
        top, first, stop = section
        tallies = grid.tallies(section.body)
        with_digits = tallies[:, Sort.CODE :].sum(1)
        self.filled = np.flatnonzero(with_digits > min(2, section.size / 3)).tolist()
        numeric = [i for i in self.filled if tallies[i, Sort.NUMBER] > with_digits[i] / 2]
        if not numeric:
            raise ValueError("the file has no column of numbers; check its --delimiter")

        # Settle where the header ends and the body begins.
        while first > top and self._is_mistyped(first - 1, numeric, section.body):
            first -= 1
        while stop < len(grid.lines) and self._is_mistyped(stop, numeric, section.body):
            stop += 1
        # Rows without a value may come before the first number, and they name nothing.
        heading = [i for i in range(max(top, first - 50), first) if (grid.sorts[numeric, i] != Sort.MARKER).any()]
        if self._names_are_numbers(heading, first, numeric, tallies.argmax(1)):
            heading, first = [*heading, first], first + 1
        self.rows = slice(first, stop)
        self.header = self._aligned(list(map(grid.row, heading)), self.rows)
        self.header = self._with_names_last(wanted)
        self.names = [next((row[i] for row in self.header[::-1][:3] if row[i]), "") for i in range(len(tallies))]
        if self.header and all(self.header[-1][i] for i in numeric[1:] or numeric):
            self.names = self.header[-1]

        # Find the columns of dates and of times.
        self.calendars = find_calendars(grid, self.rows, self.names, self.filled) or self._named_dates(numeric)
        date_positions = [dates.position for dates in self.calendars]
        if all(i in date_positions for i in numeric):  # something must be the data
            self.calendars = [dates for dates in self.calendars if dates.position != numeric[-1]]
            if any(name.search(self.names[numeric[-1]]) for name in (DATE_NAME, EPOCH_NAME)):
                raise ValueError("the file has dates but no column of numbers; check its --delimiter")
        self._times = {
            dates.position: time_column(grid, self.rows, dates.position, self.names, self.filled)
            for dates in self.calendars
        }

        # The remaining columns of numbers are data. Empty columns, the gaps, part blocks that stand side by side.
        self._numeric = [i for i in numeric if i not in (*self._times, *self._times.values())] or numeric[-1:]
        self._gaps = [i for i, tally in enumerate(tallies) if not tally[Sort.MARKER :].any() and not self.names[i]]
        self._sizes = with_digits
        self.numeric = self._describe(self._numeric)
        others = [
            Column(i, self.names[i] or f"column {i + 1}", [self.names[i]])
            for i, tally in enumerate(tallies)
            if tally[Sort.MARKER :].any() and i not in self._numeric
        ]
        self.columns = sorted(self.numeric + others)

    def _is_mistyped(self, row: int, numeric: list[int], body: slice) -> bool:
        """Whether a row beside the body is one of its rows with a slip in a number, such as 1O2.5, and not a name."""
        cells = self.grid.row(row)
        if self.grid.sorts[0, row] == Sort.CODE and 0 not in numeric and self.grid.sorts[0, body.start] == Sort.CODE:
            return shape_of(cells[0]) in self.grid.cells[0].take(body).present()  # C001 above C002
        if any(re.fullmatch(r"[+-]?inf(inity)?", cells[i], re.IGNORECASE) for i in numeric):
            return row > body.start or (row > 0 and self._is_header(row - 1, numeric))  # INF may name inflation
        slips = [i for i in numeric if self.grid.sorts[i, row] == Sort.CODE]
        if len(slips) != 1 or any(self.grid.sorts[i, row] == Sort.WORD for i in self.filled):
            return False
        cell, column = cells[slips[0]], self.grid.cells[slips[0]].take(body)
        if re.fullmatch(r"\d+\.[A-Z]+|\d\d?\s?[A-Za-z]|(?![OoIl])[^\W\d]\d+", cell):  # 7203.T, 10Y or X1
            return False
        # Deleting or replacing one character must give a shape that the column has.
        shape = shape_of(cell)
        usual = {other.lstrip("-") for other in column.present()}
        mended = {shape[:i] + digit + shape[i + 1 :] for i in range(len(shape)) for digit in ("", "1", ".", ",")}
        return shape.count("1") > 1 and any(other.lstrip("-") in usual for other in mended)

    def _is_header(self, row: int, numeric: list[int]) -> bool:
        return bool((self.grid.sorts[numeric, row] == Sort.WORD).all())

    def _names_are_numbers(self, heading: list[int], first: int, numeric: list[int], usual: np.ndarray) -> bool:
        """Whether the first row with numbers is the header all the same, as in ",0" or "Maturity,1,2,5"."""
        sorts = self.grid.sorts
        if any((sorts[numeric[1:] or numeric, i] >= Sort.WORD).all() for i in heading[-3:]) or len(usual) < 2:
            return False
        counted = numbers.counts(self.grid.cells[0].take(slice(first + 1, first + 50)).strings())
        mostly_words = np.mean(sorts[numeric, first] == Sort.WORD) >= 0.5 and (sorts[:, first] < Sort.DATE).all()
        return bool(
            sorts[0, first] <= Sort.WORD and (usual[0] == Sort.DATE or counted or (mostly_words and 0 in numeric))
        )

    def _aligned(self, header: list[list[str]], rows: slice) -> list[list[str]]:
        """Shift the names right if a first column of dates has none: between spaces or tabs that leaves no trace."""
        if header and self.grid.delimiter in (" ", "\t") and not DATE_NAME.search(header[-1][0]):
            last = header[-1]
            width = int(np.median(self.grid.widths[rows]))
            if sum(map(bool, last)) == width - 1 and all(last[: width - 1]):
                return [*header[:-1], ["", *last[:-1]]] if find_calendars(self.grid, rows, [""], [0]) else header
        return header

    def _with_names_last(self, wanted: str) -> list[list[str]]:
        """Units or formats may stand below the names. The row of names is the one that holds the `wanted` column."""
        for place in reversed(range(len(self.header))):
            names = [self.header[place][i] for i in self.filled]
            if not all(names):
                break
            are_formats = all(map(_FORMAT.match, names))
            is_wanted = plain_name(wanted) in map(plain_name, names) if wanted else not are_formats
            if is_wanted and len(set(names)) == len(names):
                return [*self.header[:place], *self.header[place + 1 :], self.header[place]]
            if not wanted and not are_formats:
                break
        return self.header

    def _named_dates(self, numeric: list[int]) -> list[Calendar]:
        """The first column that is named as dates, even if it is unreadable. Small numbers only count the days."""
        for i, name in enumerate(self.header[-1] if self.header else ()):
            cells = self.grid.cells[i].take(self.rows).take(slice(50))
            counting = cells.having(lambda shape: re.fullmatch("1{0,4}", shape)).all()
            leaves_data = any(position != i for position in numeric)
            if DATE_NAME.search(name) and leaves_data and not counting:
                return [Calendar(i, None, np.empty(0, np.int64))]
        return []

    def _describe(self, positions: list[int]) -> list[Column]:
        """Names come from the last header row that tells the columns apart, or from all the full ones together."""
        full = [row for row in self.header if all(row[i] for i in positions)] or self.header[-1:]
        telling = [row for row in full if len({row[i] for i in positions}) == len(positions)][-1:] or full
        columns = []
        for i in positions:
            name = " ".join(row[i] for row in telling).strip() or f"column {i + 1}"
            labels = [row[i] for row in (full if i else telling)]
            if len(self.calendars) > 1 and (dates := self.dates_of(i)):  # a block's title stands above its dates
                titles = [row[dates.position] for row in self.header[-6:-1] if row[dates.position] and not row[i]]
                if not self.names[i] and self.header:
                    titles = []
                    name = self.header[-1][dates.position] or name
                labels += titles
                if titles and self.names.count(self.names[i]) > 1:
                    name = f"{titles[0]} {name}"
            columns.append(Column(i, name, labels))
        return columns

    def dates_of(self, position: int) -> Calendar | None:
        """The dates of this column. Those of another block do not count if the column is clearly longer than they."""
        if not self.calendars:
            return None
        dates = own_calendar(self.calendars, position, self._numeric, self._gaps, self.names)
        apart = np.ptp(np.searchsorted(self._gaps, [dates.position, position]))
        return None if apart and self._sizes[position] > self._sizes[dates.position] + 5 else dates

    def block_of(self, position: int) -> list[Column]:
        """The columns that describe the same rows as this one."""
        blocks = np.searchsorted(self._gaps, [position, *(column.position for column in self.columns)])
        dates = self.dates_of(position)
        if not self.calendars or (dates and len(self.calendars) == 1):
            return self.columns
        wanted_blocks = {blocks[0], np.searchsorted(self._gaps, dates.position if dates else position)}
        return [column for column, block in zip(self.columns, blocks[1:], strict=True) if block in wanted_blocks]

    def times_of(self, dates: Calendar) -> int | None:
        """The position of the column with the times of day for these dates."""
        return self._times[dates.position]

    def require_no_extra_cells(self, rows: np.ndarray) -> None:
        """Raise if a row has numbers beyond the last column. An unquoted separator would silently shift its cells."""
        grid = self.grid
        widths = grid.widths[span(rows)]
        allowed = max((i for row in self.header[-6:] for i, name in enumerate(row, 1) if name), default=0)
        if allowed <= 1:
            allowed = int(widths.min() if self.header else np.median(widths) + 0.5)
        allowed = max([allowed, *(dates.position + 1 + (i > 0) for i, dates in enumerate(self.calendars))])
        wide = rows[widths > allowed]
        wide = wide[(grid.sorts[allowed:, wide] == Sort.NUMBER).any(0)]
        if len(wide):
            raise ValueError(
                f"row {grid.lines[wide[0]]} has {grid.widths[wide[0]]} cells where the table has {allowed}; "
                "quote numbers that hold the delimiter, or pass --delimiter"
            )
