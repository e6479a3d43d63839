"""Kernels against XLA, each call in a fresh process: `python -m benchmarks.kernels [CHECKOUT]`.

With the folder of another checkout, that version takes XLA's place, and the table is only printed.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrisk as risk

_WARM_CALLS, _COMPARED = 5, 200
VAR, ES = risk.VaR(0.99), risk.ES(0.99)


class LogLogistic(risk.Law):
    """A family as a user would write it."""

    constraints = {"shape": "positive", "scale": "scale"}

    def support(self) -> tuple[float, float]:
        return 0.0, jnp.inf

    def log_prob(self, x: jax.Array) -> jax.Array:
        z = x / self.scale
        return jnp.log(self.shape / self.scale) + (self.shape - 1) * jnp.log(z) - 2 * jnp.log1p(z**self.shape)

    def cdf(self, x: jax.Array) -> jax.Array:
        return 1 / (1 + (x / self.scale) ** -self.shape)


def _study(_: None) -> np.ndarray:
    es = risk.ES(0.975)
    estimators = {
        "sample": risk.Empirical(es),
        "tail": risk.PeaksOverThreshold(es, tail=0.1),
        "student": risk.PlugIn(es, risk.StudentT),
    }
    study = risk.replicate(estimators, risk.StudentT(4.0), n=[200, 400, 800], replications=5000, key=jax.random.key(0))
    return np.stack(list(study.values.values()), -1)


class _Windows:
    """Of the S&P 500's daily losses in percent, in the place of a law."""

    def rvs(self, shape: tuple[int, int], random_state: int) -> np.ndarray:
        from arch.data import sp500  # here, as it loads llvmlite, which the other first calls must pay for

        losses = -100 * np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))
        windows = np.lib.stride_tricks.sliding_window_view(losses, shape[0])
        return np.random.default_rng(random_state).choice(windows, shape[1], replace=False).T.copy()


def _of_windows(model: risk.Volatility) -> tuple[_Windows, tuple[int, int], Callable[[np.ndarray], jax.Array]]:
    return _Windows(), (1000, 256), lambda x: model.fit(x).loglik


class _Table:
    """Daily changes of dependent factors, in the place of a law."""

    def rvs(self, shape: tuple[int, int], random_state: int) -> np.ndarray:
        return 0.01 * stats.multivariate_t(shape=np.eye(shape[1]) + 1, df=5).rvs(shape[0], random_state)


def _revalued(model: risk.factors.GarchCopula | risk.factors.DynamicStudentT) -> Callable[[np.ndarray], jax.Array]:
    return lambda x: risk.Revalued(VAR, jnp.sum, model)(np.exp(x.cumsum(0)), jax.random.key(0)).value


# The law of the data and their shape, and the call.
WORKS: dict[str, tuple[Any, tuple[int, ...], Callable[[Any], Any]]] = {
    "one GEV fit of 500": (stats.gamma(3), (500,), lambda x: risk.fit(risk.GEV, x).loglik),
    "the same with its ES": (stats.gamma(3), (500,), lambda x: risk.PlugIn(ES, risk.GEV)(x).stderr),
    "10,000 GEV fits of 100": (stats.genextreme(-0.1), (100, 10_000), lambda x: risk.fit(risk.GEV, x).loglik),
    "the same with r* intervals": (
        stats.genextreme(-0.1),
        (100, 10_000),
        lambda x: risk.PlugIn(VAR, risk.GEV, interval="rstar")(x).interval()[1],
    ),
    "5,000 Student fits of 1,000": (stats.t(4), (1000, 5000), lambda x: risk.fit(risk.StudentT, x).loglik),
    "10,000 fits of 100, a user's family": (
        stats.fisk(3),
        (100, 10_000),
        lambda x: risk.fit(LogLogistic, x).loglik,
    ),
    "256 GARCH fits of 1,000 real days": _of_windows(risk.Garch()),
    "the same of Student EGARCH": _of_windows(risk.Egarch(innovations="student")),
    "the same of Student APARCH": _of_windows(risk.Aparch(innovations="student")),
    "a Student copula of 1,000 × 4": (_Table(), (1000, 4), lambda x: risk.fit(risk.Copula, x).loglik),
    "a VaR under `GarchCopula`, the same": (_Table(), (1000, 4), _revalued(risk.factors.GarchCopula())),
    "a VaR under `DynamicStudentT`, 250 × 3": (_Table(), (250, 3), _revalued(risk.factors.DynamicStudentT())),
    "a VaR under `Bayesian(Gumbel)`, of 500": (
        stats.gamma(3),
        (500,),
        lambda x: risk.Predictive(VAR, risk.Bayesian(risk.Gumbel))(x, jax.random.key(0)).value,
    ),
    "a study of three estimators at three sizes": (None, (), _study),
}


def _time_here(name: str) -> dict[str, Any]:
    law, shape, call = WORKS[name]
    x, seconds = law and law.rvs(shape, random_state=0), []
    jnp.zeros(1).block_until_ready()  # starting JAX is no part of the call
    for _ in range(1 + _WARM_CALLS):
        began = time.perf_counter()
        result = np.asarray(call(x))
        seconds.append(time.perf_counter() - began)
    return {"first": seconds[0], "warm": float(np.median(seconds[1:])), "result": result.ravel()[:_COMPARED].tolist()}


def _time_apart(name: str, environment: dict[str, str]) -> dict[str, Any]:
    command = [sys.executable, "-P", __file__, "--call", name]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def main(checkout: str | None = None) -> None:
    from benchmarks.harness import ROOT, machine, publish
    from benchmarks.tables import duration

    ours = {"PYTHONPATH": str(ROOT)}
    other = ours | {"JAXRISK_KERNELS": "0"} if checkout is None else {"PYTHONPATH": checkout}
    rows = []
    for name in WORKS:
        runs = [_time_apart(name, side) for side in (ours, other)]
        np.testing.assert_allclose(*(run["result"] for run in runs), 1e-6)
        rows.append([name])
        for stage in ("first", "warm"):
            own, theirs = (run[stage] for run in runs)
            rows[-1] += [duration(own), duration(theirs), f"{theirs / own:.1f}×"]
    header = ["work", "first call", checkout or "on XLA", "gain", "warm", checkout or "on XLA", "gain"]
    publish("performance.md", "kernels", header, rows, write=checkout is None, note=machine())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:2] == ["--call"]:
        print(json.dumps(_time_here(sys.argv[2])))
    else:
        main(*sys.argv[1:])
