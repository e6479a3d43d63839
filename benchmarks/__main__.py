"""Run the races and the cold starts. A full run on a CPU rewrites their tables in docs/performance.md."""

import argparse
import importlib
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from benchmarks import cold, tables
from benchmarks.harness import in_fresh_process, publish

MODULES = (
    "paper_studies",
    "fitted_studies",
    "quantiles",
    "samplers",
    "garch",
    "time_series",
    "books",
    "monte_carlo",
    "fits",
    "totals",
    "intervals",
    "models",
    "reading",
)
# A part of the name of each race that the manual shows.
SHOWN = (
    "Table 1",
    "Gumbel entropic:",
    "plug-in, Student",
    "VaR directly: 1 ×",
    "directly: 510",
    "jit: 50,000",
    "VaR 0.95, window 1,000",
    "ES 0.99, window 250",
    "Metropolis on a quadratic",
    "510 posteriors",
    "one GARCH fit",
    "from one start",
    "of real windows",
    "a user's own GARCH",
    "six measures",
    "GARCH paths",
    "DCC fit",
    "GARCH posterior",
    "nine backtests",
    "on 100 factors",
    "GEV fits of 100",
    "Student fits of 1,000",
    "50 to 200 claims",
    "bootstrap",
    "G-expectations",
    "least-ES",
    "minute bars",
)
QUICK = (
    "Table 1:",
    "Gumbel entropic:",
    "plug-in, normal",
    "directly: 510",
    "jit: 510",
    "VaR 0.99, window 250",
    "Metropolis on a quadratic",
    "from one start",
    "bootstrap",
)


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one race of each kind, in a few minutes; prints only")
    parser.add_argument("--all", action="store_true", help="also the races that the manual leaves out; prints only")
    parser.add_argument("--only", action="append", metavar="TEXT", help="races whose name holds this text; prints only")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the machine and every timing here")
    parser.add_argument("--python", action="append", default=[], help="time cold starts under this interpreter too")
    return parser.parse_args()


def main() -> int:
    options = _options()
    wanted = options.only or (QUICK if options.quick else [""] if options.all else SHOWN)
    races = [
        (module, name) for module in MODULES for name in importlib.import_module(f"benchmarks.races.{module}").RACES
    ]
    if not (races := [race for race in races if any(text in race[1] for text in wanted)]):
        sys.exit(f"no race has {' or '.join(map(repr, wanted))} in its name")
    report: dict[str, Any] = {"machine": in_fresh_process("harness"), "races": {}, "failed": {}}

    def save() -> None:
        if options.json:
            options.json.write_text(json.dumps(report, indent=1))

    save()
    for module, name in races:
        try:
            report["races"][name] = result = in_fresh_process("race", module, name, 3 if options.quick else 5)
            print(*(" | ".join(row) for row in tables.race_rows(name, result)), sep="\n", file=sys.stderr)
        except subprocess.CalledProcessError as error:  # one race that runs out of memory must not lose the others
            report["failed"][name] = error.stderr[-2000:]
            print(f"{name} failed:\n{report['failed'][name]}", file=sys.stderr)
        save()
    write = wanted is SHOWN and not report["failed"] and report["machine"]["platform"] == "cpu"
    for section, (header, rows) in tables.of_races(report["races"]).items():
        publish("performance.md", section, header, rows, write, report["machine"]["text"] * (section == "races"))
    if wanted is SHOWN:
        report["cold"] = cold.measure([sys.executable, *options.python])
        save()
        publish("performance.md", "cold", *cold.table(report["cold"]), write)
    return bool(report["failed"])


if __name__ == "__main__":
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # this process is to leave a GPU to the races
    sys.exit(main())
