"""The posterior of a volatility model, sampled by random-walk Metropolis.

The chains run on the whole real line in each coordinate, which is mapped onto the box in which the maximum-likelihood
fit searches. So a draw meets the same constraints as a fit. Each draw filters the series, and gives a law of the next
day; the predictive law is their mixture.

Reference:
    Ardia (2008), Financial Risk Management with Bayesian Estimation of GARCH Models.
"""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.kernels import kernel, kernels_run, sum_of_logs
from jaxrisk.core import kernel_mode
from jaxrisk.core.pytree import Module
from jaxrisk.core.types import Number
from jaxrisk.core.user_code.closures import closure_converted
from jaxrisk.data.constraints import Interval
from jaxrisk.data.sample import Later, Sample
from jaxrisk.inference.bayes.bayesian import Draws
from jaxrisk.laws.combinations.mixture import Mixture, ScaleMixture
from jaxrisk.mcmc.chains import Chains, convergence_checks
from jaxrisk.mcmc.driver import Schedule
from jaxrisk.mcmc.random_walk import dispersed, random_walk, score_weights
from jaxrisk.mcmc.warmup import densities_at
from jaxrisk.numerics import matrices
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.elementary import log
from jaxrisk.reporting.named import Named
from jaxrisk.reporting.status import Caveat, Status, caveats_where, first_failure, passed
from jaxrisk.timeseries.estimation.dynamics import Dynamics
from jaxrisk.timeseries.estimation.filter import checks_since_fit, filter_status
from jaxrisk.timeseries.estimation.space import FittableModel
from jaxrisk.timeseries.estimation.ties import ends_in_halt
from jaxrisk.timeseries.recursion import State

_INSIDE = 1e-3  # a start on a bound is moved in by this much


class _Posterior(Module):
    """The density of the unconstrained coordinates. A user's `log_prior` is a density of the fitted parameters."""

    def __init__(self, dynamics: Dynamics, sample: Sample, log_prior: Callable[..., Number] | None) -> None:
        self.dynamics = dynamics
        self.sample = sample
        self.log_prior = log_prior

    @property
    def _intervals(self) -> list[Interval]:
        return [Interval(low, high) for low, high, _ in self.dynamics.coordinates]

    def in_box(self, x: Array) -> Array:
        return jnp.stack([interval.constrain(x[i]) for i, interval in enumerate(self._intervals)])

    def starts(self) -> Array:
        low, high, _ = np.array(self.dynamics.coordinates, self.sample.values.dtype).T
        inside = jnp.clip(self.dynamics.starts(), low[None] + _INSIDE, high[None] - _INSIDE)
        return jnp.stack([interval.unconstrain(inside[:, i]) for i, interval in enumerate(self._intervals)], 1)

    def _prior(self, x: Array) -> Array:
        free = self.in_box(x)
        total = sum(interval.log_jacobian(x[i]) for i, interval in enumerate(self._intervals))
        if self.log_prior is None:  # it is flat in the mean's parameters, in 1/df and in the skew
            return total + self.dynamics.space.log_prior(self.dynamics.point(free))
        jacobian = jax.jacfwd(self.dynamics.fitted_vector)(free)
        units = jnp.abs(jacobian).max(1)  # float32 may not hold the product of the parameters' units
        total += jnp.log(units).sum() + jnp.log(jnp.abs(matrices.determinant(jacobian / units[:, None])))
        return total + jnp.sum(self.log_prior(Named(self.dynamics.fitted(free))))

    def log_density(self, x: Array, differentiable: bool = True) -> Array:
        """Up to a constant. It is faster if it need not be `differentiable`."""
        dynamics, sample = self.dynamics, self.sample
        free = self.in_box(x)
        moments = None if differentiable else (dynamics.centre, dynamics.unit)
        states, _ = dynamics.recursion(free).states(sample, moments)
        terms = dynamics.terms(dynamics.shape(free))
        variances = sample.masked(states.variance * dynamics.unit**-2, 1)
        log_variances = log(variances).sum() if differentiable else sum_of_logs(variances)
        shocks = (sample.values - states.mean) * (1 / dynamics.unit)
        loss = sample.masked(dynamics.innovations.kernel(shocks, 1 / variances, terms)).sum()
        loss += sample.size * dynamics.innovations.constant(terms) + 0.5 * log_variances
        total = self._prior(x) - loss
        return jnp.where(total < jnp.inf, total, -jnp.inf)


