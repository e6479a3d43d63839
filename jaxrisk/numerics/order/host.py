"""The upper tail of concrete samples, by NumPy on every core."""

import numpy as np

from jaxrisk.core.platform import cache_bytes, cores
from jaxrisk.core.threads import in_order

_FEWEST_SHARED = 2**18  # fewer numbers take less time than handing them to a thread


def _largest(rows: np.ndarray, depth: int) -> np.ndarray:
    rows = np.array(rows, order="C")
    rows.partition(-depth)  # one pivot takes NumPy's vectorised path, and NaN goes last
    return rows[..., -depth:]


def _of_long_sample(x: np.ndarray, depth: int) -> np.ndarray:
    """Every 64th value gives a floor that the tail almost surely lies above, so that little is copied."""
    # How many of those values may be in the tail: the expected number, and eight standard deviations more.
    sampled_depth = depth / 64 + 8 * (depth / 64) ** 0.5 + 8
    if sampled_depth > len(x) / 256:
        return _largest(x, depth)
    floor = _largest(x[::64], int(sampled_depth))[0]
    size = cache_bytes() // x.itemsize

    def above(start: int) -> np.ndarray:
        block = x[start : start + size]
        return np.compress(~(block < floor), block)  # this keeps NaN too

    candidates = np.concatenate(list(in_order(above, range(0, len(x), size), cores())))
    if len(candidates) < depth:  # the floor was too high after all
        return _largest(x, depth)
    return _largest(candidates, depth)


def largest_on_host(rows: np.ndarray, depth: int) -> np.ndarray:
    """A copy of the `depth` largest entries along the last axis, with the least of them first. NaN counts as large."""
    if rows.size < _FEWEST_SHARED:
        return _largest(rows, depth)
    flat = rows.reshape(-1, rows.shape[-1])
    tail = np.empty((*rows.shape[:-1], depth), rows.dtype)
    if flat.shape[1] >= _FEWEST_SHARED:
        return np.stack([_of_long_sample(row, depth) for row in flat]).reshape(tail.shape)
    height = max(cache_bytes() // flat[0].nbytes, 8)

    def of_block(start: int) -> None:
        tail.reshape(-1, depth)[start : start + height] = _largest(flat[start : start + height], depth)

    list(in_order(of_block, range(0, len(flat), height), cores()))
    return tail
