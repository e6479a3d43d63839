"""The device program of `rolling`: cut a chunk of windows from the series, and estimate from each."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.backtests.forecast import day_codes
from jaxrisk.core.pytree import Module, cast
from jaxrisk.core.types import AnyArray
from jaxrisk.data.columns import Rules, missing_rows, on_sample
from jaxrisk.data.sample import Later
from jaxrisk.estimators.calling import estimate_one
from jaxrisk.estimators.estimator import Estimator, scalar
from jaxrisk.execution import runner
from jaxrisk.numerics.order.sliding import counts_in_windows
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.reporting.named import parts_of
from jaxrisk.reporting.status import Caveat, Status, caveats_where, first_failure, nan_if_failed, with_status
from jaxrisk.results.estimate import Estimate, with_interval, with_interval_ends
from jaxrisk.results.intervals import NormalInterval


class RollingKernel(Module):
    """Columns are series. Row r holds the forecasts from `per_row` windows in turn, the first of them on day r·per_row.

    There are three ways to fill a row. An estimator with a `sliding` form does `window` windows at once. With `refit`
    above 1, one fit serves that many days. Otherwise a row is one window.
    """

    _static = ("window", "errors", "confidence", "sliding", "refit")

    def __init__(
        self,
        estimator: Estimator,
        series: AnyArray,
        weights: Array | None,
        rules: Rules,
        words: Array | None,
        window: int,
        errors: bool,
        confidence: float | None = None,
        refit: int = 1,
    ) -> None:
        self.estimator = estimator
        self.series = series  # (days, ..., columns)
        self.words = words  # of a key; or with a further axis, of a key for each column
        self.weights = weights
        self.rules = rules
        self.window = window
        self.errors = errors
        self.confidence = confidence  # None without intervals
        self.refit = refit
        plain = weights is None and confidence is None and refit == 1
        self.sliding = plain and estimator.sliding(window, errors, rules.omit) is not None

    @property
    def per_row(self) -> int:
        return self.window if self.sliding else self.refit

    @property
    def work(self) -> int:
        """The elements in a lane's largest array."""
        if self.sliding and (fast := self.estimator.sliding(self.window, self.errors, self.rules.omit)):
            return fast.work
        return self.refit * self.estimator.work((self.window, *self.series.shape[1:-1])).largest

    def _days(self, first: Array, column: Array, length: int) -> Array:
        """`length` days from each lane's `first`, lanes last. Days past the end repeat the last, and are not used."""
        days = jnp.minimum(first[None] + lax.iota(jnp.int32, length)[:, None], len(self.series) - 1)
        by_day_and_column = jnp.moveaxis(self.series, -1, 1)
        return jnp.moveaxis(by_day_and_column.at[days, column[None]].get(mode="promise_in_bounds"), 1, -1)

    @property
    def code_dtype(self) -> type:
        """Where moving the results is much of the work and there is no caveat to tell, one byte holds a day's code."""
        return np.int8 if self.sliding and not (self.errors or self.rules.omit) else np.int32

    def _fields(self, estimate: Estimate, count: Array | int) -> dict[str, Array]:
        """What is kept of an estimate from a window with `count` observations."""
        if self.rules.omit:
            estimate = with_status(estimate, adding=caveats_where((2 * count < self.window, Caveat.SHORT_WINDOW)))
        fields = {"stderr": estimate.stderr} if self.errors else {}
        if self.confidence is not None:
            estimate, fields["low"], fields["high"] = with_interval_ends(estimate, self.confidence)
        return fields | {"value": estimate.value, "_codes": day_codes(estimate).astype(self.code_dtype)}

    def _slide(self, first: Array, column: Array) -> list[dict[str, Array]]:
        fast = cast(self.estimator, self.series.dtype).sliding(self.window, self.errors, self.rules.omit)
        assert fast is not None
        segment = self._days(first * self.window, column, 2 * self.window)
        estimates = parts_of(fast.estimates(segment))
        if not self.rules.omit:
            return [self._fields(estimate, self.window) for estimate in estimates]
        counts = counts_in_windows(segment)
        enough = first_failure((counts >= self.rules.fewest, Status.TOO_FEW))
        return [
            self._fields(nan_if_failed(with_interval(estimate, NormalInterval()), enough), counts)
            for estimate in estimates
        ]

    def _keys(self, first: Array, column: Array) -> Array | None:
        """A key for each lane's window, if the estimator needs one."""
        if self.words is None:
            return None
        if self.words.ndim == 1:
            words, number = self.words, column
        else:  # the columns differ in their words already
            words, number = self.words[:, column], 0 * column
        return Stream.from_words(words).fold(number.astype(jnp.uint32), first.astype(jnp.uint32)).to_key()

    def __call__(self, row: runner.Row, column: Array) -> list[dict[str, Array]]:
        """The fields of each measure."""
        first = row[1].astype(jnp.int32)
        if self.sliding:
            return self._slide(first, column)
        first = first * self.refit
        keys = self._keys(first, column)
        windows = self._days(first, column, self.window)
        if self.refit == 1:
            fields = jax.vmap(self._of_window, in_axes=(-1, 0))(windows, keys)
            return jax.tree.map(lambda array: array[None], fields)

        def of_block(x: Array, later: Array, key: Array | None) -> list[dict[str, Array]]:
            # The fit does not depend on the day, so `vmap` leaves it to be done once.
            present = ~(missing_rows(later, later.ndim - 1) & self.rules.omit)
            days = jnp.arange(self.refit, dtype=jnp.int32)
            return jax.vmap(lambda day: self._of_window(x, key, Later(later, present, day)))(days)

        later = self._days(first + self.window, column, self.refit)
        return jax.vmap(of_block, in_axes=(-1, -1, 0), out_axes=-1)(windows, later, keys)

    def _of_window(self, x: Array, key: Array | None, later: Later | None = None) -> list[dict[str, Array]]:
        estimate = functools.partial(estimate_one, key=key, errors=self.errors, later=later)
        estimates = on_sample(estimate, self.estimator, x, self.weights, None, self.rules)
        count = (~missing_rows(x, x.ndim - 1)).sum() if self.rules.omit else self.window
        return [self._fields(scalar(estimate, self.estimator), count) for estimate in parts_of(estimates)]
