"""Counts of the replications that failed, by their reason, and of those whose estimate is infinite.

A replication's status is a code of `Status`, or one of the two below. Counts have the shape (64, cells): row 0 for the
infinite estimates, row 1 for `UNRECORDED`, and row 1 + code for each other failure. Two sets of counts merge by adding.
"""

import numpy as np

from jaxrisk.reporting.status import reason_of

UNRECORDED = -1  # a failure in a file that is older than the reasons
NOT_RUN = -2  # a replication that an unfinished checkpoint lacks
_ROWS = 64
_NO_REASON = "the reason was not recorded by the release that ran these replications"


def empty(cells: int) -> np.ndarray:
    return np.zeros((_ROWS, cells))


def counts_of(values: np.ndarray, status: np.ndarray) -> np.ndarray:
    """From arrays of shape (cells, replications)."""
    counts = empty(len(values))
    counts[0] = np.count_nonzero(np.isinf(values) & (status == 0), axis=-1)
    for code in np.unique(status[status != 0]).tolist():
        if code != NOT_RUN:
            counts[1 if code == UNRECORDED else 1 + code] = np.count_nonzero(status == code, axis=-1)
    return counts


def unrecorded(failures: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The counts for an older tally. It tells only whether any estimate was infinite, so their number may be NaN."""
    counts = np.zeros((*failures.shape[:-1], _ROWS, failures.shape[-1]))
    counts[..., 0, :] = np.where(np.isfinite(mean), 0, np.nan)
    counts[..., 1, :] = failures
    return counts


def infinite(counts: np.ndarray) -> np.ndarray:
    return counts[0] if np.isnan(counts[0]).any() else counts[0].astype(int)


def total(counts: np.ndarray) -> np.ndarray:
    return counts[1:].sum(0).astype(int)


def by_reason(counts: np.ndarray) -> dict[str, np.ndarray]:
    """The failures in each cell under the text of each reason that occurred, the most frequent first."""
    rows = sorted(1 + np.flatnonzero(counts[1:].any(-1)), key=lambda row: -counts[row].sum())
    return {_NO_REASON if row == 1 else reason_of(row - 1): counts[row].astype(int) for row in rows}
