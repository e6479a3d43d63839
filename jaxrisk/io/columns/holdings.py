"""The assets that `--weights` names, in a wide or a long table, and the days that they share."""

import dataclasses
import functools
import re
from collections.abc import Iterator

import numpy as np

from jaxrisk.core.extras import require
from jaxrisk.io.columns.meaning import closing_among
from jaxrisk.io.columns.observations import Observations, label
from jaxrisk.io.layout import selection
from jaxrisk.io.layout.table import Column, FileTable, listing, named, plain_name
from jaxrisk.io.options import Options

_MOST_SHOWN = 5


def _columns_of(table: FileTable, name: str, field: str | int | None) -> list[Column]:
    """Those that are named for the asset, as "AAPL" or "AAPL.Close" is; of several, the `field` or the close."""
    plain = plain_name(name)
    columns = [column for column in table.numeric if column.name == name]
    if not columns:
        columns = [column for column in table.numeric if plain in map(plain_name, (column.name, *column.labels))]
    if columns:
        if field is not None:
            return named(columns, str(field))
        return columns if len(columns) == 1 else closing_among(columns) or columns

    # A name may join the asset and a field, in either order. The field then serves as the column's label.
    joined = re.compile(rf"^{re.escape(plain)}[\W_]+(.+)|(.+?)[\W_]+{re.escape(plain)}$")
    matches = ((column, joined.match(plain_name(column.name))) for column in table.numeric)
    columns = [column._replace(labels=[match[1] or match[2]]) for column, match in matches if match]
    columns = closing_among(columns) if field is None else named(columns, str(field))
    # Among columns such as the tenors 1, 2 and 5, a number that names none of them is no position.
    if columns or any(column.name.isdecimal() for column in table.numeric):
        return columns
    return named(table.numeric, name)


def _symbol_column(table: FileTable, names: list[str]) -> tuple[Column, list[str]] | None:
    """The column whose cells hold the most of the names, and those that it lacks; None if none holds any."""
    best: tuple[Column, list[str]] | None = None
    for column in table.columns:
        if column in table.numeric and not column.says(f"{selection.SYMBOL}|{selection.SERIES}"):
            continue
        present = selection.key_text(table, column)[table.rows].unique().to_pylist()
        absent = [name for name in names if not selection.matching(present, name)]
        if len(absent) < len(names if best is None else best[1]):
            best = column, absent
    return best


def options_by_asset(table: FileTable, options: Options, names: list[str]) -> dict[str, Options]:
    """How to read each asset alone: as a column of a wide table, or as some rows of a long one."""
    is_wide = set(names) <= {column.name for column in table.numeric}
    symbols = None if is_wide else _symbol_column(table, names)
    if symbols:
        key, absent = symbols
        if any(key in named(table.columns, name) for name in options.conditions):
            raise ValueError(f"--weights chooses the rows of column {key.name!r}, so leave that out of --where")
        if absent:
            present = selection.key_text(table, key)[table.rows].unique().to_pylist()
            raise ValueError(
                f"no row has {absent[0]!r} in column {key.name!r}; pass --weights with some of "
                + selection.some(present)
            )
        return {name: dataclasses.replace(options, where=options.conditions | {key.name: [name]}) for name in names}
    by_asset = {}
    for name in names:
        columns = _columns_of(table, name, options.column)
        if len(columns) != 1:
            field = "" if options.column is None else f" with the field {options.column!r}"
            problem = "no symbol and no column of numbers is"
            advice = "--weights with names or positions"
            if columns:
                problem = "several columns are"
                advice = f"--column with the field, or {advice}"
            raise ValueError(f"{problem} named {name!r}{field}; pass {advice}: {listing(columns or table.numeric)}")
        is_unique = len(named(table.numeric, columns[0].name)) == 1
        by_asset[name] = dataclasses.replace(options, column=columns[0].name if is_unique else columns[0].position + 1)
    return by_asset


def _days_of(observed: Observations) -> np.ndarray:
    """What the assets are aligned by: their dates, or else their lines in the file."""
    return observed.lines if observed.moments is None else observed.moments


def _label(day: np.datetime64 | np.integer) -> str:
    return label(day) if isinstance(day, np.datetime64) else f"row {day}"


