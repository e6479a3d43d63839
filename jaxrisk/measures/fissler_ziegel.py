"""The Fissler-Ziegel loss, which VaR and ES minimise together."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import sized_jit
from jaxrisk.core.pytree import float_dtype, is_traced
from jaxrisk.core.types import Data, Number
from jaxrisk.data.level import Level
from jaxrisk.measures.pinball import scored_arrays
from jaxrisk.numerics.special.elementary import log


def fissler_ziegel(losses: Array, var: Array, es: Array, tail: Array) -> Array:
    """The formula alone. It is NaN unless `es` is positive."""
    return jnp.where(es > 0, (jnp.maximum(losses - var, 0) / tail + var) / es + log(es) - 1, jnp.nan)


def fissler_ziegel_loss(losses: Data, var: Data, es: Data, level: Number) -> Array:
    """(var + (loss − var)⁺/(1 − level))/es + log(es) − 1, elementwise. The true VaR and ES have the lowest mean.

    This is the member FZ0 of the family: the difference between two forecasts' scores does not depend on the unit.

    Args:
        losses: positive for a loss, of any shape.
        var: the VaR forecasts, positive for a loss.
        es: the ES forecasts at the same level. They must be positive; a traced one that is not gives NaN.
        level: the confidence, between 0 and 1, such as 0.975. An array of levels broadcasts.

    Returns:
        The scores, with the shape that the arguments broadcast to. Lower is better, and they may be negative.

    >>> import jaxrisk as risk
    >>> print(risk.fissler_ziegel_loss([0.0, 1.5], var=0.5, es=1.0, level=0.75))
    [-0.5  3.5]

    Reference:
        Fissler and Ziegel (2016), Higher order elicitability and Osband's principle.
        Patton, Ziegel and Chen (2019), Dynamic semiparametric models for expected shortfall (and value-at-risk).
    """
    x, quantiles, shortfalls = scored_arrays(losses, var=var, es=es)
    if not is_traced(shortfalls) and np.any(np.asarray(shortfalls) <= 0):
        raise ValueError(f"es must be positive, as a loss is, but holds {np.nanmin(shortfalls):g}; negate returns")
    return _fissler_ziegel_loss(x, quantiles, shortfalls, Level(level).loosened())


@sized_jit
def _fissler_ziegel_loss(losses: Array, var: Array, es: Array, level: Level) -> Array:
    dtype = float_dtype(losses, var, es)
    _, tail = level.arrays(dtype)
    arrays = (array.astype(dtype) for array in jnp.broadcast_arrays(losses, var, es, tail))
    return jnp.where(level.valid(), fissler_ziegel(*arrays), jnp.nan)
