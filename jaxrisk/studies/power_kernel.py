"""The device program of `power`: draw a chunk of paths, roll the estimator along each, and backtest it."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.backtests.battery import Battery, Figures, History, interleaved
from jaxrisk.backtests.roles import Roles
from jaxrisk.backtests.statistics.outcome import Statistic
from jaxrisk.backtests.windows import RollingKernel
from jaxrisk.core.pytree import Module, replace
from jaxrisk.execution.chunks import ceil_div
from jaxrisk.execution.runner import Row
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.studies.sources import Source, revalued_in


class PowerKernel(Module):
    """Rows are replications and columns are cells. Each has `n` forecasts, and simulates its own p-values."""

    _static = ("n", "roles")

    def __init__(
        self, roller: RollingKernel, battery: Battery, source: Source, words: Array, n: int, roles: Roles
    ) -> None:
        self.roller = roller
        self.battery = battery
        self.source = source
        self.words = words  # of the key
        self.n = n
        self.roles = roles

    @property
    def rows(self) -> int:
        """How many times the roller is called."""
        return ceil_div(self.n, self.roller.per_row)

    @property
    def length(self) -> int:
        """The days of a path: the first window, and all that the forecasts cover."""
        return self.roller.window + self.n + self.roles.horizon - 1

    def _realised(self, series: Array) -> Array:
        """The loss that each forecast is for: the sum of a series' losses, or the fall in a book's value."""
        window, horizon = self.roller.window, self.roles.horizon
        revalued = revalued_in(self.roller.estimator)
        if revalued is None:
            return jnp.asarray(sum(series[window + day :][: self.n] for day in range(horizon)))
        before, after = (series[window - 1 + day :][: self.n].swapaxes(1, 2) for day in (0, horizon))
        return jax.vmap(jax.vmap(lambda *levels: revalued.book.losses_between(*levels).sum()))(before, after)

    def _history(self, drawn: Array, stream: Stream) -> History[Array]:
        """The forecasts along paths (days, ..., lanes), NaN where they fail, and the losses that they are for."""
        series = self.source.as_read_by(self.roller.estimator, drawn, today=self.roller.window - 1)
        roller = replace(self.roller, series=series, words=jnp.stack(stream))
        lanes = jnp.arange(series.shape[-1], dtype=jnp.int32)

        def forecast_row(number: Array) -> list[Array]:
            by_measure = roller((0 * number, jnp.broadcast_to(number, lanes.shape)), lanes)
            return [jnp.where(fields["_codes"] <= 0, fields["value"], jnp.nan) for fields in by_measure]

        in_rows = lax.map(forecast_row, jnp.arange(self.rows, dtype=jnp.uint32))
        forecasts = [values.reshape(-1, len(lanes))[: self.n] for values in in_rows]
        return History(
            losses=self._realised(series),
            var=forecasts[self.roles.var],
            es=None if self.roles.es is None else forecasts[self.roles.es],
            others=tuple(forecasts[i] for i in self.roles.others),
        )

    def __call__(self, row: Row, cell: Array) -> list[dict[str, Array | Figures]]:
        """`value`, the sum of the VaR forecasts, lets a checkpoint tell whether a user's code has changed."""
        horizon = self.roles.horizon
        stream = Stream.from_words(self.words).fold(self.n, cell.astype(jnp.uint32)).fold(*row)
        losses = self.source.draw(stream.child(0), cell, self.length).samples
        history = self._history(losses, stream.child(1))
        subseries = jax.tree.map(jnp.transpose, interleaved(history, horizon))
        figures = jax.vmap(self.battery.figures)(subseries)
        if self.battery.simulations:

            def simulated(lane: tuple[dict[str, Statistic], History[Array], Stream]) -> dict[str, Statistic]:
                tests, series, stream = lane
                return self.battery.simulated_pvalues(tests, series, series.usable_days(), stream)

            streams = jax.tree.map(lambda word: jnp.tile(word, horizon), stream.child(2))
            figures = replace(figures, tests=lax.map(simulated, (figures.tests, subseries, streams)))
        figures = jax.tree.map(lambda leaf: leaf.reshape(horizon, -1), figures)
        return [{"value": jnp.nansum(history.var, 0), "figures": figures}]
