"""From a user's file to a series of losses, with an account of what was read."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxrisk.io.dates import read_dates
from jaxrisk.io.rows import Row, clean, counts, read_sheet
from jaxrisk.io.table import Column, Table, find_table
from jaxrisk.numerics.extras import require
from jaxrisk.numerics.inputs import warn

KINDS = ("prices", "returns", "losses")
# The column that a price file is known by, the most specific first.
_CLOSING = (
    r"adj(usted)?\W*clos(e|ing)( price)?\W*",
    r"clos(e|ing)( price)?\W*|close/last|收[盘盤][价價]?|schluss(kurs)?",
    r"price|last( price)?|px_last|[价價]格",
)
_KIND_WORDS = {
    "returns": r"return|\bret\b|\bchange|p&l|\bp/l\b|\bpnl\b|profit|gain|income|rendite|收益|涨跌|损益",
    "losses": r"loss|损失|損失",
    "prices": r"price|clos(e|ing)|\b(open|high|low|last|nav)\b|kurs|[价價]|[收开開][盘盤]",
}


@dataclasses.dataclass(frozen=True)
class Reading:
    """`losses` is a pandas Series in time order. `account` holds the facts that a command states."""

    losses: Any
    account: dict[str, Any]

    def __str__(self) -> str:
        facts = self.account
        span = f"{facts['start']} to {facts['end']}" if facts["start"] else "no dates"
        return (
            "Read {file}: column {column!r} as {kind} ({kind_from}), {span}, {order}; {rows} rows used, "
            "{rows_skipped} skipped with no value, {lines_ignored} other lines ignored."
        ).format(span=span, **facts)


def _choose(table: Table, wanted: str | None) -> Column:
    columns = table.columns
    if wanted is not None:
        folded = " ".join(clean(wanted).casefold().split())
        found = (
            [column for column in columns if column.name == wanted]
            or [
                column
                for column in columns
                if folded in (" ".join(label.casefold().split()) for label in (column.name, *column.labels))
            ]
            or [column for column in columns if wanted == str(column.position + 1)]
        )
    else:
        found = [
            column for column in columns if not counts([row.at(column.position) for row in table.rows[:200]])
        ] or columns
        for pattern in _CLOSING if len(found) > 1 else ():
            if closing := [
                column
                for column in found
                if any(re.fullmatch(pattern, label.replace("_", " "), re.IGNORECASE) for label in column.labels)
            ]:
                found = closing
                break
    if len(found) == 1:
        return found[0]
    problem = "several columns could be meant" if found else f"no column of numbers is named {wanted!r}"
    raise ValueError(
        f"{problem}; pass --column with a name or a position: "
        + ", ".join(f"{column.name!r} ({column.position + 1})" for column in (found or columns)[:30])
    )


def _moves_gradually(values: np.ndarray) -> bool:
    return bool(len(values) >= 20 and np.diff(values).var() < 0.25 * values.var())


def _wanders(values: np.ndarray) -> bool:
    """Whether the values are positive and each lies close to the one before, as prices do."""
    return _moves_gradually(values) and bool(np.mean(values > 0) > 0.99)


def _kind(column: Column, values: np.ndarray, given: str | None) -> tuple[str, str]:
    if given is not None:
        if given == "returns" and _wanders(values):
            warn(f"column {column.name!r} looks like prices, but is read as returns")
        return given, "as asked"
    if any(re.search(r"\bcum(ul\w*)?\b|累计", label.replace("_", " "), re.IGNORECASE) for label in column.labels):
        raise ValueError(f"column {column.name!r} is a running total; use its changes, or --kind prices for an index")
    for kind, words in _KIND_WORDS.items():
        if any(re.search(words, label.replace("_", " "), re.IGNORECASE) for label in column.labels):
            if kind == "returns" and _moves_gradually(values):  # a total return index, or an exchange rate
                break
            return kind, "by its name"
    if _wanders(values):
        return "prices", "by its values"
    raise ValueError(f"column {column.name!r} could hold prices, returns or losses; pass --kind")


def _in_time_order(series: Any, rows: list[Row], repeated: str | None) -> tuple[Any, str]:
    twice = series.index.duplicated()
    if twice.any() and repeated is None:
        lines = [rows[i].line for i in np.flatnonzero(series.index == series.index[twice][0])]
        raise ValueError(
            f"rows {lines[0]} and {lines[1]} have the same date, {_label(series.index[twice][0])}; "
            "pass --repeated first, last or all"
        )
    if repeated in ("first", "last"):
        series = series[~series.index.duplicated(repeated)]
    if series.index.is_monotonic_increasing:
        return series, "oldest first"
    return (
        (series[::-1], "newest first, reversed")
        if series.index.is_monotonic_decreasing
        else (series.sort_index(kind="stable"), "sorted by date")
    )


def _label(moment: Any) -> str:
    return str(moment).removesuffix(" 00:00:00")


def read_losses(
    path: Path,
    *,
    column: str | None = None,
    kind: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    repeated: str | None = None,
    **layout: str | None,
) -> Reading:
    """Prices become −log(Pₜ/Pₜ₋₁) in date order, and returns change sign. `layout` goes to `read_sheet`."""
    pandas = require("pandas", "data")
    table = find_table(read_sheet(path, **layout))
    chosen = _choose(table, column)
    present = [
        (row, value) for row, value in zip(table.rows, table.values(chosen, decimal), strict=True) if value is not None
    ]
    if len(present) < 2:
        raise ValueError(f"column {chosen.name!r} has {len(present)} numbers, too few to estimate from")
    rows, values = [row for row, _ in present], [value for _, value in present]
    series = pandas.Series(values, pandas.Index([row.line for row in rows], name="row"), name=chosen.name)
    order = "in file order"
    if table.date is not None:
        moments = dict(
            zip((row.line for row in table.rows), read_dates(table.rows, table.date, date_order), strict=True)
        )
        series.index = pandas.DatetimeIndex([moments[row.line] for row in rows], name="date")
        series, order = _in_time_order(series, rows, repeated)
    kind, kind_from = _kind(chosen, series.to_numpy(), kind)
    if kind == "prices" and (bad := next((row for row, value in present if value <= 0), None)):
        raise ValueError(
            f"row {bad.line} has the price {bad.at(chosen.position)}, and prices must be positive; "
            "correct it, or pass --kind returns or --kind losses"
        )
    start, end = (None, None) if table.date is None else map(_label, series.index[[0, -1]])
    account = {
        "file": str(path),
        "column": chosen.name,
        "kind": kind,
        "kind_from": kind_from,
        "start": start,
        "end": end,
        "order": order,
        "rows": len(series),
        "rows_skipped": len(table.rows) - len(series),
        "lines_ignored": table.ignored,
    }
    return Reading(
        np.log(series.shift() / series).iloc[1:] if kind == "prices" else 0.0 - series if kind == "returns" else series,
        account,
    )
