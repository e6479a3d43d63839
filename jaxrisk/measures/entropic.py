"""The entropic risk measure."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.pytree import float_dtype, replace
from jaxrisk.data.constraints import POSITIVE, checked
from jaxrisk.laws.law import Law
from jaxrisk.measures.measure import Measure


class Entropic(Measure):
    """Entropic risk: log E exp(aversion·loss)/aversion. Losses are positive, so pass `-law` for a law of gains.

    It is convex but not homogeneous, and inf for a tail heavier than exp(−aversion·x).

    Args:
        aversion: positive, in units of one over the loss.

    Returns:
        A measure. Calling it gives the risk, positive for a loss: on a law with the batch's shape, and on a sample with
        the sample's shape less `axis`.

    >>> import jaxrisk as risk
    >>> print(f"{risk.Entropic(0.35)(-risk.Gumbel(1.0, 2.0)):.4f}")
    -1.2737

    Reference:
        Föllmer and Schied (2002), Convex measures of risk and trading constraints.
    """

    homogeneous = False
    convex = True

    def __init__(self, aversion: ArrayLike) -> None:
        self.aversion = checked(aversion, "aversion", POSITIVE)

    def valid_lanes(self) -> Array | bool:
        return POSITIVE.contains(self.aversion)

    def in_unit(self, unit: Array) -> Measure:
        return replace(self, aversion=self.aversion * unit)

    def of_law(self, law: Law) -> Array:
        cumulant = law.centred_cumulant(jnp.zeros((), float_dtype(law)))(self.aversion)
        finite = jnp.isfinite(cumulant)  # an infinite one must stay out of the derivative in the aversion
        return jnp.where(finite, jnp.where(finite, cumulant, 0) / self.aversion, cumulant)
