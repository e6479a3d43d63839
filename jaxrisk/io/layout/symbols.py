"""Long files, which hold several series and say on each row which one it belongs to."""

import re
from typing import NamedTuple

import numpy as np

from jaxrisk.core.extras import require
from jaxrisk.io.layout.selection import IDENTIFIER, SERIES, STATION, SYMBOL, is_written_once, key_text, some
from jaxrisk.io.layout.table import Column, FileTable
from jaxrisk.io.parsing.cells import span
from jaxrisk.io.parsing.grid import Sort
from jaxrisk.io.parsing.spellings import month_number

_NOT_SYMBOLS = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?$|(buy|sell|true|false|yes|no|long|short|up|down|[ap]m"
    r"|[ecmp][sd]t|ces?t|[qh]\d.*|fy.*)$",
    re.IGNORECASE,
)


# How surely a column's groups are separate series. From `_BY_DATA` on it is certain, and the strongest column is named.
_NO_EVIDENCE, _PERHAPS, _BY_DATA, _BY_SERIES_NAME, _BY_SYMBOL_NAME = range(5)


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


def _differ_on_a_date(moments: np.ndarray, values: np.ndarray) -> bool:
    """Whether values of one date mostly differ by over 2%: two symbols' prices do, and two versions of one do not."""
    order = np.argsort(moments, kind="stable")
    pairs = np.flatnonzero(moments[order][1:] == moments[order][:-1])
    return bool(np.median(np.abs(np.diff(values[order])[pairs]) - 0.02 * np.abs(values[order][pairs])) > 0)


def _starts_again(keys: np.ndarray, timeline: np.ndarray) -> bool:
    """Whether the groups follow one another, and time runs one way in each, but not from each to the next."""
    steps = np.sign(np.diff(timeline.view(np.int64)))
    switches = np.diff(keys) != 0
    within = np.unique(steps[~switches])
    is_stacked = np.count_nonzero(switches) == keys.max() and len(keys) >= 5 * (keys.max() + 1)
    return bool(is_stacked and len(within) == 1 and within[0] and np.mean(steps[switches] != within[0]) > 0.5)


def _is_month(name: str) -> bool:
    return month_number(name.lower()) is not None


class Key(NamedTuple):
    """A column whose few values part the rows into groups."""

    column: Column
    groups: np.ndarray  # each row's, as an index into `names`
    names: list[str]
    worded: bool  # the names are mostly text, and not numbers

    @property
    def flag(self) -> str:
        """The `--where` that chooses the first group, quoted for a shell if need be."""
        name = self.column.name if any(self.column.labels) else self.column.position + 1
        condition = f"{name}={next(filter(None, self.names))}"
        return f"--where {condition}" if re.fullmatch(r"[\w=.^/:-]+", condition) else f'--where "{condition}"'


def _as_key(table: FileTable, column: Column, rows: np.ndarray, kind: str | None) -> Key | None:
    """None unless the column could name series: it is filled, holds no fractions or dates, and repeats its values."""
    sorts = table.grid.sorts[column.position, span(rows)]
    is_symbol = column.says(SYMBOL) or column.says(STATION)
    fractions = table.grid.cells[column.position].take(rows[:200]).having(re.compile(r"-?1*[.,]11").match)
    sparse = np.mean(sorts >= Sort.MARKER) < 0.9 and not is_written_once(table, column)
    if not is_symbol and (sparse or fractions.any() or sorts.max() >= Sort.DATE):
        return None
    text = key_text(table, column).take(rows)
    coded = require("pyarrow.compute", "data").ascii_upper(text).dictionary_encode()
    count = len(coded.dictionary)
    groups = coded.indices.to_numpy()
    if count < 2 or (count > len(rows) / 2 and not (is_symbol and kind == "prices")):
        return None
    first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(groups), prepend=-1))
    names = text.take(first_rows).to_pylist()
    if count - ("" in names) <= 1:
        return None
    return Key(column=column, groups=groups, names=names, worded=bool(np.mean(sorts <= Sort.CODE) > 0.5))


def _evidence(
    key: Key, values: np.ndarray, moments: np.ndarray | None, kind: str | None, repeated: str | None, settled: bool
) -> int:
    """How surely the groups are series. `settled` says that another column already identifies a single symbol."""
    if key.column.says(SYMBOL) and not (settled and moments is None):
        return _BY_SYMBOL_NAME
    if key.column.says(STATION) and not (kind == "losses" and repeated == "all"):
        return _BY_DATA  # as with a panel, the stations' losses may be pooled
    if kind != "losses" and key.column.says(SERIES) and not settled:
        return _BY_SERIES_NAME
    if moments is not None and (key.worded or len(key.names) < len(values) / 5) and _is_panel(key.groups, moments):
        if repeated is None:
            return _BY_DATA
        if kind == "losses":
            return _NO_EVIDENCE
        are_series = kind == "returns" or (repeated == "all" and key.worded) or _differ_on_a_date(moments, values)
        return _BY_DATA if are_series else _NO_EVIDENCE
    sizes = np.bincount(key.groups)
    if kind == "losses" or np.median(sizes) < 3 or sizes.min() < 2:
        return _NO_EVIDENCE
    if kind != "returns" and _jumps_between(key.groups, values):
        return _BY_DATA
    if settled or not key.worded or all(_NOT_SYMBOLS.match(name) or _is_month(name) for name in key.names):
        return _NO_EVIDENCE
    # Two weak signs remain, the arrangement of the rows and names like tickers. Together they are certain.
    count = len(key.names)
    stacked = np.count_nonzero(np.diff(key.groups)) == count - 1
    in_turns = np.array_equal(key.groups[count:], key.groups[:-count])
    like_tickers = all(re.fullmatch(r"\^?[A-Z][A-Z\d./=:_ -]{1,15}", name) for name in key.names)
    if (stacked or in_turns) and like_tickers:
        return _BY_DATA
    return _PERHAPS if stacked or in_turns or like_tickers else _NO_EVIDENCE


def require_one_series(
    table: FileTable,
    columns: list[Column],
    rows: np.ndarray,
    values: np.ndarray,
    moments: np.ndarray | None,
    kind: str | None,
    repeated: str | None,
    timeline: np.ndarray | None,
) -> list[str]:
    """Raise if one of the columns parts the rows into series, and give a notice if one may.

    `timeline` has the rows' dates, if any. They are the `moments` too, if they repeat where they should not.
    """
    keys = list(filter(None, (_as_key(table, column, rows, kind) for column in columns)))
    varying = [key.column for key in keys]
    settled = any(column.says(IDENTIFIER) and column not in varying for column in table.columns)

    def rank(key: Key) -> tuple[int, bool, int]:
        restarts = timeline is not None and repeated is None and _starts_again(key.groups, timeline)
        evidence = _evidence(key, values, moments, kind, repeated, settled)
        if restarts:
            evidence = max(evidence, _PERHAPS)
        return evidence, key.worded, -len(key.names)

    ranks = list(map(rank, keys))
    evidence = max(ranks)[0] if ranks else _NO_EVIDENCE
    if evidence == _NO_EVIDENCE:
        return []
    key = keys[ranks.index(max(ranks))]
    opening = f"column {key.column.name!r} parts the rows into {len(key.names)}"
    if evidence == _PERHAPS:
        return [f"{opening} groups ({some(key.names)}), read as one; if they are separate series, pass {key.flag}"]
    advice = f"choose one, as with {key.flag}"
    if kind == "losses" and evidence == _BY_DATA:
        advice += ", or pool them with --repeated all"
    raise ValueError(f"{opening} series ({some(key.names)}), which cannot be read as one; {advice}")
