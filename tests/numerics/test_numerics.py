import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxrisk as risk
from jaxrisk.numerics import matrices
from jaxrisk.numerics.order import selection
from jaxrisk.numerics.order.sliding import over_windows, sliding
from jaxrisk.numerics.random import streams
from jaxrisk.numerics.random.threefry import threefry
from jaxrisk.numerics.solvers.expansions import derivatives_of_mean
from jaxrisk.numerics.solvers.newton import minimize
from jaxrisk.numerics.solvers.roots import solve_increasing
from jaxrisk.numerics.special import elementary
from jaxrisk.numerics.special import functions as tails


def ulps(got, exact):
    return np.max(np.abs(np.asarray(got, np.longdouble) - exact) / np.spacing(np.abs(exact).astype(got.dtype)))


def test_logarithms_are_within_three_ulps(precision, rng):
    reach = 0.99 * np.log(np.finfo(precision).max)
    x = np.concatenate([np.exp(rng.uniform(-0.97 * reach, reach, 50_000)), rng.uniform(0.5, 2, 50_000)]).astype(
        precision
    )
    assert ulps(elementary.log(x), np.log(x.astype(np.longdouble))) <= 3
    x = np.concatenate([x, -(rng.uniform(0, 1, 50_000) ** 8)]).astype(precision)
    x = x[np.abs(x) > 1e-30]
    assert ulps(elementary.log1p(x), np.log1p(x.astype(np.longdouble))) <= 3


def test_logarithms_at_special_values_and_their_derivatives(precision):
    x = np.array([0.0, -0.0, -1.0, np.inf, -np.inf, np.nan, 1.0], precision)
    assert_array_equal(elementary.log(x), [-np.inf, -np.inf, np.nan, np.inf, np.nan, np.nan, 0])
    assert_array_equal(elementary.log1p(x - 1), [-np.inf, -np.inf, np.nan, np.inf, np.nan, np.nan, 0])
    assert jax.grad(elementary.log)(4.0) == 0.25
    assert jax.grad(jax.grad(elementary.log1p))(1.0) == -0.25


def test_cosine_is_within_two_epsilons(precision):
    turns = np.linspace(-1, 1, 100_001).astype(precision)
    exact = np.cos(8 * np.arctan(np.longdouble(1)) * turns)
    assert np.abs(jax.jit(elementary.cos_turns)(turns) - exact.astype(float)).max() <= 2 * np.finfo(precision).eps


def test_gamma_and_student_tails_match_scipy(precision):
    tolerance = 2e-11 if precision is np.float64 else 2e-4
    tail = np.array([1e-12, 1e-6, 1e-3, 0.03, 0.2, 0.5])
    a = np.array([0.5, 1, 2, 7.3, 50, 3000], precision)[:, None]
    x = np.hstack([special.gammaincinv(a, tail), special.gammainccinv(a, tail)]).astype(precision)
    exact = [fn(a.astype(float), x.astype(float)) for fn in (special.gammainc, special.gammaincc)]
    assert_allclose(tails.gamma_tails(*np.broadcast_arrays(a, x)), exact, tolerance)
    df = np.array([0.8, 1, 2, 4, 4.5, 30, 1e3, 1e6], precision)[:, None]
    t = stats.t.isf(tail, df.astype(float)).astype(precision)
    assert_allclose(
        tails.student_tails(*np.broadcast_arrays(df, t))[1], stats.t.sf(t.astype(float), df.astype(float)), tolerance
    )


def test_tails_are_exact_when_a_lane_alone_sets_the_number_of_terms():
    gamma, student = jax.jit(tails.gamma_tails), jax.jit(tails.student_tails)
    for a in (0.01, 0.3, 1.0, 2.5, 17.3, 400.0):
        for x in (1e-6, 0.05, a / 2, a + 0.99, a + 1, a + 4, 2 * a + 30):
            assert_allclose(gamma(a, x), [special.gammainc(a, x), special.gammaincc(a, x)], 1e-12)
    for df in (0.3, 1.0, 3.0, 4.0, 9.0, 25.0, 60.0, 1e4):
        for t in (0.0, 0.1, 1.0, 1.99, 2.0, 2.8, 5.0, 30.0):
            assert_allclose(student(df, t)[1], stats.t.sf(t, df), 1e-12)


