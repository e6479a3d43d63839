"""What is done for speed alone must change no result."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from references import cases
from scipy import signal, stats

import jaxrisk as risk
from benchmarks.tables import ahead, race_rows
from jaxrisk.core.user_code.jaxprs import fingerprint
from jaxrisk.execution import columns
from jaxrisk.mcmc.driver import run_chain
from jaxrisk.numerics.order import host
from jaxrisk.numerics.recurrence import by_blocks
from jaxrisk.numerics.special import elementary, functions

FORMULAS = {
    "log1p": (elementary.log1p, mpmath.log1p),
    "logrel": (elementary.logrel, lambda x: mpmath.log1p(x) / x),
    "log1p_square": (elementary.log1p_square, lambda x: mpmath.log1p(x * x)),
    "student": (
        functions.student_log_constant,
        lambda df: mpmath.loggamma((df + 1) / 2) - mpmath.loggamma(df / 2) - mpmath.log(mpmath.pi * df) / 2,
    ),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_a_formula_has_mpmaths_derivatives_in_either_mode(name):
    (ours, exact), x = FORMULAS[name], np.array([0.01, 0.4, 3.0, 50.0])
    orders = [ours, jax.grad(ours), jax.jacfwd(jax.grad(ours))]
    found = jax.jit(jax.vmap(lambda x: jnp.stack([order(x) for order in orders])))(x)
    with mpmath.workdps(40):
        assert_allclose(found, [[float(mpmath.diff(exact, at, order)) for order in range(3)] for at in x], 1e-9)


def test_a_formula_maps_over_any_axis_and_tells_itself_from_another():
    p = np.array([[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]])
    assert_allclose(jax.vmap(elementary.log_probability, (1, 0))(p, 1 - p.T), np.log(p.T))
    assert fingerprint(jax.make_jaxpr(elementary.logrel)(p)) != fingerprint(jax.make_jaxpr(elementary.exprel)(p))


@pytest.mark.parametrize("days", [1, 10, 11, 33, 1001])
def test_blocks_solve_a_linear_recurrence(days, rng):
    inputs = rng.normal(size=days)
    earlier, last = jax.jit(by_blocks)(np.full(days, 0.9), np.float64(2.0), inputs)
    assert_allclose(np.append(earlier, last), signal.lfilter([1], [1, -0.9], np.append(2.0, inputs)))


@pytest.mark.parametrize("thin", [1, 3, 9])
def test_a_chain_keeps_each_draw_in_its_place(thin):
    def step(total, number):
        return total + number, number % 3 == 0

    totals, rate = jax.jit(lambda: run_chain(step, jnp.int32(0), jnp.arange(21, dtype=jnp.int32), thin))()
    assert_array_equal(totals, np.arange(21 * thin).cumsum()[thin - 1 :: thin])
    assert_allclose(rate, 1 / 3, 1e-6)


@given(
    st.sampled_from([(1, 300_000), (2, 270_000), (37, 8000), (3, 5, 20_000)]),
    st.sampled_from(["noise", "ties", "rising", "periodic", "nan"]),
    st.sampled_from([0.001, 0.05, 0.6]),
)
def test_the_hosts_tail_is_that_of_a_sort(shape, kind, share):
    x, depth = np.random.default_rng(0).standard_t(4, shape), round(share * shape[-1])
    x = {"ties": x.round(), "rising": np.sort(x)}.get(kind, x)
    x[..., ::64] += 100 * (kind == "periodic")  # the very values that the floor is guessed from
    x[..., 5:9] = np.nan if kind == "nan" else x[..., 5:9]
    tail, expected = host.largest_on_host(x, depth), np.sort(x)[..., -depth:]
    assert_array_equal(np.sort(tail), expected)
    assert_array_equal(tail[..., 0], expected[..., 0])


CALLS = {
    "fit": lambda x, key: risk.fit(risk.Gumbel, x, "moments"),
    "keys": lambda x, key: risk.Bootstrap(risk.ES(0.8), resamples=20)(x, key),
    "weights": lambda x, key: risk.Empirical(risk.VaR(0.8))(x, weights=np.abs(x)),
    "gaps": lambda x, key: risk.Ewma().fit(np.where(x > 3, np.nan, x), nan_policy="omit"),
}


@pytest.mark.parametrize("name", cases(CALLS, slow=("weights", "gaps")))
def test_columns_in_chunks_give_what_they_give_at_once(name, key, rng, monkeypatch):
    x, chunked, in_chunks = rng.gumbel(size=(30, 3, 47)), [], columns._in_chunks
    expected = CALLS[name](x, key)
    monkeypatch.setattr(columns, "_LEAST_SHARED_WORK", 0)
    monkeypatch.setattr(
        columns, "_in_chunks", lambda *args: chunked.append(1) or in_chunks(*args[:2], args[2]._replace(lanes=64))
    )
    found = CALLS[name](x, key)
    assert chunked and jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert isinstance(ours, jax.Array) and ours.dtype == theirs.dtype
        assert_allclose(ours, theirs, 1e-10, 1e-12)


def test_a_races_ratios_follow_from_its_printed_times():
    peers = {"slow": {"times": [0.9, 1.1, 1.0], "compile": 0.0, "role": "plain"}}
    result = {"jaxrisk": {"times": [0.2], "compile": 4.0}, "peers": peers, "shown": [], "peak": 1, "amount": 1}
    assert race_rows("work", result)[0][-5:] == ["1 s", "0.0 s", "5×", "0.24×", "from 5×"]
    assert [ahead((2, 1), theirs) for theirs in ((3, 1), (1, 1), (1, 4))] == ["always", "never", "up to 3×"]


@pytest.mark.simulation
def test_a_batch_of_expectations_in_blocks_has_its_derivative():
    highs = jnp.linspace(1, 2, 2000)
    slopes = jax.grad(lambda high: risk.GNormal(0.5, high).expectation(jnp.square).sum())(highs)
    assert_allclose(slopes, 2 * highs, 1e-4)


@pytest.mark.exhaustive
def test_a_step_may_be_undefined_in_a_branch_that_it_does_not_take(sp500):
    class ByRoots(risk.Volatility):
        constraints = {"omega": "positive", "alpha": (0, 1), "beta": (0, 1)}

        def step(self, params, variance, shock):
            square = jnp.where(shock > 0, jnp.sqrt(shock), jnp.sqrt(-shock)) ** 4
            return params["omega"] + params["alpha"] * square + params["beta"] * variance

        def starts(self, variance):
            return [{"omega": 0.05 * variance, "alpha": 0.1, "beta": 0.85}]

    assert_allclose(ByRoots().fit(sp500[:1000]).loglik, risk.Garch().fit(sp500[:1000]).loglik, 1e-9)


@pytest.mark.exhaustive
def test_a_long_series_keeps_its_likelihood_in_float32(sp500):
    x = np.tile(sp500.to_numpy(), 60).astype(np.float32)
    fit = risk.Garch().fit(x)
    exact = stats.norm(float(fit.mu), np.asarray(fit.volatility, float)).logpdf(x).sum()
    assert_allclose(fit.loglik, exact, 5e-7)
