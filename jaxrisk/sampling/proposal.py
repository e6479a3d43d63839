"""The law that scenarios are drawn from in place of the standard normal: a mixture of moved and stretched normals."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.dense import matmul
from jaxrisk.numerics.interpolation import cubic

_REACH = 8.0  # of the table of radii, in standard deviations


@functools.cache
def _log_radii(dimension: int) -> np.ndarray:
    """The log length of a standard normal vector, at the quantiles of standard normal numbers on an even grid."""
    from scipy import special

    z = np.linspace(-_REACH, _REACH, 513)
    lower = special.gammaincinv(dimension / 2, special.ndtr(z))
    upper = special.gammainccinv(dimension / 2, special.ndtr(-z))
    return np.log(2 * np.where(z < 0, lower, upper)) / 2


class NormalComponents(NamedTuple):
    """Normal laws, one in each row. They are stretched by `scales` along the columns of a basis, and by `rest` across.

    The first coordinate of the noise, which is spread most evenly, runs along `aims`; or if there is none, outwards.
    """

    means: Array
    scales: Array
    rest: Array
    aims: Array

    @classmethod
    def plain(cls, means: Array, aims: Array, basis: Array, scale: Array | float = 1.0) -> "NormalComponents":
        """Laws with the same `scale` in every direction."""
        rest = jnp.full(len(means), scale, means.dtype)
        return cls(means=means, scales=rest[:, None] * jnp.ones_like(basis[:1]), rest=rest, aims=aims)

    def then(self, *others: "NormalComponents") -> "NormalComponents":
        """These laws, followed by the others."""
        return jax.tree.map(lambda *rows: jnp.concatenate(rows), self, *others)

    def log_ratios(self, basis: Array, z: Array) -> Array:
        """The log of each one's density over the standard normal one, of shape (components, draws)."""
        # The precision matrix is across·I + basis·diag(further)·basisᵀ.
        dimension, rank = basis.shape
        across = (1 / self.rest**2)[:, None]
        along = matmul(basis.T, z)
        centres = matmul(self.means, basis)
        further = 1 / self.scales**2 - across
        constant = (across * self.means**2).sum(1) + (further * centres**2).sum(1)
        constant += 2 * (jnp.log(self.scales).sum(1) + (dimension - rank) * jnp.log(self.rest))
        squares = (1 - across) * (z * z).sum(0)[None] - matmul(further, along**2) - constant[:, None]
        return squares / 2 + matmul(across * self.means + matmul(further * centres, basis.T), z)


class Proposal(NamedTuple):
    """Of each set of points, the first `counts[0]` come from the first component, and so on."""

    components: NormalComponents
    basis: Array
    counts: Array

    @classmethod
    def of(cls, components: NormalComponents, basis: Array, shares: Array, points: int) -> "Proposal":
        """The first component gets a point at least, so that no weight is unbounded."""
        ends = jnp.maximum(jnp.round(jnp.cumsum(shares) / shares.sum() * points), 1).astype(jnp.int32)
        return cls(components, basis, jnp.diff(ends.at[-1].set(points), prepend=jnp.int32(0)))

    def strata(self, index: Array) -> tuple[Array, Array, Array]:
        """For each point of a set: its component, its number within that, and how many that has."""
        ends = jnp.cumsum(self.counts, dtype=jnp.int32)
        chosen = (index[None] >= ends[:-1, None]).sum(0, dtype=jnp.int32)
        return chosen, index - (ends - self.counts)[chosen], self.counts[chosen]

    def draw(self, chosen: Array, noise: Array) -> tuple[Array, Array]:
        """Draws of the `chosen` components, from standard normal `noise` (dimension + 1, draws); and their weights.

        A weight is the standard normal density over that of the whole mixture. That is the balance heuristic of Veach
        and Guibas (1995), Optimally combining sampling techniques for Monte Carlo rendering.
        """
        means, scales, rest, aims = self.components
        # Without an aim, the first coordinate sets the draw's length, and the others its direction.
        radius = jnp.exp(cubic(jnp.asarray(_log_radii(len(self.basis)), noise.dtype), noise[0], _REACH))
        outwards = noise[1:] * (radius * lax.rsqrt(jnp.maximum((noise[1:] ** 2).sum(0), 1e-30)))[None]
        noise = jnp.where(aims.any(1)[chosen][None], noise[:-1], outwards)
        first = jnp.zeros_like(aims[0]).at[0].set(1)[None]
        mirrors = unit(unit(aims) + jnp.where(aims[:, :1] < 0, -first, first)).T[:, chosen]
        noise -= 2 * mirrors * (mirrors * noise).sum(0)[None]  # Householder's reflection takes `first` to the aim
        stretch = (scales - rest[:, None]).T[:, chosen] * matmul(self.basis.T, noise)
        z = means.T[:, chosen] + rest[chosen][None] * noise + matmul(self.basis, stretch)
        ratios = densities(self.components.log_ratios(self.basis, z))
        return z, self.counts.sum().astype(z.dtype) / (self.counts.astype(z.dtype)[:, None] * ratios).sum(0)


def densities(log_ratios: Array) -> Array:
    """The ratios of densities. They are capped where a weight is as good as zero, so that squares do not overflow."""
    return jnp.exp(jnp.minimum(log_ratios, 0.4 * jnp.log(jnp.finfo(log_ratios.dtype).max)))


def unit(vectors: Array) -> Array:
    """Of length one along the last axis, or zero."""
    vectors /= jnp.maximum(jnp.abs(vectors).max(-1, keepdims=True), jnp.finfo(vectors.dtype).tiny)
    return vectors / jnp.maximum(jnp.linalg.norm(vectors, axis=-1, keepdims=True), 1)
