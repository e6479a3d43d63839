"""Compile the programs of public calls for an NVIDIA H100, with no card, and count what they would do in float64."""

import os

os.environ["JAX_PLATFORMS"] = "cpu"  # or the plugin would look for a driver

import argparse
import functools
import importlib.util
import json
import sys
from collections.abc import Callable
from pathlib import Path

import jax

from benchmarks.accelerator.paths import BUDGETS, PATHS, Call
from benchmarks.accelerator.recording import Figures, StandIn, figures_of, recording
from benchmarks.harness import publish
from jaxrisk.core.memory import readable

_HEADER = ["path", "launches", "submissions", "host syncs", "temporary", "output", "moved"]


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write a list with each path's figures here")
    parser.add_argument("--only", action="append", choices=PATHS, help="this path; may be repeated")
    parser.add_argument("--budgets", action="store_true", help="only the paths with a budget; fail if one is over it")
    parser.add_argument("--write", action="store_true", help="put the table in the manual")
    return parser.parse_args()


@functools.lru_cache(1)  # neighbouring paths may count parts of one call
def _programs_of(make: Callable[[int], Call], count: int, rehearsed: int | None) -> list[StandIn]:
    programs = None
    for size in filter(None, (rehearsed, count)):
        call = make(size)
        with recording(programs) as programs:
            call()
    return programs


def _measured(name: str) -> Figures:
    path = PATHS[name]
    programs = _programs_of(path.make, path.count, path.rehearsed)
    figures = figures_of([program for program in programs if path.program in (None, program.name)])
    print(name, figures, file=sys.stderr, flush=True)
    return figures


def _row(name: str, figures: Figures) -> list[str]:
    cells = [readable(value) if field.endswith("_bytes") else f"{value:,}" for field, value in figures.items()]
    return [PATHS[name].title.format(PATHS[name].count), *cells]


def main() -> int | str:
    options = _options()
    if importlib.util.find_spec("jax_plugins") is None:
        return "This needs XLA's compiler for CUDA: pip install -e '.[cuda-compile]'"
    jax.config.update("jax_enable_x64", True)
    found = {name: _measured(name) for name in options.only or (BUDGETS if options.budgets else PATHS)}
    if options.json:
        options.json.write_text(json.dumps([{"path": name} | figures for name, figures in found.items()], indent=1))
    rows = [_row(name, figures) for name, figures in found.items()]
    publish("scaling.md", "counts", _HEADER, rows, options.write, f"Compiled by JAX {jax.__version__}.")
    over = [
        f"{name}: {field} is {figures[field]:,}, and its budget {most:,.0f}"
        for name, figures in found.items()
        for field, most in BUDGETS.get(name, {}).items()
        if figures[field] > most
    ]
    return "\n".join(over) if options.budgets and over else 0


if __name__ == "__main__":
    sys.exit(main())
