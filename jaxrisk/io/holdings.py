"""The assets that `--weights` names, in a wide or a long table, and the days that they share."""

import dataclasses
import functools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrisk.core.extras import require
from jaxrisk.io import selection
from jaxrisk.io.meaning import closing_among
from jaxrisk.io.observations import Observations, label
from jaxrisk.io.options import Options
from jaxrisk.io.table import Column, Table, listing, named, plain_name

_MOST_SHOWN = 5


def _columns_of(table: Table, name: str, field: str | int | None) -> list[Column]:
    """Those that are named for the asset, as "AAPL" or "AAPL.Close" is; of several, the `field` or the close."""
    found = [column for column in table.numeric if column.name == name] or [
        column for column in table.numeric if plain_name(name) in map(plain_name, (column.name, *column.labels))
    ]
    if not found:
        joined = re.compile(rf"^{re.escape(plain_name(name))}[\W_]+(.+)|(.+?)[\W_]+{re.escape(plain_name(name))}$")
        matches = ((column, joined.match(plain_name(column.name))) for column in table.numeric)
        found = [column._replace(labels=[match[1] or match[2]]) for column, match in matches if match]
        found = named(found, str(field)) if field is not None else closing_among(found)
        return found or named(table.numeric, name)
    if field is not None:
        return named(found, str(field))
    return found if len(found) == 1 else closing_among(found) or found


def _symbol_column(table: Table, names: list[str], taken: list[Column]) -> tuple[Column, list[str]] | None:
    """The column whose cells hold the most of the names, and those that it lacks; None if none holds any."""
    best: tuple[Column, list[str]] | None = None
    for column in table.columns:
        if column in taken or (column in table.numeric and not column.says(f"{selection.SYMBOL}|{selection.SERIES}")):
            continue
        present = selection.key_text(table, column)[table.rows].unique().to_pylist()
        absent = [name for name in names if not selection.matching(present, name)]
        if len(absent) < len(names if best is None else best[1]):
            best = column, absent
    return best


def options_by_asset(table: Table, options: Options, names: list[str]) -> dict[str, Options]:
    """How to read each asset alone: as a column of a wide table, or as some rows of a long one."""
    chosen = [column for name in options.conditions for column in named(table.columns, name)]
    if found := _symbol_column(table, names, chosen):
        if absent := found[1]:
            present = selection.key_text(table, found[0])[table.rows].unique().to_pylist()
            raise ValueError(
                f"no row has {absent[0]!r} in column {found[0].name!r}; pass --weights with some of "
                + selection.some(present)
            )
        key = found[0].name
        return {name: dataclasses.replace(options, where=options.conditions | {key: [name]}) for name in names}
    by_asset = {}
    for name in names:
        if len(columns := _columns_of(table, name, options.column)) != 1:
            field = f" with the field {options.column!r}" * (options.column is not None)
            problem = "several columns are" if columns else "no symbol and no column of numbers is"
            advice = "--column with the field, or " * bool(columns) + "--weights with names or positions"
            raise ValueError(f"{problem} named {name!r}{field}; pass {advice}: {listing(columns or table.numeric)}")
        is_unique = len(named(table.numeric, columns[0].name)) == 1
        by_asset[name] = dataclasses.replace(options, column=columns[0].name if is_unique else columns[0].position + 1)
    return by_asset


def _days_of(found: Observations) -> np.ndarray:
    return found.lines if found.moments is None else found.moments


def _label(day: Any) -> str:
    return label(day) if isinstance(day, np.datetime64) else f"row {day}"


def aligned(assets: dict[str, Observations]) -> tuple[dict[str, Observations], dict[str, list[str]]]:
    """Each asset on the days that all have; and for each, the days that were dropped because it lacks them."""
    pandas, (first, *others) = require("pandas", "data"), assets.values()
    for name, found in assets.items():
        if any(
            other is not found and other.column == found.column and other.lines[0] == found.lines[0]
            for other in assets.values()
        ):
            raise ValueError(f"--weights names the asset {name!r} twice, in two ways")
    if len({found.moments is None for found in assets.values()}) > 1:
        raise ValueError("some of the assets have dates and some have none, so they cannot be aligned")
    if all(
        np.array_equal(first.lines, other.lines) and np.array_equal(_days_of(first), _days_of(other))
        for other in others
    ):
        return assets, {}
    days = {name: pandas.Index(_days_of(found)) for name, found in assets.items()}
    for name, index in days.items():
        if not index.is_unique:
            raise ValueError(f"{name!r} has a date twice, so it cannot be aligned; pass --repeated first or last")
    shared = functools.reduce(pandas.Index.intersection, days.values())
    if len(shared) < 3:
        spans = "; ".join(
            f"{name!r} {_label(index.values[0])} to {_label(index.values[-1])}" for name, index in days.items()
        )
        needs = " (a long table needs a column of dates)" * (first.moments is None)
        raise ValueError(f"the assets share {len(shared)} days{needs}: {spans}")
    every = functools.reduce(pandas.Index.union, days.values())
    lacking = {name: list(map(_label, every.difference(index).values)) for name, index in days.items()}
    kept = {name: found.take(days[name].isin(shared)) for name, found in assets.items()}
    return kept, {name: missing for name, missing in lacking.items() if missing}


def dropped_days(lacking: dict[str, list[str]], kind: str) -> Iterator[str]:
    if lacking:
        count = len({day for days in lacking.values() for day in days})
        parts = [
            f"{name!r} lacks {', '.join(days)}"
            if len(days) <= _MOST_SHOWN
            else f"{name!r} lacks {len(days):,} ({', '.join(days[:3])}, ..., {days[-1]})"
            for name, days in list(lacking.items())[: 2 * _MOST_SHOWN]
        ] + [f"and {len(lacking) - 2 * _MOST_SHOWN} more assets lack some"] * (len(lacking) > 2 * _MOST_SHOWN)
        effect = (
            "a change across one counts as one period's" if kind in ("prices", "levels") else f"their {kind} are lost"
        )
        days = "1 day was" if count == 1 else f"{count:,} days were"
        yield f"{days} dropped, as not all assets have a value: {'; '.join(parts)}; {effect}"
