"""One end of a profile-likelihood interval, by sequential quadratic programming (SQP) with a line search.

The problem. The loss is minus a log likelihood, and is least at x̂. ψ(x) is the quantity of interest. Write

    rise(x) = loss(x) − loss(x̂),    r(x) = sign(ψ(x) − ψ(x̂))·√(2·rise(x)),

so that r is the signed likelihood root. For a `goal` such as ±1.96, the end of the interval is the solution of

    maximise sign(goal)·ψ(x)  subject to  rise(x) ≤ goal²/2  and  low ≤ x ≤ high.

The surface rise = goal²/2 is the *contour*. The solutions for all goals form the *profile path*, on which
∇loss = λ·∇ψ for a multiplier λ. The search aims at the point where the path meets the contour, so it never has to
minimise the loss at a fixed ψ, and ψ need not be one of the coordinates.

The iteration starts at x̂, and evaluates the loss and ψ once in each turn.

1. Line search (`_line_search`). The trial point is accepted if it lowers the merit function, the augmented Lagrangian
   rise − λ·ψ + weight·(r − goal)², or makes plain progress (`_is_acceptable`). If not, the step is cut to a third.
2. Step (`_plan_step`). The KKT system at the accepted point gives an SQP step, which leads onto the path and along it
   to the contour; see `sqp_step`. It is shortened to stay in the box, and gives the next trial point.
3. Stopping (`_stopping_rule`). The search has converged when that step is under a tolerance, in standard errors. The
   end is then ψ after the step, to first order. A search that stalls must meet a looser tolerance, or gives NaN.

Infinite ends. An end is ±inf if a point within the contour has that ψ (`_is_end_itself`), or if a bound of the box
stops the search while ψ is still growing (`_is_unbounded`). If ψ(x̂) is itself infinite there is no gradient to follow,
so the search first probes for a finite ψ (`_probe_step`). Where it finds none within the contour, both ends are ψ(x̂).

The r* correction. To solve r* = target, where r* = r + shift(x), the goal for r is target − shift. The shift is brought
up to date in each turn, by fixed-point iteration (`_update_shift`). It is 0/0 at x̂, so the goal stays outside a window
around r = 0, and an end inside that is interpolated (`_end_value`). Without a correction the shift is zero.

Reference:
    Venzon and Moolgavkar (1988), A method for computing profile-likelihood-based confidence intervals.
    Nocedal and Wright (2006), Numerical Optimization, chapters 17 and 18.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core.pytree import replace
from jaxrisk.numerics import matrices
from jaxrisk.numerics.solvers.newton import choose, step_within
from jaxrisk.numerics.solvers.sqp_step import Box, KKTSystem, Point, solve_kkt, sqp_step

# The stopping rule. Tolerances are in units of r, that is, in standard errors.
_TOLERANCE_FLOAT32 = 5e-3
_TOLERANCE_FLOAT64 = 1e-4
_LOOSE_TOLERANCE = 0.02
_OVERSHOOT = 10  # tolerances by which r may exceed its goal: a tiny step at a point far outside is no convergence
_MOST_TURNS = 100
_LEAST_STEP_LENGTH = 1e-6

# The line search.
_BACKTRACKING_DIVISOR = 3
_MOST_PENALTY_WEIGHT = 2
_ROUNDING_EPSILONS = 8  # the rounding error that is allowed for, in machine epsilons
_MOST_MERIT_SLACK = 0.01  # the loss's rounding error excuses no larger rise of the merit function
_MOST_OVERSHOOT = 1  # of |r| beyond |goal|

# Infinite ends.
_PROBE_RADII = (1.0, 0.5, 2.0)  # multiples of the goal at which a finite ψ is sought, if it is infinite at the minimum
_TWICE_CUT = 0.2  # a step length under this has been cut at least twice
_DECREMENT_MARGIN = 3  # moving onto the path lowers r² by about the decrement, and is taken to do so by at most 3 times

# The r* correction.
_WINDOW_FLOAT32 = 0.3  # the least |goal|
_WINDOW_FLOAT64 = 0.05
_UNDAMPED_TURNS = 15  # a shift that has not settled by then changes by half as much
_CORRECTED_TURNS = 50  # and by then, it is dropped
_MOST_SHIFT_CHANGE = 1  # in one turn
_NEAR_PATH = 0.5  # the decrement under which the shift is updated
_ON_PATH = 1e-3  # the decrement under which a point counts as on the path

# r* − r, or NaN if it does not exist; given the minimum, a point near the path, its KKT system and its r.
Correction = Callable[[Point, Point, KKTSystem, Array], Array]


class End(NamedTuple):
    """The result of a search. `x`, `free` and `multiplier` are those of the last accepted point."""

    value: Array  # ψ at the target: ±inf if nothing bounds it, and NaN if the search failed
    corrected: Array  # whether the root that reached the target is r*, and not r
    x: Array
    free: Array
    multiplier: Array


class _Problem(NamedTuple):
    """What stays the same throughout a search; see `solve_for_end`."""

    evaluate: Callable[[Array], Point]
    box: Box
    target: Array
    terms: int | Array
    correction: Correction | None
    tolerance: float
    window: float


class _ProfileState(NamedTuple):
    minimum: Point  # at x̂
    point: Point  # the last point that was accepted; `free`, `rise`, `root`, `decrement` and `multiplier` describe it
    trial_x: Array  # where to evaluate next
    free: Array  # which coordinates no bound holds
    corrected: Array  # whether the r* correction is still in use
    done: Array
    turns: Array
    step_length: Array  # the share of the SQP step that leads to `trial_x`
    rise: Array
    root: Array  # r
    goal: Array  # what r is to become
    shift: Array  # r* − r, as far as it is known
    decrement: Array  # the squared Newton decrement, which measures the distance from the path
    multiplier: Array  # λ, the loss's rise for each unit of ψ along the path
    penalty_weight: Array  # of (r − goal)² in the merit function
    end_value: Array  # the result, once the search is `done`


def solve_for_end(
    evaluate: Callable[[Array], Point],
    start: Array,
    box: Box,
    target: Array,
    terms: int | Array,
    correction: Correction | None,
) -> End:
    """ψ at the point of the profile path where r, plus any `correction`, is `target`.

    The loss is least at `start`. It is a sum of this many `terms`, which sets its rounding error. Where the correction
    does not exist the search goes on without it, and `corrected` is False.
    """
    if start.dtype.itemsize < 8:
        tolerance, window = _TOLERANCE_FLOAT32, _WINDOW_FLOAT32
    else:
        tolerance, window = _TOLERANCE_FLOAT64, _WINDOW_FLOAT64
    compiled = jax.jit(evaluate)  # so that it is traced once, for its shapes and for the loop
    problem = _Problem(
        evaluate=compiled,
        box=box,
        target=target,
        terms=terms,
        correction=correction,
        tolerance=tolerance,
        window=window,
    )

    # The first turn evaluates `start`, and puts it in the place of these zeros.
    zero = jnp.zeros_like(target)
    no_point = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), compiled.eval_shape(start))
    first = _ProfileState(
        minimum=no_point,
        point=no_point,
        trial_x=start,
        free=(start > box.low) & (start < box.high),
        corrected=jnp.bool_(correction is not None),
        done=jnp.bool_(False),
        turns=jnp.int32(0),
        step_length=zero,
        rise=zero,
        root=zero,
        goal=_goal_outside_window(target, zero, window),
        shift=zero,
        decrement=zero,
        multiplier=zero,
        penalty_weight=zero,
        end_value=zero,
    )

    def turn(state: _ProfileState) -> _ProfileState:
        return _plan_step(problem, _line_search(problem, state))

    last = lax.while_loop(lambda state: ~state.done, turn, first)
    return End(
        value=last.end_value, corrected=last.corrected, x=last.point.x, free=last.free, multiplier=last.multiplier
    )


# The line search


def _line_search(problem: _Problem, state: _ProfileState) -> _ProfileState:
    """Evaluate the trial point, and either accept it or shorten the step."""
    is_first = state.turns == 0
    trial = problem.evaluate(state.trial_x)
    state = replace(state, minimum=choose(is_first, trial, state.minimum))

    eps = float(jnp.finfo(trial.x.dtype).eps)
    rounding = _ROUNDING_EPSILONS * eps * (problem.terms + jnp.abs(state.minimum.loss))
    rise = _rise(trial, state.minimum, rounding)
    sign = jnp.where(trial.psi < state.minimum.psi, -1, 1).astype(rise.dtype)
    root = sign * jnp.sqrt(2 * jnp.maximum(rise, 0))

    is_usable = _is_finite(rise, trial.psi, trial.psi_gradient, trial.psi_hessian)
    is_end = _is_end_itself(state, trial, rise)
    accept = is_first | (is_usable & _is_acceptable(state, trial.psi, rise, root, rounding))
    point, rise, root = choose(accept, (trial, rise, root), (state.point, state.rise, state.root))
    # A probe that fails is not shortened, as the next one lies elsewhere.
    step_length = jnp.where(accept | jnp.isinf(point.psi), 1, state.step_length / _BACKTRACKING_DIVISOR)
    return replace(state, point=point, rise=rise, root=root, step_length=step_length, done=is_end, end_value=trial.psi)


def _is_finite(*arrays: Array) -> Array:
    return jnp.isfinite(sum(array.sum() for array in arrays))


def _rise(point: Point, minimum: Point, rounding: Array) -> Array:
    """loss(x) − loss(x̂); NaN unless the loss and its derivatives are finite.

    Over many terms the difference of two losses is mostly rounding. The integral of the gradient, by Hermite's rule
    (the trapezoid rule with end corrections), is not. So that is used wherever the two agree to within `rounding`.
    """
    step = point.x - minimum.x
    difference = point.loss - minimum.loss
    end_correction = matrices.times(point.hessian - minimum.hessian, step)
    integral = (step * ((point.gradient + minimum.gradient) / 2 - end_correction / 12)).sum()
    rise = jnp.where(jnp.abs(integral - difference) < rounding, integral, difference)
    return jnp.where(_is_finite(rise, point.gradient, point.hessian), rise, jnp.nan)


def _is_acceptable(state: _ProfileState, psi: Array, rise: Array, root: Array, rounding: Array) -> Array:
    """Whether a trial point with this ψ, rise and r is to replace the current point.

    A short enough step lowers the merit function. Where ψ is far from linear that test would refuse good long steps,
    so two kinds of plain progress count as well. And any finite ψ replaces an infinite one.
    """
    goal = state.goal
    psi_change = psi - state.point.psi
    miss = jnp.abs(state.root - goal)

    lagrangian_change = rise - state.rise - state.multiplier * psi_change
    merit_change = lagrangian_change + state.penalty_weight * ((root - goal) ** 2 - miss**2)
    slack = jnp.minimum(rounding, _MOST_MERIT_SLACK)
    slack += _ROUNDING_EPSILONS * jnp.finfo(psi.dtype).eps * jnp.abs(state.multiplier * psi)
    lowers_merit = merit_change < slack
    lowers_merit &= jnp.abs(root) <= jnp.maximum(jnp.abs(goal) + _MOST_OVERSHOOT, jnp.abs(state.root))

    # The trial satisfies the constraint, and has a more extreme ψ.
    improves_psi = (rise <= goal**2 / 2) & (goal * psi_change > 0)
    # The current point is nearer to the path than to the contour, and r gains at least half of what the step promised.
    nears_contour = (state.decrement < miss**2) & (jnp.abs(root - goal) < (1 - state.step_length / 2) * miss)
    return lowers_merit | improves_psi | nears_contour | jnp.isinf(state.point.psi)


# The step and the stopping rule


def _plan_step(problem: _Problem, state: _ProfileState) -> _ProfileState:
    """Work out the SQP step from the current point. Stop if it is short, and otherwise set the next trial point."""
    point, box = state.point, problem.box
    is_probing = jnp.isinf(point.psi)
    # An infinite ψ has no derivatives. With zeros in their place, the KKT system is that of the loss alone.
    model = replace(
        point,
        psi_gradient=jnp.where(is_probing, 0, point.psi_gradient),
        psi_hessian=jnp.where(is_probing, 0, point.psi_hessian),
    )
    kkt = solve_kkt(model, box, state.free, further_rise=state.goal**2 / 2 - state.rise, side=jnp.sign(state.goal))
    state = replace(state, free=kkt.free, decrement=kkt.decrement, multiplier=kkt.scaled_multiplier / kkt.psi_scale)

    if problem.correction is not None:
        state = _update_shift(state, problem.correction(state.minimum, point, kkt, state.root), problem.window)
    goal = _goal_outside_window(problem.target - state.shift, state.root, problem.window)
    state = replace(state, goal=goal)

    step, along_path = sqp_step(model, kkt, further_rise=goal**2 / 2 - state.rise, side=jnp.sign(goal))
    step = jnp.where(kkt.free, step, 0)
    converged, stalled = _stopping_rule(state, along_path, is_probing, problem.tolerance)
    end_value = jnp.where(converged, _end_value(problem, state, step), jnp.nan)

    # The derivative of (r − goal)²/2 along the step. It is positive if the step first leads away from the contour.
    miss_slope = (1 - goal / jnp.where(state.root == 0, goal, state.root)) * (point.gradient * step).sum()
    step /= jnp.maximum(1, jnp.max(jnp.abs(step) / (1 + jnp.abs(point.x))))  # no coordinate moves by over 1 + |x|
    full_x = step_within(point.x, jnp.where(is_probing, _probe_step(state, kkt), step), box.low, box.high)
    return replace(
        state,
        trial_x=jnp.where(state.step_length == 1, full_x, point.x + state.step_length * (full_x - point.x)),
        penalty_weight=_penalty_weight(kkt.decrement, miss_slope),
        end_value=jnp.where(state.done, state.end_value, end_value),
        done=state.done | converged | stalled,
        turns=state.turns + 1,
    )


def _penalty_weight(decrement: Array, miss_slope: Array) -> Array:
    """A weight of (r − goal)² that is small enough for the merit function to fall along the step.

    The Lagrangian falls at about the rate `decrement`, and the penalty may take back half of that.
    """
    return jnp.where(
        miss_slope > 0, jnp.minimum(decrement / (4 * miss_slope), _MOST_PENALTY_WEIGHT), _MOST_PENALTY_WEIGHT
    )


def _stopping_rule(state: _ProfileState, along_path: Array, is_probing: Array, tolerance: float) -> tuple[Array, Array]:
    """Whether the search has converged, and whether it has stalled. Either ends it.

    r may be short of its goal at convergence, as when a bound is in the way, but not far beyond it.
    """
    # The length of the SQP step, from its parts onto the path and along it.
    distance = jnp.sqrt(jnp.abs(state.decrement) + along_path**2)
    stalled = (state.step_length < _LEAST_STEP_LENGTH) | (state.turns >= _MOST_TURNS)
    stalled |= jnp.isnan(state.point.psi + distance + state.rise)
    allowed = jnp.where(stalled, _LOOSE_TOLERANCE, tolerance)
    converged = ~is_probing & (distance < allowed) & (jnp.abs(state.root) < jnp.abs(state.goal) + _OVERSHOOT * allowed)
    return converged, stalled


def _end_value(problem: _Problem, state: _ProfileState, step: Array) -> Array:
    """The result of a search that has converged, and whose last `step` is not evaluated.

    If the r that is wanted lies inside the window, the search has solved for the window's edge. ψ is then taken as the
    quadratic in r that has ψ's value at the minimum, and its value and slope at that edge.
    """
    wanted = problem.target - state.shift
    psi = state.point.psi + (state.point.psi_gradient * step).sum()
    psi_change = psi - state.minimum.psi

    share = wanted / state.goal
    edge_slope = state.goal * state.root / state.multiplier  # dψ/d(share), since dψ/dr = r/λ on the path
    bend = (share - 1) * jnp.where(jnp.isfinite(edge_slope), edge_slope - psi_change, 0)
    interpolated = state.minimum.psi + share * (psi_change + bend)
    psi = jnp.where(jnp.abs(wanted) < problem.window, interpolated, psi)
    return jnp.where(_is_unbounded(state, problem.box, psi_change), jnp.sign(state.goal) * jnp.inf, psi)


# Infinite ends


def _is_end_itself(state: _ProfileState, trial: Point, rise: Array) -> Array:
    """Whether the trial's ψ is the end, so that there is no path to follow. There are three such cases."""
    goal = state.goal
    is_probing = jnp.isinf(state.point.psi)

    # ψ is infinite, in the direction that is sought, at a point within the contour.
    infinite_inside = (trial.psi == jnp.sign(goal) * jnp.inf) & (rise <= goal**2 / 2)

    # ψ is infinite at the minimum, and everywhere else within the contour. Either no probe has found a finite ψ, or
    # one has, well outside the contour, and even short steps from there towards the contour meet the infinite ψ again.
    probes_used_up = is_probing & (state.turns >= 2 * len(trial.x) * len(_PROBE_RADII))
    finite_only_outside = ~is_probing & (state.step_length < _TWICE_CUT)
    finite_only_outside &= state.root**2 - _DECREMENT_MARGIN * state.decrement > goal**2
    infinite_as_at_minimum = jnp.isinf(trial.psi) & (trial.psi == state.minimum.psi)
    infinite_throughout = infinite_as_at_minimum & (probes_used_up | finite_only_outside)

    # ψ has no slope at the minimum, and is taken for a constant.
    is_constant = (state.turns == 0) & _is_finite(trial.psi, rise, goal) & (trial.psi_gradient == 0).all()
    return infinite_inside | infinite_throughout | is_constant


