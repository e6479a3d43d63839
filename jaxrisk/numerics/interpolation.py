"""A smooth function from its values on an even grid, where working it out for each draw would cost too much."""

import jax.numpy as jnp
from jax import Array, lax


def cubic(table: Array, x: Array, reach: float) -> Array:
    """The cubic through the four nearest entries of a table from −reach to reach. Beyond them it is constant."""
    last = len(table) - 1
    place = (jnp.clip(x, -reach, reach) + reach) * (last / (2 * reach))
    first = jnp.clip(jnp.floor(lax.stop_gradient(place)) - 1, 0, last - 3)
    a, b, c, d = (table.at[first.astype(jnp.int32) + i].get(mode="clip") for i in range(4))
    t = place - first
    # Newton's forward-difference formula, nested.
    return a + t * (b - a + (t - 1) * ((c - b - (b - a)) / 2 + (t - 2) * (d - a - 3 * (c - b)) / 6))


def cubic_crossing(entries: Array, level: Array) -> Array:
    """How far from the second of four entries to the third the cubic through them reaches a level between those two."""
    a, b, c, d = entries
    # The cubic is b + linear·t + quadratic·t² + cubed·t³. Two Newton steps improve on linear interpolation.
    quadratic = (a + c) / 2 - b
    cubed = (d - a - 3 * (c - b)) / 6
    linear = c - b - quadratic - cubed
    t = (level - b) / (c - b)
    for _ in range(2):
        gap = b - level + t * (linear + t * (quadratic + t * cubed))
        t = jnp.clip(t - gap / (linear + t * (2 * quadratic + 3 * t * cubed)), 0, 1)
    return t
