"""How the error of a volatility model's parameters reaches its forecast."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.compilation.derivatives import with_jacobian
from jaxrisk.compilation.kernels import kernel
from jaxrisk.data.sample import Sample
from jaxrisk.inference.maximum import covariance_of_means
from jaxrisk.numerics import matrices
from jaxrisk.timeseries.estimation.dynamics import Dynamics
from jaxrisk.timeseries.estimation.filter import Filter
from jaxrisk.timeseries.estimation.likelihood import VolatilityLikelihood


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
