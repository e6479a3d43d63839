"""A book's delta-gamma form, and the exponential twist of it.

See Glasserman, Heidelberger and Shahabuddin (2000), Variance reduction techniques for estimating value-at-risk.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.dense import eigen, matmul, orthonormal
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.sampling.proposal import NormalComponents
from jaxrisk.sampling.slopes import Probe

RANK = 16  # the directions that get a gamma of their own; all others share their mean
_STEP = 1.5  # in standard deviations. Over so long a step a kink has a gamma, and an option near expiry a moderate one.
_LEAST_VARIANCE = 0.1


def gradients_for(dimension: int) -> int:
    """The revaluations that `Quadratic.of` costs."""
    return 2 * dimension if dimension <= RANK else 4 * RANK


class Quadratic(NamedTuple):
    """delta·z + ½·zᵀ·Γ·z, where Γ has the eigenvalues `gammas` along the columns of `basis`, and `rest` across them."""

    delta: Array
    basis: Array
    gammas: Array
    rest: Array

    @classmethod
    def of(cls, book: Probe, dimension: int, stream: Stream, dtype: np.dtype) -> "Quadratic":
        """From central differences of gradients along each axis.

        With more than `RANK` axes, one step of subspace iteration from a random basis finds the most curved
        directions, and the random basis estimates the trace. See Halko, Martinsson and Tropp (2011), Finding structure
        with randomness.
        """
        rank = min(dimension, RANK)
        aside = jnp.asarray(1e-3 * (-1) ** np.arange(rank), dtype)[None]  # to either side of a kink at the centre

        def probe(basis: Array, _unused: None) -> tuple[Array, tuple[Array, Array, Array, Array]]:
            """The next basis; and delta, this basis, Γ within it, and the mean of that one's eigenvalues."""
            points = jnp.concatenate([aside + _STEP * basis, aside - _STEP * basis], 1)
            _, gradients = book.with_gradients(points)
            ahead, behind = jnp.split(gradients, 2, 1)
            gamma_times_basis = (ahead - behind) / (2 * _STEP)
            within = matmul(basis.T, gamma_times_basis)
            mean = jnp.trace(within) / rank
            following = basis if rank == dimension else orthonormal(gamma_times_basis - mean * basis)
            delta = (ahead + behind).mean(1) / 2
            return following, (delta, basis, (within + within.T) / 2, mean)

        if rank == dimension:
            _, (delta, basis, within, rest) = probe(jnp.eye(rank, dtype=dtype), None)
        else:
            random_basis = orthonormal(stream.normal((dimension, rank), dtype))
            _, (deltas, bases, withins, means) = lax.scan(probe, random_basis, length=2)
            delta, basis, within = deltas[1], bases[1], withins[1]
            rest = (dimension * means[0] - jnp.trace(within)) / (dimension - rank)
        gammas, vectors = eigen(within)
        # With a full basis no direction is left across it.
        return cls(delta=delta, basis=matmul(basis, vectors), gammas=gammas, rest=rest * (rank < dimension))

    def _times(self, along: Array, across: Array, z: Array) -> Array:
        """The matrix with these eigenvalues times the columns of `z`."""
        return across * z + matmul(self.basis, (along - across)[:, None] * matmul(self.basis.T, z))

    def __call__(self, z: Array) -> Array:
        return ((self.delta[:, None] + self._times(self.gammas, self.rest, z) / 2) * z).sum(0)

    def twisted(self, reach: Array) -> NormalComponents:
        """The law with a density ∝ exp(θ·form), as far from the standard one in entropy as a shift by `reach` is.

        It is normal, with the covariance (I − θ·Γ)⁻¹ and θ times that times delta as its mean. Bisection finds log θ.
        """
        size = jnp.abs(jnp.concatenate([self.delta, self.gammas, self.rest[None]])).max()
        delta, gammas, rest = (term / jnp.where(size > 0, size, 1) for term in (self.delta, self.gammas, self.rest))
        gammas = jnp.append(gammas, rest)
        counts = jnp.ones_like(gammas).at[-1].set(len(delta) - len(self.gammas))  # the eigenvalues' multiplicities

        def law_at(log_theta: Array) -> tuple[Array, Array]:
            variances = 1 / (1 - jnp.exp(log_theta) * gammas)
            mean = jnp.exp(log_theta) * self._times(variances[:-1], variances[-1], delta[:, None])[:, 0]
            return mean, variances

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            mean, variances = law_at(middle)
            twice_entropy = (counts * (variances - 1 - jnp.log(variances))).sum() + (mean**2).sum()
            is_near = (twice_entropy < reach**2) & (variances.min() > _LEAST_VARIANCE)
            return jnp.where(is_near, middle, low), jnp.where(is_near, high, middle)

        log_theta, _ = lax.fori_loop(0, 20, halve, (jnp.full_like(size, -10), jnp.full_like(size, 6)))
        mean, variances = law_at(log_theta)
        scales = jnp.sqrt(variances)
        slope = delta[:, None] + self._times(gammas[:-1], rest, mean[:, None])  # of the form, at the mean
        aim = self._times(scales[:-1], scales[-1], slope).T
        # Where gamma is behind most of the form's variance, and in many directions, it is better to stratify the
        # distance from the mean than any one direction.
        curvatures = gammas * variances
        is_round = ((counts * curvatures).sum() ** 2 / (2 * len(delta)) > (aim**2).sum()) & (size > 0)
        return NormalComponents(
            means=mean[None], scales=scales[None, :-1], rest=scales[-1:], aims=jnp.where(is_round, 0, aim)
        )
