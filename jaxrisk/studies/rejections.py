"""What `power` returns."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrisk.backtests.report import TESTS
from jaxrisk.core.extras import require
from jaxrisk.reporting.tables import Listed, Table, number

if TYPE_CHECKING:
    import pandas as pd


class Power(Listed):
    """What `power` returns: how often each test rejects.

    `labels` holds the days and the parameters that tell the cells apart, each with their shape.
    """

    def __init__(
        self, fields: dict[str, np.ndarray], labels: dict[str, np.ndarray], significance: float, title: str
    ) -> None:
        self.pvalues = {name: fields[name] for name in TESTS if name in fields}
        self.labels = labels
        self.significance = significance
        self._title = title
        self.replications = count = fields["days"].shape[-1]
        self.rejection = {name: np.mean(pvalues < significance, -1) for name, pvalues in self.pvalues.items()}
        self.rejection_mcse = {name: np.sqrt(rate * (1 - rate) / count) for name, rate in self.rejection.items()}
        self.undefined = {name: np.isnan(pvalues).mean(-1) for name, pvalues in self.pvalues.items()}
        days = fields["days"].mean(-1)
        self.failures = 1 - days / labels["days"]
        with np.errstate(invalid="ignore", divide="ignore"):
            self.exceedance = fields["count"].mean(-1) / days
            # The rate is a ratio of two means, whose error follows from the delta method.
            residuals = fields["count"] - np.asarray(self.exceedance)[..., None] * fields["days"]
            self.exceedance_mcse = np.sqrt((residuals**2).mean(-1) / (count - 1)) / days

    def _rows(self) -> list[dict[str, Any]]:
        figures = {"rejection": self.rejection, "rejection_mcse": self.rejection_mcse, "undefined": self.undefined}
        return [
            {label: values[cell].item() for label, values in self.labels.items()}
            | {"test": name}
            | {figure: by_test[name][cell].item() for figure, by_test in figures.items()}
            for cell in np.ndindex(self.labels["days"].shape)
            for name in self.pvalues
        ]

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each number of days, cell and test."""
        return require("pandas", "data").DataFrame(self._rows())

    def _table(self) -> Table:
        def percent(rate: float, error: float | None = None) -> str:
            if np.isnan(rate):
                return "-"
            if error is None:
                return f"{100 * rate:.1f}"
            return f"{100 * rate:.1f} ± {100 * error:.1f}"

        rows = [
            [
                *(row[label] for label in self.labels),
                TESTS[row["test"]].label,
                percent(row["rejection"], row["rejection_mcse"]),
                percent(row["undefined"]),
            ]
            for row in self._rows()
        ]
        rates = ", ".join(f"{number(100 * rate, 3)}%" for rate in np.ravel(self.exceedance))
        notes = [f"± is the Monte Carlo error. VaR was exceeded on {rates} of the days."]
        if np.any(self.failures > 0):
            notes.append(f"The estimator failed on {np.mean(self.failures):.2%} of the days, which are skipped.")
        return Table([*self.labels, "test", "rejected, %", "no verdict, %"], rows, self._title, notes)
