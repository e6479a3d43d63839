"""A process that meets a new shape in every call: `python -m benchmarks.long_process [LENGTHS]`. Linux only."""

import sys

import jax
import numpy as np

import jaxrisk as risk
from benchmarks.harness import machine, peak_megabytes, publish
from jaxrisk.core.compilation.programs import memory_maps


def main(count: int) -> None:
    estimator, rng, most = risk.PlugIn(risk.ES(0.975), risk.StudentT), np.random.default_rng(0), 0
    for n in range(300, 300 + count):
        if not estimator(rng.standard_t(5, n)).ok:
            raise RuntimeError(f"the fit of {n} losses failed")
        most = max(most, memory_maps())
        print(n, memory_maps(), file=sys.stderr)
    row = [f"`PlugIn(ES, StudentT)` on {count} lengths in turn", f"{most:,}", f"{peak_megabytes():,.0f} MB"]
    publish("performance.md", "process", ["work", "most memory maps", "peak"], [row], True, machine())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(int(sys.argv[1]) if sys.argv[1:] else 150)
