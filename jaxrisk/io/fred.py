"""Interest rates from FRED's downloads, with no optional dependency."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxrisk.io.dates import read_dates
from jaxrisk.io.rows import read_sheet
from jaxrisk.io.table import find_table


def _read_series(path: Path) -> dict[np.datetime64, float]:
    table = find_table(read_sheet(path))
    columns = [
        column for column in table.columns if len(table.columns) == 1 or column.name.upper() == path.stem.upper()
    ]
    if table.date is None or len(columns) != 1:
        raise ValueError(f"expected a column of dates and one of rates named {path.stem}")
    unit = 1 if any("%" in row.at(columns[0].position) for row in table.rows) else 100
    rates: dict[np.datetime64, float] = {}
    for row, day, rate in zip(
        table.rows, read_dates(table.rows, table.date, None), table.values(columns[0], None), strict=True
    ):
        if rate is not None and rates.setdefault(np.datetime64(day, "D"), rate / unit) != rate / unit:
            raise ValueError(f"row {row.line} repeats a date with another rate")
    return rates


def read_rates(folder: Path, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The days on which every NAME.csv has a rate, in order, and the rates (days, series) as decimals."""
    series = []
    for path in (folder / f"{name}.csv" for name in names):
        try:
            series.append(_read_series(path))
        except FileNotFoundError:
            raise ValueError(f"{path} is missing; download the series {path.stem} from FRED as CSV") from None
        except ValueError as error:
            raise ValueError(f"{path}: {str(error).split('; ')[0]}; download it from FRED again") from None
    days = sorted(set.intersection(*map(set, series)))
    return np.array(days, "datetime64[D]"), np.array([[rates[day] for rates in series] for day in days])
