"""Reading a large file of prices."""

import atexit
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxrisk as risk
from benchmarks.harness import Peer, Race

BARS, PARTS = 2_000_000, 100


def _write_minute_bars(path: Path) -> None:
    """In parts, so that the process's peak memory is the reader's."""
    prices = 150 * np.exp(np.cumsum(2e-4 * np.random.default_rng(0).standard_normal(BARS)))
    minutes = pd.date_range("2020-01-01", periods=BARS, freq="min", name="Date")
    for part in np.split(np.arange(BARS), PARTS):
        bars = pd.Series(prices[part], minutes[part], name="Close")
        bars.to_csv(path, mode="a", header=not part[0], float_format="%.4f")


def minute_bars() -> Race:
    folder = tempfile.TemporaryDirectory()
    atexit.register(folder.cleanup)
    path = Path(folder.name, "bars.csv")
    _write_minute_bars(path)

    def agree(ours: Any, theirs: Any) -> None:
        np.testing.assert_allclose(ours, -np.diff(np.log(theirs["Close"])), atol=1e-14)
        np.testing.assert_array_equal(ours.index, theirs.index[1:])

    return Race(
        lambda: risk.read_losses(path),
        [Peer("pandas.read_csv", "plain", lambda: pd.read_csv(path, index_col="Date", parse_dates=["Date"]))],
        agree,
    )


RACES = {"read 2,000,000 minute bars, 58 MB": minute_bars}
