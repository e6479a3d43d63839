"""A process that compiles a new program in every call: `python -m benchmarks.long_process [PROGRAMS]`. Linux only."""

import sys

import jax
import numpy as np

import jaxrisk as risk
from benchmarks.harness import machine, peak_megabytes, publish
from jaxrisk.compilation.programs import memory_maps


def main(count: int) -> None:
    losses, most = np.random.default_rng(0).standard_t(5, 300), 0
    for n in range(count):  # a measure under a new name is a new program
        if not risk.PlugIn({str(n): risk.ES(0.975)}, risk.StudentT)(losses)[str(n)].ok:
            raise RuntimeError("the fit failed")
        most = max(most, memory_maps())
        print(n, memory_maps(), file=sys.stderr)
    row = [f"`PlugIn(ES, StudentT)` compiled {count} times", f"{most:,}", f"{peak_megabytes():,.0f} MB"]
    publish("performance.md", "process", ["work", "most memory maps", "peak"], [row], True, machine())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(int(sys.argv[1]) if sys.argv[1:] else 60)
