"""Forecasts against the losses that followed."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.backtests.alignment import aligned
from jaxrisk.backtests.arguments import ForecastLike, horizon_of, numbers_of
from jaxrisk.core.types import Data
from jaxrisk.data.labels import is_pandas
from jaxrisk.plots.axes import axes_or_new, day_axis, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def exceedances(
    losses: Data,
    var: ForecastLike,
    *,
    es: ForecastLike | None = None,
    label: str = "VaR",
    ax: "Axes | None" = None,
    horizon: int = 1,
) -> "Axes":
    """One series of losses (positive is bad), its VaR forecast, and a mark on each day with loss > VaR.

    Args:
        losses: of shape (days,). A pandas index labels the days.
        var: the forecasts, positive for a loss: one number, or one for each day; or a forecast from `rolling`.
        es: ES forecasts to draw too, like `var`.
        label: the name of `var` in the legend.
        ax: the matplotlib axes to draw on; by default new ones.
        horizon: the days that each forecast covers, over which the losses are summed as in `backtest`.

    Returns:
        The axes.

    >>> import jaxrisk as risk
    >>> ax = risk.plots.exceedances([0.5, 2.0, -1.0], [1.0, 1.0, 1.2])
    >>> ax.get_legend().get_texts()[-1].get_text()
    'exceedances: 1 of 3'

    Reference:
        docs/backtesting.md.
    """
    horizon = horizon_of(var, horizon)
    forecasts = {"var": numbers_of(var, "var", "VaR", None, horizon)}
    if es is not None:
        forecasts["es"] = numbers_of(es, "es", "ES", None, horizon)
    arrays, used = aligned(losses, forecasts, horizon)
    loss, limit, *shortfall = (np.where(used, array, np.nan) for array in arrays)
    if loss.ndim != 1:
        raise ValueError(f"losses must be one series, got shape {loss.shape}; plot each column in turn")
    ax = axes_or_new(ax)
    days = day_axis(losses.index if is_pandas(losses) else None, len(loss))
    beyond = loss > limit
    ax.plot(days, loss, color="0.7", linewidth=0.5, label="loss")
    ax.plot(days, limit, color="C0", linewidth=0.9, label=plain(label), zorder=3)
    for forecast in shortfall:
        ax.plot(days, forecast, color="C1", linewidth=0.6, alpha=0.6, label="ES", zorder=2.5)  # under VaR
    ax.plot(
        days[beyond],
        loss[beyond],
        "o",
        color="C3",
        markersize=3,
        zorder=4,
        label=f"exceedances: {beyond.sum()} of {np.sum(~np.isnan(loss))}",
    )
    ax.set_ylabel("loss" if horizon == 1 else f"loss over {horizon} days")
    ax.margins(y=0.12)  # room for the legend
    ax.legend(loc="lower left", ncols=4, fontsize="small")
    return ax
