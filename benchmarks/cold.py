"""What a new user waits for, each in a fresh process: the import, first calls, the backtests and the papers."""

import json
import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import jax
import numpy as np

import jaxrisk as risk
from benchmarks.harness import in_fresh_process, publish, timed

VAR, ES = risk.VaR(0.99), risk.ES(0.99)
FIRST_CALLS = {
    "Empirical(VaR)": lambda: risk.Empirical(VAR),
    "Predictive(VaR, ExponentialGamma)": lambda: risk.Predictive(VAR, risk.ExponentialGamma(2.0, 4.0)),
    "PlugIn(VaR, Gumbel)": lambda: risk.PlugIn(VAR, risk.Gumbel),
    "PlugIn(ES, GEV)": lambda: risk.PlugIn(ES, risk.GEV),
    "PlugIn(ES, StudentT)": lambda: risk.PlugIn(ES, risk.StudentT),
    "PeaksOverThreshold(VaR)": lambda: risk.PeaksOverThreshold(VAR, tail=0.1),
    "MaxMean(VaR)": lambda: risk.MaxMean(VAR, 50),
    "Filtered(VaR, Garch)": lambda: risk.Filtered(VAR, risk.Garch()),
    "Bootstrap(ES)": lambda: risk.Bootstrap(ES),
    "Predictive(VaR, Bayesian(Gumbel))": lambda: risk.Predictive(VAR, risk.Bayesian(risk.Gumbel)),
}
BACKTESTS = {"BayesianNormal": 30, "DynamicStudentT": 120}


def _measure(name: str) -> Any:
    key = jax.random.key(0)
    if name in FIRST_CALLS:
        x = np.random.default_rng(0).gamma(3, size=500)
        return timed(lambda: FIRST_CALLS[name]()(x, key))[0], timed(lambda: FIRST_CALLS[name]()(2 * x, key))[0]
    from benchmarks.samplers import treasury_rates

    rates, book = treasury_rates(), risk.ZeroBonds([300, 300, 400], np.array([26, 152, 402]) / 250)
    estimator = risk.Revalued(risk.VaR(0.95), book.value, getattr(risk.factors, name)())
    seconds, forecast = timed(lambda: risk.rolling(estimator, rates, 100, key=key))
    return seconds, int(forecast.ok.sum())


def _command(*args: str) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, *args], check=True, capture_output=True)
    return time.perf_counter() - began


def main() -> None:
    def row(name: str, seconds: float, target: float | None, note: str = "") -> list[str]:
        return [
            name,
            f"{seconds:.2f} s",
            "-" if target is None else f"{target:g} s: {'met' if seconds <= target else '**missed**'}",
            note,
        ]

    extra = np.median([_command("-c", "import jaxrisk") - _command("-c", "import jax, optax") for _ in range(5)])
    rows = [row("`import jaxrisk`, less `import jax, optax`", extra, 0.2, "optax is imported on first use")]
    for name in FIRST_CALLS:
        first, second = in_fresh_process("cold", name)
        rows.append(row(f"first `{name}`, n=500", first, 2, f"second sample: {1e3 * second:.1f} ms"))
    for name, target in BACKTESTS.items():
        seconds, converged = in_fresh_process("cold", name)
        rows.append(row(f"510-day `{name}` backtest with errors", seconds, target, f"{converged} windows converged"))
    reproduce = [
        "-m",
        "jaxrisk",
        "reproduce",
        *(["--data", os.environ["JAXRISK_DATA"]] if "JAXRISK_DATA" in os.environ else []),
    ]
    with tempfile.TemporaryDirectory() as cache:
        rows.append(row("`jaxrisk reproduce`, filling an empty `--cache`", _command(*reproduce, "--cache", cache), 90))
        rows.append(row("the same again", _command(*reproduce, "--cache", cache), None))
    publish("performance.md", "cold", ["work", "time", "target", "note"], rows, write=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(_measure(sys.argv[1]))) if sys.argv[1:] else main()
