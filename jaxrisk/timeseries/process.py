"""The base class of processes."""

import functools
import math
from collections.abc import Sequence
from typing import Self, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.pytree import Extensible, capability, cast, float_dtype, is_traced, replace
from jaxrisk.core.shortcuts import withdraw
from jaxrisk.core.types import Number, PyTree
from jaxrisk.data.inputs import as_key, as_shape
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import Shape, Stream
from jaxrisk.timeseries.paths import LONGEST_BURN_IN, Paths, started

# The default test of stationarity; see `_memory_of`.
_TRIALS = 32  # pairs of paths
_HEAD_START = 367  # days
_COMPARED_DAYS = 32
_FORGOTTEN = 0.01  # the largest gap that counts as none, in units of a day's change


def _is_law(node: object) -> TypeGuard[Law]:
    return isinstance(node, Law)


class Process(Extensible):
    """A stationary series of losses, given by the law of each day's loss in the state that the days before have left.

    To add one, write `first_state`, `next_law` and `step` for one path, in `jax.numpy`. Attributes that are arrays or
    laws are its parameters, and broadcast to its `batch_shape`; any other is a setting.

    Returns:
        A process to `sample`, or to pass to `replicate` and `power` in the place of a law.

    >>> import jax, jaxrisk as risk
    >>> class Autoregression(risk.Process):
    ...     def __init__(self, phi):
    ...         self.phi = jax.numpy.asarray(phi)
    ...     def first_state(self):
    ...         return 0.0
    ...     def next_law(self, state):
    ...         return risk.Normal(self.phi * state, 1.0)
    ...     def step(self, state, loss):
    ...         return loss
    >>> print(Autoregression([0.0, 0.8]).sample(jax.random.key(0), 100_000).std(0).round(1))
    [1.  1.7]

    Reference:
        Cox (1981), Statistical analysis of time series: some recent developments.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        withdraw(cls, Process, ["next_law", "step"], ["noise_from", "advance", "burn_in", "check"])

    def first_state(self) -> PyTree:
        """Where the burn-in starts: a number, or several in a tuple or a dict."""
        raise NotImplementedError(f"{type(self).__name__} must define first_state(self)")

    def next_law(self, state: PyTree) -> Law:
        """The law of the next loss, which is positive for a loss.

        Args:
            state: what the days before have left.
        """
        raise NotImplementedError(f"{type(self).__name__} must define next_law(self, state)")

    def step(self, state: PyTree, loss: Array) -> PyTree:
        """The state after one more day.

        Args:
            state: that before it.
            loss: the day's.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(self, state, loss)")

    @property
    def batch_shape(self) -> Shape:
        """The shape that the parameters broadcast to."""
        parameters = jax.tree.leaves(self, is_leaf=_is_law)
        return np.broadcast_shapes(*(value.batch_shape if _is_law(value) else jnp.shape(value) for value in parameters))

    def sample(self, key: Array, shape: int | Sequence[int]) -> Array:
        """Independent paths of shape `shape + batch_shape`, each stationary from its first day.

        They are differentiable in the parameters. Concrete parameters that are not stationary raise a `ValueError`, and
        traced ones give NaN.

        Args:
            key: a JAX random key.
            shape: the days; or a shape with the days first, whose further axes are separate paths.
        """
        shape = as_path_shape(shape)
        return _sample(checked_process(self), as_key(key, "sample"), shape=shape)

    @capability
    def burn_in(self) -> Number:
        """The days after which the first state is forgotten: by default 1,000, and at most 32,768."""
        return 1000

    @capability
    def check(self) -> None:
        """Raise if it is not stationary. By default paths from different states must meet under the same noise."""
        days = np.asarray(started(self).days)
        if not np.all(days <= LONGEST_BURN_IN):
            raise ValueError(f"the burn_in() of {type(self).__name__} must be at most {LONGEST_BURN_IN:,} days")
        if not np.all(np.asarray(_memory_of(self)) <= _FORGOTTEN):
            raise ValueError(
                f"{type(self).__name__} explodes, or still remembers its state after {days.max():,.0f} days, so its "
                "paths would not be stationary; if it only forgets slowly, give it a longer burn_in()"
            )

    @capability
    def noise_from(self, stream: Stream, shape: Shape) -> Array:
        """What `advance` makes losses of, with the shape `shape` + the stream's lanes. By default uniform draws."""
        return stream.uniform(shape, float_dtype(self))

    @capability
    def advance(self, state: PyTree, noise: Array) -> tuple[PyTree, Array]:
        """The next state, and the day's loss. By default that is the value exceeded with the chance `noise`."""
        loss = self.next_law(state).isf(noise)
        return self.step(state, loss), loss

    @capability
    def with_batch_shape(self, shape: Shape) -> Self:
        """The same process with `shape` leading in every leaf, ready to be indexed or mapped over."""

        def widened(parameter: Law | Array) -> Law | Array:
            if isinstance(parameter, Law):
                return parameter.with_batch_shape(shape)
            return jnp.broadcast_to(parameter, shape)

        return jax.tree.map(widened, cast(self), is_leaf=_is_law)

    def _shown(self) -> dict[str, Array]:
        """The parameters that may tell the cells of a grid apart."""
        return {name: value for name, value in vars(self).items() if hasattr(value, "shape") and name[0] != "_"}


def as_path_shape(given: int | Sequence[int]) -> Shape:
    shape = as_shape(given)
    if not shape:
        raise ValueError("shape must start with the number of days, such as (1000,)")
    return shape


def shown_parameters(process: Process) -> dict[str, Array]:
    return process._shown()


def checked_process(process: Process) -> Process:
    if not is_traced(process):
        with jax.core.eval_context():  # a concrete process is checked inside a transformation too
            process.check()
    return process


def paths_from(process: Process, stream: Stream, each: int) -> Paths:
    """`each` stationary paths for every cell of the batch. Along the lanes, the cell's index changes fastest."""
    cells = math.prod(process.batch_shape)
    lanes = jnp.arange(each * cells, dtype=jnp.uint32)
    return Paths.of(started(process), (lanes % cells).astype(jnp.int32), stream.fold(0, lanes))


@functools.partial(tuned_jit, static_argnames=("shape",))
def _sample(process: Process, key: Array, shape: Shape) -> Array:
    paths = paths_from(process, Stream.from_key(key), math.prod(shape[1:]))
    _, losses = paths.run(shape[0])
    factors = losses.shape[1:-1]  # none, unless it is a process of several
    return jnp.moveaxis(losses, -1, 1).reshape(shape + process.batch_shape + factors)


@tuned_jit
def _memory_of(process: Process) -> Array:
    """A coupling test: two paths from different states get the same noise, and should meet during the burn-in.

    Returns, for each cell, how far apart their losses still are, in units of a day's change.
    """
    first, second = (paths_from(process, Stream.from_words(jnp.full(2, i, jnp.uint32)), _TRIALS) for i in (0, 1))
    second, _ = second.run(_HEAD_START)  # without a head start, a trend would be the same in both
    second = replace(second, stream=first.stream)
    pair = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), first, second)
    losses = pair.burnt_in().run(_COMPARED_DAYS)[1].reshape(_COMPARED_DAYS, 2, _TRIALS, -1)
    gaps = jnp.abs(losses[:, 0] - losses[:, 1]).mean(0)
    changes = jnp.abs(jnp.diff(losses[:, 0], axis=0)).mean(0)
    return jnp.median(jnp.where(gaps == 0, 0, gaps / changes), 0)
