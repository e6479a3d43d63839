"""Long files, which hold several series and say on each row which one it belongs to."""

import re
from typing import NamedTuple

import numpy as np

from jaxrisk.core.extras import require
from jaxrisk.io.layout.selection import IDENTIFIER, SERIES, STATION, SYMBOL, is_written_once, key_text, some
from jaxrisk.io.layout.table import Column, Table
from jaxrisk.io.parsing.cells import span
from jaxrisk.io.parsing.grid import Sort
from jaxrisk.io.parsing.spellings import month_number

_NOT_SYMBOLS = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?$|(buy|sell|true|false|yes|no|long|short|up|down|[ap]m"
    r"|[ecmp][sd]t|ces?t|[qh]\d.*|fy.*)$",
    re.IGNORECASE,
)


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
    """Two versions of one price nearly agree, and two symbols' prices do not."""
    order = np.argsort(moments, kind="stable")
    pairs = np.flatnonzero(moments[order][1:] == moments[order][:-1])
    return bool(np.median(np.abs(np.diff(values[order])[pairs]) - 0.02 * np.abs(values[order][pairs])) > 0)


def _starts_again(keys: np.ndarray, timeline: np.ndarray) -> bool:
    """Whether the groups follow one another, and time runs one way in each, but not from each to the next."""
    steps, switches = np.sign(np.diff(timeline.view(np.int64))), np.diff(keys) != 0
    within = np.unique(steps[~switches])
    is_stacked = np.count_nonzero(switches) == keys.max() and len(keys) >= 5 * (keys.max() + 1)
    return bool(is_stacked and len(within) == 1 and within[0] and np.mean(steps[switches] != within[0]) > 0.5)


def _is_month(name: str) -> bool:
    return month_number(name.lower()) is not None


class Key(NamedTuple):
    """A column whose few values part the rows into groups."""

    column: Column
    groups: np.ndarray
    names: list[str]
    worded: bool

    @property
    def flag(self) -> str:
        name = self.column.name if any(self.column.labels) else self.column.position + 1
        condition = f"{name}={next(filter(None, self.names))}"
        return f"--where {condition}" if re.fullmatch(r"[\w=.^/:-]+", condition) else f'--where "{condition}"'


def _as_key(table: Table, column: Column, rows: np.ndarray, kind: str | None) -> Key | None:
    sorts = table.grid.sorts[column.position, span(rows)]
    is_symbol = column.says(SYMBOL) or column.says(STATION)
    fractions = table.grid.cells[column.position].take(rows[:200]).having(re.compile(r"-?1*[.,]11").match)
    sparse = np.mean(sorts >= Sort.MARKER) < 0.9 and not is_written_once(table, column)
    if not is_symbol and (sparse or fractions.any() or sorts.max() >= Sort.DATE):
        return None
    text = key_text(table, column).take(rows)
    coded = require("pyarrow.compute", "data").ascii_upper(text).dictionary_encode()
    count, groups = len(coded.dictionary), coded.indices.to_numpy()
    if count < 2 or (count > len(rows) / 2 and not (is_symbol and kind == "prices")):
        return None
    names = text.take(np.flatnonzero(np.diff(np.maximum.accumulate(groups), prepend=-1))).to_pylist()
    return Key(column, groups, names, bool(np.mean(sorts <= Sort.CODE) > 0.5)) if count - ("" in names) > 1 else None


def _evidence(
    key: Key, values: np.ndarray, moments: np.ndarray | None, kind: str | None, repeated: str | None, settled: bool
) -> int:
    """How surely the groups are series: 2 or more for certain, and 1 for perhaps. `settled`: a symbol is chosen."""
    if key.column.says(SYMBOL) and not (settled and moments is None):
        return 4
    if key.column.says(STATION) and not (kind == "losses" and repeated == "all"):
        return 2
    if kind != "losses" and key.column.says(SERIES) and not settled:
        return 3
    if moments is not None and (key.worded or len(key.names) < len(values) / 5) and _is_panel(key.groups, moments):
        if repeated is None or kind == "losses":
            return 2 * (repeated is None)
        return 2 * (kind == "returns" or (repeated == "all" and key.worded) or _differ_on_a_date(moments, values))
    sizes = np.bincount(key.groups)
    if kind == "losses" or np.median(sizes) < 3 or sizes.min() < 2:
        return 0
    if kind != "returns" and _jumps_between(key.groups, values):
        return 2
    if settled or not key.worded or all(_NOT_SYMBOLS.match(name) or _is_month(name) for name in key.names):
        return 0
    count = len(key.names)
    stacked = np.count_nonzero(np.diff(key.groups)) == count - 1
    in_turns = np.array_equal(key.groups[count:], key.groups[:-count])
    return int(stacked or in_turns) + all(re.fullmatch(r"\^?[A-Z][A-Z\d./=:_ -]{1,15}", name) for name in key.names)


def require_one_series(
    table: Table,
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
    keys = [key for column in columns if (key := _as_key(table, column, rows, kind))]
    varying = [key.column for key in keys]
    settled = any(column.says(IDENTIFIER) and column not in varying for column in table.columns)

    def weight(key: Key) -> tuple[int, bool, int]:
        restarts = timeline is not None and repeated is None and _starts_again(key.groups, timeline)
        return max(_evidence(key, values, moments, kind, repeated, settled), int(restarts)), key.worded, -len(key.names)

    weights = list(map(weight, keys))
    if not weights or not max(weights)[0]:
        return []
    key, sure = keys[weights.index(max(weights))], max(weights)[0]
    parts = f"column {key.column.name!r} parts the rows into {len(key.names)}"
    if sure == 1:
        return [f"{parts} groups ({some(key.names)}), read as one; if they are separate series, pass {key.flag}"]
    raise ValueError(
        f"{parts} series ({some(key.names)}), which cannot be read as one; choose one, as with {key.flag}"
        + ", or pool them with --repeated all" * (kind == "losses" and sure == 2)
    )
