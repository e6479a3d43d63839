"""Optax's L-BFGS direction with one evaluation a step, so that no lane of a `vmap` waits for a line search.

A trial point is accepted by Armijo's condition. Otherwise the next evaluation is of a shorter step, whose length comes
from the secant of the slopes at the two points.

Reference:
    Liu and Nocedal (1989), On the limited memory BFGS method for large scale optimization.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.core.pytree import cast
from jaxrisk.core.types import PyTree
from jaxrisk.numerics.solvers.newton import choose

_MEMORY = 12
_ARMIJO_SHARE = 1e-4  # of the fall that the slope predicts
_LEAST_STEP_LENGTH = 1e-12


class _LBFGSPoint(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    direction: Array  # uphill: the full step leads to x − direction
    memory: PyTree  # Optax's record of the last steps


class _LBFGSState(NamedTuple):
    evaluations: Array
    step_length: Array
    point: _LBFGSPoint


def descend(fn: Callable[[Array], Array], x: Array, first_step: ArrayLike, tolerance: ArrayLike, steps: int) -> Array:
    """Lower a convex `fn` until its gradient's largest entry is under `tolerance`, or for `steps` evaluations.

    The first step is one of steepest descent, and moves no entry by more than `first_step`.
    """
    import optax  # slow to import, and needed nowhere else

    scaling = optax.scale_by_lbfgs(_MEMORY)

    def step(state: _LBFGSState) -> _LBFGSState:
        evaluations, length, point = state
        trial_x = point.x - length * point.direction
        value, gradient = jax.value_and_grad(fn)(trial_x)
        slope_before = (point.gradient * point.direction).sum()
        slope_after = (gradient * point.direction).sum()
        # A convex function that still falls at the trial point is lower there, whatever rounding says of its value.
        accept = jnp.isfinite(value)
        accept &= (value <= point.value - _ARMIJO_SHARE * length * slope_before) | (slope_after >= 0)

        # A step that has met no curvature says nothing of the Hessian. It is not remembered, and is doubled.
        direction, memory = scaling.update(gradient, point.memory, trial_x)
        is_curved = (slope_before - slope_after > 1e-6 * slope_before) & ((direction * gradient).sum() > 0)
        direction = jnp.where(
            evaluations == 0,
            first_step * gradient / jnp.abs(gradient).max(),
            jnp.where(is_curved, direction, 2 * length * point.direction),
        )
        memory = jax.tree.map(
            lambda new, old: jnp.where(is_curved | (evaluations == 0), new, old), memory, point.memory
        )
        trial = _LBFGSPoint(x=trial_x, value=value, gradient=gradient, direction=direction, memory=memory)
        point = choose(accept, trial, point)
        secant = jnp.clip(jnp.nan_to_num(slope_before / (slope_before - slope_after), nan=0.1), 0.05, 0.7)
        return _LBFGSState(evaluations=evaluations + 1, step_length=jnp.where(accept, 1, length * secant), point=point)

    def unfinished(state: _LBFGSState) -> Array:
        evaluations, length, point = state
        is_first = evaluations == 0
        can_go_on = (evaluations < steps) & (length > _LEAST_STEP_LENGTH)
        return is_first | (can_go_on & (jnp.abs(point.gradient).max() > tolerance))

    # Optax's empty memory is all zeros, but partly in the default precision.
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda x: cast(scaling.init(x), x.dtype), x))
    start = _LBFGSPoint(
        x=x, value=jnp.asarray(jnp.inf, x.dtype), gradient=jnp.zeros_like(x), direction=jnp.zeros_like(x), memory=empty
    )
    first = _LBFGSState(evaluations=jnp.int32(0), step_length=jnp.ones((), x.dtype), point=start)
    return lax.while_loop(unfinished, step, first).point.x
