"""The search for the portfolio of least risk, with a bound from duality on how far it is from the least.

It is the augmented Lagrangian method; see Nocedal and Wright (2006), Numerical Optimization, chapter 17. Each round

1. minimises a smoothed risk plus a penalty on the bounds and the floor, by L-BFGS. The sum of the weights is kept
   exactly, by projection;
2. updates the multipliers of those constraints;
3. takes a plane that lies below the exact risk, whose least value under the constraints is a lower bound;
4. makes the weights feasible, and keeps them if their exact risk is the best so far.

The smoothing shrinks from round to round. The search ends when the bound meets the best risk.
"""

import dataclasses
import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.derivatives import with_derivative_of
from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.pytree import is_traced
from jaxrisk.execution.mapping import vmap_in_chunks
from jaxrisk.measures.measure import Measure
from jaxrisk.numerics.solvers.budget import Budget
from jaxrisk.numerics.solvers.lbfgs import descend
from jaxrisk.portfolios.assets import ByAsset, count_unusable, name_unusable
from jaxrisk.portfolios.risk_surface import RiskSurface
from jaxrisk.reporting.status import Status, first_failure, passed, reason_of

if TYPE_CHECKING:
    import pandas as pd

_ROUNDS = 24
_STEPS = 80  # of L-BFGS in a round
_PENALTY = 30.0
_LANES = 8  # problems at a time


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Portfolio:
    """The weights, their risk, a proven bound `gap` on how far that is above the least, and whether it is small."""

    weights: "Array | pd.Series"
    risk: Array
    gap: Array
    ok: Array
    _status: Array
    _unusable: "tuple[ByAsset, ByAsset] | None" = None  # each asset's count of NaN and of inf

    @property
    def reason(self) -> str:
        """Why `ok` is False, naming any asset whose losses are at fault; empty if all is well."""
        status = np.asarray(self._status)
        named = "" if self._unusable is None else name_unusable(*self._unusable)
        if named:  # that text says more than these two would
            status = status[~np.isin(status, [Status.HOLDS_NAN, Status.HOLDS_INF])]
        return "; ".join(filter(None, (named, reason_of(status))))

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in vars(self).items() if not name.startswith("_"))
        concrete = isinstance(self._status, np.ndarray | Array) and not is_traced(self._status)
        return f"Portfolio({shown}, reason={self.reason!r})" if concrete and self.reason else f"Portfolio({shown})"


class Problem(NamedTuple):
    """It has either losses or covariances."""

    losses: Array | None
    covariances: Array | None
    budget: Budget


class _Round(NamedTuple):
    number: Array
    x: Array  # the scaled weights, then the threshold of ES in multiples of the portfolio's spread
    multipliers: Array  # of the lower bounds, the upper bounds and the floor
    best: Array  # the feasible weights of least risk so far
    risk: Array  # theirs
    bound: Array  # the highest lower bound so far
    unit: Array  # the scale of the best portfolio's losses


class _Scaling(NamedTuple):
    """A start, and the units in which the search is well conditioned."""

    start: Array  # feasible weights near those of inverse variance
    spreads: Array  # each asset's standard deviation, kept away from zero
    size: Array  # of a typical portfolio: the sum of its absolute weights
    steps: Array  # the unit of each weight
    gain_unit: Array  # the unit of the expected return

    @classmethod
    def of(cls, surface: RiskSurface, budget: Budget, richest: Array) -> "_Scaling":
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


