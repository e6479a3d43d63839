"""Jiang (2019): VaR and conditional VaR when the volatility is only known to lie in an interval."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk as risk
from jaxrisk.papers.result import Reproduction, Table, claims

LOW, HIGH = 0.5, 1.0
FUNCTIONS = {
    "x^2": ("convex", jnp.square),
    "exp(x)": ("convex", jnp.exp),
    "-|x|": ("concave", lambda x: -jnp.abs(x)),
    "x^3": ("neither", lambda x: x**3),
    "cos(x)": ("neither", jnp.cos),
}


def _readings(level: Any) -> dict[str, Any]:
    return {"G-VaR": risk.VaR(level)} | {name: risk.GCVaR(level, name) for name in ("coherent", "excess", "tail_mean")}


def reproduce(key: jax.Array) -> Reproduction:
    law, (paths_key, priors_key, axioms_key) = risk.GNormal(LOW, HIGH), jax.random.split(key, 3)
    property_1: list[dict[str, Any]] = []
    for name, (shape, phi) in FUNCTIONS.items():
        value, error = law.expectation(phi, return_error=True)
        at_low, at_high = (
            round(float(cast(jax.Array, law.expectation(phi, assume=kind))), 12) for kind in ("concave", "convex")
        )
        property_1.append(
            {
                "phi": name,
                "shape": shape,
                "G-heat": float(value),
                "error": f"{error:.0e}",
                "normal at low": at_low,
                "normal at high": at_high,
            }
        )

    levels, paths = np.array([0.95, 0.99]), 40_000
    columns = {name: np.asarray(measure(law)) for name, measure in _readings(levels).items()}
    var = columns["G-VaR"]
    finals = risk.GNormal(LOW, np.full(2, HIGH)).sample_under(
        paths_key, lambda t, loss: jnp.where(loss < var[None], HIGH, LOW), paths
    )
    columns["exceeded"] = np.mean(np.asarray(finals) > var, axis=0)
    readings = [
        {"level": level} | {name: column[i] for name, column in columns.items()} for i, level in enumerate(levels)
    ]

    priors, axioms = 0.5 + jax.random.uniform(priors_key, (100, 3)), []
    for name, measure in (
        ("G-VaR", risk.VaR(0.95)),
        ("coherent G-CVaR", risk.ES(0.95)),
        ("entropic", risk.Entropic(1.0)),
    ):
        report = risk.check_axioms(measure, key=axioms_key, trials=2000, scenario_weights=priors)
        axioms.append(
            {"measure": name} | {axiom: "fails" if found else "none found" for axiom, found in report.items()}
        )

    bounds = {"convex": "normal at high", "concave": "normal at low"}
    gap = max(abs(row["G-heat"] - row[bounds[row["shape"]]]) for row in property_1 if row["shape"] in bounds)

    def coherence(row: dict[str, str]) -> tuple[str, bool]:
        failed = [axiom for axiom, verdict in row.items() if verdict == "fails"]
        return f"{failed[0]} fails" if failed else "no counterexample in 2,000 trials", not failed

    verdicts = claims(
        ("Property 1: one volatility decides", f"it does, to {gap:.0e}", gap < 1e-3),
        ("Theorem 2: G-VaR is coherent", *coherence(axioms[0])),
        ("Theorem 3: G-CVaR is coherent", *coherence(axioms[1])),
    )

    def draw(figure: Any) -> None:
        figure.set_size_inches(11, 4)
        (left, right), x, grid = figure.subplots(1, 2), np.linspace(-3, 3, 301), np.linspace(0.8, 0.995, 100)
        left.fill_between(x, law.lower_cdf(x), law.upper_cdf(x), color="0.85", label="G-normal: lower to upper")
        for sigma in (LOW, HIGH):
            left.plot(x, risk.Normal(0.0, sigma).cdf(x), label=f"normal, σ = {sigma}")
        for name, measure in _readings(grid).items():
            right.plot(grid, measure(law), label=name)
        right.plot(grid, risk.VaR(grid)(risk.Normal(0.0, HIGH)), ":", color="black", label=f"normal VaR, σ = {HIGH}")
        left.set(xlabel="loss", ylabel="cdf")
        right.set(xlabel="level", ylabel="risk")
        left.legend()
        right.legend()

    return Reproduction(
        f"G-VaR and G-CVaR, volatility in [{LOW}, {HIGH}] (Jiang, 2019)",
        {
            "claims": verdicts,
            "property_1": Table(
                "Property 1: a convex function sees the high volatility, a concave one the low", property_1
            ),
            "readings": Table(
                "G-VaR and the three readings of G-CVaR",
                readings,
                f"exceeded: the share of {paths:,} paths above G-VaR, with volatility switched against the holder.",
            ),
            "axioms": Table(
                "Axioms at 95%, on 2,000 random pairs under three priors",
                axioms,
                "G-VaR is not coherent, against Theorem 2. Finding no counterexample is evidence, not proof.",
            ),
        },
        {"g-cvar": draw},
    )
