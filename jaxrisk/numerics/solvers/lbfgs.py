"""Optax's L-BFGS direction with one evaluation a step, so that no lane of a `vmap` waits for a line search."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core.pytree import cast

_MEMORY = 12


def descend(fn: Callable[[Array], Array], x: Array, first_step: Any, tolerance: Any, steps: int) -> Array:
    """Lower a convex `fn` until its gradient's largest entry is under `tolerance`, or for `steps` evaluations."""
    import optax  # slow to import, and needed nowhere else

    scaling = optax.scale_by_lbfgs(_MEMORY)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, length, (x, value, gradient, direction, memory) = state
        trial = x - length * direction
        trial_value, trial_gradient = jax.value_and_grad(fn)(trial)
        before, after = (gradient * direction).sum(), (trial_gradient * direction).sum()
        # A convex function that still falls at the trial point is lower there, whatever rounding says of its value.
        accept = jnp.isfinite(trial_value) & ((trial_value <= value - 1e-4 * length * before) | (after >= 0))
        following, remembered = scaling.update(trial_gradient, memory, trial)
        curved = (before - after > 1e-6 * before) & ((following * trial_gradient).sum() > 0)
        following = jnp.where(
            count == 0,
            first_step * trial_gradient / jnp.abs(trial_gradient).max(),
            jnp.where(curved, following, 2 * length * direction),
        )
        remembered = jax.tree.map(lambda new, old: jnp.where(curved | (count == 0), new, old), remembered, memory)
        point = jax.tree.map(
            lambda new, old: jnp.where(accept, new, old),
            (trial, trial_value, trial_gradient, following, remembered),
            state[2],
        )
        secant = jnp.clip(jnp.nan_to_num(before / (before - after), nan=0.1), 0.05, 0.7)
        return count + 1, jnp.where(accept, 1, length * secant), point

    def unfinished(state: tuple[Any, ...]) -> Array:
        count, length, (_, _, gradient, _, _) = state
        return (count == 0) | ((count < steps) & (length > 1e-12) & (jnp.abs(gradient).max() > tolerance))

    # Optax's empty memory is all zeros, but partly in the default precision.
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda x: cast(scaling.init(x), x.dtype), x))
    start = (x, jnp.asarray(jnp.inf, x.dtype), jnp.zeros_like(x), jnp.zeros_like(x), empty)
    return lax.while_loop(unfinished, step, (jnp.int32(0), jnp.ones((), x.dtype), start))[2][0]
