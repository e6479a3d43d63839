"""The least ES of scenarios, by a primal-dual interior-point method.

It is the linear programme of Rockafellar and Uryasev (2000): minimise t + Σ pᵢ·uᵢ/tail, where the excess uᵢ is at least
zero and at least lossᵢ − t. Each step is Mehrotra's predictor and corrector; see Nocedal and Wright (2006), Numerical
Optimization, chapter 14. The excesses are eliminated, which leaves equations in the weights and t alone.

Their matrix is a weighted sum over the scenarios, in which those near VaR soon weigh far more than all others. So only
they are summed, and a multiple of one fixed matrix stands for the rest; see Tits, Absil and Woessner (2006), Constraint
reduction for linear programs with many inequality constraints. The multipliers of the scenarios give a lower bound, and
the search ends when that meets the ES of the best weights so far. If it does not, as when thousands of scenarios are
tied at VaR, a second search sums them all.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxrisk.core import platform
from jaxrisk.core.pytree import replace
from jaxrisk.core.types import PyTree
from jaxrisk.numerics.dense import matmul, solver_of
from jaxrisk.numerics.solvers.budget import Budget
from jaxrisk.numerics.solvers.newton import choose
from jaxrisk.portfolios.risk_surface import RiskSurface
from jaxrisk.portfolios.search import Progress, Scaling

_MOST_STEPS = 80
_NEAR_FOR_EACH_ASSET, _FEWEST_NEAR = 4, 2000  # the scenarios that are summed in the matrix
_FIRST_GAP = 30.0  # the scenarios' part of the duality gap at the start, in standard deviations of the loss
_RIDGE = 3.0  # times an asset's mean variance: how hard the first weights are held to feasible ones
_TO_BOUNDARY = 0.99  # the share of the way there that a step may go


class _Point(NamedTuple):
    """The variables, in the units of a `Scaling`."""

    weights: Array
    losses: Array  # the portfolio's; they follow the weights
    threshold: Array
    excesses: Array
    trades: Array  # at least |weights − current|; empty without a limit on turnover, as are its constraints


class _Constraints(NamedTuple):
    """A number for each inequality, such as its slack or its multiplier."""

    covers_loss: Array
    excess_positive: Array
    low: Array
    high: Array
    floor: Array
    covers_purchase: Array
    covers_sale: Array
    turnover: Array


class _Iterate(NamedTuple):
    point: _Point
    slacks: _Constraints
    multipliers: _Constraints


class _Search(NamedTuple):
    steps: Array
    iterate: _Iterate
    is_near: Array  # whether the duality gap is about as small as is wanted


def _total(tree: PyTree) -> Array:
    return jax.tree.reduce(operator.add, jax.tree.map(jnp.sum, tree))


def _moved(start: PyTree, step: PyTree, length: Array) -> PyTree:
    return jax.tree.map(lambda a, b: a + length * b, start, step)


def _room(values: _Constraints, step: _Constraints) -> Array:
    """The longest multiple of the step that keeps the values positive."""
    fastest = [jnp.max(-change / value, initial=0) for value, change in zip(values, step, strict=True)]
    return 1 / jnp.stack(fastest).max()


def _gram(rows: Array) -> Array:
    # A CPU multiplies twice as fast in this layout.
    columns = lax.optimization_barrier(rows.T) if platform.is_cpu() else rows.T
    return matmul(columns, columns.T)


def _duality_gap(iterate: _Iterate) -> Array:
    return _total(jax.tree.map(operator.mul, iterate.slacks, iterate.multipliers))


def _rough_gram(rows: Array) -> Array:
    """In float32, which is twice as fast; the diagonal gets what that rounding may take from it."""
    gram = _gram(rows.astype(jnp.float32)).astype(rows.dtype)
    return gram + jnp.diag(8 * float(np.finfo(np.float32).eps - np.finfo(rows.dtype).eps) * jnp.diagonal(gram))


class _Programme:
    """The linear programme, in the units of a `Scaling`."""

    def __init__(self, surface: RiskSurface, budget: Budget, scaling: Scaling, unit: Array) -> None:
        self.table, self.budget, self.scaling, self.unit = surface.losses, budget, scaling, unit
        count, assets = self.table.shape
        mass = jnp.ones_like(self.table[:, 0]) if surface.weightings is None else surface.weightings[:, 0]
        self.tail = jnp.asarray(surface.measure.tail_share, unit.dtype)
        # Of the scenarios' multipliers. These sum to one, so a larger cap would only spoil the scaling.
        self.caps = jnp.minimum(mass / (mass.sum() * self.tail), 2)
        self.costs = jnp.maximum(self.caps, 1e-6 * self.caps.mean())  # without a cost, an excess would have no bound
        self.factors = scaling.steps / unit  # turn the table into these units
        self.sizes = scaling.steps / scaling.size  # turn weights into shares of the portfolio's size
        self.has_floor = budget.floor > -jnp.inf
        self.gains = jnp.where(self.has_floor, budget.gains * scaling.steps / scaling.gain_unit, 0)
        self.near = max(_NEAR_FOR_EACH_ASSET * assets, _FEWEST_NEAR)
        sample = self._rows(self.table[:: -(-count // (2 * self.near))])
        self.typical = _rough_gram(sample) / len(sample)

    def _rows(self, table: Array) -> Array:
        """The derivatives of loss − t in the weights and t."""
        return jnp.concatenate([table * self.factors[None], -jnp.ones_like(table[:, :1])], 1)

    def losses_at(self, weights: Array) -> Array:
        return matmul(self.table, weights * self.factors)

    def slacks_at(self, point: _Point) -> _Constraints:
        budget, steps = self.budget, self.scaling.steps
        floor = jnp.where(self.has_floor, budget.floor / self.scaling.gain_unit, -1)
        change = turnover = point.trades
        if budget.trading is not None:
            change = point.weights - budget.trading.current / steps
            turnover = (budget.trading.turnover / self.scaling.size - (self.sizes * point.trades).sum())[None]
        return _Constraints(
            covers_loss=point.excesses + point.threshold - point.losses,
            excess_positive=point.excesses,
            low=point.weights - budget.low / steps,
            high=budget.high / steps - point.weights,
            floor=(self.gains * point.weights).sum() - floor,
            covers_purchase=point.trades - change,
            covers_sale=point.trades + change,
            turnover=turnover,
        )

    def start(self) -> _Iterate:
        """Near the least variance, well inside every inequality, and with each slack × multiplier alike."""
        weights = self.scaling.start / self.scaling.steps
        ridge = _RIDGE * jnp.diagonal(self.typical)[:-1].mean()
        solve = solver_of(self.typical + jnp.diag(jnp.append(jnp.full_like(weights, ridge), 0)))
        step = solve(-matmul(self.typical[:, :-1], weights))[:-1]
        if self.budget.total is not None:
            across = solve(jnp.append(self.sizes, 0))[:-1]
            step -= across * (self.sizes * step).sum() / (self.sizes * across).sum()
        weights += step
        losses = self.losses_at(weights)
        spread = jnp.maximum(losses.std(), 0.05)
        threshold = losses.mean() - spread * ndtri(jnp.minimum(self.tail, 0.5))
        trades = weights[:0]
        typical = jnp.abs(weights).mean() + 1 / (len(weights) * self.sizes.mean())
        if self.budget.trading is not None:
            trades = jnp.abs(weights - self.budget.trading.current / self.scaling.steps) + typical
        point = _Point(weights, losses, threshold, jnp.maximum(losses - threshold, 0) + spread, trades)
        exact = self.slacks_at(point)
        slacks = _Constraints(*(jnp.maximum(slack, typical) for slack in exact))
        slacks = replace(slacks, covers_loss=exact.covers_loss, excess_positive=exact.excess_positive)
        product = spread * _FIRST_GAP / len(losses)
        return _Iterate(point, slacks, _Constraints(*(product / slack for slack in slacks)))

    def _scenario_matrix(self, weights: Array, sums_all: Array) -> Array:
        """Σ weightsᵢ·rowᵢ·rowᵢᵀ. Unless it `sums_all`, only the scenarios of most weight are summed."""
        count = len(weights)

        def weighted(table: Array, weights: Array) -> Array:
            return self._rows(table) * jnp.sqrt(weights)[:, None]

        if count <= self.near:
            return _gram(weighted(self.table, weights))
        _, chosen = lax.top_k(weights.astype(jnp.float32), self.near)
        others = weights.at[chosen].set(0).sum() / (count - self.near)
        matrix = _rough_gram(weighted(self.table[chosen], jnp.maximum(weights[chosen] - others, 0)))
        matrix = jnp.where(sums_all, 0, matrix + others * count * self.typical)

        def add_chunk(chunk: Array, matrix: Array) -> Array:
            numbers = chunk * self.near + jnp.arange(self.near, dtype=jnp.int32)
            table = self.table.at[numbers].get(mode="clip")
            return matrix + _gram(weighted(table, weights.at[numbers].get(mode="fill", fill_value=0)))

        chunks = jnp.where(sums_all, -(-count // self.near), 0).astype(jnp.int32)
        return lax.fori_loop(jnp.int32(0), chunks, add_chunk, matrix)

    def newton_solver(self, ratios: _Constraints, sums_all: Array) -> Callable[[_Point], _Point]:
        """g ↦ the step that solves Jᵀ·diag(ratios)·J·step = g within the budget, for the slacks' Jacobian J."""
        sizes = self.sizes
        of_excess = ratios.covers_loss + ratios.excess_positive
        loss_share = ratios.covers_loss / of_excess
        block = jnp.diag(ratios.low + ratios.high) + ratios.floor * jnp.outer(self.gains, self.gains)
        is_trading = self.budget.trading is not None
        if is_trading:
            of_trade = ratios.covers_purchase + ratios.covers_sale
            side = (ratios.covers_purchase - ratios.covers_sale) / of_trade
            give = 1 / ratios.turnover[0] + (sizes**2 / of_trade).sum()
            block += jnp.diag(4 * ratios.covers_purchase / of_trade * ratios.covers_sale)
            block += jnp.outer(side * sizes, side * sizes) / give
        matrix = self._scenario_matrix(loss_share * ratios.excess_positive, sums_all) + jnp.pad(block, (0, 1))
        normal = jnp.append(sizes, 0)  # to the plane of weights with one sum
        if self.budget.total is not None:
            # This changes no step within that plane. Without it, scaling a portfolio is a nearly singular direction.
            matrix += jnp.outer(normal, normal) / (sizes**2 / jnp.diagonal(matrix)[:-1]).sum()
        solve = solver_of(matrix)
        across = None if self.budget.total is None else solve(normal)

        def step_for(g: _Point) -> _Point:
            passed_on = loss_share * g.excesses
            by_weights = g.weights + self.factors * matmul(g.losses + passed_on, self.table)
            if is_trading:
                by_weights += side * (g.trades - sizes * (sizes * g.trades / of_trade).sum() / give)
            step = solve(jnp.append(by_weights, g.threshold - passed_on.sum()))
            if across is not None:
                step -= across * (normal * step).sum() / (normal * across).sum()
            weights, threshold = step[:-1], step[-1]
            losses = self.losses_at(weights)
            trades = g.trades
            if is_trading:
                free = g.trades / of_trade + side * weights
                trades = free - sizes / of_trade * (sizes * free).sum() / give
            return _Point(
                weights, losses, threshold, g.excesses / of_excess + loss_share * (losses - threshold), trades
            )

        return step_for

    def lower_bound(self, multipliers: _Constraints) -> Array:
        """ES is at least the mean loss under any probabilities within their caps. The multipliers give the best."""
        chances = self.caps * multipliers.covers_loss / (multipliers.covers_loss + multipliers.excess_positive)
        missing = 1 - chances.sum()
        free = chances * (1 - chances / jnp.where(self.caps > 0, self.caps, 1))  # largest near VaR
        chances = jnp.clip(chances + free * missing / free.sum(), 0, self.caps)
        missing = 1 - chances.sum()
        room = jnp.where(missing > 0, self.caps - chances, chances)
        chances += room * missing / room.sum()
        of_floor = jnp.where(self.has_floor, multipliers.floor * self.unit / self.scaling.gain_unit, 0)
        return self.budget.lower_bound(matmul(chances, self.table), of_floor)


