"""Taking what `rolling` returns in the place of numbers. It knows its measure, its level and its horizon."""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxrisk.backtests.alignment import single_level
from jaxrisk.backtests.forecast import Forecast, target_of
from jaxrisk.backtests.roles import Target, roles_of
from jaxrisk.core.types import Data
from jaxrisk.data.inputs import as_count

ForecastLike: TypeAlias = Data | Forecast


class Forecasts(NamedTuple):
    """The numbers that a backtest tests."""

    var: Data
    es: Data | None
    other_levels: dict[float, Data]
    level: float
    horizon: int


def numbers_of(forecast: ForecastLike, name: str, kind: str, level: float | None, horizon: int) -> Data:
    """The values of a forecast, which must be of this `kind`, `level` and `horizon` as far as it knows."""
    if not isinstance(forecast, Forecast):
        return forecast
    target = target_of(forecast)
    advice = "; to test it as that all the same, pass its .value"
    if target.kind not in (None, kind):
        raise ValueError(f"{name} forecasts {target.kind}, where {kind} is needed{advice}")
    if target.kind and level is not None and not math.isclose(np.asarray(target.level).item(), level, rel_tol=1e-7):
        raise ValueError(f"{name} is a forecast at the level {target.level}, and not at {level:g}{advice}")
    if target.horizon not in (None, horizon):
        raise ValueError(f"{name} is a forecast with horizon={target.horizon}, and not {horizon}{advice}")
    return forecast.value


def horizon_of(forecast: ForecastLike, horizon: int) -> int:
    """The caller's horizon, unless that is the default of one day and the forecast knows its own."""
    horizon = as_count(horizon, "horizon")
    if horizon == 1 and isinstance(forecast, Forecast):
        return target_of(forecast).horizon or 1
    return horizon


def level_of(forecast: ForecastLike, level: float | None) -> float:
    """The caller's level, or else that of a forecast of VaR or ES."""
    if level is not None:
        return single_level(level)
    target = target_of(forecast) if isinstance(forecast, Forecast) else Target()
    if not target.kind or target.level is None:
        raise TypeError("pass level=, such as 0.99; only what rolling returns for a VaR knows its own")
    return single_level(target.level)


def forecasts_of(
    var: ForecastLike | Mapping[str, Forecast],
    es: ForecastLike | None,
    other_levels: Mapping[float, ForecastLike] | None,
    level: float | None,
    horizon: int,
) -> Forecasts:
    """From the arguments of `backtest`. A dict of forecasts is sorted into the VaR, the ES and the other levels."""
    if not isinstance(other_levels, Mapping | None):
        raise TypeError("other_levels must be a dict of VaR forecasts by level, such as {0.995: forecast.value}")
    others = dict(other_levels or {})
    if isinstance(var, Mapping):
        if not var or not all(isinstance(forecast, Forecast) for forecast in var.values()):
            raise TypeError("a dict as var must hold forecasts, as rolling returns them for a dict of measures")
        forecasts = list(var.values())
        roles, levels = roles_of({name: target_of(forecast) for name, forecast in var.items()}, level)
        others = {at: forecasts[i] for at, i in zip(levels[1:], roles.others, strict=True)} | others
        if es is None and roles.es is not None:
            es = forecasts[roles.es]
        var = forecasts[roles.var]
    level = level_of(var, level)
    horizon = horizon_of(var, horizon)
    return Forecasts(
        var=numbers_of(var, "var", "VaR", level, horizon),
        es=None if es is None else numbers_of(es, "es", "ES", level, horizon),
        other_levels={
            at: numbers_of(forecast, f"other_levels[{at}]", "VaR", at, horizon) for at, forecast in others.items()
        },
        level=level,
        horizon=horizon,
    )
