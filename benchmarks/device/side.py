"""One side of the check, on this process's default device: FOLDER PRECISION SHARE NAME...

It saves each work's results in the folder, and prints the timings as JSON.
"""

import json
import sys
import traceback
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from numpy.typing import ArrayLike

from benchmarks.device import draws
from benchmarks.device.works import WORKS
from benchmarks.harness import timed

_WARM_CALLS, _LONG_ENOUGH = 5, 1.0  # seconds of warm calls, after which no other is made
_FEWEST = 200


def count_of(name: str, share: float) -> int:
    full = WORKS[name][2]
    return max(round(share * full), min(full, _FEWEST))


def _timings(call: Callable[[], ArrayLike]) -> tuple[dict[str, float], np.ndarray]:
    (first, result), warm = timed(call), []
    while len(warm) < _WARM_CALLS and sum(warm) < _LONG_ENOUGH:
        warm.append(timed(call)[0])
    return {"first": first, "warm": float(np.median(warm))}, np.asarray(result)


def _measured(name: str, share: float, folder: Path) -> dict[str, object]:
    work = WORKS[name][1](count_of(name, share))
    ours, result = _timings(work.ours)
    np.save(folder / f"{name}.npy", result)
    found = {"jaxrisk": ours, "tolerance": float(work.tolerance)}
    # On a CPU plain JAX would take minutes; the races have it at smaller sizes.
    if work.plain and (jax.default_backend() != "cpu" or share < 1):
        found["plain"], theirs = _timings(work.plain)
        work.check(result.reshape(theirs.shape[:-1] + (-1,)) if result.ndim > theirs.ndim else result, theirs)
    return found


def main(folder: str, precision: str, share: str, *names: str) -> None:
    jax.config.update("jax_enable_x64", precision == "float64")
    changed, works = draws.changed(precision), {}
    for name in names:
        try:
            works[name] = _measured(name, float(share), Path(folder))
        except Exception:  # one work that runs out of memory must not lose the others
            works[name] = {"error": traceback.format_exc()[-2000:]}
        print(name, works[name], file=sys.stderr, flush=True)
    print(json.dumps({"changed_draws": changed, "works": works}))


if __name__ == "__main__":
    main(*sys.argv[1:])
