"""Run the races and write their table into docs/performance.md."""

import argparse
import importlib
import sys
from typing import Any

import numpy as np

from benchmarks import cold
from benchmarks.harness import in_fresh_process, machine, publish

MODULES = ("paper_studies", "fitted_studies", "quantiles", "samplers", "models", "reading")
QUICK = (
    "Table 1:",
    "Gumbel entropic:",
    "plug-in, normal",
    "directly: 510",
    "jit: 510",
    "VaR 0.99, window 250",
    "Metropolis:",
    "bootstrap",
)
HEADER = [
    "work",
    "plain",
    "jit(vmap)",
    "fastest peer",
    "floor",
    "jaxrisk",
    "compile",
    "peak",
    "speed-up (range)",
    "target",
]


def _duration(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def _row(name: str, result: dict[str, Any]) -> list[str]:
    times, roles = {runner: np.array(values) for runner, values in result["times"].items()}, result["roles"]
    fastest = min((peer for peer in roles if roles[peer] != "floor"), key=lambda peer: np.median(times[peer]))

    def shown(role: str) -> str:
        return next((_duration(np.median(times[peer])) for peer in roles if roles[peer] == role), "-")

    ratios = {peer: times[peer] / times["jaxrisk"] for peer in roles} | {"fastest": times[fastest] / times["jaxrisk"]}
    against = dict.fromkeys([*(fastest if peer == "fastest" else peer for peer in result["targets"]), fastest])
    return [
        name + (f" ({result['amount']:,.0f})" if result["amount"] != 1 else ""),
        shown("plain"),
        shown("jax"),
        f"{_duration(np.median(times[fastest]))} {fastest}",
        shown("floor"),
        f"**{_duration(np.median(times['jaxrisk']))}**",
        f"{result['compile']:.1f} s",
        f"{result['peak']:.0f} MB",
        "; ".join(
            f"{np.median(ratios[peer]):.3g}× {peer} ({ratios[peer].min():.3g}–{ratios[peer].max():.3g})"
            for peer in against
        ),
        "; ".join(
            f"{ratio:.2g}× {peer}: {'met' if np.median(ratios[peer]) >= ratio else '**missed**'}"
            for peer, ratio in result["targets"].items()
        ),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one race of each kind, in about two minutes; prints only")
    parser.add_argument("--only", action="append", help="races whose name holds this text; prints only")
    options = parser.parse_args()
    wanted, rows = options.only or (QUICK if options.quick else None), []
    for module in MODULES:
        for name in importlib.import_module(f"benchmarks.{module}").RACES:
            if wanted is None or any(text in name for text in wanted):
                rows.append(_row(name, in_fresh_process("race", module, name, 3 if options.quick else 5)))
                print(" | ".join(rows[-1]), file=sys.stderr)
    publish("performance.md", "races", HEADER, rows, wanted is None, machine())
    if wanted is None:
        cold.main()


if __name__ == "__main__":
    main()
