"""The G-heat equation uₜ = ½(uₓₓ⁺ − ratio²·uₓₓ⁻) by an explicit monotone scheme. Space is on axis 0."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.lanes import in_blocks

# dt/dx². Every weight of the update is non-negative up to 1; at ⅓ the leading errors in time and space cancel.
_MESH_RATIO = 1 / 3


def grid(cells: int, reach: float) -> np.ndarray:
    """2·cells + 1 points on [−reach, reach]."""
    return np.linspace(-reach, reach, 2 * cells + 1)


def stable_steps(cells: int, reach: float, wanted: int = 1) -> int:
    return max(wanted, math.ceil((cells / reach) ** 2 / _MESH_RATIO))


def solve(initial: Array, ratio: Array, reach: float, steps: int) -> Array:
    """u(1, 0) from u(0, ·) on `grid`. The two end values stay fixed, as if u were linear beyond them."""
    cells = len(initial) // 2
    pairs = math.isqrt(steps) // 2 + 1
    rounds = -(-steps // (2 * pairs))
    fast = 0.5 * (cells / reach) ** 2 / (2 * pairs * rounds)

    def march(initial: Array, slow: Array) -> Array:
        def advance(source: Array, target: Array) -> Array:
            bend = (source[2:] - source[1:-1]) + (source[:-2] - source[1:-1])
            return lax.dynamic_update_slice_in_dim(
                target, source[1:-1] + jnp.where(bend > 0, fast, slow[None]) * bend, 1, 0
            )

        def two_steps(buffers: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            between = advance(*buffers)  # writing back and forth between two buffers copies nothing
            return (advance(between, buffers[0]), between), None

        @jax.checkpoint  # reverse mode then keeps about 2√steps states, not all
        def run(buffers: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            return lax.scan(two_steps, buffers, length=pairs)

        return lax.scan(run, (initial, initial), length=rounds)[0][0][cells]

    level = initial[cells]  # float32 would round small increments away next to a large constant
    flat = (initial - level[None]).reshape(len(initial), -1)
    return level + in_blocks(march, flat, fast * ratio.ravel() ** 2).reshape(level.shape)