@kernel
def _next_state(dynamics: Dynamics, free: Array, sample: Sample) -> State:
    return dynamics.recursion(free).states(sample)[1]


@kernel
def _later_states(dynamics: Dynamics, free: Array, first: State, days: Sample) -> State:
    return dynamics.recursion(free).through(first, days.values, days.present)


def _status_at(dynamics: Dynamics, free: Array, sample: Sample, later: Later | None) -> tuple[Array, Array]:
    """The status and the caveats of the filter at one point, as for a fit."""
    recursion = dynamics.recursion(free)
    _, first = recursion.states(sample)
    df = (dynamics.known_shape | dynamics.fitted(free)).get("df", jnp.inf)
    status = filter_status(sample, None, jnp.sqrt(first.variance * (1 - 2 / df)), jnp.int8(Status.OK))
    caveats = caveats_where((ends_in_halt(sample), Caveat.ENDS_IN_HALT))
    if later is None:
        return status, caveats
    variance = recursion.through(first, later.values, later.present).variance[later.day]
    checks, later_caveats = checks_since_fit(recursion, first, sample, later, variance, df)
    return first_failure(passed(status), *checks), caveats | later_caveats


def sample_posterior(
    model: FittableModel,
    sample: Sample,
    later: Later | None,
    log_prior: Callable[..., Number] | None,
    chains: int,
    schedule: Schedule,
    stream: Stream,
) -> Draws:
    """The laws of the day after the sample, or after those of the `later` days that have been seen."""
    dynamics = Dynamics.of(model, sample)
    posterior = _Posterior(dynamics, sample, log_prior)
    # No derivative goes through the chains. `score_weights` supplies it, by the score-function method.
    constant = lax.stop_gradient(posterior)

    def log_density(x: Array) -> Array:
        # The sampler traces this once, and makes its kernels of that trace.
        with kernel_mode.tracing() if kernels_run() else contextlib.nullcontext():
            return constant.log_density(x, differentiable=False)

    starts = constant.starts()
    centre = starts[jnp.argmax(densities_at(closure_converted(log_density, starts[0]), starts))]
    first = dispersed(log_density, centre, 0.3, chains, stream.child(0))
    x, acceptance = random_walk(log_density, first, stream.child(1), schedule)
    flat = x.reshape(-1, x.shape[-1])
    free = jax.vmap(posterior.in_box)(flat)

    states = jax.vmap(_next_state, (None, 0, None))(dynamics, free, sample)
    if later is not None:
        by_day = jax.vmap(_later_states, (None, 0, 0, None))(
            dynamics, free, states, Sample(later.values, later.present)
        )
        states = jax.tree.map(lambda days: days[:, later.day], by_day)
    laws = jax.vmap(dynamics.law)(free, states.mean, jnp.sqrt(states.variance))

    parameters = jax.vmap(lambda free: Named(dynamics.fitted(free)))(free)
    draws = Chains(jax.tree.map(lambda leaf: leaf.reshape(x.shape[:2]), parameters), acceptance)
    # Where every chain has failed, the data are judged at a start.
    typical = constant.in_box(jnp.where(jnp.isfinite(flat).all(), flat.mean(0), starts[0]))
    status, caveats = _status_at(constant.dynamics, typical, constant.sample, lax.stop_gradient(later))
    return Draws(
        chains=draws,
        laws=laws,
        weights=score_weights(lambda x, posterior: posterior.log_density(x), flat, posterior),
        mixture=ScaleMixture if log_prior is None else Mixture,
        usable=status == Status.OK.value,
        status=first_failure(passed(status), *convergence_checks(Chains(x, acceptance))),
        caveats=caveats,
    )
