"""The pilot run, which chooses the mixture that a book's scenarios are drawn from.

Its candidates are the law itself, which bounds every weight; that law made wider; the twist of the book's delta-gamma
form; and a shift to each mode of the tail. One sample explores for modes, and a second tries the candidates.
If the first shows that the loss moves in jumps, the candidates are those of `cross_entropy.py`.
Keeping the law itself in the mixture is defensive importance sampling; see Hesterberg (1995), Weighted average
importance sampling and defensive mixture distributions.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxrisk.core.pytree import replace
from jaxrisk.numerics.dense import matmul
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.solvers.newton import choose
from jaxrisk.sampling import cross_entropy, modes
from jaxrisk.sampling.proposal import NormalComponents, Proposal, densities
from jaxrisk.sampling.quadratic import Quadratic, gradients_for
from jaxrisk.sampling.slopes import Probe
from jaxrisk.sampling.trials import Candidates, PilotSample, best_shares, draw_sample, stakes_of, widened

_PLAIN, _WIDE, _TWIST = range(3)
_EXPLORING = np.array([0.125, 0.625, 0.25])  # the shares of those three in the first sample
_LEAST_PLAIN, _LEAST_WIDE, _LEAST_NEEDED = 0.05, 0.02, 0.03  # the least shares of two of them, and of a needed mode
# With this share of the law itself, and a pilot of an eighth, the variance is at most 1.43 times plain sampling's.
_SAFE_PLAIN = 0.8


def _centred(basis: Array, scale: Array | float) -> NormalComponents:
    origin = jnp.zeros_like(basis.T[:1])
    return NormalComponents.plain(origin, origin, basis, scale)


def _by_gradients(twist: NormalComponents, tail_modes: modes.Modes, basis: Array, reach: Array) -> Candidates:
    dtype = reach.dtype
    shifts = NormalComponents.plain(tail_modes.means, tail_modes.means, basis)
    laws = _centred(basis, 1.0).then(_centred(basis, widened(len(basis), reach)), twist, shifts)
    shares = jnp.concatenate([jnp.asarray([0.5, 1, 3], dtype), tail_modes.is_new.astype(dtype).at[0].multiply(2)])
    least = jnp.concatenate([jnp.asarray([_LEAST_PLAIN, _LEAST_WIDE, 0], dtype), _LEAST_NEEDED * tail_modes.is_needed])
    return Candidates(laws, basis, shares, least.astype(dtype))


def _hits_tail(tried: Candidates, sample: PilotSample) -> Array:
    """For each candidate, whether a fair share of its own scenarios lie in the tail."""
    size = len(sample.losses)
    proposal = tried.proposal(size)
    chosen, _, _ = proposal.strata(jnp.arange(size, dtype=jnp.int32))
    hits = jnp.zeros_like(proposal.counts).at[chosen].add(sample.in_tail.astype(jnp.int32))
    return 5 * hits > proposal.counts


def steer(
    book: Probe,
    dimension: int,
    principal: Callable[[Array], Array] | None,
    tail: Array,
    is_cautious: Array,
    size: int,
    points: int,
    stream: Stream,
) -> Proposal:
    """The mixture for sets of `points` scenarios and a tail of this probability, from `size` revaluations.

    If it `is_cautious`, or if some of the tail has no candidate of its own, most scenarios come from the law itself.
    `principal` is `Noise.principal_directions`, if the law has that.
    """
    dtype = tail.dtype
    reach = modes.BEYOND - ndtri(tail)  # about how far the tail's mean is from the centre
    draws = size - modes.GRADIENTS - gradients_for(dimension)
    trying = 3 * draws // 7
    exploring = draws - trying
    form = Quadratic.of(book, dimension, stream.child(0), dtype)
    twist = form.twisted(reach)
    basis = form.basis

    # The first sample looks for modes. Every half-space that matters holds a tenth of so wide a law, in any dimension.
    explorers = _centred(basis, 1.0).then(_centred(basis, jnp.maximum(0.85 * reach, 1)), twist)
    proposal = Proposal.of(explorers, basis, jnp.asarray(_EXPLORING, dtype), exploring)
    first = draw_sample(book, proposal, exploring, tail, stream.child(1))
    seen = modes.Explored(
        z=first.z,
        in_tail=first.in_tail,
        threshold=first.var,
        weights=first.weights,
        surprise=first.losses - form(first.z),
        log_ratio=twist.log_ratios(basis, first.z)[0],
    )
    tail_modes = modes.find_modes(book, seen, reach)

    with_gradients = _by_gradients(twist, tail_modes, basis, reach)
    # Where jumps make the tail and most of the losses' variance, gradients are of no use.
    is_jumping = (tail_modes.is_jump.sum() >= modes.MODES - 1) & (seen.surprise.var() > first.losses.var() / 2)
    chosen, _, _ = proposal.strata(jnp.arange(exploring, dtype=jnp.int32))
    factors = cross_entropy.systematic_factors(first, chosen == _WIDE, principal, stream.child(3))
    is_jumping &= factors.is_used.any() & seen.in_tail.any()
    without = cross_entropy.candidates_along(factors, reach * factors.direction, reach)
    count = max(len(with_gradients.shares), len(without.shares))
    tried = choose(is_jumping, without.padded(count), with_gradients.padded(count))

    # The second sample draws from all candidates, and chooses their shares.
    second = draw_sample(book, tried.proposal(trying), trying, tail, stream.child(2))
    tried = choose(is_jumping, cross_entropy.refitted(factors, second, reach).padded(count), tried)
    candidates, basis, initial, least = tried
    shares = best_shares(densities(candidates.log_ratios(basis, second.z)), stakes_of(second), initial, least)

    # The law itself gets more, the more of the first sample's tail the twist and the trusted modes miss.
    is_trusted = tail_modes.is_exact | (tail_modes.is_jump & _hits_tail(tried, second)[3 : 3 + modes.MODES])
    is_aimed = jnp.concatenate([jnp.arange(3) == _TWIST, is_trusted, jnp.zeros(count - 3 - modes.MODES, bool)])
    cover = matmul(shares * is_aimed, densities(candidates.log_ratios(basis, seen.z)))
    missed = jnp.where(is_jumping, 0, (seen.in_tail & (cover < 1)).sum() / jnp.maximum(seen.in_tail.sum(), 1))
    plain = jnp.where(is_cautious | ~seen.in_tail.any(), 1, 8 * missed).astype(dtype)
    plain = jnp.maximum(jnp.minimum(plain, _SAFE_PLAIN), shares[_PLAIN])
    shares = (shares * (1 - plain) / shares[_WIDE:].sum()).at[_PLAIN].set(plain)
    # The draws of the law itself are stratified toward the first mode.
    aims = candidates.aims.at[_PLAIN].set(jnp.where(is_jumping, candidates.means[_TWIST], tail_modes.means[0]))
    return Proposal.of(replace(candidates, aims=aims), basis, shares, points)
