"""Entropic value at risk."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.compilation.derivatives import implicit_root
from jaxrisk.laws.guards import bounds_of
from jaxrisk.laws.law import Law
from jaxrisk.measures.measure import LevelMeasure
from jaxrisk.numerics.solvers.roots import solve_increasing

_REACH = 14.0  # θ is searched within e^±14 of one over the law's spread


def _entropy_gap(log_theta: Array, cumulant: Callable[[Array], Array], spread: Array, budget: Array) -> Array:
    """The relative entropy θK′(θ) − K(θ) of the tilted law, against the budget that the level allows."""
    theta = jnp.exp(log_theta) / spread
    value, slope = jax.jvp(cumulant, (theta,), (theta,))
    entropy = jnp.maximum(slope - value, jnp.finfo(theta.dtype).tiny ** 0.5)
    return jnp.where(jnp.isfinite(value), jnp.log(entropy / budget), jnp.inf)


class EVaR(LevelMeasure):
    """Entropic value at risk: inf over θ > 0 of (log E e^(θ·loss) − log(1 − level))/θ. Losses are positive.

    It is coherent, at least as large as ES, and inf for any tail heavier than exponential.

    Args:
        level: the confidence, between 0 and 1, such as 0.99. An array of levels broadcasts.

    Returns:
        A measure. Calling it gives the risk, positive for a loss: on a law with the batch's shape, and on a sample with
        the sample's shape less `axis`.

    >>> import jaxrisk as risk
    >>> print(f"{risk.EVaR(0.99)(risk.Normal(0.0, 1.0)):.4f}")
    3.0349

    Reference:
        Ahmadi-Javid (2012), Entropic value-at-risk: a new coherent risk measure.
    """

    def of_law(self, law: Law) -> Array:
        return law.worst_over_members(self._of_one, *self._probabilities(law))

    @staticmethod
    def _of_one(law: Law, p: Array, tail: Array) -> Array:
        centre, spread = lax.stop_gradient(law).centre_and_spread()
        # Centred, because θK′ − K would cancel for losses far from zero.
        cumulant, budget = law.centred_cumulant(centre), -jnp.log(tail)
        args: Any = (cumulant, spread, budget)
        found = solve_increasing(
            _entropy_gap, 0.5 * jnp.log(2 * budget), *lax.stop_gradient(args), low=-_REACH, high=_REACH
        )
        below = found - 8 * jnp.finfo(p.dtype).eps * (1 + jnp.abs(found))  # the search may end just past a pole
        regular = lax.stop_gradient(jnp.abs(_entropy_gap(below, *lax.stop_gradient(args))) < 1e-2)
        theta = jnp.exp(jnp.where(regular, implicit_root(below, _entropy_gap, *args), below)) / spread
        value = centre + (cumulant(theta) + budget) / theta
        # If the worst loss alone has the tail's probability, the infimum is that loss, reached as θ grows.
        worst = jnp.broadcast_to(bounds_of(law)[1], value.shape)
        return jnp.where((value < worst) & ~(jnp.isfinite(worst) & (found >= _REACH)), value, worst)
