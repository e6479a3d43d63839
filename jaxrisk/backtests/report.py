"""The result of a backtest, and its table."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxrisk.backtests.statistics.outcome import HEADER, INCONCLUSIVE, Outcome, cells_of
from jaxrisk.core.extras import require
from jaxrisk.reporting.tables import Listed, Table, number

if TYPE_CHECKING:
    import pandas as pd


class Wording(NamedTuple):
    label: str  # a test's printed name
    meaning: str  # what its rejection says


# Every test, in the order of the tables. Each is a field of `Backtest` too.
TESTS = {
    "kupiec": Wording("Kupiec", "too {direction} exceedances"),
    "binomial": Wording("exact binomial", "too {direction} exceedances"),
    "independence": Wording("independence", "exceedances depend on the day before"),
    "conditional_coverage": Wording("conditional coverage", "wrong rate, or clustered"),
    "duration": Wording("duration", "the waits between exceedances have memory"),
    "dynamic_quantile": Wording("dynamic quantile", "exceedances can be foreseen"),
    "exceedance_residuals": Wording("ES residuals", "ES is too low"),
    "acerbi_szekely": Wording("Acerbi-Székely Z2", "ES is too low"),
    "es_regression": Wording("ES regression", "ES is too low or too high, throughout or on some days"),
    "multinomial": Wording("multinomial", "the rate is wrong at some of the levels"),
}

_ASYMPTOTIC = "The p-values are asymptotic: they need many exceedances. With few, pass pvalues='exact'."
_EXACT = "The p-values are exact: they hold for this number of days, not only for a long series."
_TAIL = "Those of the ES tests also rest on the shape of the tail, which the forecasts leave open."
_OVERLAP = "The forecasts overlap, so each test is run on {} sub-series that do not, and their p-values are combined."


@dataclasses.dataclass(frozen=True, repr=False)
class Backtest(Listed):
    """What `backtest` returns. With several series every figure is an array over them."""

    level: float
    _names: list[str] | None
    # Python's own numbers and strings for a lone series, and otherwise arrays.
    observations: Any
    skipped: Any
    exceedances: Any
    expected: Any
    acceptance_region: tuple[Any, Any]
    traffic_light: Any
    pinball: Any
    fissler_ziegel: Any
    kupiec: Outcome
    binomial: Outcome
    independence: Outcome
    conditional_coverage: Outcome
    duration: Outcome
    dynamic_quantile: Outcome
    exceedance_residuals: Outcome | None
    acerbi_szekely: Outcome | None
    es_regression: Outcome | None = None
    multinomial: Outcome | None = None
    horizon: int = 1
    pvalues: str = "asymptotic"

    def _series(self) -> list[tuple[str, "Backtest"]]:
        """The name and the report of each series on its own."""
        settings = {"level": self.level, "_names": None, "horizon": self.horizon, "pvalues": self.pvalues}
        figures: dict[str, Any] = {name: value for name, value in vars(self).items() if name not in settings}
        columns = list(np.ndindex(np.shape(self.observations)))
        names = self._names or [", ".join(map(str, column)) for column in columns]
        return [
            (name, Backtest(**settings | jax.tree.map(lambda a, at=column: np.asarray(a)[at].item(), figures)))
            for name, column in zip(names, columns, strict=True)
        ]

    def _rejections(self) -> list[str]:
        return [TESTS[name].label for name, outcome in outcomes_of(self).items() if outcome.reject]

    def _inconclusive(self) -> list[str]:
        return [name for name, outcome in outcomes_of(self).items() if outcome.reason.startswith(INCONCLUSIVE)]

    def _findings(self) -> str:
        inconclusive = [f"{TESTS[name].label} {INCONCLUSIVE}" for name in self._inconclusive()]
        return "; ".join(filter(None, [", ".join(self._rejections()), *inconclusive])) or "none"

    def to_pandas(self) -> "pd.DataFrame":
        """A DataFrame with one row for each series, each test's statistic and p-value, and those `inconclusive`."""
        plain = ("observations", "skipped", "exceedances", "expected", "traffic_light", "pinball", "fissler_ziegel")
        rows = [
            {name: getattr(report, name) for name in plain}
            | {
                f"{name}_{part}": getattr(outcome, part)
                for name, outcome in outcomes_of(report).items()
                for part in ("statistic", "pvalue")
            }
            | {INCONCLUSIVE: ", ".join(report._inconclusive())}
            for _, report in self._series()
        ]
        return require("pandas", "data").DataFrame(rows, index=self._names)

    def _notes(self) -> list[str]:
        notes = [_EXACT if self.pvalues == "exact" else _ASYMPTOTIC]
        if self.pvalues == "exact" and self.fissler_ziegel is not None:
            notes.append(_TAIL)
        if self.horizon > 1:
            notes.append(_OVERLAP.format(self.horizon))
        return notes

    def _table(self) -> Table:
        title = f"Backtest at {100 * self.level:g}%"
        if self.horizon > 1:
            title += f" over {self.horizon} days"
        return self._table_by_series(title) if np.ndim(self.observations) else self._table_by_test(title)

    def _table_by_series(self, title: str) -> Table:
        fields = ("observations", "exceedances", "expected", "traffic_light", "pinball")
        rows = [
            [name, *(getattr(report, field) for field in fields), findings_of(report)]
            for name, report in self._series()
        ]
        header = ["series", "days", "exceedances", "expected", "light", "pinball", "rejected by"]
        return Table(header, rows, title, self._notes())

    def _table_by_test(self, title: str) -> Table:
        title += f": {self.exceedances} exceedances in {self.observations} days ({self.skipped} skipped), "
        title += f"{self.expected:.1f} expected; "
        if self.horizon == 1:
            title += "Kupiec accepts {} to {}; ".format(*self.acceptance_region)
        title += f"traffic light {self.traffic_light}"
        rows = [
            [TESTS[name].label, *cells_of(outcome, f"rejected: {meaning_of(self, name)}")]
            for name, outcome in outcomes_of(self).items()
        ]
        scores = f"Mean scores (lower is better): pinball {number(self.pinball)}"
        if self.fissler_ziegel is not None:
            scores += f", Fissler-Ziegel {number(self.fissler_ziegel)}"
        return Table(["test", *HEADER], rows, title, [scores, *self._notes()])


Report = Backtest  # the name in pickles of earlier releases


def outcomes_of(report: Backtest) -> dict[str, Outcome]:
    """The outcomes of the tests that were run."""
    return {name: getattr(report, name) for name in TESTS if getattr(report, name) is not None}


def findings_of(report: Backtest) -> str:
    """The tests of one series that reject, and those that are inconclusive."""
    return report._findings()


def meaning_of(report: Backtest, test: str) -> str:
    """What the rejection by this test says of one series."""
    return TESTS[test].meaning.format(direction="many" if report.exceedances > report.expected else "few")
