"""A pilot's trial of a proposal: its scenarios, which of them matter, and the shares that would suit them best."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.numerics.dense import matmul
from jaxrisk.numerics.order.selection import weighted_select
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.sampling.proposal import NormalComponents, Proposal
from jaxrisk.sampling.slopes import Probe


class Candidates(NamedTuple):
    """The laws to mix, the `shares` with which to try them, and the `least` share that each keeps."""

    laws: NormalComponents
    basis: Array
    shares: Array
    least: Array

    def padded(self, count: int) -> "Candidates":
        """With further laws that have no share."""
        extra = count - len(self.shares)
        laws = jax.tree.map(lambda rows: jnp.concatenate([rows, jnp.repeat(rows[:1], extra, 0)]), self.laws)
        return Candidates(laws, self.basis, jnp.pad(self.shares, (0, extra)), jnp.pad(self.least, (0, extra)))

    def proposal(self, points: int) -> Proposal:
        return Proposal.of(self.laws, self.basis, self.shares, points)


class PilotSample(NamedTuple):
    z: Array
    weights: Array
    losses: Array
    var: Array
    in_tail: Array


def draw_sample(book: Probe, proposal: Proposal, size: int, tail: Array, stream: Stream) -> PilotSample:
    """Scenarios, their weights and losses, the VaR that they give, and which of them lie in its tail."""
    chosen, _, _ = proposal.strata(jnp.arange(size, dtype=jnp.int32))
    z, weights = proposal.draw(chosen, stream.normal((len(proposal.basis) + 1, size), tail.dtype))
    losses = book.values(z)
    # A VaR that is too low does less harm than one too high, so no single scenario may make up the tail.
    var = weighted_select(losses, jnp.minimum(weights, tail * size / 4), tail * size)
    # A large atom at the VaR, such as no loss at all, is not part of the tail.
    is_bulk = jnp.where(losses >= var, weights, 0).sum() > jnp.minimum(20 * tail, 0.5) * size
    in_tail = jnp.where(is_bulk & ((losses == var).sum() > 1), losses > var, losses >= var)
    return PilotSample(z=z, weights=weights, losses=losses, var=var, in_tail=in_tail)


def stakes_of(sample: PilotSample) -> Array:
    """Each scenario's part in the second moments of the tail's probability and of its excess, in units of its mean."""
    _, weights, losses, var, in_tail = sample
    excess = jnp.where(in_tail, losses - var, 0)
    mean = (weights * excess).sum() / (weights * in_tail).sum()
    return jnp.where(in_tail & (weights > 0), weights * (1 + jnp.where(mean > 0, excess / mean, 0) ** 2), 0)


def widened(dimension: Array | int, reach: Array) -> Array:
    """The scale of a law that is about as far from the standard one in entropy as a shift by `reach` is."""
    entropy = reach**2 / dimension
    return jnp.sqrt(1 + jnp.sqrt(2 * entropy) + 2 * entropy / 3)


def best_shares(ratios: Array, stakes: Array, first: Array, least: Array) -> Array:
    """The mixture's shares, none below `least`, that minimise the second moment Σ stakes/(shares·ratios).

    That is convex; see He and Owen (2014), Optimal mixture weights in multiple importance sampling. From the `first`
    shares, each step multiplies every share by the root of minus the derivative in it.
    """

    def improve(_: Array, free: Array) -> Array:
        mixture = matmul(least + (1 - least.sum()) * free, ratios)
        gains = free * jnp.sqrt(matmul(ratios, stakes / mixture**2))
        return jnp.where(gains.sum() > 0, gains / gains.sum(), free)

    return least + (1 - least.sum()) * lax.fori_loop(0, 30, improve, first / first.sum())
