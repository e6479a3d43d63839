"""Exact order statistics. A CPU never sorts: a short tail is kept in a scan, anything else is found by counting.

A *depth* is a rank from the top, 1 being the largest. The scan keeps the top k values (`top_k`). Counting is an
interpolation search for the value, safeguarded by bisection: each turn counts the entries above a pivot, in one
vectorised pass that moves no data. An accelerator sorts.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.compilation.derivatives import with_derivative_at
from jaxrisk.compilation.kernels import kernel, kernels_run
from jaxrisk.core import kernel_mode, platform
from jaxrisk.core.lanes import on_lanes
from jaxrisk.data.sample import Sample
from jaxrisk.numerics.order import top_k
from jaxrisk.numerics.solvers.roots import from_ordinal, midpoint, to_ordinal

# A scan costs a step for each observation, whatever the number of lanes, and work that grows with its depth.
_DEEPEST_SCAN = 32
_FEWEST_SCAN_LANES = 16
_SCAN_DEPTH_FOR_EACH = 8  # a scan this deep costs what a kernel takes for one order statistic


class _Bracket(NamedTuple):
    """The value that is sought lies in (low, high]. The ends are ordinals; see `to_ordinal`."""

    low: Array
    high: Array
    above_low: Array  # the number of entries above each end
    above_high: Array


def _by_scan(x: Array, depths: tuple[int, ...]) -> Array:
    def enter(top: Array, buffer: Array, row: Array) -> tuple[Array, None]:
        return top_k.insert(top, buffer, row), None

    top, _ = top_k.alternate(enter, top_k.empty(max(depths), x), x)
    return jnp.stack([top[depth] for depth in depths])


def _sorted_lanes(x: Array) -> Array:
    """Of shape (lanes, rows), since a GPU has a radix sort only along the last axis."""
    return jnp.sort(x.T, stable=False)


def _by_sort(x: Array, depths: tuple[int, ...]) -> Array:
    ordered = _sorted_lanes(x)
    return jnp.stack([ordered[:, len(x) - depth] for depth in depths])


def _count(flags: Array) -> Array:
    """XLA vectorises float sums and not integer sums; float32 counts exactly up to 2²⁴."""
    if kernel_mode.is_tracing():
        return flags.sum(axis=0, dtype=jnp.int32)
    dtype = jnp.float32 if len(flags) <= 2**24 else jnp.int32
    return jnp.sum(flags.astype(dtype), axis=0).astype(jnp.int32)


def _by_counting(x: Array, depth: Array) -> Array:
    """The depth-th largest: narrow (low, high] until the value is the first above `low` or the last up to `high`."""
    maximum, minimum = x.max(axis=0), x.min(axis=0)

    def is_open(bracket: _Bracket) -> Array:
        low, high, above_low, above_high = bracket
        return (above_low != depth) & (above_high != depth - 1) & (midpoint(low, high) != low)

    def narrow(carry: tuple[Array, _Bracket]) -> tuple[Array, _Bracket]:
        turn, bracket = carry
        low, high, above_low, above_high = bracket
        # Tail counts fall about exponentially, so interpolate their logarithms. Every third turn halves the
        # bracket as integers instead, which bounds the worst case.
        upper, wanted, lower = (jnp.log(c.astype(jnp.float32) + 0.5) for c in (above_low, depth - 0.5, above_high))
        share = ((upper - wanted) / (upper - lower)).astype(x.dtype)
        guess = to_ordinal(from_ordinal(low) * (1 - share) + from_ordinal(high) * share)
        pivot = jnp.where((turn % 3 < 2) & (guess > low) & (guess < high), guess, midpoint(low, high))
        above = _count(x > from_ordinal(pivot)[None])
        raise_low = is_open(bracket) & (above >= depth)
        lower_high = is_open(bracket) & (above < depth)
        return turn + 1, _Bracket(
            low=jnp.where(raise_low, pivot, low),
            high=jnp.where(lower_high, pivot, high),
            above_low=jnp.where(raise_low, above, above_low),
            above_high=jnp.where(lower_high, above, above_high),
        )

    has_no_nan = ~jnp.isnan(maximum + 0 * jnp.sign(minimum))  # the sign keeps an infinite minimum from making one
    low, high = (to_ordinal(jnp.where(has_no_nan, end, 0)) for end in (minimum, maximum))
    above_low = _count(x > minimum[None])
    high = jnp.where(above_low < depth, low, high)  # the minimum itself is then the value
    first = _Bracket(low=low, high=high, above_low=above_low, above_high=jnp.zeros_like(above_low))
    _, last = lax.while_loop(lambda carry: is_open(carry[1]).any(), narrow, (jnp.int32(0), first))
    low, high, above_low, _ = last
    first_above = jnp.where(x > from_ordinal(low)[None], x, jnp.inf).min(axis=0)
    last_up_to = jnp.where(x <= from_ordinal(high)[None], x, -jnp.inf).max(axis=0)
    return jnp.where(above_low == depth, first_above, last_up_to)


def _next_above(x: Array, value: Array, depth: int) -> Array:
    """The depth-th largest, from the one below it."""
    above = x > value[None]
    return jnp.where(_count(above) < depth, value, jnp.where(above, x, jnp.inf).min(axis=0))


def _without_sort(x: Array, depths: tuple[int, ...]) -> Array:
    if x.shape[1] >= _FEWEST_SCAN_LANES and max(depths) <= _DEEPEST_SCAN:
        return _by_scan(x, depths)
    # A depth next to a deeper one takes no search of its own.
    searched = [depth for depth in depths if depth + 1 not in depths]
    values = dict(zip(searched, _each_by_counting(x, jnp.array(searched, jnp.int32)), strict=True))
    for depth in sorted(set(depths) - set(searched), reverse=True):
        values[depth] = _next_above(x, values[depth + 1], depth)
    return jnp.stack([values[depth] for depth in depths])


def _each_by_counting(x: Array, depths: Array) -> Array:
    return lax.map(functools.partial(_by_counting, x), depths)


def _each_by_sort(x: Array, depths: Array) -> Array:
    return jnp.take_along_axis(_sorted_lanes(x), len(x) - depths.T, 1).T


def _select(x: Array, depths: tuple[int, ...] | Array) -> Array:
    # Selection compares values across passes, so they must be stored, not recomputed with other rounding.
    if isinstance(depths, tuple):
        on_cpu, elsewhere = (functools.partial(fn, depths=depths) for fn in (_without_sort, _by_sort))
        values = platform.materialise(on_cpu, x, accelerator=elsewhere)
    else:
        x = jnp.broadcast_to(x, (len(x), max(x.shape[1], depths.shape[1])))
        values = platform.materialise(_each_by_counting, x, depths, accelerator=_each_by_sort)
    return jnp.where(_has_nan(x)[None], jnp.nan, values)


def _has_nan(x: Array) -> Array:
    suspect = jnp.isnan(x.sum(axis=0))  # the fastest pass there is; but inf − inf is NaN too
    return lax.cond(suspect.any(), lambda: jnp.isnan(x).any(axis=0), lambda: suspect)


def mean_of_ties(value: Array, x: Array, weights: ArrayLike = 1) -> Array:
    """The mean over the last axis of the entries that equal `value`: what a selected value differentiates as."""
    tied = jnp.where(x == value[..., None], weights, 0).astype(x.dtype)
    total = lax.stop_gradient(tied.sum(-1))
    return jnp.where(tied > 0, lax.stop_gradient(tied) * x, 0).sum(-1) / total


@kernel
def _order_statistic(sample: Sample, depth: Array) -> Array:
    x = sample.values
    if not kernel_mode.is_tracing():
        return on_lanes(_select, x, depth[None])[0]
    return jnp.where(jnp.isnan(x).any(), jnp.nan, _by_counting(x, depth))


@functools.partial(kernel, static_argnames=("depths",), by_row=("x",))
def _short_tail(x: Array, depths: tuple[int, ...]) -> Array:
    if not kernel_mode.is_tracing():
        return on_lanes(functools.partial(_select, depths=depths), x)
    return jnp.where(jnp.isnan(x).any(), jnp.nan, _by_scan(x[:, None], depths)[:, 0])


def _at_depths(x: Array, depths: tuple[int, ...] | Array) -> Array:
    """One scan gives a short tail whole. For a longer one, a kernel counts for each depth in turn."""
    if isinstance(depths, tuple) and max(depths) <= min(_DEEPEST_SCAN, _SCAN_DEPTH_FOR_EACH * len(depths)):
        return _short_tail(lax.stop_gradient(x), depths)
    if kernels_run():
        at_depth = functools.partial(_order_statistic, Sample(lax.stop_gradient(x)))
        return lax.map(at_depth, jnp.asarray(depths, jnp.int32))
    if isinstance(depths, tuple):
        return on_lanes(functools.partial(_select, depths=depths), x)
    return on_lanes(_select, x, depths)


@functools.partial(jax.jit, static_argnames="ranks")
def order_statistics(x: Array, ranks: tuple[int, ...]) -> Array:
    """The entries of the vector `x` with these ranks, 1 being the smallest; all NaN if `x` holds one."""
    depths = tuple(len(x) + 1 - rank for rank in ranks)
    return with_derivative_at(_at_depths(x, depths), lambda values, x: mean_of_ties(values, x[None]), x)


@jax.jit
def largest_at(x: Array, depths: Array) -> Array:
    """As `order_statistics`, for depths that are traced: 1 is the largest."""
    return with_derivative_at(_at_depths(x, depths), lambda values, x: mean_of_ties(values, x[None]), x)


def weighted_select(x: Array, weights: Array, allowance: Array) -> Array:
    """The smallest entry along the last axis with no more than `allowance` of weight above it."""
    selected = platform.materialise(
        _bisect_weight, *lax.stop_gradient((x, weights, allowance)), accelerator=_cumulate_weight
    )
    return with_derivative_at(selected, mean_of_ties, x, weights)


def _bisect_weight(values: Array, mass: Array, allowance: Array) -> Array:
    """`weighted_select` by bisection over the floats, with one pass for each bit."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = midpoint(low, high)
        enough = jnp.where(values > from_ordinal(middle)[..., None], mass, 0).sum(-1) <= allowance
        return jnp.where(enough, low, middle + 1), jnp.where(enough, middle, high)

    shape = jnp.broadcast_shapes(values.shape[:-1], mass.shape[:-1], allowance.shape)
    ends = jnp.where(mass > 0, values, jnp.inf).min(-1), jnp.where(mass > 0, values, -jnp.inf).max(-1)
    low, high = (jnp.broadcast_to(to_ordinal(end), shape) for end in ends)
    selected = from_ordinal(lax.fori_loop(0, 8 * values.dtype.itemsize, halve, (low, high))[1])
    # Subnormal numbers compare equal to zero, so return an entry itself rather than the bracket's end.
    return jnp.where((values <= selected[..., None]) & (mass > 0), values, -jnp.inf).max(-1)


def _cumulate_weight(values: Array, mass: Array, allowance: Array) -> Array:
    """The same by one sort, in place of a pass for each bit."""
    values, mass = lax.sort(jnp.broadcast_arrays(values, mass), num_keys=1, is_stable=False)
    later = jnp.concatenate([mass[..., 1:], jnp.zeros_like(mass[..., :1])], -1)
    enough = lax.cumsum(later, later.ndim - 1, reverse=True) <= allowance[..., None]
    largest = jnp.where(mass > 0, values, -jnp.inf).max(-1)
    return jnp.minimum(jnp.where(enough & (mass > 0), values, jnp.inf).min(-1), largest)
