"""The sample covariance of the factors' changes: its root, its faults, and the law of its error."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.data.labels import ColumnError
from jaxrisk.data.sample import Sample
from jaxrisk.factors.ellipses import Ellipses
from jaxrisk.numerics import matrices
from jaxrisk.numerics.random.streams import Stream


class Whitening(NamedTuple):
    """The sample mean and the Cholesky factor of the sample covariance, with divisor n."""

    mean: Array
    root: Array
    is_redundant: Array  # for each factor: whether it is the first that is nearly a combination of those before it

    @classmethod
    def of(cls, changes: Sample, about_zero: bool = False) -> "Whitening":
        mean = jnp.zeros_like(changes.values[0]) if about_zero else changes.mean(changes.values)
        centred = changes.values - mean[None]
        covariance = matrices.outer(changes.weighted(centred).T, centred.T).sum(-1) / changes.size
        root = matrices.cholesky(covariance)
        # The share of each factor's variance that the factors before it do not explain.
        unexplained = matrices.diagonal(root) ** 2 / matrices.diagonal(covariance)
        is_explained = ~(unexplained > jnp.finfo(mean.dtype).eps ** 0.75)
        return cls(mean, root, is_explained & (jnp.cumsum(is_explained, dtype=jnp.int32) == 1))

    def whiten(self, changes: Array) -> Array:
        """Shape (days, factors), with mean zero and unit covariance."""
        return matrices.product(matrices.invert_lower(self.root), (changes - self.mean[None]).T).T

    def as_normal(self) -> Ellipses:
        return Ellipses(self.mean[:, None], self.root[..., None])

    def restore(self, white: Ellipses) -> Ellipses:
        """Laws of the whitened changes as laws of the changes themselves."""
        root = self.root[..., None]
        mean = self.mean[:, None] + matrices.times(root, white.mean)
        return Ellipses(mean, matrices.product(root, white.root), white.df)


def require_regular_covariance(changes: np.ndarray, dtype: np.dtype) -> None:
    """Raise, and name a factor, if concrete changes (days, factors, ...) have a covariance singular in `dtype`."""
    moves = np.moveaxis(changes.astype(float), (0, 1), (-2, -1))
    factors = moves.shape[-1]
    singular = "the covariance of the factors' changes is singular: the factor {} "
    advice = "; drop it, or use factors.Historical()"
    is_constant = np.ptp(moves, axis=-2).reshape(-1, factors).min(0) == 0
    if is_constant.any():
        raise ColumnError(singular + "is constant" + advice, int(is_constant.argmax()))
    moves = moves - moves.mean(-2, keepdims=True)
    moves /= np.abs(moves).max(-2, keepdims=True)
    moves /= np.linalg.norm(moves, axis=-2, keepdims=True)
    correlations = moves.swapaxes(-1, -2) @ moves
    if np.linalg.eigvalsh(correlations).min() < np.finfo(dtype).eps ** 0.75:
        unexplained = np.abs(np.diagonal(np.linalg.qr(moves, "r"), axis1=-2, axis2=-1))
        least = int(unexplained.reshape(-1, factors).min(0).argmin())
        raise ColumnError(singular + "is a combination of the others" + advice, least)


def bartlett(stream: Stream, df: Array, factors: int, count: int) -> Array:
    """Lower factors T, shaped (factors, factors, count), such that TTᵀ is Wishart(df, I).

    This is Bartlett's decomposition: Tᵢᵢ² is χ² with df − i degrees of freedom, for i from 0, and the entries below the
    diagonal are standard normal, all independently.

    Reference:
        Bartlett (1933), On the theory of statistical regression.
    """
    row = jnp.arange(factors, dtype=df.dtype)
    diagonal = jnp.sqrt(2 * stream.child(0).gamma(((df - row) / 2)[:, None], (factors, count)))
    noise = stream.child(1).normal((factors, factors, count), df.dtype)
    is_below_diagonal = (row[:, None] > row[None])[..., None]
    return jnp.where(is_below_diagonal, noise, matrices.identity(noise) * diagonal[:, None])


def plausible_correlation_roots(root: Array, days: Array, stream: Stream, count: int) -> Array:
    """Roots, (factors, factors, count), of the sample correlations of so many normal days about root·rootᵀ."""
    factors = len(root)
    roots = matrices.product(root[..., None], bartlett(stream, jnp.maximum(days, factors), factors, count))
    return roots * lax.rsqrt((roots**2).sum(1, keepdims=True))
