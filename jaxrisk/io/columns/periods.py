"""Columns that tell the rows' order without being whole dates: Year, Month and Day apart, or unreadable dates."""

import itertools
import re

import numpy as np

from jaxrisk.io.columns.meaning import kind_by_name
from jaxrisk.io.layout.table import Column, FileTable
from jaxrisk.io.parsing.spellings import month_number
from jaxrisk.io.timestamps import stamps

_AMOUNT = r"vol|cap|shares|amount|turnover|value|\b(v|id|no|nr|number)\b"
_UNITS = (  # the longest first
    "year|yr|jahr|ann[ée]e|a[ñn]o|год|年份?",
    "period|date|yyyymm",
    "quarter|qtr|quartal|trimestre|季度",
    "month|mon?|monat|mois|m[eê]s|месяц|月份?",
    "week|woche|semaine|semana",
    "day|tag|jour|d[ií]a|день|日",
)
_YEAR_OR_CLOCK = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)|\d:\d\d")


def _rank(cell: str) -> tuple[int, ...]:
    """A key to sort periods by: the cell's numbers, the longest first, and then its month if that is named."""
    numbers = sorted(re.findall(r"\d+", cell), key=len, reverse=True)
    return (*map(int, numbers), *filter(None, map(month_number, re.findall(r"[^\W\d]{3,}", cell.lower()))))


def period_columns(table: FileTable) -> list[int]:
    """The positions of the columns that are named for a unit of time, the longest unit first."""
    return [i for unit in _UNITS for i, name in enumerate(table.names) if re.fullmatch(unit, name, re.IGNORECASE)]


def possible_times(table: FileTable, columns: list[Column], rows: np.ndarray) -> list[str]:
    """A notice of numbers that may be times since 1970. Uneven and out of order, they cannot be told from amounts."""
    sample = rows[:: len(rows) // 500 + 1]
    for column in columns:
        if column in table.numeric and not column.says(_AMOUNT) and not kind_by_name(column):
            moments = stamps.counted_moments(table.grid.cells[column.position].take(sample), "epoch")[1]
            if len(moments) == len(sample) and np.ptp(moments) and stamps.is_recent(moments):
                return [
                    f"column {column.name!r} may hold times since 1970, out of order, but the rows are read as they "
                    "stand; name it 'timestamp' to have them sorted"
                ]
    return []


def _mentions_time(cell: str) -> bool:
    return bool(_YEAR_OR_CLOCK.search(cell) or any(map(month_number, re.findall(r"[^\W\d]{3,}", cell.lower()))))


def require_no_falling_labels(table: FileTable, columns: list[Column], rows: np.ndarray) -> None:
    """Raise if text that is no known date, but holds a year, a month or a time, counts down."""
    for column in columns:
        cells = table.grid.cells[column.position].take(rows[:300]).strings()
        if column not in table.numeric and all(map(_mentions_time, cells)):
            steps = [1 if a < b else -1 for a, b in itertools.pairwise(map(_rank, cells)) if a != b]
            if len(steps) >= 3 and np.mean(steps) < -0.4:
                raise ValueError(
                    f"by column {column.name!r} the rows are newest first, but {cells[0]!r} is no known form of date; "
                    "sort the file oldest first, or write dates like 2024-01-31"
                )


def require_rising_periods(table: FileTable, rows: np.ndarray) -> None:
    """Raise if the columns of periods mostly fall. They may also cycle, as months do, so they cannot sort the rows."""
    columns = period_columns(table)
    steps = np.zeros(len(rows) - 1)  # from row to row, the direction of the longest unit that changes
    for i in columns:
        coded = table.grid.text[i].take(rows).dictionary_encode()
        ranks = list(map(_rank, coded.dictionary.to_pylist()))
        places = {rank: place for place, rank in enumerate(sorted(set(ranks)))}
        directions = np.sign(np.diff(np.array([places[rank] for rank in ranks])[coded.indices.to_numpy()]))
        if table.names[i].lower() == "year" and min(ranks) >= (1000,) and directions.min() < 0 < directions.max():
            raise ValueError("the years do not rise and there is no column of whole dates; sort the file oldest first")
        steps = np.where(steps == 0, directions, steps)
    if steps.sum() < 0:
        raise ValueError(
            f"by column {table.names[columns[0]]!r} the rows are newest first, and there is no column of whole dates; "
            "sort the file oldest first, or write dates like 2024-01-31"
        )
