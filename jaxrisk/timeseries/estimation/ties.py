"""Telling when repeated values, from a halt or thin trading, have collapsed a volatility filter."""

import jax.numpy as jnp
from jax import Array

from jaxrisk.data.sample import Sample
from jaxrisk.numerics.recurrence import lagged, varying_sums
from jaxrisk.numerics.special.elementary import log
from jaxrisk.reporting.status import when_any

_PACE = 0.06  # the weight of the latest day in an exponentially weighted average
_COLLAPSED = 1 / 3  # of the recent moves; see `collapses`
_HALT = 5  # so many equal values at the end of a series are a halt


def _moves(x: Array) -> Array:
    """Each day's distance from the day before, and zero for the first. What rounding leaves of a tie is zero."""
    moves = jnp.abs(x - lagged(x, x[0]))
    return jnp.where(moves > 1e-10 * jnp.abs(x).max(), moves, 0)


def _day_numbers(sample: Sample) -> Array:
    return jnp.arange(sample.values.shape[0], dtype=jnp.int32)


def ends_in_halt(sample: Sample) -> Array:
    return ((_moves(sample.values) == 0) | (_day_numbers(sample) <= sample.count - _HALT)).all()


def collapses(sample: Sample, scales: Array | None, next_scale: Array) -> Array:
    """Whether ties have collapsed the next day's scale, or any of the days' `scales`.

    A scale is compared with the recent moves, by their geometric mean: ties do not enter it, and one outlier hardly
    moves it. It has collapsed below a third of that, if a third of the recent days are ties. Where fewer are, it must
    be as far below as their share, so that a filter that is low for any other reason passes.
    """

    def compare_with_moves(
        moves: Array, is_tie: Array, sample: Sample, scales: Array | None, next_scale: Array
    ) -> Array:
        moved = (moves > 0).astype(moves.dtype)
        tied = is_tie.astype(moves.dtype)
        logs = log(jnp.where(moves > 0, moves, 1))
        mean_log_move = logs.sum() / moved.sum()
        # What thin trading alone takes from the volatility is no collapse.
        largest_fraction = _COLLAPSED * jnp.sqrt(moved.sum() / (sample.size - 1))

        def floor(recent: Array) -> Array:
            """The lowest scale that passes, from the recent moves' mean logarithm and the recent share of ties."""
            return jnp.exp(recent[..., 0]) * jnp.minimum(recent[..., 1], largest_fraction)

        # Two exponentially weighted averages: of the log move, which skips the ties, and of the share of ties.
        decays = 1 - _PACE * jnp.stack([moved, moved + tied], 1)
        news = _PACE * jnp.stack([logs, tied], 1)
        before_each, after_all = varying_sums(decays, jnp.stack([mean_log_move, jnp.zeros_like(mean_log_move)]), news)
        has_collapsed = next_scale < floor(after_all)
        if scales is None:
            return has_collapsed
        return has_collapsed | (scales < floor(before_each)).any()

    moves = _moves(sample.values)
    is_tie = (moves == 0) & sample.present & (_day_numbers(sample) > 0)
    return when_any(is_tie.any(), compare_with_moves, jnp.bool_(False), moves, is_tie, sample, scales, next_scale)


def ties_since(sample: Sample, later: Array, seen: Array, scale: Array) -> Array:
    """Whether the next day's `scale` has collapsed, and whether a halt is on, once these `later` days are `seen`."""

    def check_whole_series(values: Array, present: Array, scale: Array) -> Array:
        whole = Sample(values).without(~present)
        return jnp.stack([collapses(whole, None, scale), ends_in_halt(whole)])

    has_ties = (_moves(jnp.nan_to_num(jnp.concatenate([sample.values[-1:], later])))[1:] == 0).any()
    values = jnp.concatenate([sample.values, later])
    present = jnp.concatenate([sample.present, seen])
    return when_any(has_ties, check_whole_series, jnp.zeros(2, bool), values, present, scale)
