"""The likelihood of a family, in coordinates that stay regular where the family runs into a limiting law."""

from collections.abc import Sequence
from typing import Self, TypeVar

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

FAR = 15.0  # a search ends this far from the maximum, in each coordinate
# Lower bounds on parameters. Below a shape of −1 the likelihood has no bound.
_FLOORS: dict[tuple[type, str], float] = {(GEV, "shape"): -0.99, (GPD, "shape"): -0.99}
# A parameter that grows in proportion to another, on the way to the limiting law.
_GROWS_WITH: dict[tuple[type, str], str] = {(Lomax, "scale"): "shape"}

T = TypeVar("T")


def _inherited(table: dict[tuple[type, str], T], family: type[Law], name: str) -> T | None:
    """The table's entry for this parameter of the family, or of its nearest base class that has one."""
    return next((table[base, name] for base in family.__mro__ if (base, name) in table), None)


class Regular(Coordinates):
    """The coordinates for likelihood intervals, in which the likelihood does not flatten out towards a limiting law.

    A parameter with a ceiling, such as Student's degrees of freedom, is taken as its reciprocal. One that grows with
    it is taken as the logarithm of its ratio to it.
    """

    def _partners(self) -> dict[int, int]:
        """The index of each coordinate that grows with another, and the index of that other."""
        partners = {i: _inherited(_GROWS_WITH, self.family, name) for i, name in enumerate(self.free)}
        return {i: self.free.index(name) for i, name in partners.items() if name in self.free}

    def constrain(self, free: Array | Sequence[Array]) -> dict[str, Array]:
        capped = np.isfinite(self.ceilings())
        entries = [-jnp.log(free[i]) if is_capped else free[i] for i, is_capped in enumerate(capped)]
        for i, partner in self._partners().items():
            entries[i] += entries[partner]
        return super().constrain(entries)

    def from_fitted(self, free: Array) -> Array:
        """A point in the fit's `Coordinates`, in these."""
        capped = np.isfinite(self.ceilings())
        entries = [jnp.exp(-free[i]) if is_capped else free[i] for i, is_capped in enumerate(capped)]
        for i, partner in self._partners().items():
            entries[i] -= free[partner]
        return jnp.stack(entries)

    def box(self, maximum: Array) -> Box:
        """The bounds of a search that starts at the `maximum`."""
        dtype = maximum.dtype
        # A second derivative in the reciprocal loses the square of the parameter in precision.
        least_reciprocal = np.maximum(np.exp(-self.ceilings()), float(jnp.finfo(dtype).eps) ** 0.4).astype(dtype)
        floors = np.array([_inherited(_FLOORS, self.family, name) or -np.inf for name in self.free], dtype)
        capped = np.isfinite(self.ceilings())
        floored = np.isfinite(floors)
        low = jnp.where(capped, least_reciprocal, jnp.where(floored, jnp.minimum(floors, maximum), maximum - FAR))
        high = maximum + FAR
        reach = jnp.where(capped, least_reciprocal, np.where(floored, np.inf, FAR).astype(dtype))
        return Box(low, high, reach)


class FamilySurface(LikelihoodSurface, padding.ByObservation):
    """A family's likelihood around its maximum.

    It keeps the standardised sample, or a shorter one with the same likelihood, each row of which has a weight.
    """

    _by_row = ("values", "weights")

    def __init__(self, likelihood: FamilyLikelihood, fit: ParameterEstimate, terms: int | Array | None = None) -> None:
        assert fit.free is not None
        self.coordinates = unchecked(Regular, **vars(likelihood.coordinates))
        short = likelihood.shortened()
        maximum = self.coordinates.from_fitted(fit.free)
        self.values = short.values
        self.weights = None if short.is_plain else short.weights
        self.terms = jnp.asarray(likelihood.sample.size if terms is None else terms, maximum.dtype)
        self.maximum = jnp.where(fit.status == 0, jnp.maximum(maximum, self.coordinates.box(maximum).low), jnp.nan)

    def _without_padding(self, padding_rows: int) -> Self:
        return self  # rows without weight do no harm, and with them a later search compiles nothing

    def _with_gaps(self, kept: np.ndarray) -> Self:
        widths = (0, max(len(kept) - len(self.values), 0))
        weights = np.ones_like(self.values) if self.weights is None else self.weights
        return replace(self, values=np.pad(self.values, widths, "edge"), weights=np.pad(weights, widths))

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
        """The ancillary directions −(∂F/∂θ)/f, in which each observation moves if its cdf F is held.

        Fraser, Reid and Wu (1999), A simple general formula for tail probabilities for frequentist and Bayesian
        inference.
        """
        # `coordinates.law_at` is the law of the standardised `values`; `self.law_at` is in the units of the data.
        cdf_slopes = jax.jacfwd(lambda x: self.coordinates.law_at(x).cdf(self.values))(self.maximum).T
        density = jnp.exp(-log_loss(self.maximum, self.values, self.coordinates))[None]
        return jnp.where(density > 0, -cdf_slopes / jnp.where(density > 0, density, 1), 0)

    def canonical(self, x: Array, directions: Array) -> Array:
        ones = jnp.ones_like(self.values)
        slopes = jax.jvp(lambda z: log_loss(x, z, self.coordinates), (self.values,), (ones,))[1]
        return self._sample.mean(directions.T * slopes[:, None])

    def canonical_expansion(self, x: Array, directions: Array) -> tuple[Array, Array]:
        return slopes_of_mean_in_data(log_loss, x, self.values, directions, self.weights, self.coordinates)
