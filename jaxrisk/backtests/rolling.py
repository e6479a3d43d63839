"""An estimator on every window of a history."""

import math
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.backtests.forecast import Forecast, described
from jaxrisk.backtests.roles import Target, targets_of
from jaxrisk.backtests.windows import RollingKernel
from jaxrisk.core.contexts import inside_transformation
from jaxrisk.core.pytree import is_traced, replace
from jaxrisk.core.types import AnyArray, Data
from jaxrisk.data.columns import Rules, checked_row_weights, has_gaps
from jaxrisk.data.inputs import as_count, as_key, as_sample, single_probability
from jaxrisk.data.labels import labelled_like, naming_columns, require_date_order
from jaxrisk.estimators.calling import refuse_gaps
from jaxrisk.estimators.estimator import Estimator, names_in
from jaxrisk.estimators.function import EstimatorLike, as_estimator
from jaxrisk.execution import runner
from jaxrisk.execution.chunks import Plan, ceil_div, make_plan, require_host_memory
from jaxrisk.execution.progress import progress_bar
from jaxrisk.numerics.random.streams import key_words
from jaxrisk.reporting.named import Named, OneOrNamed, each, parts_of
from jaxrisk.reporting.status import Status
from jaxrisk.results.intervals import USUAL_CONFIDENCE

# What the days before the first full window hold.
_BEFORE_THE_FIRST = dict.fromkeys(("value", "stderr", "low", "high"), np.nan) | {"_codes": Status.NO_FULL_WINDOW.value}


def rolling(
    estimator: EstimatorLike,
    losses: Data,
    window: int,
    *,
    key: Array | None = None,
    stderr: bool = True,
    nan_policy: str = "propagate",
    fewest: int | None = None,
    weights: Data | None = None,
    devices: Sequence[jax.Device] | None = None,
    chunk: int | None = None,
    memory: float | None = None,
    progress: bool | None = None,
    confidence: float | None = None,
    refit: int = 1,
) -> OneOrNamed[Forecast]:
    """Forecast every day from the days before it: entry t is `estimator(losses[t - window : t])`.

    This is the out-of-sample scheme that a backtest needs.

    Args:
        estimator: an estimator, a measure or a dict of measures, or a function of a sample.
        losses: positive for a loss, with days on axis 0 in time order. Columns are separate series, except for
            `Revalued`, whose columns are its factors.
        window: the number of days before each forecast that it may use, missing ones included.
        nan_policy: with "omit", each window uses the days that it has, as after a listing or around a gap.
        fewest: with "omit", a window with fewer observations fails. By default the fewest that the estimator takes.
        weights: one for each day of a window, the oldest first.
        confidence: that of an interval for each day, from `low` to `high`. By default there is none, or the 95% one if
            the estimator was given a likelihood `interval`.
        refit: estimate anew only every so many days. In between, `Filtered` runs its volatility filter on with the
            parameters and the residuals of the last fit, and any other estimator holds its forecast.
        key, stderr, devices, chunk, memory, progress: as for `replicate`.

    Returns:
        A forecast with `value`, `stderr`, `ok`, `reason` and `note`, each shaped and labelled like `losses`. It can
        go to `backtest` as it is. The first `window` entries are NaN. A window that fails gives `ok=False`, and its
        `reason` says why; `note` qualifies a forecast that is `ok`. It prints as a table, and has `to_pandas()`.
        A dict of measures gives a dict of forecasts, from one fit of each window.
        With `Revalued` the factors' axis is gone.

    >>> import jaxrisk as risk
    >>> risk.rolling(risk.Empirical(risk.VaR(0.75)), [1.0, 4.0, 2.0, 3.0, 9.0, 0.0], window=4).value.tolist()
    [nan, nan, nan, nan, 3.0, 4.0]

    Reference:
        Tashman (2000), Out-of-sample tests of forecasting accuracy: an analysis and review.
        Christoffersen (1998), Evaluating interval forecasts.
    """
    estimator = as_estimator(estimator)
    x = as_sample(losses, "losses")
    window = as_count(window, "window")
    if window >= len(x):
        raise ValueError(f"window is {window}, but losses has only {len(x)} days; nothing is left to forecast")
    require_date_order(losses, "losses")
    estimator.check_shape((window, *x.shape[1:]), "each window")
    with naming_columns(losses):
        if not is_traced(x):
            estimator.check_series(np.asarray(x))
        rules = _rules(estimator, has_gaps(x, nan_policy, "losses"), fewest, window)
    day_weights = None
    if weights is not None:
        estimator.check_weighted()
        day_weights = checked_row_weights(weights, (window,))

    # The axes of x are the days, those of one observation, and those that tell the series apart.
    observation = x.shape[1 : 1 + estimator.observation_ndim]
    shape = x.shape[1 + estimator.observation_ndim :]
    columns = math.prod(shape)
    windows = len(x) - window
    words = key_words(as_key(key, type(estimator).__name__)) if estimator.needs_key else None
    kernel = RollingKernel(
        estimator,
        series=x.reshape(len(x), *observation, columns),
        weights=day_weights,
        rules=rules,
        words=words,
        window=window,
        errors=bool(stderr),
        confidence=_confidence(confidence, estimator, bool(stderr)),
        refit=checked_refit(refit, estimator, windows),
    )
    rows = ceil_div(windows, kernel.per_row)
    plan = make_plan(kernel.work, x.dtype.itemsize, rows, columns, devices, chunk, memory)

    results: Sequence[Mapping[str, AnyArray]]
    if inside_transformation():
        results = [
            {name: _by_day(array, windows, window, _BEFORE_THE_FIRST[name]) for name, array in fields.items()}
            for fields in runner.run_traced(kernel, range(rows), columns, plan.lanes)
        ]
    else:
        floats = 4 if kernel.confidence else 2
        bytes_each = floats * x.dtype.itemsize + 5  # with a code and `ok`
        require_host_memory(
            len(parts_of(estimator.measure)) * len(x) * columns * bytes_each, "roll fewer series at a time"
        )
        results = _run_on_host(kernel, rows, plan, progress)

    def forecast(fields: dict[str, AnyArray], measure: object, target: Target) -> Forecast:
        fields["ok"] = fields["_codes"] <= 0
        if not stderr:
            fields["stderr"] = np.broadcast_to(np.array(np.nan, x.dtype), fields["value"].shape)
        by_day = {
            name: labelled_like(losses, array[: len(x)].reshape(len(x), *shape)) for name, array in fields.items()
        }
        subject = "Forecasts" if measure is None else f"Forecasts of {measure!r}"
        title = f"{subject} from windows of {window:,} days: {estimator.method_name}"
        return described(Forecast(**by_day), title, target)

    names = names_in(estimator)
    fields = results[0] if names is None else Named(zip(names, results, strict=True))
    return each(forecast, fields, estimator.measure, targets_of(estimator))


