"""Elementary functions as expressions without branches, so that they work on all lanes of a vector at once.

docs/kernels.md states the error of each. As everywhere in XLA, a subnormal number counts as zero.

Reference:
    Muller (2016), Elementary Functions: Algorithms and Implementation, chapters 3 and 11.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from jaxrisk.compilation.kernels.graph import FLOAT64, INT64, Node, apply, bitcast, call, convert, select

# These are seldom applied to every row, so the C library does them, one lane at a time and in float64.
FROM_C_LIBRARY = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("erf", "erfc", "lgamma", "cbrt", "exp2", "log2", "pow", "fmod"),
)
_LOG_TWO = math.log(2)
_LOG_TWO_ROUNDING = 2.3190468138462996e-17  # what the nearest float64 falls short of log 2
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)  # B₂, B₄, …
_POLYGAMMA_SHIFT = 14


def fma(left: Node, right: Node | float, addend: Node | float) -> Node:
    """left·right + addend, rounded once."""
    return apply("fma", left, right, addend)


def _polynomial(x: Node, coefficients: Sequence[Node | float]) -> Node:
    """Σ coefficients[k]·xᵏ by Estrin's scheme, whose chains of dependence are short."""
    if len(coefficients) == 1:
        return x.like(coefficients[0])
    pairs = [fma(x, high, low) for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)]
    return _polynomial(x * x, [*pairs, *coefficients[2 * len(pairs) :]])


@functools.cache
def _economised(series: tuple[float, ...], low: float, high: float, terms: int) -> list[float]:
    """A power series with fewer terms and nearly the least error on [low, high], by Chebyshev's economisation."""
    rest = Polynomial([0.0] * terms + list(series[terms:]))
    shortened = rest.convert(domain=[low, high], kind=Chebyshev).truncate(terms).convert(kind=Polynomial)
    return list(map(float, shortened.coef + np.array(series[:terms])))


def _exprel_near_zero(x: Node) -> Node:
    """(eˣ − 1)/x for |x| ≤ log(2)/2."""
    series = tuple(1 / math.factorial(k) for k in range(2, 20))
    terms = 11 if x.dtype == FLOAT64 else 5
    return fma(x, _polynomial(x, _economised(series, -_LOG_TWO / 2, _LOG_TWO / 2, terms)), 1)


def _unsigned(x: Node) -> Node:
    return bitcast(x, np.dtype(f"uint{8 * x.dtype.itemsize}"))


def exp(x: Node) -> Node:
    """Write x = k·log 2 + r with a whole k and |r| ≤ log(2)/2. Then eˣ is eʳ with k added to its exponent.

    This is Cody and Waite's range reduction: log 2 is subtracted in two parts, so that r keeps its digits.
    """
    info = np.finfo(x.dtype)
    rounder = 1.5 * 2.0**info.nmant  # a sum with this is rounded to a whole number, which shows in its last bits
    rounded = fma(x, 1 / _LOG_TWO, rounder)
    k = rounded - rounder
    leading = float(x.dtype.type(_LOG_TWO))
    r = fma(k, -(_LOG_TWO - leading + _LOG_TWO_ROUNDING), fma(k, -leading, x))
    exp_r = fma(r, _exprel_near_zero(r), 1)
    result = bitcast(_unsigned(exp_r) + (_unsigned(rounded) << info.nmant), x.dtype)
    lowest, highest = (np.nextafter(x.dtype.type(math.log(end)), x.dtype.type(0)) for end in (info.tiny, info.max))
    return select(x <= highest, select(x >= lowest, result, 0), x + math.inf)


def expm1(x: Node) -> Node:
    return select(abs(x) < _LOG_TWO / 2, x * _exprel_near_zero(x), exp(x) - 1)


def _split(x: Node) -> tuple[Node, Node]:
    """The biased exponent e, as an integer, and the m in [√½, √2) for which x = 2^(e − bias)·m."""
    info = np.finfo(x.dtype)
    bits = _unsigned(x)
    one, root_half = (_unsigned(x.like(number)) for number in (1, math.sqrt(0.5)))
    shifted = bits + (one - root_half)
    return shifted >> info.nmant, bitcast((shifted & (2**info.nmant - 1)) + root_half, x.dtype)


def _unbiased(exponent: Node, dtype: np.dtype) -> Node:
    """The exponent less its bias, as a float.

    The last bit of the float 2^nmant is worth one, so an integer that is written into its last bits is added to it.
    """
    info = np.finfo(dtype)
    whole = exponent.graph.constant(2.0**info.nmant, dtype)
    return bitcast(exponent | _unsigned(whole), dtype) - (whole + (info.maxexp - 1))


def _artanh_series(square: Node) -> Node:
    """2/3 + 2s²/5 + 2s⁴/7 + …, for the s² that `log` meets."""
    series = _economised(tuple(2 / j for j in range(3, 33, 2)), 0, 0.0295, 7 if square.dtype == FLOAT64 else 3)
    return _polynomial(square, series)


