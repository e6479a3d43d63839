"""Portfolios of least risk: the choice of a search, and the result with its status."""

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
from jaxrisk.portfolios.assets import ByAsset, count_unusable, name_unusable
from jaxrisk.portfolios.augmented_lagrangian import least_smoothed
from jaxrisk.portfolios.interior_point import least_shortfall
from jaxrisk.portfolios.risk_surface import RiskSurface
from jaxrisk.reporting.status import Status, first_failure, passed, reason_of, when_any

if TYPE_CHECKING:
    import pandas as pd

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


def _solve(surface: RiskSurface, budget: Budget, tolerance: Array) -> Portfolio:
    search = least_shortfall if surface.is_linear_programme else least_smoothed
    last = search(surface, budget, tolerance)
    _, feasible = budget.feasible()
    solved = feasible & jnp.isfinite(last.risk)
    is_close = last.is_close(tolerance)
    gap = jnp.maximum(last.risk - last.bound, 0)
    best, risk, gap = (jnp.where(solved, result, jnp.nan) for result in (last.best, last.risk, gap))
    status = first_failure((feasible, Status.INFEASIBLE), (solved, Status.UNDEFINED), (is_close, Status.GAP_OPEN))
    return Portfolio(weights=best, risk=risk, gap=gap, ok=solved & is_close, _status=status)


def _solve_one(measure: Measure, weightings: Array | None, tolerance: Array, problem: Problem) -> Portfolio:
    losses, covariances, budget = problem
    surface = RiskSurface(measure, losses, weightings, means=-budget.gains, covariances=covariances)
    portfolio = _solve(*lax.stop_gradient((surface, budget, tolerance)))
    if losses is not None:
        none = jnp.zeros((2, losses.shape[1]), int)
        missing, infinite = when_any(~portfolio.ok, lambda losses: jnp.stack(count_unusable(losses)), none, losses)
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
    solve = functools.partial(_solve_one, measure, weightings, tolerance)
    count = len(problems.budget.floor)
    if count == 1:  # so that a large table is not copied
        return jax.tree.map(lambda leaf: leaf[None], solve(jax.tree.map(lambda leaf: leaf[0], problems)))
    return vmap_in_chunks(solve, min(count, _LANES), problems)
