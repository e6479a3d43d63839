"""The backtest's report for a reader who has only the one file: HTML with its style and figures inside."""

import base64
import functools
import hashlib
import html
import platform
import shlex
from argparse import Namespace
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import jaxrisk as risk
from jaxrisk.backtests.report import TESTS, Backtest, meaning_of, outcomes_of
from jaxrisk.backtests.statistics.outcome import INCONCLUSIVE
from jaxrisk.cli.comparison import MethodComparison, MethodForecasts
from jaxrisk.cli.output import as_png
from jaxrisk.cli.positions import Positions
from jaxrisk.io.reading import Reading
from jaxrisk.studies.storage import versions

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f24; background: #fff; max-width: 68rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d0d7de }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .92rem; overflow-wrap: normal }
th, td { padding: .25rem .6rem; border-bottom: 1px solid #e3e7eb; vertical-align: top }
td:first-child, td[style$="right"], thead th { white-space: nowrap }
.verdict { border-left: 5px solid; padding: .4rem .8rem; margin: .6rem 0; background: #f6f8fa }
.rejected { border-color: #cf222e } .open { border-color: #bf8700 } .passed { border-color: #1a7f37 }
img { max-width: 100%; height: auto } figure { margin: 1rem 0 } figcaption { color: #57606a; font-size: .92rem }
pre { white-space: pre-wrap; background: #f6f8fa; padding: .6rem }
@media print { .verdict, figure, table { break-inside: avoid } }
"""


def _text(value: object) -> str:
    """Escaped and isolated, so that a name in a right-to-left script does not reorder its neighbours."""
    return f"<bdi>{html.escape(str(value))}</bdi>"


def _facts(facts: Mapping[str, object]) -> str:
    rows = (f'<tr><th style="text-align:left">{name}</th><td>{_text(fact)}</td></tr>' for name, fact in facts.items())
    return f"<table>{''.join(rows)}</table>"


def _listed(lines: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{line}</li>' for line in lines)}</ul>"


def _what_was_read(reading: Reading, warnings: list[str]) -> str:
    account = reading.account
    facts = {"file": account["file"]}
    if account["tables"] > 1:
        facts["table"] = f"{account['table']} of {account['tables']}"
    facts["rows with"] = "; ".join(f"{name} = {' or '.join(values)}" for name, values in account["where"].items())
    if reading.assets is None:
        facts["column"] = account["column"]
    else:
        facts["portfolio"] = reading.holdings
    facts["read as"] = f"{account['kind']} ({account['kind_from']})"
    if account["short"]:
        facts["read as"] += ", held short"
    if reading.assets is None:
        facts["a loss is"] = reading.loss
    span = f"{account['start']} to {account['end']}" if account["start"] else "none"
    facts["dates"] = f"{span}, {account['order']}"
    facts["rows"] = (
        f"{account['rows']} used, {account['rows_skipped']} skipped with no value, "
        f"{account['lines_ignored']} other lines ignored"
    )
    said = f"<h3>Warnings</h3>{_listed(map(_text, warnings))}" if warnings else "<p>There were no warnings.</p>"
    return _facts({name: fact for name, fact in facts.items() if fact}) + said


def _summary_box(name: str, report: Backtest) -> str:
    """Which tests reject a method and what that means, in a box whose colour gives the overall status."""
    outcomes = outcomes_of(report)
    faults: dict[str, list[str]] = {}  # the rejecting tests, by what they find wrong
    for test, outcome in outcomes.items():
        if outcome.reject:
            faults.setdefault(meaning_of(report, test), []).append(TESTS[test][0])
    lines = [f"{fault[0].upper()}{fault[1:]} ({', '.join(tests)})." for fault, tests in faults.items()]
    lines += [f"The {TESTS[test][0]} test is {outcome.reason}." for test, outcome in outcomes.items() if outcome.reason]
    details = _listed(map(html.escape, lines)) if lines else ""
    defined = sum(outcome.defined for outcome in outcomes.values())
    if faults:
        status = "rejected"
        summary = f"rejected by {sum(map(len, faults.values()))} of {defined} tests"
    else:
        is_open = any(outcome.reason.startswith(INCONCLUSIVE) for outcome in outcomes.values())
        status = "open" if is_open else "passed"
        summary = f"not rejected by any of {defined} tests"
    return (
        f'<div class="verdict {status}"><b>{name}: {summary}.</b> '
        f"The loss exceeded VaR on {report.exceedances:,} of {report.observations:,} days, where "
        f"{report.expected:,.1f} were to be expected; by Basel's rule over all these days, "
        f"the traffic light is {report.traffic_light}."
        f"{details}</div>"
    )


def _draw(losses: "pd.Series", measures: MethodForecasts, report: Backtest, figure: "Figure") -> None:
    """The names stay in the page's text, since a plot's font lacks most scripts."""
    figure.set_size_inches(10, 3.2)
    label = f"{100 * report.level:g}% VaR"
    risk.plots.exceedances(
        losses, measures["var"], es=measures["es"], label=label, ax=figure.subplots(), horizon=report.horizon
    )


def _method(name: str, method_name: str, losses: "pd.Series", comparison: MethodComparison) -> str:
    report = comparison.reports[name]
    png = as_png(functools.partial(_draw, losses, comparison.forecasts[name], report))
    image = base64.b64encode(png).decode()
    return (
        f"<h2>{name}</h2><p>{html.escape(method_name)}.</p>"
        f'<figure><img src="data:image/png;base64,{image}" alt="The losses, and the VaR and ES of {name}">'
        f"<figcaption>Losses of {_text(losses.name)} and their forecasts. Red dots exceed VaR.</figcaption></figure>"
        f'<div class="table">{report._repr_html_()}</div>'
    )


def _reproduction(options: Namespace) -> str:
    import scipy

    facts = versions() | {"scipy": scipy.__version__, "Python": platform.python_version(), "seed": options.seed}
    if options.file.is_file():  # a pipe cannot be read twice
        with options.file.open("rb") as file:
            facts["SHA-256 of the file"] = hashlib.file_digest(file, "sha256").hexdigest()
    return f"<pre>{' '.join(_text(shlex.quote(word)) for word in ['jaxrisk', *options.arguments])}</pre>{_facts(facts)}"


def page(
    options: Namespace,
    reading: Reading,
    scheme: str,
    methods: dict[str, str],
    comparison: MethodComparison,
    positions: Positions,
) -> bytes:
    """`scheme` says how the forecasts were made, and `methods` what each name stands for."""
    reports = comparison.reports
    column = reading.account["column"]
    tests = max(len(outcomes_of(report)) for report in reports.values())
    compared = ""
    if len(reports) > 1:
        compared = f'<h2>The methods compared</h2><div class="table">{comparison.table().html()}</div>'
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>Backtest of {html.escape(str(column))}</title><style>{_STYLE}</style></head><body>",
        f"<h1>Backtest of {_text(column)} at {100 * options.level:g}%</h1><p>{html.escape(scheme)}</p>",
        f"<h2>What was read</h2>{_what_was_read(reading, options.warnings)}",
        *(f'<h2>The positions</h2><div class="table">{table.html()}</div>' for table in positions.tables),
        "<h2>Verdicts</h2>",
        *(_summary_box(name, report) for name, report in reports.items()),
        f"<p>A test rejects at a p-value below 5%. With {tests} tests, even right forecasts are often rejected by one. "
        "A method that is not rejected is not thereby shown to be right, least of all on few days.</p>",
        compared,
        *(_method(name, method_name, reading.losses, comparison) for name, method_name in methods.items()),
        f"<h2>To reproduce this</h2>{_reproduction(options)}</body></html>",
    ]
    return "\n".join(parts).encode("utf-8", "replace")
