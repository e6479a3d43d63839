"""Whether a change has cost speed: `python -m benchmarks.versus OTHER_CHECKOUT [TEXT ...]`.

jaxrisk's side of each race, or of those whose name holds a TEXT, runs in both checkouts in turn, so that a machine
whose speed drifts treats them alike.
"""

import importlib
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.__main__ import MODULES
from benchmarks.harness import ROOT

ROUNDS = 11
WORKER = """
import importlib, sys, jax
from benchmarks.harness import timed
jax.config.update("jax_enable_x64", "float32" not in sys.argv[2])
race = importlib.import_module("benchmarks.races." + sys.argv[1]).RACES[sys.argv[2]]()
while sys.stdin.readline():
    print(timed(race.ours)[0], flush=True)
"""


def _start(checkout: Path, module: str, name: str) -> subprocess.Popen[str]:
    command, env = [sys.executable, "-c", WORKER, module, name], os.environ | {"PYTHONPATH": str(checkout)}
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, cwd=checkout, env=env)


def _seconds(workers: list[subprocess.Popen[str]]) -> list[float]:
    for worker in workers:
        print(file=worker.stdin, flush=True)
    return [json.loads(worker.stdout.readline()) for worker in workers]


def compare(other: Path, module: str, name: str) -> str:
    with _start(other, module, name) as there, _start(ROOT, module, name) as here:
        first = _seconds([there, here])  # they compile side by side
        times = np.array([[_seconds([worker])[0] for worker in (there, here)] for _ in range(ROUNDS)])
    low, middle, high = np.quantile(times[:, 1] / times[:, 0], [0.25, 0.5, 0.75])
    before, after = 1e3 * np.median(times, 0)
    return (
        f"{name}: {before:.1f} ms there, {after:.1f} ms here; {middle:.2f} of the time ({low:.2f} to {high:.2f}); "
        f"first call {first[0]:.1f} s and {first[1]:.1f} s"
    )


if __name__ == "__main__":
    for module in MODULES:
        for name in importlib.import_module(f"benchmarks.races.{module}").RACES:
            if len(sys.argv) == 2 or any(text in name for text in sys.argv[2:]):
                print(compare(Path(sys.argv[1]).resolve(), module, name), flush=True)