def _or_special(x: Node, logarithm: Node) -> Node:
    """The `logarithm` for a finite x > 0; inf at inf, −inf at zero, and otherwise NaN."""
    return select(x > 0, select(x < math.inf, logarithm, x), select(x.equals(0), x.like(-math.inf), math.nan))


def log(x: Node, x_minus_one: Node) -> Node:
    """Write x = 2ᵏ(1 + f). With s = f/(2 + f), log(1 + f) = 2·artanh s = f − s·(f − 2s²/3 − 2s⁴/5 − …).

    Near one, f is `x_minus_one`, which may have more digits than x.
    """
    exponent, mantissa = _split(x)
    k = _unbiased(exponent, x.dtype)
    f = select(k.equals(0), x_minus_one, mantissa - 1)
    s = f / (2 + f)
    return _or_special(x, fma(k, _LOG_TWO, fma(s, fma(s * s, _artanh_series(s * s), -f), f)))


def _log_in_two_parts(x: Node) -> tuple[Node, Node]:
    """`log` of a float64 with some more digits: the rounded value, and what that leaves out (Dekker, 1971)."""
    exponent, mantissa = _split(x)
    k = _unbiased(exponent, FLOAT64)
    f = mantissa - 1
    s = f / (2 + f)
    twice_error_of_s = fma(-s, f, f - 2 * s) * (1 - s)
    short_log_two = round(_LOG_TWO * 2**32) / 2**32  # its product with k is exact
    leading = k * short_log_two + 2 * s
    rest = fma(s * s * s, _artanh_series(s * s), twice_error_of_s * (1 + s * s))
    rest = fma(k, _LOG_TWO - short_log_two + _LOG_TWO_ROUNDING, rest + (k * short_log_two - leading + 2 * s))
    return _or_special(x, leading + rest), leading - (leading + rest) + rest


def power(x: Node, y: Node) -> Node:
    """exp(y·log|x|), with the product in two parts, and C's signs and special values. Powers of one x share its log."""
    dtype = x.dtype
    x, y = convert(x, FLOAT64), convert(y, FLOAT64)
    high, low = _log_in_two_parts(abs(x))
    product = y * high
    left_out = select(abs(product) < 1000, fma(y, low, fma(y, high, -product)), 0)
    size = call("exp", product) * (1 + left_out)
    half = y * 0.5
    is_whole = apply("floor", y).equals(y)
    is_even = apply("floor", half).equals(half)
    has_sign_bit = bitcast(x, INT64) < 0
    signed = select(has_sign_bit & is_whole & ~is_even, -size, size)
    is_one = y.equals(0) | x.equals(1) | (x.equals(-1) & is_even)
    is_undefined = (x < 0) & (x > -math.inf) & ~is_whole
    return convert(select(is_one, 1, select(is_undefined, math.nan, signed)), dtype)


def log1p_square(x: Node) -> Node:
    """log(1 + x²), which is 2·log|x| where x² may overflow."""
    huge = abs(x) > float(np.finfo(x.dtype).max) ** 0.4
    square = select(huge, abs(x), x * x)
    return select(huge, x.like(2), 1) * log(1 + square, square)


def polygamma(order: int, x: Node) -> Node:
    """The derivative of log Γ of one more than this order; see Abramowitz and Stegun (1964), 6.4.6, 6.4.7 and 6.4.11.

    A negative argument is reflected. It is then raised by the recurrence, until the asymptotic series holds.
    """
    dtype = x.dtype
    x = convert(x, FLOAT64)
    sign = (-1) ** order
    a = select(x > 0, x, 1 - x)

    def reciprocal_power(base: Node, power: int) -> Node:
        return functools.reduce(Node.__mul__, [1 / base] * power)

    steps = [reciprocal_power(a + k, order + 1) for k in reversed(range(_POLYGAMMA_SHIFT))]
    b = a + _POLYGAMMA_SHIFT
    series = [B * math.factorial(2 * k + order - 1) / math.factorial(2 * k) for k, B in enumerate(_BERNOULLI, 1)]
    first = math.factorial(order - 1) * reciprocal_power(b, order) if order else -call("log", b, b - 1)
    rest = reciprocal_power(b, order + 1) * (math.factorial(order) / 2 + _polynomial(1 / (b * b), series) / b)
    value = -sign * (first + rest + math.factorial(order) * functools.reduce(Node.__add__, steps))

    in_cotangent = Polynomial([0, math.pi])  # π·cot(πx) and its derivatives are polynomials in that cotangent
    for _ in range(order):
        in_cotangent = in_cotangent.deriv() * Polynomial([-math.pi, 0, -math.pi])
    fraction = x - apply("roundeven", x)
    signed = sign * value
    cotangent = 1 / call("tan", math.pi * fraction)
    reflected = signed - _polynomial(cotangent, list(map(float, in_cotangent.coef)))
    at_pole = math.inf if order % 2 else math.nan
    return convert(select(x > 0, value, select(fraction.equals(0), at_pole, reflected)), dtype)


FUNCTIONS: dict[str, Callable[..., Node]] = {"exp": exp, "expm1": expm1, "log": log, "log1p_square": log1p_square}
