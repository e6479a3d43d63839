"""Following the ridge of a loss from its minimum to a given signed root r = ±√(2·rise); see `ridge_step`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core.pytree import replace
from jaxrisk.numerics import matrices
from jaxrisk.numerics.solvers.newton import within
from jaxrisk.numerics.solvers.sqp_step import Box, Frame, Point, frame_at, stride

_MOST_TURNS = 100
_UNDAMPED_TURNS, _CORRECTED_TURNS = 15, 50  # a correction that has not settled by then is damped, and then dropped
_CLOSE = 0.02  # in r
_PROBES = (1.0, 0.5, 2.0)  # multiples of the target at which a finite ψ is sought, if it is infinite at the minimum

# The shift from r to the root that is to reach the target, given the minimum, a point on the ridge, its frame and r.
Correction = Callable[[Point, Point, Frame, Array], Array]


class End(NamedTuple):
    """ψ at the target: ±inf if nothing bounds it, and NaN if the search failed. The rest is of the last point."""

    value: Array
    corrected: Array
    x: Array
    free: Array
    price: Array


class _State(NamedTuple):
    """`point` is the best so far. Its `rise` and `root` count from the `lowest`, and `root` is to become `goal`."""

    lowest: Point
    point: Point
    trial: Array
    free: Array
    corrected: Array
    done: Array
    turns: Array
    length: Array  # the share of the planned step that the trial takes
    rise: Array
    root: Array
    goal: Array
    shift: Array
    excess: Array
    price: Array  # the loss's rise for each unit of ψ
    weight: Array  # of the root's distance from its goal, in the merit
    found: Array


def _chosen(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda new, old: jnp.where(condition, new, old), new, old)


def _is_finite(*arrays: Array) -> Array:
    return jnp.isfinite(sum(array.sum() for array in arrays))


def _rise(point: Point, lowest: Point, noise: Array) -> Array:
    """Over many terms the difference of two losses is mostly rounding; Hermite's rule for its gradient is not."""
    step, direct = point.x - lowest.x, point.loss - lowest.loss
    bend = matrices.times(point.hessian - lowest.hessian, step)
    smooth = (step * ((point.gradient + lowest.gradient) / 2 - bend / 12)).sum()
    rise = jnp.where(jnp.abs(smooth - direct) < noise, smooth, direct)
    return jnp.where(_is_finite(rise, point.gradient, point.hessian), rise, jnp.nan)


def _is_better(state: _State, value: Array, rise: Array, root: Array, noise: Array) -> Array:
    """By an augmented Lagrangian, which any short step lowers; or by plain progress, where ψ is far from linear."""
    goal, gain, miss = state.goal, value - state.point.value, jnp.abs(state.root - state.goal)
    merit = rise - state.rise - state.price * gain + state.weight * ((root - goal) ** 2 - miss**2)
    slack = jnp.minimum(noise, 0.01) + 8 * jnp.finfo(value.dtype).eps * jnp.abs(state.price * value)
    lower = (merit < slack) & (jnp.abs(root) <= jnp.maximum(jnp.abs(goal) + 1, jnp.abs(state.root)))
    further_inside = (rise <= goal**2 / 2) & (goal * gain > 0)
    nearer_on_ridge = (state.excess < miss**2) & (jnp.abs(root - goal) < (1 - state.length / 2) * miss)
    return lower | further_inside | nearer_on_ridge | jnp.isinf(state.point.value)


def _needs_no_ridge(state: _State, trial: Point, rise: Array) -> Array:
    """Whether the trial's value is the end: ψ is infinite inside the contour, or all over it, or is a constant."""
    goal, lost = state.goal, jnp.isinf(state.point.value)
    inside = (trial.value == jnp.sign(goal) * jnp.inf) & (rise <= goal**2 / 2)
    no_probe_finite = lost & (state.turns >= 2 * len(trial.x) * len(_PROBES))
    pole_comes_first = ~lost & (state.length < 0.2) & (state.root**2 - 3 * state.excess > goal**2)
    all_over = jnp.isinf(trial.value) & (trial.value == state.lowest.value) & (no_probe_finite | pole_comes_first)
    constant = (state.turns == 0) & _is_finite(trial.value, rise, goal) & (trial.slope == 0).all()
    return inside | all_over | constant


def _with_correction(state: _State, fresh: Array, window: float) -> _State:
    exists = jnp.isfinite(fresh) & (jnp.abs(state.root) > window / 2)
    arrived = (jnp.abs(state.root - state.goal) < _CLOSE) & (state.excess < 1e-3)
    corrected = state.corrected & (exists | ~arrived) & (state.turns < _CORRECTED_TURNS)
    change = jnp.where(exists & (state.excess < 0.5), jnp.clip(fresh - state.shift, -1, 1), 0)
    shift = state.shift + jnp.where(state.turns < _UNDAMPED_TURNS, change, change / 2)
    return replace(state, shift=jnp.where(corrected, shift, 0), corrected=corrected)


def _goal(wanted: Array, root: Array, window: float) -> Array:
    """A correction is 0/0 at the minimum, so the search keeps out of a window there."""
    edge = jnp.where(jnp.where(root == 0, wanted, root) < 0, -1, 1).astype(root.dtype) * window
    return jnp.where(jnp.abs(wanted) < window, edge, wanted)


def _runs_off(state: _State, box: Box, gain: Array) -> Array:
    """Whether ψ, which has moved by `gain`, would go on without limit beyond a bound that holds it."""
    further, short = jnp.abs(state.point.slope) * box.reach, jnp.abs(state.root) < jnp.abs(state.goal) - _CLOSE
    # Where the space ends just beyond the bound, only a pole can take ψ far.
    is_open = (box.reach > 1) | (2 * jnp.abs(matrices.diagonal(state.point.curvature)) * box.reach**2 > further)
    moving = jnp.where(jnp.isinf(box.reach), short, is_open & (further > jnp.abs(gain) / 4))
    return (~state.free & (state.point.slope != 0) & moving).any()