def _is_unbounded(state: _ProfileState, box: Box, psi_change: Array) -> Array:
    """Whether ψ, which has come `psi_change` from the minimum, would grow without limit beyond a bound that holds x.

    Where the bound's `reach` is known, it is taken to do so if its slope would add over a quarter of that change within
    the reach. Where it is not known, it is taken to do so if the bound has kept r short of its goal.
    """
    point = state.point
    change_beyond = jnp.abs(point.psi_gradient) * box.reach
    is_short = jnp.abs(state.root) < jnp.abs(state.goal) - _LOOSE_TOLERANCE
    has_room = box.reach > 1  # coordinates are of order one, so this tells a long way from a sliver
    # Where the space ends just beyond the bound, only a pole can take ψ far. For ψ = 1/d at the distance d = reach,
    # 2·|ψ″|·d² is four times |ψ′|·d, whereas for a smooth ψ it is far smaller.
    has_pole = 2 * jnp.abs(matrices.diagonal(point.psi_hessian)) * box.reach**2 > change_beyond
    can_go_far = has_room | has_pole
    grows = jnp.where(jnp.isinf(box.reach), is_short, can_go_far & (change_beyond > jnp.abs(psi_change) / 4))
    return (~state.free & (point.psi_gradient != 0) & grows).any()


