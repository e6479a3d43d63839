"""The two forms that a finite set of laws may have: a list, or one law whose last batch axis runs over the set."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.core.types import PyTree
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import Shape, Stream


class MemberList(NamedTuple):
    """Laws of any families, which are evaluated one by one."""

    laws: tuple[Law, ...]

    @property
    def size(self) -> int:
        return len(self.laws)

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(*(law.batch_shape for law in self.laws))

    def each(self, fn: Callable[..., PyTree], *args: Array, batch_shape: Shape = ()) -> PyTree:
        """`fn(member, *args)` with the members on a new last axis."""
        shape = np.broadcast_shapes(batch_shape, self.batch_shape, *(arg.shape for arg in args))
        results = [fn(law, *(jnp.broadcast_to(arg, shape) for arg in args)) for law in self.laws]

        def stack(*leaves: Array) -> Array:
            return jnp.stack([jnp.broadcast_to(leaf, shape) for leaf in leaves], -1)

        return jax.tree.map(stack, *results)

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

    def first(self, count: int) -> "MemberList":
        """The first `count` members of a batch. A list is short anyway, and stays whole."""
        return self

    def draw(self, chosen: Array, stream: Stream, shape: Shape, batch_shape: Shape) -> Array:
        """For each draw, one from the member that was `chosen` for it."""
        draws = [law.draw_from(stream.child(k), shape) for k, law in enumerate(self.laws, 1)]  # child 0 chose
        return lax.select_n(chosen, *draws)


class MemberBatch(NamedTuple):
    """One law whose last batch axis runs over the set. It has the methods of `MemberList`."""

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

    def each(self, fn: Callable[..., PyTree], *args: Array, batch_shape: Shape = ()) -> PyTree:
        shape = np.broadcast_shapes(self.law.batch_shape, *((*arg.shape, 1) for arg in args))
        results = fn(self.law, *(jnp.broadcast_to(arg[..., None], shape) for arg in args))
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), results)

    def cumulants(self, centre: Array) -> Callable[[Array], Array]:
        return Partial(lambda fn, theta: fn(theta[..., None]), self.law.centred_cumulant(centre[..., None]))

    def affine_map(self, factor: Array, shift: Array) -> Law:
        if factor.ndim:
            factor = factor[..., None]
        if shift.ndim:
            shift = shift[..., None]
        return self.law.affine_map(factor, shift)

    def with_batch_shape(self, shape: Shape) -> Law:
        return self.law.with_batch_shape((*shape, self.size))

    def first(self, count: int) -> "MemberBatch":
        if self.size <= count:
            return self
        axis = len(self.batch_shape)
        full = self.with_batch_shape(self.batch_shape)
        return MemberBatch(jax.tree.map(lambda leaf: lax.slice_in_dim(leaf, 0, count, axis=axis), full))

    def draw(self, chosen: Array, stream: Stream, shape: Shape, batch_shape: Shape) -> Array:
        grid = jnp.indices(batch_shape, sparse=True)
        picked = jax.tree.map(lambda leaf: leaf[(*grid, chosen)], self.with_batch_shape(batch_shape))
        return picked.draw_from(stream.child(1), shape)


def members_of(components: Law | Sequence[Law]) -> MemberList | MemberBatch:
    if isinstance(components, Law):
        return MemberBatch(components)
    return MemberList(tuple(components))
