"""The kernels' elementary functions against mpmath. docs/kernels.md states these errors."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from both_ways import compiled, needs_kernels, of_rows
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from jaxrisk.compilation.kernels import kernel
from jaxrisk.numerics.special.elementary import log1p_square

pytestmark = [needs_kernels, pytest.mark.cpu]


def spread(rng, low, high, signs=(1,)):
    return rng.choice(signs, 1500) * np.exp(rng.uniform(np.log(low), np.log(high), 1500))


def exponents(rng, info):
    return np.r_[rng.uniform(np.log(info.tiny), np.log(info.max), 1500), spread(rng, 1e-20, 3, (-1, 1))]


def positive(rng, info):
    return np.r_[spread(rng, info.tiny, info.max), 1 + spread(rng, info.eps, 0.9, (-1, 1))]


def above_minus_one(rng, info):
    return np.r_[spread(rng, 1e-30, info.max), rng.uniform(-1, 1.5, 1500)]


def polygamma(order):
    return lambda x: lax.polygamma(jnp.full_like(x, order), x), lambda x: mpmath.psi(order, x)


# The function, mpmath's, where it is tried, and its largest error in units of the last place.
FUNCTIONS = {
    "exp": (jnp.exp, mpmath.exp, exponents, 1.5),
    "expm1": (jnp.expm1, mpmath.expm1, exponents, 5),
    "log": (jnp.log, mpmath.log, positive, 2),
    "log1p": (jnp.log1p, mpmath.log1p, above_minus_one, 4),
    "log1p_square": (log1p_square, lambda x: mpmath.log1p(x * x), lambda r, i: spread(r, 1e-15, i.max, (-1, 1)), 5),
    "logistic": (lax.logistic, lambda x: 1 / (1 + mpmath.exp(-x)), lambda r, _: r.uniform(-80, 40, 1500), 4),
    "trigamma": (*polygamma(1), lambda r, _: spread(r, 1e-5, 1e7)[:300], 8),
    "tetragamma": (*polygamma(2), lambda r, _: spread(r, 1e-5, 1e7)[:300], 8),
}


def errors_in_ulps(found, exact_of, x, floor=0):
    with mpmath.workdps(40):
        exact = [exact_of(mpmath.mpf(float(one))) for one in x]
        gaps = [abs(mpmath.mpf(float(ours)) - theirs) for ours, theirs in zip(found, exact, strict=True)]
        spacings = np.spacing(np.maximum(np.abs(np.array(exact, float)), floor).astype(x.dtype))
        return np.array([float(gap / float(spacing)) for gap, spacing in zip(gaps, spacings, strict=True)])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_error_is_within_its_stated_bound(name, precision, rng):
    fn, exact, points, bound = FUNCTIONS[name]
    x = points(rng, np.finfo(precision)).astype(precision)
    in_a_pass, in_a_call = compiled(of_rows(fn), x), compiled(jax.vmap(kernel(lambda x: fn(x))), x)
    assert_array_equal(in_a_pass, in_a_call)
    assert errors_in_ulps(np.asarray(in_a_pass), exact, x).max() <= bound


@pytest.mark.parametrize("order", range(5))
def test_polygamma_on_both_sides_of_zero(order, precision, rng):
    """Near its zeros the error is absolute, in units of the last place of 4·(order + 1)!."""
    x, (fn, exact) = rng.uniform(-20, 20, 200).astype(precision), polygamma(order)
    found = np.asarray(compiled(of_rows(fn), x))
    assert errors_in_ulps(found, exact, x, floor=4 * float(mpmath.factorial(order + 1))).max() <= 32


def test_exp_overflows_and_vanishes_where_it_should(precision):
    info = np.finfo(precision)
    ends = np.log(np.array([info.tiny, info.max], float)).astype(precision)
    x = (ends[:, None] + np.spacing(ends)[:, None] * np.arange(-3, 4, dtype=precision)).ravel()
    exact = np.exp(x.astype(np.longdouble))
    found = np.asarray(compiled(of_rows(jnp.exp), x))
    # The last argument on each side may fall either way.
    assert ((found == 0) != (exact < info.tiny)).sum() <= 1 and (np.isinf(found) != (exact > info.max)).sum() <= 1
    inside = (found > 0) & np.isfinite(found)
    assert np.abs(found[inside] / exact[inside] - 1).max() < 2 * info.eps


def test_a_power_in_a_pass(precision, rng):
    x, y = spread(rng, 1e-3, 1e3).astype(precision), rng.uniform(-12, 12, 1500).astype(precision)
    exponent_of = dict(zip(x.tolist(), y.tolist(), strict=True))
    power = of_rows(lambda pairs: pairs[:, 0] ** pairs[:, 1])
    found = np.asarray(compiled(power, np.stack([x, y], 1)))
    assert errors_in_ulps(found, lambda base: base ** exponent_of[float(base)], x).max() <= 3

    special = np.array([-np.inf, -3, -2, -1, -0.5, -0.0, 0, 0.5, 1, 2, 3, np.inf, np.nan], precision)
    pairs = np.stack(np.meshgrid(special, special), -1).reshape(-1, 2)
    with np.errstate(all="ignore"):
        expected = np.array([np.float_power(*pair) for pair in pairs], precision)
    found = np.asarray(compiled(power, pairs))
    assert_allclose(found, expected, 3 * np.finfo(precision).eps)
    assert_array_equal(np.signbit(found[expected == 0]), np.signbit(expected[expected == 0]))
