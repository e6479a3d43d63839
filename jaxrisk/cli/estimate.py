"""`jaxrisk estimate`."""

from argparse import Namespace
from typing import Any

import jax

from jaxrisk.cli.methods import chosen_estimators, read_file
from jaxrisk.cli.output import Result
from jaxrisk.core.tables import render


def _figures(estimate: Any) -> dict[str, Any]:
    return {
        "value": float(estimate.value),
        "stderr": float(estimate.stderr),
        "interval": list(map(float, estimate.interval(0.95))),
        "ok": bool(estimate.ok),
        "reason": estimate.reason,
        "note": estimate.note,
    }


def run(options: Namespace) -> Result:
    estimators, reading, key = chosen_estimators(options), read_file(options), jax.random.key(options.seed)
    if options.horizon != 1 and (
        static := [name for name, estimator in estimators.items() if not hasattr(estimator, "horizon")]
    ):
        raise ValueError(
            f"--horizon needs a volatility model, which {static[0]} is not; use --method garch-fhs, for example"
        )
    methods = {
        name: {kind: _figures(estimate) for kind, estimate in estimator(reading.losses, key).items()}
        for name, estimator in estimators.items()
    }
    first = next(iter(methods))
    if not any(pair["var"]["ok"] for pair in methods.values()):
        raise ValueError(f"{first} gave no estimate: {methods[first]['var']['reason']}")
    rows = [
        [
            name,
            {"var": "VaR", "es": "ES"}[kind],
            found["value"],
            found["stderr"],
            *found["interval"],
            found["reason"] or ("ok, see the note" if found["note"] else "ok"),
        ]
        for name, pair in methods.items()
        for kind, found in pair.items()
    ]
    notes = dict.fromkeys((name, found["note"]) for name, pair in methods.items() for found in pair.values())
    table = render(
        ["method", "measure", "value", "stderr", "95% from", "to", "status"],
        rows,
        f"{len(reading.losses)} losses, level {100 * options.level:g}%, horizon {options.horizon}; positive is a loss",
        "\n".join(f"Note on {name}: {note}." for name, note in notes if note),
    )
    return Result(
        f"{reading}\n\n{table}",
        {
            "observations": len(reading.losses),
            "level": options.level,
            "horizon": options.horizon,
            "method": first,
            **methods[first],
            "methods": methods,
            "input": reading.account,
        },
    )