def _probe_step(state: _ProfileState, kkt: KKTSystem) -> Array:
    """A step from the minimum in search of a finite ψ.

    It leads to an end of one coordinate's own interval, as it would be if the loss were quadratic. The turns go through
    both ends of every coordinate, for each of the `_PROBE_RADII`.
    """
    size, turns = len(kkt.inverse), state.turns
    is_probed = jnp.arange(size, dtype=jnp.int32) == turns // 2 % size
    covariances = jnp.where(is_probed[None], kkt.inverse, 0).sum(1)  # of each coordinate with the one that is probed
    radius = state.goal * jnp.asarray(_PROBE_RADII, covariances.dtype).at[turns // (2 * size)].get(mode="clip")
    signed_radius = jnp.where(turns % 2 == 0, radius, -radius)
    return signed_radius * covariances * lax.rsqrt(jnp.where(is_probed, covariances, 0).sum())


# The r* correction


def _update_shift(state: _ProfileState, new_shift: Array, window: float) -> _ProfileState:
    """One step of the fixed-point iteration for r* − r, whose value at the current point is `new_shift`.

    The correction is defined on the path, so a point far from that leaves the shift as it is. It is dropped for good if
    it does not exist at the solution, or does not settle.
    """
    exists = jnp.isfinite(new_shift) & (jnp.abs(state.root) > window / 2)
    at_solution = (jnp.abs(state.root - state.goal) < _LOOSE_TOLERANCE) & (state.decrement < _ON_PATH)
    corrected = state.corrected & (exists | ~at_solution) & (state.turns < _CORRECTED_TURNS)
    is_usable = exists & (state.decrement < _NEAR_PATH)
    change = jnp.where(is_usable, jnp.clip(new_shift - state.shift, -_MOST_SHIFT_CHANGE, _MOST_SHIFT_CHANGE), 0)
    shift = state.shift + jnp.where(state.turns < _UNDAMPED_TURNS, change, change / 2)
    return replace(state, shift=jnp.where(corrected, shift, 0), corrected=corrected)


def _goal_outside_window(wanted: Array, root: Array, window: float) -> Array:
    """The `wanted` r; or if that is inside the window, where the correction is 0/0, the edge on the side of `root`."""
    is_below = jnp.where(root == 0, wanted, root) < 0
    edge = jnp.where(is_below, -1, 1).astype(root.dtype) * window
    return jnp.where(jnp.abs(wanted) < window, edge, wanted)
