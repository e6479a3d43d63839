"""The real coverage of each estimator's 95% interval, by family, measure and n."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk as risk
from benchmarks.harness import publish

SIZES, REPLICATIONS = [100, 1000], 2000


def _laws() -> dict[str, risk.Law]:
    return {
        "Normal": risk.Normal(),
        "Exponential": risk.Exponential(),
        "Gamma(2.5)": risk.Gamma(2.5),
        "Gumbel": risk.Gumbel(),
        "LogNormal(0, 0.5)": risk.LogNormal(0.0, 0.5),
        "GEV(0.1)": risk.GEV(0.0, 1.0, 0.1),
        "GPD(0.1)": risk.GPD(0.0, 1.0, 0.1),
        "Lomax(5)": risk.Lomax(5.0),
        "StudentT(5)": risk.StudentT(5.0),
        "StudentT(1.8)": risk.StudentT(1.8),
    }


def _for_any_law() -> dict[str, Any]:
    var, es = risk.VaR(0.99), risk.ES(0.99)
    measures = {
        "VaR": var,
        "ES": es,
        "ES(0.95)": risk.ES(0.95),
        "Expectile": risk.Expectile(0.99),
        "EVaR(0.9)": risk.EVaR(0.9),
        "Entropic(0.2)": risk.Entropic(0.2),
        "Spectral": risk.Spectral(lambda u: jnp.exp(25 * (u - 1))),
    }
    return {f"Empirical, {name}": risk.Empirical(measure) for name, measure in measures.items()} | {
        "Bootstrap percentile, ES(0.95)": risk.Bootstrap(risk.ES(0.95)),
        "Bootstrap BCa, ES(0.95)": risk.Bootstrap(risk.ES(0.95), method="bca"),
        "PeaksOverThreshold, VaR": risk.PeaksOverThreshold(var, tail=0.1),
        "PeaksOverThreshold, ES": risk.PeaksOverThreshold(es, tail=0.1),
    }


def _for_family(family: type[risk.Law]) -> dict[str, Any]:
    var, es = risk.VaR(0.99), risk.ES(0.99)
    models = {
        risk.Normal: risk.NormalInverseGamma(),
        risk.Exponential: risk.ExponentialGamma(1.0, 1.0),
        risk.Gumbel: risk.Bayesian(risk.Gumbel, draws=300),
    }
    return {
        "PlugIn mle, VaR": risk.PlugIn(var, family),
        "PlugIn mle, ES": risk.PlugIn(es, family),
        "PlugIn moments, VaR": risk.PlugIn(var, family, "moments"),
    } | ({"Predictive, VaR": risk.Predictive(var, models[family])} if family in models else {})


def _cell(statistics: Any, at: tuple[int, ...] = ()) -> str:
    def figure(size: int) -> str:
        coverage, failures, stderr = (statistics[name][size, *at] for name in ("coverage", "failures", "stderr"))
        if not np.isfinite(statistics.truth[size, *at] + coverage):
            return "-"
        text = f"{100 * coverage:.0f}" if coverage >= 0.895 else f"**{100 * coverage:.0f}**"
        return text + "∞" * bool(np.isinf(stderr)) + "†" * bool(failures > 0.05 * REPLICATIONS)

    return " / ".join(map(figure, range(len(SIZES))))


def main() -> None:
    laws, general, key = _laws(), _for_any_law(), jax.random.key(0)

    def sampler(key: jax.Array, shape: tuple[int], index: jax.Array) -> jax.Array:
        """All families on one grid, so that the estimators compile once."""
        return jax.lax.select_n(index.astype(jnp.int32), *(law.sample(key, shape) for law in laws.values()))

    truth = {name: [estimator._target()(law) for law in laws.values()] for name, estimator in general.items()}
    summary = risk.replicate(
        general, sampler, grid={"index": range(len(laws))}, n=SIZES, replications=REPLICATIONS, key=key, truth=truth
    ).summary()
    table = {name: {law: _cell(statistics, (i,)) for i, law in enumerate(laws)} for name, statistics in summary.items()}
    for label, law in laws.items():
        for name, statistics in (
            risk.replicate(_for_family(type(law)), law, n=SIZES, replications=REPLICATIONS, key=key).summary().items()
        ):
            table.setdefault(name, {})[label] = _cell(statistics)
    rows = [[name, *(cells.get(law, "") for law in laws)] for name, cells in table.items()]
    publish(
        "coverage.md",
        "coverage",
        ["estimator, measure", *laws],
        rows,
        True,
        f"{REPLICATIONS:,} replications, so the Monte Carlo error is 0.5 to 1. The level is 0.99 unless shown. "
        "A dash: the measure is infinite, or every fit failed. ∞: some standard errors are infinite. "
        "†: over 5% of the fits failed, and are left out.",
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
