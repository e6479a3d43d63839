"""A column of text cells, grouped by shape.

A cell's shape is its text with every digit written as 1. Millions of numbers or dates have a handful of shapes, so each
shape is understood once, in Python, and the digits of all its cells are then read together, in NumPy.
"""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.core.extras import require
from jaxrisk.core.pytree import replace

_ONES = bytes.maketrans(b"0123456789", b"1" * 10)
_BATCH = 30_000  # rows whose digits are held at once


def clean(cell: str) -> str:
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


def span(rows: Any) -> Any:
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
    def of_arrow(cls, text: Any) -> "Cells":
        arrow, (_, offsets, data) = require("pyarrow", "data"), text.buffers()
        data, ends = np.frombuffer(data, np.uint8), np.frombuffer(offsets, np.int32, len(text) + 1, 4 * text.offset)
        shapes: dict[str, int] = {}
        codes = np.empty(len(text), np.int32)
        for first in range(0, len(text), _BATCH):
            own = ends[first : first + _BATCH + 1]
            part, own, size = data[own[0] : own[-1]], own - own[0], len(own) - 1
            ones = part - (part - ord("0") < 10) * (part - ord("1"))
            if (np.diff(own) == own[1]).all() and np.array_equal(ones[own[1] :], ones[: own[-2]]):
                size = 1  # all have the shape of the first
            coded = arrow.StringArray.from_buffers(
                size, arrow.py_buffer(own), arrow.py_buffer(ones)
            ).dictionary_encode()
            known = np.array(
                [shapes.setdefault(shape, len(shapes)) for shape in coded.dictionary.to_pylist()], np.int32
            )
            codes[first : first + _BATCH] = known[coded.indices.to_numpy()]
        return cls(data, ends[:-1], codes.astype(np.min_scalar_type(len(shapes))), list(shapes))

    @property
    def size(self) -> int:
        return len(self.codes)

    def take(self, rows: Any) -> "Cells":
        return replace(self, starts=self.starts[span(rows)], codes=self.codes[span(rows)])

    def at(self, row: Any) -> str:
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
                    windows: np.ndarray = np.ndarray(len(self.data) - width + 1, f"V{width}", self.data, strides=(1,))
                    text = windows[self.starts[span(rows)]].view(np.uint8).reshape(-1, width)
                    yield shape, rows, (text.T[pattern == ord("1")] - ord("0")).T
