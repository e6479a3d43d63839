"""A book's delta-gamma form, and the exponential twist of it (Glasserman, Heidelberger and Shahabuddin, 2000)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.dense import eigen, matmul, orthonormal
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.sampling.proposal import Components
from jaxrisk.sampling.slopes import Probe

_RANK = 16  # the directions that get a gamma of their own; all others share their mean
_STEP = 1.5  # in standard deviations. Over so long a step a kink has a gamma, and an option near expiry a moderate one.
_LEAST_VARIANCE = 0.1


def gradients_for(dimension: int) -> int:
    return 2 * dimension if dimension <= _RANK else 4 * _RANK


class Quadratic(NamedTuple):
    """delta·z + ½·zᵀ·Γ·z, where Γ has the eigenvalues `gammas` along the columns of `basis`, and `rest` across them."""

    delta: Array
    basis: Array
    gammas: Array
    rest: Array

    @classmethod
    def of(cls, book: Probe, dimension: int, stream: Stream, dtype: Any) -> "Quadratic":
        """From differences of gradients: along each axis, or in the directions that a random probe finds most bent."""
        rank = min(dimension, _RANK)
        aside = jnp.asarray(1e-3 * (-1) ** np.arange(rank), dtype)[None]  # to either side of a kink at the centre

        def probe(basis: Array, _: None) -> tuple[Array, tuple[Array, Array, Array, Array]]:
            points = jnp.concatenate([aside + _STEP * basis, aside - _STEP * basis], 1)
            ahead, behind = jnp.split(book.with_gradients(points)[1], 2, 1)
            bent = (ahead - behind) / (2 * _STEP)
            within = matmul(basis.T, bent)
            mean = jnp.trace(within) / rank
            following = basis if rank == dimension else orthonormal(bent - mean * basis)
            return following, ((ahead + behind).mean(1) / 2, basis, (within + within.T) / 2, mean)

        if rank == dimension:
            delta, basis, within, rest = probe(jnp.eye(rank, dtype=dtype), None)[1]
        else:
            passes = lax.scan(probe, orthonormal(stream.normal((dimension, rank), dtype)), length=2)[1]
            delta, basis, within = (part[1] for part in passes[:3])
            rest = (dimension * passes[3][0] - jnp.trace(within)) / (dimension - rank)
        gammas, vectors = eigen(within)
        return cls(delta, matmul(basis, vectors), gammas, rest * (rank < dimension))

    def _bent(self, along: Array, across: Array, z: Array) -> Array:
        """The matrix with these eigenvalues times the columns of `z`."""
        return across * z + matmul(self.basis, (along - across)[:, None] * matmul(self.basis.T, z))

    def __call__(self, z: Array) -> Array:
        return ((self.delta[:, None] + self._bent(self.gammas, self.rest, z) / 2) * z).sum(0)

    def twisted(self, reach: Array) -> Components:
        """The law with a density ∝ exp(θ·form), as far from the standard one in entropy as a shift by `reach` is."""
        size = jnp.abs(jnp.concatenate([self.delta, self.gammas, self.rest[None]])).max()
        delta, gammas, rest = (part / jnp.where(size > 0, size, 1) for part in (self.delta, self.gammas, self.rest))
        gammas = jnp.append(gammas, rest)
        counts = jnp.ones_like(gammas).at[-1].set(len(delta) - len(self.gammas))

        def law_at(log_theta: Array) -> tuple[Array, Array]:
            variances = 1 / (1 - jnp.exp(log_theta) * gammas)
            return jnp.exp(log_theta) * self._bent(variances[:-1], variances[-1], delta[:, None])[:, 0], variances

        def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            mean, variances = law_at(middle)
            is_near = (counts * (variances - 1 - jnp.log(variances))).sum() + (mean**2).sum() < reach**2
            is_near &= variances.min() > _LEAST_VARIANCE
            return jnp.where(is_near, middle, ends[0]), jnp.where(is_near, ends[1], middle)

        mean, variances = law_at(lax.fori_loop(0, 20, halve, (jnp.full_like(size, -10), jnp.full_like(size, 6)))[0])
        scales = jnp.sqrt(variances)
        slope = delta[:, None] + self._bent(gammas[:-1], rest, mean[:, None])
        aim = self._bent(scales[:-1], scales[-1], slope).T
        # Where gamma is behind most of the form's variance, and in many directions, the distance tells more.
        bends = gammas * variances
        is_round = ((counts * bends).sum() ** 2 / (2 * len(delta)) > (aim**2).sum()) & (size > 0)
        return Components(mean[None], scales[None, :-1], scales[-1:], jnp.where(is_round, 0, aim))
