"""Studies of the sample ES and its maximum-likelihood plug-in, against vectorised NumPy and SciPy."""

import functools
from typing import Any

import jax
import numpy as np
from scipy import special, stats

import jaxrisk as risk
from benchmarks.harness import Peer, Race, on_all_cores, same_in_law
from benchmarks.paper_studies import bits_alone, fast_generator

N, REPLICATIONS, TAIL = 1000, 5000, 0.025


def _normal(x: np.ndarray) -> np.ndarray:
    return x.mean(1) + x.std(1) * stats.norm.pdf(stats.norm.isf(TAIL)) / TAIL


def _gamma(x: np.ndarray) -> np.ndarray:
    mean = x.mean(1)
    gap = np.log(mean) - np.log(x).mean(1)
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    for _ in range(3):
        shape -= (np.log(shape) - special.digamma(shape) - gap) / (1 / shape - special.polygamma(1, shape))
    return mean * special.gammaincc(shape + 1, special.gammainccinv(shape, TAIL)) / TAIL


def _student_shortfall(df: Any, loc: Any, scale: Any) -> Any:
    t = stats.t.isf(TAIL, df)
    return loc + scale * (df + t * t) / (df - 1) * stats.t.pdf(t, df) / TAIL


def _student(x: np.ndarray) -> np.ndarray:
    """Fisher scoring with derivatives worked out by hand."""
    df, loc, scale = np.full(len(x), 4.0), x.mean(1), 0.7 * x.std(1)
    for _ in range(50):
        z = (x - loc[:, None]) / scale[:, None]
        ratio = 1 + z * z / df[:, None]
        pull = z / ratio
        by_scale = (df + 1) / df * (pull * z).mean(1) - 1
        by_df = (special.digamma((df + 1) / 2) - special.digamma(df / 2) - np.log(ratio).mean(1) + by_scale / df) / 2
        a, b = 2 * df / (df + 3), -2 / ((df + 1) * (df + 3))
        c = (special.polygamma(1, df / 2) - special.polygamma(1, (df + 1) / 2)) / 4 - (df + 5) / (
            2 * df * (df + 1) * (df + 3)
        )
        step = (a * by_df - b * by_scale) / (a * c - b * b) / df
        loc += scale * (df + 3) / df * pull.mean(1)
        scale, df = scale * np.exp((c * by_scale - b * by_df) / (a * c - b * b)), df * np.exp(step)
        if np.abs(step).max() < 1e-6:
            break
    return _student_shortfall(df, loc, scale)


_FAMILIES = {
    "normal": (lambda: risk.Normal(0.0, 1.0), lambda rng, shape: rng.standard_normal(shape), _normal),
    "Student-t": (lambda: risk.StudentT(4.0), lambda rng, shape: rng.standard_t(4, shape), _student),
    "gamma": (lambda: risk.Gamma(2.5), lambda rng, shape: rng.standard_gamma(2.5, shape), _gamma),
}


def fitted_study(name: str) -> Race:
    build, draw, plug_in = _FAMILIES[name]

    def ours() -> list[np.ndarray]:
        es = risk.ES(1 - TAIL)
        estimators = {"sample": risk.Empirical(es), "plug-in": risk.PlugIn(es, type(build()))}
        return list(
            risk.replicate(
                estimators, build(), n=N, replications=REPLICATIONS, key=jax.random.key(0), stderr=False
            ).values.values()
        )

    def with_numpy(rng: np.random.Generator, count: int, fit: Any = plug_in) -> np.ndarray:
        x, depth = draw(rng, (count, N)), round(N * TAIL)
        return np.stack([np.partition(x, -depth)[:, -depth:].mean(1), fit(x)])

    peers = [
        Peer("NumPy", "plain", lambda: with_numpy(np.random.default_rng(0), REPLICATIONS)),
        Peer(
            "tuned NumPy",
            "tuned",
            lambda: np.hstack(on_all_cores(lambda i: with_numpy(fast_generator(i), REPLICATIONS // 50), 50)),
        ),
        bits_alone(N * REPLICATIONS),
    ]
    return Race(ours, peers, same_in_law, {"NumPy": 3})


RACES = {f"ES and plug-in, {name}: 5,000 × 1,000": functools.partial(fitted_study, name) for name in _FAMILIES}
