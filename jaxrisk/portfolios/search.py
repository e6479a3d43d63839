"""What the searches for the least risk share: their start, their units, and the record of their progress."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrisk.numerics.solvers.budget import Budget
from jaxrisk.portfolios.risk_surface import RiskSurface


class Scaling(NamedTuple):
    """A start, and the units in which the search is well conditioned."""

    start: Array  # feasible weights near those of inverse variance
    spreads: Array  # each asset's standard deviation, kept away from zero
    size: Array  # of a typical portfolio: the sum of its absolute weights
    steps: Array  # the unit of each weight
    gain_unit: Array  # the unit of the expected return

    @classmethod
    def of(cls, surface: RiskSurface, budget: Budget, richest: Array) -> "Scaling":
        spreads = surface.spreads()
        least = 1e-3 * jnp.maximum(spreads.max(), surface.largest_mean())
        spreads = jnp.where(least > 0, jnp.maximum(spreads, least), 1)
        inverse_variances = (spreads.min() / spreads) ** 2
        start = budget.repair(budget.with_sum(jnp.zeros_like(inverse_variances), inverse_variances), richest)
        # A start without positions says nothing of the size, so the width of the bounds stands in.
        size = jnp.abs(start).sum()
        width = (budget.high - budget.low).mean()
        has_budget = budget.total is not None and budget.total != 0
        is_sized = has_budget | (size > 100 * jnp.finfo(size.dtype).eps * width)
        size = jnp.where(is_sized, size, jnp.where(width > 0, width, 1))
        # A step moves each asset's risk alike, by about the portfolio's own; but never more than the portfolio's size.
        steps = jnp.minimum(jnp.maximum(size * spreads.min(), surface.spread(start)) / spreads, size)
        gains = budget.gains if budget.total is None else budget.gains - budget.gains.mean()
        gain_unit = jnp.linalg.norm(steps * gains) + jnp.finfo(steps.dtype).tiny ** 0.5
        return cls(start=start, spreads=spreads, size=size, steps=steps, gain_unit=gain_unit)

    def unit_at(self, surface: RiskSurface, w: Array) -> Array:
        """The scale of this portfolio's losses, kept away from zero."""
        return jnp.maximum(surface.spread(w), 1e-2 * self.size * self.spreads.min())


class Progress(NamedTuple):
    """The least risk lies between `bound` and `risk`."""

    best: Array  # the feasible weights of least risk so far
    risk: Array  # theirs
    bound: Array  # the highest lower bound so far
    unit: Array  # the scale of the best portfolio's losses

    @classmethod
    def at_start(cls, surface: RiskSurface, scaling: Scaling) -> "Progress":
        risk = surface.exact(scaling.start)
        return cls(scaling.start, risk, jnp.full_like(risk, -jnp.inf), scaling.unit_at(surface, scaling.start))

    def after(self, surface: RiskSurface, scaling: Scaling, w: Array, bound: Array) -> "Progress":
        """With these feasible weights and this lower bound, if they are better."""
        risk = surface.exact(w)
        is_better = risk < self.risk
        return Progress(
            best=jnp.where(is_better, w, self.best),
            risk=jnp.where(is_better, risk, self.risk),
            bound=jnp.fmax(self.bound, bound),
            unit=jnp.where(is_better, scaling.unit_at(surface, w), self.unit),
        )

    def is_close(self, tolerance: Array) -> Array:
        scale = jnp.maximum(jnp.abs(self.risk), 0.1 * self.unit)
        is_provable = tolerance > 16 * jnp.finfo(scale.dtype).eps  # a smaller gap may be mere rounding
        return is_provable & (self.risk - self.bound <= tolerance * scale)

    def goes_on(self, tolerance: Array) -> Array:
        return ~self.is_close(tolerance) & jnp.isfinite(self.risk)
