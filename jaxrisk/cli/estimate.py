"""`jaxrisk estimate`."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np

from jaxrisk.cli.methods import chosen_estimators, read_file
from jaxrisk.cli.output import Result
from jaxrisk.cli.positions import Positions
from jaxrisk.reporting.status import Status, reason_of
from jaxrisk.reporting.tables import render

_KINDS = {"var": "VaR", "es": "ES"}
_NO_INTERVAL = reason_of(Status.INTERVAL_FAILED)


def _figures(estimate: Any) -> dict[str, Any]:
    return {
        "value": float(estimate.value),
        "stderr": float(estimate.stderr),
        "interval": list(map(float, estimate.interval(0.95))),
        "interval_method": estimate.interval_method,
        "ok": bool(estimate.ok),
        "reason": estimate.reason,
        "note": estimate.note,
    }


def run(options: Namespace) -> Result:
    estimators, reading, key = chosen_estimators(options), read_file(options), jax.random.key(options.seed)
    if any(estimator.in_time_order for estimator in estimators.values()):
        reading.require_time_order()
    methods = {
        name: {kind: _figures(estimate) for kind, estimate in estimator(reading.losses, key).items()}
        for name, estimator in estimators.items()
    }
    first = next(iter(methods))
    if not any(pair["var"]["ok"] or pair["var"]["reason"] == _NO_INTERVAL for pair in methods.values()):
        raise ValueError(f"{first} gave no estimate: {methods[first]['var']['reason']}")
    rows = [
        [
            name,
            _KINDS[kind],
            found["value"],
            found["stderr"],
            *found["interval"],
            found["reason"] or ("ok, see the note" if found["note"] else "ok"),
        ]
        for name, pair in methods.items()
        for kind, found in pair.items()
    ]
    notes = dict.fromkeys((name, found["note"]) for name, pair in methods.items() for found in pair.values())
    intervals: dict[str, list[str]] = {}
    for name, pair in methods.items():
        named = {kind: found["interval_method"] for kind, found in pair.items() if not np.isnan(found["stderr"])}
        for kind, method in named.items():
            intervals.setdefault(method, []).append(name if len(set(named.values())) == 1 else f"{name} {_KINDS[kind]}")
    remarks = [f"Interval of {', '.join(dict.fromkeys(names))}: {method}." for method, names in intervals.items()]
    table = render(
        ["method", "measure", "value", "stderr", "95% from", "to", "status"],
        rows,
        f"{len(reading.losses)} losses, level {100 * options.level:g}%, horizon {options.horizon}; positive is a loss",
        "\n".join(remarks + [f"Note on {name}: {note}." for name, note in notes if note]),
    )
    positions = Positions.of(reading, options.level)
    return Result(
        "\n\n".join([str(reading), table, *(each.text() for each in positions.tables)]),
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
