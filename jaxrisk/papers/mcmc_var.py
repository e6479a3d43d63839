"""Wang, Wan and Li (2000): the VaR of three Treasury bonds by MCMC and by Monte Carlo, backtested."""

from typing import Any, cast

import jax
import numpy as np

import jaxrisk as risk
from jaxrisk import factors
from jaxrisk.core.platform import cores
from jaxrisk.core.threads import in_order
from jaxrisk.papers.result import Reproduction, Table, claims

SERIES = ("DTB6", "DTB1YR", "DGS2")
START, VALUATION_DAY = np.datetime64("1996-01-02"), np.datetime64("1996-05-22")
WINDOW, SPANS, LEVEL = 100, (100, 255, 510), 0.95
PRINTED_RATES = np.array([0.0511, 0.0525, 0.0603])
PRINTED_COVARIANCE = 1e-6 * np.array([[52, 54, 65], [54, 80, 95], [65, 95, 130]])
TABLE_1 = {
    "mean": (0.000096, 0.000214, 0.000459),
    "sd": (0.007193, 0.008952, 0.011394),
    "skewness": (0.441010, 1.265536, 1.199261),
    "kurtosis": (4.130653, 6.898694, 5.933821),
}
TABLE_3 = {
    100: ("-", "1 to 10"),
    255: ("up to 7", "6 to 21"),
    300: ("1 to 11", "8 to 23"),
    510: ("1 to 11", "16 to 36"),
    1000: ("4 to 17", "37 to 64"),
}
TABLE_4 = {"printed: Monte Carlo": (5.87, 7, 17, 33), "printed: MCMC": (6.28, 6, 14, 27)}


def _history(key: jax.Array, data: tuple[np.ndarray, np.ndarray] | None) -> tuple[np.ndarray, str]:
    length = WINDOW + SPANS[-1]
    if data is None:
        noise = np.asarray(jax.random.normal(key, (length, 3))) @ np.linalg.cholesky(PRINTED_COVARIANCE).T
        path = (noise + TABLE_1["mean"]).cumsum(0)
        return PRINTED_RATES * np.exp(path - path[WINDOW - 1]), (
            "The bond paper ran on SIMULATED rates, so its figures do not test the printed ones. For the real test,\n"
            f"save {', '.join(SERIES)} from fred.stlouisfed.org as CSV files, and pass their folder as --data."
        )
    days, rates = (part[data[0] >= START][:length] for part in data)
    if len(days) < length or days[WINDOW - 1] != VALUATION_DAY:
        raise ValueError(f"the rates must cover every trading day from {START} to 1998-06-08; download the full series")
    return rates, f"FRED's {', '.join(SERIES)}, {days[0]} to {days[-1]}."


def _claims(value: float, plain: dict[str, Any], mcmc: dict[str, Any], is_real: bool) -> Table:
    """From the rows of Table 4 for Monte Carlo and for MCMC."""
    printed, days = [row[0] for row in TABLE_4.values()], f"{SPANS[-1]} days"
    ours, is_better = [float(row["first VaR"]) for row in (plain, mcmc)], mcmc["pinball"] < plain["pinball"]
    rows = [
        ("the bonds are worth 952.021", f"{value:.3f}", abs(value - 952.021) < 5e-4),
        (
            "the first VaRs are {} and {}".format(*printed),
            "{:.2f} and {:.2f}".format(*ours),
            np.allclose(ours, printed, 0.1),
        ),
        ("MCMC passes Kupiec's test", f"{mcmc[days]} exceedances, p = {mcmc['Kupiec p']:.2f}", mcmc["Kupiec p"] > 0.05),
        (
            "MCMC beats plain Monte Carlo",
            f"pinball loss {mcmc['pinball'] / plain['pinball'] - 1:+.1%}, p = {mcmc['DM p']:.2f}",
            is_better and mcmc["DM p"] < 0.05,
        ),
    ]
    return claims(
        *((claim, got if is_real else f"{got} (simulated)", ok if is_real else None) for claim, got, ok in rows)
    )


