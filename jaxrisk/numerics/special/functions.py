"""Gamma and Student-t tails that differentiate in every argument, and the pieces of log Γ that they need.

Each tail is a density-like kernel times a power series or a continued fraction. Those are evaluated from the last term
back, with a number of terms that is fixed in advance, so that autodiff goes through them.

Reference:
    Abramowitz and Stegun (1964), Handbook of Mathematical Functions, chapters 6, 15 and 26.
    Loader (2000), Fast and accurate computation of binomial probabilities.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.compilation.derivatives import forward_partials, looping_function
from jaxrisk.compilation.formulas import formula
from jaxrisk.core.lanes import largest_in_batch
from jaxrisk.numerics.special.elementary import log, log1p_square, log_probability, near_zero, polynomial

EULER = 0.5772156649015329
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def zeta(k: int, terms: int = 200) -> float:
    """Riemann's ζ(k) by Euler and Maclaurin's formula."""
    tail = terms / (k - 1) + 0.5 + k / (12 * terms) - k * (k + 1) * (k + 2) / (720 * terms**3)
    return math.fsum(j**-k for j in range(1, terms)) + tail * terms**-k


def moments_from_cumulants(
    cumulant: Callable[[int], float | Array], scale: Array, orders: tuple[int, ...]
) -> list[Array]:
    """The central moments of scale·X, from the cumulants of X of order 2 and up."""
    moments: list[float | Array] = [1, 0]
    for k in range(2, max(orders) + 1):
        moments.append(sum(math.comb(k - 1, j - 1) * cumulant(j) * moments[k - j] for j in range(2, k + 1)))
    return [moments[k] * scale**k for k in orders]


_CURVATURE_SERIES = [zeta(k) / k for k in range(2, 24)]
_STIRLING_SERIES = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]


@formula
def stirling_error(a: Array) -> Array:
    """log Γ(a) − (a − ½)·log a + a − log √(2π). Densities built on it do not cancel at large shapes.

    A small argument is first raised by Γ(a + 1) = a·Γ(a). XLA's own log Γ has derivatives that take seconds to compile.
    """
    steps = 10 if a.dtype.itemsize == 8 else 3
    small = a < steps
    large = jnp.where(small, a + steps, a)  # large enough for Stirling's series
    c = jnp.where(small, a, 1)
    rising = polynomial(c, np.poly(-np.arange(steps))[::-1].tolist())  # c·(c + 1)·…·(c + steps − 1)
    correction = (c - 0.5) * jnp.log1p(steps / c) - steps - jnp.log(rising / (c + steps) ** steps)
    return polynomial(1 / large**2, _STIRLING_SERIES) / large + jnp.where(small, correction, 0)


def log_gamma(a: Array) -> Array:
    return stirling_error(a) + (a - 0.5) * jnp.log(a) - a + LOG_ROOT_TWO_PI


@formula
def log_gamma_curvature(x: Array) -> Array:
    """(log Γ(1 − x) − γx)/x² for x < 1, smooth through zero."""
    return near_zero(x, 0.2, _CURVATURE_SERIES, lambda x: (log_gamma(1 - x) - EULER * x) / x**2)


def power_density_at_zero(power: Array, if_one: Array) -> Array:
    """The log density at zero of a law whose cdf starts as this power of x."""
    return jnp.where(power == 1, if_one, jnp.where(power < 1, jnp.inf, -jnp.inf))


def gamma_log_kernel(a: Array, x: Array) -> Array:
    """log(xᵃ e⁻ˣ / Γ(a))."""
    gap = (a - x) / a
    return a * (log_probability(x / a, gap) + gap) + (0.5 * jnp.log(a) - stirling_error(a) - LOG_ROOT_TWO_PI)


def loop_length(needed: Array) -> Array:
    """The length of a loop that serves every lane, from what each needs in float64."""
    needed = lax.stop_gradient(needed) * (1 if needed.dtype.itemsize == 8 else 2 / 3)
    return largest_in_batch(jnp.where(needed < 1e7, needed, 0)).astype(jnp.int32)


@forward_partials
def upper_gamma_ratio(a: Array, x: Array) -> Array:
    """Γ(a, x)/(xᵃ e⁻ˣ) for x ≥ max(a, 0) + 1, by Legendre's continued fraction; a may be negative."""
    terms = loop_length(12 + 100 / x + 9 * jnp.sqrt(jnp.abs(a)))

    def step(i: Array, rest: Array) -> Array:
        k = (terms - i).astype(x.dtype)
        return k * (a - k) / (x - a + (2 * k + 1) + rest)

    return 1 / (x - a + 1 + lax.fori_loop(0, terms, step, jnp.zeros_like(a + x)))


