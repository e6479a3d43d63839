"""Check and time the hot paths on the device that JAX finds, beside plain jit(vmap) there and jaxrisk on the host."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.device.report import Side, failures, table
from benchmarks.device.side import count_of
from benchmarks.device.works import WORKS
from benchmarks.harness import ROOT, in_fresh_process, publish


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the machine and every figure here")
    parser.add_argument("--only", action="append", choices=WORKS, help="this work; may be repeated")
    parser.add_argument("--float32", action="store_true", help="in place of float64")
    parser.add_argument("--share", type=float, default=1.0, help="of each work's size, for a small machine")
    return parser.parse_args()


def _side(folder: Path, arguments: list[str], environment: dict[str, str]) -> Side:
    folder.mkdir()
    command = [sys.executable, "-m", "benchmarks.device.side", str(folder), *arguments]
    done = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True, cwd=ROOT)
    return json.loads(done.stdout.splitlines()[-1])


def largest_difference(found: np.ndarray, expected: np.ndarray) -> float:
    """Relative to each entry, or to the median size where that is larger. NaN and infinities must match."""
    is_same = (found == expected) | (np.isnan(found) & np.isnan(expected))
    if is_same.all():
        return 0.0
    typical = np.median(np.abs(expected[np.isfinite(expected)]))
    with np.errstate(invalid="ignore", divide="ignore"):
        relative = np.abs(found - expected) / np.maximum(np.abs(expected), typical)
    return float(np.nan_to_num(relative[~is_same], nan=np.inf, posinf=np.inf).max())


def main() -> int:
    options = _options()
    names, precision = options.only or list(WORKS), "float32" if options.float32 else "float64"
    arguments, machine = [precision, str(options.share), *names], in_fresh_process("harness")
    with tempfile.TemporaryDirectory() as temporary:
        folders = Path(temporary, "device"), Path(temporary, "host")
        device = _side(folders[0], arguments, {})
        host = _side(folders[1], arguments, {"JAX_PLATFORMS": "cpu"})
        for name, work in device["works"].items():
            work["title"] = WORKS[name][0].format(count_of(name, options.share))
            if all((folder / f"{name}.npy").exists() for folder in folders):
                work["difference"] = largest_difference(*(np.load(folder / f"{name}.npy") for folder in folders))
    failed = failures(device, host, precision)
    if options.json:
        report = {"machine": machine, "precision": precision, "device": device, "host": host, "failures": failed}
        options.json.write_text(json.dumps(report, indent=1))
    publish("scaling.md", "device", *table(device, host), write=False, note=machine["text"])
    print(*failed or ["Every result agrees with the host's, and the draws with the released ones."], sep="\n")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
