"""From a user's file to a series of losses, with an account of what was read."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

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
from jaxrisk.io.layout.table import FileTable
from jaxrisk.io.options import Options, positions_in
from jaxrisk.io.parsing.grid import Grid
from jaxrisk.io.reading import NO_ORDER, Account, Reading


class _ObservedFile(NamedTuple):
    assets: dict[str, Observations]  # in file order; a single series has the name ""
    tables: int
    lines: int  # those that are neither empty nor the header


def _contents(grid: Grid, sections: list[Section]) -> str:
    """Each table's number, rows and title."""
    entries = []
    for number, (top, first, stop) in enumerate(sections[:12], 1):
        entry = f"{number}: rows {grid.lines[first]} to {grid.lines[stop - 1]}"
        # The row just above the body is the header, which serves as the title only if nothing stands above it.
        title_row = max(top, first - 2)
        if title_row < first:
            title = " ".join(filter(None, grid.row(title_row)))
            if title:
                entry += f", {title[:60]!r}"
        entries.append(entry)
    if len(sections) > 12:
        entries.append("...")
    return "; ".join(entries)


@contextlib.contextmanager
def _about(asset: str) -> Iterator[None]:
    """Put the asset's name before the message of any error. A single series has no name."""
    try:
        yield
    except ValueError as error:
        raise (ValueError(f"asset {asset!r}: {error}") if asset else error) from None


def _observe_file(path: Path, options: Options, notices: list[str], advance: Callable[[float], None]) -> _ObservedFile:
    """Find the chosen table, and read each asset's observations from it."""
    grid = read_grid(path, options, lambda share: advance(share / 2))
    sections = find_sections(grid)
    several = f"the file holds {len(sections)} tables ({_contents(grid, sections)})"
    if (options.table or 1) > len(sections):
        raise ValueError(f"there is no --table {options.table}: {several if sections[1:] else 'the file holds one'}")
    unchosen = options.table is None and len(sections) > 1
    if unchosen:
        notices.append(f"{several}; only the first is read, so pass --table N for another")
    try:
        table = FileTable(grid, sections[(options.table or 1) - 1], str(options.column or ""))
        if options.weights is None:
            observed = {"": observe(table, options, notices, lambda share: advance(share / 2))}
        else:
            by_asset = holdings.options_by_asset(table, options, list(positions_in(options.weights)))
            observed = {}
            for name, asset_options in by_asset.items():
                with _about(name):
                    observed[name] = observe(
                        table, asset_options, notices, lambda share: advance(share / 2 / len(by_asset))
                    )
    except ValueError as error:
        raise (ValueError(f"{error}. Note that {notices[0]}") if unchosen else error) from None
    return _ObservedFile(assets=observed, tables=len(sections), lines=len(grid.lines) - bool(table.header))


def _in_time_order(observations: Observations, repeated: str | None) -> tuple[Observations, str]:
    """The observations from the oldest on, with repeated dates settled; and in words, what order they were in."""
    if observations.moments is None:
        return observations, "in file order"
    if observations.is_unordered:
        return observations, NO_ORDER
    index = require("pandas", "data").DatetimeIndex(observations.moments, copy=False)
    if not (index.is_monotonic_increasing or index.is_monotonic_decreasing) or not index.is_unique:
        twice = index.duplicated("last" if repeated == "last" else "first")
        if repeated is None and twice.any():
            moment = observations.moments[twice.argmax()]
            lines = observations.lines[observations.moments == moment]
            raise ValueError(
                f"rows {lines[0]} and {lines[1]} have the same date, {label(moment)}; "
                "pass --repeated first, last or all"
            )
        if repeated in ("first", "last"):
            observations, index = observations.take(~twice), index[~twice]
    if index.is_monotonic_increasing:
        return observations, "oldest first"
    if index.is_monotonic_decreasing:
        return observations.take(slice(None, None, -1)), "newest first, reversed"
    return observations.take(np.argsort(index.asi8, kind="stable")), "sorted by date"


def _require_prices(observations: Observations) -> None:
    values = observations.values
    if values.min() <= 0:
        bad = np.flatnonzero(values <= 0)
        row = bad[observations.lines[bad].argmin()]
        raise ValueError(
            f"row {observations.lines[row]} has the price {values[row]:g}, and prices must be positive; correct it, "
            f"or pass --missing={values[row]:g}, or --kind levels, returns or losses"
        )


