"""A volatility model at the coordinates of its fit."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.kernels import kernel
from jaxrisk.core.pytree import Module, cast
from jaxrisk.core.types import Number
from jaxrisk.data.sample import Sample
from jaxrisk.laws.law import Law
from jaxrisk.numerics.solvers.search import Coordinate
from jaxrisk.numerics.sums import moments_of
from jaxrisk.reporting.status import Caveat, caveats_where
from jaxrisk.timeseries.estimation.space import FittableModel, SearchSpace
from jaxrisk.timeseries.innovations import INNOVATIONS, Innovations
from jaxrisk.timeseries.recursion import MEANS, Recursion

_MEAN_COORDINATES = {"mu": Coordinate(-np.inf, np.inf, pole=-3.0), "phi": Coordinate(-0.999, 0.999, pole=-2.0)}


@kernel
def _mean_and_sd(sample: Sample) -> tuple[Array, Array]:
    return moments_of(sample)[:2]


class Dynamics(Module):
    """Maps the vector `free`, in which the fit searches, to a model's parameters and its recursion.

    The vector holds, in order:

    1. (mu − `centre`)/`unit`, where those are the series' mean and standard deviation;
    2. phi, for an AR(1) mean;
    3. a point of the model's `space`;
    4. the innovations' shape, unless that is known.

    A model without parameters has no `space`, and an empty vector.
    """

    _static = ("innovations",)

    def __init__(
        self, model: FittableModel, space: SearchSpace | None, innovations: Innovations, centre: Array, unit: Array
    ) -> None:
        self.model = model
        self.innovations = innovations
        self.centre = centre
        self.unit = unit
        self.space: Any = space  # None only if nothing is fitted, and then nothing asks for its coordinates

    @classmethod
    def of(cls, model: FittableModel, sample: Sample) -> Self:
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
        return cls(model, None, INNOVATIONS["normal"], centre=jnp.zeros((), dtype), unit=jnp.ones((), dtype))

    @property
    def mean_names(self) -> tuple[str, ...]:
        return MEANS[self.model.mean]

    @property
    def coordinates(self) -> list[Coordinate]:
        mean_coordinates = [_MEAN_COORDINATES[name] for name in self.mean_names]
        return [*mean_coordinates, *self.space.coordinates, *self._shape_coordinates]

    @property
    def known_shape(self) -> dict[str, Array]:
        """The innovations' parameters, if the model was given them."""
        given = self.model.known_shape or {}
        return {name: jnp.asarray(value, self.unit.dtype) for name, value in given.items()}

    @property
    def _shape_coordinates(self) -> tuple[Coordinate, ...]:
        return () if self.model.known_shape else self.innovations.coordinates

    @property
    def _space_slice(self) -> slice:
        return slice(len(self.mean_names), len(self.mean_names) + len(self.space.coordinates))

    def starts(self) -> Array:
        """Of shape (starts, coordinates)."""
        points = self.space.starts
        mean = jnp.zeros((len(points), len(self.mean_names)), points.dtype)
        first_shape = jnp.array(self.innovations.start[: len(self._shape_coordinates)], points.dtype)
        shape = jnp.tile(first_shape, (len(points), 1))
        return jnp.hstack([mean, points, shape])

    def point(self, free: Array) -> Array:
        """The coordinates in the model's own space."""
        return free[self._space_slice]

    def shape(self, free: Array) -> list[Array]:
        """The coordinates of the innovations' shape; none if that is known."""
        return list(free[len(free) - len(self._shape_coordinates) :])

    def _whole_shape(self, shape: list[Array]) -> list[Array]:
        return self.innovations.shape_of(self.known_shape) if self.model.known_shape else shape

    def terms(self, shape: list[Array]) -> list[Array]:
        """What the innovations' density needs, at these coordinates of their shape."""
        return self.innovations.terms(self._whole_shape(shape))

    def _recursion_parameters(self, free: Array) -> dict[str, Array]:
        """The fitted parameters of the mean and of the variance."""
        mean = dict(zip(self.mean_names, free, strict=False)) | {"mu": self.centre + self.unit * free[0]}
        return mean | self.space.parameters(self.point(free))

    def recursion(self, free: Array) -> Recursion:
        """The innovations' shape may be left out of `free`."""
        fitted = {"mu": self.centre} if self.space is None else self._recursion_parameters(free)
        known = {name: jnp.asarray(value, self.unit.dtype) for name, value in self.model.known_parameters().items()}
        return Recursion.of(self.model, fitted | known)

    def fitted(self, free: Array) -> dict[str, Array]:
        """The parameters that move with the coordinates."""
        if self.space is None:
            return {}
        if self.model.known_shape:
            return self._recursion_parameters(free)
        return self._recursion_parameters(free) | self.innovations.parameters(self.shape(free))

    def fitted_vector(self, free: Array) -> Array:
        """The same, in alphabetical order."""
        fitted = self.fitted(free)
        return jnp.stack([fitted[name] for name in sorted(fitted)])

    def law(self, free: Array, mean: Number, sd: Number) -> Law:
        """The innovations' law, moved to this mean and standard deviation."""
        shape = self._whole_shape(self.shape(free))
        return self.innovations.law(jnp.asarray(mean, free.dtype), jnp.asarray(sd, free.dtype), shape)

    def on_bound(self, free: Array) -> Array:
        low, high, _ = np.array(self.coordinates, free.dtype).T
        return (free <= low) | (free >= high)

    def caveats(self, free: Array) -> Array:
        """Notes on the coordinates that are on a bound. The space gives those for its own."""
        in_space = self._space_slice
        on_bound = self.on_bound(free)
        mean_or_shape_on_bound = on_bound[: in_space.start].any() | on_bound[in_space.stop :].any()
        other_caveats = caveats_where((mean_or_shape_on_bound, Caveat.VOLATILITY_ON_BOUND))
        return self.space.caveats(free[in_space], on_bound[in_space]) | other_caveats
