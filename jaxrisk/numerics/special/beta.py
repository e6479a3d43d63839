"""The tails of the beta law, which differentiate in every argument, as JAX's own do not.

Reference:
    DiDonato and Morris (1992), Algorithm 708: significant digit computation of the incomplete beta function ratios.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.compilation.derivatives import forward_partials
from jaxrisk.numerics.special.functions import LOG_ROOT_TWO_PI, gamma_log_kernel, loop_length, stirling_error


def beta_log_kernel(a: Array, b: Array, x: Array, rest: Array) -> Array:
    """log(xᵃ·restᵇ/B(a, b)), where rest = 1 − x. As a ratio of gamma kernels it does not cancel at large a or b."""
    total = a + b
    kernel_of_total = 0.5 * jnp.log(total) - stirling_error(total) - LOG_ROOT_TWO_PI
    return gamma_log_kernel(a, total * x) + gamma_log_kernel(b, total * rest) - kernel_of_total


@forward_partials
def _beta_ratio(a: Array, b: Array, x: Array, rest: Array) -> Array:
    """P(X ≤ x) over the kernel, for x up to about the mean, by DiDonato and Morris's (1992) continued fraction."""
    terms = loop_length(100 + 6 * jnp.sqrt(jnp.minimum(a, b)))
    lead = a * rest - b * x + 1

    def step(i: Array, later_terms: Array) -> Array:
        k = (terms - i).astype(x.dtype)
        odd = a + 2 * k - 1
        numerator = (a + k - 1) / odd * (a + b + k - 1) / odd * k * (b - k) * x * x
        denominator = k + k * (b - k) * x / odd + (a + k) / (odd + 2) * (lead + k * (1 + rest))
        return numerator / (denominator + later_terms)

    return 1 / (a / (a + 1) * lead + lax.fori_loop(0, terms, step, jnp.zeros_like(lead)))


@jax.jit
def beta_tails(a: Array, b: Array, x: Array, rest: Array) -> tuple[Array, Array]:
    """P(X ≤ x) and P(X > x) for X ~ Beta(a, b), given x and 1 − x. All four have one shape."""
    lower = x * (b + 1) < rest * (a + 1)
    # Above the mean the upper tail is computed instead, as the lower tail of 1 − X ~ Beta(b, a).
    arguments = (jnp.where(lower, given, mirrored) for given, mirrored in ((a, b), (b, a), (x, rest), (rest, x)))
    direct = jnp.exp(beta_log_kernel(a, b, x, rest)) * _beta_ratio(*arguments)
    return jnp.where(lower, direct, 1 - direct), jnp.where(lower, 1 - direct, direct)
