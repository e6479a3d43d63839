"""Columns that tell the rows' order without being whole dates: Year, Month and Day apart, or Feb-20."""

import re

import numpy as np

from jaxrisk.io.spellings import month_number
from jaxrisk.io.table import Table

_UNITS = ("year|yr", "period|date|yyyymm", "quarter|qtr", "month|mon?", "week", "day")  # the longest first


def _rank(cell: str) -> tuple[int, ...]:
    """The cell's numbers, the longest first, and then its month if that is named."""
    numbers = sorted(re.findall(r"\d+", cell), key=len, reverse=True)
    return (*map(int, numbers), *filter(None, map(month_number, re.findall(r"[^\W\d]{3,}", cell.lower()))))


def period_columns(table: Table) -> list[int]:
    return [i for unit in _UNITS for i, name in enumerate(table.names) if re.fullmatch(unit, name, re.IGNORECASE)]


def require_rising_periods(table: Table, rows: np.ndarray) -> None:
    """Raise if such columns mostly fall. They may also cycle, as months do, so they cannot sort the rows."""
    columns, steps = period_columns(table), np.zeros(len(rows) - 1)
    for i in columns:
        coded = table.grid.text[i].take(rows).dictionary_encode()
        ranks = list(map(_rank, coded.dictionary.to_pylist()))
        places = {rank: place for place, rank in enumerate(sorted(set(ranks)))}
        own = np.sign(np.diff(np.array([places[rank] for rank in ranks])[coded.indices.to_numpy()]))
        if table.names[i].lower() == "year" and min(ranks) >= (1000,) and own.min() < 0 < own.max():
            raise ValueError("the years do not rise and there is no column of whole dates; sort the file oldest first")
        steps = np.where(steps == 0, own, steps)
    if steps.sum() < 0:
        raise ValueError(
            f"by column {table.names[columns[0]]!r} the rows are newest first, and there is no column of whole dates; "
            "sort the file oldest first, or write dates like 2024-01-31"
        )
