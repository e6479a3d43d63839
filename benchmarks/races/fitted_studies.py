"""Studies of the sample ES and its maximum-likelihood plug-in, against vectorised NumPy and SciPy."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxrisk as risk
from benchmarks.harness import Peer, Race, on_all_cores, same_in_law
from benchmarks.races.paper_studies import bits_alone, fast_generator

N, REPLICATIONS, TAIL = 1000, 5000, 0.025


def _fit_normal(x: Any, xp: Any, special: Any) -> tuple[Any, ...]:
    return x.mean(-1), x.std(-1)


def _normal_shortfall(loc: Any, scale: Any) -> Any:
    return loc + scale * stats.norm.pdf(stats.norm.isf(TAIL)) / TAIL


def _fit_gamma(x: Any, xp: Any, special: Any) -> tuple[Any, ...]:
    mean = x.mean(-1)
    gap = xp.log(mean) - xp.log(x).mean(-1)
    shape = (3 - gap + xp.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    for _ in range(3):
        shape -= (xp.log(shape) - special.digamma(shape) - gap) / (1 / shape - special.polygamma(1, shape))
    return shape, mean


def _gamma_shortfall(shape: Any, mean: Any) -> Any:
    return mean * special.gammaincc(shape + 1, special.gammainccinv(shape, TAIL)) / TAIL


def _fit_student(x: Any, xp: Any, special: Any) -> tuple[Any, ...]:
    """Fisher scoring with derivatives worked out by hand."""

    def unfinished(state: tuple[Any, ...]) -> Any:
        return xp.abs(state[3]).max() >= 1e-6

    def score(state: tuple[Any, ...]) -> tuple[Any, ...]:
        df, loc, scale, _ = state
        z = (x - loc[..., None]) / scale[..., None]
        ratio = 1 + z * z / df[..., None]
        pull = z / ratio
        by_scale = (df + 1) / df * (pull * z).mean(-1) - 1
        by_df = (special.digamma((df + 1) / 2) - special.digamma(df / 2) - xp.log(ratio).mean(-1) + by_scale / df) / 2
        a, b = 2 * df / (df + 3), -2 / ((df + 1) * (df + 3))
        c = (special.polygamma(1, df / 2) - special.polygamma(1, (df + 1) / 2)) / 4
        c -= (df + 5) / (2 * df * (df + 1) * (df + 3))
        step = (a * by_df - b * by_scale) / (a * c - b * b) / df
        growth = xp.exp((c * by_scale - b * by_df) / (a * c - b * b))
        return df * xp.exp(step), loc + scale * (df + 3) / df * pull.mean(-1), scale * growth, step

    ones = xp.ones_like(x[..., 0])
    state = (4 * ones, x.mean(-1), 0.7 * x.std(-1), ones)
    if xp is jnp:
        return jax.lax.while_loop(unfinished, score, state)[:3]
    while unfinished(state):
        state = score(state)
    return state[:3]


def _student_shortfall(df: Any, loc: Any, scale: Any) -> Any:
    t = stats.t.isf(TAIL, df)
    return loc + scale * (df + t * t) / (df - 1) * stats.t.pdf(t, df) / TAIL


# The law and its parameters, its sampler's name in NumPy and in JAX, its fit, and the fitted law's ES.
_FAMILIES = {
    "normal": (risk.Normal, (), "standard_normal", "normal", _fit_normal, _normal_shortfall),
    "Student-t": (risk.StudentT, (4.0,), "standard_t", "t", _fit_student, _student_shortfall),
    "gamma": (risk.Gamma, (2.5,), "standard_gamma", "gamma", _fit_gamma, _gamma_shortfall),
}


def fitted_study(name: str) -> Race:
    family, parameters, in_numpy, in_jax, fit, shortfall = _FAMILIES[name]
    depth, keys = round(N * TAIL), jax.random.split(jax.random.key(0), REPLICATIONS // 5)

    def ours() -> list[np.ndarray]:
        es = risk.ES(1 - TAIL)
        estimators = {"sample": risk.Empirical(es), "plug-in": risk.PlugIn(es, family)}
        return list(
            risk.replicate(
                estimators, family(*parameters), n=N, replications=REPLICATIONS, key=jax.random.key(0), stderr=False
            ).values.values()
        )

    def with_numpy(rng: np.random.Generator, count: int) -> np.ndarray:
        x = getattr(rng, in_numpy)(*parameters, (count, N))
        return np.stack([np.partition(x, -depth)[:, -depth:].mean(1), shortfall(*fit(x, np, special))])

    @jax.jit
    @jax.vmap
    def sample_and_fit(key: jax.Array) -> Any:
        x = getattr(jax.random, in_jax)(key, *parameters, (N,))
        return jnp.sort(x)[-depth:].mean(), fit(x, jnp, jax.scipy.special)

    def with_jax() -> np.ndarray:
        sample, fitted = jax.device_get(sample_and_fit(keys))
        return np.stack([sample, shortfall(*fitted)])  # JAX has neither quantile function

    peers = [
        Peer("NumPy", "plain", lambda: with_numpy(np.random.default_rng(0), REPLICATIONS)),
        Peer("jit(vmap)", "jax", with_jax, len(keys) / REPLICATIONS),
        Peer(
            "tuned NumPy",
            "tuned",
            lambda: np.hstack(on_all_cores(lambda i: with_numpy(fast_generator(i), REPLICATIONS // 50), 50)),
        ),
        bits_alone(N * REPLICATIONS),
    ]
    return Race(ours, peers, same_in_law, ("NumPy",))


RACES = {f"ES and plug-in, {name}: 5,000 × 1,000": functools.partial(fitted_study, name) for name in _FAMILIES}
