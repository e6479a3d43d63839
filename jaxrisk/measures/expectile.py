"""The expectile."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core.pytree import derived
from jaxrisk.core.types import Number
from jaxrisk.laws.grids import for_integrals
from jaxrisk.laws.law import Law
from jaxrisk.measures.measure import LevelMeasure
from jaxrisk.numerics.solvers.roots import solve_increasing


def _balance(z: Array, law: Law, mean: Array, spread: Array, p: Array, tail: Array) -> Array:
    """The defining equation at mean + spread·z, with E(e − X)⁺ written as E(X − e)⁺ + e − mean."""
    return z - (p - tail) / tail * law.expected_excess(mean + spread * z) / spread


class Expectile(LevelMeasure):
    """The e that solves level·E(loss − e)⁺ = (1 − level)·E(e − loss)⁺. Losses are positive.

    It is the mean at level 0.5, coherent from there on, and inf where the upper tail has no mean.

    Args:
        level: the confidence, between 0 and 1, such as 0.99. An array of levels broadcasts.

    Returns:
        A measure. Calling it gives the risk, positive for a loss: on a law with the batch's shape, and on a sample with
        the sample's shape less `axis`.

    >>> import jaxrisk as risk
    >>> print(f"{risk.Expectile(0.99)(risk.Normal(0.0, 1.0)):.4f}")
    1.7174

    Reference:
        Newey and Powell (1987), Asymmetric least squares estimation and testing.
    """

    @derived
    def convex(self) -> Number:
        return self._level.value >= 0.5

    def of_law(self, law: Law) -> Array:
        return law.worst_over_members(self._of_single_law, *self._probabilities(law), convex=self.convex)

    @staticmethod
    def _of_single_law(law: Law, p: Array, tail: Array) -> Array:
        law = for_integrals(law)  # the search may pass far out in a tail
        mean = jnp.broadcast_to(law.mean(), p.shape)
        finite = jnp.isfinite(mean)
        centre = jnp.where(finite, mean, law.interior_point())
        # The root is sought in units of the expected excess over the mean.
        spread = lax.stop_gradient(law).expected_excess(lax.stop_gradient(centre))
        spread = jnp.where(finite & (spread > 0), spread, 1)
        z = solve_increasing(_balance, 0 * mean, law, centre, spread, p, tail)
        without_mean = jnp.where(jnp.isnan(mean), jnp.inf, mean)  # NaN means that neither tail has a mean
        return jnp.where(finite, centre + spread * z, without_mean)
