"""Normal and t laws of the factors' changes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.data.sample import Sample
from jaxrisk.factors.forecast_laws import ForecastLaws, Total, chosen_by_last_row
from jaxrisk.laws.joint.noise import log_mixing, mixing_at, mixing_table
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.ties import misses_the_untied


def spherical(df: Array | None, z: Array) -> Array:
    """Shocks with unit covariance from standard normal `z` of shape (days, numbers, draws).

    With `df`, of shape (1,) or (draws,), they are multivariate t, and each day's first number gives its mixing.
    """
    if df is None:
        return z
    first = z[:, 0]
    mixing = mixing_at(mixing_table(df[0]), first) if len(df) == 1 else jnp.exp(log_mixing(df[None], first))
    return z[:, 1:] * (mixing * jnp.sqrt(1 - 2 / df)[None])[:, None]


class Ellipses(NamedTuple):
    """Laws mean + root·z of tomorrow's changes, one for each entry of the last axis.

    z is standard normal, or with `df` a multivariate t of unit covariance.
    """

    mean: Array
    root: Array
    df: Array | None = None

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
        laws, z = chosen_by_last_row(self, z)
        if laws.df is not None:
            z = z[1:] * (jnp.exp(log_mixing(laws.df, z[0])) * jnp.sqrt(1 - 2 / laws.df))[None]
        return Ellipses._affine(laws, z)

    def over(self, days: int) -> ForecastLaws:
        return self if days == 1 else Total(self, days)

    def numbers_per_day(self, days: int) -> int:
        return int(self.df is not None) + len(self.mean)

    def paths(self, z: Array) -> Array:
        """The days are independent, given the law."""
        return jax.vmap(self._affine)(spherical(self.df, z))
