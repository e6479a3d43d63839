"""An estimator on every window of a history."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.backtests.forecast import Forecast, day_codes, labelled_like
from jaxrisk.core.contexts import inside_transformation
from jaxrisk.core.inputs import as_count, as_key, as_sample
from jaxrisk.core.labels import require_date_order
from jaxrisk.core.named import Named, parts_of
from jaxrisk.core.pytree import Module, cast, is_traced
from jaxrisk.core.status import Caveat, Status
from jaxrisk.engine import runner
from jaxrisk.engine.chunks import Plan, make_plan, require_host_memory
from jaxrisk.engine.progress import progress_bar
from jaxrisk.estimators.estimate import Estimate
from jaxrisk.estimators.estimator import Estimator, estimate_one, scalar
from jaxrisk.estimators.function import as_estimator
from jaxrisk.numerics.random.streams import Stream, key_words

# What the days before the first full window hold.
_BEFORE_THE_FIRST = {"value": np.nan, "stderr": np.nan, "_codes": Status.NO_FULL_WINDOW.value}


class RollingKernel(Module):
    """Columns are series. Row r is the window that starts on day r, or with `sliding` the r-th block of windows."""

    _static = ("window", "errors", "sliding")

    def __init__(self, estimator: Estimator, series: Any, words: Any, window: int, errors: bool, sliding: bool) -> None:
        self.estimator, self.series, self.words = estimator, series, words  # series: (days, ..., columns)
        self.window, self.errors, self.sliding = window, errors, sliding

    def _days(self, first: Array, column: Array, length: int) -> Array:
        """`length` days from each lane's `first`, lanes last. Days past the end repeat the last, and are not used."""
        days = jnp.minimum(first[None] + lax.iota(jnp.int32, length)[:, None], len(self.series) - 1)
        return jnp.moveaxis(
            jnp.moveaxis(self.series, -1, 1).at[days, column[None]].get(mode="promise_in_bounds"), 1, -1
        )

    @property
    def code_dtype(self) -> type:
        """Where moving the results is much of the work and there is no caveat to tell, one byte holds a day's code."""
        return np.int8 if self.sliding and not self.errors else np.int16

    def _fields(self, estimate: Estimate) -> dict[str, Array]:
        fields = {"value": estimate.value, "_codes": day_codes(estimate).astype(self.code_dtype)}
        return fields | ({"stderr": estimate.stderr} if self.errors else {})

    def _judged(self, estimate: Estimate, x: Array) -> dict[str, Array]:
        estimate = scalar(estimate, self.estimator)._blaming(x)
        return self._fields(estimate._explaining(Caveat.NO_FORMULA) if self.errors else estimate)

    def __call__(self, row: runner.Row, column: Array) -> list[dict[str, Array]]:
        """The fields of each measure."""
        first = row[1].astype(jnp.int32)
        if self.sliding and (fast := cast(self.estimator, self.series.dtype)._sliding(self.window, self.errors)):
            return list(map(self._fields, parts_of(fast[0](self._days(first * self.window, column, 2 * self.window)))))
        keys = (
            None
            if self.words is None
            else Stream.from_words(self.words).fold(column.astype(jnp.uint32), row[1]).to_key()
        )

        def one(x: Array, key: Any) -> list[dict[str, Array]]:
            return [self._judged(part, x) for part in parts_of(estimate_one(self.estimator, x, key, self.errors))]

        fields = jax.vmap(one, in_axes=(-1, 0))(self._days(first, column, self.window), keys)
        return jax.tree.map(lambda array: array[None], fields)


