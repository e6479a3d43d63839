"""`jaxrisk estimate`."""

from argparse import Namespace
from typing import TypedDict

import jax
import numpy as np

from jaxrisk.cli.methods import chosen_estimators, read_file
from jaxrisk.cli.output import Result
from jaxrisk.cli.positions import Positions
from jaxrisk.reporting.status import Status, reason_of
from jaxrisk.reporting.tables import render
from jaxrisk.results.estimate import Estimate

_KINDS = {"var": "VaR", "es": "ES"}
_NO_INTERVAL = reason_of(Status.INTERVAL_FAILED)


class _Figures(TypedDict):
    """One estimate, as it stands in the JSON."""

    value: float
    stderr: float
    interval: list[float]
    interval_method: str
    ok: bool
    reason: str
    note: str


def _figures(estimate: Estimate) -> _Figures:
    return {
        "value": float(estimate.value),
        "stderr": float(estimate.stderr),
        "interval": list(map(float, estimate.interval(0.95))),
        "interval_method": estimate.interval_method,
        "ok": bool(estimate.ok),
        "reason": estimate.reason,
        "note": estimate.note,
    }


def _row(method: str, kind: str, figures: _Figures) -> list[object]:
    status = figures["reason"] or ("ok, see the note" if figures["note"] else "ok")
    return [method, _KINDS[kind], figures["value"], figures["stderr"], *figures["interval"], status]


def _footnotes(methods: dict[str, dict[str, _Figures]]) -> list[str]:
    """Which kind of interval each method has, and the methods' notes."""
    users: dict[str, list[str]] = {}  # by kind of interval
    for name, measures in methods.items():
        intervals = {
            kind: figures["interval_method"] for kind, figures in measures.items() if not np.isnan(figures["stderr"])
        }
        are_alike = len(set(intervals.values())) == 1
        for kind, interval in intervals.items():
            users.setdefault(interval, []).append(name if are_alike else f"{name} {_KINDS[kind]}")
    lines = [f"Interval of {', '.join(dict.fromkeys(names))}: {interval}." for interval, names in users.items()]
    notes = dict.fromkeys(
        (name, figures["note"]) for name, measures in methods.items() for figures in measures.values()
    )
    return lines + [f"Note on {name}: {note}." for name, note in notes if note]


def run(options: Namespace) -> Result:
    estimators = chosen_estimators(options)
    reading = read_file(options)
    key = jax.random.key(options.seed)
    if any(estimator.in_time_order for estimator in estimators.values()):
        reading.require_time_order()
    methods = {
        name: {kind: _figures(estimate) for kind, estimate in estimator(reading.losses, key).items()}
        for name, estimator in estimators.items()
    }
    first = next(iter(methods))
    if not any(measures["var"]["ok"] or measures["var"]["reason"] == _NO_INTERVAL for measures in methods.values()):
        raise ValueError(f"{first} gave no estimate: {methods[first]['var']['reason']}")
    rows = [_row(name, kind, figures) for name, measures in methods.items() for kind, figures in measures.items()]
    table = render(
        ["method", "measure", "value", "stderr", "95% from", "to", "status"],
        rows,
        f"{len(reading.losses)} losses, level {100 * options.level:g}%, horizon {options.horizon}; positive is a loss",
        "\n".join(_footnotes(methods)),
    )
    positions = Positions.of(reading, options.level)
    return Result(
        "\n\n".join([str(reading), table, *(contributions.text() for contributions in positions.tables)]),
        {
            "observations": len(reading.losses),
            "level": options.level,
            "horizon": options.horizon,
            "method": first,
            **methods[first],
            "methods": methods,
            **positions.data,
            "input": reading.account,
        },
    )