def aligned(assets: dict[str, Observations]) -> tuple[dict[str, Observations], dict[str, list[str]]]:
    """Each asset on the days that all have; and for each, the days that were dropped because it lacks them."""
    pandas = require("pandas", "data")
    first, *others = assets.values()
    for name, observed in assets.items():
        if any(
            other is not observed and other.column == observed.column and other.lines[0] == observed.lines[0]
            for other in assets.values()
        ):
            raise ValueError(f"--weights names the asset {name!r} twice, in two ways")
    if len({observed.moments is None for observed in assets.values()}) > 1:
        raise ValueError("some of the assets have dates and some have none, so they cannot be aligned")
    if all(
        np.array_equal(first.lines, other.lines) and np.array_equal(_days_of(first), _days_of(other))
        for other in others
    ):
        return assets, {}
    days = {name: pandas.Index(_days_of(observed)) for name, observed in assets.items()}
    for name, index in days.items():
        if not index.is_unique:
            raise ValueError(f"{name!r} has a date twice, so it cannot be aligned; pass --repeated first or last")
    shared = functools.reduce(pandas.Index.intersection, days.values())
    if len(shared) < 3:
        spans = "; ".join(
            f"{name!r} {_label(index.values[0])} to {_label(index.values[-1])}" for name, index in days.items()
        )
        needs = " (a long table needs a column of dates)" if first.moments is None else ""
        raise ValueError(f"the assets share {len(shared)} days{needs}: {spans}")
    every = functools.reduce(pandas.Index.union, days.values())
    lacking = {name: list(map(_label, every.difference(index).values)) for name, index in days.items()}
    kept = {name: observed.take(days[name].isin(shared)) for name, observed in assets.items()}
    return kept, {name: missing for name, missing in lacking.items() if missing}


def dropped_days(lacking: dict[str, list[str]], shared: int, kind: str) -> Iterator[str]:
    """A notice of the days that `aligned` dropped, if there are any."""
    if not lacking:
        return
    entries = []
    for name, days in list(lacking.items())[: 2 * _MOST_SHOWN]:
        if len(days) <= _MOST_SHOWN:
            entries.append(f"{name!r} lacks {', '.join(days)}")
        else:
            entries.append(f"{name!r} lacks {len(days):,} ({', '.join(days[:3])}, ..., {days[-1]})")
    if len(lacking) > 2 * _MOST_SHOWN:
        entries.append(f"and {len(lacking) - 2 * _MOST_SHOWN} more assets lack some")
    count = len({day for days in lacking.values() for day in days})
    subject = "1 day was" if count == 1 else f"{count:,} days were"
    effect = "a change across one counts as one period's" if kind in ("prices", "levels") else f"their {kind} are lost"
    yield f"{subject} dropped and {shared:,} kept, as not all assets have a value: {'; '.join(entries)}; {effect}"


def fields_of(assets: dict[str, Observations]) -> dict[str, str]:
    """For each asset what else its column's name says, such as "Close"; or all that name, if it is not the asset's."""

    def field(name: str, column: str) -> str:
        asset = re.escape(name)
        return re.sub(rf"^{asset}([\W_]+|$)|[\W_]+{asset}$", "", column, flags=re.IGNORECASE)

    return {name: field(name, observed.column.name) for name, observed in assets.items()}


def weighting_notices(weights: dict[str, float], assets: dict[str, Observations], kind: str) -> Iterator[str]:
    """Notices of weights that do not sum to 0 or 1, and of assets whose columns are not alike."""
    total = sum(weights.values())
    fields = fields_of(assets)
    if kind in ("prices", "returns") and min(abs(total), abs(total - 1)) > 0.005:
        yield f"the weights sum to {total:g}, not 1; they are used as they are, as amounts of money and not of shares"
    if len({"adj" in field.casefold() for field in fields.values()}) > 1:
        yield "some assets are read from adjusted prices and some are not; pass --column with a field that all have"
    sizes = {name: np.abs(observed.values).mean() for name, observed in assets.items() if observed.values.any()}
    if kind == "returns" and sizes and max(sizes.values()) > 30 * min(sizes.values()):
        large = max(sizes, key=sizes.__getitem__)
        small = min(sizes, key=sizes.__getitem__)
        yield f"the returns of {large!r} are far larger than those of {small!r}; are only some in percent?"
    if kind == "returns" and (logs := [name for name in sizes if is_logarithmic(assets[name])]):
        if max(sizes[name] for name in logs) > 0.2:
            raise ValueError(f"{logs[0]!r} seems to hold log returns in percent; divide them by 100 to weight them")
        yield f"by their names {', '.join(map(repr, logs))} hold log returns, which were made simple to be weighted"


def is_logarithmic(observed: Observations) -> bool:
    """Whether the column's name says that it holds log returns. A bare LN does not: it stands for London's exchange."""
    return observed.column.says(r"(\b|^)(log|ln)\W?(ret|diff|change|\()|logarith|\(log\)")
