"""How often each backtest rejects a forecast that is right, and the ES tests one that is wrong."""

from typing import Any

import jax
import numpy as np
from scipy import stats

import jaxrisk as risk
from benchmarks.harness import publish
from jaxrisk.backtests.report import TESTS
from jaxrisk.backtests.statistics.outcome import INCONCLUSIVE

SERIES, SETTINGS = 2000, ((250, 0.99), (1000, 0.99), (1000, 0.975), (2500, 0.975))


def _slowly_changing(days: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, Any]:
    """Losses, their volatility, and the law of their ratio."""
    sigma = np.exp(0.3 * np.sin(np.arange(days) / 40))
    return sigma[:, None] * rng.normal(size=(days, SERIES)), sigma, stats.norm()


def _garch(days: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, Any]:
    """Here a forecast depends on the exceedances before it, which the simulated null does not know."""
    law = stats.t(5, scale=0.6**0.5)
    z, variances = law.rvs((500 + days, SERIES), random_state=rng), np.ones((500 + days, SERIES))
    for day in range(1, len(z)):
        variances[day] = 0.05 + (0.1 * z[day - 1] ** 2 + 0.85) * variances[day - 1]
    return (variances**0.5 * z)[500:], variances[500:] ** 0.5, law


def _rates(losses: np.ndarray, var_at: Any, es: np.ndarray, level: float, horizon: int, rng: Any) -> list[str]:
    others = {at: var_at(at) for at in 1 - (1 - level) * np.array([0.75, 0.5, 0.25])}
    common = {"es": es, "other_levels": others, "horizon": horizon}
    reports = [
        risk.backtest(losses, var_at(level), level, **common, pvalues=kind, key=jax.random.key(0))
        for kind in ("asymptotic", "exact")
    ]
    equally_good = (var_at(level).reshape(len(losses), -1) * rng.uniform(0.8, 1.2, losses.shape) for _ in range(2))
    comparison = risk.diebold_mariano(losses, *equally_good, level, horizon=horizon)
    rates = [" / ".join(f"{100 * getattr(report, name).reject.mean():.1f}" for report in reports) for name in TESTS]
    return [*rates, f"{100 * comparison.reject.mean():.1f}"]


def _sizes(draw: Any, days: int, level: float, horizon: int, rng: np.random.Generator) -> list[str]:
    """A horizon needs `_slowly_changing`, whose sums are normal again."""
    losses, sigma, law = draw(days, rng)
    sigma = sum(np.roll(sigma, -day, 0) ** 2 for day in range(horizon)) ** 0.5
    es = sigma * law.expect(lb=law.ppf(level), conditional=True)
    return _rates(losses, lambda at: sigma * law.ppf(at), es, level, horizon, rng)


def _power(days: int, df: int | None, rng: np.random.Generator) -> list[str]:
    """Against right forecasts, forecasts 20% too low, and the normal law's, for losses of unit variance."""
    scale = 1 if df is None else (1 - 2 / df) ** 0.5
    losses = scale * (rng.normal(size=(SERIES, days)) if df is None else rng.standard_t(df, (SERIES, days)))
    right, normal = (
        np.array([law.ppf(0.975), law.expect(lb=law.ppf(0.975), conditional=True)])
        for law in (stats.norm() if df is None else stats.t(df, scale=scale), stats.norm())
    )

    def rates(var: float, es: float) -> str:
        report = risk.backtest(losses.T, var, 0.975, es=es)
        residuals = report.exceedance_residuals
        counted = report.acerbi_szekely.reject, residuals.reject, np.char.startswith(residuals.reason, INCONCLUSIVE)
        return " / ".join(f"{100 * np.mean(flags):.1f}" for flags in counted)

    name = "normal" if df is None else f"t({df})"
    return [f"{days:,}", name, rates(*right), rates(*0.8 * right), "" if df is None else rates(*normal)]


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    cases = {f"{days:,} at {level}": (_slowly_changing, days, level, 1) for days, level in SETTINGS}
    cases |= {f"GARCH, {days:,} at {level}": (_garch, days, level, 1) for days, level in SETTINGS[::2]}
    cases["ten days, 1,000 at 0.975"] = (_slowly_changing, 1000, 0.975, 10)
    columns = [_sizes(*case, rng) for case in cases.values()]
    rows = [[f"`{name}`", *sizes] for name, *sizes in zip([*TESTS, "diebold_mariano"], *columns, strict=True)]
    publish("backtesting.md", "sizes", ["test", *cases], rows, True)
    rng = np.random.default_rng(0)
    header = ["days", "losses", "right forecasts", "VaR and ES 20% too low", "the normal law's VaR and ES"]
    publish("backtesting.md", "power", header, [_power(n, df, rng) for n in (250, 1000) for df in (None, 5, 3)], True)
