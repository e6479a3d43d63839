"""A fitted DCC model as a stationary process."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core.pytree import shown
from jaxrisk.factors.dcc.likelihood import Parameters
from jaxrisk.factors.dcc.paths import after_day, correlated, joint_law
from jaxrisk.laws.joint.elliptical import Elliptical
from jaxrisk.numerics.random.streams import Shape, Stream
from jaxrisk.timeseries.factor_process import FactorProcess
from jaxrisk.timeseries.process import Process
from jaxrisk.timeseries.recursion import State
from jaxrisk.timeseries.volatility_process import days_to_forget


class _State(NamedTuple):
    margins: State  # with an entry for each factor
    matrix: Array  # Q


class DCCProcess(FactorProcess):
    """Each factor follows its own process among the `margins`, whose innovations have DCC's joint law."""

    _static = ("names",)

    def __init__(
        self,
        margins: Process,
        parameters: Parameters,
        target: Array,
        levels: Array | None,
        names: tuple[Hashable, ...] | None,
    ) -> None:
        self.margins = margins.with_batch_shape(margins.batch_shape)
        self.a, self.b, self.df = parameters
        self.target = target
        self.levels = levels
        self.names = names

    def __repr__(self) -> str:
        df = "" if self.df is None else f", df={shown(self.df)}"
        return f"DCCProcess(a={shown(self.a)}, b={shown(self.b)}{df}, factors={self.factors})"

    @property
    def factors(self) -> int:
        return self.target.shape[-1]

    def first_state(self) -> _State:
        return _State(jax.vmap(lambda margin: margin.first_state())(self.margins), self.target)

    def next_joint_law(self, state: _State) -> Elliptical:
        return joint_law(state.margins.mean, jnp.sqrt(state.margins.variance), state.matrix, self.df)

    def step(self, state: _State, loss: Array) -> _State:
        return self._after(state, (loss - state.margins.mean) * lax.rsqrt(state.margins.variance))[0]

    def _after(self, state: _State, z: Array) -> tuple[_State, Array]:
        """The next state, and the day's changes, for these standardised residuals."""
        margins, changes = jax.vmap(lambda margin, *args: margin.advance(*args))(self.margins, state.margins, z)
        matrix = after_day(Parameters(self.a, self.b, self.df), self.target, state.matrix, z)
        return _State(margins, matrix), changes

    def burn_in(self) -> Array:
        of_margins = jax.vmap(lambda margin: margin.burn_in())(self.margins)
        return jnp.maximum(of_margins.max(), days_to_forget(-jnp.log(lax.stop_gradient(self.a + self.b))))

    def check(self) -> None:
        self.margins.check()

    def noise_from(self, stream: Stream, shape: Shape) -> Array:
        """Shocks with unit covariance, with the factors after `shape`."""
        z = stream.child(0).normal((*shape, self.factors), self.target.dtype)
        if self.df is None:
            return z
        df = lax.broadcast_to_rank(self.df, z.ndim)
        return z * jnp.sqrt((df - 2) / 2 / stream.child(1).gamma(self.df / 2, (*shape, 1)))

    def advance(self, state: _State, noise: Array) -> tuple[_State, Array]:
        return self._after(state, correlated(state.matrix, noise))
