"""Telling when repeated values, from a halt or thin trading, have collapsed a volatility filter."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core.status import when_any
from jaxrisk.numerics.special.elementary import log

_PACE = 0.06  # the weight of the latest day among the recent ones
_COLLAPSED = 1 / 3
_HALT = 5  # days


def _moves(x: Array) -> Array:
    """Each day's distance from the day before. What rounding leaves of a tie is zero."""
    moves = jnp.abs(x[1:] - x[:-1])
    return jnp.where(moves > 1e-10 * jnp.abs(x).max(), moves, 0)


def ends_in_halt(x: Array) -> Array:
    return (_moves(x)[1 - _HALT :] == 0).all()


def collapses(x: Array, scales: Array, days: int) -> Array:
    """Whether ties have collapsed the `scales` (each day's, then the next day's) on any of the last `days`.

    A scale is compared with the recent moves, by their geometric mean: ties do not enter it, and one outlier hardly
    moves it. It has collapsed below a third of that, if a third of the recent days are ties. Where fewer are, it must
    be as far below as their share, so that a filter that is low for any other reason passes.
    """

    def judge(moves: Array, scales: Array) -> Array:
        def day(recent: tuple[Array, Array], today: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            (size, ties), (moved, log_move) = recent, today
            size, ties = size + _PACE * moved * (log_move - size), ties + _PACE * (1 - moved - ties)
            return (size, ties), jnp.exp(size) * jnp.minimum(ties, least)

        moved, logs = (moves > 0).astype(moves.dtype), log(jnp.where(moves > 0, moves, 1))
        usual = logs.sum() / moved.sum()
        least = _COLLAPSED * jnp.sqrt(moved.mean())  # what thin trading alone takes from the volatility is no collapse
        floors = lax.scan(day, (usual, jnp.zeros_like(usual)), (moved, logs))[1]
        return (scales[2:] < floors)[-days:].any()

    moves = _moves(x)
    return when_any((moves == 0).any(), judge, jnp.bool_(False), moves, scales)
