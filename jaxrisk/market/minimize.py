"""The portfolio of least risk."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.laws.gnormal import checked_covariances
from jaxrisk.market.contributions import as_asset_losses, by_asset
from jaxrisk.market.risk_surface import RiskSurface
from jaxrisk.measures.measure import Measure
from jaxrisk.numerics.budget import Budget
from jaxrisk.numerics.constraints import POSITIVE, checked
from jaxrisk.numerics.derivatives import with_derivative_of, without_derivative
from jaxrisk.numerics.inputs import by_name, is_pandas
from jaxrisk.numerics.lbfgs import descend
from jaxrisk.numerics.platform import tuned_jit
from jaxrisk.numerics.pytree import cast, is_traced

_ROUNDS = 24
_STEPS = 80
_PENALTY = 30.0
_LANES = 8


class Portfolio(NamedTuple):
    """The weights, their risk, a proven bound `gap` on how far that is above the least, and whether it is small."""

    weights: Any
    risk: Array
    gap: Array
    ok: Array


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
    spreads = jnp.maximum(spreads, 1e-3 * spreads.max())
    steps = jnp.where(spreads > 0, spreads.min() / spreads, 1)  # so that a step moves each asset's risk alike
    gain_unit = jnp.linalg.norm(steps * (budget.gains - budget.gains.mean())) + jnp.finfo(steps.dtype).tiny ** 0.5

    def weights(x: Array) -> Array:
        w = x[:assets] * steps
        return w + (budget.total - w.sum()) * steps**2 / (steps**2).sum()

    def violations(w: Array) -> Array:
        shortfall = jnp.maximum((budget.floor - (budget.gains * w).sum()) / gain_unit, -1e6)
        return jnp.concatenate([(budget.low - w) / steps, (w - budget.high) / steps, shortfall[None]])

    def unit_at(w: Array) -> Array:
        unit = jnp.maximum(surface.spread(w), 1e-2 * spreads.min())
        return jnp.where(unit > 0, unit, 1)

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

    start = budget.repair(budget.total * steps**2 / (steps**2).sum(), richest)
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
    results = (
        jnp.where(solved, part, jnp.nan) for part in (state.best, state.risk, jnp.maximum(state.risk - state.bound, 0))
    )
    return Portfolio(*results, ok=solved & is_close(state))  # type: ignore[misc]


def _solve_one(measure: Measure, weightings: Any, tolerance: Array, problem: tuple[Any, Any, Budget]) -> Portfolio:
    losses, covariances, budget = problem
    surface = RiskSurface(measure, losses, weightings, -budget.gains, covariances)
    found = _solve(*lax.stop_gradient((surface, budget, tolerance)))
    return found._replace(risk=with_derivative_of(found.risk, RiskSurface.exact, surface, found.weights))


@tuned_jit
def _solve_all(measure: Measure, weightings: Any, tolerance: Array, problems: tuple[Any, Any, Budget]) -> Portfolio:
    """Problems lie on axis 0, and are solved a few at a time so that their losses stay in the cache."""
    count = len(problems[2].total)
    lanes = min(count, _LANES)
    chunks = (np.arange(-(-count // lanes) * lanes) % count).reshape(-1, lanes)
    solve = jax.vmap(functools.partial(_solve_one, measure, weightings, tolerance))
    found = lax.map(lambda chunk: solve(jax.tree.map(lambda leaf: leaf[chunk], problems)), chunks)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], found)


_feasible = jax.jit(jax.vmap(lambda budget: (*budget.feasible(), (budget.gains * budget.richest()).sum())))


def minimize_risk(
    measure: Measure,
    asset_losses: Any = None,
    *,
    bounds: tuple[Any, Any] = (0.0, 1.0),
    budget: Any = 1.0,
    target_return: Any = None,
    expected_returns: Any = None,
    scenario_weights: Any = None,
    covariances: Any = None,
    tolerance: float = 1e-3,
) -> Portfolio:
    """The weights w that minimise a convex measure of asset_losses @ w; by default long only and fully invested.

    The result has `weights` (..., assets), their `risk`, and `gap`, a bound from duality on how far that risk is above
    the least. `ok` says that the gap is within `tolerance` of the risk. The weights have no derivative.

    Args:
        asset_losses: (..., scenarios, assets), positive for a loss. Leading axes are separate problems.
        bounds: the finite (lowest, highest) weight, for all assets or for each; by name with a DataFrame.
        budget: the sum of the weights.
        target_return: the least expected return. `expected_returns` defaults to minus the mean loss.
        scenario_weights: (scenarios,), or (scenarios, count) for the worst case over several weightings.
        covariances: (..., count, assets, assets) in place of `asset_losses`, for the worst case under
            `GNormal.from_covariances`, with the mean loss −expected_returns·w.

    >>> import jaxrisk as risk
    >>> best = risk.minimize_risk(risk.ES(0.5), [[3.0, -1.0], [-3.0, 1.0]])
    >>> print(best.weights.round(2), best.ok)
    [0.25 0.75] True
    """
    uncertain = covariances is not None or np.ndim(scenario_weights) > 1
    if (
        not isinstance(measure, Measure)
        or not np.all(measure._convex)
        or (uncertain and getattr(measure, "definition", "coherent") != "coherent")
    ):
        raise ValueError(f"{measure!r} is not a convex measure, so a minimum cannot be trusted; use ES, for example")
    if (asset_losses is None) == (covariances is None) or (covariances is not None and scenario_weights is not None):
        raise TypeError("pass either asset_losses, with any scenario_weights, or covariances")
    losses, weightings = (None, None) if asset_losses is None else as_asset_losses(asset_losses, scenario_weights)
    covariances = None if covariances is None else checked_covariances(covariances)
    data, core = (covariances, 3) if losses is None else (losses, 2)
    labels = asset_losses.columns if is_pandas(asset_losses) else None
    if expected_returns is not None:
        gains = checked(by_name(expected_returns, labels, "expected_returns"), "expected_returns")
    elif losses is not None:
        gains = -(
            losses.mean(-2)
            if weightings is None
            else (losses * (weightings / weightings.sum(0)).mean(1)[:, None]).sum(-2)
        )
    elif target_return is None:
        gains = jnp.zeros(())
    else:
        raise TypeError("target_return with covariances needs expected_returns")
    low, high = (checked(by_name(end, labels, "bounds"), "bounds") for end in bounds)
    floor = jnp.asarray(-jnp.inf) if target_return is None else checked(target_return, "target_return")
    limits = cast(Budget(low, high, checked(budget, "budget"), gains, floor), data.dtype)
    limits = without_derivative(
        limits._replace(gains=lax.stop_gradient(limits.gains)), "minimize_risk has no derivative in its constraints"
    )
    try:
        shape = np.broadcast_shapes(
            data.shape[:-core], limits.total.shape, floor.shape, *(v.shape[:-1] for v in (low, high, gains))
        )
        limits = Budget(
            *(
                _as_rows(part, shape, data.shape[-1:] * is_vector)
                for part, is_vector in zip(limits, (1, 1, 0, 1, 0), strict=True)
            )
        )
    except ValueError:
        raise ValueError(
            f"bounds and expected_returns must have one entry, or one for each of {data.shape[-1]} assets"
        ) from None
    _refuse_if_infeasible(limits)
    rows = _as_rows(data, shape, data.shape[-core:])
    problems = (None, rows, limits) if losses is None else (rows, None, limits)
    found = _solve_all(
        cast(measure, data.dtype), weightings, checked(tolerance, "tolerance", POSITIVE).astype(data.dtype), problems
    )
    found = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), found)
    return found._replace(weights=by_asset(found.weights, asset_losses) if not shape else found.weights)


def _as_rows(array: Any, shape: tuple[int, ...], core: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(array, shape + core).reshape(-1, *core)


def _refuse_if_infeasible(limits: Budget) -> None:
    sums, reachable, most = _feasible(limits)
    if is_traced(sums, reachable):
        return
    if not np.all(sums):
        raise ValueError("the constraints are infeasible: no weights within bounds sum to the budget; widen the bounds")
    if np.any(failed := ~np.asarray(reachable) & ~np.isnan(most)):
        raise ValueError(
            f"target_return is infeasible: the most that the bounds allow is {np.asarray(most)[failed][0]:.6g}"
        )
