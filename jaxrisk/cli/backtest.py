"""`jaxrisk backtest`."""

import itertools
from argparse import Namespace
from typing import TYPE_CHECKING, Any

import jax

import jaxrisk as risk
from jaxrisk.backtests.report import Backtest
from jaxrisk.cli.comparison import MethodComparison, MethodForecasts
from jaxrisk.cli.methods import chosen_estimators, read_file
from jaxrisk.cli.output import Result, as_png, prepare_folder, save
from jaxrisk.cli.page import page
from jaxrisk.cli.positions import Positions
from jaxrisk.data.inputs import as_probability, warn
from jaxrisk.estimators.estimator import Estimator
from jaxrisk.plots.axes import is_drawable, plain

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_FILES = ("forecasts.csv", "backtest.png", "report.html")
_LEVELS = 4  # of the multinomial test, evenly spaced in the tail


def _as_text(name: str) -> str:
    """Escape a name that starts like a formula, which a spreadsheet would run."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name


def _table(losses: "pd.Series", forecasts: dict[str, MethodForecasts]) -> bytes:
    table = losses.rename(_as_text(f"{losses.name} loss")).to_frame()
    for name, measures in forecasts.items():
        for kind in ("var", "es"):
            table[f"{name} {kind}"] = measures[kind]
    return table.to_csv().encode("utf-8" if losses.name.isascii() else "utf-8-sig")  # for Excel, with a BOM


def _figure(losses: "pd.Series", forecasts: dict[str, MethodForecasts], options: Namespace) -> bytes:
    def draw(figure: "Figure") -> None:
        figure.set_size_inches(10, 0.6 + 3 * len(forecasts))
        axes = figure.subplots(len(forecasts), sharex=True, sharey=True, squeeze=False)[:, 0]
        for ax, (name, measures) in zip(axes, forecasts.items(), strict=True):
            label = f"{100 * options.level:g}% VaR: {name}"
            risk.plots.exceedances(
                losses, measures["var"], es=measures["es"], label=label, ax=ax, horizon=options.horizon
            )
        axes[0].set_title(plain(losses.name) if is_drawable(losses.name) else "")

    return as_png(draw)


def _warn_of_days(opening: str, texts: "pd.Series") -> None:
    """One warning for each distinct text, with the number of days that have it."""
    for text, days in texts[texts != ""].value_counts().items():
        warn(f"{opening} on {days} of {len(texts)} days, first on {texts.index[texts == text][0]}: {text}")


def _roll(name: str, estimator: Estimator, losses: "pd.Series", options: Namespace, key: jax.Array) -> MethodForecasts:
    """One method's forecasts. Says on how many days it failed or has a note, and why."""
    window = options.window
    rolled: Any = risk.rolling(estimator, losses, window, key=key, stderr=False, refit=options.refit)
    reasons = rolled["var"].reason.iloc[window:]
    if rolled["var"].value.isna().all():
        raise ValueError(f"{name} failed on every window, mostly because {reasons.mode()[0]}")
    for verb, field in (("failed", "reason"), ("has a note", "note")):
        of_var = getattr(rolled["var"], field).iloc[window:]
        of_es = getattr(rolled["es"], field).iloc[window:]
        _warn_of_days(f"{name} {verb}", of_var)
        _warn_of_days(f"{name}'s ES {verb}", of_es.where(of_es != of_var, ""))
    return {kind: forecast.value for kind, forecast in rolled.items()}


def _cannot_tell_levels_apart(forecasts: MethodForecasts, levels: list[float]) -> bool:
    """Whether the VaR forecasts at two neighbouring levels are equal on most days."""
    rising = [forecasts["var"], *(forecasts[str(level)] for level in levels)]
    return any((low == high).sum() > low.count() / 2 for low, high in itertools.pairwise(rising))


def _scheme(options: Namespace, levels: list[float], forecasts: dict[str, MethodForecasts]) -> str:
    """In words, how the forecasts were made and tested."""
    fits = f"Each forecast uses the {options.window} losses before it"
    if options.refit > 1:
        fits = f"Each method is fitted every {options.refit} days, to the {options.window} losses before"
    span = f" A forecast is for the sum of {options.horizon} days' losses." if options.horizon > 1 else ""
    others = ", ".join(f"{100 * level:g}%" for level in levels)
    text = f"{fits}.{span} The p-values are {options.pvalues}. The multinomial test also uses VaR at {others}."
    coarse = [name for name, measures in forecasts.items() if _cannot_tell_levels_apart(measures, levels)]
    if coarse:
        text += (
            f" The window is too short for {' and '.join(coarse)} to tell those levels apart, so that test is likely "
            f"to reject whatever the data; that says little of the forecast at {100 * options.level:g}%."
        )
    return text


def _report_data(name: str, report: Backtest, comparison: MethodComparison) -> dict[str, object]:
    """One method's entry in the JSON."""
    data: dict[str, object] = {field: value for field, value in vars(report).items() if field != "_names"}
    data["diebold_mariano"] = comparison.versus.get(name)
    data["confidence_set_pvalue"] = comparison.confidence_set.get(name)
    return data


def run(options: Namespace) -> Result:
    level = as_probability(options.level, "level")
    key = jax.random.key(options.seed)
    levels = [round(level + step * (1 - level) / _LEVELS, 15) for step in range(1, _LEVELS)]
    estimators = chosen_estimators(options, levels)
    reading = read_file(options)
    if options.out and options.file.resolve() in [(options.out / name).resolve() for name in _FILES]:
        raise ValueError("--out would overwrite the file being read; choose another folder")
    reading.require_time_order()
    prepare_folder(options.out)

    losses = reading.losses
    forecasts = {name: _roll(name, estimator, losses, options, key) for name, estimator in estimators.items()}
    scheme = _scheme(options, levels, forecasts)
    test_key = jax.random.fold_in(key, 1)
    reports = {
        name: risk.backtest(
            losses,
            measures["var"],
            level,
            es=measures["es"],
            other_levels={other: measures[str(other)] for other in levels},
            horizon=options.horizon,
            pvalues=options.pvalues,
            key=test_key,
        )
        for name, measures in forecasts.items()
    }
    comparison = MethodComparison.of(losses, forecasts, reports, jax.random.fold_in(key, 2))
    positions = Positions.of(reading, level)

    files = []
    if options.out:
        names = {name: estimator.method_name for name, estimator in estimators.items()}
        contents = (
            _table(losses, forecasts),
            _figure(losses, forecasts, options),
            page(options, reading, scheme, names, comparison, positions),
        )
        files = [save(content, options.out / name) for content, name in zip(contents, _FILES, strict=True)]

    paragraphs = [f"{reading}\n{scheme}", *(table.text() for table in positions.tables)]
    paragraphs += [f"{name}: {report}" for name, report in reports.items()]
    if len(reports) > 1:
        paragraphs.append(comparison.table().text())
    if files:
        paragraphs.append(f"Wrote {', '.join(files)}")
    methods = {name: _report_data(name, report, comparison) for name, report in reports.items()}
    first = next(iter(reports))
    data = {
        "method": first,
        "window": options.window,
        "refit": options.refit,
        "other_levels": levels,
        **methods[first],
        "methods": methods,
        "input": reading.account,
        **positions.data,
        "files": files,
    }
    return Result("\n\n".join(paragraphs), data)
