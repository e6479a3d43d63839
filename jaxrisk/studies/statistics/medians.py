"""The statistics of a study that are medians, and so survive infinite estimates. They need every replication.

The Monte Carlo error of a median is the length of its distribution-free 95% interval, over 2 × 1.96.

Reference:
    McKean and Schrader (1984), A comparison of methods for studentizing the sample median.
"""

from collections.abc import Mapping

import numpy as np

NAMES = ("median_bias", "median_absolute_error", "interval_length")
_Z = 1.959964


def median_with_error(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each row, without its NaN."""
    ordered = np.sort(x, axis=-1)  # NaN sorts last
    count = np.count_nonzero(~np.isnan(ordered), axis=-1)

    def at(index: np.ndarray) -> np.ndarray:
        return np.take_along_axis(ordered, np.clip(index, 0, x.shape[-1] - 1)[:, None], -1)[:, 0].astype(float)

    lower = np.maximum(np.rint((count - 1) / 2 - _Z * np.sqrt(count) / 2).astype(int), 0)
    upper = count - 1 - lower
    with np.errstate(invalid="ignore", divide="ignore"):
        median = at((count - 1) // 2) / 2 + at(count // 2) / 2
        # The ranks are rounded, so the interval's real width in standard errors stands in for 2 × 1.96.
        error = (at(upper) - at(lower)) * np.sqrt(count) / (2 * (upper - lower))
    return median, error


def statistics(record: Mapping[str, np.ndarray], truth: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each with its error, from arrays of shape (cells, replications). A replication may have its `own` truth."""
    ok = record["status"] == 0
    with np.errstate(invalid="ignore"):
        values, truths = record["value"], record.get("own", truth[:, None])
        errors = np.where(values == truths, 0, values - truths)  # an infinite estimate of an infinite truth is right
        errors[~ok] = np.nan
        lengths = np.full((len(ok), 1), np.nan)
        if "low" in record:
            low, high = record["low"], record["high"]
            lengths = np.where(ok, np.where(np.isinf(low) | np.isinf(high), np.inf, high - low), np.nan)
    return dict(zip(NAMES, map(median_with_error, (errors, np.abs(errors), lengths)), strict=True))
