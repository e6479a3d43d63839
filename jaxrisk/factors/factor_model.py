"""What the models of daily factor changes share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import Module
from jaxrisk.mcmc.chains import Chains
from jaxrisk.numerics import matrices
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.ties import misses_the_untied


class Ellipses(NamedTuple):
    """Laws mean + root·z of tomorrow's changes, one for each entry of the last axis.

    z is standard normal, or with `df` a multivariate t of unit covariance.
    """

    mean: Array
    root: Array
    df: Array | None = None

    def spaced(self, count: int) -> "Ellipses":
        """`count` of them, evenly spread and in order; each is repeated if there are fewer."""
        have = self.mean.shape[-1]
        chosen = ((np.arange(count) + 0.5) * (have / count)).astype(np.int32)
        return self if have == 1 else jax.tree.map(lambda leaf: leaf[..., chosen], self)

    def collapsed_on(self, changes: Array) -> Array:
        """Whether a factor often stands still, and the laws leave no room for the moves of its other days.

        Thin trading takes a t law's scale to zero through df → 2, and a halt does so through a covariance that forgets.
        """
        shrink = 1 if self.df is None else ((self.df - 2) / self.df)[None]
        scale = jnp.sqrt((self.root**2).sum(1) * shrink).mean(-1)
        sizes, days = jnp.abs(changes), len(changes)
        collapsed = misses_the_untied(sizes, days, (jnp.abs(self.mean).mean(-1) + 5 * scale)[None], 10)
        if self.df is not None:  # with this many ties, a narrow law is their doing and no calm spell's
            collapsed |= misses_the_untied(sizes, days, 3 * scale[None], 3)
        return collapsed.any()

    def draw(self, stream: Stream, count: int) -> Array:
        """`count` changes of shape (factors, count), from a single law or from `count` laws."""
        z = stream.child(0).normal((len(self.mean), count), self.mean.dtype)
        if self.df is not None:
            z *= jnp.sqrt((self.df - 2) / 2 / stream.child(1).gamma(self.df / 2, (count,)))[None]
        return self.mean + sum(self.root[:, j] * z[j][None] for j in range(len(z)))


class Outlook(NamedTuple):
    """The `predictive` laws, mixed equally; `plausible` laws, whose spread is the statistical error; any chains."""

    predictive: Ellipses
    plausible: Ellipses
    chains: Chains | None = None
    sampled: Chains | None = None  # the coordinates in which convergence is judged


class Whitening(NamedTuple):
    """The sample mean and the Cholesky factor of the sample covariance, with divisor n."""

    mean: Array
    root: Array
    regular: Array

    @classmethod
    def of(cls, changes: Array, weights: Array | None = None) -> "Whitening":
        """With `weights`, which sum to one, the mean is taken to be zero."""
        mean = changes.mean(0) if weights is None else jnp.zeros_like(changes[0])
        centred = (changes - mean[None]).T
        products = matrices.outer(centred, centred)
        covariance = products.mean(-1) if weights is None else (products * weights[None, None]).sum(-1)
        root = matrices.cholesky(covariance)
        unexplained = matrices.diagonal(root) ** 2 / matrices.diagonal(covariance)
        return cls(mean, root, (unexplained > jnp.finfo(changes.dtype).eps ** 0.75).all())

    def whiten(self, changes: Array) -> Array:
        """Shape (days, factors), with mean zero and unit covariance."""
        return matrices.product(matrices.invert_lower(self.root), (changes - self.mean[None]).T).T

    def as_normal(self) -> Ellipses:
        return Ellipses(self.mean[:, None], self.root[..., None])

    def restore(self, white: Ellipses) -> Ellipses:
        root = self.root[..., None]
        return Ellipses(
            self.mean[:, None] + matrices.times(root, white.mean), matrices.product(root, white.root), white.df
        )


class FactorModel(Module):
    @property
    def _reads_time_order(self) -> bool:
        """Whether recent days count for more than earlier ones."""
        return False

    def _valid(self) -> Any:
        """False if a traced parameter is not allowed."""
        return True

    def _whitening(self, changes: Array) -> Whitening:
        return Whitening.of(changes)

    def _outlook(self, changes: Array, whitening: Whitening, stream: Stream) -> Outlook:
        raise NotImplementedError

    def _work(self, days: int, factors: int) -> int:
        return days * factors**2


class Historical(FactorModel):
    """Historical simulation: tomorrow's change is one of the window's own, each equally likely. It needs no key.

    >>> import jaxrisk as risk
    >>> estimator = risk.Revalued(risk.VaR(0.75), lambda x: x[0], risk.factors.Historical(), changes="absolute")
    >>> print(estimator([[10.0], [9.0], [11.0], [8.0], [9.0]]).value)
    1.0
    """


def bartlett(stream: Stream, df: Array, factors: int, count: int) -> Array:
    """Lower factors T, shaped (factors, factors, count), such that TTᵀ is Wishart(df, I)."""
    row = jnp.arange(factors, dtype=df.dtype)
    diagonal = jnp.sqrt(2 * stream.child(0).gamma(((df - row) / 2)[:, None], (factors, count)))
    noise = stream.child(1).normal((factors, factors, count), df.dtype)
    return jnp.where((row[:, None] > row[None])[..., None], noise, matrices.identity(noise) * diagonal[:, None])