@pytest.mark.parametrize("n, masked", [(7, False), (1003, False), (1003, True)])
def test_blockwise_derivatives_of_a_mean_are_the_plain_ones(n, masked, rng):
    def term(x, data):
        return jnp.exp(x[0] * data) * jnp.sin(x[1] + x[0] * data)

    def mean(x, data, counted):
        return jnp.where(counted, term(x, data), 0).sum() / counted.sum()

    x, data = rng.normal(size=(40, 2)) / 3, rng.normal(size=(40, n))
    counted = rng.random((40, n)) < (0.5 if masked else 1)
    ours = jax.vmap(lambda *args: derivatives_of_mean(term, *args))(x, data, 1.0 * counted if masked else None)
    for found, plain in zip(ours, (mean, jax.grad(mean), jax.hessian(mean)), strict=True):
        assert_allclose(found, jax.vmap(plain)(x, data, counted), 1e-9)


@pytest.mark.parametrize("a, x", [(2.0, 5.0), (3.0, 1.0), (0.4, 1.5)])
@pytest.mark.exhaustive
def test_tails_differentiate_twice_in_their_shape(a, x):
    pairs = [
        (lambda a: tails.gamma_tails(a, x)[1], lambda a: mpmath.gammainc(a, x, regularized=True)),
        (lambda a: tails.student_tails(a, x)[1], lambda a: mpmath.betainc(a / 2, 0.5, 0, a / (a + x * x), True) / 2),
    ]
    for ours, exact in pairs:
        assert_allclose(jax.grad(ours)(a), float(mpmath.diff(exact, a)), 1e-9)
        assert_allclose(jax.grad(jax.grad(ours))(a), float(mpmath.diff(exact, a, 2)), 1e-7)


def test_threefry_is_jaxs_cipher_staged_or_not(rng):
    key = rng.integers(2**32, size=2, dtype=np.uint32)
    counters = rng.integers(2**32, size=(2, 100_000), dtype=np.uint32)
    expected = threefry_2x32(tuple(key), counters.ravel()).reshape(2, -1)
    assert_array_equal(threefry(*key, *counters), expected)
    assert_array_equal(jax.jit(streams.threefry_once)(*key, *counters), expected)


def test_indices_are_the_high_word_of_the_product(rng):
    words = rng.integers(2**32, size=10_000, dtype=np.uint32)
    for size in (1, 7, 2500, 2**31 - 1):
        assert_array_equal(streams._high_word(words, size), words.astype(np.uint64) * size >> 32)


AWKWARD = st.sampled_from([0.0, -0.0, 1.0, 1.0 + 2e-16, -1.0, np.inf, -np.inf, 1e300, -1e300, 1e-300])
VALUES = st.lists(AWKWARD | st.floats(allow_nan=False, allow_subnormal=False), min_size=40, max_size=40)
DEPTHS = (1, 2, 5, 20, 39, 40)
SELECTIONS = [jax.jit(fn, static_argnums=1) for fn in (selection._by_scan, selection._by_sort, selection._without_sort)]


@given(VALUES)
def test_every_selection_is_exact(values):
    x = np.stack([values, np.sort(values), np.sort(values)[::-1], np.full(40, values[0])], 1)
    for select in SELECTIONS:
        assert_array_equal(select(x, DEPTHS), np.sort(x, 0)[[40 - depth for depth in DEPTHS]])


def test_selection_under_nested_vmap_keeps_nan_in_its_lane(precision, rng):
    x = rng.normal(size=(5, 8, 300)).astype(precision)
    x[2, 3, 17] = np.nan
    for ranks in ((297, 300), (1, 150)):
        expected = np.sort(x)[..., np.array(ranks) - 1]
        expected[2, 3] = np.nan
        assert_array_equal(jax.vmap(jax.vmap(lambda x, ranks=ranks: selection.order_statistics(x, ranks)))(x), expected)


def test_a_search_without_a_root_gives_nan():
    roots = solve_increasing(
        lambda x, a: jnp.where(x > 3, jnp.nan, x - a), jnp.zeros(3), jnp.array([2.0, 5.0, jnp.nan])
    )
    assert_array_equal(roots, [2.0, np.nan, np.nan])


