"""Normal factor changes with the posterior of their mean and covariance."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.data.inputs import as_count, one_of
from jaxrisk.data.sample import Sample
from jaxrisk.factors.ellipses import Ellipses
from jaxrisk.factors.factor_fit import posterior_parameters
from jaxrisk.factors.model import FactorModel, Outlook
from jaxrisk.factors.whitening import Whitening, bartlett
from jaxrisk.mcmc.chains import Chains
from jaxrisk.mcmc.driver import Schedule, checked_schedule
from jaxrisk.mcmc.gibbs import gibbs
from jaxrisk.mcmc.random_walk import dispersed, random_walk
from jaxrisk.numerics import matrices
from jaxrisk.numerics.random.streams import Stream


def _log_posterior(x: Array, n: int | Array, factors: int) -> Array:
    """For whitened data. x holds the mean μ, then the rows of the precision's lower factor T, with log diagonal.

    With the Jacobian, it is Σ (n − i)·log Tᵢᵢ − n/2·Σ Tᵢⱼ² − n/2·|Tᵀμ|², for i from 0.
    """
    positions = iter(range(factors, len(x)))
    total = jnp.zeros((), x.dtype)
    rotated_mean = [0.0 * x[0]] * factors  # Tᵀμ
    for i in range(factors):
        for j in range(i + 1):
            free = x[next(positions)]
            entry = jnp.exp(free) if i == j else free
            total += (n - i) * free * (i == j) - n / 2 * entry * entry
            rotated_mean[j] += entry * x[i]
    return total - n / 2 * sum(component * component for component in rotated_mean)


def _draw_mean(key: Array, state: dict[str, Array], n: Array) -> Array:
    """The mean given the precision TTᵀ is normal about zero, with the precision n·TTᵀ."""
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
    is_sampled = True

    def __init__(
        self,
        sampler: str = "metropolis",
        *,
        chains: int = 4,
        warmup: int | None = None,
        draws: int = 250,
        thin: int | None = None,
    ) -> None:
        self.sampler = one_of(sampler, "sampler", ("metropolis", "gibbs"))
        self.chains = as_count(chains, "chains")
        self.warmup = warmup
        self.draws = draws
        self.thin = thin
        self._schedule(1)  # checks those three

    def _schedule(self, parameters: int) -> Schedule:
        if self.sampler == "gibbs":
            warmup, thin = 50, 1
        else:  # a random walk needs about three steps for each parameter to forget where it was
            warmup, thin = 300 + 40 * parameters, 3 * parameters
        if self.warmup is not None:
            warmup = self.warmup
        if self.thin is not None:
            thin = self.thin
        return checked_schedule(warmup, self.draws, thin, self.chains * parameters)

    def work(self, days: int, factors: int) -> int:
        return max(days, self.chains * self.draws) * factors**2

    def _sample(self, n: int | Array, factors: int, dtype: np.dtype, stream: Stream) -> Chains:
        """Draws with the mean and the lower triangle of the precision's factor T on the last axis."""
        rows, columns = np.tril_indices(factors)
        parameters = factors + len(rows)
        schedule = self._schedule(parameters)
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
            triangle = chains.draws["factor"][..., rows, columns]
            return Chains(jnp.concatenate([chains.draws["mean"], triangle], -1), chains.acceptance)
        density = functools.partial(_log_posterior, n=n, factors=factors)
        starts = dispersed(density, jnp.zeros(parameters, dtype), 2 / n**0.5, self.chains, stream.child(0))
        free, acceptance = random_walk(density, starts, stream.child(1), schedule)
        is_diagonal = np.concatenate([np.zeros(factors, bool), rows == columns])
        return Chains(jnp.where(is_diagonal, jnp.exp(free), free), acceptance)

    def outlook_from(self, changes: Sample, whitening: Whitening, stream: Stream) -> Outlook:
        # The model is the same in any affine coordinates, so whitened data leaves a posterior that depends on n alone.
        n = changes.effective_size
        factors = len(whitening.mean)
        sampled = self._sample(n, factors, whitening.mean.dtype, stream)
        flat = sampled.draws.reshape(-1, sampled.draws.shape[-1]).T  # shape (parameters, draws of all chains)
        zeros = jnp.zeros((factors, factors, flat.shape[1]), flat.dtype)
        precision_factor = zeros.at[np.tril_indices(factors)].set(flat[factors:])
        white = Ellipses(mean=flat[:factors], root=matrices.invert_lower(precision_factor).swapaxes(0, 1))
        laws = whitening.restore(white)

        def by_chain(leaf: Array) -> Array:
            return jnp.moveaxis(leaf, -1, 0).reshape(self.chains, -1, *leaf.shape[:-1])

        draws = {"mean": laws.mean, "covariance": matrices.product(laws.root, laws.root.swapaxes(0, 1))}
        chains = Chains(jax.tree.map(by_chain, draws), sampled.acceptance)
        return Outlook(laws, lambda: laws, posterior_parameters(chains), chains=chains, sampled=sampled)
