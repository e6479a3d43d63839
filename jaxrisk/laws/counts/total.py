"""The Laplace transform of a total of losses, and what is read from it, for laws with no batch axes.

With u(s) = s·∫ e^(−sx)·P(size > x) dx, the transform of P(total > x) is (1 − E (1 − u)^N)/s. `numerics/laplace.py`
takes and inverts transforms by the FFT, with exponential tilting; see Grübel and Hermesmeier (1999), Computation of
compound distributions I: aliasing errors and exponential tilting.

No loss is negative, so the total's law below x depends on the sizes' law below x alone. Each x therefore gets a range
of its own, from 0 to `length`, in which the sizes are capped a little above it. The work is done on the probability of
a larger loss, whose transform keeps its digits far out in the tail, and whose integral is the mean: rounding sizes to
a grid, which would add an error for each loss, is not needed.

A total may have several independent lines, each with its counts and sizes. Their transforms E e^(−s·total) multiply.

Each result is computed on two grids. The first gives it, and the second checks it.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.pytree import replace
from jaxrisk.laws.guards import both_tails, bounds_of
from jaxrisk.laws.law import Law
from jaxrisk.laws.subclasses import redefined
from jaxrisk.numerics.interpolation import cubic_crossing
from jaxrisk.numerics.laplace import OVERSAMPLING, Contour
from jaxrisk.numerics.solvers.quadrature import probabilities
from jaxrisk.numerics.special.elementary import log

_CAP = 11 / 16  # where the sizes are capped, as a share of the range
_PLACES = np.array([0.8, 0.6])  # of the reach: where x lies on the grid that gives a result, and on the one that checks
_NODES, _WEIGHTS = (array / 2 for array in np.polynomial.legendre.leggauss(4))  # Gauss-Legendre on [−½, ½]
_DEEPER = 4  # the quantiles of the sizes go on for this many powers of e beyond what decides the result
_MOST_RANGES = 60  # the most that a quantile's search tries


class Line(NamedTuple):
    """A random number of independent losses, none of them negative."""

    counts: Law
    sizes: Law


def _merge_edges(extra_edges: Array, panels: int) -> tuple[Array, Array]:
    """Merge sorted edges in [0, `_CAP`] with those of equal panels, without a sort.

    Returns all the edges in order, and for each the number of extra edges up to and including it.
    """
    width = _CAP / panels
    rows = jnp.arange(len(extra_edges) + panels + 1, dtype=jnp.int32)
    panel_of_extra = jnp.clip(lax.stop_gradient(extra_edges) / width, 0, panels).astype(jnp.int32)
    row_of_extra = rows[: len(extra_edges)] + 1 + panel_of_extra
    is_extra = jnp.zeros_like(rows).at[row_of_extra].set(1, mode="drop")
    extras_so_far = lax.associative_scan(jnp.add, is_extra)
    equal_edges = (rows - extras_so_far).astype(extra_edges.dtype) * width
    return jnp.where(is_extra > 0, extra_edges[extras_so_far - 1], equal_edges), extras_so_far


def _levels(points: int, depth: Array) -> Array:
    """For each grid, shares of the positive sizes, falling to about e^(−depth). The two grids' shares interleave."""
    count = min(points // 16, 1024)
    last = jnp.arcsinh(jnp.clip(jnp.nan_to_num(depth), 4, 25) / 3)
    steps = ((np.arange(count) + np.array([[1.0], [0.6]])) / count).astype(depth.dtype)
    logits = 3 * jnp.sinh((last + 1.6) * steps - 1.6)
    _, tails = probabilities(logits)
    return tails


def _quantiles(sizes: Law, tails: Array) -> Array:
    sizes, tails = lax.stop_gradient((sizes, tails))
    return lax.stop_gradient(sizes.quantile_at(1 - tails, tails))


def _gauss_rule(edges: Array) -> tuple[Array, Array]:
    """The nodes and weights on the panels between `edges`: every panel's first node, then the second, and so on."""
    widths = jnp.diff(edges)
    places = [edges[:-1] + widths * (node + 0.5) for node in _NODES.tolist()]
    return jnp.concatenate(places), jnp.concatenate([widths * weight for weight in _WEIGHTS.tolist()])


def _sizes_rule(sizes: Law, quantiles: Array, length: Array, points: int) -> tuple[Array, Array, Array]:
    """Nodes and weights for integrals up to `_CAP` against P(size > y·length), less a constant; and that constant.

    Panels end at the `quantiles` too, so that no probability can hide between the nodes; or at each discrete size.
    """
    scenarios: Any = sizes.as_scenarios()  # `Law` cannot name this subclass of its own
    cap = _CAP * length
    low, high = bounds_of(sizes)
    if scenarios is None:
        inner = jnp.where(quantiles >= high, high, jnp.where(quantiles > low, quantiles, low))
        for atom in sizes.inner_atoms():  # a panel ends there, and moves with it
            inner = jnp.sort(jnp.append(jnp.where(jnp.isclose(inner, atom, 1e-6, 0), atom, inner), atom))
        breaks = jnp.concatenate([low[None], inner, high[None]])
    else:
        breaks, beyond = scenarios.rising()
    is_below_cap = breaks < cap
    breaks = jnp.where(is_below_cap, jnp.where(is_below_cap, breaks, 0) / length, _CAP)

    edges, breaks_so_far = _merge_edges(breaks, panels=round(points / OVERSAMPLING * _CAP))
    nodes, weights = _gauss_rule(edges)
    if scenarios is None:
        _, sf = both_tails(sizes, nodes * length)
    else:
        sf = jnp.tile(beyond[breaks_so_far[:-1]], len(_NODES))
    sf_at_cap = lax.stop_gradient(sf[-1])
    return nodes, (sf - sf_at_cap) * weights, sf_at_cap


def chance_of_any(counts: Law, chance: Array) -> Array:
    """1 − E (1 − chance)^N, for a vector of chances, which may be complex."""
    if hasattr(counts, "chance_of_any") and not redefined(type(counts)):
        return counts.chance_of_any(chance)
    scenarios: Any = counts.as_scenarios()
    numbers, beyond = scenarios.rising()
    is_certain = (chance == 1)[:, None]
    given_number = -jnp.expm1(numbers[None] * jnp.log1p(-jnp.where(is_certain, 0, chance[:, None])))
    return (jnp.where(is_certain, numbers[None] > 0, given_number) * -jnp.diff(beyond)[None]).sum(1)


def _either(chances: Iterable[Array]) -> Array:
    """1 − Π (1 − chance), without the cancellation."""
    return functools.reduce(lambda a, b: a + b - a * b, chances)


def chance_of_loss(lines: Sequence[Line], zero: Array) -> Array:
    """P(total > 0)."""
    return _either(chance_of_any(counts, both_tails(sizes, zero[None])[1])[0] for counts, sizes in lines)


def _of_line(line: Line, quantiles: Array, length: Array, contour: Contour) -> tuple[Array, Array, Array]:
    """1 − E e^(−s·total); and the capped total's mean and variance, all in units of `length`."""
    counts, sizes = line
    nodes, weights, sf_at_cap = _sizes_rule(sizes, quantiles, length, contour.points)
    size_transform, total_weight = contour.transform(nodes, weights)
    mean_count = counts.mean()
    mean_size = total_weight + sf_at_cap * _CAP
    mean_square = 2 * (nodes * weights).sum() + sf_at_cap * _CAP**2
    variance = mean_count * mean_square + (counts.variance() - mean_count) * mean_size**2

    u = size_transform * contour.s + sf_at_cap * contour.of_pulse(_CAP)  # 1 − E e^(−sX)
    # The rule is rough at the highest frequencies. If that took |1 − u| above one, the counts would blow it up.
    overshoot = jnp.maximum((u.real * (u.real - 2) + u.imag**2) / 2, 0)
    u = (u + overshoot) * (1 / (1 + overshoot))
    return chance_of_any(counts, u), mean_count * mean_size, variance


def transform_of(
    lines: Sequence[Line], quantiles: Sequence[Array], length: Array, contour: Contour
) -> tuple[Array, Array, Array]:
    """The transform of y ↦ P(total > y·length); and the capped total's mean and variance, in units of `length`."""
    parts = [_of_line(line, breaks, length, contour) for line, breaks in zip(lines, quantiles, strict=True)]
    chances, means, variances = zip(*parts, strict=True)
    return _either(chances) * (1 / contour.s), sum(means[1:], means[0]), sum(variances[1:], variances[0])


class GridValues(NamedTuple):
    """Of the total at x, with a first axis of grids. `sf` is at x and a few steps to each side, which show a jump."""

    sf_at_zero: Array  # P(total > 0)
    sf: Array
    density: Array
    excess: Array
    deficit: Array
    rounding: Array  # the rounding error of those two, which comparing the grids would not show


def readings(
    lines: Sequence[Line], x: Array, contour: Contour, grids: int = 2, blur: Array | None = None
) -> GridValues:
    """At a positive x, on grids with other nodes. `blur` is the standard deviation of a normal noise to add."""
    points = contour.points
    places = _PLACES[:grids] * contour.reach

    def breaks_of(sizes: Law) -> Array:
        _, (at_zero, at_x) = lax.stop_gradient(both_tails(sizes, jnp.stack([0 * x, x])))
        return _quantiles(sizes, at_zero * _levels(points, log(at_zero) - log(at_x) + _DEEPER)[:grids])

    def on_grid(place: Array, quantiles: list[Array], sf_reader: Array, density_reader: Array) -> tuple[Array, ...]:
        length = x / place
        transform, mean, _ = transform_of(lines, quantiles, length, contour)
        if blur is not None:
            transform *= jnp.exp((contour.s * (blur / length)) ** 2 / 2)
        # Dividing a transform by s integrates the function, and multiplying by s differentiates it.
        unit_excess = ((mean - transform) * (1 / contour.s) * sf_reader[0]).real.sum()
        unit_density = -(transform * contour.s * density_reader).real.sum()
        beyond_cap = sum(counts.mean() * sizes.expected_excess(_CAP * length) for counts, sizes in lines)
        sf = (transform[None] * sf_reader).real.sum(1)
        rounding = 2 * jnp.finfo(x.dtype).eps * mean * length
        density = unit_density / length
        excess = unit_excess * length + beyond_cap
        deficit = x - (mean - unit_excess) * length
        return sf, density, excess, deficit, rounding

    quantiles = [breaks_of(line.sizes) for line in lines]
    with_neighbours = places[:, None] * (1 + np.array([0, -4, 4]) / (points * contour.reach))
    sf_reader = jnp.asarray(contour.reader(with_neighbours))
    # A derivative magnifies the rule's roughness, so the density's highest frequency grows more slowly than the grid.
    density_reader = jnp.asarray(contour.reader(places, (256 / points) ** (1 / 3)))
    sf, density, excess, deficit, rounding = jax.vmap(on_grid)(
        places.astype(x.dtype), quantiles, sf_reader, density_reader
    )
    sf_at_zero = chance_of_loss(lines, jnp.zeros_like(x))
    return GridValues(sf_at_zero=sf_at_zero, sf=sf, density=density, excess=excess, deficit=deficit, rounding=rounding)


def _quantile_guess(counts: Law, losses: Array, tails: Array, largest: Array, tail: Array) -> Array:
    """Where the search starts, from the sizes' quantiles `losses` at `tails`.

    `largest` is the loss that would reach the quantile alone. The guess is the mean total of the losses capped there,
    plus that loss or a multiple of the total's standard deviation, whichever dominates.
    """
    shares = jnp.minimum(losses / largest, 1)
    middles = jnp.append(jnp.sqrt(shares[1:] * shares[:-1]), 1)
    masses = -jnp.diff(tails, append=0)
    mean, mean_square = ((masses * middles**order).sum() for order in (1, 2))
    variance = counts.mean() * mean_square + (counts.variance() - counts.mean()) * mean**2
    return largest * (counts.mean() * mean + jnp.sqrt(1 + jnp.maximum(-1.4 * jnp.log(2 * tail) * variance, 0)))


def breaks_and_guess(lines: Sequence[Line], tail: Array, points: int) -> tuple[list[Array], Array]:
    """For each line, the quantiles at which panels end, with a row for each grid; and a guess of the total's."""
    breaks, guess = [], jnp.zeros_like(tail)
    for counts, sizes in lines:
        _, positive = both_tails(sizes, jnp.zeros_like(tail))
        single_loss_tail = jnp.clip(tail / counts.mean(), jnp.finfo(tail.dtype).tiny ** 0.5, positive / 2)
        tails = positive * _levels(points, log(positive / single_loss_tail) + _DEEPER)
        losses = _quantiles(sizes, jnp.append(tails, single_loss_tail))
        breaks.append(losses[:-1].reshape(2, -1))
        of_line = _quantile_guess(counts, breaks[-1][0], tails[0], largest=losses[-1], tail=tail)
        guess += jnp.where(positive > 0, of_line, 0)
    return breaks, guess


class _RangeSearch(NamedTuple):
    """The state of `quantile_of`. Positions are counted in cells of the first grid."""

    iteration: Array
    length: Array  # of the next range to try; zero when the search is done
    x: Array  # NaN until a range holds it
    slope: Array  # how far the probability falls for each relative change in x
    first: Array  # the cells between which every crossing of the tail lies, on each grid so far
    last: Array
    # Every fourth cell of the first grid is every third of the second. Three such points around x are compared.
    shared_index: Array  # the first of them
    shared_sf: Array  # the first grid's probabilities there
    sf_error: Array  # the probability's error, by the second grid; NaN until then


def quantile_of(lines: Sequence[Line], tail: Array, contour: Contour) -> tuple[Array, Array, Array]:
    """The x with P(total > x) = tail; its relative error; and that probability's own error. Nothing differentiates.

    Each iteration tabulates P(total > x) over a range. If the table crosses `tail` too near either end, the range is
    rescaled. Otherwise cubic interpolation gives x, and one more iteration checks it on the second grid. The check is
    part of the same loop, so that one program serves both.
    """
    points = contour.points
    cell_count = round(points * contour.reach)
    cells = jnp.arange(cell_count, dtype=jnp.int32)
    place, check_place = (_PLACES * contour.reach).tolist()

    quantiles, guess = breaks_and_guess(lines, tail, points)

    def step(state: _RangeSearch) -> _RangeSearch:
        is_check = ~jnp.isnan(state.x)
        grid_quantiles = [jnp.where(is_check, rows[1], rows[0]) for rows in quantiles]
        transform, mean, variance = transform_of(lines, grid_quantiles, state.length, contour)
        sf = contour.table(transform)

        # The start of the table is skipped, as the ripples of the jump at zero fill it.
        last_above = jnp.where(sf > tail, cells, 0).max()
        first_below = jnp.where((cells >= cell_count // 3) & (sf <= tail), cells, cell_count).min()

        # As a step of the search: accept the crossing, or rescale the range.
        nearby = lax.dynamic_slice(sf, (last_above - 1,), (4,))
        crossing = last_above + cubic_crossing(nearby, tail)
        is_well_placed = (last_above >= 0.6 * cell_count) & (last_above < cell_count - 6)
        x = jnp.where(is_well_placed, crossing / points * state.length, jnp.nan)
        growth = 1.6 + 0.4 * state.iteration**2
        shrinkage = jnp.maximum(last_above, cell_count // 16) / place / points
        factor = jnp.where(last_above >= cell_count - 6, growth, shrinkage)
        length = jnp.where(jnp.isnan(x), state.length * factor.astype(x.dtype), state.length * (place / check_place))
        before = (first_below - 1).astype(x.dtype)
        after = (last_above + 1).astype(x.dtype)
        shared_index = (last_above + 2) // 4 - 1
        searched = _RangeSearch(
            iteration=state.iteration + 1,
            length=length,
            x=x,
            slope=(nearby[1] - nearby[2]) * crossing,
            first=before,
            last=after,
            shared_index=shared_index,
            shared_sf=sf[4 * (shared_index + cells[:3])],
            sf_error=state.sf_error,
        )

        # As the check. Aliasing may be alike on both grids, so Cantelli's inequality bounds it.
        cantelli = variance / (variance + jnp.maximum(1 + 0.75 * check_place - mean, 0) ** 2)
        aliasing = contour.damping * jnp.minimum(tail, cantelli)
        difference = jnp.abs(sf[3 * (state.shared_index + cells[:3])] - state.shared_sf).max()
        checked = replace(
            state,
            length=0 * length,
            first=jnp.minimum(state.first, before * place / check_place),
            last=jnp.maximum(state.last, after * place / check_place),
            sf_error=difference + aliasing,
        )
        return jax.tree.map(functools.partial(jnp.where, is_check), checked, searched)

    def is_unfinished(state: _RangeSearch) -> Array:
        return (state.iteration < _MOST_RANGES) & (state.length > 0) & (state.length < jnp.inf)

    zero = jnp.int32(0)
    nan = jnp.full_like(tail, jnp.nan)
    start = _RangeSearch(
        iteration=zero,
        length=guess / place,
        x=nan,
        slope=nan,
        first=nan,
        last=nan,
        shared_index=zero,
        shared_sf=jnp.full(3, nan),
        sf_error=nan,
    )
    end = lax.while_loop(is_unfinished, step, start)

    # Where the probability is smooth, the error of x is its error over its slope. At a jump, the crossings bound it.
    cells_between = end.last - end.first
    by_slope = jnp.where(cells_between < 3, end.sf_error / end.slope, jnp.inf)
    by_crossings = (cells_between + 2) / end.last / 2
    is_signal = end.sf_error < 1 - tail  # or else noise has made the crossing
    return end.x, jnp.where(is_signal, jnp.minimum(by_slope, by_crossings), jnp.inf), end.sf_error
