"""A total's quantiles at all levels at once, for uses that need thousands of them.

One inverse transform gives P(total > x) over a whole range of x. The ranges shrink by a factor of three from far out in
the upper tail until they reach the lower one, and each gives the quantiles that lie in it.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.pytree import float_dtype, unchecked
from jaxrisk.core.types import Number
from jaxrisk.laws.counts import pointwise
from jaxrisk.laws.counts.total import breaks_and_guess, chance_of_loss, transform_of
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import Shape
from jaxrisk.numerics.solvers.quadrature import probabilities

_LOGITS = np.linspace(-14, 36, 4001)  # of the levels among the totals above the origin
_STEP = float(_LOGITS[1] - _LOGITS[0])
_RATIO = 3  # of one range to the next
_MOST_RANGES = 40
_SLOPES = 48  # the quantiles whose derivatives are worked out; those of the others are interpolated


class Tabulated(Law):
    """`origin`, or with the probability `positive` more by exp(`log_quantiles`), which are at `_LOGITS`.

    It has no batch, except on its way through `vmap`.
    """

    _static = ("is_whole",)
    is_atomless = False
    may_end_in_atoms = True
    is_whole: bool
    origin: Array
    positive: Array
    log_quantiles: Array
    has_mean: Array

    @property
    def batch_shape(self) -> Shape:
        return self.origin.shape

    def with_batch_shape(self, shape: Shape) -> Self:
        axes = len(self.batch_shape)
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + leaf.shape[axes:]), self)

    def valid_lanes(self) -> Array | bool:
        return ~jnp.isnan(self.log_quantiles[..., -1])

    def support(self) -> tuple[Number, Number]:
        return self.origin, jnp.inf

    def interior_point(self) -> Array:
        return self.origin + jnp.exp(self.log_quantiles[..., np.searchsorted(_LOGITS, 0)])

    def quantile_at(self, p: Array, tail: Array) -> Array:
        below = jnp.where(p < 0.5, p - (1 - self.positive), self.positive - tail)
        is_positive = below > 0
        logit = jnp.log(jnp.where(is_positive, below, 1)) - jnp.log(tail)
        place = jnp.maximum((logit - float(_LOGITS[0])) / _STEP, 0)
        first = jnp.minimum(lax.stop_gradient(place), len(_LOGITS) - 2).astype(jnp.int32)  # the last piece goes on
        low, high = self.log_quantiles[first], self.log_quantiles[first + 1]
        x = jnp.where(is_positive, jnp.exp(low + (place - first.astype(place.dtype)) * (high - low)), 0)
        return self.origin + (jnp.round(x) if self.is_whole else x)

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        x = x - self.origin
        if self.is_whole:
            x = jnp.floor(x) + 0.5
        logits = jnp.asarray(_LOGITS, x.dtype)
        logit = jnp.interp(jnp.log(jnp.where(x > 0, x, 1)), self.log_quantiles, logits)
        sf = self.positive * jnp.where(x > 0, probabilities(logit)[1], 1)
        return 1 - sf, sf

    def expected_excess(self, threshold: Array) -> Array:
        return jnp.where(self.has_mean, super().expected_excess(threshold), jnp.inf)


class _Descent(NamedTuple):
    ranges: Array  # so far
    length: Array  # of the next; zero when the lower tail is reached
    quantiles: Array  # NaN until a range reaches far enough up


def _within_reach(law: pointwise.Total, tails: Array, positive: Array, least: Array) -> Array:
    """The quantiles above the origin, which hold for `tails` of `least` or more. Nothing differentiates."""
    lines = law.lines()
    contour = pointwise.contour_of(law, tails)
    cell_count = round(contour.points * contour.reach)
    first_cell = cell_count // (_RATIO + 1)
    places = jnp.arange(first_cell, cell_count, dtype=tails.dtype) / contour.points
    breaks, guess = breaks_and_guess(lines, least, contour.points)
    lowest_level = 100 * pointwise.cut_off_probability(tails.dtype)

    def step(state: _Descent) -> _Descent:
        transform, _, _ = transform_of(lines, [rows[0] for rows in breaks], state.length, contour)
        sf = lax.associative_scan(jnp.maximum, contour.table(transform)[first_cell:], reverse=True)  # never rising
        is_first = jnp.isnan(state.quantiles[0])
        is_short = is_first & (sf[-1] > least)
        in_range = jnp.interp(-tails, -sf, places) * state.length
        quantiles = jnp.where((is_first | (tails >= sf[-1])) & ~is_short, in_range, state.quantiles)
        is_done = ~is_short & (sf[0] >= positive * (1 - lowest_level))
        length = jnp.where(is_short, state.length * _RATIO, jnp.where(is_done, 0, state.length / _RATIO))
        return _Descent(state.ranges + 1, length, quantiles)

    start = _Descent(jnp.int32(0), 2 * guess / contour.reach, jnp.full_like(tails, jnp.nan))
    return lax.while_loop(lambda state: (state.ranges < _MOST_RANGES) & (state.length > 0), step, start).quantiles


def _extrapolated(law: pointwise.Total, x: Array, tails: Array, least: Array) -> Array:
    """Beyond `least`, the total grows as its largest loss does, or as an exponential tail would, whichever is more."""
    last, before = jnp.interp(-jnp.log(jnp.stack([least, np.e * least])), -jnp.log(tails), x)
    exponential = (last - before) * jnp.log(least / tails)
    single_loss = pointwise.single_loss_growth(law, jnp.minimum(tails, least), least + 0 * tails)
    return jnp.where(tails >= least, x, last + jnp.maximum(exponential, single_loss))


def tabulate(law: pointwise.Total, with_derivative: Callable[[Array, Array], Array]) -> Tabulated:
    """Of a total without a batch. `with_derivative(x, tail)` gives a quantile its derivative in the law."""
    fixed = lax.stop_gradient(law)
    dtype = float_dtype(law)
    logits = jnp.asarray(_LOGITS, dtype)
    positive = chance_of_loss(fixed.lines(), jnp.zeros((), dtype))
    tails = positive * probabilities(logits)[1]
    least = jnp.minimum(pointwise.least_tail(fixed, tails) / 10, positive / 100)
    x = _extrapolated(fixed, _within_reach(fixed, tails, positive, least), tails, least)
    x = jnp.clip(lax.associative_scan(jnp.maximum, x), jnp.finfo(dtype).tiny ** 0.5, jnp.finfo(dtype).max / 4)

    # This costs nothing unless a derivative is taken.
    chosen = jnp.linspace(-6, jnp.log(positive / least) - 4, _SLOPES, dtype=dtype)
    at_chosen = fixed.origin() + jnp.interp(chosen, logits, x)
    moving = with_derivative(at_chosen, positive * probabilities(chosen)[1]) - at_chosen
    origin = jnp.asarray(law.origin(), dtype)
    relative = (moving - (origin - lax.stop_gradient(origin))) / (at_chosen - fixed.origin())
    log_quantiles = jnp.log(x) + jnp.interp(logits, chosen, relative)

    return unchecked(
        Tabulated,
        origin=origin,
        positive=positive,
        log_quantiles=jnp.where(fixed.valid_lanes(), log_quantiles, jnp.nan),
        has_mean=~jnp.isinf(fixed.mean()),
        is_whole=law.is_whole,
    )
