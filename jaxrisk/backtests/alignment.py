"""Lining forecasts up with losses."""

import functools
from collections.abc import Collection, Mapping

import numpy as np

from jaxrisk.core.pytree import is_traced
from jaxrisk.core.types import Data, Number
from jaxrisk.data.inputs import as_probability, host_floats, warn
from jaxrisk.data.labels import is_pandas, require_date_order


def _on_index_of(losses: object, forecast: object, name: str) -> object:
    """The forecast with the days and the columns of the losses, if both are pandas objects."""
    if not (is_pandas(losses) and is_pandas(forecast)):
        return forecast
    table = forecast
    if not table.index.equals(losses.index):
        if not (table.index.is_unique and losses.index.is_unique):
            raise ValueError(
                f"{name} and losses have different indexes with repeated labels, so they cannot be aligned"
            )
        table = table.reindex(losses.index)
    if losses.ndim == table.ndim == 2 and not table.columns.equals(losses.columns):
        if missing := list(losses.columns.difference(table.columns)):
            raise ValueError(f"{name} has no column for {missing}")
        table = table[losses.columns]
    return table


def over_horizon(losses: np.ndarray, horizon: int) -> np.ndarray:
    """Entry t is the sum of the losses from day t on."""
    if horizon > len(losses):
        raise ValueError(f"horizon is {horizon}, but losses has only {len(losses)} days")
    sums = np.full(losses.shape, np.nan)
    with np.errstate(invalid="ignore"):
        sums[: len(losses) - horizon + 1] = np.lib.stride_tricks.sliding_window_view(losses, horizon, 0).sum(-1)
    return sums


def aligned(
    losses: Data, forecasts: Mapping[str, Data], horizon: int = 1, optional: Collection[str] = ()
) -> tuple[list[np.ndarray], np.ndarray]:
    """The losses over the horizon and each forecast, as float64 views of one shape; and the days that can be used.

    Those are the days on which nothing is NaN but the forecasts that are `optional`.
    """
    if is_traced(losses, forecasts):
        raise TypeError("a backtest makes its report on the host; call it outside jit, vmap and grad")
    require_date_order(losses, "losses")
    arrays = [host_floats(losses, "losses").astype(float, copy=False)]
    if arrays[0].ndim == 0 or not arrays[0].size:
        raise ValueError("losses must hold at least one day, on axis 0")
    if horizon > 1:
        arrays[0] = over_horizon(arrays[0], horizon)
    for name, forecast in forecasts.items():
        if hasattr(forecast, "stderr") and hasattr(forecast, "ok"):
            raise TypeError(f"{name} must be a forecast for each day: pass what rolling returns, or a .value")
        array = host_floats(_on_index_of(losses, forecast, name), name).astype(float, copy=False)
        shorter, longer = sorted([array.shape, arrays[0].shape], key=len)
        if shorter != longer[: len(shorter)]:
            raise ValueError(
                f"{name} has shape {array.shape} and losses {arrays[0].shape}; they must line up day by day"
            )
        arrays.append(array)
    rank = max(array.ndim for array in arrays)
    arrays = [array.reshape(array.shape + (1,) * (rank - array.ndim)) for array in arrays]
    needed = (array for array, name in zip(arrays, ["losses", *forecasts], strict=True) if name not in optional)
    missing = functools.reduce(np.logical_or, map(np.isnan, needed))
    used, *arrays = np.broadcast_arrays(~missing, *arrays)
    if not used.any():
        raise ValueError("no day has both a loss and a forecast; check the window, and that the indexes overlap")
    if missing.any():
        _warn_of_gaps(arrays[0], used)
    return arrays, used


def _warn_of_gaps(losses: np.ndarray, used: np.ndarray) -> None:
    """The days before a series' first forecast are no gap, nor are those after its last loss, as after a delisting."""
    start = used.argmax(0)
    stop = len(used) - np.isnan(losses[::-1]).argmin(0)
    gaps = np.sum((stop - start - used.sum(0)) * used.any(0))
    if gaps:
        warn(f"{gaps} days after the first forecast have no loss or no forecast, and are skipped")


def single_level(level: Number) -> float:
    if np.ndim(level):
        raise ValueError("level must be a single number; backtest each level in turn")
    return as_probability(level, "level")
