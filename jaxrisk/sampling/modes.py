"""The ways in which a book comes to lose much: for each, the likeliest scenario, found from one that a pilot drew."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.numerics.dense import matmul
from jaxrisk.sampling.proposal import unit
from jaxrisk.sampling.slopes import Probe

MODES, _STEPS = 8, 6
GRADIENTS = MODES * _STEPS
BEYOND = 0.3  # a tail's own mean lies about this far beyond its likeliest point, in standard deviations


class Explored(NamedTuple):
    """A pilot's scenarios `z`, which of them are `in_tail`, beyond the `threshold`, and what else is known of each."""

    z: Array
    in_tail: Array
    threshold: Array
    weights: Array
    surprise: Array  # the loss less its delta-gamma form
    cover: Array  # the log of how much likelier the twist makes it


class Modes(NamedTuple):
    """Shifts, one in each row. One that is `needed` is the only way to some scenario of the tail."""

    means: Array
    is_new: Array
    is_needed: Array
    is_exact: Array  # whether gradients led to it, and not a mean of scenarios


def _cover(mean: Array, z: Array) -> Array:
    return matmul(mean, z) - (mean**2).sum() / 2


def _likeliest(book: Probe, start: Array, threshold: Array) -> Array:
    """The nearest point at which the loss is `threshold`, by Hasofer, Lind, Rackwitz and Fiessler's iteration."""

    def step(z: Array, _: None) -> tuple[Array, None]:
        (loss,), gradients = book.with_gradients(z[:, None])
        direction = unit(gradients[:, 0])
        distance = (direction * z).sum() + (threshold - loss) / (direction * gradients[:, 0]).sum()
        return jnp.where(jnp.isfinite(distance), distance * direction, z), None

    return lax.scan(step, start, length=_STEPS)[0]


def _toward_neighbours(start: Array, z: Array, among: Array) -> Array:
    """The direction of the mean of the scenarios on the side of `start`, less the coordinates that are mere noise."""
    noise = jnp.sqrt((z * z).mean())

    def step(direction: Array, _: None) -> tuple[Array, None]:
        members = (among & (matmul(direction, z) > 0)).astype(z.dtype)
        total = matmul(z, members)
        least = jnp.minimum(2.5 * noise * jnp.sqrt(members.sum()), jnp.abs(total).max())
        return unit(jnp.where(jnp.abs(total) >= least, total, 0)), None

    return lax.scan(step, start, length=3)[0]


def find_modes(book: Probe, seen: Explored, reach: Array) -> Modes:
    """From the tail's likeliest scenario, then its most surprising, then always the one that is covered worst."""

    def search(state: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        cover, means = state
        merit = jnp.where(turn == 0, seen.weights, jnp.where(turn == 1, seen.surprise, -cover))
        chosen = jnp.argmax(jnp.where(seen.in_tail, merit, -jnp.inf))
        start = seen.z[:, chosen]
        point = _likeliest(book, start, seen.threshold)
        length = jnp.linalg.norm(point)
        mean = unit(point) * jnp.clip(length + BEYOND, 1, reach + 2)
        is_exact = (point != start).any() & (_cover(mean, start) > 0)
        mean = jnp.where(is_exact, mean, reach * _toward_neighbours(start, seen.z, seen.in_tail & (cover <= 0)))
        is_new = seen.in_tail.any() & (((means - mean[None]) ** 2).sum(1).min() > 1)
        # In many dimensions a twist may cover the surprising scenario merely because both are wide.
        is_needed = is_new & ((cover[chosen] < 1) | (turn == 1))
        cover = jnp.maximum(cover, _cover(mean, seen.z))
        return (cover, means.at[turn + 1].set(jnp.where(is_new, mean, 0))), (is_new, is_needed, is_exact)

    empty = jnp.zeros((MODES + 1, len(seen.z)), seen.z.dtype)
    (_, means), verdicts = lax.scan(search, (seen.cover, empty), jnp.arange(MODES, dtype=jnp.int32))
    return Modes(means[1:], *verdicts)
