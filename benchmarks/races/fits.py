"""Maximum-likelihood fits of many samples, against a loop over SciPy and against Newton's method in Numba."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

import jaxrisk as risk
from benchmarks.harness import Peer, Race
from benchmarks.peers.newton import fit_gev, fit_student
from jaxrisk.compilation.kernels import kernel
from jaxrisk.data.columns import Columns, Rules
from jaxrisk.execution.columns import ColumnTask, map_columns
from jaxrisk.inference.family.coordinates import prepare
from jaxrisk.inference.family.fitter import Fitter
from jaxrisk.inference.family.likelihood import FamilyLikelihood

_LOOPED = 20  # the samples that SciPy fits


@kernel
def _parameters_alone(fitter: Fitter, sample: risk.Sample, _: None) -> risk.Law:
    """The search of `risk.fit`, without its errors, its verdict and the likelihood that it keeps for intervals."""
    coordinates, moments, _ = prepare(fitter.family, sample, fitter.fixed)
    return coordinates.law(coordinates.constrain(FamilyLikelihood.of(coordinates, sample, moments).search().x))


def _race(
    is_whole: bool,
    x: np.ndarray,
    family: type[risk.Law],
    in_scipy: Any,
    of_law: Callable[[Any], list[Any]],
    with_numba: Callable[[np.ndarray], list[Any]],
) -> Race:
    """Every runner gives rows of (shape, loc, scale) as SciPy has them."""
    by_sample = x.T.copy()

    def with_scipy() -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            return np.transpose([in_scipy.fit(sample) for sample in by_sample[:_LOOPED]])

    def check(ours: Any, theirs: Any) -> None:
        if len(theirs[0]) == len(by_sample):
            return np.testing.assert_allclose(ours, theirs, 1e-6, 1e-6)
        ours, theirs = (in_scipy.logpdf(x[:, :_LOOPED], *np.array(fit)[:, :_LOOPED]).sum(0) for fit in (ours, theirs))
        return np.testing.assert_array_less(theirs - 1e-6, ours)  # SciPy's search stops earlier

    peers = [
        Peer("SciPy", "plain", with_scipy, _LOOPED / len(by_sample)),
        Peer("Numba", "tuned", lambda: with_numba(by_sample)),
    ]
    if is_whole:
        return Race(lambda: of_law(risk.fit(family, x).law), peers, check, ("SciPy",))
    task = ColumnTask(_parameters_alone, Fitter(family, "mle", "model", None))
    columns = Columns(x, "sample", Rules(2), "propagate")
    return Race(lambda: of_law(map_columns(task, columns, 2 * len(x), len(x))), peers[1:], check)


def gev_fits(is_whole: bool = True) -> Race:
    def with_numba(samples: np.ndarray) -> list[Any]:
        loc, log_scale, shape = fit_gev(samples).T
        return [-shape, loc, np.exp(log_scale)]

    x = stats.genextreme(-0.1).rvs((100, 10_000), random_state=0)
    return _race(
        is_whole, x, risk.GEV, stats.genextreme, lambda law: [-np.asarray(law.shape), law.loc, law.scale], with_numba
    )


def student_fits(is_whole: bool = True) -> Race:
    def with_numba(samples: np.ndarray) -> list[Any]:
        loc, log_scale, log_df = fit_student(samples).T
        return [np.exp(log_df), loc, np.exp(log_scale)]

    x = np.random.default_rng(0).standard_t(4, (1000, 5000))
    return _race(is_whole, x, risk.StudentT, stats.t, lambda law: [law.df, law.loc, law.scale], with_numba)


RACES = {
    "10,000 GEV fits of 100": gev_fits,
    "10,000 GEV fits of 100, the parameters alone": functools.partial(gev_fits, False),
    "5,000 Student fits of 1,000": student_fits,
    "5,000 Student fits of 1,000, the parameters alone": functools.partial(student_fits, False),
}
