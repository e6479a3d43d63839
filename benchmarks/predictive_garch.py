"""How often a GARCH VaR from 250 days is exceeded: plug-in against predictive. `--write` rewrites docs/mcmc.md."""

import sys

import jax

import jaxrisk as risk
from benchmarks.harness import publish

DAYS, REPLICATIONS = 250, 10_000
MEASURES = {"0.99": risk.VaR(0.99), "0.999": risk.VaR(0.999)}
NORMAL, STUDENT = (risk.GarchProcess(0.05, 0.1, 0.85, innovations=law) for law in (risk.Normal(), risk.StudentT(6.0)))
CASES = {
    "normal, fitted as such": (NORMAL, risk.Garch()),
    "Student with df 6, fitted as such": (STUDENT, risk.Garch(innovations="student")),
    "normal, fitted as Student": (NORMAL, risk.Garch(innovations="student")),
}


def main() -> None:
    rows = []
    for case, (process, model) in CASES.items():
        ways = {
            "plug-in": risk.Filtered(MEASURES, model, parametric=True),
            "predictive": risk.Predictive(MEASURES, risk.Bayesian(model)),
        }
        study = risk.replicate(ways, process, n=DAYS, replications=REPLICATIONS, key=jax.random.key(0), stderr=False)
        summary = study.summary()
        for way in ways:
            by_level = [summary[f"{way}.{level}"] for level in MEASURES]
            exceeded = [f"{100 * found.exceedance:.3f} ± {100 * found.exceedance_mcse:.3f}%" for found in by_level]
            rows.append([case, way, *exceeded, f"{by_level[0].rmse:.3f}", int(by_level[0].failures)])
    header = ["innovations", "VaR", "exceeded at 0.99", "at 0.999", "RMSE at 0.99", "failed"]
    publish("mcmc.md", "predictive garch", header, rows, "--write" in sys.argv)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
