"""Normal factor changes with the posterior of their mean and covariance."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.data.inputs import as_count, one_of
from jaxrisk.data.sample import Sample
from jaxrisk.factors.factor_model import Ellipses, FactorModel, Outlook, Whitening, bartlett
from jaxrisk.mcmc.chains import Chains
from jaxrisk.mcmc.driver import Schedule, checked_schedule
from jaxrisk.mcmc.gibbs import gibbs
from jaxrisk.mcmc.random_walk import dispersed, random_walk
from jaxrisk.numerics import matrices
from jaxrisk.numerics.random.streams import Stream


def _log_posterior(x: Array, n: Any, factors: int) -> Array:
    """For whitened data. x holds the mean, then the rows of the precision's lower factor T, with log diagonal."""
    entries, total, rotated = iter(range(factors, len(x))), jnp.zeros((), x.dtype), [0.0 * x[0]] * factors
    for i in range(factors):
        for j in range(i + 1):
            free = x[next(entries)]
            entry = jnp.exp(free) if i == j else free
            total += (n - i) * free * (i == j) - n / 2 * entry * entry
            rotated[j] += entry * x[i]
    return total - n / 2 * sum(part * part for part in rotated)


def _draw_mean(key: Array, state: dict[str, Array], n: Array) -> Array:
    noise = Stream.from_key(key).normal(state["mean"].shape, n.dtype)
    return matrices.times(matrices.invert_lower(state["factor"]).T, noise) / jnp.sqrt(n)


def _draw_factor(key: Array, state: dict[str, Array], n: Array) -> Array:
    """The precision given the mean μ is Wishart(n, (n·(I + μμᵀ))⁻¹)."""
    mean = state["mean"]
    scale = matrices.identity(state["factor"]) - matrices.outer(mean, mean) / (1 + (mean**2).sum())
    return matrices.product(matrices.cholesky(scale / n), bartlett(Stream.from_key(key), n, len(mean), 1)[..., 0])


class BayesianNormal(FactorModel):
    """Normal changes whose mean and covariance Σ have the prior |Σ|^(−(factors + 1)/2), sampled by MCMC.

    The predictive law is a multivariate t with n − factors degrees of freedom, which the tests check the samplers
    against.

    Args:
        sampler: "metropolis" or "gibbs".
        chains: the number of chains.
        warmup, draws, thin: as for `metropolis`. Unless given, `warmup` and `thin` grow with the number of parameters
            for "metropolis", and are 50 and 1 for "gibbs".

    Returns:
        A model for `Revalued`. The estimate's `posterior` holds draws of "mean" and "covariance".

    >>> import jax, numpy as np, jaxrisk as risk
    >>> levels = np.random.default_rng(0).normal(size=(100, 2)).cumsum(0)
    >>> estimator = risk.Revalued(risk.VaR(0.95), lambda x: x.sum(), risk.factors.BayesianNormal(), changes="absolute")
    >>> estimator(levels, key=jax.random.key(0)).posterior.draws["covariance"].shape
    (4, 250, 2, 2)

    Reference:
        Gelman, Carlin, Stern, Dunson, Vehtari and Rubin (2013), Bayesian Data Analysis.
    """

    _static = ("sampler", "chains", "warmup", "draws", "thin")

    def __init__(
        self,
        sampler: str = "metropolis",
        *,
        chains: int = 4,
        warmup: int | None = None,
        draws: int = 250,
        thin: int | None = None,
    ) -> None:
        self.sampler, self.chains = one_of(sampler, "sampler", ("metropolis", "gibbs")), as_count(chains, "chains")
        self.warmup, self.draws, self.thin = warmup, draws, thin
        self._schedule(1)

    def _schedule(self, parameters: int) -> Schedule:
        # A random walk needs about three steps for each parameter to forget where it was.
        warmup, thin = (50, 1) if self.sampler == "gibbs" else (300 + 40 * parameters, 3 * parameters)
        warmup, thin = warmup if self.warmup is None else self.warmup, thin if self.thin is None else self.thin
        return checked_schedule(warmup, self.draws, thin, self.chains * parameters)

    def work(self, days: int, factors: int) -> int:
        return max(days, self.chains * self.draws) * factors**2

    def _sample(self, n: Any, factors: int, dtype: Any, stream: Stream) -> Chains:
        """The mean and the lower triangle of T, on the last axis."""
        rows, columns = np.tril_indices(factors)
        schedule = self._schedule(factors + len(rows))
        if self.sampler == "gibbs":
            start = {
                "mean": jnp.zeros((self.chains, factors), dtype),
                "factor": jnp.tile(jnp.eye(factors, dtype=dtype), (self.chains, 1, 1)),
            }
            chains = gibbs(
                {"factor": _draw_factor, "mean": _draw_mean},
                start,
                key=stream.to_key(),
                data=jnp.asarray(n, dtype),
                warmup=schedule.warmup,
                draws=schedule.draws,
                thin=schedule.thin,
            )
            return Chains(
                jnp.concatenate([chains.draws["mean"], chains.draws["factor"][..., rows, columns]], -1),
                chains.acceptance,
            )
        density = functools.partial(_log_posterior, n=n, factors=factors)
        first = dispersed(density, jnp.zeros(factors + len(rows), dtype), 2 / n**0.5, self.chains, stream.child(0))
        free, acceptance = random_walk(density, first, stream.child(1), schedule)
        return Chains(
            jnp.where(np.concatenate([np.zeros(factors, bool), rows == columns]), jnp.exp(free), free), acceptance
        )

    def outlook_from(self, changes: Sample, whitening: Whitening, stream: Stream) -> Outlook:
        # The model is the same in any affine coordinates, so whitened data leaves a posterior that depends on n alone.
        n, factors = changes.effective_size, len(whitening.mean)
        sampled = self._sample(n, factors, whitening.mean.dtype, stream)
        flat = sampled.draws.reshape(-1, sampled.draws.shape[-1]).T
        factor = (
            jnp.zeros((factors, factors, flat.shape[1]), flat.dtype).at[np.tril_indices(factors)].set(flat[factors:])
        )
        laws = whitening.restore(Ellipses(flat[:factors], matrices.invert_lower(factor).swapaxes(0, 1)))
        draws = {"mean": laws.mean, "covariance": matrices.product(laws.root, laws.root.swapaxes(0, 1))}
        draws = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0).reshape(self.chains, -1, *leaf.shape[:-1]), draws)
        return Outlook(laws, lambda: laws, Chains(draws, sampled.acceptance), sampled)