def _next(programme: _Programme, iterate: _Iterate, sums_all: Array) -> _Iterate:
    point, slacks, multipliers = iterate
    exact, jacobian = jax.linearize(programme.slacks_at, point)
    transposed = jax.linear_transpose(jacobian, point)
    residuals = jax.tree.map(operator.sub, exact, slacks)
    ratios = jax.tree.map(operator.truediv, multipliers, slacks)
    step_for = programme.newton_solver(ratios, sums_all)

    def balancing(multipliers: _Constraints) -> _Point:
        """The step after which these multipliers, changed by −ratios·J·step, balance the costs."""
        (g,) = transposed(multipliers)
        return step_for(replace(g, threshold=g.threshold - 1, excesses=g.excesses - programme.costs))

    def refined(step: _Iterate) -> _Iterate:
        """Iterative refinement, against rounding and the error of the matrix."""
        more = balancing(jax.tree.map(operator.add, multipliers, step.multipliers))
        of_slacks = jacobian(more)
        of_multipliers = jax.tree.map(lambda d, ds: -d * ds, ratios, of_slacks)
        return jax.tree.map(operator.add, step, _Iterate(more, of_slacks, of_multipliers))

    def newton_step(products: _Constraints) -> _Iterate:
        """Towards slack × multiplier = `products`."""
        step = balancing(jax.tree.map(lambda p, s, d, r: p / s - d * r, products, slacks, ratios, residuals))
        of_slacks = jax.tree.map(operator.add, jacobian(step), residuals)
        of_multipliers = jax.tree.map(
            lambda p, s, d, ds, z: p / s - d * ds - z, products, slacks, ratios, of_slacks, multipliers
        )
        return _Iterate(step, of_slacks, of_multipliers)

    def after(step: _Iterate, share: float) -> _Iterate:
        primal = jnp.minimum(share * _room(slacks, step.slacks), 1)
        dual = jnp.minimum(share * _room(multipliers, step.multipliers), 1)
        return _Iterate(
            _moved(point, step.point, primal),
            _moved(slacks, step.slacks, primal),
            _moved(multipliers, step.multipliers, dual),
        )

    predictor = newton_step(jax.tree.map(jnp.zeros_like, slacks))
    gap = _duality_gap(iterate)
    target = gap / sum(slack.size for slack in slacks) * jnp.minimum(_duality_gap(after(predictor, 1.0)) / gap, 1) ** 3
    corrector = newton_step(jax.tree.map(lambda ds, dz: target - ds * dz, predictor.slacks, predictor.multipliers))
    return after(refined(corrector), _TO_BOUNDARY)


