"""One race in a process of its own, so that its compile time and memory are its own: MODULE NAME ROUNDS."""

import importlib
import json
import sys

import jax

from benchmarks.harness import measure

if __name__ == "__main__":
    module, name, rounds = sys.argv[1:]
    jax.config.update("jax_enable_x64", "float32" not in name)
    print(json.dumps(measure(importlib.import_module(f"benchmarks.races.{module}").RACES[name](), int(rounds))))
