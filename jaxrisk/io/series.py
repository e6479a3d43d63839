"""The command line's reader, for Python."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from jaxrisk.io.options import Codes, Weights, Where

if TYPE_CHECKING:
    import pandas


def read_losses(
    path: str | os.PathLike[str],
    *,
    column: str | int | None = None,
    kind: str | None = None,
    short: bool = False,
    table: int | None = None,
    where: Where | None = None,
    missing: Codes | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    repeated: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    weights: Weights | None = None,
) -> "pandas.Series":
    """Read one column of a CSV, Excel or Parquet file, packed or not, as losses in time order.

    Prices become −log(Pₜ/Pₜ₋₁), levels become Xₜ₋₁ − Xₜ, and returns change sign. The keywords are the command line's
    flags, and messages name them so: `--date-order` is `date_order`. What the file leaves open raises `ValueError`.
    What is left out or looks wrong, such as a total row or a split, is a `UserWarning`. Needs the `data` extra.

    Args:
        path: The file, of up to 100 MB after unpacking.
        column: A name, or a position from 1. By default the only column of numbers, or the close.
        kind: "prices", "returns", "losses" or "levels". By default the column's name or values tell.
        short: Whether the position is short, which changes the sign of every loss.
        table: Which of the file's tables, from 1. By default the first.
        where: The rows to keep, as "NAME=VALUE", a list of such, or a dict from names to a value or a list of values.
        missing: A code for a missing value, or a list of them. "none" keeps the usual codes, such as −999, as values.
        date_order: "ymd", "dmy" or "mdy".
        decimal: The decimal mark, "." or ",".
        repeated: Which rows of a repeated date to keep: "first", "last" or "all".
        delimiter: The character between cells.
        encoding: The text's encoding, such as "cp1252".
        sheet: A workbook's sheet, or a file in a zip archive.
        weights: A portfolio, as a dict or as "NAME=0.6,NAME=0.4", over columns or over the symbols of a long table.
            Its loss is minus the weighted sum of simple returns, on the days that all its assets have.

    Returns:
        A float64 pandas Series of shape (observations,), in which positive is a loss; prices and levels give one loss
        fewer than they have rows. Its index is the dates, or else the rows' numbers in the file, and its
        `attrs["input"]` says what was read.

    Example:
        >>> import pathlib, tempfile, jaxrisk as risk
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "prices.csv")
        ...     _ = path.write_text("Date,Close\\n2024-01-04,99\\n2024-01-03,98\\n2024-01-02,100\\n")
        ...     losses = risk.read_losses(path, column="Close")
        >>> losses.round(4).tolist(), str(losses.index[0].date())
        ([0.0202, -0.0102], '2024-01-03')

    Reference:
        docs/files.md lists what is detected, and every warning.
    """
    flags = {name: value for name, value in locals().items() if name != "path"}
    from jaxrisk.io import losses  # only those who read a file pay for importing the reader

    reading = losses.read_losses(Path(path).expanduser(), **flags).announced()
    reading.losses.attrs["input"] = reading.account
    return reading.losses
