"""Entropic value at risk."""

from collections.abc import Callable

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
        return law.worst_over_members(self._of_single_law, *self._probabilities(law))

    @staticmethod
    def _of_single_law(law: Law, p: Array, tail: Array) -> Array:
        """With K the cumulant function, the best θ solves θK′(θ) − K(θ) = −log(tail). The search is in log θ."""
        centre, spread = lax.stop_gradient(law).centre_and_spread()
        cumulant = law.centred_cumulant(centre)  # centred, because θK′ − K would cancel for losses far from zero
        budget = -jnp.log(tail)
        args = (cumulant, spread, budget)
        start = 0.5 * jnp.log(2 * budget)  # exact for a normal law, in units of its standard deviation
        root = solve_increasing(_entropy_gap, start, *lax.stop_gradient(args), low=-_REACH, high=_REACH)

        # The search may end just past a pole of K, so step back. Only a true root has an implicit derivative.
        log_theta = root - 8 * jnp.finfo(p.dtype).eps * (1 + jnp.abs(root))
        is_root = lax.stop_gradient(jnp.abs(_entropy_gap(log_theta, *lax.stop_gradient(args))) < 1e-2)
        log_theta = jnp.where(is_root, implicit_root(log_theta, _entropy_gap, *args), log_theta)
        theta = jnp.exp(log_theta) / spread
        value = centre + (cumulant(theta) + budget) / theta

        # If the worst loss alone has the tail's probability, the infimum is that loss, reached as θ grows.
        worst = jnp.broadcast_to(bounds_of(law)[1], value.shape)
        tends_to_worst = jnp.isfinite(worst) & (root >= _REACH)
        return jnp.where((value < worst) & ~tends_to_worst, value, worst)
