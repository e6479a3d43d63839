"""A study's statistics, as arrays, as a printed table and for pandas."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrisk.core.extras import require
from jaxrisk.reporting.tables import render, with_error

if TYPE_CHECKING:
    import pandas as pd

_STATISTICS = ("mean", "bias", "rmse", "sd", "stderr", "coverage", "miss_above", "miss_below", "exceedance", "failures")


class Statistics(dict[str, np.ndarray]):
    """One estimator's statistics, by key or as attributes."""

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in self:
            raise AttributeError(f"no statistic {name!r}; there are {', '.join(self)}")
        return self[name]


class Summary(Mapping[str, Statistics]):
    """Maps each estimator's name to its statistics; see `Study.summary`."""

    def __init__(self, statistics: dict[str, Statistics], labels: dict[str, np.ndarray], title: str) -> None:
        self._statistics = statistics
        self._labels = labels
        self._title = title

    def __getitem__(self, name: str) -> Statistics:
        return self._statistics[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._statistics)

    def __len__(self) -> int:
        return len(self._statistics)

    def _rows(self) -> list[dict[str, Any]]:
        # A parameter that is named like a statistic, such as "mean", gets a prefix.
        labels = {f"law_{name}" if name in (*_STATISTICS, "truth") else name: v for name, v in self._labels.items()}
        return [
            {"estimator": name} | {key: array[cell].item() for key, array in (labels | columns).items()}
            for name, columns in self.items()
            for cell in np.ndindex(columns["mean"].shape)
        ]

    def to_pandas(self) -> "pd.DataFrame":
        """A DataFrame with one row for each estimator, n and cell."""
        return require("pandas", "data").DataFrame(self._rows())

    def __repr__(self) -> str:
        rows = self._rows()

        def is_empty(name: str) -> bool:
            return all(isinstance(row[name], float) and np.isnan(row[name]) for row in rows)

        names = [name for name in rows[0] if not name.endswith("_mcse") and not is_empty(name)]
        has_error = _STATISTICS[:-1]  # the failures are a plain count
        cells = (
            [with_error(row[name], row[f"{name}_mcse"]) if name in has_error else row[name] for name in names]
            for row in rows
        )
        return render(names, cells, self._title, "In brackets: the Monte Carlo error, in units of the last digits.")
