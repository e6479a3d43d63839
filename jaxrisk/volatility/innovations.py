"""The laws of a volatility model's innovations, with mean zero and unit variance, as its likelihood needs them.

Minus the log density of z is `kernel(z², shape) + constant(shape)`. The entries of `shape` may have trailing lanes.
"""

from collections.abc import Sequence
from typing import Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.pytree import unchecked
from jaxrisk.laws.families.normal import Normal
from jaxrisk.laws.families.student import StudentT
from jaxrisk.laws.law import Law
from jaxrisk.numerics.solvers.search import Coordinate
from jaxrisk.numerics.special.elementary import log1p
from jaxrisk.numerics.special.functions import LOG_ROOT_TWO_PI, student_log_constant

Shape = Sequence[Array]


class Innovations(Protocol):
    coordinates: tuple[Coordinate, ...]  # of the shape
    start: tuple[float, ...]

    def kernel(self, square: Array, shape: Shape) -> Array: ...

    def constant(self, shape: Shape) -> ArrayLike: ...

    def parameters(self, shape: Shape) -> dict[str, Array]:
        """The shape as it is reported."""

    def law(self, mean: Array, sd: Array, shape: Shape) -> Law: ...

    def information(self, shape: Shape) -> tuple[ArrayLike, list[list[ArrayLike]]]:
        """One draw's information on the mean, and its matrix on (log variance, *shape). It only steers the search."""


class NormalInnovations:
    coordinates: tuple[Coordinate, ...] = ()
    start: tuple[float, ...] = ()

    def kernel(self, square: Array, shape: Shape) -> Array:
        return 0.5 * square

    def constant(self, shape: Shape) -> ArrayLike:
        return LOG_ROOT_TWO_PI

    def parameters(self, shape: Shape) -> dict[str, Array]:
        return {}

    def law(self, mean: Array, sd: Array, shape: Shape) -> Law:
        return unchecked(Normal, loc=mean, scale=sd)

    def information(self, shape: Shape) -> tuple[ArrayLike, list[list[ArrayLike]]]:
        return 1.0, [[0.5]]


class StudentInnovations:
    """The shape is 1/df."""

    coordinates: tuple[Coordinate, ...] = (Coordinate(1 / 500, 1 / 2.05, pole=0.55),)
    start: tuple[float, ...] = (1 / 6,)

    def kernel(self, square: Array, shape: Shape) -> Array:
        return (0.5 + 0.5 / shape[0]) * log1p(square * (shape[0] / (1 - 2 * shape[0])))

    def constant(self, shape: Shape) -> ArrayLike:
        return 0.5 * log1p(-2 * shape[0]) - student_log_constant(1 / shape[0])

    def parameters(self, shape: Shape) -> dict[str, Array]:
        return {"df": 1 / shape[0]}

    def law(self, mean: Array, sd: Array, shape: Shape) -> Law:
        return unchecked(StudentT, df=1 / shape[0], loc=mean, scale=sd * jnp.sqrt(1 - 2 * shape[0]))

    def information(self, shape: Shape) -> tuple[ArrayLike, list[list[ArrayLike]]]:
        # First on the log of the squared scale, which is variance·(1 − 2/df). `tails` is a rational function within
        # 1% of the exact difference of trigammas.
        (inverse,) = shape
        scale, cross = 0.5 / (1 + 3 * inverse), 1 / ((1 + inverse) * (1 + 3 * inverse))
        tails, drift = 3.5 / (1 + inverse * (26 / 7 + 2.9 * inverse)), -2 / (1 - 2 * inverse)
        mixed = cross + drift * scale
        return 2 * scale * (1 + inverse) / (1 - 2 * inverse), [[scale, mixed], [mixed, tails + drift * (cross + mixed)]]


INNOVATIONS: dict[str, Innovations] = {"normal": NormalInnovations(), "student": StudentInnovations()}
