"""A volatility model as a process."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.pytree import shown, unchecked
from jaxrisk.core.types import Number
from jaxrisk.data.inputs import warn
from jaxrisk.laws.combinations.affine import Affine
from jaxrisk.laws.law import Law
from jaxrisk.laws.parameters import parameters_of
from jaxrisk.numerics.random.streams import Shape, Stream
from jaxrisk.numerics.solvers.quadrature import probabilities
from jaxrisk.reporting.named import Named
from jaxrisk.timeseries.paths import LONGEST_BURN_IN, started
from jaxrisk.timeseries.process import Process
from jaxrisk.timeseries.recursion import Recursion, State, VarianceModel

_LOGITS = np.linspace(-14, 14, 225)  # of the levels at which a mean over the innovations is taken
_REACH = 25.0  # the search covers this much of the log variance on either side of its guess
_BISECTIONS = 24
_FORGETTING = 12.0  # the burn-in shrinks the first state's effect by e to this power
_FAR = 3.0  # a stationary volatility that differs from the series' own by this factor gets a warning


class _Equilibrium(NamedTuple):
    """The variance whose logarithm is expected to stay put, and the daily rate at which a departure from it decays."""

    variance: Array
    rate: Array


def _equilibrium_of(recursion: Recursion, z: Array, weights: Array, near: Array) -> _Equilibrium:
    """Bisect for the level at which the log variance has no drift, over innovations `z` with quadrature `weights`.

    The result is NaN unless the log variance drifts up from far below `near` and down from far above. The rate is minus
    the Lyapunov exponent at that level. For GARCH it is −E log(alpha·Z² + beta), whose sign decides strict
    stationarity.

    Reference:
        Nelson (1990), Stationarity and persistence in the GARCH(1,1) model.
    """

    def growth(level: Array) -> Array:
        variance = near * jnp.exp(level)
        return jnp.log(recursion.model.step(recursion.params, variance, jnp.sqrt(variance) * z) / variance)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        level, width = bracket
        return jnp.where((weights * growth(level)).sum() < 0, level - width, level + width), width / 2

    level = lax.fori_loop(0, _BISECTIONS, halve, (jnp.zeros_like(near), jnp.full_like(near, _REACH / 2)))[0]
    _, growth_slope = jax.jvp(growth, (level,), (jnp.ones_like(level),))
    contraction = jnp.abs(1 + growth_slope)  # what one day leaves of a departure from the level
    rate = -(weights * jnp.log(jnp.maximum(contraction, 1e-6))).sum()
    is_stable = (jnp.abs(level) < _REACH - 1) & (rate > 0)
    variance = near * jnp.exp(level)
    return _Equilibrium(jnp.where(is_stable, variance, jnp.nan), jnp.where(is_stable, rate, jnp.nan))


def days_to_forget(rate: Array) -> Array:
    """The burn-in for a state whose effect decays at this daily rate; NaN if it does not."""
    return jnp.where(rate > 0, jnp.minimum(_FORGETTING / rate, LONGEST_BURN_IN), jnp.nan)


class VolatilityProcess(Process):
    """The losses mₜ + σₜ·Zₜ of a `model` with these `params`, where Z is `innovations`, standardised.

    The stationary variance is sought around `near`.
    Each of the `params` reads as a field too.
    """

    def __init__(self, model: VarianceModel, params: Mapping[str, Array], innovations: Law, near: Array) -> None:
        self.model = model
        self.params = Named(params)
        self.innovations = innovations
        self._near = near

    def __getattr__(self, name: str) -> Array:
        if name not in vars(self).get("params", ()):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        return self.params[name]

    def __repr__(self) -> str:
        params = ", ".join(f"{name}={shown(value)}" for name, value in self.params.items())
        return f"{type(self.model).__name__}Process({params}, innovations={self.innovations!r})"

    @property
    def _recursion(self) -> Recursion:
        return Recursion.of(self.model, self.params)

    def _innovations_with(self, mean: Number, sd: Number) -> Law:
        """The innovations' law, with this mean and standard deviation."""
        factor = sd * lax.rsqrt(self.innovations.variance())
        shift = mean - factor * self.innovations.mean()
        return unchecked(Affine, base=self.innovations, factor=factor, shift=shift, _sign=1)

    @property
    def _equilibrium(self) -> _Equilibrium:
        p, tail = probabilities(jnp.asarray(_LOGITS, self._near.dtype))
        recursion, law, near = lax.stop_gradient((self._recursion, self._innovations_with(0, 1), self._near))
        return _equilibrium_of(recursion, law.quantile_at(p, tail), p * tail / (p * tail).sum(), near)

    def first_state(self) -> State:
        return State(self._recursion.mu, self._equilibrium.variance)

    def next_law(self, state: State) -> Law:
        return self._innovations_with(state.mean, jnp.sqrt(state.variance))

    def step(self, state: State, loss: Array) -> State:
        return self._recursion.after(state, loss - state.mean)

    def burn_in(self) -> Array:
        rate = self._equilibrium.rate
        phi = self._recursion.phi
        if phi is not None:  # the mean may forget more slowly than the variance
            rate = jnp.minimum(rate, -jnp.log(jnp.abs(lax.stop_gradient(phi))))
        return days_to_forget(rate)

    def check(self) -> None:
        """Raise if it is not stationary. The cells of failed fits are NaN already, and do not count."""
        unstable = np.isnan(np.asarray(started(self).days)).reshape(self.batch_shape) & ~np.isnan(self._near)
        if unstable.any():
            at = tuple(np.argwhere(unstable)[0])
            values = (f"{name} {np.broadcast_to(v, unstable.shape)[at]:.6g}" for name, v in self.params.items())
            raise ValueError(
                f"{self.model.method_name} is not stationary at {', '.join(values)}: its variance drifts off to zero "
                "or to infinity, so no path can start in a stationary state"
            )

    def noise_from(self, stream: Stream, shape: Shape) -> Array:
        return self._innovations_with(0, 1).draw_from(stream, shape)

    def advance(self, state: State, noise: Array) -> tuple[State, Array]:
        return self._recursion.advance(state, noise)

    def _shown(self) -> dict[str, Array]:
        return parameters_of(self.innovations) | self.params


def warn_if_far(process: VolatilityProcess, variance: Array) -> None:
    """Warn if the stationary variance is far from the series' own.

    A fit may mistake a slow drift of the volatility for convergence to a level that the series never came near.
    """
    with jax.core.eval_context():
        ratios = np.sqrt(np.asarray(started(process).state.variance) / np.ravel(variance))
    far = (ratios > _FAR) | (ratios < 1 / _FAR)
    if far.any():
        where = f" in column {far.argmax()}, and is far off in {far.sum()} of {far.size}" if far.size > 1 else ""
        warn(
            f"the volatility of the fitted process settles at {ratios[far][0]:.3g} times that of the series{where}"
            "; the fit describes a drift, so stationary paths will not resemble the series"
        )
