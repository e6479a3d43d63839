"""The pilot run, which chooses the mixture that a book's scenarios are drawn from.

Its candidates are the law itself, which bounds every weight; that law made wider; the twist of the book's delta-gamma
form; and a shift to each mode of the tail. One sample explores for modes, and a second tries the candidates.
Keeping the law itself in the mixture is defensive importance sampling; see Hesterberg (1995), Weighted average
importance sampling and defensive mixture distributions.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxrisk.core.pytree import replace
from jaxrisk.numerics.dense import matmul
from jaxrisk.numerics.order.selection import weighted_select
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.sampling import modes
from jaxrisk.sampling.proposal import NormalComponents, Proposal, densities
from jaxrisk.sampling.quadratic import Quadratic, gradients_for
from jaxrisk.sampling.slopes import Probe

_PLAIN, _WIDE, _TWIST = range(3)
_EXPLORING = np.array([0.125, 0.625, 0.25])  # the shares of those three in the first sample
_LEAST_PLAIN, _LEAST_WIDE, _LEAST_NEEDED = 0.05, 0.02, 0.03  # the least shares of two of them, and of a needed mode
# With this share of the law itself, and a pilot of an eighth, the variance is at most 1.43 times plain sampling's.
_SAFE_PLAIN = 0.8


class _PilotSample(NamedTuple):
    z: Array
    weights: Array
    losses: Array
    var: Array
    in_tail: Array


def _sample(book: Probe, proposal: Proposal, size: int, tail: Array, stream: Stream) -> _PilotSample:
    """Scenarios, their weights and losses, the VaR that they give, and which of them lie in its tail."""
    chosen, _, _ = proposal.strata(jnp.arange(size, dtype=jnp.int32))
    z, weights = proposal.draw(chosen, stream.normal((len(proposal.basis) + 1, size), tail.dtype))
    losses = book.values(z)
    # A VaR that is too low does less harm than one too high, so no single scenario may make up the tail.
    var = weighted_select(losses, jnp.minimum(weights, tail * size / 4), tail * size)
    # A large atom at the VaR, such as no loss at all, is not part of the tail.
    is_bulk = jnp.where(losses >= var, weights, 0).sum() > jnp.minimum(20 * tail, 0.5) * size
    in_tail = jnp.where(is_bulk & ((losses == var).sum() > 1), losses > var, losses >= var)
    return _PilotSample(z=z, weights=weights, losses=losses, var=var, in_tail=in_tail)


def _stakes(sample: _PilotSample) -> Array:
    """Each scenario's part in the second moments of the tail's probability and of its excess, in units of its mean."""
    _, weights, losses, var, in_tail = sample
    excess = jnp.where(in_tail, losses - var, 0)
    mean = (weights * excess).sum() / (weights * in_tail).sum()
    return jnp.where(in_tail & (weights > 0), weights * (1 + jnp.where(mean > 0, excess / mean, 0) ** 2), 0)


def _widened(dimension: int, reach: Array) -> Array:
    """The scale of a law that is about as far from the standard one in entropy as a shift by `reach` is."""
    entropy = reach**2 / dimension
    return jnp.sqrt(1 + jnp.sqrt(2 * entropy) + 2 * entropy / 3)


def _best_shares(ratios: Array, stakes: Array, first: Array, least: Array) -> Array:
    """The mixture's shares, none below `least`, that minimise the second moment Σ stakes/(shares·ratios).

    That is convex; see He and Owen (2014), Optimal mixture weights in multiple importance sampling. From the `first`
    shares, each step multiplies every share by the root of minus the derivative in it.
    """

    def improve(_: Array, free: Array) -> Array:
        mixture = matmul(least + (1 - least.sum()) * free, ratios)
        gains = free * jnp.sqrt(matmul(ratios, stakes / mixture**2))
        return jnp.where(gains.sum() > 0, gains / gains.sum(), free)

    return least + (1 - least.sum()) * lax.fori_loop(0, 30, improve, first / first.sum())


def steer(
    book: Probe, dimension: int, tail: Array, is_cautious: Array, size: int, points: int, stream: Stream
) -> Proposal:
    """The mixture for sets of `points` scenarios and a tail of this probability, from `size` revaluations.

    If it `is_cautious`, or if some of the tail has no candidate of its own, most scenarios come from the law itself.
    """
    dtype = tail.dtype
    reach = modes.BEYOND - ndtri(tail)  # about how far the tail's mean is from the centre
    draws = size - modes.GRADIENTS - gradients_for(dimension)
    trying = 3 * draws // 7
    exploring = draws - trying
    form = Quadratic.of(book, dimension, stream.child(0), dtype)
    twist = form.twisted(reach)
    basis = form.basis

    def centred(scale: Array | float) -> NormalComponents:
        return NormalComponents.plain(jnp.zeros_like(twist.means), jnp.zeros_like(twist.means), basis, scale)

    # The first sample looks for modes. Every half-space that matters holds a tenth of so wide a law, in any dimension.
    explorers = centred(1.0).then(centred(jnp.maximum(0.85 * reach, 1)), twist)
    proposal = Proposal.of(explorers, basis, jnp.asarray(_EXPLORING, dtype), exploring)
    first = _sample(book, proposal, exploring, tail, stream.child(1))
    seen = modes.Explored(
        z=first.z,
        in_tail=first.in_tail,
        threshold=first.var,
        weights=first.weights,
        surprise=first.losses - form(first.z),
        log_ratio=twist.log_ratios(basis, first.z)[0],
    )
    tail_modes = modes.find_modes(book, seen, reach)

    # The second sample draws from all candidates, and chooses their shares.
    shifts = NormalComponents.plain(tail_modes.means, tail_modes.means, basis)
    candidates = centred(1.0).then(centred(_widened(dimension, reach)), twist, shifts)
    initial = jnp.concatenate([jnp.asarray([0.5, 1, 3], dtype), tail_modes.is_new.astype(dtype).at[0].multiply(2)])
    least = jnp.concatenate([jnp.asarray([_LEAST_PLAIN, _LEAST_WIDE, 0], dtype), _LEAST_NEEDED * tail_modes.is_needed])
    second = _sample(book, Proposal.of(candidates, basis, initial, trying), trying, tail, stream.child(2))
    stakes = _stakes(second)
    shares = _best_shares(densities(candidates.log_ratios(basis, second.z)), stakes, initial, least.astype(dtype))

    # The law itself gets more, the more of the first sample's tail the twist and the exact modes miss.
    is_aimed = jnp.concatenate([jnp.arange(3) == _TWIST, tail_modes.is_exact])
    cover = matmul(shares * is_aimed, densities(candidates.log_ratios(basis, seen.z)))
    missed = (seen.in_tail & (cover < 1)).sum() / jnp.maximum(seen.in_tail.sum(), 1)
    plain = jnp.where(is_cautious | ~seen.in_tail.any(), 1, 8 * missed).astype(dtype)
    plain = jnp.maximum(jnp.minimum(plain, _SAFE_PLAIN), shares[_PLAIN])
    shares = (shares * (1 - plain) / shares[_WIDE:].sum()).at[_PLAIN].set(plain)
    aims = candidates.aims.at[_PLAIN].set(tail_modes.means[0])  # its draws are stratified toward the first mode
    return Proposal.of(replace(candidates, aims=aims), basis, shares, points)