def _as_losses(observations: Observations, kind: str, is_weighted: bool) -> np.ndarray:
    """A portfolio uses simple returns, because those add up over assets and logarithmic ones do not."""
    values = observations.values
    if kind == "prices" and is_weighted:
        return 1 - values[1:] / values[:-1]
    if kind == "prices":
        ratios = values[:-1] / values[1:]
        return np.log(ratios, out=ratios)
    if kind == "levels":
        return values[:-1] - values[1:]
    if kind == "returns":
        if is_weighted and holdings.is_logarithmic(observations):
            values = np.expm1(values)
        return 0.0 - values  # unlike -values, this gives no negative zero
    return values


def _one_kind(kinds: dict[str, tuple[str, str]]) -> tuple[str, str]:
    """The kind that all assets have, and how it is known."""
    examples = {kind: name for name, (kind, _) in kinds.items()}
    if len(examples) > 1:
        both = " and ".join(f"{name!r} holds {kind}" for kind, name in examples.items())
        raise ValueError(f"it seems that {both}, which cannot be weighted together; pass --kind if they are alike")
    return next(iter(kinds.values()))


def _rows_in(assets: dict[str, Observations]) -> int:
    """How many of the file's rows hold an observation of some asset."""
    lines = [observations.lines for observations in assets.values()]
    return len(lines[0] if len(lines) == 1 else np.unique(np.concatenate(lines)))


def _rows_of_table(assets: dict[str, Observations]) -> int:
    """How many rows belong to the assets, with or without a value. Only in a wide table do assets share rows."""
    is_long = _rows_in(assets) == sum(len(observations.lines) for observations in assets.values())
    sizes = [len(observations.lines) + observations.skipped for observations in assets.values()]
    return sum(sizes) if is_long else max(sizes)


def read_losses(path: Path, **flags: Any) -> Reading:
    """The losses of `jaxrisk.read_losses`, with the account and the notices that a command prints."""
    options = Options(**flags)
    pandas = require("pandas", "data")
    weights = None if options.weights is None else positions_in(options.weights)
    notices: list[str] = []
    with progress_bar(f"reading {path.name}".replace("[", r"\["), 10**6, None) as advance:
        file = _observe_file(path, options, notices, lambda share: advance(int(share * 10**6)))
    require("pyarrow", "data").default_memory_pool().release_unused()  # Arrow would keep the memory of the text

    assets, kinds = {}, {}
    for name, unsorted in file.assets.items():
        with _about(name):
            assets[name], order = _in_time_order(unsorted, options.repeated)
            if options.kind:
                kinds[name] = (options.kind, "as asked")
            else:
                kinds[name] = find_kind(unsorted.column, assets[name].values)
            if kinds[name][0] == "prices":
                _require_prices(assets[name])
    kind, kind_from = _one_kind(kinds)
    assets, lacking = holdings.aligned(assets)

    first = next(iter(assets.values()))  # all assets have the same days by now
    if first.moments is None:
        index = pandas.Index(first.lines, "int64", name="row")
        start = end = None
    else:
        index = pandas.DatetimeIndex(first.moments, name="date", copy=False)
        start, end = label(first.moments.min()), label(first.moments.max())
    used_rows = _rows_in(assets)
    table_rows = _rows_of_table(file.assets)
    account: Account = {
        "file": str(path),
        "table": options.table or 1,
        "tables": file.tables,
        "where": options.conditions,
        "column": first.column.name if weights is None else "portfolio",
        "kind": kind,
        "kind_from": kind_from,
        "short": bool(options.short),
        "start": start,
        "end": end,
        "order": order,
        "rows": used_rows,
        "rows_skipped": table_rows - used_rows,
        "lines_ignored": file.lines - table_rows,
    }

    losses = {name: _as_losses(observations, kind, weights is not None) for name, observations in assets.items()}
    if options.short:
        losses = {name: 0.0 - values for name, values in losses.items()}
    if kind in ("prices", "levels"):  # a change is dated by its later day
        index = index[1:]
    for name, observations in assets.items():
        prefix = f"asset {name!r}: " if name else ""
        notices += [prefix + alarm for alarm in alarms(observations, kind, options.short, path)]
    if weights is None:
        return Reading(pandas.Series(losses[""], index, name=first.column.name, copy=False), account, notices)

    notices += holdings.dropped_days(lacking, len(first.values), kind)
    notices += holdings.weighting_notices(weights, assets, kind)
    account["weights"] = weights
    account["fields"] = holdings.fields_of(assets)
    account["days_dropped"] = lacking
    asset_losses = pandas.DataFrame(losses, index)
    portfolio = (asset_losses @ pandas.Series(weights)).rename("portfolio")
    return Reading(losses=portfolio, account=account, notices=list(dict.fromkeys(notices)), assets=asset_losses)
