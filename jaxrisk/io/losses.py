"""From a user's file to a series of losses, with an account of what was read."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxrisk.core.extras import require
from jaxrisk.core.inputs import warn
from jaxrisk.engine.progress import progress_bar
from jaxrisk.io.alarms import alarms
from jaxrisk.io.breaks import Section
from jaxrisk.io.formats import read_grid
from jaxrisk.io.grid import Grid
from jaxrisk.io.meaning import find_kind
from jaxrisk.io.observations import Observations, label, observe
from jaxrisk.io.options import Options
from jaxrisk.io.sections import find_sections
from jaxrisk.io.table import Table


@dataclasses.dataclass(frozen=True)
class Reading:
    """`losses` is a pandas Series in time order. `account` holds the facts that a command states."""

    losses: Any
    account: dict[str, Any]
    notices: list[str]

    def announced(self) -> "Reading":
        """Itself, once each notice has been given as a warning."""
        for notice in self.notices:
            warn(notice)
        return self

    def __str__(self) -> str:
        facts = self.account
        span = f"{facts['start']} to {facts['end']}" if facts["start"] else "no dates"
        part = f"table {facts['table']} of {facts['tables']}, " * (facts["tables"] > 1)
        part += "".join(f"{name} = {' or '.join(values)}, " for name, values in facts["where"].items())
        return (
            "Read {file}: {part}column {column!r} as {kind} ({kind_from}){side}, {span}, {order}; {rows} rows used, "
            "{rows_skipped} skipped with no value, {lines_ignored} other lines ignored."
        ).format(span=span, part=part, side=", held short" * facts["short"], **facts)


def _contents(grid: Grid, sections: list[Section]) -> str:
    """Each table's number, rows and title."""
    entries = []
    for number, (top, first, stop) in enumerate(sections[:12], 1):
        above = range(max(top, first - 3), first)[::-1]
        title = next((" ".join(filter(None, grid.row(i))) for i in (*above[1:], *above[:1])), "")
        entries.append(
            f"{number}: rows {grid.lines[first]} to {grid.lines[stop - 1]}" + f", {title[:60]!r}" * bool(title)
        )
    return "; ".join(entries) + "; ..." * (len(sections) > 12)


def _observe_file(
    path: Path, options: Options, notices: list[str], advance: Callable[[float], None]
) -> tuple[Observations, int, int]:
    """The observations, the number of tables, and the number of lines that are neither empty nor the header."""
    grid = read_grid(path, options, lambda share: advance(share / 2))
    sections = find_sections(grid)
    several = f"the file holds {len(sections)} tables ({_contents(grid, sections)})"
    if (options.table or 1) > len(sections):
        raise ValueError(f"there is no --table {options.table}: {several if sections[1:] else 'the file holds one'}")
    unchosen = options.table is None and len(sections) > 1
    if unchosen:
        notices.append(f"{several}; only the first is read, so pass --table N for another")
    try:
        table = Table(grid, sections[(options.table or 1) - 1])
        found = observe(table, options, notices, lambda share: advance(share / 2))
    except ValueError as error:
        raise (ValueError(f"{error}. Note that {notices[0]}") if unchosen else error) from None
    return found, len(sections), len(grid.lines) - bool(table.header)


def _in_time_order(found: Observations, repeated: str | None) -> tuple[Observations, str]:
    if found.moments is None:
        return found, "in file order"
    index = require("pandas", "data").DatetimeIndex(found.moments, copy=False)
    if not (index.is_monotonic_increasing or index.is_monotonic_decreasing) or not index.is_unique:
        twice = index.duplicated("last" if repeated == "last" else "first")
        if repeated is None and twice.any():
            moment = found.moments[twice.argmax()]
            lines = found.lines[found.moments == moment]
            raise ValueError(
                f"rows {lines[0]} and {lines[1]} have the same date, {label(moment)}; "
                "pass --repeated first, last or all"
            )
        if repeated in ("first", "last"):
            found, index = found.take(~twice), index[~twice]
    if index.is_monotonic_increasing:
        return found, "oldest first"
    if index.is_monotonic_decreasing:
        return found.take(slice(None, None, -1)), "newest first, reversed"
    return found.take(np.argsort(index.asi8, kind="stable")), "sorted by date"


def _as_losses(found: Observations, kind: str) -> np.ndarray:
    values = found.values
    if kind == "prices" and values.min() <= 0:
        bad = np.flatnonzero(values <= 0)
        row = bad[found.lines[bad].argmin()]
        raise ValueError(
            f"row {found.lines[row]} has the price {values[row]:g}, and prices must be positive; correct it, "
            f"or pass --missing={values[row]:g}, or --kind levels, returns or losses"
        )
    if kind == "prices":
        return np.log(ratios := values[:-1] / values[1:], out=ratios)
    return values[:-1] - values[1:] if kind == "levels" else 0.0 - values if kind == "returns" else values


def read_losses(path: Path, **flags: Any) -> Reading:
    """The losses of `jaxrisk.read_losses`, with the account and the notices that a command prints."""
    options, pandas = Options(**flags), require("pandas", "data")
    notices: list[str] = []
    with progress_bar(f"reading {path.name}".replace("[", r"\["), 10**6, None) as advance:
        unsorted, tables, lines = _observe_file(path, options, notices, lambda share: advance(int(share * 10**6)))
    require("pyarrow", "data").default_memory_pool().release_unused()  # Arrow would keep the memory of the text
    found, order = _in_time_order(unsorted, options.repeated)
    kind, kind_from = (options.kind, "as asked") if options.kind else find_kind(found.column, found.values)
    losses, dated = _as_losses(found, kind), found.moments is not None
    index = (
        pandas.DatetimeIndex(found.moments, name="date", copy=False)
        if dated
        else pandas.Index(found.lines, "int64", name="row")
    )
    start, end = (None, None) if found.moments is None else map(label, found.moments[[0, -1]])
    account = {
        "file": str(path),
        "table": options.table or 1,
        "tables": tables,
        "where": options.conditions,
        "column": found.column.name,
        "kind": kind,
        "kind_from": kind_from,
        "short": bool(options.short),
        "start": start,
        "end": end,
        "order": order,
        "rows": len(index),
        "rows_skipped": found.skipped + len(unsorted.values) - len(index),
        "lines_ignored": lines - found.skipped - len(unsorted.values),
    }
    return Reading(
        pandas.Series(
            0.0 - losses if options.short else losses,
            index[len(index) - len(losses) :],
            name=found.column.name,
            copy=False,
        ),
        account,
        [*notices, *alarms(found, kind, options.short, path)],
    )
