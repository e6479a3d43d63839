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
    if code in _RARE or abs(code) >= _HUGE:
        return len(others) >= 10 and abs(code) > (20 if code == -9 else 4 if code in _RARE else 1e6) * max(high, -low)
    if code > 0:  # prices pass through 99.99, and claims stop at 9,999
        return len(others) > 0 and (code > 5 * max(high, -low) or (code > 1.5 * high and wanders(others)))
    if code < {-99.99: 1, -99: 2}.get(code, 1.5) * min(low, 0) and (low >= 0 or code == -99.99 or -code > high):
        return True
    alike = others[(others < code / 2) & (others > code * 2)]
    return count >= 3 and count > 4 * np.unique(alike, return_counts=True)[1].max(initial=0)


def find_codes(values: np.ndarray, lines: np.ndarray, name: str, notices: list[str]) -> np.ndarray:
    """Which values are the usual codes. One that may be a true value is kept; either way the user is told."""
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    suspect = np.isin(values, [code for code in (*_USUAL, *_RARE) if low <= code <= high])
    suspect, coded = suspect | (values >= _HUGE) | (values <= -_HUGE), np.zeros(len(values), bool)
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
        elif (
            len(others)
            and code in _USUAL
            and (code > 1.5 * others.max() if code > 0 else np.sum(np.abs(others - code) < 0.005 * -code) < 3 * count)
        ):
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
        if extreme and 3 <= (count := np.count_nonzero(rows)) < len(values) / 2:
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
    with_point, with_mark = numbers.parse(given, "."), numbers.parse(given, decimal)
    coded = np.isin(values, np.where(np.isnan(with_mark) | given.having(lambda s: "," not in s), with_point, with_mark))
    for row in np.flatnonzero(np.isnan(values) & cells.having(given.shapes.__contains__)):
        coded[row] = cells.at(row) in codes
    return coded
