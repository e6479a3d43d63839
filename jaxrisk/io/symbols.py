"""Long files, which hold several series and say on each row which one it belongs to."""

import re
from typing import Any

import numpy as np

from jaxrisk.io.cells import clean
from jaxrisk.io.grid import Sort
from jaxrisk.io.spellings import month_number
from jaxrisk.io.table import Column, Table, listing, named
from jaxrisk.numerics.extras import require

_SYMBOL = (
    r"\b(symbols?|sym|tickers?|tic|isin|cusip|sedol|figi|ric|wkn|permno|permco|gvkey|secid|ts code|stkcd|symbole"
    r"|símbolo|тикер)\b|^(security|instrument|stock|pair|coin|underlying|series)\W?(id|name|code)?$|代码|代碼|銘柄|종목"
)
# Claims are rightly pooled across these, but prices and returns are not.
_SERIES = (
    r"^(asset|fund|scheme|company|firm|index|country|currency|ccy|commodity|contract|portfolio|product|item|variable"
    r"|indicator|entity|maturity|tenor)?\W?(id|name|code|key)?$|名称"
)
_NOT_SYMBOLS = re.compile(r"mon|tue|wed|thu|fri|sat|sun|buy|sell|true|false|yes|long|short|[qh]\d|fy|[ap]m$", re.I)


def _keys(table: Table, column: Column) -> Any:
    """The column's text. A symbol that is written once holds for the rows below it."""
    compute, text = require("pyarrow.compute", "data"), table.grid.text[column.position]
    if column.says(_SYMBOL) and not table.grid.sorts[column.position, table.rows].all():
        return compute.fill_null_forward(compute.if_else(compute.equal(text, ""), None, text)).fill_null("")
    return text


def _some(values: list[str]) -> str:
    return ", ".join(map(repr, values[:8])) + ", ..." * (len(values) > 8)


def _unpadded(cell: str) -> str:
    """A number's id stays the same as 000001, 1 or 1.0."""
    return re.sub(r"^0*(\d+)(\.0+)?$", r"\1", cell.casefold())


def select(table: Table, rows: np.ndarray, conditions: dict[str, list[str]]) -> tuple[np.ndarray, list[Column]]:
    """The rows that meet `--where`, and the columns that it names."""
    used = []
    for name, wanted in conditions.items():
        if len(found := named(table.columns, name)) != 1:
            raise ValueError(
                f"--where needs one column named {name!r}; use a name or a position: {listing(table.columns)}"
            )
        coded = _keys(table, found[0]).take(rows).dictionary_encode()
        present, codes = coded.dictionary.to_pylist(), []
        for value in map(clean, wanted):
            matches = [code for code, cell in enumerate(present) if cell == value]
            matches = matches or [code for code, cell in enumerate(present) if _unpadded(cell) == _unpadded(value)]
            if not matches:
                raise ValueError(
                    f"no row has {value!r} in column {found[0].name!r}; pass --where with one of {_some(present)}"
                )
            codes += matches
        rows = rows[np.isin(coded.indices.to_numpy(), codes)]
        used += found
    return rows, used


def _jumps_between(keys: np.ndarray, values: np.ndarray) -> bool:
    """Whether the values leap wherever the key changes, and move little under one key."""
    order = np.argsort(keys, kind="stable")
    within = np.abs(np.diff(values[order]))[np.diff(keys[order]) == 0]
    switches = np.flatnonzero(np.diff(keys))
    across = np.abs(values[switches + 1] - values[switches])
    sizeable = np.median(across / np.maximum(np.abs(values[switches]), 1e-300)) > 0.05
    return bool(sizeable and np.median(across) > 3 * np.quantile(within, 0.9))


def _is_panel(keys: np.ndarray, moments: np.ndarray) -> bool:
    """Whether dates repeat, but hardly ever under one key."""
    order = np.lexsort((keys, moments))
    same_date = moments[order][1:] == moments[order][:-1]
    repeats = same_date.sum()
    return bool(repeats > 1 and np.sum(same_date & (np.diff(keys[order]) == 0)) <= 0.02 * repeats)


def _are_tickers(keys: np.ndarray, names: list[str]) -> bool:
    """Whether the keys are written like tickers, and come one series after another or in turns."""
    stacked = np.count_nonzero(np.diff(keys)) == len(names) - 1
    in_turns = np.array_equal(keys[len(names) :], keys[: -len(names)])
    return (stacked or in_turns) and all(
        re.fullmatch(r"\^?[A-Z][A-Z\d./=:_ -]{1,15}", name)
        and not (_NOT_SYMBOLS.match(name) or month_number(name.lower()))
        for name in names
    )


def require_one_series(
    table: Table,
    columns: list[Column],
    rows: np.ndarray,
    values: np.ndarray,
    moments: np.ndarray | None,
    kind: str | None,
    repeated: str | None,
) -> None:
    """Raise if one of the columns parts the rows into series. `moments` is given if dates repeat."""
    suspects = []
    for column in columns:
        sorts, is_symbol = table.grid.sorts[column.position, rows], column.says(_SYMBOL)
        is_named = is_symbol or (kind != "losses" and any(column.labels) and column.says(f"(?=.)(?:{_SERIES})"))
        head = table.grid.cells[column.position].take(rows[:200])
        if not is_named and (np.mean(sorts >= Sort.WORD) < 0.9 or head.having(re.compile(r"^-?1*[.,]11").match).any()):
            continue
        text = _keys(table, column).take(rows)
        coded = (
            text if sorts.max() > Sort.CODE else require("pyarrow.compute", "data").utf8_upper(text)
        ).dictionary_encode()
        keys, count = coded.indices.to_numpy(), len(coded.dictionary)
        if count < 2 or (count > len(rows) / 2 and not (is_symbol and kind == "prices")):
            continue
        names = text.take(np.unique(keys, return_index=True)[1][:1000]).to_pylist()
        if len(names) - names.count("") < 2:
            continue
        long_enough, worded = (
            np.median(np.bincount(keys)) >= 3 and np.bincount(keys).min() > 1,
            sorts.max() <= Sort.CODE,
        )
        panel = moments is not None and _is_panel(keys, moments)
        if is_named or (panel and (repeated is None or kind == "returns") and (worded or count < len(rows) / 5)):
            suspects.append((not is_symbol, not is_named, count, column, names))
        elif (
            kind != "losses"
            and long_enough
            and ((kind != "returns" and _jumps_between(keys, values)) or (worded and _are_tickers(keys, names)))
        ):
            suspects.append((True, True, count, column, names))
    if suspects:
        *_, count, column, names = min(suspects)
        flag = f"{column.name if any(column.labels) else column.position + 1}={next(filter(None, names))}"
        flag = flag if re.fullmatch(r"[\w=.^/:-]+", flag) else f'"{flag}"'
        pooled = ", or --repeated all to pool them" if kind == "losses" and not column.says(_SYMBOL) else ""
        if pooled and repeated is not None:
            return
        raise ValueError(
            f"column {column.name!r} parts the rows into {count} series ({_some(names)}), which cannot be read as one; "
            f"choose one, as with --where {flag}{pooled}"
        )
