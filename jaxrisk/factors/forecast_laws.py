"""The laws of the factors' changes from today on: along paths, and in total over a horizon.

Each kind holds several laws, as a pytree with one law for each entry of its leaves' last axis. They may be the draws of
a posterior, or the laws at plausible parameters.
"""

from typing import Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import Module, float_dtype
from jaxrisk.data.sample import Sample
from jaxrisk.laws.families.normal import normal_sf
from jaxrisk.laws.joint.noise import NoiseLike
from jaxrisk.numerics.random.streams import Stream

Laws = TypeVar("Laws")


class ForecastLaws(Protocol):
    """Laws of the total change over a horizon."""

    def draw(self, stream: Stream, count: int) -> Array:
        """Changes of shape (factors, count), from a single law or from `count` laws."""

    def noise(self) -> NoiseLike:
        """The equal mixture of the laws as a function of standard normal numbers."""


class PathLaws(Protocol):
    """Laws of each day's change, given the days before."""

    def collapsed_on(self, changes: Sample) -> Array:
        """Whether ties in the past `changes` have shrunk a factor's scale to nearly nothing."""

    def over(self, days: int) -> ForecastLaws:
        """The laws of the total change over so many days."""

    def numbers_per_day(self, days: int) -> int:
        """How many standard normal numbers each day takes, on a path of that length."""

    def paths(self, z: Array) -> Array:
        """From those numbers, (days, numbers, draws), to changes (days, factors, draws); by one law, or one each."""


def count_of(laws: object) -> int:
    return jax.tree.leaves(laws)[0].shape[-1]


def evenly_spaced(laws: Laws, count: int) -> Laws:
    """`count` of the laws, evenly spread and in order; each is repeated if there are fewer. A single one stays so."""
    available = count_of(laws)
    if available in (1, count):
        return laws
    chosen = ((np.arange(count) + 0.5) * (available / count)).astype(np.int32)
    return jax.tree.map(lambda leaf: leaf[..., chosen], laws)


def chosen_by_last_row(laws: Laws, z: Array) -> tuple[Laws, Array]:
    """A law for each column of standard normal `z`, and the rows that are left. A single law takes no row."""
    count = count_of(laws)
    if count == 1:
        return laws, z
    chosen = jnp.minimum(normal_sf(z[-1]) * count, count - 1).astype(jnp.int32)
    return jax.tree.map(lambda leaf: leaf[..., chosen], laws), z[:-1]


def only(laws: Laws) -> Laws:
    """A single law, without the last axis."""
    return jax.tree.map(lambda leaf: leaf[..., 0], laws)


def alone(law: Laws) -> Laws:
    """The inverse of `only`."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], law)


def draw_paths(laws: PathLaws, stream: Stream, days: int, count: int) -> Array:
    """Of shape (days, factors, count). A path keeps its law throughout, as it would keep its true parameters."""
    z = stream.normal((days, laws.numbers_per_day(days), count), float_dtype(laws))
    return evenly_spaced(laws, count).paths(z)


class Total(Module):
    """`ForecastLaws` of the sum along paths of so many `days`; and their `noise`, which takes the days in turn."""

    _static = ("days",)

    def __init__(self, laws: PathLaws, days: int) -> None:
        self.laws = laws
        self.days = days

    def draw(self, stream: Stream, count: int) -> Array:
        return draw_paths(self.laws, stream, self.days, count).sum(0)

    def noise(self) -> Self:
        return self

    def tabulated(self) -> Self:
        return self

    @property
    def dimension(self) -> int:
        for_choice_of_law = int(count_of(self.laws) > 1)
        return self.days * self.laws.numbers_per_day(self.days) + for_choice_of_law

    def __call__(self, z: Array) -> Array:
        laws, z = chosen_by_last_row(self.laws, z)
        return laws.paths(z.reshape(self.days, -1, z.shape[-1])).sum(0)
