"""Wang, Wan and Li (2000): the VaR of three Treasury bonds by MCMC and by Monte Carlo, backtested."""

import functools
from typing import TYPE_CHECKING, cast

import jax
import numpy as np

import jaxrisk as risk
from jaxrisk import factors
from jaxrisk.backtests.forecast import Forecast
from jaxrisk.core.platform import cores
from jaxrisk.core.threads import in_order
from jaxrisk.papers.result import PaperTable, Reproduction, Row, claims

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SERIES = ("DTB6", "DTB1YR", "DGS2")
START = np.datetime64("1996-01-02")
VALUATION_DAY = np.datetime64("1996-05-22")  # the last day of the first window
WINDOW = 100
SPANS = (100, 255, 510)  # the lengths of the backtests, in days
LEVEL = 0.95
PRINTED_RATES = np.array([0.0511, 0.0525, 0.0603])
PRINTED_COVARIANCE = 1e-6 * np.array([[52, 54, 65], [54, 80, 95], [65, 95, 130]])
TABLE_1 = {
    "mean": (0.000096, 0.000214, 0.000459),
    "sd": (0.007193, 0.008952, 0.011394),
    "skewness": (0.441010, 1.265536, 1.199261),
    "kurtosis": (4.130653, 6.898694, 5.933821),
}
# By the number of days: the exceedances that Kupiec's test accepts at the levels 99% and 95%.
TABLE_3 = {
    100: ("-", "1 to 10"),
    255: ("up to 7", "6 to 21"),
    300: ("1 to 11", "8 to 23"),
    510: ("1 to 11", "16 to 36"),
    1000: ("4 to 17", "37 to 64"),
}
# The first VaR, and the exceedances in each of the spans.
TABLE_4 = {"printed: Monte Carlo": (5.87, 7, 17, 33), "printed: MCMC": (6.28, 6, 14, 27)}


def _history(key: jax.Array, data: tuple[np.ndarray, np.ndarray] | None) -> tuple[np.ndarray, str]:
    """The rates, from the (days, rates) in `data` or else simulated, and a note on their source."""
    length = WINDOW + SPANS[-1]
    if data is None:
        noise = np.asarray(jax.random.normal(key, (length, 3))) @ np.linalg.cholesky(PRINTED_COVARIANCE).T
        path = (noise + TABLE_1["mean"]).cumsum(0)
        notice = (
            "The bond paper ran on SIMULATED rates, so its figures do not test the printed ones. For the real test,\n"
            f"save {', '.join(SERIES)} from fred.stlouisfed.org as CSV files, and pass their folder as --data."
        )
        return PRINTED_RATES * np.exp(path - path[WINDOW - 1]), notice
    all_days, all_rates = data
    days = all_days[all_days >= START][:length]
    rates = all_rates[all_days >= START][:length]
    if len(days) < length or days[WINDOW - 1] != VALUATION_DAY:
        raise ValueError(f"the rates must cover every trading day from {START} to 1998-06-08; download the full series")
    return rates, f"FRED's {', '.join(SERIES)}, {days[0]} to {days[-1]}."


def _claims(value: float, plain: Row, mcmc: Row, is_real: bool) -> PaperTable:
    """From the rows of Table 4 for Monte Carlo and for MCMC."""
    printed = [row[0] for row in TABLE_4.values()]
    ours = [float(row["first VaR"]) for row in (plain, mcmc)]
    days = f"{SPANS[-1]} days"
    is_better = mcmc["pinball"] < plain["pinball"]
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
    if is_real:
        return claims(*rows)
    return claims(*((claim, f"{got} (simulated)", None) for claim, got, _ in rows))


def _table_1(rates: np.ndarray) -> list[Row]:
    """The moments of the daily log changes in the first window."""
    moves = np.diff(np.log(rates[:WINDOW]), axis=0)
    z = (moves - moves.mean(0)) / moves.std(0)
    ours = {"mean": moves.mean(0), "sd": moves.std(0, ddof=1), "skewness": (z**3).mean(0), "kurtosis": (z**4).mean(0)}
    return [
        {"statistic": name, "source": origin} | dict(zip(SERIES, table[name], strict=True))
        for name in TABLE_1
        for origin, table in (("printed", TABLE_1), ("ours", ours))
    ]


