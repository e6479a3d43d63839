"""How often each backtest rejects a forecast that is right, and the ES tests one that is wrong."""

import numpy as np
from scipy import stats

import jaxrisk as risk
from benchmarks.harness import publish
from jaxrisk.backtests.outcome import INCONCLUSIVE
from jaxrisk.backtests.report import TESTS
from jaxrisk.backtests.shortfall import shortfall_tests

SERIES, SETTINGS = 2000, ((250, 0.99), (1000, 0.99), (1000, 0.975), (2500, 0.975))


def _sizes(days: int, level: float, rng: np.random.Generator) -> list[str]:
    sigma, z = np.exp(0.3 * np.sin(np.arange(days) / 40))[:, None], stats.norm.ppf(level)
    losses = sigma * rng.normal(size=(days, SERIES))
    report = risk.backtest(losses, z * sigma[:, 0], level, es=sigma[:, 0] * stats.norm.pdf(z) / (1 - level))
    equally_good = (z * sigma * rng.uniform(0.8, 1.2, losses.shape) for _ in range(2))
    outcomes = [*(getattr(report, name) for name in TESTS), risk.diebold_mariano(losses, *equally_good, level)]
    return [f"{100 * outcome.reject.mean():.1f}" for outcome in outcomes]


def _power(days: int, df: int | None, rng: np.random.Generator) -> list[str]:
    """Against right forecasts, forecasts 20% too low, and the normal law's, for losses of unit variance."""
    scale = 1 if df is None else (1 - 2 / df) ** 0.5
    losses = scale * (rng.normal(size=(SERIES, days)) if df is None else rng.standard_t(df, (SERIES, days)))
    right, normal = (
        np.array([law.ppf(0.975), law.expect(lb=law.ppf(0.975), conditional=True)])
        for law in (stats.norm() if df is None else stats.t(df, scale=scale), stats.norm())
    )

    def rates(var: float, es: float) -> str:
        tests = [shortfall_tests(series, np.full(days, var), np.full(days, es), 0.025, 0.05) for series in losses]
        z2, residuals = ([found[name] for found in tests] for name in ("acerbi_szekely", "exceedance_residuals"))
        counted = [[outcome.pvalue < 0.05 for outcome in outcomes] for outcomes in (z2, residuals)]
        counted.append([outcome.reason.startswith(INCONCLUSIVE) for outcome in residuals])
        return " / ".join(f"{100 * np.mean(flags):.1f}" for flags in counted)

    name = "normal" if df is None else f"t({df})"
    return [f"{days:,}", name, rates(*right), rates(*0.8 * right), "" if df is None else rates(*normal)]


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
    rng = np.random.default_rng(0)
    header = ["days", "losses", "right forecasts", "VaR and ES 20% too low", "the normal law's VaR and ES"]
    publish("backtesting.md", "power", header, [_power(n, df, rng) for n in (250, 1000) for df in (None, 5, 3)], True)
