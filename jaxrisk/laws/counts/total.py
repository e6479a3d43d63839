"""The transform of a total of losses, and what is read from it, for laws with no batch axes.

No loss is negative, so the total's law below x depends on the sizes' law below x alone. Each x therefore gets a range
of its own, in which the sizes are capped a little above it. The work is done on the probability of a larger loss,
whose transform keeps its digits far out in the tail, and whose integral is the mean: rounding sizes to a grid, which
would add an error for each loss, is not needed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.pytree import replace
from jaxrisk.laws.guards import both_tails, bounds_of
from jaxrisk.laws.subclasses import redefined
from jaxrisk.numerics.interpolation import cubic_crossing
from jaxrisk.numerics.laplace import OVERSAMPLING, Contour
from jaxrisk.numerics.solvers.quadrature import probabilities
from jaxrisk.numerics.special.elementary import log

_CAP = 11 / 16  # of the range
_PLACES = np.array([0.8, 0.6])  # of the reach: where x lies on the grid that gives a result, and on the one that checks
_NODES, _WEIGHTS = (part / 2 for part in np.polynomial.legendre.leggauss(4))
_DEEPER = 4  # the quantiles of the sizes go on for this many powers of e beyond what decides the result
_MOST_RANGES = 60


def _merged(own: Array, panels: int) -> tuple[Array, Array]:
    """Rising edges in [0, `_CAP`] among those of even panels; and how many of the former each comes after."""
    step, rows = _CAP / panels, jnp.arange(len(own) + panels + 1, dtype=jnp.int32)
    ranks = rows[: len(own)] + 1 + jnp.clip(lax.stop_gradient(own) / step, 0, panels).astype(jnp.int32)
    is_own = jnp.zeros_like(rows).at[ranks].set(1, mode="drop")
    passed = lax.associative_scan(jnp.add, is_own)
    return jnp.where(is_own > 0, own[passed - 1], (rows - passed).astype(own.dtype) * step), passed


def _levels(points: int, depth: Array) -> Array:
    """For each grid, shares of the positive sizes, falling to about e^(−depth). The two grids' shares interleave."""
    count, last = min(points // 16, 1024), jnp.arcsinh(jnp.clip(jnp.nan_to_num(depth), 4, 25) / 3)
    steps = ((np.arange(count) + np.array([[1.0], [0.6]])) / count).astype(depth.dtype)
    return probabilities(3 * jnp.sinh((last + 1.6) * steps - 1.6))[1]


def _quantiles(sizes: Any, tails: Array) -> Array:
    sizes, tails = lax.stop_gradient((sizes, tails))
    return lax.stop_gradient(sizes.quantile_at(1 - tails, tails))


def _gauss_rule(edges: Array) -> tuple[Array, Array]:
    widths = jnp.diff(edges)
    places = [edges[:-1] + widths * (node + 0.5) for node in _NODES.tolist()]
    return jnp.concatenate(places), jnp.concatenate([widths * weight for weight in _WEIGHTS.tolist()])


def _sizes_rule(sizes: Any, quantiles: Array, length: Array, points: int) -> tuple[Array, Array, Array]:
    """Nodes and weights for integrals up to `_CAP` against P(size > y·length), less a constant; and that constant.

    Panels end at the `quantiles` too, so that no probability can hide between the nodes; or at each discrete size.
    """
    listed, cap, (low, high) = sizes.as_scenarios(), _CAP * length, bounds_of(sizes)
    if listed is None:
        inner = jnp.where(quantiles >= high, high, jnp.where(quantiles > low, quantiles, low))
        own = jnp.concatenate([low[None], inner, high[None]])
    else:
        own, beyond = listed.rising()
    own = jnp.where(own < cap, jnp.where(own < cap, own, 0) / length, _CAP)
    edges, passed = _merged(own, round(points / OVERSAMPLING * _CAP))
    places, weights = _gauss_rule(edges)
    chances = both_tails(sizes, places * length)[1] if listed is None else jnp.tile(beyond[passed[:-1]], len(_NODES))
    least = lax.stop_gradient(chances[-1])
    return places, (chances - least) * weights, least


def chance_of_any(counts: Any, chance: Array) -> Array:
    """1 − E (1 − chance)^N, for a vector of chances, which may be complex."""
    if hasattr(counts, "chance_of_any") and not redefined(type(counts)):
        return counts.chance_of_any(chance)
    numbers, beyond = counts.as_scenarios().rising()
    is_certain = (chance == 1)[:, None]
    each = -jnp.expm1(numbers[None] * jnp.log1p(-jnp.where(is_certain, 0, chance[:, None])))
    return (jnp.where(is_certain, numbers[None] > 0, each) * -jnp.diff(beyond)[None]).sum(1)


def _transform(counts: Any, sizes: Any, quantiles: Array, length: Array, contour: Contour) -> tuple[Array, ...]:
    """That of y ↦ P(total > y·length); and the capped total's mean and variance, in that unit."""
    places, weights, least = _sizes_rule(sizes, quantiles, length, contour.points)
    (of_sizes, mean), number = contour.transform(places, weights), counts.mean()
    mean, square = mean + least * _CAP, 2 * (places * weights).sum() + least * _CAP**2
    variance = number * square + (counts.variance() - number) * mean**2
    # The rule is rough for the shortest waves. If that took |E e^(−sX)| above one, the counts would blow it up.
    chance = of_sizes * contour.s + least * contour.of_pulse(_CAP)
    over = jnp.maximum((chance.real * (chance.real - 2) + chance.imag**2) / 2, 0)
    return chance_of_any(counts, (chance + over) * (1 / (1 + over))) * (1 / contour.s), number * mean, variance


class Reading(NamedTuple):
    """Of the total at x, with a first axis of grids. `sf` is at x and a few steps to each side, which show a jump."""

    some: Array  # P(total > 0)
    sf: Array
    density: Array
    excess: Array
    deficit: Array
    rounding: Array  # what those two may be off by on both grids alike


def readings(counts: Any, sizes: Any, x: Array, contour: Contour, grids: int = 2, blur: Array | None = None) -> Reading:
    """At a positive x, on grids with other nodes. `blur` is the standard deviation of a normal noise to add."""
    points = contour.points
    places, above = _PLACES[:grids] * contour.reach, both_tails(sizes, jnp.stack([0 * x, lax.stop_gradient(x)]))[1]
    depth = lax.stop_gradient(log(above[0]) - log(above[1])) + _DEEPER

    def on_grid(place: Array, quantiles: Array, reader: Array, narrow: Array) -> tuple[Array, ...]:
        length = x / place
        transform, mean, _ = _transform(counts, sizes, quantiles, length, contour)
        if blur is not None:
            transform *= jnp.exp((contour.s * (blur / length)) ** 2 / 2)
        excess = ((mean - transform) * (1 / contour.s) * reader[0]).real.sum()
        density = -(transform * contour.s * narrow).real.sum()
        beyond_cap = counts.mean() * sizes.expected_excess(_CAP * length)
        sf, rounding = (transform[None] * reader).real.sum(1), 2 * jnp.finfo(x.dtype).eps * mean * length
        return sf, density / length, excess * length + beyond_cap, x - (mean - excess) * length, rounding

    around = places[:, None] * (1 + np.array([0, -4, 4]) / (points * contour.reach))
    quantiles = _quantiles(sizes, above[0] * _levels(points, depth)[:grids])
    # A derivative magnifies the rule's roughness, so the density's shortest wave shrinks more slowly than the grid.
    readers = map(jnp.asarray, (contour.reader(around), contour.reader(places, (256 / points) ** (1 / 3))))
    found = jax.vmap(on_grid)(places.astype(x.dtype), quantiles, *readers)
    return Reading(chance_of_any(counts, above[:1])[0], *found)


def _quantile_guess(counts: Any, losses: Array, tails: Array, largest: Array, tail: Array) -> Array:
    """The mean of the losses below the `largest`, which would do it alone; plus that loss, or their spread."""
    shares = jnp.minimum(losses / largest, 1)
    middles, masses = jnp.append(jnp.sqrt(shares[1:] * shares[:-1]), 1), -jnp.diff(tails, append=0)
    first, second = ((masses * middles**order).sum() for order in (1, 2))
    variance = counts.mean() * second + (counts.variance() - counts.mean()) * first**2
    return largest * (counts.mean() * first + jnp.sqrt(1 + jnp.maximum(-1.4 * jnp.log(2 * tail) * variance, 0)))


class _Search(NamedTuple):
    turn: Array
    length: Array
    x: Array  # NaN until a range holds it
    fall: Array  # the probability's, for each relative change in x
    first: Array  # the cells between which every crossing lies, on each grid so far
    last: Array
    cell: Array  # the first of three on both grids, around x; in threes of the second's cells, and fours of the first's
    shared: Array  # the probabilities there
    gap: Array  # the probability's error, by the second grid; NaN until then


def quantile_of(counts: Any, sizes: Any, tail: Array, positive: Array, contour: Contour) -> tuple[Array, Array, Array]:
    """The x with P(total > x) = tail; its relative error; and that probability's own error. Nothing differentiates.

    `positive` is P(size > 0). The check is the last turn of the search, so that one program serves both.
    """
    points = contour.points
    count, (aim, second) = round(points * contour.reach), (_PLACES * contour.reach).tolist()
    cells = jnp.arange(count, dtype=jnp.int32)
    rarest = jnp.clip(tail / counts.mean(), jnp.finfo(tail.dtype).tiny ** 0.5, positive / 2)
    tails = positive * _levels(points, log(positive / rarest) + _DEEPER)
    losses = _quantiles(sizes, jnp.append(tails, rarest))
    quantiles = losses[:-1].reshape(2, -1)

    def step(state: _Search) -> _Search:
        is_check = ~jnp.isnan(state.x)
        own = jnp.where(is_check, quantiles[1], quantiles[0])
        transform, mean, variance = _transform(counts, sizes, own, state.length, contour)
        table = contour.table(transform)
        # The ripples of the jump at zero fill the start of the table.
        last = jnp.where(table > tail, cells, 0).max()
        first = jnp.where((cells >= count // 3) & (table <= tail), cells, count).min()
        near = lax.dynamic_slice(table, (last - 1,), (4,))
        crossing = last + cubic_crossing(near, tail)
        x = jnp.where((last >= 0.6 * count) & (last < count - 6), crossing / points * state.length, jnp.nan)
        factor = jnp.where(last >= count - 6, 1.6 + 0.4 * state.turn**2, jnp.maximum(last, count // 16) / aim / points)
        length = jnp.where(jnp.isnan(x), state.length * factor.astype(x.dtype), state.length * (aim / second))
        fall, before, after = (near[1] - near[2]) * crossing, (first - 1).astype(x.dtype), (last + 1).astype(x.dtype)
        cell = (last + 2) // 4 - 1
        searched = _Search(
            state.turn + 1, length, x, fall, before, after, cell, table[4 * (cell + cells[:3])], state.gap
        )
        # What wraps around may be alike on both grids, so Cantelli's inequality bounds it.
        wrapped = contour.damping * jnp.minimum(
            tail, variance / (variance + jnp.maximum(1 + 0.75 * second - mean, 0) ** 2)
        )
        gap = jnp.abs(table[3 * (state.cell + cells[:3])] - state.shared).max() + wrapped
        before, after = jnp.minimum(state.first, before * aim / second), jnp.maximum(state.last, after * aim / second)
        checked = replace(state, length=0 * length, first=before, last=after, gap=gap)
        return jax.tree.map(functools.partial(jnp.where, is_check), checked, searched)

    def goes_on(state: _Search) -> Array:
        return (state.turn < _MOST_RANGES) & (state.length > 0) & (state.length < jnp.inf)

    guess = _quantile_guess(counts, quantiles[0], tails[0], losses[-1], tail)
    zero, nan = jnp.int32(0), jnp.full_like(tail, jnp.nan)
    found = lax.while_loop(goes_on, step, _Search(zero, guess / aim, nan, nan, nan, nan, zero, jnp.full(3, nan), nan))
    # Where the probability is smooth, its error and its slope tell. At a jump the crossings do, and bound the error.
    cells_between = found.last - found.first
    by_slope = jnp.where(cells_between < 3, found.gap / found.fall, jnp.inf)
    error = jnp.minimum(by_slope, (cells_between + 2) / found.last / 2)
    return found.x, jnp.where(found.gap < 1 - tail, error, jnp.inf), found.gap  # or else noise has made the crossing
