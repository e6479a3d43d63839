"""The command line.

`main` parses the `arguments` and calls `run` in the command's module: `estimate`, `backtest` or `reproduce`. Each gives
an `output.Result`, which is printed as text or as JSON. `methods` builds the estimators that `--method` names.
"""
