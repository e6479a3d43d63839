"""Lining forecasts up with losses, and running a test on each series."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrisk.core.inputs import host_floats, warn
from jaxrisk.core.labels import is_pandas, require_date_order
from jaxrisk.core.pytree import is_traced


def _on_index_of(losses: Any, forecast: Any, name: str) -> Any:
    if not (is_pandas(losses) and is_pandas(forecast)):
        return forecast
    if not forecast.index.equals(losses.index):
        if not (forecast.index.is_unique and losses.index.is_unique):
            raise ValueError(
                f"{name} and losses have different indexes with repeated labels, so they cannot be aligned"
            )
        forecast = forecast.reindex(losses.index)
    if losses.ndim == forecast.ndim == 2 and not forecast.columns.equals(losses.columns):
        if missing := list(losses.columns.difference(forecast.columns)):
            raise ValueError(f"{name} has no column for {missing}")
        forecast = forecast[losses.columns]
    return forecast


def aligned(losses: Any, forecasts: dict[str, Any]) -> list[np.ndarray]:
    """The losses and each forecast as float64 arrays of one shape, all NaN on a day when any of them is."""
    if is_traced(losses, forecasts):
        raise TypeError("backtests run on the host; call them outside jit, vmap and grad")
    require_date_order(losses, "losses")
    arrays = [host_floats(losses, "losses").astype(float)]
    if arrays[0].ndim == 0 or not arrays[0].size:
        raise ValueError("losses must hold at least one day, on axis 0")
    for name, forecast in forecasts.items():
        if hasattr(forecast, "stderr") and hasattr(forecast, "ok"):
            raise TypeError(f"{name} must be the forecast's numbers: pass forecast.value")
        array = host_floats(_on_index_of(losses, forecast, name), name).astype(float)
        shorter, longer = sorted([array.shape, arrays[0].shape], key=len)
        if shorter != longer[: len(shorter)]:
            raise ValueError(
                f"{name} has shape {array.shape} and losses {arrays[0].shape}; they must line up day by day"
            )
        arrays.append(array)
    rank = max(array.ndim for array in arrays)
    arrays = list(np.broadcast_arrays(*(array.reshape(array.shape + (1,) * (rank - array.ndim)) for array in arrays)))
    missing = np.logical_or.reduce([np.isnan(array) for array in arrays])
    if missing.all():
        raise ValueError("no day has both a loss and a forecast; check the window, and that the indexes overlap")
    listed = np.cumsum(~np.isnan(arrays[0])[::-1], axis=0)[::-1] > 0  # the days after the last loss are a delisting
    if gaps := np.sum(missing & listed & (np.cumsum(~missing, axis=0) > 0)):
        warn(f"{gaps} days after the first forecast have no loss or no forecast, and are skipped")
    return [np.where(missing, np.nan, array) for array in arrays]


def per_series(test: Callable[..., Any], arrays: list[np.ndarray]) -> Any:
    """Apply `test` to each column, and stack the leaves of its results in the columns' shape."""
    shape = arrays[0].shape[1:]
    results = [test(*(array[(slice(None), *column)] for array in arrays)) for column in np.ndindex(shape)]
    return jax.tree.map(lambda *leaves: np.reshape(leaves, shape), *results) if shape else results[0]
