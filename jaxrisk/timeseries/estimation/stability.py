"""Telling when a volatility filter has run away on days that it was not fitted to.

A filter is stable if it forgets its own errors. Each day multiplies an error in the log variance by
∂ log σ²ₜ₊₁/∂ log σ²ₜ. For a linear model that is below one. For EGARCH it is above one on a day of gains, if gains
lower the variance: a rally then drives the variance towards zero, and the next loss makes it explode.

Reference:
    Wintenberger (2013), Continuous invertibility and stable QML estimation of the EGARCH(1,1) model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.compilation.kernels import kernel
from jaxrisk.core.platform import scan_small_steps
from jaxrisk.data.sample import Sample
from jaxrisk.timeseries.recursion import Recursion, State

_MOST_AMPLIFIED = 2.0  # the filter is unstable once an error has grown by this factor
_GROWING = 1.5  # an error amplified so much makes a low volatility suspect
_FAR = 10.0  # the volatility may be neither this many times the largest shock, nor this fraction of the recent ones
_MEAN_SIZE = 0.75  # E|shock|/volatility, under Student's law with 6 degrees of freedom
_PACE = 0.06  # the weight of the latest day in an exponentially weighted average


class _Monitor(NamedTuple):
    state: State
    growth: Array  # the largest factor by which an earlier error has grown
    recent: Array  # the exponentially weighted average of |shock|
    largest: Array  # the largest |shock|
    is_stable: Array  # on every day so far


@kernel
def _stable_before_each(recursion: Recursion, first: State, recent: Array, largest: Array, days: Sample) -> Array:
    def day(carry: _Monitor, today: tuple[Array, Array]) -> tuple[_Monitor, Array]:
        state, growth, recent, largest, is_stable = carry
        loss, is_present = today
        shock = jnp.where(is_present, loss - state.mean, 0)
        change = jax.jvp(lambda variance: recursion.step(variance, shock), (state.variance,), (state.variance,))[1]
        following = recursion.after(state, shock)
        growth = jnp.maximum(growth, 1) * jnp.abs(change / following.variance)
        # A shock counts as at most thrice the recent size, so that one outlier does not pass for a new level.
        recent += _PACE * (jnp.minimum(jnp.abs(shock), 3 * recent) - recent)
        largest = jnp.maximum(largest, jnp.abs(shock))
        volatility = jnp.sqrt(following.variance)
        lowest_volatility = recent / _MEAN_SIZE / jnp.where(growth > _GROWING, _MOST_AMPLIFIED, _FAR)
        holds = (growth < _MOST_AMPLIFIED) & (volatility > lowest_volatility) & (volatility < _FAR * largest)
        after = _Monitor(state=following, growth=growth, recent=recent, largest=largest, is_stable=is_stable & holds)
        return jax.tree.map(lambda new, old: jnp.where(is_present, new, old), after, carry), is_stable

    volatility = jnp.sqrt(first.variance)
    start = _Monitor(
        state=first,
        growth=jnp.ones_like(volatility),
        recent=recent,
        largest=jnp.maximum(largest, volatility),
        is_stable=jnp.bool_(True),
    )
    return scan_small_steps(day, start, (days.values, days.present))[1]


def stable_before_each(recursion: Recursion, first: State, fitted: Sample, later: Sample) -> Array:
    """For each of the `later` days, whether the filter has been stable since the end of the series `fitted`.

    It counts as unstable from the first day on which one of these holds:

    - an error has doubled;
    - an error has grown by half, while the volatility is under half of what the recent shocks show;
    - the volatility is out of all proportion to the shocks.
    """
    sizes = jnp.abs(fitted.values - recursion.mu)
    ages = jnp.maximum(fitted.count - 1 - jnp.arange(len(sizes), dtype=jnp.int32), 0).astype(sizes.dtype)
    weights = fitted.masked((1 - _PACE) ** ages)
    recent = jnp.minimum((weights * sizes).sum() / weights.sum(), jnp.sqrt(first.variance))
    return _stable_before_each(*lax.stop_gradient((recursion, first, recent, sizes.max(), later)))