@pytest.mark.exhaustive
def test_newton_stops_on_a_bound_and_differentiates_implicitly():
    def solve(a):
        return minimize(
            lambda x, a: (x[0] - a) ** 2 + (x[1] - x[0] ** 2) ** 2, jnp.zeros(2), a, high=jnp.array([9, 1.0])
        )

    assert_allclose(jax.jacrev(lambda a: solve(a).x)(0.5), [1, 1], 1e-7)
    bound = solve(2.0)
    assert bound.converged and bound.x[1] == 1 and bound.inverse_hessian[1, 1] == 0
    assert not minimize(lambda x: x[0], jnp.zeros(1)).converged


@pytest.mark.parametrize("size", [1, 3, 10])
def test_small_matrices_match_numpy(size, rng):
    root = rng.normal(size=(4, size, size + 2))
    batch = root @ root.swapaxes(1, 2)
    assert_allclose(
        matrices.cholesky(jnp.moveaxis(batch, 0, -1)), np.moveaxis(np.linalg.cholesky(batch), 0, -1), atol=1e-12
    )
    assert_allclose(matrices.invert(jnp.asarray(batch[0])), np.linalg.inv(batch[0]), 1e-9)
    assert np.isnan(matrices.cholesky(jnp.asarray(-batch[0]))).any()


@pytest.mark.parametrize("width", [1, 4, 5, 20])
def test_sliding_statistics(width, rng):
    x = rng.normal(size=(20, 2))
    windows = np.lib.stride_tricks.sliding_window_view(x, width, axis=0)
    for kind in ("sum", "max", "min"):
        assert_allclose(sliding(kind, jnp.asarray(x), width), getattr(windows, kind)(-1), atol=1e-14)


@jax.jit
def window_ranks(segment):
    return over_windows(lambda ranks: jnp.stack([ranks.at(rank) for rank in (13, 16, 20)]), segment, 8, False)


@given(VALUES)
def test_order_statistics_of_every_window_are_exact(values):
    x = np.stack([values, np.sort(values), np.sort(values)[::-1]], 1)
    windows = np.sort(np.lib.stride_tricks.sliding_window_view(x[:-1], 20, axis=0))
    assert_array_equal(window_ranks(x), windows[..., [12, 15, 19]].swapaxes(1, 2))


def test_a_tied_order_statistic_depends_on_its_own_window_alone(rng):
    x = rng.integers(3, size=40).astype(float)
    slopes = np.asarray(jax.jacrev(lambda x: window_ranks(x[:, None])[:, 1, 0])(x))
    offset = np.arange(40) - np.arange(20)[:, None]
    assert not slopes[(offset < 0) | (offset >= 20)].any()
    assert_allclose(slopes @ x, window_ranks(x[:, None])[:, 1, 0])


@pytest.mark.simulation
@pytest.mark.parametrize("shape", [0.3, 1.0, 2.5])
def test_gamma_draws_that_share_their_retries_are_independent(shape, key):
    lanes = streams.Stream.from_key(key).fold(0, np.arange(20_000, dtype=np.uint32))
    u = special.gammainc(shape, jax.jit(lambda s: s.gamma(jnp.asarray(shape), (45,)))(lanes))
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-3 and len(np.unique(u)) == u.size
    assert np.abs(np.corrcoef(u) - np.eye(45)).max() < 4.6 / 20_000**0.5
    law = risk.Gamma(shape)
    assert_allclose(law.sample(key, 333), law.sample(key, 1000)[:333], 1e-12)
    assert np.abs(u.mean(1) - 0.5).max() < 4 / (12 * 20_000) ** 0.5


def test_order_statistics_at_traced_depths_on_either_platform(rng):
    x, depths = rng.integers(0, 30, (40, 3)).astype(float), rng.integers(1, 41, (5, 3), np.int32)
    for select in (selection._each_by_counting, selection._each_by_sort):
        assert_array_equal(jax.jit(select)(x, depths), np.take_along_axis(np.sort(x, 0), 40 - depths, 0))
