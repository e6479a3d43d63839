"""The bootstrap, the G-heat solver and the optimiser, against the libraries that people use for them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse, stats

import jaxrisk as risk
from benchmarks.harness import Peer, Race, on_all_cores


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

    return Race(ours, [Peer("SciPy", "plain", with_scipy)], check)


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
        ("NumPy",),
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
    return Race(lambda: risk.minimize_risk(risk.ES(0.95), losses), peers, check, ("HiGHS",))


def factor_losses(scenarios: int, assets: int) -> np.ndarray:
    """Five factors and a common Student scale. It holds one table at a time."""
    rng = np.random.default_rng(0)
    factors, loadings = rng.normal(size=(scenarios, 5)), rng.normal(0.3, 0.4, size=(5, assets))
    losses = rng.normal(size=(scenarios, assets))
    for start in range(0, scenarios, 1000):
        losses[start : start + 1000] += factors[start : start + 1000] @ loadings
    losses *= np.sqrt(5 / rng.chisquare(5, (scenarios, 1))) / 100
    return losses


def by_scenario_generation(losses: np.ndarray, tail: float, keeps_basis: bool) -> float:
    """The dual has a column for each scenario. The worst that it lacks are added, and it is solved again."""
    import highspy

    count, assets = losses.shape
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    # Maximise v, where v ≤ Σ qᵢ·lossᵢ for each asset, and Σ q = 1.
    solver.addRows(assets + 1, np.append(np.zeros(assets), 1), np.append(np.full(assets, np.inf), 1), 0, [], [], [])
    solver.addCol(-1, -np.inf, np.inf, assets, np.arange(assets), -np.ones(assets))
    is_used, weights, threshold = np.zeros(count, bool), np.full(assets, 1 / assets), -np.inf
    while True:
        portfolio = np.where(is_used, -np.inf, 100 * losses @ weights)
        worst = np.argsort(-portfolio)[: round(1.2 * tail * count)]
        worst = worst[portfolio[worst] > threshold + 1e-9]
        if not len(worst):
            return -solver.getObjectiveValue() / 100
        is_used[worst] = True
        columns = sparse.csr_array(np.hstack([100 * losses[worst], np.ones((len(worst), 1))]))
        zeros = np.zeros(len(worst))
        caps = zeros + 1 / (tail * count)
        solver.addCols(len(worst), zeros, zeros, caps, columns.nnz, columns.indptr[:-1], columns.indices, columns.data)
        if not keeps_basis:
            solver.clearSolver()
        solver.run()
        prices = np.array(solver.getSolution().row_dual)
        weights, threshold = prices[:-1], -prices[-1]


def large_least_shortfall() -> Race:
    losses = factor_losses(10_000, 392)

    def check(ours: Any, theirs: float) -> None:
        assert ours.ok
        np.testing.assert_allclose(ours.risk, theirs, 1e-3)

    anew = "HiGHS, adding scenarios as needed"
    peers = [
        Peer(anew, "plain", lambda: by_scenario_generation(losses, 0.05, keeps_basis=False)),
        Peer("the same, from its last basis", "tuned", lambda: by_scenario_generation(losses, 0.05, keeps_basis=True)),
    ]
    return Race(lambda: risk.minimize_risk(risk.ES(0.95), losses), peers, check, (anew,))


RACES = {
    "bootstrap of ES: 10,000 × 2,500, of which jaxrisk draws only the tail": bootstrap,
    "1,000 G-expectations": g_expectations,
    "500 least-ES portfolios: 20 × 1,000": least_shortfall,
    "one least-ES portfolio: 392 × 10,000": large_least_shortfall,
}
