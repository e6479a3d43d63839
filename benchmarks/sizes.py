"""How often each backtest rejects a forecast that is right."""

import numpy as np
from scipy import stats

import jaxrisk as risk
from benchmarks.harness import publish
from jaxrisk.backtests.report import TESTS

SERIES, SETTINGS = 2000, ((250, 0.99), (1000, 0.99), (1000, 0.975), (2500, 0.975))


def _sizes(days: int, level: float, rng: np.random.Generator) -> list[str]:
    sigma, z = np.exp(0.3 * np.sin(np.arange(days) / 40))[:, None], stats.norm.ppf(level)
    losses = sigma * rng.normal(size=(days, SERIES))
    report = risk.backtest(losses, z * sigma[:, 0], level, es=sigma[:, 0] * stats.norm.pdf(z) / (1 - level))
    equally_good = (z * sigma * rng.uniform(0.8, 1.2, losses.shape) for _ in range(2))
    outcomes = [*(getattr(report, name) for name in TESTS), risk.diebold_mariano(losses, *equally_good, level)]
    return [f"{100 * outcome.reject.mean():.1f}" for outcome in outcomes]


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    columns = [_sizes(*setting, rng) for setting in SETTINGS]
    rows = [[f"`{name}`", *sizes] for name, *sizes in zip([*TESTS, "diebold_mariano"], *columns, strict=True)]
    publish(
        "backtesting.md",
        "sizes",
        ["test", *(f"{days:,} at {level}" for days, level in SETTINGS)],
        rows,
        True,
        f"{SERIES:,} series of normal losses with a slowly changing volatility; the Monte Carlo error is 0.5.",
    )
