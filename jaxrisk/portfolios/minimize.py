"""`minimize_risk`: its arguments, their checks, and the shape of its result."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.derivatives import without_derivative
from jaxrisk.compilation.jit import sized_jit
from jaxrisk.core.pytree import cast, is_traced, replace
from jaxrisk.core.types import AnyArray, Data, Number
from jaxrisk.data.constraints import NON_NEGATIVE, POSITIVE, checked
from jaxrisk.data.labels import by_name, is_pandas
from jaxrisk.laws.sets.gnormal import checked_covariances
from jaxrisk.measures.measure import Measure
from jaxrisk.numerics.solvers.budget import Budget, Trading
from jaxrisk.portfolios.assets import as_asset_losses, by_asset
from jaxrisk.portfolios.least_risk import Portfolio, Problem, solve_all

if TYPE_CHECKING:
    import pandas as pd


@sized_jit
def _feasible(limits: Budget) -> tuple[Array, ...]:
    """For each problem: `Budget.feasible`; the highest return; and if the turnover is enough, and what would be."""

    def of_one(budget: Budget) -> tuple[Array, ...]:
        most = (budget.gains * budget.richest()).sum()
        return *budget.feasible(), most, budget.allows_turnover(), budget.least_turnover()

    return jax.vmap(of_one)(limits)


def minimize_risk(
    measure: Measure,
    asset_losses: Data | None = None,
    *,
    bounds: tuple[Data | Mapping[str, float], Data | Mapping[str, float]] = (0.0, 1.0),
    budget: Number | None = 1.0,
    target_return: Number | None = None,
    expected_returns: Data | Mapping[str, float] | None = None,
    scenario_weights: Data | None = None,
    covariances: Data | None = None,
    tolerance: float = 1e-3,
    current: Data | Mapping[str, float] | None = None,
    turnover: Number | None = None,
) -> Portfolio:
    """The weights w that minimise a convex measure of asset_losses @ w; by default long only and fully invested.

    Args:
        measure: a convex `Measure`, such as `ES`.
        asset_losses: (..., scenarios, assets), positive for a loss. Leading axes are separate problems.
        bounds: the finite (lowest, highest) weight, for all assets or for each; by name with a DataFrame.
        budget: the sum of the weights. None leaves it free, as for a hedge: equal bounds then hold a position.
        target_return: the least expected return, positive for a gain.
        expected_returns: (..., assets), positive for a gain. By default minus the mean loss.
        scenario_weights: (scenarios,), or (scenarios, count) for the worst case over several weightings.
        covariances: (..., count, assets, assets) in place of `asset_losses`, for the worst case under
            `GNormal.from_covariances`, with the mean loss −expected_returns·w.
        tolerance: the largest `gap` that is `ok`, relative to the risk, or near zero risk to the scale of the losses.
        current: the weights that are held now, (..., assets); by name with a DataFrame. It goes with `turnover`.
        turnover: the most that Σ |w − current| may be. Purchases and sales both count, so a switch of 10% takes 0.2.

    Returns:
        A portfolio with `weights` (..., assets), which have no derivative; their `risk`, positive for a loss; and
        `gap`, a bound from duality on how far that risk is above the least. `ok` says that the gap is within
        `tolerance` of the risk, and `reason` why not, naming any asset whose losses hold NaN, as from a shorter
        history.

    >>> import jaxrisk as risk
    >>> best = risk.minimize_risk(risk.ES(0.5), [[3.0, -1.0], [-3.0, 1.0]])
    >>> print(best.weights.round(2), best.ok)
    [0.25 0.75] True

    Reference:
        Rockafellar and Uryasev (2000), Optimization of conditional value-at-risk.
    """
    has_several_laws = covariances is not None or np.ndim(scenario_weights) > 1  # type: ignore[arg-type]
    if (
        not isinstance(measure, Measure)
        or not np.all(measure.convex)
        or (has_several_laws and getattr(measure, "definition", "coherent") != "coherent")
    ):
        raise ValueError(f"{measure!r} is not a convex measure, so a minimum cannot be trusted; use ES, for example")
    if (asset_losses is None) == (covariances is None) or (covariances is not None and scenario_weights is not None):
        raise TypeError("pass either asset_losses, with any scenario_weights, or covariances")

    # `data` is the losses or the covariances. Its last `core_ndim` axes belong to one problem.
    if asset_losses is not None:
        data, weightings = as_asset_losses(asset_losses, scenario_weights)
        labels = asset_losses.columns if is_pandas(asset_losses) else None
        core_ndim = 2
    else:
        assert covariances is not None
        data, labels = checked_covariances(covariances)
        weightings = None
        core_ndim = 3

    gains: Any  # NumPy's or JAX's, until `cast` below
    if expected_returns is not None:
        gains = checked(by_name(expected_returns, labels, "expected_returns"), "expected_returns")
    elif asset_losses is not None:
        gains = -_mean_losses(data, weightings)
    elif target_return is None:
        gains = jnp.zeros(())
    else:
        raise TypeError("target_return with covariances needs expected_returns")
    low, high = _checked_bounds(bounds, labels)
    floor = jnp.asarray(-jnp.inf) if target_return is None else checked(target_return, "target_return")
    total = None if budget is None else checked(budget, "budget")
    limits = cast(Budget(low, high, total, gains, floor, _checked_trading(current, turnover, labels)), data.dtype)
    limits = replace(limits, gains=lax.stop_gradient(limits.gains))
    limits = without_derivative(limits, "minimize_risk has no derivative in its constraints")
    shape, limits = _limits_in_rows(limits, data.shape[:-core_ndim], assets=data.shape[-1])
    _refuse_if_infeasible(limits)

    rows = _as_rows(data, shape, data.shape[-core_ndim:])
    if asset_losses is not None:
        problems = Problem(losses=rows, covariances=None, budget=limits)
    else:
        problems = Problem(losses=None, covariances=rows, budget=limits)
    measure = cast(measure, data.dtype)
    portfolio = solve_all(measure, weightings, checked(tolerance, "tolerance", POSITIVE).astype(data.dtype), problems)
    portfolio = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), portfolio)
    weights, unusable = jax.tree.map(lambda leaf: by_asset(leaf, labels), (portfolio.weights, portfolio._unusable))
    return dataclasses.replace(portfolio, weights=weights, _unusable=unusable)


def _mean_losses(losses: AnyArray, weightings: AnyArray | None) -> AnyArray:
    """Each asset's, under the average of any weightings."""
    if weightings is None:
        return losses.mean(-2)
    probabilities = (weightings / weightings.sum(0)).mean(1)
    return (losses * probabilities[:, None]).sum(-2)


