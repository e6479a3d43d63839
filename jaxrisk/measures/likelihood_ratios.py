"""The likelihood ratios wᵢ = p(xᵢ)/q(xᵢ) of scenarios that a user has drawn from q in place of p.

They estimate P(loss > x) by Σ wᵢ·1{lossᵢ > x}/n. The few ratios of the body are large and noisy, so dividing by Σ wᵢ in
place of n would carry their noise into the tail. The result is a law for the upper tail alone.

Reference:
    Glynn (1996), Importance sampling for Monte Carlo estimation of quantiles.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.pytree import is_traced
from jaxrisk.core.types import AnyArray


def check_ratios(measure: object, ratios: AnyArray, other_weights: object = None) -> None:
    """Raise unless the measure looks at a tail alone, and the ratios, on axis 0, reach that far."""
    if other_weights is not None:
        raise TypeError("pass either weights, which are normalised, or likelihood_ratios, which are not")
    tail = getattr(measure, "tail_share", None)
    if tail is None:
        raise TypeError(
            f"likelihood_ratios give the law of the upper tail alone, which is enough for VaR and ES, but not for "
            f"{measure!r}; pass them as weights, which are normalised"
        )
    measure.check_weighted()  # type: ignore[attr-defined]
    if is_traced(ratios, tail):
        return
    sums = np.asarray(ratios, float).sum(0)
    if len(ratios) > 1 and np.isclose(sums, 1, 1e-6, 0).any():
        raise ValueError("the likelihood_ratios sum to one, but they must not be normalised: their mean is about one")
    if (mean := sums.min() / len(ratios)) < np.max(tail):
        raise ValueError(
            f"the likelihood_ratios have a mean of {mean:.3g}, below the tail's probability {np.max(tail):.3g}, so no "
            "scenario lies below VaR. They must not be normalised: their mean should be near one"
        )


def mass_from_ratios(losses: Array, ratios: Array, tail: Array) -> Array:
    """Weights that sum to n, for vectors of n losses and ratios; NaN unless the ratios reach beyond the `tail`.

    From the largest loss down they are the ratios, until n is used up. The lowest loss gets whatever is left.
    """
    n = len(losses)
    order = jnp.argsort(-lax.stop_gradient(losses))
    falling = ratios[order]
    so_far = lax.associative_scan(jnp.add, falling)
    before = jnp.concatenate([jnp.zeros_like(so_far[:1]), so_far[:-1]])
    mass = jnp.where(so_far <= n, falling, jnp.maximum(n - before, 0))
    mass = mass.at[-1].set(jnp.maximum(n - before[-1], 0))
    is_valid = (so_far[-1] >= n * tail.max()) & (so_far[-1] < jnp.inf) & (ratios >= 0).all()
    return jnp.where(is_valid, jnp.zeros_like(ratios).at[order].set(mass), jnp.nan)
