"""The likelihood of a volatility model, from its parameters and one step of its recursion.

It is maximised by Fisher scoring from several starts, not by Newton's method as a family's is. Scoring needs no second
derivative of the recursion until the end, and is five times as fast in the benchmark of rolling GARCH fits.
"""

from typing import NamedTuple

from jax import Array, lax

from jaxrisk.compilation.kernels import kernel
from jaxrisk.data.sample import Sample
from jaxrisk.numerics.solvers.newton import Minimum, minimum_at
from jaxrisk.numerics.solvers.search import lowest_minimum
from jaxrisk.numerics.special.elementary import log
from jaxrisk.timeseries.estimation import scoring
from jaxrisk.timeseries.estimation.dynamics import Dynamics


def _log_densities(free: Array, dynamics: Dynamics, sample: Sample) -> Array:
    """Each day's conditional log density, for the series divided by its unit."""
    states, _ = dynamics.recursion(free).states(sample)
    terms = dynamics.terms(dynamics.shape(free))
    variances = states.variance / dynamics.unit**2
    shocks = (sample.values - states.mean) / dynamics.unit
    kernels = dynamics.innovations.kernel(shocks, 1 / variances, terms)
    return -(0.5 * log(variances) + kernels + dynamics.innovations.constant(terms))


def _mean_log_loss(free: Array, dynamics: Dynamics, sample: Sample) -> Array:
    return -sample.mean(_log_densities(free, dynamics, sample))


@kernel
def _scoring_search(dynamics: Dynamics, sample: Sample) -> tuple[Array, Array, Array, Array]:
    """The best coordinates, the mean log loss and its Hessian there, and whether they are stationary."""
    starts = dynamics.starts()
    best, value, stationary = lowest_minimum(
        lambda free: scoring.expansion(free, dynamics, sample),
        starts,
        dynamics.coordinates,
        count=sample.size,
        scouts=min(dynamics.space.scouts, len(starts)),
    )
    return best, value, scoring.observed_information(best, dynamics, sample), stationary


class VolatilityLikelihood(NamedTuple):
    dynamics: Dynamics
    sample: Sample

    def log_densities(self, free: Array) -> Array:
        return _log_densities(free, self.dynamics, self.sample)

    def search(self) -> Minimum:
        best, value, hessian, stationary = _scoring_search(*lax.stop_gradient(self))
        is_interior = ~self.dynamics.on_bound(best)
        return minimum_at(_mean_log_loss, best, value, hessian, is_interior, stationary, self.dynamics, self.sample)
