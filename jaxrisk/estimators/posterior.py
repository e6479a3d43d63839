"""Estimates that come from posterior draws: their credible intervals, Monte Carlo errors and convergence."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.compilation.jit import tuned_jit
from jaxrisk.core.status import Status
from jaxrisk.estimators.estimate import Estimate
from jaxrisk.inference.delta import standard_error
from jaxrisk.mcmc.chains import Chains
from jaxrisk.mcmc.diagnostics import convergence
from jaxrisk.numerics.order.selection import weighted_select

_BATCHES = 20


class DrawsEstimate(Estimate):
    """Also holds `mcse`, the Monte Carlo error of the value. Its interval is the central one of the draws."""

    mcse: Array
    _draws: Array | None

    @classmethod
    def _from_draws(cls, value: Array, draws: Array | None, mcse: Array | None, status: Array, **details: Any) -> Self:
        """`draws` holds the measure under each draw of the parameters, on its last axis."""
        missing = jnp.full_like(value, jnp.nan)
        stderr = missing if draws is None else spread_of(draws)
        stderr = jnp.where(jnp.isinf(value), jnp.inf, stderr)
        return cls._of(value, stderr, status, mcse=missing if mcse is None else mcse, _draws=draws, **details)

    def _interval(self, confidence: Any) -> tuple[Array, Array]:
        if self._draws is None:
            return super()._interval(confidence)
        return central_interval(self._draws, (1 - confidence) / 2, (1 + confidence) / 2, self.value)


def spread_of(draws: Array) -> Array:
    """The standard deviation over the last axis, where NaN marks a draw to leave out; inf if a draw is infinite."""
    finite = jnp.isfinite(draws)
    count = finite.astype(draws.dtype).sum(-1)
    centre = jnp.where(finite, draws, 0).sum(-1) / count
    variance = (jnp.where(finite, draws - centre[..., None], 0) ** 2).sum(-1) / (count - 1)
    return jnp.where(jnp.isinf(draws).any(-1), jnp.inf, standard_error(variance, centre))


@tuned_jit
def central_interval(draws: Array, lower: Any, upper: Any, value: Array) -> tuple[Array, Array]:
    """Two quantiles over the last axis, leaving out NaN."""
    present = (~jnp.isnan(draws)).astype(draws.dtype)
    tails = jnp.stack([1 - jnp.full(value.shape, p, draws.dtype) for p in (lower, upper)])
    low, high = jnp.where(
        jnp.isnan(value),
        jnp.nan,
        weighted_select(jnp.where(present > 0, draws, 0), present, tails * present.sum(-1) + 1e-3),
    )
    return low, high


def batch_error(statistic: Callable[..., Array], *draws: Any) -> Array:
    """The Monte Carlo error of a statistic of the draws, from its spread over consecutive batches of them."""
    total = len(jax.tree.leaves(draws)[0])
    batches = min(_BATCHES, total)
    size = total // batches
    split = jax.tree.map(lambda leaf: leaf[: batches * size].reshape(batches, size, *leaf.shape[1:]), draws)
    return spread_of(jax.vmap(statistic, out_axes=-1)(*split)) * (size / total) ** 0.5


def chain_status(chains: Chains) -> list[tuple[Array, Status]]:
    """The checks of convergence, for `first_failure`."""
    agree, enough = convergence(chains._stacked())
    return [(agree, Status.CHAINS_DISAGREE), (enough, Status.FEW_EFFECTIVE_DRAWS)]
