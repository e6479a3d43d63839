"""A volatility model at the coordinates of its fit."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.kernels import kernel
from jaxrisk.core.pytree import Module, cast
from jaxrisk.data.sample import Sample
from jaxrisk.laws.law import Law
from jaxrisk.numerics.solvers.search import Coordinate
from jaxrisk.numerics.sums import moments_of
from jaxrisk.reporting.status import Caveat, caveats_where
from jaxrisk.timeseries.estimation.space import SearchSpace
from jaxrisk.timeseries.innovations import INNOVATIONS, Innovations
from jaxrisk.timeseries.recursion import MEANS, Recursion

_OF_MEAN = {"mu": Coordinate(-np.inf, np.inf, pole=-3.0), "phi": Coordinate(-0.999, 0.999, pole=-2.0)}


@kernel
def _mean_and_sd(sample: Sample) -> tuple[Array, Array]:
    return moments_of(sample)[:2]


class Dynamics(Module):
    """The coordinates `free` are mu in `unit`s from `centre`, any phi, the point in `space`, the innovations' shape."""

    _static = ("innovations",)

    def __init__(
        self, model: Any, space: SearchSpace | None, innovations: Innovations, centre: Array, unit: Array
    ) -> None:
        self.model, self.innovations, self.centre, self.unit = model, innovations, centre, unit
        self.space: Any = space

    @classmethod
    def of(cls, model: Any, sample: Sample) -> Self:
        """For a fit to this sample; or, if the model has no parameters, for filtering it about a mean of zero."""
        dtype = sample.values.dtype
        if model.constraints:
            centre, unit = _mean_and_sd(lax.stop_gradient(sample))
            space = cast(lax.stop_gradient(model).search_space(unit**2), dtype)
            return cls(model, space, INNOVATIONS[model.innovations], centre, unit)
        if (model.innovations, model.mean) != ("normal", "constant"):
            raise ValueError(
                f"{type(model).__name__} has no parameters, so nothing is fitted, and neither is Student's df or a mean"
            )
        return cls(model, None, INNOVATIONS["normal"], jnp.zeros((), dtype), jnp.ones((), dtype))

    @property
    def of_mean(self) -> tuple[str, ...]:
        return MEANS[self.model.mean]

    @property
    def coordinates(self) -> list[Coordinate]:
        return [*map(_OF_MEAN.__getitem__, self.of_mean), *self.space.coordinates, *self._shape_coordinates]

    @property
    def known_shape(self) -> dict[str, Array]:
        """The innovations' parameters, if the model was given them."""
        given = self.model.known_shape or {}
        return {name: jnp.asarray(value, self.unit.dtype) for name, value in given.items()}

    @property
    def _shape_coordinates(self) -> tuple[Coordinate, ...]:
        return () if self.model.known_shape else self.innovations.coordinates

    @property
    def _in_space(self) -> slice:
        return slice(len(self.of_mean), len(self.of_mean) + len(self.space.coordinates))

    def starts(self) -> Array:
        """Of shape (starts, coordinates)."""
        own = self.space.starts
        mean = jnp.zeros((len(own), len(self.of_mean)), own.dtype)
        shape = jnp.tile(jnp.array(self.innovations.start[: len(self._shape_coordinates)], own.dtype), (len(own), 1))
        return jnp.hstack([mean, own, shape])

    def shape(self, free: Array) -> list[Array]:
        """The coordinates of the innovations' shape; none if that is known."""
        return list(free[len(free) - len(self._shape_coordinates) :])

    def _whole_shape(self, shape: list[Array]) -> list[Array]:
        return self.innovations.shape_of(self.known_shape) if self.model.known_shape else shape

    def terms(self, shape: list[Array]) -> list[Array]:
        """What the innovations' density needs, at these coordinates of their shape."""
        return self.innovations.terms(self._whole_shape(shape))

    def moving(self, free: Array) -> dict[str, Array]:
        """The fitted parameters of the mean and of the variance."""
        mean = dict(zip(self.of_mean, free, strict=False)) | {"mu": self.centre + self.unit * free[0]}
        return mean | self.space.parameters(free[self._in_space])

    def recursion(self, free: Array) -> Recursion:
        """The innovations' shape may be left out of `free`."""
        moving = {"mu": self.centre} if self.space is None else self.moving(free)
        known = self.model.known_parameters().items()
        return Recursion.of(self.model, moving | {name: jnp.asarray(value, self.unit.dtype) for name, value in known})

    def fitted(self, free: Array) -> dict[str, Array]:
        """The parameters that move with the coordinates."""
        if self.space is None:
            return {}
        if self.model.known_shape:
            return self.moving(free)
        return self.moving(free) | self.innovations.parameters(self.shape(free))

    def fitted_vector(self, free: Array) -> Array:
        """The same, in alphabetical order."""
        fitted = self.fitted(free)
        return jnp.stack([fitted[name] for name in sorted(fitted)])

    def law(self, free: Array, mean: Any, sd: Any) -> Law:
        """The innovations' law, moved to this mean and standard deviation."""
        shape = self._whole_shape(self.shape(free))
        return self.innovations.law(jnp.asarray(mean, free.dtype), jnp.asarray(sd, free.dtype), shape)

    def on_bound(self, free: Array) -> Array:
        low, high, _ = np.array(self.coordinates, free.dtype).T
        return (free <= low) | (free >= high)

    def caveats(self, free: Array) -> Array:
        own, on_bound = self._in_space, self.on_bound(free)
        others = caveats_where((on_bound[: own.start].any() | on_bound[own.stop :].any(), Caveat.VOLATILITY_ON_BOUND))
        return self.space.caveats(free[own], on_bound[own]) | others