def _table_3() -> list[Row]:
    """The acceptance regions of Kupiec's test."""

    def accepted(days: int, level: float) -> str:
        return "{} to {}".format(*risk.backtest(np.zeros(days), 1.0, level).acceptance_region)

    return [
        {
            "days": days,
            "99% printed": at_99,
            "99% ours": accepted(days, 0.99),
            "95% printed": at_95,
            "95% ours": accepted(days, 0.95),
        }
        for days, (at_99, at_95) in TABLE_3.items()
    ]


def _table_4(losses: np.ndarray, forecasts: dict[str, Forecast]) -> list[Row]:
    """The two printed rows, and then the backtests of each of our forecasts."""
    heads = ("first VaR", *(f"{span} days" for span in SPANS))
    rows: list[Row] = [{"model": name} | dict(zip(heads, row, strict=True)) for name, row in TABLE_4.items()]
    for name, forecast in forecasts.items():
        var = forecast.value
        reports = [risk.backtest(losses[: WINDOW + span], var[: WINDOW + span], LEVEL) for span in SPANS]
        rows.append(
            {"model": name}
            | dict(zip(heads, [var[WINDOW], *(report.exceedances for report in reports)], strict=True))
            | {
                "Kupiec p": reports[-1].kupiec.pvalue,
                "pinball": reports[-1].pinball,
                "DM p": risk.diebold_mariano(losses, var, forecasts["Monte Carlo"].value, LEVEL).pvalue,
                "not ok": int(np.sum(~forecast.ok[WINDOW:])),
            }
        )
    return rows


def reproduce(key: jax.Array, data: tuple[np.ndarray, np.ndarray] | None = None) -> Reproduction:
    rates_key, key = jax.random.split(key)
    rates, source = _history(rates_key, data)
    book = risk.ZeroBonds(face=[300, 300, 400], years=[26 / 250, 152 / 250, 402 / 250])
    values = np.asarray(book.value(rates))
    losses = np.append([np.nan], -np.diff(values))

    method = functools.partial(risk.Revalued, risk.VaR(LEVEL), book.value)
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

    def roll(estimator: risk.Revalued) -> Forecast:
        with jax.enable_x64(in_double):  # another thread does not inherit the setting
            forecast = risk.rolling(estimator, rates, WINDOW, key=key, stderr=False, progress=False)
        assert isinstance(forecast, Forecast)
        return forecast

    # Most of the time is compilation, which uses one core, so the methods run side by side.
    forecasts = dict(zip(methods, in_order(roll, methods.values(), cores()), strict=True))
    table_4 = _table_4(losses, forecasts)
    our_rows = table_4[len(TABLE_4) :]
    best = min(our_rows, key=lambda row: row["pinball"])["model"]

    def draw_chains(figure: "Figure") -> None:
        chains = cast(risk.Estimate, methods["MCMC, normal"](rates[:WINDOW], key, stderr=False)).posterior
        figure.set_size_inches(11, 5.5)
        for running_mean, row in zip((False, True), figure.subplots(2, 2), strict=True):
            for ax, name in zip(row, ("mean", "covariance"), strict=True):
                risk.plots.traces(chains, name, running_mean=running_mean, ax=ax)

    def draw_backtest(figure: "Figure") -> None:
        figure.set_size_inches(10, 7.5)
        for ax, name in zip(figure.subplots(3, sharex=True), forecasts, strict=False):
            risk.plots.exceedances(losses, forecasts[name].value, label=f"95% VaR: {name}", ax=ax)
        ax.set_xlabel("trading day" if data else "day (simulated rates)")

    return Reproduction(
        "VaR of a Treasury portfolio by MCMC (Wang, Wan and Li, 2000)",
        {
            "claims": _claims(values[WINDOW - 1], plain=our_rows[0], mcmc=our_rows[1], is_real=data is not None),
            "value": PaperTable(
                "The portfolio on 1996-05-22, in $10,000",
                [{"printed": "952.021", "ours": f"{values[WINDOW - 1]:.3f}", "simulated": data is None}],
                source,
            ),
            "table_1": PaperTable("Table 1: daily log changes of the rates in the first window", _table_1(rates)),
            "table_3": PaperTable(
                "Table 3: exceedances that Kupiec's test accepts at 5%",
                _table_3(),
                "The printed bounds are partly open.",
            ),
            "table_4": PaperTable(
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