def _solve(surface: RiskSurface, budget: Budget, tolerance: Array) -> Portfolio:
    """Augmented Lagrangian rounds on an ever less smoothed risk, until a dual bound meets the best portfolio found."""
    assets = len(budget.low)
    richest = budget.richest()
    start, spreads, size, steps, gain_unit = _Scaling.of(surface, budget, richest)

    def weights(x: Array) -> Array:
        return budget.with_sum(x[:assets] * steps, steps**2)

    def violations(w: Array) -> Array:
        """Of the lower bounds, the upper bounds and the floor; negative where they hold."""
        shortfall = jnp.maximum((budget.floor - (budget.gains * w).sum()) / gain_unit, -1e6)
        return jnp.concatenate([(budget.low - w) / steps, (w - budget.high) / steps, shortfall[None]])

    def unit_at(w: Array) -> Array:
        return jnp.maximum(surface.spread(w), 1e-2 * size * spreads.min())

    unit = unit_at(start)  # of the objective and of the threshold, in every round

    def improve(state: _Round) -> _Round:
        fineness = jnp.maximum(
            0.25 ** state.number.astype(steps.dtype) / 2, 4 * tolerance * 0.7 ** state.number.astype(steps.dtype)
        )
        width = fineness * state.unit  # of the smoothing

        def multipliers_at(w: Array) -> Array:
            return jnp.maximum(state.multipliers + _PENALTY * violations(w), 0)

        def lagrangian(x: Array) -> Array:
            w = weights(x)
            multipliers = multipliers_at(w)
            return surface.smooth(w, x[-1] * unit, width) / unit + (multipliers**2).sum() / (2 * _PENALTY)

        x = descend(lagrangian, state.x, fineness / 10, jnp.maximum(fineness / 20, tolerance / 4), _STEPS)
        w = weights(x)
        multipliers = multipliers_at(w)
        intercept, slopes = surface.minorant(w, x[-1] * unit, width)
        bound = jnp.fmax(state.bound, intercept + budget.lower_bound(slopes, multipliers[-1] * unit / gain_unit))
        w = budget.repair(w, richest)
        risk = surface.exact(w)
        best = jnp.where(risk < state.risk, w, state.best)
        return _Round(
            number=state.number + 1,
            x=x,
            multipliers=multipliers,
            best=best,
            risk=jnp.minimum(risk, state.risk),
            bound=bound,
            unit=unit_at(best),
        )

    def is_close(state: _Round) -> Array:
        return state.risk - state.bound <= tolerance * jnp.maximum(jnp.abs(state.risk), 0.1 * state.unit)

    def goes_on(state: _Round) -> Array:
        return (state.number < _ROUNDS) & ~is_close(state) & feasible & jnp.isfinite(state.risk)

    risk = surface.exact(start)
    _, feasible = budget.feasible()
    first = _Round(
        number=jnp.int32(0),
        x=jnp.append(start / steps, risk / unit),
        multipliers=jnp.zeros(2 * assets + 1, steps.dtype),
        best=start,
        risk=risk,
        bound=jnp.full_like(risk, -jnp.inf),
        unit=unit,
    )
    last = lax.while_loop(goes_on, improve, first)
    solved = feasible & jnp.isfinite(last.risk)
    gap = jnp.maximum(last.risk - last.bound, 0)
    best, risk, gap = (jnp.where(solved, result, jnp.nan) for result in (last.best, last.risk, gap))
    status = first_failure((feasible, Status.INFEASIBLE), (solved, Status.UNDEFINED), (is_close(last), Status.GAP_OPEN))
    return Portfolio(weights=best, risk=risk, gap=gap, ok=solved & is_close(last), _status=status)


def _solve_one(measure: Measure, weightings: Array | None, tolerance: Array, problem: Problem) -> Portfolio:
    losses, covariances, budget = problem
    surface = RiskSurface(measure, losses, weightings, means=-budget.gains, covariances=covariances)
    portfolio = _solve(*lax.stop_gradient((surface, budget, tolerance)))
    if losses is not None:
        missing, infinite = count_unusable(losses)
        status = first_failure(
            (portfolio.ok | ~missing.any(), Status.HOLDS_NAN),
            (portfolio.ok | ~infinite.any(), Status.HOLDS_INF),
            passed(portfolio._status),
        )
        unusable = jnp.where(portfolio.ok, 0, missing), jnp.where(portfolio.ok, 0, infinite)
        portfolio = dataclasses.replace(portfolio, _status=status, _unusable=unusable)
    # By the envelope theorem, the least risk has the derivative of the risk at fixed weights.
    risk = with_derivative_of(portfolio.risk, RiskSurface.exact, surface, portfolio.weights)
    return dataclasses.replace(portfolio, risk=risk)


@tuned_jit
def solve_all(measure: Measure, weightings: Array | None, tolerance: Array, problems: Problem) -> Portfolio:
    """Problems lie on axis 0, and are solved a few at a time so that their losses stay in the cache."""
    width = min(len(problems.budget.floor), _LANES)
    return vmap_in_chunks(functools.partial(_solve_one, measure, weightings, tolerance), width, problems)