def checked_refit(refit: int, estimator: Estimator, windows: int) -> int:
    refit = as_count(refit, "refit")
    if refit > 1:
        estimator.check_later()
    return min(refit, windows)


def _confidence(given: float | None, estimator: Estimator, errors: bool) -> float | None:
    if given is None:
        return USUAL_CONFIDENCE if errors and estimator.searches_interval else None
    if not errors:
        raise ValueError("an interval needs standard errors; drop confidence, or stderr=False")
    return single_probability(given, "confidence")


def _rules(estimator: Estimator, omit: bool, fewest: int | None, window: int) -> Rules:
    if omit:
        refuse_gaps(estimator, "in rolling")
    if fewest is not None and as_count(fewest, "fewest") > window:
        raise ValueError(f"fewest is {fewest}, but a window has only {window} days")
    return replace(estimator.rules, omit=omit, fewest=max(estimator.fewest, int(fewest or 0)))


def _by_day(array: Array, windows: int, window: int, fill: float) -> Array:
    """From the kernel's (per_row, rows, columns) to (days, columns), with `fill` before the first full window."""
    days = array.swapaxes(0, 1).reshape(-1, array.shape[-1])[:windows]
    return jnp.pad(days, [(window, 0), (0, 0)], constant_values=fill)


def _run_on_host(kernel: RollingKernel, rows: int, plan: Plan, progress: bool | None) -> list[dict[str, np.ndarray]]:
    """Each measure's fields, of shape (days, columns). The last row may add days beyond the series."""
    columns = kernel.series.shape[-1]
    window, per_row = kernel.window, kernel.per_row
    figures = ["value"]
    if kernel.errors:
        figures.append("stderr")
    if kernel.confidence is not None:
        figures += ["low", "high"]
    dtypes = dict.fromkeys(figures, kernel.series.dtype) | {"_codes": kernel.code_dtype}

    def blank(name: str) -> np.ndarray:
        array = np.empty((window + rows * per_row, columns), dtypes[name])
        array[:window] = _BEFORE_THE_FIRST[name]
        return array

    results = [{name: blank(name) for name in dtypes} for _ in parts_of(kernel.estimator.measure)]

    def store(piece: range, computed: list[dict[str, np.ndarray]]) -> int:
        for whole, of_piece in zip(jax.tree.leaves(results), jax.tree.leaves(computed), strict=True):
            whole[window:].reshape(rows, per_row, columns)[piece.start : piece.stop] = of_piece.swapaxes(0, 1)
        return len(piece)

    with progress_bar("rolling", rows, progress) as advance:
        for count in runner.run(kernel, [range(rows)], columns, plan, store):
            advance(count)
    return results
