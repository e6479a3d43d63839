"""The 99.9% VaR of a year's total for many parameter sets, against the FFT in NumPy and the `aggregate` package."""

import warnings

import numpy as np
from scipy.special import ndtr, ndtri

import jaxrisk as risk
from benchmarks.harness import Peer, Race, on_all_cores

_SETS, _TAIL, _ACCURACY = 1000, 1e-3, 1e-3
_LOOPED = 10  # the sets that `aggregate` works out
_BLOCK = 2**14  # numbers, which stay in the cache


def _range(rate: np.ndarray, mu: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Half as much again as the single-loss approximation with its mean."""
    return 1.5 * (np.exp(mu - sigma * ndtri(_TAIL / rate)) + rate * np.exp(mu + sigma**2 / 2))


def _by_fft(parameters: np.ndarray, points: int) -> np.ndarray:
    """Sizes go to the two nearest points so that their mean stays; then tilting, the FFT, and interpolation."""
    (rate, mu, sigma), cells = parameters[..., None], np.arange(points)
    step = _range(rate, mu, sigma) / points
    z = (np.log(cells + 1) + (np.log(step) - mu)) / sigma
    limited = np.exp(mu + sigma**2 / 2) / step * ndtr(z - sigma) + (cells + 1) * ndtr(-z)
    sizes, tilt = -np.diff(np.diff(limited, prepend=0), prepend=1), np.exp(-12 * cells / points)
    cdf = np.cumsum(np.fft.irfft(np.exp(rate * (np.fft.rfft(sizes * tilt) - 1))) / tilt, 1)
    last = np.argmax(cdf >= 1 - _TAIL, 1)[:, None] - 1
    low, high = (np.take_along_axis(cdf, last + i, 1) for i in (0, 1))
    return (step * (last + 0.5 + (1 - _TAIL - low) / (high - low)))[:, 0]


def _in_blocks(parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
    groups = [np.flatnonzero(points == n) for n in np.unique(points)]
    blocks = [b for g in groups for b in np.array_split(g, min(-(-len(g) * points[g[0]] // _BLOCK), len(g)))]
    found = np.empty(len(points))
    parts = on_all_cores(lambda i: _by_fft(parameters[:, blocks[i]], points[blocks[i][0]]), len(blocks))
    found[np.concatenate(blocks)] = np.concatenate(parts)
    return found


def _fewest_points(parameters: np.ndarray) -> np.ndarray:
    """For each set, the least power of two from which on all are accurate. It takes the answer to know that."""
    ladder = 2 ** np.arange(6, 17)
    values = np.stack([_in_blocks(parameters, np.full(_SETS, n)) for n in ladder])
    is_close = np.abs(values / values[-1] - 1) < 0.9 * _ACCURACY
    return ladder[np.logical_and.accumulate(is_close[::-1])[::-1].argmax(0)]


def _with_aggregate(parameters: np.ndarray) -> np.ndarray:
    from aggregate import Aggregate

    def one(rate: float, mu: float, sigma: float) -> float:
        year = Aggregate(
            "year", exp_en=rate, sev_name="lognorm", sev_a=sigma, sev_scale=np.exp(mu), freq_name="poisson"
        )
        year.update(log2=17, bs=_range(rate, mu, sigma) / 2**17, normalize=False, padding=1)
        return year.q(1 - _TAIL)

    with warnings.catch_warnings(action="ignore"):
        return np.array([one(*row) for row in parameters.T[:_LOOPED]])


def _race(fewest: float, most: float, with_package: bool) -> Race:
    rng = np.random.default_rng(0)
    rates = np.exp(rng.uniform(np.log(fewest), np.log(most), _SETS))
    parameters = np.stack([rates, rng.uniform(-0.5, 0.5, _SETS), rng.uniform(1.5, 2.5, _SETS)])
    points, var = _fewest_points(parameters), risk.VaR(1 - _TAIL)
    peers = [
        Peer("NumPy", "plain", lambda: _in_blocks(parameters, np.full(_SETS, points.max()))),
        Peer("NumPy, told each set's grid", "tuned", lambda: _in_blocks(parameters, points)),
        *[Peer("aggregate", "plain", lambda: _with_aggregate(parameters), _LOOPED / _SETS)] * with_package,
    ]
    return Race(
        lambda: var(risk.Compound(risk.Poisson(rates), risk.LogNormal(*parameters[1:]))),
        peers,
        lambda ours, theirs: np.testing.assert_allclose(theirs, ours[: len(theirs)], _ACCURACY),
        tuple(peer.name for peer in peers),
    )


RACES = {
    "VaR of 1,000 totals of 50 to 200 claims": lambda: _race(50, 200, True),
    "VaR of 1,000 totals of 0.1 to 10,000 claims": lambda: _race(0.1, 1e4, False),
}
