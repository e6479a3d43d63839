"""The part of `Law` that its own helpers use. They cannot name the class, because its module imports them."""

from collections.abc import Mapping
from typing import ClassVar, Protocol, Self, TypeVar

from jax import Array

from jaxrisk.core.types import Number
from jaxrisk.data.constraints import Constraint
from jaxrisk.numerics.random.streams import Shape


class LawLike(Protocol):
    """`Law` documents each member."""

    constraints: ClassVar[Mapping[str, Constraint]]
    is_atomless: ClassVar[bool]
    is_count: ClassVar[bool]

    @property
    def batch_shape(self) -> Shape: ...

    @property
    def may_end_in_atoms(self) -> bool: ...

    def support(self) -> tuple[Number, Number]: ...

    def log_prob(self, x: Array) -> Array: ...

    def cdf(self, x: Array) -> Array: ...

    def sf(self, x: Array) -> Array: ...

    def quantile(self, p: Array) -> Array: ...

    def isf(self, p: Array) -> Array: ...

    def mean(self) -> Array: ...

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]: ...

    def quantile_at(self, p: Array, tail: Array) -> Array: ...

    def quantile_guess(self, p: Array, tail: Array) -> Array: ...

    def as_scenarios(self) -> "LawLike | None": ...

    def centre_and_spread(self) -> tuple[Array, Array]: ...

    def interior_point(self) -> Array: ...

    def valid_lanes(self) -> Array | bool: ...

    def with_batch_shape(self, shape: Shape) -> Self: ...


LawT = TypeVar("LawT", bound=LawLike)
