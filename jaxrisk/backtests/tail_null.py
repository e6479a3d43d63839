"""The law of a sum of loss/ES ratios over exceedances, if the forecasts are right. It depends on the forecasts alone.

Beyond VaR a loss is taken to be generalised Pareto with the mean excess ES − VaR. Its shape is 1 − VaR/ES, that of
the one power tail with this ratio of ES to VaR, but at most the 1/3 of Student's t with three degrees of freedom.
A thinner tail than that has its ES close to its VaR, and then the shape hardly matters.
"""

import functools

import numpy as np
from scipy import fft

_HEAVIEST_SHAPE = 1 / 3
_STEP = 1 / 128  # of the grid, in units of ES
_GROUPS = 16  # of days with a like VaR/ES
_ROUNDING = 1e-10  # smaller chances are lost in the Fourier transform


def typical_floors(var: np.ndarray, es: np.ndarray) -> tuple[float, ...]:
    """Evenly spaced quantiles of VaR/ES, the least ratio that an exceedance can have."""
    floors = np.quantile(np.clip(var / es, 0, 1), (np.arange(_GROUPS) + 0.5) / _GROUPS)
    return tuple(floors.round(4).tolist())


def _ratio_chances(floors: tuple[float, ...], edges: np.ndarray) -> np.ndarray:
    """The chance of one ratio in each cell of the grid, given the cells' upper edges."""
    beyond = np.zeros_like(edges)
    for floor, count in zip(*np.unique(floors, return_counts=True), strict=True):
        mean_excess = max(1 - floor, 1e-9)
        shape = min(mean_excess, _HEAVIEST_SHAPE)
        scale = mean_excess * (1 - shape)
        beyond += count / len(floors) * (1 + shape * np.maximum(edges - floor, 0) / scale) ** (-1 / shape)
    return -np.diff(beyond, prepend=1)


@functools.lru_cache(maxsize=32)
def _survival(floors: tuple[float, ...], trials: int, chance: float) -> tuple[np.ndarray, np.ndarray]:
    """Sums, and the chance of a larger one, from the generating function of a binomial number of ratios."""
    expected = trials * chance
    edges = np.arange(_STEP / 2, expected + 10 * np.sqrt(expected) + 40, _STEP)
    size = fft.next_fast_len(2 * len(edges), real=True)
    one = fft.rfft(_ratio_chances(floors, edges), size)
    chances = fft.irfft((1 - chance + chance * one) ** trials, size)[: len(edges)]
    beyond = np.clip(np.minimum.accumulate(1 - np.cumsum(chances)), 0, 1)
    kept = max(int(np.sum(beyond > _ROUNDING)), 1)
    return edges[:kept], beyond[:kept]


def chance_of_at_least(total: float, floors: tuple[float, ...], trials: int, chance: float) -> float:
    """P(Σ ratios ≥ total) if each of `trials` days is an exceedance with this `chance`. It never rises with `total`."""
    edges, beyond = _survival(floors, trials, chance)
    total -= _STEP / 2  # so that a sum on a point of the grid counts its own cell
    if total > edges[-1]:
        return float(beyond[-1] * (edges[-1] / total) ** (1 / _HEAVIEST_SHAPE))
    return float(np.interp(total, edges, beyond, left=1.0))
