"""The device program of `power`: draw a chunk of paths, roll the estimator along each, and backtest it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.backtests.battery import Battery, Series, interleaved
from jaxrisk.backtests.roles import Roles
from jaxrisk.backtests.windows import RollingKernel
from jaxrisk.core.pytree import Module, replace
from jaxrisk.execution.runner import Row
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.studies.sources import Source


class PowerKernel(Module):
    """Rows are replications and columns are cells. Each has `n` forecasts, and simulates its own p-values."""

    _static = ("n", "roles")

    def __init__(
        self, roller: RollingKernel, battery: Battery, source: Source, words: Any, n: int, roles: Roles
    ) -> None:
        self.roller, self.battery, self.source, self.words, self.n, self.roles = (
            roller,
            battery,
            source,
            words,
            n,
            roles,
        )

    @property
    def rows(self) -> int:
        """How many times the roller is called."""
        return -(-self.n // self.roller.per_row)

    @property
    def length(self) -> int:
        return self.roller.window + self.n + self.roles.horizon - 1

    def _series(self, losses: Array, stream: Stream) -> Series:
        roller, (var, es, others, horizon) = replace(self.roller, series=losses, words=jnp.stack(stream)), self.roles
        lanes = jnp.arange(losses.shape[-1], dtype=jnp.int32)

        def row(number: Array) -> list[Array]:
            found = roller((0 * number, jnp.broadcast_to(number, lanes.shape)), lanes)
            return [jnp.where(fields["_codes"] <= 0, fields["value"], jnp.nan) for fields in found]

        forecasts = [
            part.reshape(-1, len(lanes))[: self.n] for part in lax.map(row, jnp.arange(self.rows, dtype=jnp.uint32))
        ]
        realised = sum(losses[roller.window + day :][: self.n] for day in range(horizon))
        return Series(
            realised, forecasts[var], None if es is None else forecasts[es], tuple(forecasts[i] for i in others)
        )

    def __call__(self, row: Row, cell: Array) -> list[dict[str, Any]]:
        """`value`, the sum of the VaR forecasts, lets a checkpoint tell whether a user's code has changed."""
        stream, horizon = (
            Stream.from_words(self.words).fold(self.n, cell.astype(jnp.uint32)).fold(*row),
            self.roles.horizon,
        )
        series = self._series(self.source.draw(stream.child(0), cell, self.length).samples, stream.child(1))
        parts = jax.tree.map(jnp.transpose, interleaved(series, horizon))
        figures = jax.vmap(self.battery.figures)(parts)
        if self.battery.simulations:

            def simulated(lane: Any) -> Any:
                tests, part, stream = lane
                return self.battery.simulated_pvalues(tests, part, part.pattern(), stream)

            streams = jax.tree.map(lambda word: jnp.tile(word, horizon), stream.child(2))
            figures = replace(figures, tests=lax.map(simulated, (figures.tests, parts, streams)))
        figures = jax.tree.map(lambda leaf: leaf.reshape(horizon, -1), figures)
        return [{"value": jnp.nansum(series.var, 0), "figures": figures}]
