"""Yan and Yan: moment estimates of the entropic risk of a Gumbel gain, exactly, by a series, and by Stirling."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk as risk
from jaxrisk.papers.result import (
    Reproduction,
    Table,
    claims,
    distance_from_normal,
    draw_against_normal,
    tends_to_normal,
)

SIZES, TERMS = [50, 100, 1000, 2000], 10_000


def entropic(law: Any, alpha: float = 1.0) -> jax.Array:
    return risk.Entropic(alpha)(-law)


def printed_series(law: Any, alpha: float = 0.35) -> jax.Array:
    x = 1 + alpha * law.scale
    ratios = x / jnp.arange(1, TERMS + 1)
    return (jnp.sum(ratios - jnp.log(1 + ratios)) - np.euler_gamma * x) / alpha - law.loc


def corrected_series(law: Any, alpha: float = 0.35) -> jax.Array:
    return printed_series(law, alpha) - jnp.log1p(alpha * law.scale) / alpha


def stirling(law: Any, alpha: float = 0.5) -> jax.Array:
    z = alpha * law.scale
    return (jnp.log(2 * jnp.pi * z) / 2 + z * (jnp.log(z) - 1)) / alpha - law.loc


FORMULAS = {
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
    fit: Any = risk.PlugIn(
        lambda law: jnp.stack([formula(law, alpha) for formula, alpha in formulas]), risk.Gumbel, "moments"
    )(pair)
    value, gradient, variance, b = map(np.asarray, (fit.value, fit.gradient, 2 * fit.stderr**2, 2 * fit.covariance))
    theory = [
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
        return (
            np.sqrt(SIZES)[:, None]
            * (study.values[theory[row]["estimator"]] - theory[row][centre])
            / variance[row] ** 0.5
        )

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

    def draw(names: str, figure: Any) -> None:
        figure.set_size_inches(12, 5.5)
        for name, row in zip(names, figure.subplots(2, len(SIZES)), strict=True):
            for ax, n, z in zip(row, SIZES, statistics[name], strict=True):
                draw_against_normal(ax, z, f"${name}_n$, n = {n}")
        figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)

    slip = gradient[-1] * [1, 0.5]
    printed, series = slip @ b @ slip, theory[1]
    x, q = ([row for row in distances if row["statistic"] == name] for name in "XQ")
    verdicts = claims(
        ("the moment estimate tends to normal", *tends_to_normal(x)),
        (
            f"Theorem 1: its variance is {printed:.3f}",
            f"{variance[-1]:.3f}, at alpha = 0.5",
            np.isclose(printed, variance[-1], 1e-3),
        ),
        (
            "Theorem 2: the series gives the risk",
            f"it gives {series['limit']:.3f}, and the risk is {series['true risk']:.3f}",
            np.isclose(series["limit"], series["true risk"], 1e-3),
        ),
        ("Stirling's error Q tends to N(0, 1)", *tends_to_normal(q)),
    )
    return Reproduction(
        "Entropic risk of a Gumbel(1, 2) gain by moments (Yan and Yan)",
        {
            "claims": verdicts,
            "theory": Table(
                "Limits, gradients C and asymptotic variances",
                theory,
                f"Theorem 1's stray alpha gives, at alpha=0.5, C scale {slip[1]:.6f} and CBC {printed:.6f}.",
            ),
            "B": Table(
                "B, the covariance of the moment estimates",
                [
                    {"parameter": name, "loc": row[0], "scale": row[1]}
                    for name, row in zip(("loc", "scale"), b, strict=True)
                ],
            ),
            "normality": Table(
                "Distance from N(0, 1), 4,000 replications",
                distances,
                "KS is the Kolmogorov distance; noise alone gives up to 0.021. Q's mean grows as the root of n.",
            ),
        },
        {"gumbel-entropic-1": functools.partial(draw, "XY"), "gumbel-entropic-2": functools.partial(draw, "ZQ")},
    )