def reproduce(key: jax.Array, data: tuple[np.ndarray, np.ndarray] | None = None) -> Reproduction:
    rates_key, key = jax.random.split(key)
    rates, source = _history(rates_key, data)
    book = risk.ZeroBonds(face=[300, 300, 400], years=[26 / 250, 152 / 250, 402 / 250])
    values = np.asarray(book.value(rates))
    losses = np.append([np.nan], -np.diff(values))

    def method(model: Any, **options: Any) -> risk.Revalued:
        return risk.Revalued(risk.VaR(LEVEL), book.value, model, **options)

    methods = {
        "Monte Carlo": method(factors.PlugInNormal()),
        "MCMC, normal": method(factors.BayesianNormal()),
        "MCMC, dynamic t": method(factors.DynamicStudentT()),
        "GARCH, t copula": method(factors.GarchCopula()),
        "EWMA(0.94)": method(factors.PlugInNormal(0.94), approximation="delta"),
        "delta-normal": method(factors.PlugInNormal(), approximation="delta"),
        "delta-gamma": method(factors.PlugInNormal(), approximation="delta-gamma"),
        "historical": method(factors.Historical()),
    }
    in_double = jax.enable_x64.value

    def roll(estimator: risk.Revalued) -> Any:
        with jax.enable_x64(in_double):
            return risk.rolling(estimator, rates, WINDOW, key=key, stderr=False, progress=False)

    # Most of the time is compilation, which uses one core.
    forecasts: dict[str, Any] = dict(zip(methods, in_order(roll, methods.values(), cores()), strict=True))

    heads = ("first VaR", *(f"{span} days" for span in SPANS))
    table_4: list[dict[str, Any]] = [
        {"model": name} | dict(zip(heads, row, strict=True)) for name, row in TABLE_4.items()
    ]
    for name, forecast in forecasts.items():
        var, ok = forecast.value, forecast.ok
        reports = [risk.backtest(losses[: WINDOW + span], var[: WINDOW + span], LEVEL) for span in SPANS]
        table_4.append(
            {"model": name}
            | dict(zip(heads, [var[WINDOW], *(report.exceedances for report in reports)], strict=True))
            | {
                "Kupiec p": reports[-1].kupiec.pvalue,
                "pinball": reports[-1].pinball,
                "DM p": risk.diebold_mariano(losses, var, forecasts["Monte Carlo"].value, LEVEL).pvalue,
                "not ok": int(np.sum(~ok[WINDOW:])),
            }
        )
    best = min(table_4[2:], key=lambda row: row["pinball"])["model"]

    moves = np.diff(np.log(rates[:WINDOW]), axis=0)
    z = (moves - moves.mean(0)) / moves.std(0)
    ours = {"mean": moves.mean(0), "sd": moves.std(0, ddof=1), "skewness": (z**3).mean(0), "kurtosis": (z**4).mean(0)}
    table_1 = [
        {"statistic": name, "source": origin} | dict(zip(SERIES, table[name], strict=True))
        for name in TABLE_1
        for origin, table in (("printed", TABLE_1), ("ours", ours))
    ]

    def accepted(days: int, level: float) -> str:
        return "{} to {}".format(*risk.backtest(np.zeros(days), 1.0, level).acceptance_region)

    table_3 = [
        {
            "days": days,
            "99% printed": at_99,
            "99% ours": accepted(days, 0.99),
            "95% printed": at_95,
            "95% ours": accepted(days, 0.95),
        }
        for days, (at_99, at_95) in TABLE_3.items()
    ]

    def draw_chains(figure: Any) -> None:
        chains = cast(risk.Estimate, methods["MCMC, normal"](rates[:WINDOW], key, stderr=False)).posterior
        figure.set_size_inches(11, 5.5)
        for running_mean, row in enumerate(figure.subplots(2, 2)):
            for ax, name in zip(row, ("mean", "covariance"), strict=True):
                risk.plots.traces(chains, name, running_mean=bool(running_mean), ax=ax)

    def draw_backtest(figure: Any) -> None:
        figure.set_size_inches(10, 7.5)
        for ax, name in zip(figure.subplots(3, sharex=True), forecasts, strict=False):
            risk.plots.exceedances(losses, forecasts[name].value, label=f"95% VaR: {name}", ax=ax)
        ax.set_xlabel("trading day" if data else "day (simulated rates)")

    return Reproduction(
        "VaR of a Treasury portfolio by MCMC (Wang, Wan and Li, 2000)",
        {
            "claims": _claims(values[WINDOW - 1], table_4[2], table_4[3], data is not None),
            "value": Table(
                "The portfolio on 1996-05-22, in $10,000",
                [{"printed": "952.021", "ours": f"{values[WINDOW - 1]:.3f}", "simulated": data is None}],
                source,
            ),
            "table_1": Table("Table 1: daily log changes of the rates in the first window", table_1),
            "table_3": Table(
                "Table 3: exceedances that Kupiec's test accepts at 5%", table_3, "The printed bounds are partly open."
            ),
            "table_4": Table(
                "Table 4: exceedances of the 95% VaR",
                table_4,
                f"Lowest pinball loss: {best}. DM p tests each model's pinball loss against Monte Carlo's.\n"
                f"The printed VaRs do not follow from the printed inputs; "
                f"the largest loss here is {np.max(losses[WINDOW:]):.2f}.",
            ),
        },
        {"mcmc-var-chains": draw_chains, "mcmc-var-backtest": draw_backtest},
        source if data is None else "",
    )
