"""Several methods' backtests on one series, side by side."""

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from jax import Array

import jaxrisk as risk
from jaxrisk.backtests.alignment import over_horizon
from jaxrisk.backtests.report import Backtest, findings_of
from jaxrisk.backtests.statistics.outcome import Outcome
from jaxrisk.reporting.tables import Table, number

if TYPE_CHECKING:
    import pandas as pd

# One method's daily forecasts: of "var", of "es", and of VaR at each further level under that level's name.
MethodForecasts: TypeAlias = "dict[str, pd.Series]"

_FEWEST_DAYS = 20  # that do not overlap, for a confidence set


class MethodComparison(NamedTuple):
    """Each field is a dict by method.

    Both comparisons use the pinball loss of VaR. See Diebold and Mariano (1995), Comparing predictive accuracy; and
    Hansen, Lunde and Nason (2011), The model confidence set.
    """

    forecasts: dict[str, MethodForecasts]
    reports: dict[str, Backtest]
    versus: dict[str, Outcome]  # the Diebold-Mariano test against the first method
    confidence_set: dict[str, float]  # the p-value in the model confidence set; empty for one method or few days

    @classmethod
    def of(
        cls, losses: "pd.Series", forecasts: dict[str, MethodForecasts], reports: dict[str, Backtest], key: Array
    ) -> "MethodComparison":
        first, *others = reports
        var = {name: measures["var"] for name, measures in forecasts.items()}
        level, horizon = reports[first].level, reports[first].horizon
        versus = {name: risk.diebold_mariano(losses, var[name], var[first], level, horizon=horizon) for name in others}
        if not others:
            return cls(forecasts, reports, versus, {})
        realised = over_horizon(losses.to_numpy(), horizon)
        scores = np.stack([risk.pinball_loss(realised, forecast.to_numpy(), level) for forecast in var.values()], 1)
        scores = scores[np.isfinite(scores).all(1)]
        if len(scores) < _FEWEST_DAYS * horizon:
            return cls(forecasts, reports, versus, {})
        model_set = risk.model_confidence_set(scores, key=key, block=max(len(scores) ** 0.5, 4 * horizon))
        return cls(forecasts, reports, versus, dict(zip(var, model_set.pvalues.values(), strict=True)))

    def table(self) -> Table:
        rows = [
            [
                name,
                report.observations,
                report.exceedances,
                report.traffic_light,
                report.pinball,
                report.fissler_ziegel,
                *(number(getattr(self.versus.get(name), field, None), 3) for field in ("statistic", "pvalue")),
                number(self.confidence_set.get(name), 3),
                findings_of(report),
            ]
            for name, report in self.reports.items()
        ]
        header = ["method", "days", "exceedances", "light", "pinball", "Fissler-Ziegel", "DM", "DM p", "MCS p"]
        notes = [
            f"DM: Diebold-Mariano on the pinball loss against {next(iter(self.reports))}; negative is better.",
            "MCS: the 95% model confidence set on the pinball loss holds the methods with a p-value of 0.05 or more.",
        ]
        return Table([*header, "rejected by"], rows, "Side by side", notes, whole=True)
