"""Zhang, Zhou and Wen (2015): the Bayes estimate of VaR for exponential losses with a gamma prior."""

from typing import TYPE_CHECKING

import jax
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

LEVEL = 0.95
SHAPE, RATE = 2.0, 4.0  # of the gamma prior of the exponential law's rate θ
THETAS = np.array([0.3, 0.6, 0.9, 1.2, 1.5])
COLUMNS = ("Bayes mean", "Bayes RMSE", "sample mean", "sample RMSE")
# The paper's Table 1: for each sample size, a row of these columns for each θ.
PRINTED = {
    20: [
        (10.2797, 2.1844, 8.6377, 2.8983),
        (5.4476, 1.1906, 4.3346, 1.4575),
        (3.8198, 0.8808, 2.8883, 0.9744),
        (3.0081, 0.7429, 2.1524, 0.7433),
        (2.5318, 0.6877, 1.7349, 0.6399),
    ],
    100: [
        (10.0592, 0.9952, 9.6912, 1.4054),
        (5.0872, 0.5022, 4.8381, 0.7014),
        (3.4304, 0.3456, 3.2309, 0.4728),
        (2.5999, 0.2717, 2.4148, 0.3540),
        (2.1054, 0.2277, 1.9356, 0.2820),
    ],
}


def exact(n: int, theta: float) -> tuple[float, ...]:
    """The exact values of the `COLUMNS`.

    The Bayes estimate is linear in the sample's sum, which has a gamma law. The sample VaR is an order statistic, and
    so a sum of independent scaled exponentials, by Rényi's representation.

    Reference:
        Rényi (1953), On the theory of order statistics.
    """
    truth = -np.log1p(-LEVEL) / theta
    slope = np.expm1(-np.log1p(-LEVEL) / (n + SHAPE))
    bayes_mean = slope * (RATE + n / theta)
    bayes_sd = slope * n**0.5 / theta
    mean_spacings = 1 / (theta * (n - np.arange(round(n * LEVEL))))
    sample_mean = mean_spacings.sum()
    sample_sd = np.linalg.norm(mean_spacings)
    return bayes_mean, np.hypot(bayes_mean - truth, bayes_sd), sample_mean, np.hypot(sample_mean - truth, sample_sd)


def reproduce(key: jax.Array) -> Reproduction:
    table_key, limit_key = jax.random.split(key)
    var = risk.VaR(LEVEL)
    bayes = risk.Predictive(var, risk.ExponentialGamma(SHAPE, RATE))
    study = risk.replicate(
        {"Bayes": bayes, "sample": risk.Empirical(var)},
        risk.Exponential(THETAS),
        n=list(PRINTED),
        replications=10_000,
        key=table_key,
        stderr=False,
    )
    summary = study.summary()
    table: list[Row] = []
    for i, n in enumerate(PRINTED):
        for j, theta in enumerate(THETAS):
            ours = [summary[name][statistic][i, j] for name in summary for statistic in ("mean", "rmse")]
            table += [
                {"n": n, "theta": theta, "source": source} | dict(zip(COLUMNS, figures, strict=True))
                for source, figures in (("printed", PRINTED[n][j]), ("exact", exact(n, theta)), ("ours", ours))
            ]

    sizes = [20, 200, 2000]
    theta = 0.9
    limit = risk.replicate(bayes, risk.Exponential(theta), n=sizes, replications=10_000, key=limit_key, stderr=False)
    errors = limit.values["estimate"] - limit.truth["estimate"]
    standardised = errors * np.sqrt(sizes)[:, None] * theta / -np.log1p(-LEVEL)
    limits = [
        {"n": n, "RMSE": np.sqrt(np.mean(error**2))} | distance_from_normal(z)
        for n, error, z in zip(sizes, errors, standardised, strict=True)
    ]

    printed = np.array(list(PRINTED.values()))
    true = np.array([[exact(n, theta) for theta in THETAS] for n in PRINTED])
    mcse = np.stack([summary[name][f"{statistic}_mcse"] for name in summary for statistic in ("mean", "rmse")], -1)
    close = np.abs(printed - true) < 3 * mcse
    bayes_rmse, sample_rmse = COLUMNS.index("Bayes RMSE"), COLUMNS.index("sample RMSE")
    wins = [np.sum(cells[..., bayes_rmse] < cells[..., sample_rmse]) for cells in (printed, true)]
    claims_table = claims(
        ("Table 1's 40 figures", f"{close.sum()} are within 3 simulation errors", close.mean()),
        (f"Bayes beats the sample in {wins[0]} of 10 cells", f"in {wins[1]}, exactly", min(wins) / max(wins)),
        ("the Bayes estimate tends to normal", *tends_to_normal(limits)),
    )

    def draw(figure: "Figure") -> None:
        figure.set_size_inches(13, 3.2)
        first, *others = figure.subplots(1, 4)
        risk.plots.sampling_distribution(study, cell=(0, 2), ax=first).set_title("n = 20, θ = 0.9", fontsize="medium")
        for ax, n, z in zip(others, sizes, standardised, strict=True):
            draw_against_normal(ax, z, f"standardised Bayes estimate, n = {n}")
        others[-1].legend(fontsize="small")

    return Reproduction(
        "Bayesian VaR under exponential-gamma models (Zhang, Zhou and Wen, 2015)",
        {
            "claims": claims_table,
            "table_1": PaperTable(
                "Table 1: 95% VaR, prior Gamma(2, 4), 10,000 replications",
                table,
                "The printed sample RMSEs at n=20 for theta=1.2 and 1.5 are off; there the sample quantile wins.",
            ),
            "limit": PaperTable(
                "Consistency and asymptotic normality of the Bayes estimate, theta=0.9",
                limits,
                "mean, sd and KS (the Kolmogorov distance from N(0, 1)) are of the standardised error.",
            ),
        },
        {"exponential-gamma": draw},
    )
