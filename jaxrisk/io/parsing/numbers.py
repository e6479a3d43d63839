"""Numbers as people write them."""

import itertools
import re
from collections.abc import Iterable

import numpy as np

from jaxrisk.io.parsing.cells import Cells, span, whole

_DECORATION = re.compile(r"[\s'’$€£¥₹元]|\b(?:USD|EUR|GBP|CHF|JPY|CNY|RMB)\b")
# For each decimal mark, a number whose digits may be grouped by the other mark, in threes or in India's twos.
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}(?:{point}\d*)?|\d+(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, point, group in ((".", r"\.", ","), (",", ",", r"\."))
}
_SPACED = re.compile(r"\d\s+(?!\d{3}(?!\d))\d")  # a space that is not a thousands separator
# What marks a number as estimated, provisional or revised. Other letters may stand for thousands or for a unit.
FOOTNOTE = re.compile(r"(?<=\d)\s?([*#†‡]+|[EePpRr]|[(\[][A-Za-z*][)\]])$|^[*~≈]\s?(?=-?\d)")


def _plain(cell: str, decimal: str) -> str | None:
    """The cell as Python writes a number, with the same digits and no percent sign. "(5)" and "5-" are −5."""
    cell = FOOTNOTE.sub("", cell)
    if _SPACED.search(cell):
        return None
    text = _DECORATION.sub("", cell).replace("−", "-").replace("–", "-").replace("%", "", 1)
    if text[:1] == "(" and text[-1:] == ")":
        text = f"-{text[1:-1]}"
    if text[-1:] == "-":
        text = f"-{text[:-1]}"
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    return text.replace(",", "") if decimal == "." else text.replace(".", "").replace(",", ".")


def is_number(cell: str) -> bool:
    return _plain(cell, ".") is not None or _plain(cell, ",") is not None


def is_marker(cell: str) -> bool:
    """A cell that stands for no value, such as "", ".", "ND" or "holiday"."""
    return not re.search(r"\d|^[+-]?(inf|infinity|∞)$", cell, re.IGNORECASE) or cell.startswith("#DIV/")


def _allowed(shape: str, digits: np.ndarray, decimal: str) -> np.ndarray:
    """Which cells of a shape are numbers with this mark. No number with a thousands separator starts with 0."""
    grouped = ("," if decimal == "." else ".") in shape
    return (_plain(shape, decimal) is not None) & ((digits[:, 0] > 0) | (not grouped))


def _floats(plain: str, digits: np.ndarray) -> np.ndarray:
    """The values of cells that share the shape `plain`, correctly rounded.

    Up to 15 digits, the integer and the power of ten are both exact, so one division suffices. That is the fast path of
    Clinger (1990), How to read floating point numbers accurately. Other numbers are written out for NumPy to parse.
    """
    if digits.shape[1] <= 15 and "e" not in plain.lower():
        sign = -1.0 if "-" in plain else 1.0
        decimals = len(plain.partition(".")[2])
        return whole(digits) / (sign * 10**decimals)
    pattern = np.frombuffer(plain.encode(), np.uint8)
    text = np.tile(pattern, (len(digits), 1))
    text[:, pattern == ord("1")] = digits + ord("0")
    with np.errstate(over="ignore"):
        return text.view(f"S{len(plain)}")[:, 0].astype(float)


def parse(cells: Cells, decimal: str) -> np.ndarray:
    """Each cell's value with this decimal mark, or NaN. "5%" is 5."""
    values = np.full(cells.size, np.nan)
    for shape, rows, digits in cells.groups():
        if plain := _plain(shape, decimal):
            parsed = _floats(plain, digits)
            values[span(rows)] = np.where(_allowed(shape, digits, decimal) & np.isfinite(parsed), parsed, np.nan)
    return values


def last_place(cells: Cells, decimal: str) -> float:
    """The unit to which a column is rounded: 0.01 for cents, and 0 if it is written with exponents."""
    written = [_plain(shape, decimal) or "" for shape in cells.present()]
    places = max(np.inf if "e" in text.lower() else len(text.partition(".")[2]) for text in written)
    return 10.0**-places


def decimal_mark(cells: Cells, others: Iterable[Cells], delimiter: str) -> str:
    """The mark that a column uses, by a vote of the cells that are numbers with one mark only.

    A sample of the column votes first, then all of it, and then the `others`: the rest of the table.
    """
    if not any("." in shape or "," in shape for shape in cells.present()):
        return "."
    for evidence in ([cells.take(slice(None, None, cells.size // 10_000 + 1))], [cells], others):
        votes = {".": 0, ",": 0}
        for shape, _, digits in (group for column in evidence for group in column.groups()):
            point = _allowed(shape, digits, ".")
            comma = _allowed(shape, digits, ",")
            votes["."] += int(np.sum(point & ~comma))
            votes[","] += int(np.sum(comma & ~point))
        if any(votes.values()):
            return max(votes, key=votes.__getitem__)
    ambiguous = cells.having(lambda shape: is_number(shape) and ("," in shape or ("." in shape and delimiter == ";")))
    if ambiguous.any():
        raise ValueError(
            f"{cells.at(ambiguous.argmax())!r} could hold a decimal mark or a thousands separator; "
            "pass --decimal . or --decimal ,"
        )
    return "."


def counts(cells: list[str]) -> bool:
    """Whether the cells are whole numbers that go up or down by one, as row numbers do."""
    if not all(cell.isdecimal() for cell in cells):
        return False
    steps = {int(after) - int(before) for before, after in itertools.pairwise(cells)}
    return steps in ({1}, {-1})
