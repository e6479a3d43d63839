"""`jaxrisk backtest`."""

import itertools
from argparse import Namespace
from typing import TYPE_CHECKING, Any

import jax

import jaxrisk as risk
from jaxrisk.cli.comparison import Comparison
from jaxrisk.cli.methods import chosen_estimators, read_file
from jaxrisk.cli.output import Result, as_png, prepare_folder, save
from jaxrisk.cli.page import page
from jaxrisk.cli.positions import Positions
from jaxrisk.data.inputs import as_probability, warn
from jaxrisk.plots.axes import is_drawable, plain

if TYPE_CHECKING:
    import pandas as pd

_FILES = ("forecasts.csv", "backtest.png", "report.html")
_LEVELS = 4  # of the multinomial test, evenly spaced in the tail


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name


def _table(losses: Any, forecasts: dict[str, dict[str, Any]]) -> bytes:
    table = losses.rename(_as_text(f"{losses.name} loss")).to_frame()
    for name, measures in forecasts.items():
        for kind in ("var", "es"):
            table[f"{name} {kind}"] = measures[kind]
    return table.to_csv().encode("utf-8" if losses.name.isascii() else "utf-8-sig")  # Excel needs the mark


def _figure(losses: Any, forecasts: dict[str, dict[str, Any]], options: Namespace) -> bytes:
    def draw(figure: Any) -> None:
        figure.set_size_inches(10, 0.6 + 3 * len(forecasts))
        axes = figure.subplots(len(forecasts), sharex=True, sharey=True, squeeze=False)[:, 0]
        for ax, (name, pair) in zip(axes, forecasts.items(), strict=True):
            label = f"{100 * options.level:g}% VaR: {name}"
            risk.plots.exceedances(losses, pair["var"], es=pair["es"], label=label, ax=ax, horizon=options.horizon)
        axes[0].set_title(plain(losses.name) * is_drawable(losses.name))

    return as_png(draw)


def _warn_of_days(opening: str, texts: "pd.Series") -> None:
    for text, days in texts[texts != ""].value_counts().items():
        warn(f"{opening} on {days} of {len(texts)} days, first on {texts.index[texts == text][0]}: {text}")


def _roll(name: str, estimator: Any, losses: Any, options: Namespace, key: Any) -> dict[str, Any]:
    """One method's forecasts. Says on how many days it failed or has a note, and why."""
    window = options.window
    rolled: Any = risk.rolling(estimator, losses, window, key=key, stderr=False, refit=options.refit)
    reasons = rolled["var"].reason.iloc[window:]
    if rolled["var"].value.isna().all():
        raise ValueError(f"{name} failed on every window, mostly because {reasons.mode()[0]}")
    for verb, field in (("failed", "reason"), ("has a note", "note")):
        of_var, of_es = (getattr(rolled[kind], field).iloc[window:] for kind in ("var", "es"))
        _warn_of_days(f"{name} {verb}", of_var)
        _warn_of_days(f"{name}'s ES {verb}", of_es.where(of_es != of_var, ""))
    return {kind: forecast.value for kind, forecast in rolled.items()}


def _cannot_tell_levels_apart(found: dict[str, Any], levels: list[float]) -> bool:
    rising = [found["var"], *(found[str(level)] for level in levels)]
    return any((low == high).sum() > low.count() / 2 for low, high in itertools.pairwise(rising))


def _scheme(options: Namespace, levels: list[float], forecasts: dict[str, dict[str, Any]]) -> str:
    fits = f"Each forecast uses the {options.window} losses before it"
    if options.refit > 1:
        fits = f"Each method is fitted every {options.refit} days, to the {options.window} losses before"
    span = f" A forecast is for the sum of {options.horizon} days' losses." * (options.horizon > 1)
    others = ", ".join(f"{100 * level:g}%" for level in levels)
    text = f"{fits}.{span} The p-values are {options.pvalues}. The multinomial test also uses VaR at {others}."
    if coarse := [name for name, found in forecasts.items() if _cannot_tell_levels_apart(found, levels)]:
        text += (
            f" The window is too short for {' and '.join(coarse)} to tell those levels apart, so that test is likely "
            f"to reject whatever the data; that says little of the forecast at {100 * options.level:g}%."
        )
    return text


def run(options: Namespace) -> Result:
    level, key = as_probability(options.level, "level"), jax.random.key(options.seed)
    levels = [round(level + step * (1 - level) / _LEVELS, 15) for step in range(1, _LEVELS)]
    estimators, reading = chosen_estimators(options, levels), read_file(options)
    if options.out and options.file.resolve() in [(options.out / name).resolve() for name in _FILES]:
        raise ValueError("--out would overwrite the file being read; choose another folder")
    reading.require_time_order()
    prepare_folder(options.out)
    losses = reading.losses
    forecasts = {name: _roll(name, estimator, losses, options, key) for name, estimator in estimators.items()}
    scheme = _scheme(options, levels, forecasts)
    settings = {"horizon": options.horizon, "pvalues": options.pvalues, "key": jax.random.fold_in(key, 1)}
    reports = {
        name: risk.backtest(
            losses, found["var"], level, es=found["es"], other_levels={at: found[str(at)] for at in levels}, **settings
        )
        for name, found in forecasts.items()
    }
    comparison, files = Comparison.of(losses, forecasts, reports, jax.random.fold_in(key, 2)), []
    positions = Positions.of(reading, level)
    if options.out:
        names = {name: estimator.method_name for name, estimator in estimators.items()}
        contents = (
            _table(losses, forecasts),
            _figure(losses, forecasts, options),
            page(options, reading, scheme, names, comparison, positions),
        )
        files = [save(content, options.out / name) for content, name in zip(contents, _FILES, strict=True)]
    parts = [f"{reading}\n{scheme}", *(table.text() for table in positions.tables)]
    parts += [f"{name}: {report}" for name, report in reports.items()]
    parts += [comparison.table().text()] * (len(reports) > 1) + [f"Wrote {', '.join(files)}"] * bool(files)
    methods = {
        name: {field: value for field, value in vars(report).items() if field != "_names"}
        | {"diebold_mariano": comparison.versus.get(name), "confidence_set_pvalue": comparison.confidence_set.get(name)}
        for name, report in reports.items()
    }
    first, scheme_facts = (
        next(iter(reports)),
        {"window": options.window, "refit": options.refit, "other_levels": levels},
    )
    data = {"method": first, **scheme_facts, **methods[first], "methods": methods, "input": reading.account}
    return Result("\n\n".join(parts), data | positions.data | {"files": files})
