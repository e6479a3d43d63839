"""The modes of a book's tail, that is the ways in which it comes to lose much.

A mode is a design point in the sense of structural reliability: locally the likeliest scenario with a loss at the
threshold. Each search starts from a scenario that the pilot drew in the tail.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.numerics.dense import matmul
from jaxrisk.sampling.proposal import unit
from jaxrisk.sampling.slopes import Probe

MODES = 8  # searches
_STEPS = 6  # in each
GRADIENTS = MODES * _STEPS  # what they cost in revaluations
BEYOND = 0.3  # a tail's own mean lies about this far beyond its likeliest point, in standard deviations


class Explored(NamedTuple):
    """A pilot's scenarios `z`, which of them are `in_tail`, beyond the `threshold`, and what else is known of each."""

    z: Array
    in_tail: Array
    threshold: Array
    weights: Array
    surprise: Array  # the loss less its delta-gamma form
    log_ratio: Array  # of its density under the twist to that under the law itself


class Modes(NamedTuple):
    """Shifts of the standard normal law, one in each row."""

    means: Array  # zero unless it is new
    is_new: Array  # whether it is far from the earlier ones
    is_needed: Array  # whether it is the only way to some scenario of the tail
    is_exact: Array  # whether gradients led to it, and not a mean of scenarios
    is_jump: Array  # whether the gradient at its start cannot account for the loss there


def _log_ratio(mean: Array, z: Array) -> Array:
    """The log of how much likelier a shift by `mean` makes the scenarios `z`."""
    return matmul(mean, z) - (mean**2).sum() / 2


def _design_point(book: Probe, start: Array, threshold: Array) -> tuple[Array, Array]:
    """The point nearest to the origin at which the loss is `threshold`, by the HL-RF iteration.

    Each step goes to that point for the loss's tangent plane. See Hasofer and Lind (1974), Exact and invariant
    second-moment code format; and Rackwitz and Fiessler (1978), Structural reliability under combined random load
    sequences.

    It also tells whether the first tangent plane puts the origin in the tail, as no convex loss does, but a jump.
    """

    def step(z: Array, _: None) -> tuple[Array, Array]:
        (loss,), gradients = book.with_gradients(z[:, None])
        direction = unit(gradients[:, 0])
        distance = (direction * z).sum() + (threshold - loss) / (direction * gradients[:, 0]).sum()
        return jnp.where(jnp.isfinite(distance), distance * direction, z), loss - (z * gradients[:, 0]).sum()

    point, at_origin = lax.scan(step, start, length=_STEPS)
    return point, at_origin[0] >= threshold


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
    """Search from the tail's likeliest scenario, then its most surprising, then always the one that is covered worst.

    A scenario is covered as well as the twist, or the best of the shifts so far, raises its density.
    """

    def search(state: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        cover, means = state
        merit = jnp.where(turn == 0, seen.weights, jnp.where(turn == 1, seen.surprise, -cover))
        chosen = jnp.argmax(jnp.where(seen.in_tail, merit, -jnp.inf))
        start = seen.z[:, chosen]
        point, is_jump = _design_point(book, start, seen.threshold)
        length = jnp.linalg.norm(point)
        mean = unit(point) * jnp.clip(length + BEYOND, 1, reach + 2)
        # Where gradients lead nowhere, as at a jump, the scenarios that are not yet covered give the direction.
        is_exact = (point != start).any() & (_log_ratio(mean, start) > 0)
        mean = jnp.where(is_exact, mean, reach * _toward_neighbours(start, seen.z, seen.in_tail & (cover <= 0)))
        is_new = seen.in_tail.any() & (((means - mean[None]) ** 2).sum(1).min() > 1)
        # In many dimensions a twist may cover the surprising scenario merely because both are wide.
        is_needed = is_new & ((cover[chosen] < 1) | (turn == 1))
        cover = jnp.maximum(cover, _log_ratio(mean, seen.z))
        means = means.at[turn + 1].set(jnp.where(is_new, mean, 0))
        return (cover, means), (is_new, is_needed, is_exact, is_jump)

    empty = jnp.zeros((MODES + 1, len(seen.z)), seen.z.dtype)  # row 0 is the law itself
    turns = jnp.arange(MODES, dtype=jnp.int32)
    (_, means), flags = lax.scan(search, (seen.log_ratio, empty), turns)
    return Modes(means[1:], *flags)
