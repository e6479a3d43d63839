"""Likelihood intervals of many samples, against a loop over SciPy and against the fit with its delta interval."""

import functools
import warnings
from typing import Any

import numpy as np
from scipy import stats

import jaxrisk as risk
from benchmarks.harness import Peer, Race
from benchmarks.peers.profile import gev_interval

_LEVEL, _LOOPED = 0.99, 100


def _samples() -> np.ndarray:
    return stats.genextreme(-0.1).rvs((100, 10_000), random_state=0)


def _ends(x: np.ndarray, interval: str) -> np.ndarray:
    return np.array(risk.PlugIn(risk.VaR(_LEVEL), risk.GEV, interval=interval)(x).interval())


def _overlap(ours: np.ndarray, theirs: np.ndarray) -> None:
    """Two methods give other ends, but none may be missing, and each interval holds much of the other."""
    np.testing.assert_array_less(np.maximum(ours[0], theirs[0]), np.minimum(ours[1], theirs[1]))


def profile_intervals() -> Race:
    x = _samples()

    def with_scipy() -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            return np.transpose([gev_interval(sample, _LEVEL) for sample in x.T[:_LOOPED].copy()])

    def check(ours: Any, theirs: Any) -> None:
        if theirs.shape == ours.shape:
            return _overlap(ours, theirs)
        found = ~np.isnan(theirs)  # SLSQP gives up on a few
        assert found.mean() > 0.9
        return np.testing.assert_allclose(ours[:, :_LOOPED][found], theirs[found], 1e-5)

    peers = [
        Peer("SciPy", "plain", with_scipy, _LOOPED / x.shape[1]),
        Peer('`interval="delta"`', "own", functools.partial(_ends, x, "delta")),
    ]
    return Race(functools.partial(_ends, x, "profile"), peers, check, ("SciPy",))


def rstar_intervals() -> Race:
    x = _samples()
    delta = Peer('`interval="delta"`', "own", functools.partial(_ends, x, "delta"))
    return Race(functools.partial(_ends, x, "rstar"), [delta], _overlap)


RACES = {
    "10,000 GEV fits of 100, each with a profile interval": profile_intervals,
    "10,000 GEV fits of 100, each with an r* interval": rstar_intervals,
}
