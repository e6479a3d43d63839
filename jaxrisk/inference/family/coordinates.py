"""The coordinates in which a family is fitted: unconstrained parameters of standardised data."""

import math
from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.pytree import Module, unchecked
from jaxrisk.data.constraints import POSITIVE, REAL, Interval
from jaxrisk.data.sample import Sample
from jaxrisk.inference.family.checks import in_support
from jaxrisk.laws.law import Law
from jaxrisk.laws.parameters import has_location, has_scale, interval_of, parameters_of, rescale, vector_of
from jaxrisk.laws.subclasses import redefined
from jaxrisk.numerics.sums import Moments, moments_of

_MOST_STARTS = 400  # points of the grid that are tried for a start
_SATURATED = 8  # the logit of a point within 0.03% of an end


class Coordinates(Module):
    """Data x is fitted as z = (x − shift)/factor, so any offset or unit gives the same answer.

    `pinned` holds the parameters of z that are not fitted. The others are named in `free`, and each is mapped onto the
    real line. In the methods, `free` is a vector of those real numbers, and `values` the same parameters by name.
    """

    _static = ("family", "free")

    def __init__(self, family: type[Law], sample: Moments, fixed: Mapping[str, Array]) -> None:
        roles = family.constraints
        self.family = family
        self.free = tuple(name for name in roles if name not in fixed)
        thresholds = [fixed[name] for name in fixed if roles[name] == "threshold"]
        if thresholds:
            self.shift = thresholds[0]
        elif has_location(roles):
            self.shift = sample.mean
        else:
            self.shift = jnp.zeros_like(sample.mean)
        if has_scale(roles):
            self.factor = jnp.hypot(sample.mean - self.shift, sample.sd)  # the root mean square about the shift
        else:
            self.factor = jnp.ones_like(sample.sd)
        self.pinned = rescale(roles, fixed, -self.shift / self.factor, 1 / self.factor)
        self.pinned |= {name: jnp.zeros_like(self.shift) for name in fixed if roles[name] == "threshold"}

    @property
    def intervals(self) -> list[Interval]:
        return [interval_of(self.family.constraints[name]) for name in self.free]

    def standardise(self, x: Array) -> Array:
        return (x - self.shift) * (1 / self.factor)

    def standardise_moments(self, sample: Moments) -> Moments:
        return Moments(self.standardise(sample.mean), sample.sd / self.factor, sample.higher)

    def constrain(self, free: Array | Sequence[Array]) -> dict[str, Array]:
        return {
            name: interval.constrain(free[i])
            for i, (name, interval) in enumerate(zip(self.free, self.intervals, strict=True))
        }

    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        return jnp.stack(
            [interval.unconstrain(values[name]) for name, interval in zip(self.free, self.intervals, strict=True)]
        )

    def standard_law(self, values: Mapping[str, Array]) -> Law:
        merged = dict(values) | self.pinned
        return unchecked(self.family, **{name: merged[name] for name in self.family.constraints})

    def law_at(self, free: Array) -> Law:
        """The law of the standardised data."""
        return self.standard_law(self.constrain(free))

    def law(self, values: Mapping[str, Array]) -> Law:
        """The law in the caller's units."""
        standard = parameters_of(self.standard_law(values))
        return unchecked(self.family, **rescale(self.family.constraints, standard, self.shift, self.factor))

    def vector(self, values: Mapping[str, Array]) -> Array:
        """All parameters in the caller's units, in the family's order."""
        return vector_of(self.law(values))

    def unit_fits(self) -> Array:
        """Whether the square of the caller's unit is safe from overflowing and from vanishing."""
        return jnp.abs(jnp.log(self.factor)) < 0.4 * np.log(jnp.finfo(self.factor.dtype).max).item()

    def in_range(self, covariance: Array) -> Array:
        """NaN in place of a covariance in the caller's units, unless `unit_fits`."""
        return jnp.where(self.unit_fits(), covariance, jnp.nan)

    def on_bound(self, free: Array) -> dict[str, Array]:
        """For each parameter with a ceiling, whether it has reached it; with a finite interval, whether near an end."""
        flags = {}
        for i, (name, interval, ceiling) in enumerate(zip(self.free, self.intervals, self.ceilings(), strict=True)):
            if np.isfinite(interval).all():
                flags[name] = jnp.abs(free[i]) > _SATURATED
            elif np.isfinite(ceiling):
                flags[name] = free[i] >= ceiling.item() - 1e-4
        return flags

    def ceilings(self) -> np.ndarray:
        """The upper bound of each coordinate: the logarithm of the family's ceiling on that parameter, or inf."""
        return np.array([np.log(self.family.fit_ceilings.get(name, np.inf)) for name in self.free])

    def roles_hold(self, values: Mapping[str, Array], z: Array) -> Array:
        """Whether the parameters follow an offset and a unit as the constraints claim; a user's family may not.

        The test shifts the law by one and doubles it, as far as its roles allow, and compares the cdf at the point `z`.
        """
        roles = self.family.constraints
        law = self.standard_law(values)
        shift = 1.0 if has_location(roles) else 0.0
        factor = 2.0 if has_scale(roles) else 1.0
        moved = unchecked(self.family, **rescale(roles, parameters_of(law), shift, factor))
        holds = jnp.abs(moved.cdf(shift + factor * z) - law.cdf(z)) < 1e-3
        if redefined(self.family) != {"log_prob"}:
            return holds
        # A subclass that replaces the density alone may have added a penalty, which the cdf does not show.
        return holds & (jnp.abs(moved.log_prob(shift + factor * z) + math.log(factor) - law.log_prob(z)) < 1e-4)

    def start(self, z: Array, sample: Moments, loss: Callable[[Array], Array]) -> Array:
        """The family's own starting point, or else the point of least `loss` on a grid that is scaled to the data."""
        z, sample = lax.stop_gradient((z, sample))
        family_start = self.family.fit_start(sample)
        if family_start is not None:
            return self.unconstrain(family_start)
        size = jnp.hypot(sample.mean, sample.sd)

        def candidates(interval: Interval) -> Array:
            """Six coordinates to try. `0 * size` and `size / size` are zero and one with the data's type."""
            if interval == REAL:
                central = [0 * size, sample.mean, jnp.log(size)]
                beyond_the_data = [z.min() - sample.sd / 4, z.max() + sample.sd / 4]
                return jnp.stack([*central, *beyond_the_data, 0 * size + 0.2])
            if interval == POSITIVE:
                shapes = [size / size, size / size * 4]
                scale_and_rate = [sample.sd, 1 / size]
                beyond_the_data = [jnp.abs(z).min() * 0.9, jnp.abs(z).max() * 1.1]
                return jnp.log(jnp.stack([*shapes, *scale_and_rate, *beyond_the_data]))
            return jnp.linspace(-2, 3, 6, dtype=z.dtype)

        return _best_on_grid(loss, [candidates(interval) for interval in self.intervals])