def rolling(
    estimator: Any,
    losses: Any,
    window: int,
    *,
    key: Array | None = None,
    stderr: bool = True,
    devices: Sequence[Any] | None = None,
    chunk: int | None = None,
    memory: float | None = None,
    progress: bool | None = None,
) -> Any:
    """Forecast every day from the days before it: entry t is `estimator(losses[t - window : t])`.

    The first `window` entries are NaN, so the result lines up with `losses` and can go to `backtest`. Losses are
    positive, with days on axis 0 in time order; columns are separate series, except for `Revalued`, whose columns are
    its factors. The other arguments are those of `replicate`.

    The result has `value`, `stderr`, `ok`, `reason` and `note`, each with one entry for each day. A window that fails
    gives `ok=False`, and its `reason` says why; `note` qualifies a forecast that is `ok`. A dict of measures gives a
    dict of such results, from one fit of each window.

    >>> import jaxrisk as risk
    >>> risk.rolling(risk.Empirical(risk.VaR(0.75)), [1.0, 4.0, 2.0, 3.0, 9.0, 0.0], window=4).value.tolist()
    [nan, nan, nan, nan, 3.0, 4.0]
    """
    estimator, x, window = as_estimator(estimator), as_sample(losses, "losses"), as_count(window, "window")
    if window >= len(x):
        raise ValueError(f"window is {window}, but losses has only {len(x)} days; nothing is left to forecast")
    require_date_order(losses, "losses")
    estimator._check_shape((window, *x.shape[1:]), "each window")
    if not is_traced(x):
        estimator._check_series(np.asarray(x))
    observation, shape = x.shape[1 : 1 + estimator._observation_ndim], x.shape[1 + estimator._observation_ndim :]
    columns, windows, traced = math.prod(shape), len(x) - window, inside_transformation()
    words = key_words(as_key(key, type(estimator).__name__)) if estimator._needs_key else None
    fast = estimator._sliding(window, bool(stderr))
    kernel = RollingKernel(estimator, x.reshape(len(x), *observation, columns), words, window, bool(stderr), bool(fast))
    per_row = window if fast else 1
    rows = -(-windows // per_row)
    work = fast[1] if fast else estimator._work((window, *observation))
    plan = make_plan(work, x.dtype.itemsize, rows, columns, devices, chunk, memory)

    if traced:
        results = [
            {name: _by_day(array, windows, window, _BEFORE_THE_FIRST[name]) for name, array in fields.items()}
            for fields in runner.run_traced(kernel, rows, columns, plan.lanes)
        ]
    else:
        size = len(estimator._names or [""]) * len(x) * columns * (2 * x.dtype.itemsize + 3)
        require_host_memory(size, "roll fewer series at a time")
        results = _run_on_host(kernel, rows, per_row, plan, progress)

    def forecast(fields: dict[str, Any]) -> Forecast:
        fields["ok"] = fields["_codes"] <= 0
        if not stderr:
            fields["stderr"] = np.broadcast_to(np.array(np.nan, x.dtype), fields["value"].shape)
        return Forecast(
            **{name: labelled_like(losses, array[: len(x)].reshape(len(x), *shape)) for name, array in fields.items()}
        )

    names = estimator._names
    return forecast(results[0]) if names is None else Named(zip(names, map(forecast, results), strict=True))


def _by_day(array: Array, windows: int, window: int, fill: float) -> Array:
    days = array.swapaxes(0, 1).reshape(-1, array.shape[-1])[:windows]
    return jnp.pad(days, [(window, 0), (0, 0)], constant_values=fill)


def _run_on_host(
    kernel: RollingKernel, rows: int, per_row: int, plan: Plan, progress: bool | None
) -> list[dict[str, Any]]:
    columns, window = kernel.series.shape[-1], kernel.window
    dtypes = {"value": kernel.series.dtype, "_codes": kernel.code_dtype} | (
        {"stderr": kernel.series.dtype} if kernel.errors else {}
    )

    def blank(name: str) -> np.ndarray:
        array = np.empty((window + rows * per_row, columns), dtypes[name])
        array[:window] = _BEFORE_THE_FIRST[name]
        return array

    results = [{name: blank(name) for name in dtypes} for _ in kernel.estimator._names or [""]]

    def store(piece: range, found: list[dict[str, np.ndarray]]) -> int:
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            whole[window:].reshape(rows, per_row, columns)[piece.start : piece.stop] = part.swapaxes(0, 1)
        return len(piece)

    with progress_bar("rolling", rows, progress) as advance:
        for count in runner.run(kernel, [range(rows)], columns, plan, store):
            advance(count)
    return results
