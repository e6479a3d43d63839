"""What the models of daily factor changes share."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.pytree import Module, capability
from jaxrisk.data.sample import Sample
from jaxrisk.laws.families.normal import normal_sf
from jaxrisk.laws.joint.noise import NoiseLike, log_mixing
from jaxrisk.mcmc.chains import Chains
from jaxrisk.numerics import matrices
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.ties import misses_the_untied
from jaxrisk.reporting.status import Caveat, Status


class ForecastLaws(Protocol):
    """Several laws of tomorrow's changes, as a pytree with one law for each entry of its leaves' last axis."""

    def spaced(self, count: int) -> "ForecastLaws":
        """The laws from which to make `count` draws."""

    def collapsed_on(self, changes: Sample) -> Array:
        """Whether ties in the past `changes` have shrunk a factor's scale to nearly nothing."""

    def draw(self, stream: Stream, count: int) -> Array:
        """Changes of shape (factors, count)."""

    def noise(self) -> NoiseLike:
        """The changes as a function of standard normal numbers."""


class Ellipses(NamedTuple):
    """Laws mean + root·z of tomorrow's changes, one for each entry of the last axis.

    z is standard normal, or with `df` a multivariate t of unit covariance.
    """

    mean: Array
    root: Array
    df: Array | None = None

    def spaced(self, count: int) -> "Ellipses":
        """`count` of them, evenly spread and in order; each is repeated if there are fewer."""
        available = self.mean.shape[-1]
        if available == 1:
            return self
        chosen = ((np.arange(count) + 0.5) * (available / count)).astype(np.int32)
        return jax.tree.map(lambda leaf: leaf[..., chosen], self)

    def collapsed_on(self, changes: Sample) -> Array:
        """Whether a factor often stands still, and the laws leave no room for the moves of its other days.

        Thin trading takes a t law's scale to zero through df → 2, and a halt does so through a covariance that forgets.
        """
        squared_scale_per_variance = 1 if self.df is None else ((self.df - 2) / self.df)[None]
        scale = jnp.sqrt((self.root**2).sum(1) * squared_scale_per_variance).mean(-1)
        sizes = changes.with_values(jnp.abs(changes.values))
        collapsed = misses_the_untied(sizes, (jnp.abs(self.mean).mean(-1) + 5 * scale)[None], 10)
        if self.df is not None:  # with this many ties, a narrow law is caused by them and not by a calm spell
            collapsed |= misses_the_untied(sizes, 3 * scale[None], 3)
        return collapsed.any()

    def draw(self, stream: Stream, count: int) -> Array:
        """`count` changes of shape (factors, count), from a single law or from `count` laws."""
        z = stream.child(0).normal((len(self.mean), count), self.mean.dtype)
        if self.df is not None:
            z *= jnp.sqrt((self.df - 2) / 2 / stream.child(1).gamma(self.df / 2, (count,)))[None]
        return self._affine(z)

    def _affine(self, z: Array) -> Array:
        """mean + root·z."""
        return self.mean + sum(self.root[:, j] * z[j][None] for j in range(len(z)))

    def noise(self) -> "Ellipses":
        """Their equal mixture as a function of standard normal numbers: one for any mixing, one to choose a law."""
        return self

    def tabulated(self) -> "Ellipses":
        """As `Noise.tabulated`; there are no margins to tabulate."""
        return self

    @property
    def dimension(self) -> int:
        """How many standard normal numbers one draw takes."""
        for_mixing = int(self.df is not None)
        for_choice_of_law = int(self.mean.shape[-1] > 1)
        return for_mixing + len(self.mean) + for_choice_of_law

    def __call__(self, z: Array) -> Array:
        """From shape (dimension, draws) to (factors, draws). The last row chooses a law, and the first mixes a t."""
        laws = self
        count = self.mean.shape[-1]
        if count > 1:
            chosen = jnp.minimum(normal_sf(z[-1]) * count, count - 1).astype(jnp.int32)
            laws = jax.tree.map(lambda leaf: leaf[..., chosen], self)
            z = z[:-1]
        if laws.df is not None:
            z = z[1:] * (jnp.exp(log_mixing(laws.df, z[0])) * jnp.sqrt(1 - 2 / laws.df))[None]
        return Ellipses._affine(laws, z)


class Outlook(NamedTuple):
    """A model's forecast of tomorrow's changes."""

    predictive: ForecastLaws  # their equal mixture is the predictive law
    plausible: Callable[[], ForecastLaws]  # their spread is the statistical error; traced only if errors are wanted
    chains: Chains | None = None  # the posterior draws that a user sees
    sampled: Chains | None = None  # the same in the sampler's coordinates, in which convergence is checked
    status: ArrayLike = Status.OK
    caveats: ArrayLike = Caveat.NONE


class Whitening(NamedTuple):
    """The sample mean and the Cholesky factor of the sample covariance, with divisor n."""

    mean: Array
    root: Array
    regular: Array  # False if a factor is nearly a linear combination of the others

    @classmethod
    def of(cls, changes: Sample, about_zero: bool = False) -> "Whitening":
        mean = jnp.zeros_like(changes.values[0]) if about_zero else changes.mean(changes.values)
        centred = changes.values - mean[None]
        covariance = matrices.outer(changes.weighted(centred).T, centred.T).sum(-1) / changes.size
        root = matrices.cholesky(covariance)
        # The share of each factor's variance that the factors before it do not explain.
        unexplained = matrices.diagonal(root) ** 2 / matrices.diagonal(covariance)
        regular = (unexplained > jnp.finfo(mean.dtype).eps ** 0.75).all()
        return cls(mean, root, regular)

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


class FactorModel(Module):
    """How tomorrow's changes follow from a sample of past ones, of shape (days, factors)."""

    is_simulated = True  # or else the past changes are themselves the scenarios
    is_normal = False  # with known parameters, so that a linear loss has a closed form
    reads_time_order = False  # whether recent days count for more than earlier ones
    takes_weights = True
    is_mostly_searches = False  # whether its work is mostly fits and quantiles, which a CPU runs as kernels

    @capability
    def valid_lanes(self) -> bool | Array:
        """False if a traced parameter is not allowed."""
        return True

    @capability
    def fewest_changes(self, factors: int) -> int:
        return factors + 1 if self.is_simulated else 2

    @capability
    def whitening_of(self, changes: Sample) -> Whitening:
        return Whitening.of(changes)

    @capability
    def information_in(self, changes: Sample) -> tuple[Array, Array]:
        """For a model that `is_normal`: the variance of the whitened mean, and the covariance's degrees of freedom."""
        raise NotImplementedError

    @capability
    def outlook_from(self, changes: Sample, whitening: Whitening, stream: Stream) -> Outlook:
        raise NotImplementedError

    @capability
    def work(self, days: int, factors: int) -> int:
        return days * factors**2


class Historical(FactorModel):
    """Historical simulation: tomorrow's change is one of the window's own, by its weight. It needs no key.

    Returns:
        A model for `Revalued`. If that is called with weights, they are the changes' relative probabilities.

    >>> import jaxrisk as risk
    >>> estimator = risk.Revalued(risk.VaR(0.75), lambda x: x[0], risk.factors.Historical(), changes="absolute")
    >>> print(estimator([[10.0], [9.0], [11.0], [8.0], [9.0]]).value)
    1.0

    Reference:
        McNeil, Frey and Embrechts (2015), Quantitative Risk Management: Concepts, Techniques and Tools.
    """

    is_simulated = False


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
