"""Studies of time series: simulated GARCH paths against a loop over arch, and the backtests against NumPy."""

from typing import Any

import jax
import numpy as np
from arch.univariate import GARCH, ConstantMean, Normal
from scipy import stats

import jaxrisk as risk
from benchmarks.harness import Peer, Race, on_all_cores, same_in_law
from benchmarks.peers.backtests import Battery

PATHS, DAYS, LEVEL = 10_000, 1000, 0.99
_OMEGA, _ALPHA, _BETA = 0.05, 0.1, 0.85
_SAMPLED, _CHUNK = 200, 100


def garch_study() -> Race:
    """Each side gives every path's forecast over its own true VaR, and the true chance of exceeding the forecast."""
    process, z = risk.GarchProcess(_OMEGA, _ALPHA, _BETA), stats.norm.ppf(LEVEL)
    estimator = risk.Filtered(risk.VaR(LEVEL), risk.Garch(), parametric=True)

    def ours() -> np.ndarray:
        study = risk.replicate(estimator, process, n=DAYS, replications=PATHS, key=jax.random.key(0), stderr=False)
        ratios = study.values["estimate"] / study.truth["estimate"]
        return np.stack([ratios, stats.norm.sf(z * ratios)])

    def with_arch() -> np.ndarray:
        source, ratios = ConstantMean(None, volatility=GARCH(), distribution=Normal(seed=0)), []
        for _ in range(_SAMPLED):
            path = source.simulate([0, _OMEGA, _ALPHA, _BETA], DAYS + 1, burn=256)
            fit = ConstantMean(path["data"].to_numpy()[:-1], volatility=GARCH(), rescale=False).fit(disp="off")
            mu, omega, alpha, beta = fit.params
            variance = omega + alpha * fit.resid[-1] ** 2 + beta * fit.conditional_volatility[-1] ** 2
            ratios.append((mu + z * variance**0.5) / (z * path["volatility"].iloc[-1]))
        return np.stack([ratios, stats.norm.sf(z * np.array(ratios))])

    return Race(ours, [Peer("arch", "plain", with_arch, _SAMPLED / PATHS)], same_in_law)


def battery() -> Race:
    """Every series has forecasts of its own. The peer gets them in the layout that suits it, and at a higher level
    some would have too few exceedances for it."""
    rng, level = np.random.default_rng(0), 0.975
    sigma, z = np.exp(0.3 * np.sin(np.arange(DAYS)[:, None] / 40 + rng.uniform(0, 6, PATHS))), stats.norm.ppf(level)
    shortfall = sigma * stats.norm.pdf(z) / (1 - level) * rng.uniform(0.98, 1.02, sigma.shape)
    arrays = sigma * rng.normal(size=sigma.shape), z * sigma, shortfall
    by_series = [array.T.copy() for array in arrays]

    def tuned() -> dict[str, np.ndarray]:
        peer = Battery(DAYS, 0.025)
        parts = on_all_cores(lambda i: peer.pvalues(*(a[i * _CHUNK :][:_CHUNK] for a in by_series)), PATHS // _CHUNK)
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def check(report: Any, theirs: dict[str, np.ndarray]) -> None:
        for name, values in theirs.items():
            found = getattr(report, name)
            np.testing.assert_allclose(getattr(found, "pvalue", found), values, atol=1e-4, err_msg=name)

    peers = [
        Peer("NumPy", "plain", lambda: Battery(DAYS, 0.025).pvalues(*by_series)),
        Peer("tuned NumPy", "tuned", tuned),
    ]
    return Race(
        lambda: risk.backtest(arrays[0], arrays[1], level, es=arrays[2]), peers, check, ("NumPy", "tuned NumPy")
    )


RACES = {
    "10,000 GARCH paths of 1,000 days: simulated, fitted and judged": garch_study,
    "nine backtests of 10,000 series of 1,000 days": battery,
}
