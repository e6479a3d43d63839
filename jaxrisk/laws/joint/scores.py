"""From each factor's value to the point of the normal or t law that has the same probability beyond it.

A crash under a light-tailed marginal has a probability that float32 cannot hold, so far tails go by their logarithm.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.lanes import leading
from jaxrisk.core.pytree import unchecked
from jaxrisk.laws.families.normal import Normal
from jaxrisk.laws.families.student import StudentT
from jaxrisk.laws.guards import both_tails
from jaxrisk.laws.law import Law
from jaxrisk.numerics.special.functions import LOG_ROOT_TWO_PI, student_log_constant

_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(4)
_STEPS = 3  # of the fixed-point iteration in `_far_quantile`


class Levels(NamedTuple):
    """The probabilities `below` and `above` a value. Where one is too small to hold, `log_tail` is its logarithm."""

    below: Array
    above: Array
    log_tail: Array | None = None  # zero in the other places


def standard_law(df: Array | None, dtype: np.dtype) -> Law:
    """The law of each factor of the normal or t law behind a copula."""
    unit = {"loc": jnp.zeros((), dtype), "scale": jnp.ones((), dtype)}
    if df is None:
        return unchecked(Normal, **unit)
    return unchecked(StudentT, df=df, **unit)


def least_probability(dtype: np.dtype) -> float:
    """The smallest probability that is used as it is. Derivatives need its square, which must not underflow."""
    return math.sqrt(jnp.finfo(dtype).tiny)


def levels_of(law: Law, x: Array) -> Levels:
    """The probabilities on each side of x.

    A far tail is the density's integral by the Gauss-Laguerre rule, in units of the length over which it falls by e.
    """
    below, above = both_tails(law, x)
    least = least_probability(x.dtype)
    fixed_law, fixed_x = lax.stop_gradient((law, x))
    _, slope = jax.jvp(fixed_law.log_prob, (fixed_x,), (jnp.ones_like(fixed_x),))
    is_far = ((below < least) & (slope > 0)) | ((above < least) & (slope < 0))
    length = -1 / jnp.where(is_far, slope, 1)  # negative in the lower tail
    log_densities = law.log_prob(x + leading(_NODES, x) * jnp.where(is_far, length, 0)[None])
    is_far &= jnp.isfinite(log_densities[0])
    terms = jnp.where(is_far[None], log_densities, 0) + leading(np.log(_WEIGHTS) + _NODES, x)
    log_tail = jax.nn.logsumexp(terms, 0) + jnp.log(jnp.abs(length))
    return Levels(
        below=jnp.maximum(below, least), above=jnp.maximum(above, least), log_tail=jnp.where(is_far, log_tail, 0)
    )


def _far_quantile(df: Array | None, log_tail: Array) -> Array:
    """By fixed-point steps on P(Y > y) = density(y)·(1 + y²/df)/y·(1 − df/(df + 2)/y² + …), for y above 9."""
    # The coefficients of −1/y² and of 1/y⁴ in that series.
    first = 1.0 if df is None else df / (df + 2)
    second = 3.0 if df is None else 3 * df**2 / ((df + 2) * (df + 4))
    square = -2 * log_tail  # y²
    for _ in range(_STEPS):
        series = jnp.log1p((second / square - first) / square)
        if df is None:
            square = 2 * (series - LOG_ROOT_TWO_PI - log_tail) - jnp.log(square)
        else:
            power = 2 * (series + student_log_constant(df) - log_tail) + jnp.log(1 / df + 1 / square)
            square = df * jnp.expm1(power / df)
    return jnp.sqrt(square)


def scores_at(df: Array | None, levels: Levels) -> Array:
    """The quantiles of the standard normal law, or with `df` of the t law."""
    near = standard_law(df, levels.below.dtype).quantile_at(levels.below, levels.above)
    if levels.log_tail is None:
        return near
    is_far = levels.log_tail < 0
    far = _far_quantile(df, jnp.where(is_far, levels.log_tail, -10))
    return jnp.where(is_far, jnp.where(levels.below < levels.above, -far, far), near)