def _best_on_grid(loss: Callable[[Array], Array], axes: list[Array]) -> Array:
    """Grid search: the first point of least finite loss, on a grid of equally long axes. A large grid is thinned."""
    side = len(axes[0])
    count = side ** len(axes)
    # One more than a multiple of the side, so that the thinned grid still takes every value of the last axis.
    spacing = 1 + side * (count // (side * _MOST_STARTS))

    def point_at(number: Array) -> Array:
        """The digits of its number, in base `side`, pick a value on each axis."""
        last_axis_first = [axis[number // side**k % side] for k, axis in enumerate(axes[::-1])]
        return jnp.stack(last_axis_first[::-1])

    def visit(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        best_i, least_loss = best
        value = lax.stop_gradient(loss(point_at(i * spacing)))
        is_better = jnp.isfinite(value) & (value < least_loss)
        return jnp.where(is_better, i, best_i), jnp.where(is_better, value, least_loss)

    visits = -(-count // spacing)  # rounded up
    first = jnp.int32(0), jnp.asarray(jnp.inf, axes[0].dtype)
    best_i, _ = lax.fori_loop(np.int32(0), np.int32(visits), visit, first)
    return point_at(spacing * best_i)


def prepare(
    family: type[Law], sample: Sample, fixed: Mapping[str, Array], highest: int = 2
) -> tuple[Coordinates, Moments, Array]:
    """The coordinates for a sample, its moments up to `highest`, and whether the family can be fitted to it."""
    x = sample.values
    moments = moments_of(sample, highest)
    thresholds = {name: x.min() for name, role in family.constraints.items() if role == "threshold"}
    coordinates = Coordinates(family, moments, thresholds | dict(fixed))
    is_possible = jnp.isfinite(moments.sd) & in_support(family, fixed, x)
    is_identified = (moments.sd > 0) | (len(coordinates.free) == 1)  # constant data can settle only one parameter
    return coordinates, moments, is_possible & is_identified
