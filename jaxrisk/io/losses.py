"""From a user's file to a series of losses, with an account of what was read."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxrisk.core.extras import require
from jaxrisk.execution.progress import progress_bar
from jaxrisk.io.columns import holdings
from jaxrisk.io.columns.alarms import alarms
from jaxrisk.io.columns.meaning import find_kind
from jaxrisk.io.columns.observations import Observations, label, observe
from jaxrisk.io.files.formats import read_grid
from jaxrisk.io.layout.breaks import Section
from jaxrisk.io.layout.sections import find_sections
from jaxrisk.io.layout.table import Table
from jaxrisk.io.options import Options, positions_in
from jaxrisk.io.parsing.grid import Grid
from jaxrisk.io.reading import NO_ORDER, Reading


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


@contextlib.contextmanager
def _about(asset: str) -> Iterator[None]:
    """Errors name the asset, if there are several."""
    try:
        yield
    except ValueError as error:
        raise (ValueError(f"asset {asset!r}: {error}") if asset else error) from None


def _observe_file(
    path: Path, options: Options, notices: list[str], advance: Callable[[float], None]
) -> tuple[dict[str, Observations], int, int]:
    """Each asset's observations, the number of tables, and that of the lines that are neither empty nor header."""
    grid = read_grid(path, options, lambda share: advance(share / 2))
    sections = find_sections(grid)
    several = f"the file holds {len(sections)} tables ({_contents(grid, sections)})"
    if (options.table or 1) > len(sections):
        raise ValueError(f"there is no --table {options.table}: {several if sections[1:] else 'the file holds one'}")
    unchosen = options.table is None and len(sections) > 1
    if unchosen:
        notices.append(f"{several}; only the first is read, so pass --table N for another")
    try:
        table = Table(grid, sections[(options.table or 1) - 1], str(options.column or ""))
        if options.weights is None:
            found = {"": observe(table, options, notices, lambda share: advance(share / 2))}
        else:
            assets = holdings.options_by_asset(table, options, list(positions_in(options.weights)))
            found = {}
            for name, own in assets.items():
                with _about(name):
                    found[name] = observe(table, own, notices, lambda share: advance(share / 2 / len(assets)))
    except ValueError as error:
        raise (ValueError(f"{error}. Note that {notices[0]}") if unchosen else error) from None
    return found, len(sections), len(grid.lines) - bool(table.header)


def _in_time_order(found: Observations, repeated: str | None) -> tuple[Observations, str]:
    if found.moments is None:
        return found, "in file order"
    if found.is_unordered:
        return found, NO_ORDER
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


def _require_prices(found: Observations) -> None:
    values = found.values
    if values.min() <= 0:
        bad = np.flatnonzero(values <= 0)
        row = bad[found.lines[bad].argmin()]
        raise ValueError(
            f"row {found.lines[row]} has the price {values[row]:g}, and prices must be positive; correct it, "
            f"or pass --missing={values[row]:g}, or --kind levels, returns or losses"
        )


def _as_losses(found: Observations, kind: str, is_weighted: bool) -> np.ndarray:
    """Simple returns add up over assets, and logarithmic ones do not."""
    values = found.values
    if kind == "prices":
        return 1 - values[1:] / values[:-1] if is_weighted else np.log(ratios := values[:-1] / values[1:], out=ratios)
    if kind == "returns" and is_weighted and holdings.is_logarithmic(found):
        return 0.0 - np.expm1(values)
    return values[:-1] - values[1:] if kind == "levels" else 0.0 - values if kind == "returns" else values


def _one_kind(kinds: dict[str, tuple[str, str]]) -> tuple[str, str]:
    """The kind that all assets have, and how it is known."""
    if len(examples := {kind: name for name, (kind, _) in kinds.items()}) > 1:
        both = " and ".join(f"{name!r} holds {kind}" for kind, name in examples.items())
        raise ValueError(f"it seems that {both}, which cannot be weighted together; pass --kind if they are alike")
    return next(iter(kinds.values()))


def read_losses(path: Path, **flags: Any) -> Reading:
    """The losses of `jaxrisk.read_losses`, with the account and the notices that a command prints."""
    options, pandas = Options(**flags), require("pandas", "data")
    weights = None if options.weights is None else positions_in(options.weights)
    notices: list[str] = []
    with progress_bar(f"reading {path.name}".replace("[", r"\["), 10**6, None) as advance:
        unsorted, tables, lines = _observe_file(path, options, notices, lambda share: advance(int(share * 10**6)))
    require("pyarrow", "data").default_memory_pool().release_unused()  # Arrow would keep the memory of the text
    assets, kinds = {}, {}
    for name, each in unsorted.items():
        with _about(name):
            assets[name], order = _in_time_order(each, options.repeated)
            kinds[name] = (options.kind, "as asked") if options.kind else find_kind(each.column, assets[name].values)
            if kinds[name][0] == "prices":
                _require_prices(assets[name])
    (kind, kind_from), (assets, lacking) = _one_kind(kinds), holdings.aligned(assets)
    found = next(iter(assets.values()))
    index = (
        pandas.Index(found.lines, "int64", name="row")
        if found.moments is None
        else pandas.DatetimeIndex(found.moments, name="date", copy=False)
    )
    start, end = (None, None) if found.moments is None else map(label, (found.moments.min(), found.moments.max()))
    used, seen, blank = _rows_in(assets), _rows_in(unsorted), [each.skipped for each in unsorted.values()]
    is_long = seen == sum(len(each.lines) for each in unsorted.values())
    whole = seen + sum(blank) if is_long else max(len(each.lines) + each.skipped for each in unsorted.values())
    account = {
        "file": str(path),
        "table": options.table or 1,
        "tables": tables,
        "where": options.conditions,
        "column": found.column.name if weights is None else "portfolio",
        "kind": kind,
        "kind_from": kind_from,
        "short": bool(options.short),
        "start": start,
        "end": end,
        "order": order,
        "rows": used,
        "rows_skipped": whole - used,
        "lines_ignored": lines - whole,
    }
    losses = {name: _as_losses(each, kind, weights is not None) for name, each in assets.items()}
    losses = {name: 0.0 - values for name, values in losses.items()} if options.short else losses
    index = index[kind in ("prices", "levels") :]
    for name, each in assets.items():
        notices += [f"asset {name!r}: " * bool(name) + alarm for alarm in alarms(each, kind, options.short, path)]
    if weights is None:
        return Reading(pandas.Series(losses[""], index, name=found.column.name, copy=False), account, notices)
    notices += [*holdings.dropped_days(lacking, len(found.values), kind), *holdings.doubts(weights, assets, kind)]
    account |= {"weights": weights, "fields": holdings.fields_of(assets)}
    table = pandas.DataFrame(losses, index)
    portfolio = (table @ pandas.Series(weights)).rename("portfolio")
    return Reading(portfolio, account | {"days_dropped": lacking}, list(dict.fromkeys(notices)), table)


def _rows_in(assets: dict[str, Observations]) -> int:
    """How many of the file's rows they stand in."""
    lines = [found.lines for found in assets.values()]
    return len(lines[0] if len(lines) == 1 else np.unique(np.concatenate(lines)))
