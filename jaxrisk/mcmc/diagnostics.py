"""Convergence diagnostics of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Each chain is split in half, and the draws are replaced by the normal scores of their ranks, so that no moment needs to
exist. R-hat compares the variance between the halves with that within them. The effective sample size (ESS) is the
number of draws over their integrated autocorrelation time.

Draws have the shape (..., chains, draws); the leading axes are a batch.

Reference:
    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Rank-normalization, folding, and localization: an improved
        R-hat for assessing convergence of MCMC.
    Geyer (1992), Practical Markov chain Monte Carlo.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.numerics.solvers.roots import to_ordinal

LARGEST_RHAT = 1.05
SMALLEST_ESS = 100


def _split(x: Array) -> Array:
    """Each chain's two halves as separate chains, so that a trend shows as disagreement."""
    half = x.shape[-1] // 2
    return jnp.concatenate([x[..., :half], x[..., -half:]], axis=-2)


def _pooled(x: Array) -> Array:
    return x.reshape(*x.shape[:-2], -1)


def _varies(x: Array) -> Array:
    """Whether any two draws differ. The variance cannot tell: for equal draws it may round to more than zero."""
    return x.max((-2, -1)) > x.min((-2, -1))


def _normal_scores(x: Array) -> tuple[Array, Array]:
    """Ranks over all chains, ties averaged, mapped to normal quantiles; and the median."""
    flat = _pooled(jnp.where(x == 0, 0, x))  # −0 ties with 0
    size = flat.shape[-1]
    axis = flat.ndim - 1
    position = lax.broadcasted_iota(jnp.int32, flat.shape, axis)
    keys, order = lax.sort((to_ordinal(flat), position), num_keys=1, is_stable=False)
    # The first and the last sorted position of each run of ties. Their sum is twice the average rank, counted from 0.
    changes = keys[..., 1:] != keys[..., :-1]
    edge = jnp.ones_like(changes[..., :1])
    first = lax.cummax(jnp.where(jnp.concatenate([edge, changes], -1), position, 0), axis)
    last = lax.cummin(jnp.where(jnp.concatenate([changes, edge], -1), position, size), axis, reverse=True)
    # Blom's scores Φ⁻¹((rank − 3/8)/(size + 1/4)), for every whole and half rank.
    table = ndtri((jnp.arange(2 * size, dtype=x.dtype) / 2 + 0.625) / (size + 0.25))
    scores = jnp.put_along_axis(jnp.zeros_like(flat), order, table[first + last], -1, inplace=False)
    median = jnp.take_along_axis(flat, order[..., (size - 1) // 2 : size // 2 + 1], -1).mean(-1)
    return scores.reshape(x.shape), median


def _plain_rhat(x: Array) -> Array:
    """Gelman and Rubin's potential scale reduction, without splitting or ranks."""
    n = x.shape[-1]
    rhat = jnp.sqrt((n - 1) / n + x.mean(-1).var(-1, ddof=1) / x.var(-1, ddof=1).mean(-1))
    return jnp.where(_varies(x), rhat, jnp.nan)


def _plain_ess(x: Array) -> Array:
    """The ESS by Geyer's initial monotone sequence estimator.

    The autocorrelations come from an FFT. They are summed in pairs of an even and an odd lag, up to the first pair that
    is not positive, and each pair is capped at the smallest before it.
    """
    chains, n = x.shape[-2:]
    centred = x - x.mean(-1, keepdims=True)
    power = jnp.abs(jnp.fft.rfft(centred, 2 * n)) ** 2
    autocovariance = jnp.fft.irfft(power.mean(-2), 2 * n)[..., :n] / n
    within = autocovariance[..., :1] * n / (n - 1)
    total = autocovariance[..., :1] + x.mean(-1).var(-1, ddof=1, keepdims=True)
    rho = (1 - (within - autocovariance) / total).at[..., 0].set(1)
    count = max((n - 1) // 2, 1)
    even = rho[..., : 2 * count : 2]
    pairs = even + rho[..., 1 : 2 * count : 2]
    index = lax.broadcasted_iota(jnp.int32, pairs.shape, pairs.ndim - 1)
    stop = jnp.where(pairs > 0, count - 1, index).min(-1, keepdims=True)
    summed = jnp.where(index < stop, lax.cummin(pairs, pairs.ndim - 1), 0).sum(-1)
    last_even_lag = jnp.where((index == stop) & ((even > 0) | (pairs >= 0)), even, 0).sum(-1)
    size = jnp.asarray(chains * n, x.dtype)
    return jnp.where(_varies(x), size / jnp.maximum(2 * summed - 1 + last_even_lag, 1 / jnp.log10(size)), jnp.nan)


def _nan_unless_finite(x: Array, value: Array) -> Array:
    return jnp.where(jnp.isfinite(x).all((-2, -1)), value, jnp.nan)


@tuned_jit
def rhat_and_ess(x: Array) -> tuple[Array, Array]:
    """The rank-normalised split R-hat (the larger of the bulk's and the folded one) and the bulk ESS."""
    halves = _split(lax.stop_gradient(x))
    scores, median = _normal_scores(halves)
    folded = _normal_scores(jnp.abs(halves - median[..., None, None]))[0]
    rhat = _nan_unless_finite(x, jnp.fmax(_plain_rhat(scores), _plain_rhat(folded)))
    ess = _nan_unless_finite(x, _plain_ess(scores))
    return rhat, ess


@tuned_jit
def tail_ess(x: Array) -> Array:
    """The smaller ESS of the 5% and the 95% quantile.

    A quantile of discrete draws may be their largest value. No draw lies above it, so as in ArviZ it counts as known
    from every draw. If both are, that would hide a slow chain, and the draws below the largest are used instead.
    """
    quantiles = jnp.quantile(_pooled(x), jnp.array([0.05, 0.95], x.dtype), axis=-1, method="lower")[..., None, None]
    largest = x.max((-2, -1), keepdims=True)
    below = _split(jnp.stack([(x <= quantiles[0]) & (x < largest), x <= quantiles[1]]).astype(x.dtype))
    ess = jnp.where(_varies(below), _plain_ess(below), below.shape[-2] * below.shape[-1]).min(0)
    return _nan_unless_finite(x, jnp.where(_varies(x), ess, jnp.nan))


@tuned_jit
def mean_error(x: Array) -> Array:
    """The Monte Carlo error of the mean."""
    return _pooled(x).std(-1, ddof=1) / jnp.sqrt(_plain_ess(_split(x)))


def convergence(x: Array) -> tuple[Array, Array]:
    """For draws (..., parameters, chains, draws): whether the chains agree, and whether they are long enough."""
    rhat, ess = rhat_and_ess(x)
    return (rhat <= LARGEST_RHAT).all(-1), (ess >= SMALLEST_ESS).all(-1)
