"""The largest loss of each year, or of any other period."""

import re
from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.core.extras import require
from jaxrisk.data.inputs import host_floats, warn
from jaxrisk.data.labels import is_pandas, require_no_dates_or_text, with_one_level

if TYPE_CHECKING:
    import pandas as pd

_PERIODS = {"year": "Y", "quarter": "Q", "month": "M", "week": "W"}
_LONG_GAP = 5  # times the usual spacing; a longer time without a record counts as unobserved
_NEARBY = 9  # steps whose median is the local spacing
_FEWEST_IN_A_BLOCK = 7  # records that a local spacing must put in a block to count as a frequency


def _usual_spacing(steps: np.ndarray, block: float) -> np.ndarray:
    """The usual time between records, at each step. The first and the last step lie outside the records.

    It is the 90% quantile of all steps. But the frequency may change within a series, so the median of the nearby steps
    on either side is taken instead, if that is longer and still puts enough records in a `block`.
    """
    if len(steps) < 3:
        return np.full(len(steps), np.inf)
    overall = np.quantile(steps[1:-1], 0.9, method="lower")
    series = require("pandas", "data").Series(steps)
    before = series.rolling(_NEARBY).median().shift(1).to_numpy()
    after = series.rolling(_NEARBY).median().shift(-_NEARBY).to_numpy()
    paces = [np.where(pace <= block / _FEWEST_IN_A_BLOCK, pace, 0) for pace in (before, after)]
    return np.maximum(overall, np.maximum(*paces))


def _observed_shares(times: np.ndarray, is_missing: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The observed share of each block: that of its time outside long gaps, times that of its rows that are not NaN."""
    known = np.unique(times)
    moments = np.concatenate([[edges[0]], known, [edges[-1]]])
    steps = np.diff(moments)
    spacing = _usual_spacing(steps, np.diff(edges).min())
    gaps = np.where(steps > _LONG_GAP * spacing, steps, 0)
    gaps[[0, -1]] = np.maximum(steps[[0, -1]] - spacing[[0, -1]], 0)  # before the first record, and after the last
    lost = np.interp(edges, moments, np.append([0], np.cumsum(gaps)))
    rows = np.histogram(times, edges)[0]
    missing = np.histogram(times[is_missing], edges)[0]
    return (1 - np.diff(lost) / np.diff(edges)) * (1 - missing / np.maximum(rows, 1)) * (rows > 0)


def _warn_of_dropped(blocks: "pd.Index") -> None:
    names = ", ".join(map(str, blocks[:5]))
    if len(blocks) > 5:
        names += f" and {len(blocks) - 5} more"
    warn(f"blocks that are empty or incomplete are left out: {names}; least_share=0 keeps those with any loss")


def block_maxima(
    losses: "pd.Series | pd.DataFrame", period: str = "year", *, least_share: float = 0.8
) -> "pd.Series | pd.DataFrame":
    """max{loss: its date lies in the block}, for each block of the calendar. These are what `GEV` is fitted to.

    The maximum of an incomplete block is too low, so such a block is left out, with a warning.

    Args:
        losses: positive for a loss, with dates as the index, in any order. A date may repeat, as that of claims does.
        period: "year", "quarter", "month" or "week"; or a pandas period, such as "Y-SEP" for years that end then.
        least_share: how much of a block must be observed, as a share of what a usual one has; 0 keeps all. Rows that
            are NaN count as unobserved, and so does a gap five times as long as is usual, overall and nearby.

    Returns:
        The same kind of object, with a row for each block. A year's label is the number of the year in which it ends.
        In a DataFrame, a block that only some columns lack is NaN there.

    >>> import pandas as pd, jaxrisk as risk
    >>> losses = pd.Series(range(730), pd.date_range("2021-01-01", periods=730))
    >>> risk.block_maxima(losses).to_dict()
    {2021: 364.0, 2022: 729.0}

    Reference:
        Coles (2001), An Introduction to Statistical Modeling of Extreme Values.
    """
    pd = require("pandas", "data")
    if is_pandas(losses):
        require_no_dates_or_text(losses, "losses")
        losses = with_one_level(losses, "losses")
    if not is_pandas(losses) or not losses.index.inferred_type.startswith(("date", "period")) or not losses.size:
        raise TypeError("losses must be a pandas Series or DataFrame with dates as its index; see pandas.to_datetime")
    if not 0 <= least_share <= 1:
        raise ValueError(f"least_share must lie between 0 and 1, got {least_share}")
    index = losses.index
    dates = (index.to_timestamp() if isinstance(index, pd.PeriodIndex) else pd.DatetimeIndex(index)).tz_localize(None)
    if dates.hasnans:
        raise ValueError(f"losses has no date at row {dates.isna().argmax()}")
    try:
        blocks = dates.to_period(_PERIODS.get(period) or re.sub("^([YQM])E", r"\1", period))  # "YE" is resample's name
        if blocks.freq.n != 1:
            raise ValueError
    except (ValueError, TypeError):
        raise ValueError(
            f"period must be {', '.join(map(repr, _PERIODS))} or one such as 'Y-SEP'; got {period!r}"
        ) from None
    values = host_floats(losses, "losses").reshape(len(dates), -1)
    span = pd.period_range(blocks.min(), blocks.max() + 1)
    times = (dates - dates.min()).total_seconds().to_numpy()
    edges = (span.start_time - dates.min()).total_seconds().to_numpy()
    shares = np.stack([_observed_shares(times, np.isnan(column), edges) for column in values.T], 1)
    usual = [np.quantile(column[column > 0], 0.75, method="higher") if column.any() else 1 for column in shares.T]
    is_kept = shares >= least_share * np.array(usual)
    maxima = pd.DataFrame(values).groupby(blocks).max().reindex(span[:-1])
    is_yearly = blocks.freqstr.startswith("Y")
    maxima.index = pd.Index(span[:-1].year, name="year") if is_yearly else span[:-1].rename(period)
    is_dropped = (~is_kept & maxima.notna()).any(axis=1) | maxima.isna().all(axis=1)
    if is_dropped.any():
        _warn_of_dropped(maxima.index[is_dropped])
    maxima = maxima.where(is_kept).dropna(how="all")
    return maxima[0].rename(losses.name) if losses.ndim == 1 else maxima.set_axis(losses.columns, axis=1)
