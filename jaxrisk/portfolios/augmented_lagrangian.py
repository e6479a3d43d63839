"""The least of any convex risk, with a bound from duality on how far it is from the least.

It is the augmented Lagrangian method; see Nocedal and Wright (2006), Numerical Optimization, chapter 17. Each round

1. minimises a smoothed risk plus a penalty on the bounds, the floor and the turnover, by L-BFGS. The sum of the
   weights is kept exactly, by projection;
2. updates the multipliers of those constraints;
3. takes a plane that lies below the exact risk, whose least value under the constraints is a lower bound;
4. makes the weights feasible, and keeps them if their exact risk is the best so far.

The smoothing shrinks from round to round. The search ends when the bound meets the best risk.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.numerics.solvers.budget import Budget
from jaxrisk.numerics.solvers.lbfgs import descend
from jaxrisk.portfolios.risk_surface import RiskSurface
from jaxrisk.portfolios.search import Progress, Scaling

_ROUNDS = 24
_STEPS = 80  # of L-BFGS in a round
_PENALTY = 30.0


class _Multipliers(NamedTuple):
    bounds: Array  # the lower ones, the upper ones and the floor
    trades: Array  # of the limit on turnover, one for each asset; empty without it


class _Round(NamedTuple):
    number: Array
    x: Array  # the scaled weights, then the threshold of ES in multiples of the portfolio's spread
    multipliers: _Multipliers
    progress: Progress


def _beyond_ball(x: Array, prices: Array, radius: Array) -> Array:
    """x less its projection on Σ prices·|x| ≤ radius, with that held fixed: the gradient of the squared distance."""
    fixed = lax.stop_gradient(x)
    order = jnp.argsort(-jnp.abs(fixed) / prices)
    levels = (jnp.cumsum((prices * jnp.abs(fixed))[order]) - radius) / jnp.cumsum(prices[order] ** 2)
    soft_threshold = jnp.maximum(levels.max(), 0) * prices
    return x - (fixed - jnp.clip(fixed, -soft_threshold, soft_threshold))


def least_smoothed(surface: RiskSurface, budget: Budget, tolerance: Array) -> Progress:
    """Rounds on an ever less smoothed risk, until a dual bound meets the best portfolio found."""
    assets = len(budget.low)
    richest = budget.richest()
    scaling = Scaling.of(surface, budget, richest)
    start, _, size, steps, gain_unit = scaling
    first = Progress.at_start(surface, scaling)
    unit = first.unit  # of the objective and of the threshold, in every round
    _, feasible = budget.feasible()

    def weights(x: Array) -> Array:
        return budget.with_sum(x[:assets] * steps, steps**2)

    def updated(multipliers: _Multipliers, w: Array) -> _Multipliers:
        shortfall = jnp.maximum((budget.floor - (budget.gains * w).sum()) / gain_unit, -1e6)
        violations = jnp.concatenate([(budget.low - w) / steps, (w - budget.high) / steps, shortfall[None]])
        trades = multipliers.trades
        if budget.trading is not None:
            moved = (w - budget.trading.current) / steps + trades / _PENALTY
            trades = _PENALTY * _beyond_ball(moved, steps / size, budget.trading.turnover / size)
        return _Multipliers(jnp.maximum(multipliers.bounds + _PENALTY * violations, 0), trades)

    def improve(state: _Round) -> _Round:
        number = state.number.astype(steps.dtype)
        fineness = jnp.maximum(0.25**number / 2, 4 * tolerance * 0.7**number)
        width = fineness * state.progress.unit  # of the smoothing

        def lagrangian(x: Array) -> Array:
            w = weights(x)
            multipliers = jnp.concatenate(updated(state.multipliers, w))
            return surface.smooth(w, x[-1] * unit, width) / unit + (multipliers**2).sum() / (2 * _PENALTY)

        x = descend(lagrangian, state.x, fineness / 10, jnp.maximum(fineness / 20, tolerance / 4), _STEPS)
        w = weights(x)
        multipliers = updated(state.multipliers, w)
        intercept, slopes = surface.minorant(w, x[-1] * unit, width)
        bound = intercept + budget.lower_bound(slopes, multipliers.bounds[-1] * unit / gain_unit)
        progress = state.progress.after(surface, scaling, budget.repair(w, richest), bound)
        return _Round(state.number + 1, x, multipliers, progress)

    def goes_on(state: _Round) -> Array:
        return (state.number < _ROUNDS) & feasible & state.progress.goes_on(tolerance)

    traded = 0 if budget.trading is None else assets
    multipliers = _Multipliers(jnp.zeros(2 * assets + 1, steps.dtype), jnp.zeros(traded, steps.dtype))
    x = jnp.append(start / steps, first.risk / unit)
    return lax.while_loop(goes_on, improve, _Round(jnp.int32(0), x, multipliers, first)).progress
