"""Jiang (2019): VaR and conditional VaR when the volatility is only known to lie in an interval."""

from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk as risk
from jaxrisk.papers.result import PaperTable, Reproduction, Row, claims

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LOW, HIGH = 0.5, 1.0  # the bounds of the volatility
PATHS = 40_000
FUNCTIONS = {
    "x^2": ("convex", jnp.square),
    "exp(x)": ("convex", jnp.exp),
    "-|x|": ("concave", lambda x: -jnp.abs(x)),
    "x^3": ("neither", lambda x: x**3),
    "cos(x)": ("neither", jnp.cos),
}


def _readings(level: np.ndarray) -> dict[str, risk.Measure]:
    """G-VaR, and the three ways to read the paper's definition of G-CVaR."""
    measures: dict[str, risk.Measure] = {"G-VaR": risk.VaR(level)}
    return measures | {name: risk.GCVaR(level, name) for name in ("coherent", "excess", "tail_mean")}


def _property_1(law: risk.GNormal) -> list[Row]:
    """Each function's expectation by the G-heat equation, and under the normal laws at the two bounds."""
    rows = []
    for name, (shape, phi) in FUNCTIONS.items():
        value, error = law.expectation(phi, return_error=True)
        at_low = cast(jax.Array, law.expectation(phi, assume="concave"))
        at_high = cast(jax.Array, law.expectation(phi, assume="convex"))
        rows.append(
            {
                "phi": name,
                "shape": shape,
                "G-heat": float(value),
                "error": f"{error:.0e}",
                "normal at low": round(float(at_low), 12),
                "normal at high": round(float(at_high), 12),
            }
        )
    return rows


def _risks(law: risk.GNormal, key: jax.Array) -> list[Row]:
    """The `_readings` at two levels, and the share of paths beyond G-VaR if the volatility is high only below it."""
    levels = np.array([0.95, 0.99])
    columns = {name: np.asarray(measure(law)) for name, measure in _readings(levels).items()}
    var = columns["G-VaR"]
    law_by_level = risk.GNormal(LOW, np.full(2, HIGH))
    finals = law_by_level.sample_under(key, lambda t, loss: jnp.where(loss < var[None], HIGH, LOW), PATHS)
    columns["exceeded"] = np.mean(np.asarray(finals) > var, axis=0)
    return [{"level": level} | {name: column[i] for name, column in columns.items()} for i, level in enumerate(levels)]


def _axioms(priors_key: jax.Array, trials_key: jax.Array) -> list[Row]:
    """For three measures, which axioms of coherence a random search refutes."""
    priors = 0.5 + jax.random.uniform(priors_key, (100, 3))
    measures = {"G-VaR": risk.VaR(0.95), "coherent G-CVaR": risk.ES(0.95), "entropic": risk.Entropic(1.0)}
    rows = []
    for name, measure in measures.items():
        report = risk.check_axioms(measure, key=trials_key, trials=2000, scenario_weights=priors)
        outcomes = {axiom: "fails" if counterexample else "none found" for axiom, counterexample in report.items()}
        rows.append({"measure": name} | outcomes)
    return rows


def _coherence(row: Row) -> tuple[str, bool]:
    failed = [axiom for axiom, outcome in row.items() if outcome == "fails"]
    if failed:
        return f"{failed[0]} fails", False
    return "no counterexample in 2,000 trials", True


def reproduce(key: jax.Array) -> Reproduction:
    law = risk.GNormal(LOW, HIGH)
    paths_key, priors_key, axioms_key = jax.random.split(key, 3)
    property_1 = _property_1(law)
    readings = _risks(law, paths_key)
    axioms = _axioms(priors_key, axioms_key)

    bounds = {"convex": "normal at high", "concave": "normal at low"}
    gap = max(abs(row["G-heat"] - row[bounds[row["shape"]]]) for row in property_1 if row["shape"] in bounds)
    claims_table = claims(
        ("Property 1: one volatility decides", f"it does, to {gap:.0e}", gap < 1e-3),
        ("Theorem 2: G-VaR is coherent", *_coherence(axioms[0])),
        ("Theorem 3: G-CVaR is coherent", *_coherence(axioms[1])),
    )

    def draw(figure: "Figure") -> None:
        figure.set_size_inches(11, 4)
        left, right = figure.subplots(1, 2)
        x = np.linspace(-3, 3, 301)
        grid = np.linspace(0.8, 0.995, 100)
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
            "claims": claims_table,
            "property_1": PaperTable(
                "Property 1: a convex function sees the high volatility, a concave one the low", property_1
            ),
            "readings": PaperTable(
                "G-VaR and the three readings of G-CVaR",
                readings,
                f"exceeded: the share of {PATHS:,} paths above G-VaR, with volatility switched against the holder.",
            ),
            "axioms": PaperTable(
                "Axioms at 95%, on 2,000 random pairs under three priors",
                axioms,
                "G-VaR is not coherent, against Theorem 2. Finding no counterexample is evidence, not proof.",
            ),
        },
        {"g-cvar": draw},
    )