@forward_partials
def _lower_gamma_ratio(a: Array, x: Array) -> Array:
    """γ(a, x)/(xᵃ e⁻ˣ) for x ≤ a + 1, by its power series."""
    terms = loop_length(jnp.where(x > 0, 20, 3) + 9 * jnp.sqrt(x))

    def step(i: Array, rest: Array) -> Array:
        return 1 + rest * x / (a + (terms - i).astype(x.dtype))

    return lax.fori_loop(0, terms, step, jnp.ones_like(a + x)) / a


@looping_function
def gamma_tails(a: Array, x: Array) -> tuple[Array, Array]:
    """P(X ≤ x) and P(X > x) for X ~ Gamma(a, 1) and x > 0."""
    below = x < a + 1
    # Both expansions run for every x. The one that is not needed gets an argument at which it is short and finite.
    lower = _lower_gamma_ratio(a, jnp.where(below, x, 0))
    upper = upper_gamma_ratio(a, jnp.where(below, a + 100, x))
    direct = jnp.exp(gamma_log_kernel(a, x)) * jnp.where(below, lower, upper)
    return jnp.where(below, direct, 1 - direct), jnp.where(below, 1 - direct, direct)


@formula
def student_log_constant(df: Array) -> Array:
    """The log density of Student's t at zero."""
    upper, lower = stirling_error(jnp.stack([df + 1, df]) / 2)  # one call compiles in half the time of two
    return df / 2 * jnp.log1p(1 / df) - 0.5 + upper - lower - LOG_ROOT_TWO_PI


def student_log_density(df: Array, x: Array, scale: ArrayLike = 1.0) -> Array:
    """Of scale·T at x."""
    scale = jnp.asarray(scale, x.dtype)
    constant = student_log_constant(df) - jnp.log(scale)
    return constant - (df + 1) / 2 * log1p_square(x * (lax.rsqrt(df) / scale))


@forward_partials
def _student_centre(df: Array, y: Array) -> Array:
    """₂F₁(1, (df + 1)/2; 3/2; y) for y ≤ ½, by its series."""
    terms = loop_length(jnp.where(y > 0, jnp.full_like(y, 80), 3))

    def step(i: Array, rest: Array) -> Array:
        k = jnp.asarray(terms - i, y.dtype)
        return 1 + rest * y * (df + 2 * k - 1) / (2 * k + 1)

    return lax.fori_loop(0, terms, step, jnp.ones_like(df + y))


@forward_partials
def _student_tail(df: Array, z: Array) -> Array:
    """₂F₁(1, ½; df/2 + 1; −z) by Gauss's continued fraction, whose terms are all positive."""
    # Each term gains at least the factor (√(1 + z) − 1)/(√(1 + z) + 1), and much more where z is large because df is.
    pairs = loop_length(jnp.minimum(4 + 10 * jnp.sqrt(z) + 4 * (z > 0), 40))
    a = df / 2

    def step(i: Array, rest: Array) -> Array:
        k = jnp.asarray(pairs - 1 - i, z.dtype)
        even = (k + 1) / (a + 2 * k + 1) * (a + k + 0.5) / (a + 2 * k + 2)
        odd = (k + 0.5) / (a + 2 * k) * (a + k) / (a + 2 * k + 1)
        return 1 + z * odd / (1 + z * even / rest)

    return 1 / lax.fori_loop(0, pairs, step, jnp.ones_like(df + z))


@looping_function
def student_tails(df: Array, t: Array) -> tuple[Array, Array]:
    """P(T ≤ t) and P(T > t)."""
    central = jnp.abs(t) < jnp.sqrt(jnp.minimum(df, 4))
    inner = jnp.where(central, t, 0)
    outer = jnp.where(central, 2, jnp.abs(t))
    log_density = student_log_density(df, t)
    middle = inner * jnp.exp(log_density) * _student_centre(df, inner**2 / (df + inner**2))  # P(T ≤ t) − ½
    tail_factor = jnp.exp(log_density + log(outer / df + 1 / outer))
    far = tail_factor * _student_tail(df, jnp.where(central, 0, df / outer / outer))  # P(T > |t|)
    return (
        jnp.where(central, 0.5 + middle, jnp.where(t < 0, far, 1 - far)),
        jnp.where(central, 0.5 - middle, jnp.where(t < 0, 1 - far, far)),
    )
