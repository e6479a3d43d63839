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

from jaxrisk.core.compilation.kernels.graph import FLOAT64, Node, apply, bitcast, call, convert, select

# These are seldom applied to every row, so the C library does them, one lane at a time and in float64.
FROM_C_LIBRARY = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("erf", "erfc", "lgamma", "cbrt", "exp2", "pow", "fmod"),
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
    return list(map(float, shortened.coef + series[:terms]))


def _exprel_near_zero(x: Node) -> Node:
    """(eˣ − 1)/x for |x| ≤ log(2)/2."""
    series = tuple(1 / math.factorial(k) for k in range(2, 20))
    terms = 11 if x.dtype == FLOAT64 else 5
    return fma(x, _polynomial(x, _economised(series, -_LOG_TWO / 2, _LOG_TWO / 2, terms)), 1)


def _unsigned(x: Node) -> Node:
    return bitcast(x, np.dtype(f"uint{8 * x.dtype.itemsize}"))


def exp(x: Node) -> Node:
    """Write x = k·log 2 + r with a whole k and |r| ≤ log(2)/2. Then eˣ is eʳ with k added to its exponent."""
    info = np.finfo(x.dtype)
    rounder = 1.5 * 2.0**info.nmant  # a sum with this is rounded to a whole number, which shows in its last bits
    rounded = fma(x, 1 / _LOG_TWO, rounder)
    k = rounded - rounder
    leading = float(x.dtype.type(_LOG_TWO))
    r = fma(k, -(_LOG_TWO - leading + _LOG_TWO_ROUNDING), fma(k, -leading, x))
    result = bitcast(_unsigned(fma(r, _exprel_near_zero(r), 1)) + (_unsigned(rounded) << info.nmant), x.dtype)
    lowest, highest = (np.nextafter(x.dtype.type(math.log(end)), x.dtype.type(0)) for end in (info.tiny, info.max))
    return select(x <= highest, select(x >= lowest, result, 0), x + math.inf)


def expm1(x: Node) -> Node:
    return select(abs(x) < _LOG_TWO / 2, x * _exprel_near_zero(x), exp(x) - 1)


def split(x: Node) -> tuple[Node, Node]:
    """The biased exponent e, as an integer, and the m in [√½, √2) for which x = 2^(e − bias)·m."""
    info, bits = np.finfo(x.dtype), _unsigned(x)
    one, root_half = (_unsigned(x.like(number)) for number in (1, math.sqrt(0.5)))
    shifted = bits + (one - root_half)
    return shifted >> info.nmant, bitcast((shifted & (2**info.nmant - 1)) + root_half, x.dtype)


def log(x: Node, x_minus_one: Node) -> Node:
    """Write x = 2ᵏ(1 + f). With s = f/(2 + f), log(1 + f) = 2·artanh s = f − s·(f − 2s²/3 − 2s⁴/5 − …).

    Near one, f is `x_minus_one`, which may have more digits than x.
    """
    info, (exponent, mantissa) = np.finfo(x.dtype), split(x)
    whole = x.like(2.0**info.nmant)  # its last bits count ones, so an integer put there becomes a float
    k = bitcast(exponent | _unsigned(whole), x.dtype) - (whole + (info.maxexp - 1))
    f = select(k.equals(0), x_minus_one, mantissa - 1)
    s = f / (2 + f)
    series = _economised(tuple(2 / j for j in range(3, 33, 2)), 0, 0.0295, 7 if x.dtype == FLOAT64 else 3)
    result = fma(k, _LOG_TWO, fma(s, fma(s * s, _polynomial(s * s, series), -f), f))
    return select(x > 0, select(x < math.inf, result, x), select(x.equals(0), x.like(-math.inf), math.nan))


def log1p_square(x: Node) -> Node:
    """log(1 + x²), which is 2·log|x| where x² may overflow."""
    huge = abs(x) > float(np.finfo(x.dtype).max) ** 0.4
    square = select(huge, abs(x), x * x)
    return select(huge, x.like(2), 1) * log(1 + square, square)


def polygamma(order: int, x: Node) -> Node:
    """The derivative of log Γ of one more than this order; see Abramowitz and Stegun (1964), 6.4.6, 6.4.7 and 6.4.11.

    A negative argument is reflected. It is then raised by the recurrence, until the asymptotic series holds.
    """
    given, x = x.dtype, convert(x, FLOAT64)
    sign, a = (-1) ** order, select(x > 0, x, 1 - x)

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
    reflected = sign * value - _polynomial(1 / call("tan", math.pi * fraction), in_cotangent.coef.tolist())
    at_pole = math.inf if order % 2 else math.nan
    return convert(select(x > 0, value, select(fraction.equals(0), at_pole, reflected)), given)


FUNCTIONS: dict[str, Callable[..., Node]] = {"exp": exp, "expm1": expm1, "log": log, "log1p_square": log1p_square}
