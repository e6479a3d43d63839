"""The coordinates in which a family is fitted: unconstrained parameters of standardised data."""

import math
from collections.abc import Callable, Mapping
from typing import Any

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

_MOST_STARTS = 400
_SATURATED = 8  # the logit of a point within 0.03% of an end


class Coordinates(Module):
    """Data x is fitted as z = (x − shift)/factor, so any offset or unit gives the same answer.

    `pinned` holds the parameters of z that are not fitted; the others, `free`, are mapped onto the real line.
    """

    _static = ("family", "free")

    def __init__(self, family: type[Law], sample: Moments, fixed: Mapping[str, Any]) -> None:
        roles = family.constraints
        self.family, self.free = family, tuple(name for name in roles if name not in fixed)
        thresholds = [fixed[name] for name in fixed if roles[name] == "threshold"]
        self.shift = (
            thresholds[0] if thresholds else sample.mean if has_location(roles) else jnp.zeros_like(sample.mean)
        )
        self.factor = jnp.hypot(sample.mean - self.shift, sample.sd) if has_scale(roles) else jnp.ones_like(sample.sd)
        self.pinned = rescale(roles, fixed, -self.shift / self.factor, 1 / self.factor)
        self.pinned |= {name: jnp.zeros_like(self.shift) for name in fixed if roles[name] == "threshold"}

    @property
    def intervals(self) -> list[Interval]:
        return [interval_of(self.family.constraints[name]) for name in self.free]

    def standardise(self, x: Array) -> Array:
        return (x - self.shift) * (1 / self.factor)

    def standardise_moments(self, sample: Moments) -> Moments:
        return Moments(self.standardise(sample.mean), sample.sd / self.factor, sample.higher)

    def constrain(self, free: Array) -> dict[str, Array]:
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
        """For each parameter with a ceiling or a finite interval, whether it has reached that, or all but an end."""
        found = {}
        for i, (name, interval, ceiling) in enumerate(zip(self.free, self.intervals, self.ceilings(), strict=True)):
            if np.isfinite(interval).all():
                found[name] = jnp.abs(free[i]) > _SATURATED
            elif np.isfinite(ceiling):
                found[name] = free[i] >= ceiling.item() - 1e-4
        return found

    def ceilings(self) -> np.ndarray:
        return np.array([np.log(self.family.fit_ceilings.get(name, np.inf)) for name in self.free])

    def roles_hold(self, values: Mapping[str, Array], z: Array) -> Array:
        """Whether the parameters follow an offset and a unit as the constraints claim; a user's family may not."""
        roles, law = self.family.constraints, self.standard_law(values)
        shift, factor = float(has_location(roles)), 1.0 + has_scale(roles)
        moved = unchecked(self.family, **rescale(roles, parameters_of(law), shift, factor))
        holds = jnp.abs(moved.cdf(shift + factor * z) - law.cdf(z)) < 1e-3
        if redefined(self.family) != {"log_prob"}:
            return holds
        # The density may carry a penalty, of which the cdf knows nothing.
        return holds & (jnp.abs(moved.log_prob(shift + factor * z) + math.log(factor) - law.log_prob(z)) < 1e-4)

    def start(self, z: Array, sample: Moments, badness: Callable[[Array], Array]) -> Array:
        """The family's own starting point, or the best of a grid drawn from the standardised data's size."""
        z, sample = lax.stop_gradient((z, sample))
        own = self.family.fit_start(sample)
        if own is not None:
            return self.unconstrain(own)
        size = jnp.hypot(sample.mean, sample.sd)

        def candidates(interval: Interval) -> Array:
            if interval == REAL:
                return jnp.stack(
                    [
                        0 * size,
                        sample.mean,
                        jnp.log(size),
                        z.min() - sample.sd / 4,
                        z.max() + sample.sd / 4,
                        0 * size + 0.2,
                    ]
                )
            if interval == POSITIVE:
                return jnp.log(
                    jnp.stack(
                        [
                            size / size,
                            size / size * 4,
                            sample.sd,
                            1 / size,
                            jnp.abs(z).min() * 0.9,
                            jnp.abs(z).max() * 1.1,
                        ]
                    )
                )
            return jnp.linspace(-2, 3, 6, dtype=z.dtype)

        return _best_on_grid(badness, list(map(candidates, self.intervals)))


def _best_on_grid(badness: Callable[[Array], Array], axes: list[Array]) -> Array:
    """The first point of least finite badness, on a grid of equally long axes. A large grid is thinned."""
    side, dtype = len(axes[0]), axes[0].dtype
    count = side ** len(axes)
    stride = 1 + side * (count // (side * _MOST_STARTS))

    def point_at(number: Array) -> Array:
        return jnp.stack([axis[number // side**k % side] for k, axis in enumerate(axes[::-1])][::-1])

    def visit(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        score = lax.stop_gradient(badness(point_at(i * stride)))
        is_better = jnp.isfinite(score) & (score < best[1])
        return jnp.where(is_better, i, best[0]), jnp.where(is_better, score, best[1])

    first = jnp.int32(0), jnp.asarray(jnp.inf, dtype)
    return point_at(stride * lax.fori_loop(np.int32(0), np.int32(-(-count // stride)), visit, first)[0])


def prepare(
    family: type[Law], sample: Sample, fixed: Mapping[str, Any], highest: int = 2
) -> tuple[Coordinates, Moments, Array]:
    """The coordinates for a sample, its moments up to `highest`, and whether the family can be fitted to it."""
    x, moments = sample.values, moments_of(sample, highest)
    thresholds = {name: x.min() for name, role in family.constraints.items() if role == "threshold"}
    coordinates = Coordinates(family, moments, thresholds | dict(fixed))
    usable = jnp.isfinite(moments.sd) & in_support(family, fixed, x) & ((moments.sd > 0) | (len(coordinates.free) == 1))
    return coordinates, moments, usable