def _checked_bounds(bounds: object, labels: "pd.Index | None") -> list[Array]:
    """SciPy's list of pairs is refused, because with two assets it would pass for (lowest, highest)."""
    if (
        not isinstance(bounds, tuple | list)
        or len(bounds) != 2
        or any(isinstance(end, tuple) or (isinstance(bounds, list) and np.ndim(end)) for end in bounds)
    ):
        raise TypeError(
            "bounds must be one tuple (lowest, highest); each is a number, or a list with one for each asset"
        )
    return [checked(by_name(end, labels, "bounds"), "bounds") for end in bounds]


def _checked_trading(
    current: Data | Mapping[str, float] | None, turnover: Number | None, labels: "pd.Index | None"
) -> Trading | None:
    if current is None and turnover is None:
        return None
    if current is None or turnover is None:
        raise TypeError("current and turnover go together: the turnover is counted from the current weights")
    return Trading(checked(by_name(current, labels, "current"), "current"), checked(turnover, "turnover", NON_NEGATIVE))


def _as_rows(array: AnyArray, shape: tuple[int, ...], core: tuple[int, ...]) -> Any:
    """One row of the shape `core` for each problem in a batch of this `shape`. A NumPy table is not copied."""
    if isinstance(array, np.ndarray):
        return np.broadcast_to(array, shape + core).reshape(-1, *core)
    return jnp.broadcast_to(array, shape + core).reshape(-1, *core)


def _limits_in_rows(limits: Budget, data_batch: tuple[int, ...], assets: int) -> tuple[tuple[int, ...], Budget]:
    """The shape of the batch of problems, and the constraints with a row for each."""
    low, high, total, gains, floor, trading = limits
    try:
        batches = [vector.shape[:-1] for vector in (low, high, gains)]
        if trading is not None:
            batches += [trading.current.shape[:-1], trading.turnover.shape]
        shape = np.broadcast_shapes(data_batch, () if total is None else total.shape, floor.shape, *batches)
        if trading is not None:
            trading = Trading(_as_rows(trading.current, shape, (assets,)), _as_rows(trading.turnover, shape, ()))
        return shape, Budget(
            low=_as_rows(low, shape, (assets,)),
            high=_as_rows(high, shape, (assets,)),
            total=None if total is None else _as_rows(total, shape, ()),
            gains=_as_rows(gains, shape, (assets,)),
            floor=_as_rows(floor, shape, ()),
            trading=trading,
        )
    except ValueError:
        raise ValueError(
            f"bounds, expected_returns and current must have one entry, or one for each of {assets} assets"
        ) from None


def _refuse_if_infeasible(limits: Budget) -> None:
    sums, reachable, most, can_trade, least = _feasible(limits)
    if is_traced(sums, reachable):
        return
    if not np.all(sums) and limits.total is None:
        raise ValueError("the constraints are infeasible: a lowest weight is above its highest")
    if not np.all(sums):
        raise ValueError("the constraints are infeasible: no weights within bounds sum to the budget; widen the bounds")
    if not np.all(can_trade):
        raise ValueError(
            f"turnover is infeasible: it takes {np.asarray(least)[~np.asarray(can_trade)][0]:.6g} "
            "to bring the current weights within the bounds and to the budget"
        )
    failed = ~np.asarray(reachable) & ~np.isnan(most)
    allowing = "the bounds" if limits.trading is None else "the bounds and the turnover"
    if np.any(failed):
        raise ValueError(
            f"target_return is infeasible: the most that {allowing} allow is {np.asarray(most)[failed][0]:.6g}"
        )
