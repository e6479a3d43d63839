"""The search for the portfolio of least risk, with a bound from duality on how far it is from the least."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.derivatives import with_derivative_of
from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.pytree import is_traced
from jaxrisk.measures.measure import Measure
from jaxrisk.numerics.solvers.budget import Budget
from jaxrisk.numerics.solvers.lbfgs import descend
from jaxrisk.portfolios.assets import count_unusable, name_unusable
from jaxrisk.portfolios.risk_surface import RiskSurface
from jaxrisk.reporting.status import Status, first_failure, passed, reason_of

if TYPE_CHECKING:
    import pandas as pd

_ROUNDS = 24
_STEPS = 80
_PENALTY = 30.0
_LANES = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Portfolio:
    """The weights, their risk, a proven bound `gap` on how far that is above the least, and whether it is small."""

    weights: "Array | pd.Series"
    risk: Array
    gap: Array
    ok: Array
    _status: Array
    _unusable: tuple[Any, Any] | None = None  # each asset's count of NaN and of inf

    @property
    def reason(self) -> str:
        """Why `ok` is False, naming any asset whose losses are at fault; empty if all is well."""
        status = np.asarray(self._status)
        named = "" if self._unusable is None else name_unusable(*self._unusable)
        others = reason_of(status[~np.isin(status, [Status.HOLDS_NAN, Status.HOLDS_INF])] if named else status)
        return "; ".join(filter(None, (named, others)))

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in vars(self).items() if not name.startswith("_"))
        concrete = isinstance(self._status, np.ndarray | Array) and not is_traced(self._status)
        return f"Portfolio({shown}, reason={self.reason!r})" if concrete and self.reason else f"Portfolio({shown})"


class _Round(NamedTuple):
    number: Array
    x: Array  # the weights, then the threshold of ES in multiples of the portfolio's spread
    prices: Array  # multipliers of the lower bounds, the upper bounds and the floor
    best: Array
    risk: Array
    bound: Array
    unit: Array


def _solve(surface: RiskSurface, budget: Budget, tolerance: Array) -> Portfolio:
    """Augmented Lagrangian rounds on an ever less smoothed risk, until a dual bound meets the best portfolio found."""
    assets, richest = len(budget.low), budget.richest()
    spreads = surface.spreads()
    least = 1e-3 * jnp.maximum(spreads.max(), surface.largest_mean())
    spreads = jnp.where(least > 0, jnp.maximum(spreads, least), 1)
    calm = (spreads.min() / spreads) ** 2
    start = budget.repair(budget.with_sum(jnp.zeros_like(calm), calm), richest)
    size = jnp.abs(start).sum()
    reach = (budget.high - budget.low).mean()
    is_sized = (budget.total is not None and budget.total != 0) | (size > 100 * jnp.finfo(size.dtype).eps * reach)
    size = jnp.where(is_sized, size, jnp.where(reach > 0, reach, 1))
    # A step moves each asset's risk alike, by about the portfolio's own; but never more than the portfolio's size.
    steps = jnp.minimum(jnp.maximum(size * spreads.min(), surface.spread(start)) / spreads, size)
    gains = budget.gains if budget.total is None else budget.gains - budget.gains.mean()
    gain_unit = jnp.linalg.norm(steps * gains) + jnp.finfo(steps.dtype).tiny ** 0.5

    def weights(x: Array) -> Array:
        return budget.with_sum(x[:assets] * steps, steps**2)

    def violations(w: Array) -> Array:
        shortfall = jnp.maximum((budget.floor - (budget.gains * w).sum()) / gain_unit, -1e6)
        return jnp.concatenate([(budget.low - w) / steps, (w - budget.high) / steps, shortfall[None]])

    def unit_at(w: Array) -> Array:
        return jnp.maximum(surface.spread(w), 1e-2 * size * spreads.min())

    def improve(state: _Round) -> _Round:
        fineness = jnp.maximum(
            0.25 ** state.number.astype(steps.dtype) / 2, 4 * tolerance * 0.7 ** state.number.astype(steps.dtype)
        )
        width, unit = fineness * state.unit, first_unit

        def lagrangian(x: Array) -> Array:
            w = weights(x)
            pressure = jnp.maximum(state.prices + _PENALTY * violations(w), 0)
            return surface.smooth(w, x[-1] * unit, width) / unit + (pressure**2).sum() / (2 * _PENALTY)

        x = descend(lagrangian, state.x, fineness / 10, jnp.maximum(fineness / 20, tolerance / 4), _STEPS)
        w = weights(x)
        prices = jnp.maximum(state.prices + _PENALTY * violations(w), 0)
        intercept, slopes = surface.minorant(w, x[-1] * unit, width)
        bound = jnp.fmax(state.bound, intercept + budget.lower_bound(slopes, prices[-1] * unit / gain_unit))
        w = budget.repair(w, richest)
        risk = surface.exact(w)
        best = jnp.where(risk < state.risk, w, state.best)
        return _Round(state.number + 1, x, prices, best, jnp.minimum(risk, state.risk), bound, unit_at(best))

    def is_close(state: _Round) -> Array:
        return state.risk - state.bound <= tolerance * jnp.maximum(jnp.abs(state.risk), 0.1 * state.unit)

    first_unit, risk, feasible = unit_at(start), surface.exact(start), budget.feasible()[1]
    state = _Round(
        jnp.int32(0),
        jnp.append(start / steps, risk / first_unit),
        jnp.zeros(2 * assets + 1, steps.dtype),
        start,
        risk,
        jnp.full_like(risk, -jnp.inf),
        first_unit,
    )
    state = lax.while_loop(
        lambda s: (s.number < _ROUNDS) & ~is_close(s) & feasible & jnp.isfinite(s.risk), improve, state
    )
    solved = feasible & jnp.isfinite(state.risk)
    weights_found, risk, gap = (
        jnp.where(solved, part, jnp.nan) for part in (state.best, state.risk, jnp.maximum(state.risk - state.bound, 0))
    )
    status = first_failure(
        (feasible, Status.INFEASIBLE), (solved, Status.UNDEFINED), (is_close(state), Status.GAP_OPEN)
    )
    return Portfolio(weights_found, risk, gap, solved & is_close(state), status)


def _solve_one(measure: Measure, weightings: Any, tolerance: Array, problem: tuple[Any, Any, Budget]) -> Portfolio:
    losses, covariances, budget = problem
    surface = RiskSurface(measure, losses, weightings, -budget.gains, covariances)
    found = _solve(*lax.stop_gradient((surface, budget, tolerance)))
    if losses is not None:
        missing, infinite = count_unusable(losses)
        status = first_failure(
            (found.ok | ~missing.any(), Status.HOLDS_NAN),
            (found.ok | ~infinite.any(), Status.HOLDS_INF),
            passed(found._status),
        )
        unusable = jnp.where(found.ok, 0, missing), jnp.where(found.ok, 0, infinite)
        found = dataclasses.replace(found, _status=status, _unusable=unusable)
    return dataclasses.replace(found, risk=with_derivative_of(found.risk, RiskSurface.exact, surface, found.weights))


@tuned_jit
def solve_all(measure: Measure, weightings: Any, tolerance: Array, problems: tuple[Any, Any, Budget]) -> Portfolio:
    """Problems lie on axis 0, and are solved a few at a time so that their losses stay in the cache."""
    count = len(problems[2].floor)
    lanes = min(count, _LANES)
    chunks = (np.arange(-(-count // lanes) * lanes) % count).reshape(-1, lanes)
    solve = jax.vmap(functools.partial(_solve_one, measure, weightings, tolerance))
    found = lax.map(lambda chunk: solve(jax.tree.map(lambda leaf: leaf[chunk], problems)), chunks)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], found)