def least_shortfall(surface: RiskSurface, budget: Budget, tolerance: Array) -> Progress:
    """For the ES of one set of scenarios."""
    richest = budget.richest()
    scaling = Scaling.of(surface, budget, richest)
    first = Progress.at_start(surface, scaling)
    programme = _Programme(surface, budget, scaling, first.unit)
    _, feasible = budget.feasible()

    start = programme.start()

    def search(sums_all: Array, progress: Progress) -> Progress:
        def step(state: _Search) -> _Search:
            iterate = _next(programme, state.iterate, sums_all)
            is_sound = jnp.isfinite(_duality_gap(iterate) + iterate.point.threshold)
            steps = jnp.where(is_sound, state.steps + 1, _MOST_STEPS)
            objective = iterate.point.threshold + (programme.costs * iterate.point.excesses).sum()
            is_near = _duality_gap(iterate) < 2 * jnp.maximum(tolerance, 1e-3) * jnp.maximum(jnp.abs(objective), 0.1)
            return _Search(steps, choose(is_sound, iterate, state.iterate), is_near)

        def improve(state: tuple[_Search, Progress]) -> tuple[_Search, Progress]:
            """The exact risk and the bound are worked out only once they may be close."""
            last, progress = state
            last = replace(last, is_near=jnp.bool_(False))
            last = lax.while_loop(lambda last: ~last.is_near & (last.steps < _MOST_STEPS), step, last)
            w = budget.repair(last.iterate.point.weights * scaling.steps, richest)
            return last, progress.after(surface, scaling, w, programme.lower_bound(last.iterate.multipliers))

        def goes_on(state: tuple[_Search, Progress]) -> Array:
            last, progress = state
            return (last.steps < _MOST_STEPS) & feasible & progress.goes_on(tolerance)

        return lax.while_loop(goes_on, improve, (_Search(jnp.int32(0), start, jnp.bool_(False)), progress))[1]

    searches = 2 if len(programme.table) > programme.near else 1
    return lax.fori_loop(0, searches, lambda number, progress: search(number > 0, progress), first)
