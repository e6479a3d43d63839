"""A finite set of laws: what mixtures and worst cases share."""

from collections.abc import Callable, Sequence
from typing import Self

from jax import Array

from jaxrisk.core.pytree import replace
from jaxrisk.core.types import Number, PyTree
from jaxrisk.data.inputs import as_parameter
from jaxrisk.laws.combinations.members import MemberBatch, MemberList, members_of
from jaxrisk.laws.guards import bounds_of
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import Shape


class Components(Law):
    """Holds `components`: a tuple of laws, or one law whose last batch axis runs over the set."""

    is_atomless = False
    components: Law | tuple[Law, ...]

    def _set_components(self, components: Law | Sequence[Law]) -> None:
        if isinstance(components, Law):
            if not components.batch_shape:
                raise ValueError("components is a single law; pass a list of laws, or a law with a batch axis")
            self.components = components
        elif isinstance(components, Sequence) and components and all(isinstance(law, Law) for law in components):
            self.components = tuple(components)
        else:
            raise TypeError(f"components must be a list of laws, or a law with a batch axis; got {components!r}")
        for law in self._members.laws:
            if not law.is_single_law:
                raise TypeError(f"{type(law).__name__} is itself a set of laws, so it cannot be a component")

    @property
    def _members(self) -> MemberList | MemberBatch:
        return members_of(self.components)

    @property
    def batch_shape(self) -> Shape:
        return self._members.batch_shape

    def _each(self, fn: Callable[..., PyTree], *args: Array) -> PyTree:
        """`fn(component, *args)` with the components on a new last axis."""
        return self._members.each(fn, *args, batch_shape=self.batch_shape)

    def affine_map(self, factor: Number, shift: Number) -> Law:
        factors = as_parameter(factor, "a law's factor")
        shifts = as_parameter(shift, "a law's shift")
        return replace(self, components=self._members.affine_map(factors, shifts))

    def support(self) -> tuple[Number, Number]:
        low, high = self._each(bounds_of)
        return low.min(-1), high.max(-1)

    def interior_point(self) -> Array:
        return self._each(lambda law: law.interior_point())[..., 0]

    def valid_lanes(self) -> Array | bool:
        return self._each(lambda law: law.valid_lanes()).all(-1)

    def with_batch_shape(self, shape: Shape) -> Self:
        return replace(self, components=self._members.with_batch_shape(shape))
