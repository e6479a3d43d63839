"""The base class of the laws of several factors."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import sized_jit, tuned_jit
from jaxrisk.core.contexts import unsharded
from jaxrisk.core.pytree import Module, cast, float_dtype, replace, shown
from jaxrisk.core.types import Data, PyTree
from jaxrisk.data.inputs import as_floats, as_key, as_shape
from jaxrisk.data.labels import by_name, is_pandas
from jaxrisk.laws.joint.ellipse import require_regular
from jaxrisk.laws.joint.noise import Noise
from jaxrisk.numerics.random.streams import Shape, Stream

Result = TypeVar("Result")


class JointLaw(Module):
    """The law of a vector of factors. The axes of its batch lead in its parameters, as in `matmul`."""

    own_axes: ClassVar[dict[str, int]]  # how many last axes of each parameter are over the factors
    matrix_name: ClassVar[str]  # the parameter of shape (..., factors, factors)
    _static = ("names", "_is_diagonal")
    _is_diagonal = False  # whether a vector stands for that matrix
    names: tuple[Hashable, ...] | None  # the factors' labels; static, as they decide how named inputs are ordered

    @property
    def factors(self) -> int:
        """The length of one draw."""
        return getattr(self, self.matrix_name).shape[-1]

    @property
    def batch_shape(self) -> Shape:
        """The shape that the parameters broadcast to, apart from their axes over the factors."""
        return np.broadcast_shapes(*(value.shape[: value.ndim - axes] for value, axes in self._arrays().values()))

    def __repr__(self) -> str:
        parts = (f"{name}={shown(value)}" for name, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(parts)})"

    def _arrays(self) -> dict[str, tuple[Array, int]]:
        """By name, each parameter that is present, with the number of its axes that are over the factors."""
        own_axes = self.own_axes | ({self.matrix_name: 1} if self._is_diagonal else {})
        return {name: (vars(self)[name], axes) for name, axes in own_axes.items() if vars(self)[name] is not None}

    def _check_shapes(self) -> None:
        try:
            self.batch_shape  # noqa: B018
        except ValueError as error:
            raise ValueError(f"the parameters of {type(self).__name__} do not broadcast together: {error}") from None

    def with_batch_shape(self, shape: Shape) -> Self:
        def spread(value: Array, axes: int) -> Array:
            return jnp.broadcast_to(value, shape + (self.factors,) * axes)

        return replace(self, **{name: spread(*entry) for name, entry in self._arrays().items()})

    def in_order(self, values: object, name: str) -> Any:
        # The values in the order of the factors: by name, if both have names, and else as they are.
        if is_pandas(values) and values.ndim == 2:
            return by_name(values.T, self.names, name).T
        return by_name(values, self.names, name)

    def noise(self) -> Noise:
        # Of a law without a batch, as is `log_density`. Parameters that are not allowed give NaN.
        raise NotImplementedError

    def log_density(self, x: Array) -> Array:
        # From shape (factors, draws) to (draws,).
        raise NotImplementedError

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Independent draws of shape `shape + batch_shape + (factors,)`, differentiable in the parameters.

        Args:
            key: a JAX random key.
            shape: the number of draws from each law of the batch, or their shape.
        """
        return _sample(self, as_key(key, "sample"), shape=as_shape(shape))

    def log_prob(self, x: Data) -> Array:
        """The log density. A singular matrix has none.

        Args:
            x: of shape (..., factors); the leading axes broadcast against the batch.

        Returns:
            An array of the shape that those axes and the batch broadcast to.
        """
        points = as_floats(self.in_order(x, "x"), "x")
        if points.shape[-1:] != (self.factors,):
            raise ValueError(f"x must have the law's {self.factors} factors on its last axis, got shape {points.shape}")
        name = f"{self.matrix_name} of {type(self).__name__}"
        require_regular(getattr(self, self.matrix_name), name, self._is_diagonal)
        return _log_prob(self, points)


def over_batch(fn: Callable[..., Result], law: JointLaw, *args: PyTree) -> Result:
    """`fn(law, *args)`, written for a law without a batch. The batch leads in `args` and in the results."""
    for _ in law.batch_shape:
        fn = jax.vmap(fn)
    return fn(jax.tree.map(unsharded, cast(law).with_batch_shape(law.batch_shape)), *args)


@functools.partial(tuned_jit, static_argnames=("shape",))
def _sample(law: JointLaw, key: Array, shape: Shape) -> Array:
    batch = law.batch_shape
    count = math.prod(shape)

    def draws(law: JointLaw, lane: Array) -> Array:
        noise = law.noise()
        stream = Stream.from_key(key).child(lane)
        return noise(stream.normal((noise.dimension, count), float_dtype(law)))

    values = over_batch(draws, law, np.arange(math.prod(batch), dtype=np.uint32).reshape(batch))
    return jnp.moveaxis(values, -1, 0).reshape(*shape, *batch, law.factors)


@sized_jit
def _log_prob(law: JointLaw, x: Array) -> Array:
    law, x = cast((law, x))
    shape = np.broadcast_shapes(x.shape[:-1], law.batch_shape)
    batch = shape[len(shape) - len(law.batch_shape) :]
    points = jnp.broadcast_to(x, (*shape, law.factors)).reshape(-1, *batch, law.factors)
    points = jnp.moveaxis(points, 0, -1)  # to (*batch, factors, draws)
    values = over_batch(lambda law, x: law.log_density(x), law.with_batch_shape(batch), points)
    return jnp.moveaxis(values, -1, 0).reshape(shape)
