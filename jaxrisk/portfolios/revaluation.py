"""A portfolio's loss as a function of the changes in its market factors."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import replace
from jaxrisk.core.types import Number
from jaxrisk.data.labels import ColumnError
from jaxrisk.data.sample import Later, Sample
from jaxrisk.portfolios.bonds import ZeroBonds, warn_of_percent
from jaxrisk.reporting.status import Check, Status

# From the factors to the portfolio's value; or to that of each position, in a vector or by name.
Valuation: TypeAlias = Callable[[Array], Number | Mapping[str, Number]]


def _as_array(values: Number | Mapping[str, Number], factors: Array) -> Array:
    """One number, or a vector over the positions."""
    entries = [values[name] for name in sorted(values)] if isinstance(values, Mapping) else values
    array = jnp.asarray(entries)
    if array.ndim > 1 or not array.size:
        raise ValueError(
            f"value must return one number, or one for each position, for factors of shape {factors.shape}; "
            f"got shape {array.shape}"
        )
    return array


class Revaluation(NamedTuple):
    """The arguments of `Revalued` that say how a portfolio is valued."""

    value: Valuation
    future_value: Valuation | None
    changes: str
    approximation: str | None

    def check_levels(self, x: np.ndarray) -> None:
        if self.changes == "log" and (x <= 0).any():
            day, factor = np.argwhere(x <= 0)[0][:2]
            message = f"is zero or negative on day {day}, so it has no log change; use changes='absolute'"
            raise ColumnError("factor {} " + message, int(factor))
        if any(isinstance(book, ZeroBonds) for book in getattr(self.value, "args", ())):
            warn_of_percent(x)

    def host_changes(self, x: np.ndarray) -> np.ndarray:
        """The daily changes of concrete levels, in float64."""
        with np.errstate(invalid="ignore"):
            return np.diff(np.log(x.astype(float)) if self.changes == "log" else x.astype(float), axis=0)

    def _moves(self, x: Array) -> Array:
        return jnp.diff(x, axis=0) if self.changes == "absolute" else jnp.log1p(jnp.diff(x, axis=0) / x[:-1])

    def changes_in(self, levels: Sample) -> Sample:
        """The factors' daily changes. Each has the weight of the day on which it ends."""
        moves = self._moves(levels.values)
        if levels.is_plain:
            return Sample(moves)
        changes = Sample(moves, levels.present[1:], levels.weights[1:] if levels.is_weighted else None)
        return changes.without(changes.weights == 0) if levels.is_weighted else changes.first(len(moves), changes.count)

    def later_changes(self, last: Array, later: Later) -> tuple[Array, Later]:
        """The latest levels that have been seen, and the changes from `last` through the `later` ones."""
        days = jnp.arange(1, len(later.values) + 1, dtype=jnp.int32)
        latest = jax.lax.cummax(jnp.where(later.present, days, 0))  # a gap keeps the level before it
        x = jnp.concatenate([last[None], later.values])[jnp.pad(latest, (1, 0))]
        return x[later.day], replace(later, values=self._moves(x))

    def moved(self, today: Array, change: Array) -> Array:
        return today + change if self.changes == "absolute" else today * jnp.exp(change)

    def total(self, factors: Array) -> Array:
        """The whole portfolio's value."""
        return _as_array(self.value(factors), factors).sum()

    def positions_at(self, today: Array) -> tuple[bool, tuple[str, ...] | None]:
        """Whether `value` gives each position's, and their names if they have any."""
        values = jax.eval_shape(self.value, today)
        if isinstance(values, Mapping):
            return True, tuple(sorted(values))
        return isinstance(values, list | tuple) or values.ndim > 0, None

    def losses_between(self, today: Array, later: Array) -> Array:
        """By full revaluation: one number, or a vector over the positions."""
        before = _as_array(self.value(today), today)
        after = _as_array((self.future_value or self.value)(later), today)
        if before.shape != after.shape:
            raise ValueError(f"value gives the shape {before.shape}, but future_value gives {after.shape}")
        return jnp.asarray(before - after, today.dtype)

    def position_losses(self, today: Array, changes: Array) -> Array:
        """From changes (scenarios, factors) to losses (scenarios, positions), which add up to those of `loss_from`."""

        def full(change: Array) -> Array:
            return self.losses_between(today, self.moved(today, change))

        def expanded(change: Array) -> Array:
            """A Taylor series along the change, which needs no Hessian for each position."""

            def with_slope(origin: Array) -> tuple[Array, Array]:
                return jax.jvp(full, (origin,), (change,))

            (drift, slope), (_, curvature) = jax.jvp(with_slope, (jnp.zeros_like(change),), (change,))
            return drift + slope if self.approximation == "delta" else drift + slope + curvature / 2

        return jax.vmap(full if self.approximation is None else expanded)(changes)

    def loss_from(self, today: Array) -> Callable[[Array], Array]:
        """The loss as a function of a change from `today`: by full revaluation, or its delta or delta-gamma form."""

        def full(change: Array) -> Array:
            return self.losses_between(today, self.moved(today, change)).sum()

        if self.approximation is None:
            return full
        drift, delta = jax.value_and_grad(full)(jnp.zeros_like(today))
        if self.approximation == "delta":
            return lambda change: drift + (delta * change).sum()
        gamma = jax.hessian(full)(jnp.zeros_like(today))
        return lambda change: drift + ((delta + (gamma * change[None]).sum(1) / 2) * change).sum()

    def resolves(self, today: Array, losses: Sample) -> Check:
        """The check that rounding the portfolio's value costs under 1% of a typical loss."""
        exact = self.approximation is not None or today.dtype.itemsize > 4
        rounding = jnp.finfo(today.dtype).eps / 2 * jnp.abs(self.total(today))
        return exact or ~(rounding > 0.01 * losses.mean(jnp.abs(losses.values))), Status.ROUNDED_AWAY
