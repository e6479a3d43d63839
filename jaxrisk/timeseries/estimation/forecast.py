"""The next day's mean and variance under a volatility model, with their derivatives in the coordinates of its fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.compilation.derivatives import with_jacobian
from jaxrisk.compilation.kernels import kernel
from jaxrisk.data.sample import Later, Sample
from jaxrisk.timeseries.estimation.dynamics import Dynamics
from jaxrisk.timeseries.recursion import State


class NextDay(NamedTuple):
    """The `slopes` have the coordinates on their last axis."""

    state: State
    slopes: State

    def moved(self, steps: Array) -> State:
        """The state after these steps in the coordinates, to first order."""
        return jax.tree.map(lambda value, slopes: value + (slopes * steps).sum(-1), self.state, self.slopes)


@kernel
def _after_series(dynamics: Dynamics, free: Array, sample: Sample) -> NextDay:
    return NextDay(*with_jacobian(lambda free: dynamics.recursion(free).states(sample)[1], free))


@kernel
def _on_later_days(dynamics: Dynamics, free: Array, first: NextDay, days: Sample) -> NextDay:
    def states(steps: Array) -> State:
        return dynamics.recursion(free + steps).through(first.moved(steps), days.values, days.present)

    return NextDay(*with_jacobian(states, jnp.zeros_like(free)))


def next_day(dynamics: Dynamics, free: Array, sample: Sample, later: Later | None) -> NextDay:
    """After a series, and after those of the `later` days that have been seen."""
    first = _after_series(dynamics, free, sample.unweighted())
    if later is None:
        return first
    by_day = _on_later_days(dynamics, free, first, Sample(later.values, later.present))
    return jax.tree.map(lambda days: days[later.day], by_day)
