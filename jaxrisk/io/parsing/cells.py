"""A column of text cells, grouped by shape.

A cell's shape is its text with every digit written as 1. Millions of numbers or dates have a handful of shapes, so each
shape is understood once, in Python, and the digits of all its cells are then read together, in NumPy.
"""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxrisk.core.extras import require
from jaxrisk.core.pytree import replace
from jaxrisk.io.parsing.arrow import ArrowArray

_ONES = bytes.maketrans(b"0123456789", b"1" * 10)
_BATCH = 30_000  # rows whose digits are held at once

Rows = np.ndarray | slice  # rising row numbers, a mask, or a slice
Row = int | np.integer


def clean(cell: str) -> str:
    """Remove invisible characters, outer spaces and a spreadsheet's ="...", and write all digits in ASCII."""
    if not cell.isascii():
        cell = re.sub("[\u200b-\u200f\u202a-\u202e\u2060]", "", unicodedata.normalize("NFKC", cell))
        cell = re.sub(r"(?![0-9])\d", lambda digit: str(int(digit[0])), cell)
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def shape_of(cell: str) -> str:
    return cell.encode().translate(_ONES).decode()


def whole(digits: np.ndarray) -> np.ndarray:
    """The number that each row of digits spells; 0 for no digits."""
    value: np.ndarray = np.zeros(len(digits), np.int64 if digits.shape[1] > 9 else np.int32)
    for column in digits.T:
        value *= 10
        value += column
    return value


def span(rows: Rows) -> Rows:
    """Rising row numbers, or a mask, as a slice if no row between is left out. Indexing then copies nothing."""
    if not isinstance(rows, np.ndarray) or not len(rows):
        return rows
    if rows.dtype == bool:
        return slice(None) if rows.all() else rows
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows


def tally(codes: np.ndarray, count: int) -> np.ndarray:
    """How often each code below `count` occurs. For a few small codes, comparing is faster than `bincount`."""
    if count > 30 or len(codes) < 10_000:
        return np.bincount(codes, minlength=count)
    return np.array([np.count_nonzero(codes == code) for code in range(count)])


class Cells(NamedTuple):
    """Cell i has the shape `shapes[codes[i]]`, and its UTF-8 starts at `data[starts[i]]`."""

    data: np.ndarray
    starts: np.ndarray
    codes: np.ndarray
    shapes: list[str]

    @classmethod
    def of_strings(cls, cells: Sequence[str]) -> "Cells":
        shapes: dict[str, int] = {}
        codes = np.array([shapes.setdefault(shape_of(cell), len(shapes)) for cell in cells], np.int32)
        starts = np.cumsum([0, *(len(cell.encode()) for cell in cells)])[:-1]
        return cls(np.frombuffer("".join(cells).encode(), np.uint8), starts, codes, list(shapes))

    @classmethod
    def of_arrow(cls, text: ArrowArray) -> "Cells":
        """Shares the array's bytes. A batch at a time, digits are replaced by 1 and Arrow finds the distinct shapes."""
        arrow = require("pyarrow", "data")
        _, offset_buffer, data_buffer = text.buffers()
        data = np.frombuffer(data_buffer, np.uint8)
        offsets = np.frombuffer(offset_buffer, np.int32, len(text) + 1, 4 * text.offset)
        shapes: dict[str, int] = {}
        codes = np.empty(len(text), np.int32)
        for first in range(0, len(text), _BATCH):
            bounds = offsets[first : first + _BATCH + 1]
            batch = data[bounds[0] : bounds[-1]]
            bounds = bounds - bounds[0]
            is_digit = batch - ord("0") < 10  # smaller bytes wrap around
            ones = batch - is_digit * (batch - ord("1"))
            size = len(bounds) - 1
            if (np.diff(bounds) == bounds[1]).all() and np.array_equal(ones[bounds[1] :], ones[: bounds[-2]]):
                size = 1  # all have the shape of the first
            batch_shapes = arrow.StringArray.from_buffers(size, arrow.py_buffer(bounds), arrow.py_buffer(ones))
            coded = batch_shapes.dictionary_encode()
            known = [shapes.setdefault(shape, len(shapes)) for shape in coded.dictionary.to_pylist()]
            codes[first : first + _BATCH] = np.array(known, np.int32)[coded.indices.to_numpy()]
        return cls(
            data=data, starts=offsets[:-1], codes=codes.astype(np.min_scalar_type(len(shapes))), shapes=list(shapes)
        )

    @property
    def size(self) -> int:
        return len(self.codes)

    def take(self, rows: Rows) -> "Cells":
        return replace(self, starts=self.starts[span(rows)], codes=self.codes[span(rows)])

    def at(self, row: Row) -> str:
        start = self.starts[row]
        return self.data[start : start + len(self.shapes[self.codes[row]].encode())].tobytes().decode()

    def strings(self) -> list[str]:
        return [self.at(row) for row in range(self.size)]

    def present(self) -> list[str]:
        """The shapes that these cells have."""
        return [self.shapes[code] for code in np.flatnonzero(tally(self.codes, len(self.shapes)))]

    def having(self, test: Callable[[str], object]) -> np.ndarray:
        """For each cell, whether its shape passes the test."""
        present = set(self.present())
        passed = np.array([shape in present and bool(test(shape)) for shape in self.shapes], bool)
        return passed[self.codes] if 0 < passed.sum() < len(present) else np.full(self.size, passed.any())

    def groups(self) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Shapes that hold digits, each with some of its rows and their digits (rows, digits)."""
        for first in range(0, self.size, _BATCH):
            codes = self.codes[first : first + _BATCH]
            order = np.argsort(codes, kind="stable") if np.ptp(codes) else np.arange(len(codes))
            for rows in np.split(order + first, np.flatnonzero(np.diff(codes[order])) + 1):
                shape = self.shapes[self.codes[rows[0]]]
                if "1" in shape:
                    pattern = np.frombuffer(shape.encode(), np.uint8)
                    width = len(pattern)
                    # A view of the `width` bytes from every offset, so that one gather fetches whole cells.
                    windows: np.ndarray = np.ndarray(len(self.data) - width + 1, f"V{width}", self.data, strides=(1,))
                    text = windows[self.starts[span(rows)]].view(np.uint8).reshape(-1, width)
                    yield shape, rows, (text.T[pattern == ord("1")] - ord("0")).T
