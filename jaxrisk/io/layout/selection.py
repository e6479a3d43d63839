"""The rows that `--where` chooses."""

import re

import numpy as np

from jaxrisk.core.extras import require
from jaxrisk.io.layout.table import Column, FileTable, listing, named
from jaxrisk.io.parsing.arrow import ArrowArray
from jaxrisk.io.parsing.cells import clean

IDENTIFIER = r"\b(symbol[es]?|símbolo|sym|tickers?|tic|тикер|isin|cusip|sedol|figi|ric|wkn|permno|gvkey|secid|stkcd)\b"
SYMBOL = IDENTIFIER + r"|^(security|instrument|stock|pair|coin|underlying|series)\W?(id|name|code)?$|代[码碼]|銘柄|종목"
STATION = r"^(station|stn|gauge|gage|buoy|pegel)\W?(id|name|code|no|nr|num|number)?$|^site\W?(id|no|nr|number)$|^staid$"
# Claims are rightly pooled across these, but prices and returns are not.
SERIES = (
    r"^(asset|fund|scheme|company|firm|country|currency|ccy|commodity|contract|portfolio|product|item|variable|share"
    r"|indicator|entity|maturity|tenor|aktie|wertpapier|titel|titre|valeur|activo|stock|sec|market|ts)"
    r"\W?(id|name|code|key|no|nr|number)?$|^(index\W?)?(id|name|code|key)$|名称"
)


def is_written_once(table: FileTable, column: Column) -> bool:
    """Whether the column names each series in its first row only."""
    filled = table.grid.sorts[column.position, table.rows] > 0
    if column.says(SYMBOL):
        return not filled.all()
    return bool(column.says(SERIES) and filled[0] and filled.mean() < 0.2)


def key_text(table: FileTable, column: Column) -> ArrowArray:
    """The column's text. A symbol that is written once holds for the rows below it."""
    compute = require("pyarrow.compute", "data")
    text = table.grid.text[column.position]
    if is_written_once(table, column):
        return compute.fill_null_forward(compute.if_else(compute.equal(text, ""), None, text)).fill_null("")
    return text


def some(values: list[str]) -> str:
    """The first few values, for a message."""
    shown = ", ".join(map(repr, values[:8]))
    return f"{shown}, ..." if len(values) > 8 else shown


def _unpadded(cell: str) -> str:
    """The cell in a form in which the ids 000001, 1 and 1.0 are equal, and case does not matter."""
    return re.sub(r"^0*(\d+)(\.0+)?$", r"\1", cell.casefold())


def matching(present: list[str], value: str) -> list[int]:
    """The places of the cells that stand for `value`."""
    value = clean(value)
    exact = [code for code, cell in enumerate(present) if cell == value]
    return exact or [code for code, cell in enumerate(present) if _unpadded(cell) == _unpadded(value)]


def select(table: FileTable, rows: np.ndarray, conditions: dict[str, list[str]]) -> tuple[np.ndarray, list[Column]]:
    """The rows that meet `--where`, and the columns that it names."""
    used = []
    for name, wanted in conditions.items():
        columns = named(table.columns, name)
        if len(columns) != 1:
            raise ValueError(
                f"--where needs one column named {name!r}; use a name or a position: {listing(table.columns)}"
            )
        coded = key_text(table, columns[0]).take(rows).dictionary_encode()
        present = coded.dictionary.to_pylist()
        codes = []
        for value in map(clean, wanted):
            matches = matching(present, value)
            if not matches:
                raise ValueError(
                    f"no row has {value!r} in column {columns[0].name!r}; pass --where with one of {some(present)}"
                )
            codes += matches
        rows = rows[np.isin(coded.indices.to_numpy(), codes)]
        used += columns
    return rows, used
