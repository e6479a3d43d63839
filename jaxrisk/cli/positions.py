"""Each position's contribution to the risk of a portfolio that was read with `--weights`."""

from typing import Any, NamedTuple

import numpy as np

import jaxrisk as risk
from jaxrisk.io.reading import Reading
from jaxrisk.reporting.tables import Table

_NOTE = (
    "These are Euler's contributions to the whole sample's own VaR and ES over one period, whatever the method. "
    "Their standard errors take the days as independent. VaR's are those of a smoothed fit around the quantile, and so "
    "can be below the error of VaR itself."
)


class Positions(NamedTuple):
    """A table to print and what the JSON gains; both are empty for a single series."""

    tables: list[Table]
    data: dict[str, object]

    @classmethod
    def of(cls, reading: Reading, level: float) -> "Positions":
        if reading.assets is None:
            return cls([], {})
        weights = reading.account["weights"]
        measures = {"var": risk.VaR(level), "es": risk.ES(level)}
        estimates: Any = risk.contributions(measures, reading.assets, weights, stderr=True)
        # For each measure, a row of (value, stderr) for each position.
        figures = {kind: np.stack([estimate.value, estimate.stderr], 1) for kind, estimate in estimates.items()}
        totals = {kind: array[:, 0].sum() for kind, array in figures.items()}

        def cells(i: int, kind: str) -> list[object]:
            value, stderr = figures[kind][i]
            share = f"{100 * value / totals[kind]:.1f}%" if totals[kind] else None
            return [float(value), float(stderr), share]

        rows = [[name, weight, *cells(i, "var"), *cells(i, "es")] for i, (name, weight) in enumerate(weights.items())]
        rows.append(["all", sum(weights.values()), totals["var"], "", "", totals["es"], "", ""])
        header = ["position", "weight", "VaR", "stderr", "share", "ES", "stderr", "share"]
        table = Table(header, rows, f"Contributions at {100 * level:g}%", [_NOTE], whole=True)
        data = {}
        for i, (name, weight) in enumerate(weights.items()):
            by_measure = {kind: {"value": array[i, 0], "stderr": array[i, 1]} for kind, array in figures.items()}
            data[name] = {"weight": weight, **by_measure}
        return cls([table], {"contributions": data})
