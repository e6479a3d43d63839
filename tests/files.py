"""One series, and ways to write it to a file, for the reader's tests."""

import numpy as np
import pandas as pd

_RNG = np.random.default_rng(0)
DAYS = pd.bdate_range("2021-01-04", periods=120)
HOURS = pd.date_range("2021-01-11", periods=120, freq="h")
MONTHS = pd.date_range("1995-01-01", periods=120, freq="MS")
PRICES, OTHER = np.round([[100], [37]] * np.exp(np.cumsum(0.01 * _RNG.standard_normal((2, 120)), 1)), 2)
RETURNS = np.round(4 * _RNG.standard_normal(120), 2)
CLAIMS = np.round(_RNG.lognormal(6, 1, 120), 2)


def log_losses(prices):
    return -np.diff(np.log(prices))


def rows(*columns, sep=",", date="%Y-%m-%d"):
    """Lines of text from columns; a string stands for itself in every row."""
    size = min(len(column) for column in columns if not isinstance(column, str))
    columns = [
        [each] * size if isinstance(each, str) else each.strftime(date) if isinstance(each, pd.DatetimeIndex) else each
        for each in columns
    ]
    return [sep.join(map(str, cells)) for cells in zip(*columns, strict=False)]


def reader(folder):
    from jaxrisk.io.losses import read_losses

    def read(content, **flags):
        (folder / "file").write_bytes(content if isinstance(content, bytes) else "\n".join(content).encode())
        return read_losses(folder / "file", **flags)

    return read
