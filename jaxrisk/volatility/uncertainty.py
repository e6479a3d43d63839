"""How the error of a volatility model's parameters reaches its forecast."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core import padding
from jaxrisk.core.compilation.kernels import kernel
from jaxrisk.core.derivatives import with_jacobian
from jaxrisk.core.pytree import derived, replace
from jaxrisk.core.sample import Sample
from jaxrisk.inference.family_surface import FAR
from jaxrisk.inference.maximum import covariance_of_means
from jaxrisk.inference.surface import Surface
from jaxrisk.laws.law import Law
from jaxrisk.numerics import matrices
from jaxrisk.numerics.solvers.ridge_step import Box
from jaxrisk.volatility import scoring
from jaxrisk.volatility.dynamics import Dynamics
from jaxrisk.volatility.filter import Filter
from jaxrisk.volatility.likelihood import VolatilityLikelihood


class VolatilitySurface(Surface, padding.ByObservation):
    """The likelihood of a series, with the next day's law at each point."""

    _by_row = ("values", "present")

    def __init__(self, fit: Filter, sample: Sample) -> None:
        self.dynamics, self.top = fit.dynamics, jnp.where(fit.result.ok, fit.free, jnp.nan)
        self.values, self.present = sample.values, sample.present if sample.is_padded else None

    def _without_spare(self, spare: int) -> Self:
        return self  # with them a later search compiles nothing

    def _with_gaps(self, kept: np.ndarray) -> Self:
        spare = (0, max(len(kept) - len(self.values), 0))
        present = np.ones(len(self.values), bool) if self.present is None else self.present
        return replace(self, values=np.pad(self.values, spare, "edge"), present=np.pad(present, spare))

    @derived
    def _sample(self) -> Sample:
        return Sample(self.values, self.present)

    @derived
    def terms(self) -> int | Array:
        return self._sample.size

    def box(self) -> Box:
        low, high, _ = np.array(self.dynamics.coordinates, self.top.dtype).T
        far = FAR * (1 + jnp.abs(self.top))
        return Box(jnp.maximum(low, self.top - far), jnp.minimum(high, self.top + far), jnp.zeros_like(far))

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
        def next_variance(x: Array) -> Array:
            return self.dynamics.recursion(x).states(self._sample)[1].variance / self.dynamics.unit**2

        (variance, gradient), (_, hessian) = with_jacobian(lambda x: with_jacobian(next_variance, x), x)

        def law_at(near: Array) -> Law:
            moved = variance + ((near - x) * (gradient + matrices.times(hessian, near - x) / 2)).sum()
            mean = self.dynamics.recursion(near).mean_after(self.values[-1])
            return self.dynamics.law(near, mean, self.dynamics.unit * jnp.sqrt(moved))

        return law_at


@kernel
def _covariance_of_scores(dynamics: Dynamics, free: Array, sample: Sample) -> Array:
    return covariance_of_means(sample, jax.jacfwd(VolatilityLikelihood(dynamics, sample).log_densities)(free))


def robust_covariance(fit: Filter, sample: Sample) -> Array:
    """That of the coordinates by the sandwich, which holds for any law of the innovations."""
    return matrices.sandwich(fit.model * sample.size, _covariance_of_scores(fit.dynamics, fit.free, sample))


@kernel
def _average_slopes(dynamics: Dynamics, free: Array, sample: Sample) -> tuple[Array, Array]:
    """Over the days: of the mean in units of the volatility, and of the log variance."""
    states, slopes = with_jacobian(lambda free: dynamics.recursion(free).states(sample)[0], free)
    variances = states.variance[:, None]
    return sample.mean(slopes.mean * jax.lax.rsqrt(variances)), sample.mean(slopes.variance / variances)


def slopes_for_one_day(fit: Filter, sample: Sample) -> Array:
    """The derivatives of the location and the log spread of mean + σ·residuals in the coordinates, of shape (2, them).

    The residuals move too: a model whose volatility is too high on every day has residuals that are too small, and so
    only tomorrow's departure from the average counts (Francq and Zakoïan, 2015).
    """
    of_mean, of_log_variance = _average_slopes(fit.dynamics, fit.free, sample)
    state, slopes = fit.next_day(sample)
    location = slopes.mean - fit.result.next_volatility * of_mean
    return jnp.stack([location, (slopes.variance / state.variance - of_log_variance) / 2])


def slopes_of_paths(fit: Filter, sample: Sample, innovations: Callable[[Array], Array]) -> Array:
    """The same for the summed losses along paths, whose `innovations(free)` have the days on axis 0.

    The spread is that of the upper tail, since heavier tails shorten the middle.
    """
    first = fit.next_day(sample)

    def moved(steps: Array) -> Array:
        free = fit.free + steps
        totals = fit.dynamics.recursion(free).simulate(first.moved(steps), innovations(free)).sum(0)
        gaps = totals - totals.mean()
        far = (gaps >= jnp.minimum(2 * gaps.std(), gaps.max())).astype(gaps.dtype)
        return jnp.stack([totals.mean(), jnp.log((far * gaps).sum())])

    return jax.jacfwd(moved)(jnp.zeros_like(fit.free))
