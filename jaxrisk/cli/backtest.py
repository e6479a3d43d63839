"""`jaxrisk backtest`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import jax

import jaxrisk as risk
from jaxrisk.cli.methods import chosen_estimators, read_file
from jaxrisk.cli.output import Result, prepare_folder, save_figure
from jaxrisk.core.inputs import warn
from jaxrisk.core.tables import number, render
from jaxrisk.engine.storage import atomic
from jaxrisk.plots.axes import plain


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name


def _write(folder: Path, losses: Any, forecasts: dict[str, dict[str, Any]], level: float) -> list[str]:
    table = losses.rename(_as_text(f"{losses.name} loss")).to_frame()
    for name, pair in forecasts.items():
        for kind, forecast in pair.items():
            table[f"{name} {kind}"] = forecast
    with atomic(folder / "forecasts.csv") as file:
        file.write(table.to_csv().encode("utf-8" if losses.name.isascii() else "utf-8-sig"))  # Excel needs the mark

    def draw(figure: Any) -> None:
        figure.set_size_inches(10, 0.6 + 3 * len(forecasts))
        axes = figure.subplots(len(forecasts), sharex=True, sharey=True, squeeze=False)[:, 0]
        for ax, (name, pair) in zip(axes, forecasts.items(), strict=True):
            risk.plots.exceedances(losses, pair["var"], es=pair["es"], label=f"{100 * level:g}% VaR: {name}", ax=ax)
        axes[0].set_title(plain(losses.name))

    return [str(folder / "forecasts.csv"), save_figure(draw, folder / "backtest.png")]


def _roll(name: str, estimator: Any, losses: Any, window: int, key: Any) -> dict[str, Any]:
    """One method's forecasts. Says on how many days it failed or has a note, and why."""
    rolled: Any = risk.rolling(estimator, losses, window, key=key, stderr=False)
    reasons = rolled["var"].reason.iloc[window:]
    if rolled["var"].value.isna().all():
        raise ValueError(f"{name} failed on every window, mostly because {reasons.mode()[0]}")
    for verb, texts in (("failed", reasons), ("has a note", rolled["var"].note)):
        for text, days in texts[texts != ""].value_counts().items():
            warn(f"{name} {verb} on {days} of {len(reasons)} days, first on {texts.index[texts == text][0]}: {text}")
    return {kind: forecast.value for kind, forecast in rolled.items()}


def run(options: Namespace) -> Result:
    estimators, reading, key = chosen_estimators(options), read_file(options), jax.random.key(options.seed)
    if options.out and options.file.resolve() == (options.out / "forecasts.csv").resolve():
        raise ValueError("--out would overwrite the file being read; choose another folder")
    prepare_folder(options.out)
    losses, level = reading.losses, options.level
    forecasts = {name: _roll(name, estimator, losses, options.window, key) for name, estimator in estimators.items()}
    reports = {name: risk.backtest(losses, pair["var"], level, es=pair["es"]) for name, pair in forecasts.items()}
    first, *others = reports
    versus = {
        name: risk.diebold_mariano(losses, forecasts[name]["var"], forecasts[first]["var"], level) for name in others
    }
    parts = [
        f"{reading}\nEach forecast uses the {options.window} losses before it.",
        *(f"{name}: {report}" for name, report in reports.items()),
    ]
    if others:
        rows = [
            [
                name,
                report.observations,
                report.exceedances,
                report.traffic_light,
                report.pinball,
                report.fissler_ziegel,
                *(
                    (number(versus[name].statistic, 3), number(versus[name].pvalue, 3))
                    if name in versus
                    else (None, None)
                ),
                report._findings(),
            ]
            for name, report in reports.items()
        ]
        parts.append(
            render(
                ["method", "days", "exceedances", "light", "pinball", "Fissler-Ziegel", "DM", "DM p", "rejected by"],
                rows,
                "Side by side",
                f"DM: Diebold-Mariano on the pinball loss against {first}; negative is better.",
            )
        )
    files = _write(options.out, losses, forecasts, level) if options.out else []
    methods = {
        name: {field: value for field, value in vars(report).items() if field != "_names"}
        | {"diebold_mariano": versus.get(name)}
        for name, report in reports.items()
    }
    return Result(
        "\n\n".join(parts + [f"Wrote {', '.join(files)}"] * bool(files)),
        {
            "method": first,
            "window": options.window,
            **methods[first],
            "methods": methods,
            "input": reading.account,
            "files": files,
        },
    )
