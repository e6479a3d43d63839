"""The G-heat equation uₜ = ½(uₓₓ⁺ − ratio²·uₓₓ⁻) by an explicit monotone scheme. Space is on axis 0.

Each time step adds a multiple of the central second difference: a large one where u is convex, and ratio² times that
where it is concave. A scheme that is monotone, stable and consistent converges to the viscosity solution.

Reference:
    Barles and Souganidis (1991), Convergence of approximation schemes for fully nonlinear second order equations.
"""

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
    """The number of time steps: those `wanted`, or as many more as the grid needs."""
    return max(wanted, math.ceil((cells / reach) ** 2 / _MESH_RATIO))


def solve(initial: Array, ratio: Array, reach: float, steps: int) -> Array:
    """u(1, 0) from u(0, ·) on `grid`. The two end values stay fixed, as if u were linear beyond them."""
    cells = len(initial) // 2
    # The steps are taken in `rounds` of so many `pairs`.
    pairs = math.isqrt(steps) // 2 + 1
    rounds = -(-steps // (2 * pairs))
    convex_rate = 0.5 * (cells / reach) ** 2 / (2 * pairs * rounds)

    def march(initial: Array, concave_rate: Array) -> Array:
        def advance(source: Array, target: Array) -> Array:
            second_difference = (source[2:] - source[1:-1]) + (source[:-2] - source[1:-1])
            interior = source[1:-1]
            rate = jnp.where(second_difference > 0, convex_rate, concave_rate[None])
            return lax.dynamic_update_slice_in_dim(target, interior + rate * second_difference, 1, 0)

        def two_steps(buffers: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            between = advance(*buffers)  # writing back and forth between two buffers copies nothing
            return (advance(between, buffers[0]), between), None

        @jax.checkpoint  # reverse mode then keeps about 2√steps states, not all
        def one_round(buffers: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            return lax.scan(two_steps, buffers, length=pairs)

        (final, _), _ = lax.scan(one_round, (initial, initial), length=rounds)
        return final[cells]

    level = initial[cells]  # float32 would round small increments away next to a large constant
    flat = (initial - level[None]).reshape(len(initial), -1)
    return level + in_blocks(march, flat, convex_rate * ratio.ravel() ** 2).reshape(level.shape)
