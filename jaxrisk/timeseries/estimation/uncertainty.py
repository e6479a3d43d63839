"""How the error of a volatility model's parameters reaches its forecast, by the delta method.

Reference:
    Bollerslev and Wooldridge (1992), Quasi-maximum likelihood estimation and inference in dynamic models with
        time-varying covariances.
    Francq and Zakoïan (2015), Risk-parameter estimation in volatility models.
"""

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
    """The sandwich covariance of the coordinates, which holds for any law of the innovations."""
    return matrices.sandwich(
        fit.inverse_information * sample.size, _covariance_of_scores(fit.dynamics, fit.free, sample)
    )


@kernel
def _average_slopes(dynamics: Dynamics, free: Array, sample: Sample) -> tuple[Array, Array]:
    """Derivatives averaged over the days: of the mean, in units of the volatility; and of the log variance."""
    states, slopes = with_jacobian(lambda free: dynamics.recursion(free).states(sample)[0], free)
    variances = states.variance[:, None]
    return sample.mean(slopes.mean * jax.lax.rsqrt(variances)), sample.mean(slopes.variance / variances)


def slopes_for_one_day(fit: Filter, sample: Sample) -> Array:
    """The derivatives of the location and the log spread of mean + σ·residuals, of shape (2, coordinates).

    The residuals move too: a model whose volatility is too high on every day has residuals that are too small, and so
    only tomorrow's departure from the average counts (Francq and Zakoïan, 2015).
    """
    average_mean_slopes, average_log_variance_slopes = _average_slopes(fit.dynamics, fit.free, sample)
    state, slopes = fit.next_day(sample)
    location = slopes.mean - fit.result.next_volatility * average_mean_slopes
    return jnp.stack([location, (slopes.variance / state.variance - average_log_variance_slopes) / 2])


def slopes_of_paths(fit: Filter, sample: Sample, innovations: Callable[[Array], Array]) -> Array:
    """The same for the summed losses along paths, whose `innovations(free)` have the days on axis 0.

    The spread is that of the upper tail, since heavier tails shorten the middle.
    """
    first = fit.next_day(sample)

    def location_and_log_spread(steps: Array) -> Array:
        free = fit.free + steps
        totals = fit.dynamics.recursion(free).simulate(first.moved(steps), innovations(free)).sum(0)
        deviations = totals - totals.mean()
        in_tail = (deviations >= jnp.minimum(2 * deviations.std(), deviations.max())).astype(deviations.dtype)
        return jnp.stack([totals.mean(), jnp.log((in_tail * deviations).sum())])

    return jax.jacfwd(location_and_log_spread)(jnp.zeros_like(fit.free))
