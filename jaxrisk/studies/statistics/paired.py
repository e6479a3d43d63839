"""Differences between two estimators on the same samples, with their Monte Carlo errors.

Each difference is the mean of one difference for each replication, so its error is that of a mean. The relative
precision is a ratio of two such means, and its error is the delta method's; it does not assume normal estimates.

Reference:
    Morris, White and Crowther (2019), Using simulation studies to evaluate statistical methods, section 5.2.
"""

from collections.abc import Mapping

import numpy as np

NAMES = ("bias_difference", "mse_difference", "coverage_difference", "relative_precision")
Record = Mapping[str, np.ndarray]  # arrays of shape (cells, replications), with the `truth` among them


def _covered(record: Record) -> np.ndarray:
    if "low" not in record:
        return np.full(record["value"].shape, np.nan)
    low, high, truth = record["low"], record["high"], record["truth"]
    return np.where(np.isnan(low) | np.isnan(high) | np.isnan(truth), np.nan, (low <= truth) & (truth <= high))


def statistics(ours: Record, baseline: Record) -> dict[str, tuple[np.ndarray, np.ndarray | None]]:
    """For each cell, over the `pairs` of replications in which both are ok: ours less the baseline's."""
    both_ok = (ours["status"] == 0) & (baseline["status"] == 0)
    pairs = both_ok.sum(-1)

    def mean(x: np.ndarray) -> np.ndarray:
        return np.where(both_ok, x, 0).sum(-1) / pairs

    def centred(x: np.ndarray) -> np.ndarray:
        return x - mean(x)[:, None]

    def mean_with_error(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return mean(x), np.sqrt(mean(centred(x) ** 2) / (pairs - 1))

    def squared_deviations(record: Record) -> np.ndarray:
        """A spread needs no truth; but where each replication has its own, it is that of the errors."""
        return centred(record["value"].astype(float) - record.get("own", 0)) ** 2

    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        our_errors, their_errors = (record["value"].astype(float) - record["truth"] for record in (ours, baseline))
        our_squares, their_squares = squared_deviations(ours), squared_deviations(baseline)
        our_variance, their_variance = mean(our_squares), mean(their_squares)
        ratio = their_variance / our_variance
        _, log_ratio_error = mean_with_error(
            their_squares / their_variance[:, None] - our_squares / our_variance[:, None]
        )
        return {
            "bias_difference": mean_with_error(our_errors - their_errors),
            "mse_difference": mean_with_error(our_errors**2 - their_errors**2),
            "coverage_difference": mean_with_error(_covered(ours) - _covered(baseline)),
            "relative_precision": (ratio, ratio * log_ratio_error),
            "pairs": (pairs, None),
        }
