"""A file's cells, column by column, and the sort of thing that each one holds."""

import enum
import functools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrisk.core.extras import require
from jaxrisk.io.parsing import text
from jaxrisk.io.parsing.arrow import ArrowArray
from jaxrisk.io.parsing.cells import Cells, Row, clean, tally
from jaxrisk.io.parsing.numbers import is_number
from jaxrisk.io.parsing.spellings import clock_spelling, date_spelling

_NO_VALUE = re.compile(r"[\W_]*|#.*|n\.?/?[adc]\.?|na[nt]|<na>|null|none|nil|missing", re.IGNORECASE)
_SORTED_SHAPES = 5000  # a column with more shapes than these is free text


class Sort(enum.IntEnum):
    """What a cell holds. The order matters: from `WORD` on it has content, and from `CODE` on it has digits."""

    EMPTY = 0
    MARKER = 1  # "NA", "." or "#N/A"
    WORD = 2
    CODE = 3  # text with digits in it
    NUMBER = 4
    DATE = 5
    TIME = 6


@functools.lru_cache(10_000)
def sort_of(shape: str) -> Sort:
    if _NO_VALUE.fullmatch(shape):
        return Sort.MARKER if shape else Sort.EMPTY
    if "1" not in shape:
        return Sort.WORD
    if date_spelling(shape):
        return Sort.DATE
    if is_number(shape):
        return Sort.NUMBER
    return Sort.TIME if clock_spelling(shape) else Sort.CODE


class RowBlock(NamedTuple):
    """Some rows of a file: their line numbers, and an Arrow array of strings for each column."""

    lines: np.ndarray
    columns: list[ArrowArray]


def _require_dense(rows: int, width: int, line: int) -> None:
    if rows * width > text.SIZE_LIMIT:
        raise ValueError(f"row {line} has {width} cells, too many for a table of {rows} rows; check the --delimiter")


def block_of_rows(lines: Sequence[int], rows: Sequence[Sequence[str]]) -> RowBlock:
    """Short rows are padded with empty cells."""
    arrow = require("pyarrow", "data")
    widths = list(map(len, rows))
    if rows:
        _require_dense(len(rows), max(widths), lines[widths.index(max(widths))])
    columns = ([row[i] if i < len(row) else "" for row in rows] for i in range(max(widths, default=0)))
    return RowBlock(np.array(lines, np.int32), [arrow.array(cells, arrow.string()) for cells in columns])


def _cleaned(column: ArrowArray) -> ArrowArray:
    """`clean` of every cell. Few need more than trimming, and only those go through Python."""
    arrow, compute = require("pyarrow", "data"), require("pyarrow.compute", "data")
    column = compute.ascii_trim_whitespace(column)
    data = column.buffers()[2].to_pybytes()
    if data.isascii() and b'"' not in data:
        return column
    unusual = compute.match_substring_regex(column, r'^="|[^\x00-\x7f€£¥−–年月日]')
    distinct = column.filter(unusual).dictionary_encode()
    cleaned = arrow.array(map(clean, distinct.dictionary.to_pylist()), arrow.string())
    return compute.replace_with_mask(column, unusual, cleaned.take(distinct.indices))


def _sorts(cells: Cells) -> np.ndarray:
    """Each cell's sort. Only the commonest shapes are analysed; the rest count as words or codes."""
    sorts = np.array([Sort.CODE if "1" in shape else Sort.WORD for shape in cells.shapes], np.int8)
    for code in np.argsort(-tally(cells.codes, len(sorts)), kind="stable")[:_SORTED_SHAPES]:
        sorts[code] = sort_of(cells.shapes[code])
    return sorts[cells.codes]


class Grid:
    """The rows that are not empty. `sorts` has the shape (columns, rows), and `lines` says where each row stood.

    `text` and `cells` hold each column, as an Arrow array and by shape. `widths` counts each row's cells up to its last
    filled one. `headed` says that the first row is known to hold names.
    """

    def __init__(self, blocks: Iterable[RowBlock], delimiter: str = "", headed: bool = False) -> None:
        arrow, compute = require("pyarrow", "data"), require("pyarrow.compute", "data")
        kept, widths = [], []
        for lines, columns in blocks:
            columns = list(map(_cleaned, columns))
            width = np.zeros(len(lines), np.int32)
            for position, column in enumerate(columns, 1):
                np.putmask(width, compute.binary_length(column).to_numpy() > 0, position)
            filled = width > 0
            if filled.any():
                columns = columns[: width.max()]
                if not filled.all():
                    mask = arrow.array(filled)
                    columns = [column.filter(mask) for column in columns]
                kept.append(RowBlock(lines[filled], columns))
                widths.append(width[filled])
        if not kept:
            raise ValueError("the file is empty")
        self.delimiter = delimiter
        self.widths = np.concatenate(widths)
        self.lines = np.concatenate([block.lines for block in kept])
        _require_dense(len(self.lines), int(self.widths.max()), self.lines[self.widths.argmax()])
        # Popping frees each block's column as soon as it has been copied.
        self.text: list[ArrowArray] = [
            arrow.concat_arrays([rest.pop(0) if rest else arrow.repeat("", len(lines)) for lines, rest in kept])
            for _ in range(self.widths.max())
        ]
        arrow.default_memory_pool().release_unused()
        self.cells = list(map(Cells.of_arrow, self.text))
        self.sorts = np.stack(list(map(_sorts, self.cells)))
        if headed:
            self.sorts[:, 0] = Sort.WORD

    def row(self, index: Row) -> list[str]:
        return [cells.at(index) for cells in self.cells]

    def tallies(self, rows: slice) -> np.ndarray:
        """How many cells of each sort the columns have (columns, sorts)."""
        return np.array([tally(column[rows], len(Sort)) for column in self.sorts])

    def usual_sorts(self, rows: slice) -> np.ndarray:
        """For each column, the commonest sort among its cells that hold something."""
        tallies = self.tallies(rows)
        return np.where(tallies[:, Sort.WORD :].any(1), Sort.WORD + tallies[:, Sort.WORD :].argmax(1), Sort.EMPTY)

    def after_blank(self) -> np.ndarray:
        """Which rows follow an empty line, beyond the spacing of the whole file."""
        steps = np.diff(self.lines, prepend=self.lines[0])
        return steps > max(np.median(steps[:1000]), 1)
