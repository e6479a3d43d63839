"""Running statistics that merge without cancellation, in float64 whatever the study's precision.

A tally has the shape (series, 5, cells): the count, the mean, and the sums of the 2nd to 4th powers about the mean.
Two of them merge by the pairwise formulas of Pébay (2008), Formulas for robust, one-pass parallel computation of
covariances and arbitrary-order statistical moments. The Monte Carlo errors are those of Morris, White and Crowther
(2019), Using simulation studies to evaluate statistical methods, with the delta method for `sd` and `rmse`.
"""

from collections.abc import Callable, Mapping

import numpy as np

SERIES = ("value", "stderr", "covered", "exceedance", "above", "below", "own", "error")
_USUAL = 6  # the last two series are there only if each replication has its own truth
WITH_ERRORS = ("mean", "bias", "rmse", "sd", "stderr", "coverage", "miss_above", "miss_below", "exceedance")


def empty(cells: int, own_truths: bool = False) -> np.ndarray:
    return np.zeros((len(SERIES) if own_truths else _USUAL, 5, cells))


def has_own_truths(total: np.ndarray) -> bool:
    return total.shape[-3] > _USUAL


def with_own_truths(total: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The tally as if each replication had brought its cell's `truth` as its own."""
    if has_own_truths(total):
        return total
    values = total[..., :1, :, :]
    own, error = np.zeros_like(values), values.copy()
    own[..., 0, :] = values[..., 0, :]
    own[..., 1, :] = truth
    with np.errstate(invalid="ignore"):
        error[..., 1, :] -= truth
    return np.concatenate([total, own, error], -3)


def upgraded(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The entries of a file whose format lacks the series "above" and "below". They are put in with a count of zero."""
    places = [SERIES.index("above")] * 2
    return {
        name: np.insert(array, places, 0, axis=-3) if name.startswith("tally/") else array
        for name, array in arrays.items()
    }


def _moments(x: np.ndarray, ok: np.ndarray | None, out: np.ndarray, highest: int) -> None:
    """Write one series of a tally to `out`, up to the `highest` power. `ok` is None if every replication counts."""
    if ok is None:
        x = x.astype(float)
        out[0] = x.shape[-1]
    else:
        x = np.where(ok, x, 0).astype(float, copy=False)
        out[0] = ok.sum(-1)
    out[1] = x.sum(-1) / np.maximum(out[0], 1)
    x -= out[1][:, None]
    if ok is not None:
        x[~ok] = 0
    out[2] = np.einsum("cr,cr->c", x, x)
    if highest > 2:
        squares = x * x
        out[3] = np.einsum("cr,cr->c", squares, x)
        out[4] = np.einsum("cr,cr->c", squares, squares)


def tally(record: Mapping[str, np.ndarray], truth: np.ndarray) -> np.ndarray:
    """The tally of the replications that are ok, from arrays of shape (cells, replications) and each cell's truth.

    The record may bring its `own` truth for each replication instead.
    """
    series = {name: record[name] for name in SERIES if name in record}
    truth = record.get("own", truth[:, None])
    if "own" in record:
        with np.errstate(invalid="ignore"):
            series["error"] = record["value"].astype(float) - truth
    if "low" in record:
        low, high = record["low"], record["high"]
        unknown = np.isnan(low) | np.isnan(high) | np.isnan(truth)
        above, below = truth > high, truth < low
        events = {"covered": ~(above | below), "above": above, "below": below}
        series |= {name: np.where(unknown, np.nan, event) if unknown.any() else event for name, event in events.items()}
    result = empty(len(record["ok"]), "own" in record)
    ok = None if record["ok"].all() else record["ok"]
    with np.errstate(invalid="ignore", over="ignore"):
        for name, x in series.items():
            _moments(x, ok, out=result[SERIES.index(name)], highest=4 if name in ("value", "error") else 2)
    return result


def merge(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The tally of the replications of both."""
    na, mean_a, a2, a3, a4 = np.moveaxis(left, -2, 0)
    nb, mean_b, b2, b3, b4 = np.moveaxis(right, -2, 0)
    n = na + nb
    wa, wb = na / np.maximum(n, 1), nb / np.maximum(n, 1)
    with np.errstate(invalid="ignore", over="ignore"):
        d = mean_b - mean_a
        mean = np.where(np.isfinite(d), mean_a + wb * d, mean_a + mean_b)
        cross = na * wb * d**2
        m3 = a3 + b3 + cross * d * (wa - wb) + 3 * d * (wa * b2 - wb * a2)
        m4 = (
            a4
            + b4
            + cross * d**2 * (wa**2 - wa * wb + wb**2)
            + 6 * d**2 * (wa**2 * b2 + wb**2 * a2)
            + 4 * d * (wa * b3 - wb * a3)
        )
    return np.stack([n, mean, a2 + b2 + cross, m3, m4], axis=-2)


def merger_of(entry: str) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """What merges two arrays of a summary-only study that are stored under this name."""
    return merge if entry.startswith("tally/") else np.add


def statistics(
    total: np.ndarray, truth: np.ndarray, failures: np.ndarray
) -> dict[str, tuple[np.ndarray, np.ndarray | None]]:
    """Each summary statistic with its Monte Carlo error, for each cell."""
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):

        def mean_of(name: str) -> tuple[np.ndarray, np.ndarray]:
            count, mean, squares = total[SERIES.index(name), :3]
            return np.where(count > 0, mean, np.nan), np.sqrt(squares / (count - 1) / count)

        count = total[0, 0]
        if has_own_truths(total):  # each replication has its own truth, so the spread is that of the errors
            truth, _ = mean_of("own")
            bias, bias_error = mean_of("error")
            m2, m3, m4 = total[SERIES.index("error"), 2:] / count
        else:
            mean, bias_error = mean_of("value")
            bias = mean - truth
            m2, m3, m4 = total[SERIES.index("value"), 2:] / count
        rmse = np.where(np.isinf(bias), np.inf, np.sqrt(m2 + bias**2))
        sd = np.sqrt(m2 * count / (count - 1))

        def root_error(variance: np.ndarray, root: np.ndarray) -> np.ndarray:
            """The error of the `root` of a mean whose terms have this `variance`."""
            return np.where(root == 0, 0, np.sqrt(np.maximum(variance, 0) / count) / (2 * root))

        return {
            "truth": (truth, None),
            "mean": mean_of("value"),
            "bias": (bias, np.where(np.isnan(bias), np.nan, bias_error)),
            "rmse": (rmse, root_error(m4 - m2**2 + 4 * bias * m3 + 4 * bias**2 * m2, rmse)),
            "sd": (sd, root_error(m4 - m2**2, sd)),
            "stderr": mean_of("stderr"),
            "coverage": mean_of("covered"),
            "miss_above": mean_of("above"),
            "miss_below": mean_of("below"),
            "exceedance": mean_of("exceedance"),
            "failures": (failures, np.sqrt(failures * count / (failures + count))),
        }
