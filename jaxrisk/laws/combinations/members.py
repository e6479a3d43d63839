"""The two forms that a finite set of laws may have: a list, or one law whose last batch axis runs over the set."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import Shape, Stream


class Listed(NamedTuple):
    laws: tuple[Law, ...]

    @property
    def size(self) -> int:
        return len(self.laws)

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(*(law.batch_shape for law in self.laws))

    def each(self, fn: Callable[..., Any], *args: Array, batch_shape: Shape = ()) -> Any:
        """`fn(member, *args)` with the members on a new last axis."""
        shape = np.broadcast_shapes(batch_shape, self.batch_shape, *(arg.shape for arg in args))
        results = [fn(law, *(jnp.broadcast_to(arg, shape) for arg in args)) for law in self.laws]
        return jax.tree.map(lambda *leaves: jnp.stack([jnp.broadcast_to(leaf, shape) for leaf in leaves], -1), *results)

    def cumulants(self, centre: Array) -> Callable[[Array], Array]:
        """θ ↦ the members' cumulants, on a new last axis."""
        return Partial(
            lambda fns, theta: jnp.stack(jnp.broadcast_arrays(*(fn(theta) for fn in fns)), -1),
            [law.centred_cumulant(centre) for law in self.laws],
        )

    def affine_map(self, factor: Array, shift: Array) -> tuple[Law, ...]:
        return tuple(law.affine_map(factor, shift) for law in self.laws)

    def with_batch_shape(self, shape: Shape) -> tuple[Law, ...]:
        return tuple(law.with_batch_shape(shape) for law in self.laws)

    def few(self, count: int) -> "Listed":
        """About this many of them. A list is short anyway."""
        return self

    def draw(self, chosen: Array, stream: Stream, shape: Shape, batch_shape: Shape) -> Array:
        """For each draw, one from the member that was `chosen` for it."""
        return lax.select_n(chosen, *(law.draw_from(stream.child(k), shape) for k, law in enumerate(self.laws, 1)))


class Batched(NamedTuple):
    """It has the methods of `Listed`."""

    law: Law

    @property
    def laws(self) -> tuple[Law, ...]:
        return (self.law,)

    @property
    def size(self) -> int:
        return self.law.batch_shape[-1]

    @property
    def batch_shape(self) -> Shape:
        return self.law.batch_shape[:-1]

    def each(self, fn: Callable[..., Any], *args: Array, batch_shape: Shape = ()) -> Any:
        shape = np.broadcast_shapes(self.law.batch_shape, *((*arg.shape, 1) for arg in args))
        results = fn(self.law, *(jnp.broadcast_to(arg[..., None], shape) for arg in args))
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), results)

    def cumulants(self, centre: Array) -> Callable[[Array], Array]:
        return Partial(lambda fn, theta: fn(theta[..., None]), self.law.centred_cumulant(centre[..., None]))

    def affine_map(self, factor: Array, shift: Array) -> Law:
        return self.law.affine_map(*(part[..., None] if part.ndim else part for part in (factor, shift)))

    def with_batch_shape(self, shape: Shape) -> Law:
        return self.law.with_batch_shape((*shape, self.size))

    def few(self, count: int) -> "Batched":
        if self.size <= count:
            return self
        axis, full = len(self.batch_shape), self.with_batch_shape(self.batch_shape)
        return Batched(jax.tree.map(lambda leaf: lax.slice_in_dim(leaf, 0, count, axis=axis), full))

    def draw(self, chosen: Array, stream: Stream, shape: Shape, batch_shape: Shape) -> Array:
        grid = jnp.indices(batch_shape, sparse=True)
        picked = jax.tree.map(lambda leaf: leaf[(*grid, chosen)], self.with_batch_shape(batch_shape))
        return picked.draw_from(stream.child(1), shape)


def members_of(components: Law | Sequence[Law]) -> Listed | Batched:
    return Batched(components) if isinstance(components, Law) else Listed(tuple(components))
