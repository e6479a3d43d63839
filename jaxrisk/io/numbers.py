"""Numbers as people write them."""

import math
import re
from collections.abc import Iterable

_DECORATION = re.compile(r"[\s'’$€£¥₹元]|\b(?:USD|EUR|GBP|CHF|JPY|CNY|RMB)\b")
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}(?:{point}\d*)?|\d+(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, point, group in ((".", r"\.", ","), (",", ",", r"\."))
}
_SPACED = re.compile(r"\d\s+(?!\d{3}(?!\d))\d")  # a space that is not a thousands separator


def parse(cell: str, decimal: str) -> float | None:
    """The cell's value with this decimal mark, or None. "5%" is 0.05, and "(5)" and "5-" are −5."""
    if _SPACED.search(cell):
        return None
    text = _DECORATION.sub("", cell).replace("−", "-").replace("–", "-")
    if text[:1] == "(" and text[-1:] == ")":
        text = f"-{text[1:-1]}"
    percent, text = "%" in text, text.replace("%", "", 1)
    if text[-1:] == "-":
        text = f"-{text[:-1]}"
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    value = float(text.replace(",", "") if decimal == "." else text.replace(".", "").replace(",", "."))
    return None if math.isinf(value) else value / 100 if percent else value


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_marker(cell: str) -> bool:
    """A cell that stands for no value, such as "", ".", "ND" or "holiday"."""
    return not re.search(r"\d|^[+-]?(inf|infinity|∞)$", cell, re.IGNORECASE) or cell == "#DIV/0!"


def decimal_mark(cells: list[str], others: Iterable[str], delimiter: str) -> str:
    """The mark that a column uses; where it could be either, the rest of the table decides."""
    for evidence in (cells, others):
        votes = [
            mark
            for cell in evidence
            if "." in cell or "," in cell
            for mark, other in (".,", ",.")
            if parse(cell, mark) is not None and parse(cell, other) is None
        ]
        if votes:
            return max(".,", key=votes.count)
    doubtful = next((cell for cell in cells if "," in cell or ("." in cell and delimiter == ";")), None)
    if doubtful is not None and is_number(doubtful):
        raise ValueError(
            f"{doubtful!r} could hold a decimal mark or a thousands separator; pass --decimal . or --decimal ,"
        )
    return "."
