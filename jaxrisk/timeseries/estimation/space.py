"""Where the fit of a volatility model searches: a box, the parameters at each point of it, and points to start from."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.pytree import Module
from jaxrisk.core.types import Number
from jaxrisk.data.constraints import REAL, Constraint, Interval, as_interval
from jaxrisk.numerics.solvers.newton import minimize
from jaxrisk.numerics.solvers.search import Coordinate
from jaxrisk.reporting.status import Caveat, caveats_where
from jaxrisk.timeseries.recursion import VarianceModel

Parameters: TypeAlias = Mapping[str, Array]

# (omega, alpha, beta) of a long memory, a short one, and the usual one.
_GARCH_STARTS = ((0.005, 0.025, 0.97), (0.5, 0.2, 0.3), (0.05, 0.1, 0.85))
_MOST_GUESSES = 2**13
# The variances and the shocks, in units of the series' own, at which a model's step is compared with GARCH's.
_PROBES = np.array(list(itertools.product((0.5, 1.0, 2.0), (-2.0, -1.0, -0.3, 0.3, 1.0, 2.0)))).T

# The coordinate of a parameter with two finite ends, with one, and with none.
_SHARE = Coordinate(1e-6, 1 - 1e-6, pole=-0.03)
_MULTIPLE = Coordinate(1e-6, np.inf, pole=-0.2)
_SIGNED = Coordinate(-np.inf, np.inf, pole=-100.0)


class SearchSpace(Module):
    """The box in which a fit searches, and the points from which it starts.

    Attributes:
        coordinates: the bounds of each coordinate.
        starts: the starting points, of shape (starts, coordinates), in the order in which they are tried.
        scouts: how many of the starts, counted from the first, are always tried. The others are tried only if one of
            these finds a second maximum that is better than the best so far, or nearly as good, since there may then
            be more. With 1, only the first start is tried; with the number of starts or more, all are. A subclass
            must set it, on the class or on the instance.
    """

    coordinates: tuple[Coordinate, ...]
    starts: Array
    scouts: int

    def parameters(self, point: Array) -> dict[str, Array]:
        """The model's parameters at a point of the box, in the units of the data."""
        raise NotImplementedError

    def log_prior(self, point: Array) -> Array:
        """The default prior's log density in the box, up to a constant.

        A coordinate with two ends is uniform. Any other is Cauchy, whose scale is its largest start, or else 1.
        """
        scales = jnp.maximum(jnp.abs(self.starts).max(0), 1)
        is_open = np.array([math.isinf(high - low) for low, high, _ in self.coordinates])
        return -jnp.where(is_open, jnp.log1p((point / scales) ** 2), 0).sum()

    def caveats(self, point: Array, on_bound: Array) -> Array:
        return caveats_where((on_bound.any(), Caveat.VOLATILITY_ON_BOUND))


class FittableModel(VarianceModel, Protocol):
    """What a fit needs of a `Volatility`. That class documents these, and imports this module."""

    innovations: str
    covariance: str
    known_shape: dict[str, float] | None

    @property
    def constraints(self) -> Mapping[str, Constraint]: ...
    def known_parameters(self) -> Mapping[str, Array | float]: ...
    def search_space(self, variance: Array) -> SearchSpace: ...


