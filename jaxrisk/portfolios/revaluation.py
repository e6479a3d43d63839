"""A portfolio's loss as a function of one day's changes in its market factors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.data.sample import Sample
from jaxrisk.portfolios.bonds import ZeroBonds, warn_of_percent
from jaxrisk.reporting.status import Check, Status


class Revaluation(NamedTuple):
    """The arguments of `Revalued` that say how a portfolio is valued."""

    value: Callable[[Array], Array]
    future_value: Callable[[Array], Array] | None
    changes: str
    approximation: str | None

    def check_levels(self, x: np.ndarray) -> None:
        if self.changes == "log" and (x <= 0).any():
            day, factor = np.argwhere(x <= 0)[0][:2]
            raise ValueError(
                f"factor {factor} is zero or negative on day {day}, so it has no log change; use changes='absolute'"
            )
        if any(isinstance(book, ZeroBonds) for book in getattr(self.value, "args", ())):
            warn_of_percent(x)

    def check_covariance(self, x: np.ndarray) -> None:
        levels = np.log(x.astype(float)) if self.changes == "log" else x.astype(float)
        moves = np.moveaxis(np.diff(levels, axis=0), (0, 1), (-2, -1))
        moves = moves - moves.mean(-2, keepdims=True)
        lengths = np.linalg.norm(moves, axis=-2, keepdims=True)
        least = np.finfo(x.dtype).eps ** 0.75  # for an eigenvalue of the correlation matrix
        if not lengths.all() or np.linalg.svd(moves / lengths, compute_uv=False).min() ** 2 < least:
            raise ValueError(
                "the covariance of the factors' changes is singular: a factor is constant or a "
                "combination of the others; drop it, or use factors.Historical()"
            )

    def changes_in(self, levels: Sample) -> Sample:
        """The factors' daily changes. Each has the weight of the day on which it ends."""
        x = levels.values
        moves = jnp.diff(x, axis=0) if self.changes == "absolute" else jnp.log1p(jnp.diff(x, axis=0) / x[:-1])
        if levels.is_plain:
            return Sample(moves)
        changes = Sample(moves, levels.present[1:], levels.weights[1:] if levels.is_weighted else None)
        return changes.without(changes.weights == 0) if levels.is_weighted else changes.first(len(moves), changes.count)

    def moved(self, today: Array, change: Array) -> Array:
        return today + change if self.changes == "absolute" else today * jnp.exp(change)

    def loss_from(self, today: Array) -> Callable[[Array], Array]:
        """The loss as a function of a change from `today`: by full revaluation, or its delta or delta-gamma form."""

        def full(change: Array) -> Array:
            tomorrow = (self.future_value or self.value)(self.moved(today, change))
            loss = jnp.asarray(self.value(today) - tomorrow, today.dtype)
            if loss.shape:
                raise ValueError(f"value must return one number for factors of shape {today.shape}, got {loss.shape}")
            return loss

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
        rounding = jnp.finfo(today.dtype).eps / 2 * jnp.abs(self.value(today))
        return exact or ~(rounding > 0.01 * losses.mean(jnp.abs(losses.values))), Status.ROUNDED_AWAY