def _value_after(step: Array, state: _State, box: Box, wanted: Array, window: float) -> Array:
    """ψ at the `wanted` root. Inside the window it is taken as quadratic in r."""
    value = state.point.value + (state.point.slope * step).sum()
    gain, share, tangent = value - state.lowest.value, wanted / state.goal, state.goal * state.root / state.price
    inside = state.lowest.value + share * (gain + (share - 1) * jnp.where(jnp.isfinite(tangent), tangent - gain, 0))
    value = jnp.where(jnp.abs(wanted) < window, inside, value)
    return jnp.where(_runs_off(state, box, gain), jnp.sign(state.goal) * jnp.inf, value)


def _probe(state: _State, frame: Frame) -> Array:
    """Each coordinate's extremes under a quadratic loss, in turn."""
    size, turns = len(frame.inverse), state.turns
    axis = jnp.arange(size, dtype=jnp.int32) == turns // 2 % size
    column = jnp.where(axis[None], frame.inverse, 0).sum(1)
    reach = state.goal * jnp.asarray(_PROBES, column.dtype).at[turns // (2 * size)].get(mode="clip")
    return jnp.where(turns % 2 == 0, reach, -reach) * column * lax.rsqrt(jnp.where(axis, column, 0).sum())


def follow(
    visit: Callable[[Array], Point], start: Array, box: Box, target: Array, terms: Any, correction: Correction | None
) -> End:
    """ψ where r, plus any correction, is `target`. The loss is least at `start`, and is a sum of this many `terms`.

    Where the correction does not exist the search goes on without it, and `corrected` is False.
    """
    tolerance, window = (5e-3, 0.3) if start.dtype.itemsize < 8 else (1e-4, 0.05)

    def judge(state: _State) -> _State:
        first, trial = state.turns == 0, visit(state.trial)
        state = replace(state, lowest=_chosen(first, trial, state.lowest))
        noise = 8 * float(jnp.finfo(start.dtype).eps) * (terms + jnp.abs(state.lowest.loss))
        rise = _rise(trial, state.lowest, noise)
        root = jnp.where(trial.value < state.lowest.value, -1, 1).astype(rise.dtype) * jnp.sqrt(
            2 * jnp.maximum(rise, 0)
        )
        usable, ended = _is_finite(rise, trial.value, trial.slope, trial.curvature), _needs_no_ridge(state, trial, rise)
        accept = first | (usable & _is_better(state, trial.value, rise, root, noise))
        point, rise, root = _chosen(accept, (trial, rise, root), (state.point, state.rise, state.root))
        length = jnp.where(accept | jnp.isinf(point.value), 1, state.length / 3)
        return replace(state, point=point, rise=rise, root=root, length=length, done=ended, found=trial.value)

    def plan(state: _State) -> _State:
        point, lost = state.point, jnp.isinf(state.point.value)
        seen = replace(point, slope=jnp.where(lost, 0, point.slope), curvature=jnp.where(lost, 0, point.curvature))
        frame = frame_at(seen, box, state.free, state.goal**2 / 2 - state.rise, jnp.sign(state.goal))
        state = replace(state, free=frame.free, excess=frame.excess, price=frame.multiplier / frame.unit)
        if correction is not None:
            state = _with_correction(state, correction(state.lowest, point, frame, state.root), window)
        state = replace(state, goal=(goal := _goal(target - state.shift, state.root, window)))
        step, along = stride(seen, frame, goal**2 / 2 - state.rise, jnp.sign(goal))
        step, distance = jnp.where(frame.free, step, 0), jnp.sqrt(jnp.abs(frame.excess) + along**2)

        stalled = (state.length < 1e-6) | (state.turns >= _MOST_TURNS) | jnp.isnan(point.value + distance + state.rise)
        near = jnp.where(stalled, _CLOSE, tolerance)
        reached = ~lost & (distance < near) & (jnp.abs(state.root) < jnp.abs(goal) + 10 * near)
        value = jnp.where(reached, _value_after(step, state, box, target - state.shift, window), jnp.nan)

        # A step that first leads away from the goal lowers the merit only if that counts for little.
        away = (1 - goal / jnp.where(state.root == 0, goal, state.root)) * (point.gradient * step).sum()
        step /= jnp.maximum(1, jnp.max(jnp.abs(step) / (1 + jnp.abs(point.x))))
        whole = within(point.x, jnp.where(lost, _probe(state, frame), step), box.low, box.high)
        return replace(
            state,
            trial=jnp.where(state.length == 1, whole, point.x + state.length * (whole - point.x)),
            weight=jnp.where(away > 0, jnp.minimum(frame.excess / (4 * away), 2), 2),
            found=jnp.where(state.done, state.found, value),
            done=state.done | reached | stalled,
            turns=state.turns + 1,
        )

    visit = jax.jit(visit)  # so that it is traced once
    zero, nowhere = jnp.zeros_like(target), jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), visit.eval_shape(start))
    flags = (start > box.low) & (start < box.high), jnp.bool_(correction is not None), jnp.bool_(False)
    first = _State(nowhere, nowhere, start, *flags, jnp.int32(0), *[zero] * 9)
    first = replace(first, goal=_goal(target, zero, window))
    last = lax.while_loop(lambda state: ~state.done, lambda state: plan(judge(state)), first)
    return End(last.found, last.corrected, last.point.x, last.free, last.price)
