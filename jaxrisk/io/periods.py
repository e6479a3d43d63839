"""Columns that tell the rows' order without being whole dates: Year, Month and Day apart, 202002, or Feb-20."""

import itertools
import re

from jaxrisk.io.dates import month_number
from jaxrisk.io.rows import Row

_UNITS = ("year|yr", "period|date|yyyymm", "quarter|qtr", "month|mon?", "week", "day")  # the longest first


def _rank(cell: str) -> tuple[int, ...]:
    """The cell's numbers, the longest first, and then its month if that is named."""
    numbers = sorted(re.findall(r"\d+", cell), key=len, reverse=True)
    return (*map(int, numbers), *filter(None, map(month_number, re.findall(r"[^\W\d]{3,}", cell.lower()))))


def require_rising_periods(rows: list[Row], header: Row) -> None:
    """Raise if such columns mostly fall. They may also cycle, as months do, so they cannot sort the rows."""
    columns = [i for unit in _UNITS for i, name in enumerate(header.cells) if re.fullmatch(unit, name, re.IGNORECASE)]
    ranks = [[_rank(row.at(i)) for i in columns] for row in rows]
    if sum((after < before) - (after > before) for before, after in itertools.pairwise(ranks)) > 0:
        raise ValueError(
            f"by column {header.at(columns[0])!r} the rows are newest first, and there is no column of whole dates; "
            "sort the file oldest first, or write dates like 2024-01-31"
        )
