"""Logarithms and a cosine that vectorise on a CPU, and ratios that stay smooth through zero.

XLA calls the C library one element at a time for float64 `log`, `log1p` and `cos`; these are several times faster.
They are for data. For a parameter use `jax.numpy`'s, which compile faster.
"""

import decimal
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.formulas import formula
from jaxrisk.core import platform


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _horner(x: Array, coefficients: tuple[float, ...]) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = lax.add(lax.mul(total, x), x.dtype.type(coefficient))
    return total


@_horner.defjvp
def _horner_jvp(coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Another polynomial, where differentiating each step would double the program with every order.
    slope = tuple(k * coefficient for k, coefficient in enumerate(coefficients))[1:] or (0.0,)
    return _horner(primals[0], coefficients), _horner(primals[0], slope) * tangents[0]


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Σ coefficients[k]·xᵏ, by Horner's rule."""
    return _horner(x, tuple(coefficients))


@functools.cache
def _log_coefficients(count: int) -> list[float]:
    """The polynomial through (log(1 + f) − f)/f² at Chebyshev's nodes for √½ ≤ 1 + f ≤ √2, worked out to 60 digits."""
    with decimal.localcontext(prec=60):
        nodes = [decimal.Decimal((3 + math.cos(math.pi * (k + 0.5) / count)) / 8**0.5 - 1) for k in range(count)]
        # Newton's divided differences, which are then multiplied out into the coefficients of the powers.
        differences = [((1 + f).ln() - f) / f**2 for f in nodes]
        for order in range(1, count):
            for k in range(count - 1, order - 1, -1):
                differences[k] = (differences[k] - differences[k - 1]) / (nodes[k] - nodes[k - order])
        coefficients: list[decimal.Decimal] = []
        for node, difference in zip(nodes[::-1], differences[::-1], strict=True):
            shifted = [difference, *coefficients]
            padded = [*coefficients, decimal.Decimal(0)]
            coefficients = [a - node * b for a, b in zip(shifted, padded, strict=True)]
    return list(map(float, coefficients))


def _estrin(x: Array, terms: Sequence[float | Array]) -> float | Array:
    """`polynomial` by Estrin's scheme, whose short chains of dependence keep the vector units busy."""
    if len(terms) == 1:
        return terms[0]
    pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
    return _estrin(x * x, [*pairs, *terms[2 * len(pairs) :]])


def _log_by_series(x: Array, x_minus_one: Array) -> Array:
    """Write x = 2ᵉ(1 + f) with 1 + f in [√½, √2). There is no division, at which XLA would split the loop."""
    info = jnp.finfo(x.dtype)
    integer = np.dtype(f"int{info.bits}")
    # Subtracting the bits of √½ leaves e in the exponent's field. Adding them back to the rest gives 1 + f.
    root_half = int(np.array(math.sqrt(0.5), x.dtype).view(integer))
    shifted = lax.bitcast_convert_type(x, integer) - root_half
    exponent = shifted >> info.nmant
    mantissa = lax.bitcast_convert_type((shifted & (2**info.nmant - 1)) + root_half, x.dtype)
    f = jnp.where(exponent == 0, x_minus_one, mantissa - 1)
    series = _estrin(f, _log_coefficients(20 if info.bits == 64 else 9))
    result = exponent.astype(x.dtype) * math.log(2) + (f + f * f * series)
    return jnp.where(x > 0, jnp.where(x < jnp.inf, result, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


def _log_native(x: Array, x_minus_one: Array) -> Array:
    return jnp.where(jnp.abs(x_minus_one) < 0.5, jnp.log1p(x_minus_one), jnp.log(x))


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1/x, whose derivatives of every order share the one division."""
    return 1 / x


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = reciprocal(primals[0])
    return inverse, -inverse * (inverse * tangents[0])


@jax.custom_jvp
def inverse_root(x: Array) -> Array:
    """1/√x. Its derivatives go by the relative change of x, since float32 may not hold a higher power of x."""
    return lax.rsqrt(x)


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_root(primals[0])
    return root, -0.5 * root * (root * (root * tangents[0]))


def _log_on_any_platform(x: Array, x_minus_one: Array) -> Array:
    return platform.by_platform(x, x_minus_one, cpu=_log_by_series, accelerator=_log_native)


_log_of_data = formula(_log_on_any_platform, reciprocal)
_log_of_number = formula(_log_native, reciprocal)


def _log(x: Array, x_minus_one: Array) -> Array:
    """log x. Near x = 1 it is taken from `x_minus_one`, which the caller may know more exactly."""
    x, x_minus_one = jnp.asarray(x), jnp.asarray(x_minus_one)
    logarithm = _log_of_data if x.ndim else _log_of_number
    return logarithm(x, x_minus_one.astype(x.dtype))


def log(x: Array) -> Array:
    return _log(x, x - 1)


def log1p(x: Array) -> Array:
    return _log(1 + x, x)


def log_probability(p: Array, complement: Array) -> Array:
    """log p, to full relative accuracy at both ends, given p and 1 − p."""
    return _log(p, -complement)


def _safe_to_square(x: Array) -> tuple[Array, Array]:
    """Where x² may overflow, and the x to square in the other places."""
    huge = jnp.abs(x) > float(jnp.finfo(x.dtype).max) ** 0.4
    return huge, jnp.where(huge, 1, x)


@formula
def _log1p_square_curvature(x: Array) -> Array:
    huge, modest = _safe_to_square(x)
    inverse = reciprocal(jnp.where(huge, x, 1 + modest * modest))
    return inverse * jnp.where(huge, -2 * inverse, 4 * inverse - 2)


@functools.partial(formula, slope=_log1p_square_curvature)
def _log1p_square_slope(x: Array) -> Array:
    huge, modest = _safe_to_square(x)
    return 2 * modest * reciprocal(jnp.where(huge, x, 1 + modest * modest))


@functools.partial(formula, slope=_log1p_square_slope)
def log1p_square(x: Array) -> Array:
    """log(1 + x²), also where x² overflows."""
    huge, modest = _safe_to_square(x)
    square = jnp.where(huge, jnp.abs(x), modest * modest)
    logarithm = _log_on_any_platform if x.ndim else _log_native
    return jnp.where(huge, 2, 1) * logarithm(1 + square, square)


@jax.custom_jvp
def log_ratio(a: Array, b: Array) -> Array:
    """log(a/b) for probabilities, whose derivative neither underflows when both are tiny nor is NaN at a = 0."""
    return log(a / b)


@log_ratio.defjvp
def _log_ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    a, b = primals
    da, db = tangents
    return log_ratio(a, b), da / jnp.where(a > 0, a, jnp.inf) - db / b


def sqrt_or_zero(x: Array) -> Array:
    """√x, and zero with a zero derivative where x ≤ 0."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def cos_turns(turns: Array) -> Array:
    """cos(2π·turns), with an absolute error of two epsilons."""
    # It is the sine of this angle in [−π/2, π/2], which is summed by its Taylor series.
    angle = 2 * math.pi * (0.25 - jnp.abs(turns - jnp.floor(turns + 0.5)))
    terms = 11 if turns.dtype.itemsize == 8 else 7
    return angle * polynomial(angle * angle, [(-1) ** k / math.factorial(2 * k + 1) for k in range(terms)])


def near_zero(x: Array, radius: float, series: Sequence[float], elsewhere: Callable[[Array], Array]) -> Array:
    """A function by its Taylor series inside `radius`, where `elsewhere(x)` or its derivatives would cancel."""
    small = jnp.abs(x) < radius
    return jnp.where(small, polynomial(jnp.where(small, x, 0), series), elsewhere(jnp.where(small, radius, x)))


@formula
def exprel(x: Array) -> Array:
    """(eˣ − 1)/x."""
    return near_zero(x, 0.1, [1 / math.factorial(k + 1) for k in range(10)], lambda x: jnp.expm1(x) / x)


@formula
def logrel(x: Array) -> Array:
    """log(1 + x)/x."""
    return near_zero(x, 0.03, [(-1) ** k / (k + 1) for k in range(11)], lambda x: log1p(x) * reciprocal(x))
