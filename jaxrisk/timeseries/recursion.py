"""The recursion for the conditional mean and variance of a volatility model, at given parameters."""

import functools
from collections.abc import Mapping
from typing import NamedTuple, Protocol, Self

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


class VarianceModel(Protocol):
    """What the recursion needs of a `Volatility`. That class documents these, and imports this module."""

    mean: str

    @property
    def method_name(self) -> str: ...
    def step(self, params: Mapping[str, Array], variance: Array, shock: Array) -> Array: ...
    def first_variance(self, params: Mapping[str, Array], mean_square: Array) -> Array: ...
    def variances(self, params: Mapping[str, Array], first: Array, shocks: Array) -> tuple[Array, Array] | None: ...


class State(NamedTuple):
    """The mean and variance of a day's loss, given the past."""

    mean: Array
    variance: Array


class Days(NamedTuple):
    """Losses, each with the one `before` it if the mean depends on that."""

    x: Array
    before: Array | None

    @classmethod
    def of(cls, model: VarianceModel, x: Array, presample: Array) -> "Days":
        return cls(x, None if model.mean == "constant" else lagged(x, presample))


def _like(other: Array, result: ArrayLike) -> Array:
    """`result` in the shape and precision of `other`. A user's formula may give a constant, or change the precision."""
    shape = jnp.broadcast_shapes(jnp.shape(result), jnp.shape(other))
    return jnp.broadcast_to(result, shape).astype(jnp.result_type(other, 1.0))


class Recursion(Module):
    """Time is on axis 0, and the parameters broadcast against any further axes."""

    def __init__(self, model: VarianceModel, mu: Array, phi: Array | None, params: dict[str, Array]) -> None:
        self.model = model
        self.mu = mu
        self.phi = phi
        self.params = params

    @classmethod
    def of(cls, model: VarianceModel, values: Mapping[str, Array]) -> Self:
        """From the parameters of the mean and of the variance together."""
        params = dict(values)
        mu = params.pop("mu")
        phi = params.pop("phi") if model.mean == "ar1" else None
        return cls(model, mu, phi, params)

    def mean_after(self, before: Array | None) -> Array:
        """The mean of the day that follows the loss `before`. Only a constant mean may be given None."""
        if self.phi is None:
            return self.mu
        assert before is not None
        return self.mu + self.phi * (before - self.mu)

    def shocks(self, days: Days) -> Array:
        return days.x - self.mean_after(days.before)

    def first(self, mean_square: Array) -> Array:
        """The first day's variance, from the series' mean square about mu."""
        share = 1 if self.phi is None else 1 - self.phi**2  # the shocks' share of an AR(1) series' variance
        return _like(mean_square, self.model.first_variance(self.params, share * mean_square))

    def step(self, variance: Array, shock: Array) -> Array:
        return _like(variance, self.model.step(self.params, variance, shock))

    def after(self, state: State, shock: Array) -> State:
        mean = jnp.broadcast_to(self.mean_after(state.mean + shock), state.mean.shape)
        return State(mean, self.step(state.variance, shock))

    def states(self, sample: Sample, moments: tuple[Array, Array] | None = None) -> tuple[State, State]:
        """The state of each row, and that of the day after the last observation.

        The loss before the first day is taken to be the sample's mean. Given the sample's `moments`, its mean and
        standard deviation, no pass over the rows is needed to start.
        """
        if moments is None:
            centre, mean_square = sample.mean(sample.values), sample.mean((sample.values - self.mu) ** 2)
        else:
            centre, sd = moments
            mean_square = sd**2 + (self.mu - centre) ** 2
        days = Days.of(self.model, sample.values, centre)
        first = self.first(mean_square)
        variances, following = self.path(first, days, sample.present if sample.is_padded else None)
        means = jnp.broadcast_to(self.mean_after(days.before), variances.shape)
        return State(means, variances), State(self.mean_after(sample.values[-1]), following)

    def path(self, first: Array, days: Days, present: Array | None) -> tuple[Array, Array]:
        """Each day's variance, starting from `first`; and the variance of the day after the last.

        The rows that are `present` come first. The padding rows after them get the next day's variance.
        """
        shocks = self.shocks(days)
        if present is not None:
            shocks = jnp.where(present, shocks, 0)
        # A kernel takes the days one by one in any case, so the library's own shortcuts gain it nothing.
        skips_shortcut = kernel_mode.is_tracing() and not is_user_defined(self.model.variances)
        path = None if skips_shortcut else self.model.variances(self.params, first, shocks)
        if path is None:
            return self._step_by_step(first, shocks, present)
        if present is None:
            return path
        variances, after_last_row = path
        is_full = present.all()
        at_first_padding_row = variances.at[present.sum(dtype=jnp.int32)].get(mode="clip")
        following = jnp.where(is_full, after_last_row, at_first_padding_row)
        return jnp.where(present, variances, following), following

    def _step_by_step(self, first: Array, shocks: Array, present: Array | None) -> tuple[Array, Array]:
        def day(variance: Array, today: tuple[Array, Array | None]) -> tuple[Array, Array]:
            shock, is_present = today
            following = self.step(variance, shock)
            if is_present is not None:
                following = jnp.where(is_present, following, variance)
            return following, variance

        following, variances = scan_small_steps(day, first, (shocks, present))
        return variances, following

    def through(self, state: State, x: Array, present: Array) -> State:
        """The state before each of these further days. One that is not `present` leaves it as it is."""

        def day(state: State, today: tuple[Array, Array]) -> tuple[State, State]:
            loss, is_present = today
            following = self.after(state, jnp.where(is_present, loss - state.mean, 0))
            return jax.tree.map(lambda new, old: jnp.where(is_present, new, old), following, state), state

        return scan_small_steps(day, state, (x, present))[1]

    def advance(self, state: State, z: Array) -> tuple[State, Array]:
        """The next state, and the day's loss, for a standardised residual."""
        shock = jnp.sqrt(state.variance) * z
        return self.after(state, shock), state.mean + shock

    def simulate(self, state: State, residuals: Array) -> Array:
        """The losses that follow from one first state and these standardised residuals, (days,) or (days, paths)."""
        if residuals.ndim == 1:
            return _simulated(self, state, residuals)
        return jax.vmap(_simulated, (None, None, 1), 1)(self, state, residuals)

    def total_mean(self, first: Array, days: int) -> Array:
        """The expected sum of that many losses, of which the first has this mean."""
        return days * self.mu + (first - self.mu) * (1 if self.phi is None else (1 - self.phi**days) / (1 - self.phi))


@functools.partial(kernel, by_row=("residuals",))
def _simulated(recursion: Recursion, state: State, residuals: Array) -> Array:
    return scan_small_steps(recursion.advance, state, residuals)[1]
