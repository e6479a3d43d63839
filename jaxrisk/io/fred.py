"""Interest rates from FRED's downloads, with no optional dependency."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxrisk.io.files import delimited
from jaxrisk.io.files.archives import read_bytes
from jaxrisk.io.parsing import numbers, text
from jaxrisk.io.parsing.cells import Cells, clean
from jaxrisk.io.timestamps.dates import Dates


def _read_series(path: Path) -> dict[np.datetime64, float]:
    """One series' rates by day, as decimals. Days without a rate are left out."""
    content, delimiter = delimited.dialect(text.decode(read_bytes(path)[0]), None)
    lines, written = delimited.split_rows(content, delimiter)
    rows = [list(map(clean, row)) for row in written]
    date_cells = Cells.of_strings([row[0] for row in rows])
    style = "yyyymmdd" if "1" * 8 in date_cells.shapes else "serial"  # as a spreadsheet may have saved it again
    dated = np.flatnonzero(Dates(date_cells, style).written)
    names = []
    if len(dated) and dated[0]:  # the header stands above the first date
        names = [name.upper() for name in rows[dated[0] - 1]]
    is_named = path.stem.upper() in names[1:]
    if not len(dated) or (not is_named and any(any(rows[i][2:]) for i in dated)):
        raise ValueError(f"expected a column of dates and one of rates named {path.stem}")
    position = names.index(path.stem.upper(), 1) if is_named else 1
    # The slice gives an empty cell for a row that ends early.
    body = [i for i in range(dated[0], dated[-1] + 1) if not numbers.is_marker("".join(rows[i][position:][:1]))]
    if not body:
        raise ValueError("it holds no rates")
    cells = Cells.of_strings([rows[i][position] for i in body])
    values = numbers.parse(cells, numbers.decimal_mark(cells, (), delimiter)) / 100
    days = Dates(date_cells.take(np.array(body)), style).moments(np.take(lines, body), None).astype("datetime64[D]")
    rates: dict[np.datetime64, float] = {}
    for i, day, rate in zip(body, days, values, strict=True):
        if np.isnan(rate):
            raise ValueError(f"row {lines[i]} has {rows[i][position]!r}, which is not a finite number")
        if rates.setdefault(day, rate) != rate:
            raise ValueError(f"row {lines[i]} repeats a date with another rate")
    return rates


def read_rates(folder: Path, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The days on which every NAME.csv has a rate, in order, and the rates (days, series) as decimals."""
    series = []
    for name in names:
        path = folder / f"{name}.csv"
        try:
            series.append(_read_series(path))
        except FileNotFoundError:
            raise ValueError(f"{path} is missing; download the series {path.stem} from FRED as CSV") from None
        except ValueError as error:
            raise ValueError(f"{path}: {str(error).split('; ')[0]}; download it from FRED again") from None
    days = sorted(set.intersection(*map(set, series)))
    return np.array(days, "datetime64[D]"), np.array([[rates[day] for rates in series] for day in days])
