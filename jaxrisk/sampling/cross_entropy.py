"""Candidates for a book that loses by jumps, such as defaults, and so has no gradient to follow.

Of a credit book's many factors, a few are systematic. Tilting any of the others, even by the noise in an estimated
mean, would multiply the weights' variance. So a forward stepwise regression first picks the few that move the loss, and
only they are tilted. The cross-entropy method then fits a normal law to the tail's scenarios.

Reference:
    Rubinstein and Kroese (2004), The Cross-Entropy Method.
    Rubinstein and Glynn (2009), How to deal with the curse of dimensionality of likelihood ratios in Monte Carlo
        simulation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core.pytree import replace
from jaxrisk.numerics.dense import matmul, orthonormal, solver_of
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.sampling.proposal import NormalComponents, unit
from jaxrisk.sampling.quadratic import RANK
from jaxrisk.sampling.trials import Candidates, PilotSample, stakes_of, widened

# The shares of the law itself, the wide law, the fitted one and all the single factors together.
_TRIED = (0.05, 0.2, 0.45, 0.3)
_LEAST = (0.05, 0.1, 0.2, 0.3)
_LEAN = 1.5  # towards its own factor, of a candidate for the scenarios in which that one does most of the harm


class Factors(NamedTuple):
    """The orthonormal columns of `basis` that are used span the systematic factors. The loss rises along each."""

    basis: Array
    is_used: Array
    direction: Array  # in which the loss rises fastest, of length one


def _standardised(rows: Array, groups: Array) -> Array:
    """Centred, and with the same spread, in each of two groups of columns."""

    def within(members: Array) -> Array:
        count = jnp.maximum(members.sum(dtype=rows.dtype), 1)
        centred = jnp.where(members[None], rows, 0)
        centred = jnp.where(members[None], centred - centred.sum(1, keepdims=True) / count, 0)
        spread = jnp.sqrt((centred**2).sum(1, keepdims=True) / count)
        return centred / jnp.where(spread > 0, spread, 1)

    return within(groups) + within(~groups)


def _ranks(losses: Array, groups: Array) -> Array:
    """Within each of two groups; tied losses share theirs."""

    def among(members: Array) -> Array:
        rising = jnp.sort(jnp.where(members, losses, jnp.inf))
        return jnp.searchsorted(rising, losses, "left") + jnp.searchsorted(rising, losses, "right")

    return jnp.where(groups, among(groups), among(~groups)).astype(losses.dtype)


def _forward_selection(features: Array, target: Array) -> tuple[Array, Array]:
    """The `RANK` rows that explain most of the target, one after another; and whether each does so beyond chance."""
    count, size = features.shape
    critical = 2 * math.log(count) + 3  # for t²; the largest of so many is above it by chance once in twenty times

    def step(state: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        residual, earlier = state
        best = jnp.argmax(jnp.abs(matmul(features, residual)))
        new = unit(features[best] - matmul(matmul(earlier, features[best]), earlier))
        explained = (new * residual).sum()
        residual -= explained * new
        return (residual, earlier.at[turn].set(new)), (best, explained**2 > critical * (residual**2).mean())

    start = (target, jnp.zeros((RANK, size), target.dtype))
    chosen, is_significant = lax.scan(step, start, jnp.arange(RANK, dtype=jnp.int32))[1]
    # An early one may stand out only once the later ones have taken their part of the variance.
    return chosen, lax.cummax(is_significant.astype(jnp.int32), reverse=True) > 0


def systematic_factors(
    sample: PilotSample, is_wide: Array, principal: Callable[[Array], Array] | None, stream: Stream
) -> Factors:
    """From a regression of the losses' ranks on the factors, on their sizes, and on any principal directions.

    Among few factors all are used. The scenarios come from two laws, told apart by `is_wide`.
    """
    dimension, dtype = len(sample.z), sample.z.dtype
    target = _standardised(_ranks(sample.losses, is_wide)[None], is_wide)[0]
    if dimension <= RANK:
        basis, is_used = jnp.eye(dimension, dtype=dtype), jnp.ones(dimension, bool)
    else:
        further = stream.normal((dimension, RANK), dtype)
        further = further[:, :0] if principal is None else principal(further)
        rows = jnp.concatenate([sample.z, matmul(further.T, sample.z)])
        chosen, is_used = _forward_selection(_standardised(jnp.concatenate([rows, jnp.abs(rows)]), is_wide), target)
        chosen %= len(rows)
        is_used &= ~jnp.tril(chosen[:, None] == chosen[None], -1).any(1)  # a factor may enter by its size too
        order = jnp.argsort(~is_used, stable=True)
        chosen, is_used = chosen[order], is_used[order]
        columns = (jnp.arange(dimension)[:, None] == chosen[None]).astype(dtype)
        columns += matmul(further, (jnp.arange(further.shape[1])[:, None] == chosen[None] - dimension).astype(dtype))
        basis = orthonormal(columns)

    along = _standardised(matmul(basis.T, sample.z), is_wide) * is_used[:, None].astype(dtype)
    slopes = solver_of(matmul(along, along.T) + jnp.eye(len(along), dtype=dtype))(matmul(along, target))
    return Factors(basis * jnp.where(slopes < 0, -1, 1).astype(dtype)[None], is_used, unit(matmul(basis, slopes)))


def candidates_along(factors: Factors, mean: Array, reach: Array, scales: Array | None = None) -> Candidates:
    """The law itself; a wide one; that with this `mean` and these `scales`; and for each factor a shift towards it."""
    basis, is_used, _ = factors
    dtype = basis.dtype
    used = is_used.astype(dtype)
    count = jnp.maximum(used.sum(), 1)
    leaning = reach * unit(unit(mean)[None] + _LEAN * basis.T)
    means = jnp.concatenate([jnp.stack([0 * mean, mean / 2, mean]), leaning])
    laws = NormalComponents.plain(means, means, basis)
    stretched = laws.scales.at[1].set(jnp.where(is_used, widened(count, reach), 1))
    if scales is not None:
        stretched = stretched.at[2].set(scales)

    def by_law(shares: tuple[float, ...]) -> Array:
        return jnp.concatenate([jnp.asarray(shares[:3], dtype), shares[3] * used / count])

    return Candidates(replace(laws, scales=stretched), basis, by_law(_TRIED), by_law(_LEAST))


def refitted(factors: Factors, sample: PilotSample, reach: Array) -> Candidates:
    """With the mean and the variances of the tail's scenarios, as far as there are enough of them to tell.

    Each counts by its weight and its part in the estimates: that law is the nearest in cross-entropy to the best one.
    No variance is below one, so that the weights stay small in every direction.
    """
    basis, is_used, direction = factors
    mass = jnp.sqrt(stakes_of(sample) * sample.weights)
    mass /= jnp.where(mass.sum() > 0, mass.sum(), 1)
    effective = mass.sum() / jnp.maximum((mass**2).sum(), jnp.finfo(mass.dtype).tiny)
    trust = effective / (effective + 2 * jnp.maximum(is_used.sum(dtype=mass.dtype), 1))
    along = matmul(basis.T, sample.z)
    centre = trust * matmul(along, mass) + (1 - trust) * reach * matmul(direction, basis)
    variances = trust * matmul((along - centre[:, None]) ** 2, mass) + (1 - trust)
    scales = jnp.where(is_used, jnp.sqrt(jnp.maximum(variances, 1)), 1)
    return candidates_along(factors, matmul(basis, jnp.where(is_used, centre, 0)), reach, scales)
