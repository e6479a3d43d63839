"""Processes of several factors, and the series of a linear book's losses under one."""

from collections.abc import Hashable, Mapping
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.pytree import cast
from jaxrisk.core.types import Data, Number, PyTree
from jaxrisk.data.constraints import checked
from jaxrisk.data.labels import by_name
from jaxrisk.laws.joint.elliptical import Elliptical
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import Shape, Stream
from jaxrisk.timeseries.process import Process


class _WithoutBatch(Process):
    """One process, whose parameters' axes are over its factors."""

    @property
    def batch_shape(self) -> Shape:
        return ()

    def with_batch_shape(self, shape: Shape) -> Self:
        return cast(self)

    def _shown(self) -> dict[str, Array]:
        return {}


class FactorProcess(_WithoutBatch):
    """Each day gives the changes of several factors, so `sample` has those on a last axis.

    `process @ weights` is the process of the linear book Σ weightsᵢ·changeᵢ, which is a loss if the changes are losses.

    Attributes:
        names: the factors' labels, if they have any.
        levels: where the factors stand on the day of a forecast, if that is known.
    """

    __array_ufunc__ = None  # makes NumPy hand `weights @ process` over to the process

    names: tuple[Hashable, ...] | None
    levels: Array | None

    @property
    def factors(self) -> int:
        raise NotImplementedError

    def next_joint_law(self, state: PyTree) -> Elliptical:
        """The law of the next day's changes."""
        raise NotImplementedError

    def next_law(self, state: PyTree) -> Law:
        raise TypeError("a process of several factors has no single loss; take that of a book, `process @ weights`")

    def __matmul__(self, weights: Data | Mapping[str, float]) -> Process:
        positions = checked(by_name(weights, self.names, "weights"), "weights")
        if positions.shape != (self.factors,):
            raise ValueError(f"weights has shape {positions.shape}, but the process has {self.factors} factors")
        return LinearBook(self, positions)

    __rmatmul__ = __matmul__


class LinearBook(_WithoutBatch):
    """The losses Σ weightsᵢ·changeᵢ. Its state is that of all the factors, and so is its law of the next loss."""

    def __init__(self, process: FactorProcess, weights: Array) -> None:
        self.process = process
        self.weights = weights

    def first_state(self) -> PyTree:
        return self.process.first_state()

    def next_law(self, state: PyTree) -> Law:
        return self.process.next_joint_law(state) @ self.weights

    def step(self, state: PyTree, loss: Array) -> PyTree:
        raise TypeError("the book's loss alone does not tell the next state; step the process of all the factors")

    def burn_in(self) -> Number:
        return self.process.burn_in()

    def check(self) -> None:
        self.process.check()

    def noise_from(self, stream: Stream, shape: Shape) -> Array:
        return self.process.noise_from(stream, shape)

    def advance(self, state: PyTree, noise: Array) -> tuple[PyTree, Array]:
        state, changes = self.process.advance(state, noise)
        return state, jnp.sum(self.weights * changes)
