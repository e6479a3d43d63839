"""The first call and a repeat of whole study designs, each in a fresh process: `python -m benchmarks.designs`."""

import json
import sys

import jax
import numpy as np

import jaxrisk as risk
from benchmarks.harness import in_fresh_process, machine, publish, timed
from benchmarks.tables import duration

_PROCESSES = 3  # the median of so many is shown


def _section() -> risk.Study:
    es = risk.ES(0.99)
    estimators = {
        "sample": risk.Empirical(es),
        "normal": risk.PlugIn(es, risk.Normal),
        "Student": risk.PlugIn(es, risk.StudentT),
        "tail": risk.PeaksOverThreshold(es, tail=0.1),
    }
    laws = {"normal": risk.Normal(), "t4": risk.StudentT(4.0), "Lomax": risk.Lomax(3.0)}
    return risk.replicate(estimators, laws, n=[250, 500, 1000], replications=2000, key=jax.random.key(0))


def _tails(count: int) -> risk.Study:
    tails = np.linspace(0.2, 0.02, 10)[:count].tolist()
    estimators = {f"{tail:.2f}": risk.PeaksOverThreshold(risk.VaR(0.99), tail=tail) for tail in tails}
    return risk.replicate(estimators, risk.StudentT(4.0), n=1000, replications=2000, key=jax.random.key(0))


DESIGNS = {
    "ES by the sample, a normal, a Student and a Pareto fit; three laws; n = 250, 500 and 1,000": _section,
    "VaR by a Pareto fit, `tail=0.2`; n = 1,000": lambda: _tails(1),
    "the same for ten values of `tail`, from 0.02 to 0.2": lambda: _tails(10),
}


def main() -> None:
    rows = []
    for name in DESIGNS:
        seconds = np.median([in_fresh_process("designs", name) for _ in range(_PROCESSES)], axis=0)
        rows.append([name, *map(duration, seconds)])
    header = ["2,000 replications, with intervals and the summary", "first call", "warm"]
    publish("performance.md", "designs", header, rows, write=True, note=machine())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        print(json.dumps([timed(lambda: DESIGNS[sys.argv[1]]().summary())[0] for _ in range(2)]))
    else:
        main()
