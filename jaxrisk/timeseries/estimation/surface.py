"""The likelihood of a volatility model around its maximum, for profile-likelihood intervals."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.derivatives import with_jacobian
from jaxrisk.core.pytree import derived, replace
from jaxrisk.data import padding
from jaxrisk.data.sample import Sample
from jaxrisk.inference.family.surface import FAR
from jaxrisk.inference.intervals.surface import LikelihoodSurface
from jaxrisk.laws.law import Law
from jaxrisk.numerics import matrices
from jaxrisk.numerics.solvers.sqp_step import Box
from jaxrisk.timeseries.estimation import scoring
from jaxrisk.timeseries.estimation.dynamics import Dynamics
from jaxrisk.timeseries.estimation.likelihood import VolatilityLikelihood


class VolatilitySurface(LikelihoodSurface, padding.ByObservation):
    """The likelihood of a series, with the next day's law at each point."""

    _by_row = ("values", "present")

    def __init__(self, dynamics: Dynamics, maximum: Array, sample: Sample) -> None:
        self.dynamics = dynamics
        self.maximum = maximum
        self.values = sample.values
        self.present = sample.present if sample.is_padded else None

    def _without_padding(self, padding_rows: int) -> Self:
        return self  # keeping the padding lets a later search reuse its compiled program

    def _with_gaps(self, kept: np.ndarray) -> Self:
        pad_width = (0, max(len(kept) - len(self.values), 0))
        present = np.ones(len(self.values), bool) if self.present is None else self.present
        return replace(self, values=np.pad(self.values, pad_width, "edge"), present=np.pad(present, pad_width))

    @derived
    def _sample(self) -> Sample:
        return Sample(self.values, self.present)

    @derived
    def terms(self) -> int | Array:
        return self._sample.size

    def box(self) -> Box:
        low, high, _ = np.array(self.dynamics.coordinates, self.maximum.dtype).T
        far = FAR * (1 + jnp.abs(self.maximum))
        return Box(jnp.maximum(low, self.maximum - far), jnp.minimum(high, self.maximum + far), jnp.zeros_like(far))

    def law_at(self, x: Array) -> Law:
        mean, variance = self.dynamics.recursion(x).states(self._sample)[1]
        return self.dynamics.law(x, mean, jnp.sqrt(variance))

    def loss(self, x: Array) -> Array:
        return -self._sample.masked(VolatilityLikelihood(self.dynamics, self._sample).log_densities(x)).sum()

    def expansion(self, x: Array) -> tuple[Array, Array, Array]:
        value, gradient, _ = scoring.expansion(x, self.dynamics, self._sample)
        hessian = scoring.observed_information(x, self.dynamics, self._sample)
        return self.terms * value, self.terms * gradient, self.terms * hessian

    def law_around(self, x: Array) -> Callable[[Array], Law]:
        """`law_at` for points near `x`, with the next variance expanded to second order in place of a new filtering."""

        def next_variance(x: Array) -> Array:
            return self.dynamics.recursion(x).states(self._sample)[1].variance / self.dynamics.unit**2

        (variance, gradient), (_, hessian) = with_jacobian(lambda x: with_jacobian(next_variance, x), x)

        def law_at(near: Array) -> Law:
            moved = variance + ((near - x) * (gradient + matrices.times(hessian, near - x) / 2)).sum()
            mean = self.dynamics.recursion(near).mean_after(self.values[-1])
            return self.dynamics.law(near, mean, self.dynamics.unit * jnp.sqrt(moved))

        return law_at


class ParameterSurface(VolatilitySurface):
    """The same likelihood, with the vector of fitted parameters at each point in the place of a law."""

    def law_at(self, x: Array) -> Array:  # type: ignore[override]
        return self.dynamics.fitted_vector(x)

    def law_around(self, x: Array) -> Callable[[Array], Array]:  # type: ignore[override]
        return self.law_at
