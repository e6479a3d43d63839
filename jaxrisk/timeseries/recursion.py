"""A volatility model at given parameters."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.compilation.kernels import kernel
from jaxrisk.core import kernel_mode
from jaxrisk.core.platform import scan_small_steps
from jaxrisk.core.pytree import Module
from jaxrisk.core.user_code.origin import is_user_defined
from jaxrisk.data.sample import Sample
from jaxrisk.numerics.recurrence import lagged

MEANS = {"constant": ("mu",), "ar1": ("mu", "phi")}  # the parameters of each


class State(NamedTuple):
    """What the past says of a day's loss."""

    mean: Array
    variance: Array


class Days(NamedTuple):
    """Losses, each with the one `before` it if the mean depends on that."""

    x: Array
    before: Array | None

    @classmethod
    def of(cls, model: Any, x: Array, presample: Array) -> "Days":
        return cls(x, None if model.mean == "constant" else lagged(x, presample))


def _like(other: Array, result: ArrayLike) -> Array:
    """A user's formula may give a constant, or change the precision."""
    shape = jnp.broadcast_shapes(jnp.shape(result), jnp.shape(other))
    return jnp.broadcast_to(result, shape).astype(jnp.result_type(other, 1.0))


class Recursion(Module):
    """Time is on axis 0, and the parameters broadcast against any further axes."""

    def __init__(self, model: Any, mu: Array, phi: Array | None, params: dict[str, Array]) -> None:
        self.model, self.mu, self.phi, self.params = model, mu, phi, params

    @classmethod
    def of(cls, model: Any, values: Mapping[str, Array]) -> Self:
        """From the parameters of the mean and of the variance together."""
        own = dict(values)
        return cls(model, own.pop("mu"), own.pop("phi") if model.mean == "ar1" else None, own)

    def mean_after(self, before: Any) -> Array:
        return self.mu if self.phi is None else self.mu + self.phi * (before - self.mu)

    def shocks(self, days: Days) -> Array:
        return days.x - self.mean_after(days.before)

    def first(self, mean_square: Array) -> Array:
        """The first day's variance, from the series' mean square about mu."""
        share = 1 if self.phi is None else 1 - self.phi**2  # of that, in the shocks
        return _like(mean_square, self.model.first_variance(self.params, share * mean_square))

    def step(self, variance: Array, shock: Array) -> Array:
        return _like(variance, self.model.step(self.params, variance, shock))

    def after(self, state: State, shock: Array) -> State:
        mean = jnp.broadcast_to(self.mean_after(state.mean + shock), state.mean.shape)
        return State(mean, self.step(state.variance, shock))

    def states(self, sample: Sample) -> tuple[State, State]:
        """Each row's, and that of the day after the last observation. Before the first day lies the sample's mean."""
        days = Days.of(self.model, sample.values, sample.mean(sample.values))
        first = self.first(sample.mean((sample.values - self.mu) ** 2))
        variances, following = self.path(first, days, sample.present if sample.is_padded else None)
        means = jnp.broadcast_to(self.mean_after(days.before), variances.shape)
        return State(means, variances), State(self.mean_after(sample.values[-1]), following)

    def path(self, first: Array, days: Days, present: Array | None) -> tuple[Array, Array]:
        """The variances from a `first` one. The rows that are `present` come first, and the rest get the next day's."""
        shocks = self.shocks(days) if present is None else jnp.where(present, self.shocks(days), 0)
        # A kernel takes the days one by one in any case, so the library's own shortcuts gain it nothing.
        is_needless = kernel_mode.is_tracing() and not is_user_defined(self.model.variances)
        if is_needless or (path := self.model.variances(self.params, first, shocks)) is None:
            return self._step_by_step(first, shocks, present)
        if present is None:
            return path
        following = jnp.where(present.all(), path[1], path[0].at[present.sum(dtype=jnp.int32)].get(mode="clip"))
        return jnp.where(present, path[0], following), following

    def _step_by_step(self, first: Array, shocks: Array, present: Array | None) -> tuple[Array, Array]:
        def day(variance: Array, today: tuple[Array, Array | None]) -> tuple[Array, Array]:
            following = self.step(variance, today[0])
            return following if today[1] is None else jnp.where(today[1], following, variance), variance

        return scan_small_steps(day, first, (shocks, present))[::-1]

    def through(self, state: State, x: Array, present: Array) -> State:
        """The state before each of these further days. One that is not `present` leaves it as it is."""

        def day(state: State, today: tuple[Array, Array]) -> tuple[State, State]:
            following = self.after(state, jnp.where(today[1], today[0] - state.mean, 0))
            return jax.tree.map(lambda new, old: jnp.where(today[1], new, old), following, state), state

        return scan_small_steps(day, state, (x, present))[1]

    def advance(self, state: State, z: Array) -> tuple[State, Array]:
        """The next state, and the day's loss, for a standardised residual."""
        shock = jnp.sqrt(state.variance) * z
        return self.after(state, shock), state.mean + shock

    def simulate(self, state: State, residuals: Array) -> Array:
        """The losses that follow from one first state and these standardised residuals, (days,) or (days, paths)."""
        of_all = _simulated if residuals.ndim == 1 else jax.vmap(_simulated, (None, None, 1), 1)
        return of_all(self, state, residuals)

    def total_mean(self, first: Array, days: int) -> Array:
        """The expected sum of that many losses, of which the first has this mean."""
        return days * self.mu + (first - self.mu) * (1 if self.phi is None else (1 - self.phi**days) / (1 - self.phi))


@functools.partial(kernel, by_row=("residuals",))
def _simulated(recursion: Recursion, state: State, residuals: Array) -> Array:
    return scan_small_steps(recursion.advance, state, residuals)[1]