class BoxedSpace(SearchSpace):
    """Each parameter is a share of its interval; or, where that has no end, a multiple of its first start."""

    _static = ("coordinates", "scouts", "_intervals")

    def __init__(self, constraints: Mapping[str, Constraint], starts: Sequence[Parameters]) -> None:
        if not starts or any(set(start) != set(constraints) for start in starts):
            raise ValueError(f"starts must return a list of dicts, each with the keys {list(constraints)}")
        self._intervals = tuple((name, as_interval(constraint)) for name, constraint in constraints.items())
        dtype = jnp.result_type(float, *jax.tree.leaves(starts))
        self._origins: list[Array] = []
        self._units: list[Array] = []
        columns, coordinates = [], []
        for name, interval in self._intervals:
            values = lax.stop_gradient(jnp.array([start[name] for start in starts], dtype))
            origin, unit, coordinate = _axis(interval, values[0])
            self._origins.append(jnp.asarray(origin, dtype))
            self._units.append(jnp.asarray(unit, dtype))
            columns.append(jnp.clip((values - origin) / unit, coordinate.low, coordinate.high))
            coordinates.append(coordinate)
        self.coordinates = tuple(coordinates)
        self.starts = jnp.stack(columns, 1)
        self.scouts = len(starts)  # every start is tried

    def parameters(self, point: Array) -> dict[str, Array]:
        axes = zip(self._intervals, self._origins, self._units, point, strict=True)
        return {name: origin + unit * entry for (name, _), origin, unit, entry in axes}


def _axis(interval: Interval, first: Array) -> tuple[float, Number, Coordinate]:
    """A parameter's value at the coordinate zero, its change for each unit, and the coordinate's limits."""
    if interval == REAL:
        return 0.0, jnp.maximum(jnp.abs(first), 0.1), _SIGNED
    if math.isfinite(interval.high - interval.low):
        return interval.low, interval.high - interval.low, _SHARE
    end = interval.low if math.isfinite(interval.low) else interval.high
    return end, first - end, _MULTIPLE


def starts_like_garch(model: FittableModel, variance: Array) -> list[dict[str, Array]]:
    """The parameters under which the model's step comes closest to each of a few GARCH steps. No data is needed.

    The distance is the mean squared log ratio of the two steps at the `_PROBES`. A coarse grid gives a first guess,
    and Newton's method refines it.
    """
    intervals = {name: as_interval(constraint) for name, constraint in model.constraints.items()}
    relative_variances, shocks = _PROBES.astype(variance.dtype)

    def parameters(free: Array) -> dict[str, Array]:
        return {name: interval.constrain(free[i]) for i, (name, interval) in enumerate(intervals.items())}

    def distance(free: Array, model: FittableModel, variance: Array, garch: Array, origin: Array) -> Array:
        params: dict[str, Any] = {**parameters(free), **model.known_parameters()}  # a known one may be a plain float
        stepped = model.step(params, variance * relative_variances, jnp.sqrt(variance) * shocks)
        stepped = jnp.asarray(stepped).astype(variance.dtype)
        wanted = garch[0] + garch[1] * shocks**2 + garch[2] * relative_variances
        # The penalty keeps a parameter that GARCH has no use for inside its interval.
        return (jnp.log(stepped / (variance * wanted)) ** 2).mean() + 1e-7 * ((free - origin) ** 2).sum()

    def guesses(interval: Interval) -> Array:
        """A parameter without an end may be a pure number, a volatility, a variance or, if real, a log variance."""
        if math.isfinite(interval.high - interval.low):
            return jnp.array([-2.0, 0.0, 2.0], variance.dtype)
        sizes = 0.1 * variance ** jnp.array([0, 0.5, 1], variance.dtype)
        if interval != REAL:
            return jnp.log(sizes)
        # An intercept that keeps the log variance where it is, under the largest of the guesses at a persistence.
        return jnp.append(sizes, jax.nn.sigmoid(-2.0) * jnp.log(variance))

    by_parameter = [guesses(interval) for interval in intervals.values()]
    combinations = itertools.product(*(range(len(values)) for values in by_parameter))
    choices = np.array(list(itertools.islice(combinations, _MOST_GUESSES)))
    grid = jnp.stack([values[choices[:, i]] for i, values in enumerate(by_parameter)], 1)

    def closest(garch: Array) -> Array:
        distances = jax.vmap(lambda free: distance(free, model, variance, garch, free))(grid)
        origin = grid[jnp.argmin(jnp.where(jnp.isnan(distances), jnp.inf, distances))]
        return minimize(distance, origin, model, variance, garch, origin).x

    return [parameters(free) for free in lax.map(closest, jnp.asarray(_GARCH_STARTS, variance.dtype))]
