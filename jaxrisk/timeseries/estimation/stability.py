"""Telling when a volatility filter has run away on days that it was not fitted to.

A filter is stable if it forgets its own errors. Each day multiplies an error in the log variance by
∂ log σ²ₜ₊₁/∂ log σ²ₜ. For a linear model that is below one. For EGARCH it is above one on a day of gains, if gains
lower the variance: a rally then drives the variance towards zero, and the next loss makes it explode.

Reference:
    Wintenberger (2013), Continuous invertibility and stable QML estimation of the EGARCH(1,1) model.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.compilation.kernels import kernel
from jaxrisk.core.platform import scan_small_steps
from jaxrisk.data.sample import Sample
from jaxrisk.timeseries.recursion import Recursion, State

_MOST_AMPLIFIED = 2.0
_GROWING = 1.5  # an error amplified so much makes a low volatility suspect
_FAR = 10.0  # times the largest shock, or that fraction of the recent ones
_MEAN_SIZE = 0.75  # of a shock over its volatility, under Student's law with 6 degrees of freedom
_PACE = 0.06  # the weight of the latest day among the recent ones

# The state; the most that an earlier error has grown; the recent size of a shock, the largest; whether all was well.
_Carry = tuple[State, Array, Array, Array, Array]


@kernel
def _stable_before_each(recursion: Recursion, first: State, recent: Array, largest: Array, days: Sample) -> Array:
    def day(carry: _Carry, today: tuple[Array, Array]) -> tuple[_Carry, Array]:
        (state, growth, recent, largest, is_stable), (loss, is_present) = carry, today
        shock = jnp.where(is_present, loss - state.mean, 0)
        change = jax.jvp(lambda variance: recursion.step(variance, shock), (state.variance,), (state.variance,))[1]
        following = recursion.after(state, shock)
        growth = jnp.maximum(growth, 1) * jnp.abs(change / following.variance)
        # A shock counts as at most thrice the recent size, so that one outlier does not pass for a new level.
        recent += _PACE * (jnp.minimum(jnp.abs(shock), 3 * recent) - recent)
        largest, volatility = jnp.maximum(largest, jnp.abs(shock)), jnp.sqrt(following.variance)
        least = recent / _MEAN_SIZE / jnp.where(growth > _GROWING, _MOST_AMPLIFIED, _FAR)
        holds = (growth < _MOST_AMPLIFIED) & (volatility > least) & (volatility < _FAR * largest)
        after = following, growth, recent, largest, is_stable & holds
        return jax.tree.map(lambda new, old: jnp.where(is_present, new, old), after, carry), is_stable

    volatility = jnp.sqrt(first.variance)
    start = first, jnp.ones_like(volatility), recent, jnp.maximum(largest, volatility), jnp.bool_(True)
    return scan_small_steps(day, start, (days.values, days.present))[1]


def stable_before_each(recursion: Recursion, first: State, fitted: Sample, later: Sample) -> Array:
    """For each of the `later` days, whether the filter has been stable since the end of the series `fitted`.

    It is not, from the day on which an error has doubled, or has grown by half while the volatility is under
    half of what the recent shocks show, or the volatility is out of all proportion to the shocks.
    """
    sizes = jnp.abs(fitted.values - recursion.mu)
    ages = jnp.maximum(fitted.count - 1 - jnp.arange(len(sizes), dtype=jnp.int32), 0).astype(sizes.dtype)
    weights = fitted.masked((1 - _PACE) ** ages)
    recent = jnp.minimum((weights * sizes).sum() / weights.sum(), jnp.sqrt(first.variance))
    return _stable_before_each(*lax.stop_gradient((recursion, first, recent, sizes.max(), later)))
