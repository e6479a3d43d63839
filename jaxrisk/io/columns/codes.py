"""Numbers that stand for no value, such as −99.99."""

import numpy as np

from jaxrisk.io.columns.meaning import wanders
from jaxrisk.io.parsing import numbers
from jaxrisk.io.parsing.cells import Cells, span

_NINES = [float(f"{'9' * before}.{'9' * after}") for before in range(2, 11) for after in range(5)]
_USUAL = np.array([*(-code for code in _NINES), *_NINES, -999.25, -8888, -888, -7777, -32768, -2147483648])
_RARE = np.array([-66, -77, -88, -9.99, -9.999, -0.9999, -9])  # ordinary values, except far from all others
_HUGE = 1e20  # a program's fill value


def _is_code(code: float, count: int, others: np.ndarray) -> bool:
    """Whether it lies where the data do not, or comes up far more often than any value of like size."""
    low, high = (others.min(), others.max()) if len(others) else (0, 0)
    largest = max(high, -low)
    if code in _RARE:
        return len(others) >= 10 and abs(code) > (20 if code == -9 else 4) * largest
    if abs(code) >= _HUGE:
        return len(others) >= 10 and abs(code) > 1e6 * largest
    if code > 0:  # prices pass through 99.99, and claims stop at 9,999
        return len(others) > 0 and (code > 5 * largest or (code > 1.5 * high and wanders(others)))
    is_far_below = code < {-99.99: 1, -99: 2}.get(code, 1.5) * min(low, 0)
    if is_far_below and (low >= 0 or code == -99.99 or -code > high):
        return True
    alike = others[(others < code / 2) & (others > code * 2)]
    return count >= 3 and count > 4 * np.unique(alike, return_counts=True)[1].max(initial=0)


def _may_be_code(code: float, count: int, others: np.ndarray) -> bool:
    """Whether a usual code that is kept deserves a notice: it lies above the data, or has few values near it."""
    if not len(others) or code not in _USUAL:
        return False
    if code > 0:
        return bool(code > 1.5 * others.max())
    return bool(np.sum(np.abs(others - code) < 0.005 * -code) < 3 * count)


def find_codes(values: np.ndarray, lines: np.ndarray, name: str, notices: list[str]) -> np.ndarray:
    """Which values are the usual codes. One that may be a true value is kept; either way the user is told."""
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    suspect = np.isin(values, [code for code in (*_USUAL, *_RARE) if low <= code <= high])
    suspect |= (values >= _HUGE) | (values <= -_HUGE)
    coded = np.zeros(len(values), bool)
    others = values[~suspect & ~np.isnan(values)] if suspect.any() else values
    for code in np.unique(values[suspect])[:100].tolist():
        rows = values == code
        count = int(rows.sum())
        place = f"{count} rows, from row {lines[rows.argmax()]}" if count > 1 else f"row {lines[rows.argmax()]}"
        if _is_code(code, count, others):
            coded |= rows
            notices.append(
                f"column {name!r} has {code:.15g} in {place}, skipped as a code for a missing value; "
                "pass --missing none if it is a true value"
            )
        elif _may_be_code(code, count, others):
            notices.append(
                f"column {name!r} has {code:.15g} in {place}, kept as a true value; "
                f"pass --missing={code:.15g} if it stands for a missing one"
            )
    if not suspect.any():
        known = span(~np.isnan(values))
        notices += _unusual_code(values[known], lines[known], name)
    return coded


def _unusual_code(values: np.ndarray, lines: np.ndarray, name: str) -> list[str]:
    """A notice of a highest or lowest value that comes up again and again, far from all others."""
    if len(values) < 20:
        return []
    for extreme in (values.max(), values.min()):
        rows = values == extreme
        count = np.count_nonzero(rows)
        if extreme and 3 <= count < len(values) / 2:
            others = values[~rows]
            if abs(extreme) > 2.5 * np.abs(others).max() and len(np.unique(others[:1000])) > 10:
                return [
                    f"column {name!r} has {extreme:.15g} in {count} rows, from row {lines[rows.argmax()]}, far from "
                    f"all other values; pass --missing={extreme:.15g} if it stands for a missing one"
                ]
    return []


def named_codes(cells: Cells, values: np.ndarray, codes: list[str], decimal: str) -> np.ndarray:
    """Which cells are one of the user's codes, by value or by text."""
    given = Cells.of_strings(codes)
    with_point = numbers.parse(given, ".")
    with_mark = numbers.parse(given, decimal)
    # A code may be given with a decimal point, whatever mark the file uses.
    uses_point = np.isnan(with_mark) | given.having(lambda shape: "," not in shape)
    coded = np.isin(values, np.where(uses_point, with_point, with_mark))
    for row in np.flatnonzero(np.isnan(values) & cells.having(given.shapes.__contains__)):
        coded[row] = cells.at(row) in codes
    return coded
