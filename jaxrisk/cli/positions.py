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
    data: dict[str, Any]

    @classmethod
    def of(cls, reading: Reading, level: float) -> "Positions":
        if reading.assets is None:
            return cls([], {})
        weights, measures = reading.account["weights"], {"var": risk.VaR(level), "es": risk.ES(level)}
        found: Any = risk.contributions(measures, reading.assets, weights, stderr=True)
        parts = {kind: np.stack([each.value, each.stderr], 1) for kind, each in found.items()}
        totals = {kind: each[:, 0].sum() for kind, each in parts.items()}

        def cells(i: int, kind: str) -> list[Any]:
            return [
                *map(float, parts[kind][i]),
                f"{100 * parts[kind][i, 0] / totals[kind]:.1f}%" if totals[kind] else None,
            ]

        rows = [[name, weight, *cells(i, "var"), *cells(i, "es")] for i, (name, weight) in enumerate(weights.items())]
        rows.append(["all", sum(weights.values()), totals["var"], "", "", totals["es"], "", ""])
        header = ["position", "weight", "VaR", "stderr", "share", "ES", "stderr", "share"]
        data = {
            name: {"weight": weight}
            | {kind: {"value": each[i, 0], "stderr": each[i, 1]} for kind, each in parts.items()}
            for i, (name, weight) in enumerate(weights.items())
        }
        return cls(
            [Table(header, rows, f"Contributions at {100 * level:g}%", [_NOTE], whole=True)], {"contributions": data}
        )
