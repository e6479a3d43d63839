"""The G-heat equation uₜ = ½(uₓₓ⁺ − ratio²·uₓₓ⁻) by an explicit monotone scheme. Space is on axis 0."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.platform import tuned_jit

# dt/dx². Every weight of the update is non-negative up to 1; at ⅓ the leading errors in time and space cancel.
_MESH_RATIO = 1 / 3


def grid(cells: int, reach: float) -> np.ndarray:
    """2·cells + 1 points on [−reach, reach]."""
    return np.linspace(-reach, reach, 2 * cells + 1)


def stable_steps(cells: int, reach: float, wanted: int = 1) -> int:
    return max(wanted, math.ceil((cells / reach) ** 2 / _MESH_RATIO))


@functools.partial(tuned_jit, static_argnames=("reach", "steps"))
def solve(initial: Array, ratio: Array, reach: float, steps: int) -> Array:
    """u(1, 0) from u(0, ·) on `grid`. The two end values stay fixed, as if u were linear beyond them."""
    cells = len(initial) // 2
    stride = math.isqrt(steps)
    rounds = -(-steps // stride)
    fast = 0.5 * (cells / reach) ** 2 / (rounds * stride)
    slow = (fast * ratio**2)[None]

    def advance(source: Array, target: Array) -> Array:
        bend = (source[2:] - source[1:-1]) + (source[:-2] - source[1:-1])
        return lax.dynamic_update_slice_in_dim(target, source[1:-1] + jnp.where(bend > 0, fast, slow) * bend, 1, 0)

    def step(u: Array, _: None) -> tuple[Array, None]:
        return advance(u, u), None

    @jax.checkpoint  # reverse mode then keeps about 2√steps states, not all
    def run(u: Array, _: None) -> tuple[Array, None]:
        return lax.scan(step, u, length=stride)

    return lax.scan(run, initial, length=rounds)[0][cells]
