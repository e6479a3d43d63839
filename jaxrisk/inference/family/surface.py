"""The likelihood of a family, in coordinates that stay regular where the family runs into a limiting law."""

from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import derived, replace, unchecked
from jaxrisk.data import padding
from jaxrisk.data.sample import Sample
from jaxrisk.inference.family.coordinates import Coordinates
from jaxrisk.inference.family.likelihood import (
    FamilyLikelihood,
    ParameterEstimate,
    expansion_of_mean,
    log_loss,
    mean_log_loss,
)
from jaxrisk.inference.intervals.surface import LikelihoodSurface
from jaxrisk.laws.families.gev import GEV
from jaxrisk.laws.families.gpd import GPD
from jaxrisk.laws.families.lomax import Lomax
from jaxrisk.laws.law import Law
from jaxrisk.numerics.solvers.expansions import slopes_of_mean_in_data
from jaxrisk.numerics.solvers.sqp_step import Box

FAR = 15.0  # a search ends this far from the top
_FLOORS = {(GEV, "shape"): -0.99, (GPD, "shape"): -0.99}  # below −1 the likelihood has no bound
_GROWS_WITH = {(Lomax, "scale"): "shape"}  # on the way to the limiting law


def _entry(table: dict[tuple[Any, str], Any], family: type[Law], name: str) -> Any:
    return next((table[base, name] for base in family.__mro__ if (base, name) in table), None)


class Regular(Coordinates):
    """A parameter with a ceiling is taken as its reciprocal, in which the likelihood does not flatten out."""

    def _partners(self) -> dict[int, int]:
        partners = {i: _entry(_GROWS_WITH, self.family, name) for i, name in enumerate(self.free)}
        return {i: self.free.index(name) for i, name in partners.items() if name in self.free}

    def constrain(self, free: Any) -> dict[str, Array]:
        entries = [-jnp.log(free[i]) if np.isfinite(top) else free[i] for i, top in enumerate(self.ceilings())]
        for i, partner in self._partners().items():
            entries[i] += entries[partner]
        return super().constrain(entries)  # type: ignore[arg-type]

    def from_fitted(self, free: Array) -> Array:
        entries = [jnp.exp(-free[i]) if np.isfinite(top) else free[i] for i, top in enumerate(self.ceilings())]
        for i, partner in self._partners().items():
            entries[i] -= free[partner]
        return jnp.stack(entries)

    def box(self, top: Array) -> Box:
        # A second derivative in the reciprocal loses the square of the parameter in precision.
        least = np.maximum(np.exp(-self.ceilings()), float(jnp.finfo(top.dtype).eps) ** 0.4).astype(top.dtype)
        floors = np.array([_entry(_FLOORS, self.family, name) or -np.inf for name in self.free], top.dtype)
        capped, floored = np.isfinite(self.ceilings()), np.isfinite(floors)
        low = jnp.where(capped, least, jnp.where(floored, jnp.minimum(floors, top), top - FAR))
        return Box(low, top + FAR, jnp.where(capped, least, np.where(floored, np.inf, FAR).astype(top.dtype)))


class FamilySurface(LikelihoodSurface, padding.ByObservation):
    """It keeps the standardised sample, or a shorter one with the same likelihood, each row of which has a weight."""

    _by_row = ("values", "weights")

    def __init__(self, likelihood: FamilyLikelihood, fit: ParameterEstimate, terms: Any = None) -> None:
        self.coordinates = unchecked(Regular, **vars(likelihood.coordinates))
        short, top = likelihood.shortened(), self.coordinates.from_fitted(cast(Array, fit.free))
        self.values, self.weights = short.values, None if short.is_plain else short.weights
        self.terms = jnp.asarray(likelihood.sample.size if terms is None else terms, top.dtype)
        self.maximum = jnp.where(fit.status == 0, jnp.maximum(top, self.coordinates.box(top).low), jnp.nan)

    def _without_padding(self, spare: int) -> Self:
        return self  # rows without weight do no harm, and with them a later search compiles nothing

    def _with_gaps(self, kept: np.ndarray) -> Self:
        spare = (0, max(len(kept) - len(self.values), 0))
        weights = np.ones_like(self.values) if self.weights is None else self.weights
        return replace(self, values=np.pad(self.values, spare, "edge"), weights=np.pad(weights, spare))

    @derived
    def _sample(self) -> Sample:
        return Sample(self.values, weights=self.weights)

    @derived
    def is_discrete(self) -> bool:
        return self.coordinates.family.is_count

    def box(self) -> Box:
        return self.coordinates.box(self.maximum)

    def law_at(self, x: Array) -> Law:
        return self.coordinates.law(self.coordinates.constrain(x))

    def loss(self, x: Array) -> Array:
        return self.terms * mean_log_loss(x, self.coordinates, self._sample)

    def expansion(self, x: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = expansion_of_mean(x, self.coordinates, self._sample)
        return self.terms * value, self.terms * gradient, self.terms * hessian

    def directions(self) -> Array:
        moved = jax.jacfwd(lambda x: self.coordinates.law_at(x).cdf(self.values))(self.maximum).T
        density = jnp.exp(-log_loss(self.maximum, self.values, self.coordinates))[None]
        return jnp.where(density > 0, -moved / jnp.where(density > 0, density, 1), 0)

    def canonical(self, x: Array, directions: Array) -> Array:
        ones = jnp.ones_like(self.values)
        slopes = jax.jvp(lambda z: log_loss(x, z, self.coordinates), (self.values,), (ones,))[1]
        return self._sample.mean(directions.T * slopes[:, None])

    def canonical_expansion(self, x: Array, directions: Array) -> tuple[Array, Array]:
        return slopes_of_mean_in_data(log_loss, x, self.values, directions, self.weights, self.coordinates)
