"""Fits, the bootstrap, the G-heat solver and the optimiser, against the libraries that people use for them."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from arch import arch_model
from arch.data import sp500
from scipy import optimize, signal, sparse, stats

import jaxrisk as risk
from benchmarks.harness import Peer, Race, on_all_cores


def _no_worse(ours: Any, theirs: Any) -> None:
    """For log-likelihoods, up to rounding."""
    np.testing.assert_array_less(np.asarray(theirs) - 1e-6, ours)


def _log_likelihood(window: jax.Array) -> jax.Array:
    return risk.Garch().fit(window).loglik


def garch_fits() -> Race:
    losses = -100 * np.log(sp500.load()["Adj Close"]).diff().to_numpy()[1501:3501]

    def with_arch(start: int) -> np.ndarray:
        window = losses[start : start + 1000]
        return arch_model(window).fit(disp="off", backcast=window.var()).params.to_numpy()

    def at_parameters(start: int, mu: float, omega: float, alpha: float, beta: float) -> float:
        """arch's presample variance does not move with the mean, so its fit is scored on jaxrisk's likelihood."""
        squares = (losses[start : start + 1000] - mu) ** 2
        news = omega + np.append((alpha + beta) * squares.mean(), alpha * squares[:-1])
        return stats.norm.logpdf(np.sqrt(squares), 0, np.sqrt(signal.lfilter([1], [1, -beta], news))).sum()

    starts = range(0, 1000, 10)
    return Race(
        lambda: risk.rolling(_log_likelihood, losses, 1000, stderr=False).value[1000::10],
        [Peer("arch", "plain", lambda: list(map(with_arch, starts)), 0.1)],
        lambda ours, fits: _no_worse(
            ours, [at_parameters(start, *fit) for start, fit in zip(starts, fits, strict=True)]
        ),
        {"arch": 20},
    )


def six_measures() -> Race:
    losses = -100 * np.log(sp500.load()["Adj Close"]).diff().to_numpy()[1501:3501]
    six = {f"{kind.__name__} {level}": kind(level) for kind in (risk.VaR, risk.ES) for level in (0.95, 0.975, 0.99)}

    def roll(measure: Any) -> Any:
        return risk.rolling(risk.Filtered(measure, risk.Garch(), parametric=True), losses, 1000)

    return Race(
        lambda: roll(six)["ES 0.99"].value,
        [Peer("one measure", "tuned", lambda: roll(six["ES 0.99"]).value)],
        lambda ours, theirs: np.testing.assert_allclose(ours, theirs, 1e-9),
        {"one measure": 1 / 1.3},
    )


def gev_fits() -> Race:
    x = stats.genextreme(-0.1).rvs((100, 10_000), random_state=0)
    estimator = risk.PlugIn(risk.VaR(0.99), risk.GEV)

    def log_likelihoods(shape: Any, loc: Any, scale: Any) -> np.ndarray:
        return stats.genextreme.logpdf(x[:, :40], shape[:40], loc[:40], scale[:40]).sum(0)

    def check(law: Any, fits: Any) -> None:
        _no_worse(log_likelihoods(-law.shape, law.loc, law.scale), log_likelihoods(*np.transpose(fits)))

    def with_scipy() -> list[Any]:
        with warnings.catch_warnings(action="ignore"):
            return [stats.genextreme.fit(column) for column in x.T[:40]]

    return Race(
        lambda: estimator(x, stderr=False).law, [Peer("SciPy", "plain", with_scipy, 40 / 10_000)], check, {"SciPy": 50}
    )


def bootstrap() -> Race:
    x, estimator = np.random.default_rng(0).standard_t(4, 2500), risk.Bootstrap(risk.ES(0.98), resamples=10_000)

    def ours() -> Any:
        estimate = estimator(x, jax.random.key(0))
        return estimate.stderr, *estimate.interval()

    def with_scipy() -> Any:
        found = stats.bootstrap(
            (x,),
            lambda x, axis: np.partition(x, -50, axis)[..., -50:].mean(axis),
            n_resamples=10_000,
            method="percentile",
            batch=100,
            rng=0,
        )
        return found.standard_error, *found.confidence_interval

    def check(ours: Any, theirs: Any) -> None:
        np.testing.assert_allclose(ours, theirs, atol=5 * np.sqrt(2) * 0.027 * theirs[0])  # a 2.5% quantile's error

    return Race(ours, [Peer("SciPy", "plain", with_scipy)], check, {"SciPy": 3})


def g_expectations() -> Race:
    lows = np.linspace(0.3, 1, 1000)

    def scheme(lows: np.ndarray, cells: int) -> np.ndarray:
        dx, steps = 8 / cells, 3 * (cells // 8) ** 2
        u = (
            np.cos(np.linspace(-8, 8, 2 * cells + 1))[:, None]
            * np.cos(dx * np.array([1, 3]) / 8).mean()
            * np.ones(len(lows))
        )  # cell averages
        fast = 0.5 / steps / dx**2
        slow = fast * lows**2
        for _ in range(steps):
            bend = u[2:] - 2 * u[1:-1] + u[:-2]
            u[1:-1] += np.maximum(fast * bend, slow * bend)
        return u[cells]

    def with_numpy(lows: np.ndarray) -> np.ndarray:
        return (4 * scheme(lows, 160) - scheme(lows, 80)) / 3

    peers = [
        Peer("NumPy", "plain", lambda: with_numpy(lows)),
        Peer(
            "tuned NumPy",
            "tuned",
            lambda: np.concatenate(on_all_cores(lambda i: with_numpy(lows[100 * i : 100 * i + 100]), 10)),
        ),
    ]
    return Race(
        lambda: risk.GNormal(lows, 1.0).expectation(jnp.cos),
        peers,
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5),
        {"NumPy": 5},
    )


def least_shortfall() -> Race:
    rng = np.random.default_rng(0)
    losses = (rng.standard_t(4, (500, 1000, 20)) + rng.standard_t(4, (500, 1000, 1))) * rng.uniform(
        0.5, 1.5, (500, 1, 20)
    )
    costs = np.concatenate([np.zeros(20), [1], np.full(1000, 1 / 50)])
    budget = np.append(np.ones(20), np.zeros(1001))[None]

    def primal(i: int) -> float:
        rows = sparse.hstack([losses[i], -np.ones((1000, 1)), -sparse.eye(1000)])
        return optimize.linprog(
            costs, rows, np.zeros(1000), budget, [1], [(0, None)] * 20 + [(None, None)] + [(0, None)] * 1000
        ).fun

    def dual(i: int) -> float:
        rows = np.hstack([np.ones((20, 1)), -losses[i].T])
        return -optimize.linprog(
            -np.eye(1, 1001)[0], rows, np.zeros(20), 1 - np.eye(1, 1001), [1], [(None, None)] + [(0, 1 / 50)] * 1000
        ).fun

    def check(ours: Any, theirs: Any) -> None:
        assert ours.ok.all()
        np.testing.assert_allclose(ours.risk[: len(theirs)], theirs, 1e-3)

    peers = [
        Peer("HiGHS", "plain", lambda: [primal(i) for i in range(25)], 0.05),
        Peer("HiGHS on the dual", "tuned", lambda: on_all_cores(dual, 50), 0.1),
    ]
    return Race(lambda: risk.minimize_risk(risk.ES(0.95), losses), peers, check, {"HiGHS": 3})


RACES = {
    "1,000 rolling GARCH fits of 1,000 days": garch_fits,
    "the same with errors, for six measures": six_measures,
    "10,000 GEV fits of 100": gev_fits,
    "bootstrap of ES: 10,000 × 2,500": bootstrap,
    "1,000 G-expectations": g_expectations,
    "500 least-ES portfolios: 20 × 1,000": least_shortfall,
}
