"""Which column is meant, and what it holds."""

import numpy as np

from jaxrisk.io.layout.split_dates import find_split_dates
from jaxrisk.io.layout.table import Column, FileTable, listing, named
from jaxrisk.io.parsing.numbers import counts

# The column that a price file is known by, the most specific first.
_CLOSING = (
    r"adj(usted)?\W*clos(e|ing)( price)?\W*",
    r"clos(e|ing)( price)?\W*|close/last|收[盘盤][价價]?|schluss(kurs)?",
    r"price|last( price)?|px last|[价價]格",
)
_KIND_WORDS = {
    "returns": r"return|\bret\b|\bchange|p&l|\bp/l\b|\bpnl\b|profit|gain|income|rendite|收益|涨跌|损益",
    "losses": r"loss|损失|損失",
    "prices": r"price|clos(e|ing)|\b(open|high|low|last|nav)\b|kurs|[价價]|[收开開][盘盤]",
}


def _numbers_the_rows(table: FileTable, column: Column) -> bool:
    cells = table.grid.cells[column.position].take(table.rows).take(slice(200))
    return counts(cells.take(cells.having(lambda shape: "1" in shape)).strings())


def closing_among(columns: list[Column]) -> list[Column]:
    """Those with the most specific name for a close."""
    for pattern in _CLOSING:
        closing = [column for column in columns if column.says(f"^({pattern})$")]
        if closing:
            return closing
    return []


def choose_column(table: FileTable, wanted: str | int | None, keys: list[Column]) -> Column:
    """The `wanted` column of numbers, or else the close, or else the only one.

    Row numbers, parts of dates and the `keys`, which chose the rows, are passed over unless nothing else is left.
    """
    columns = table.numeric
    if wanted is not None:
        candidates = named(columns, str(wanted))
    else:
        candidates = [
            column for column in columns if column not in keys and not _numbers_the_rows(table, column)
        ] or columns
        candidates = closing_among(candidates) or candidates
        if len(candidates) > 1 and (
            split := find_split_dates(table, np.arange(table.rows.start, table.rows.stop)[:400])
        ):
            candidates = [column for column in candidates if column.position not in split.places.values()] or candidates
    if len(candidates) == 1:
        return candidates[0]
    problem = "several columns could be meant" if candidates else f"no column of numbers is named {wanted!r}"
    if not candidates and (worded := named(table.columns, str(wanted))):
        problem += f" (that column holds text, such as {table.grid.cells[worded[0].position].at(table.rows.start)!r})"
    raise ValueError(f"{problem}; pass --column with a name or a position: {listing(candidates or columns)}")


def _moves_gradually(values: np.ndarray) -> bool:
    """Whether the von Neumann ratio, the variance of the steps over that of the values, is far below the 2 of noise."""
    return bool(len(values) >= 20 and np.diff(values).var() < 0.25 * values.var())


def wanders(values: np.ndarray) -> bool:
    """Whether the values are positive and each lies close to the one before, as prices do."""
    return _moves_gradually(values) and bool(np.mean(values > 0) > 0.99)


def kind_by_name(column: Column) -> str | None:
    return next((kind for kind, words in _KIND_WORDS.items() if column.says(words)), None)


def find_kind(column: Column, values: np.ndarray) -> tuple[str, str]:
    """The kind, and how it is known."""
    if column.says(r"\bcum(ul\w*)?\b|累计|\brunning\b"):
        raise ValueError(
            f"column {column.name!r} is a running total; "
            "pass --kind levels for its changes, or --kind prices for an index"
        )
    kind = kind_by_name(column)
    if kind and not (kind == "returns" and _moves_gradually(values)):  # a total return index, or an exchange rate
        return kind, "by its name"
    if wanders(values):
        return "prices", "by its values"
    raise ValueError(f"column {column.name!r} could hold prices, returns, losses or levels; pass --kind")
