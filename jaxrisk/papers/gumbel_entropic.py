"""Yan and Yan: moment estimates of the entropic risk of a Gumbel gain, exactly, by a series, and by Stirling."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk as risk
from jaxrisk.papers.result import (
    PaperTable,
    Reproduction,
    Row,
    claims,
    distance_from_normal,
    draw_against_normal,
    tends_to_normal,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIZES = [50, 100, 1000, 2000]
TERMS = 10_000  # of the series


def entropic(law: risk.Gumbel, alpha: float = 1.0) -> jax.Array:
    """The risk of a gain with this law, which is log Γ(1 + alpha·scale)/alpha − loc."""
    return risk.Entropic(alpha)(-law)


def printed_series(law: risk.Gumbel, alpha: float = 0.35) -> jax.Array:
    """Theorem 2 as printed: Weierstrass's series for log Γ(x), without its term −log x."""
    x = 1 + alpha * law.scale
    ratios = x / jnp.arange(1, TERMS + 1)
    return (jnp.sum(ratios - jnp.log(1 + ratios)) - np.euler_gamma * x) / alpha - law.loc


def corrected_series(law: risk.Gumbel, alpha: float = 0.35) -> jax.Array:
    return printed_series(law, alpha) - jnp.log1p(alpha * law.scale) / alpha


def stirling(law: risk.Gumbel, alpha: float = 0.5) -> jax.Array:
    """The risk with Stirling's approximation of Γ(1 + z)."""
    z = alpha * law.scale
    return (jnp.log(2 * jnp.pi * z) / 2 + z * (jnp.log(z) - 1)) / alpha - law.loc


# Each formula with its default alpha.
FORMULAS: dict[str, tuple[Callable[..., jax.Array], float]] = {
    "exact": (entropic, 1.0),
    "series as printed": (printed_series, 0.35),
    "series corrected": (corrected_series, 0.35),
    "Stirling": (stirling, 0.5),
}


def reproduce(key: jax.Array) -> Reproduction:
    law = risk.Gumbel(1.0, 2.0)
    estimator = risk.PlugIn({name: formula for name, (formula, _) in FORMULAS.items()}, risk.Gumbel, "moments")
    study = risk.replicate(estimator, law, n=SIZES, replications=4000, key=key, stderr=False)
    # Two points with the law's own mean and variance fit it exactly, which gives C and B at the true parameters.
    pair = float(law.mean()) + float(law.variance()) ** 0.5 * np.array([-1.0, 1.0])
    formulas = [*FORMULAS.values(), (entropic, 0.5)]

    def all_formulas(law: risk.Law) -> jax.Array:
        assert isinstance(law, risk.Gumbel)
        return jnp.stack([formula(law, alpha) for formula, alpha in formulas])

    fit = risk.PlugIn(all_formulas, risk.Gumbel, "moments")(pair)
    assert isinstance(fit, risk.Estimate) and fit.covariance is not None
    value = np.asarray(fit.value)
    gradient = np.asarray(fit.gradient)
    # An asymptotic variance is n times the estimate's, and here n is 2.
    variance = np.asarray(2 * fit.stderr**2)
    b = np.asarray(2 * fit.covariance)
    theory: list[Row] = [
        {
            "estimator": name,
            "alpha": alpha,
            "limit": value[i],
            "true risk": float(entropic(law, alpha)),
            "C loc": gradient[i, 0],
            "C scale": gradient[i, 1],
            "CBC": variance[i],
        }
        for i, (name, (_, alpha)) in enumerate(zip([*FORMULAS, "exact"], formulas, strict=True))
    ]

    def standardised(row: int, centre: str = "limit") -> np.ndarray:
        """√n·(estimate − centre)/√CBC for this row of the theory, of shape (sizes, replications)."""
        errors = study.values[theory[row]["estimator"]] - theory[row][centre]
        return np.sqrt(SIZES)[:, None] * errors / variance[row] ** 0.5

    statistics = {
        "X": standardised(0),
        "Y": standardised(1),
        "Y corrected": standardised(2),
        "Z": standardised(3),
        "Q": standardised(3, "true risk"),
    }
    distances = [
        {"statistic": name, "n": n} | distance_from_normal(z)
        for name, by_size in statistics.items()
        for n, z in zip(SIZES, by_size, strict=True)
    ]

    def draw(names: str, figure: "Figure") -> None:
        figure.set_size_inches(12, 5.5)
        for name, row in zip(names, figure.subplots(2, len(SIZES)), strict=True):
            for ax, n, z in zip(row, SIZES, statistics[name], strict=True):
                draw_against_normal(ax, z, f"${name}_n$, n = {n}")
        figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)

    # Theorem 1 has a stray factor alpha, here 0.5, in the derivative in the scale.
    printed_gradient = gradient[-1] * [1, 0.5]
    printed_variance = printed_gradient @ b @ printed_gradient
    series = theory[1]
    distances_of_x = [row for row in distances if row["statistic"] == "X"]
    distances_of_q = [row for row in distances if row["statistic"] == "Q"]
    claims_table = claims(
        ("the moment estimate tends to normal", *tends_to_normal(distances_of_x)),
        (
            f"Theorem 1: its variance is {printed_variance:.3f}",
            f"{variance[-1]:.3f}, at alpha = 0.5",
            np.isclose(printed_variance, variance[-1], 1e-3),
        ),
        (
            "Theorem 2: the series gives the risk",
            f"it gives {series['limit']:.3f}, and the risk is {series['true risk']:.3f}",
            np.isclose(series["limit"], series["true risk"], 1e-3),
        ),
        ("Stirling's error Q tends to N(0, 1)", *tends_to_normal(distances_of_q)),
    )
    return Reproduction(
        "Entropic risk of a Gumbel(1, 2) gain by moments (Yan and Yan)",
        {
            "claims": claims_table,
            "theory": PaperTable(
                "Limits, gradients C and asymptotic variances",
                theory,
                "Theorem 1's stray alpha gives, at alpha=0.5, "
                f"C scale {printed_gradient[1]:.6f} and CBC {printed_variance:.6f}.",
            ),
            "B": PaperTable(
                "B, the covariance of the moment estimates",
                [
                    {"parameter": name, "loc": row[0], "scale": row[1]}
                    for name, row in zip(("loc", "scale"), b, strict=True)
                ],
            ),
            "normality": PaperTable(
                "Distance from N(0, 1), 4,000 replications",
                distances,
                "KS is the Kolmogorov distance; noise alone gives up to 0.021. Q's mean grows as the root of n.",
            ),
        },
        {"gumbel-entropic-1": functools.partial(draw, "XY"), "gumbel-entropic-2": functools.partial(draw, "ZQ")},
    )
