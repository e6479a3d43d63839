import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from families import FAMILIES, UsersWeibull, central_difference, law_and_peer
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from references import cases, exponential_spectrum, of_peer, of_sample
from scipy import special, stats

import jaxrisk as risk
from jaxrisk.numerics.order.positions import METHODS

MEASURES = {
    "var": lambda: risk.VaR(0.95),
    "es": lambda: risk.ES(0.95),
    "entropic": lambda: risk.Entropic(0.3),
    "evar": lambda: risk.EVaR(0.95),
    "expectile": lambda: risk.Expectile(0.95),
    "spectral": lambda: risk.Spectral(exponential_spectrum),
}


@pytest.mark.parametrize("name", cases(FAMILIES, slow=("weibull",)))
def test_shortfall_of_both_tails_at_every_level(name):
    law, peer = law_and_peer(name)
    with pytest.warns(UserWarning, match="tail probability"):
        measure = risk.ES(np.array([0.01, 0.5, 0.99, 0.999999]))
    tails = [0.99, 0.5, 0.01, 1e-6]
    assert_allclose(measure(law), [of_peer("es", peer, tail=tail) for tail in tails], 1e-8)
    assert_allclose(measure(-law), [of_peer("es", peer, tail=tail, sign=-1) for tail in tails], 1e-7)


@pytest.mark.parametrize(
    "measure, law",
    [
        (risk.ES(0.9), lambda: risk.Lomax(1.0, 1.0)),
        (risk.ES(0.9), lambda: risk.GEV(0, 1, 1.2)),
        (risk.ES(0.9), lambda: risk.StudentT(1.0)),
        (risk.Expectile(0.9), lambda: risk.GPD(0, 1, 1.0)),
        (risk.Entropic(1e-3), lambda: risk.Lomax(500.0, 1.0)),
        (risk.Entropic(1e-3), lambda: risk.LogNormal(0, 0.05)),
        (risk.Entropic(0.5), lambda: risk.Gumbel(0, 2)),
        (risk.Entropic(0.01), lambda: UsersWeibull(0.8, 1.0)),
        (risk.Entropic(1.0), lambda: risk.GPD(0, 1.5, 0.0)),
        (risk.EVaR(0.9), lambda: risk.StudentT(30.0)),
        (risk.Spectral(exponential_spectrum), lambda: risk.Lomax(1.0, 1.0)),
    ],
)
def test_infinite_measures_are_inf(measure, law, precision):
    assert measure(law()) == np.inf


@pytest.mark.exhaustive
def test_spectra_that_jump_or_diverge(rng):
    step, x = risk.Spectral(lambda u: u > 0.973), rng.normal(size=200)
    gap = risk.Mixture([risk.Normal(0, 1), risk.Normal(20, 1)], [0.99, 0.01])
    for losses in (x, gap):
        assert_allclose(step(losses), risk.ES(0.973)(losses), 1e-7)
    # Wang's proportional hazard turns an exponential law into another.
    assert_allclose(risk.Spectral(lambda u: (1 - u) ** -0.5)(risk.Exponential(2.0)), 1.0, 1e-7)


@pytest.mark.parametrize("name", MEASURES)
def test_sample_measures_weights_and_nan(name, precision, rng):
    measure, tolerance = MEASURES[name](), 1e-8 if precision is np.float64 else 1e-4
    x, counts = rng.gumbel(size=90).astype(precision), rng.integers(0, 4, 90)
    expected = of_sample(name, x.astype(float))
    assert_allclose([measure(x), jax.jit(measure)(x)], expected, tolerance)
    assert_allclose(measure(x, weights=counts), of_sample(name, np.repeat(x, counts).astype(float)), tolerance)
    columns = np.stack(
        [np.append(x, [np.nan]), np.append(x, [np.inf]), np.full(91, 3.0), np.full(91, np.nan)], 1
    ).astype(precision)
    with_inf = of_sample(name, columns[:, 1]) if name == "var" else np.inf
    assert_allclose(measure(columns), [np.nan, with_inf, 3, np.nan], tolerance)
    assert_allclose(measure(columns.T, axis=-1, nan_policy="omit"), [expected, with_inf, 3, np.nan], tolerance)


@pytest.mark.parametrize("name", MEASURES)
def test_sample_gradients(name, rng):
    x = rng.normal(size=50)
    assert_allclose(
        jax.jit(jax.grad(MEASURES[name]()))(x), central_difference(lambda x: of_sample(name, x), x), atol=1e-6
    )


@pytest.mark.parametrize("method", METHODS)
def test_numpys_quantile_methods(method, rng):
    for n, level in ((10, 0.75), (11, 0.5), (12, 0.875), (37, 0.93), (5, 0.99), (1, 0.9)):
        x = rng.normal(size=n)
        assert_allclose(risk.VaR(level, method=method)(x), np.quantile(x, level, method=method), 1e-14)
    x = rng.normal(size=12)
    traced = jax.jit(
        lambda x, p: (risk.VaR(0.875, method=method)(x[:12]), risk.VaR(p, method=method)(x, nan_policy="omit"))
    )
    assert_allclose(traced(np.append(x, np.nan), 0.875), np.quantile(x, 0.875, method=method), 1e-14)


@pytest.mark.parametrize(
    "n, level, rank",
    [(10, 0.9, 9), (100, 0.95, 95), (100, 0.99, 99), (100, 0.55, 55), (1000, 0.999, 999), (50, 0.99, 50)],
)
def test_rounding_cannot_move_the_rank(n, level, rank, precision):
    x = np.arange(1, n + 1, dtype=precision)
    traced = jax.jit(lambda x, p: (risk.VaR(level)(x), risk.VaR(p)(x), risk.VaR(level)(x, weights=np.full(n, 1 / n))))
    assert_array_equal([risk.VaR(np.float32(level))(x), *traced(x, np.float32(level))], rank)


def test_shortfall_beyond_the_sample_is_its_maximum(precision):
    assert risk.ES(0.99)(range(50)) == risk.EVaR(0.99)(range(50)) == 49
    assert risk.CVaR(0.75)([0, 1, 2, 3, 4]) == pytest.approx(3.8)


def test_entropic_risk_in_float32_far_from_zero_and_at_small_aversion(float32, rng):
    x = (1000 + rng.normal(size=500)).astype(np.float32)
    assert_allclose(risk.Entropic(1.0)(x), special.logsumexp(x.astype(float)) - np.log(500), 2e-7)
    assert_allclose(risk.Entropic(1e-6)(x - 1000), (x - 1000).mean(), atol=2e-6)


@given(st.lists(st.floats(-1e6, 1e6), min_size=30, max_size=30), st.floats(0.01, 100), st.floats(-1e3, 1e3))
def test_order_and_equivariance(values, factor, shift):
    x, slack = np.array(values), 1e-9 * (1 + np.abs(values).max())
    var, es, evar = (kind(0.9)(x) for kind in (risk.VaR, risk.ES, risk.EVaR))
    assert x.mean() - slack <= es and var <= es + slack and es <= evar + slack and evar <= x.max()
    for kind in (risk.ES, risk.EVaR, risk.Expectile):
        assert abs(kind(0.9)(factor * x + shift) - factor * kind(0.9)(x) - shift) <= 1e3 * slack


def test_pandas_weights_are_matched_by_name():
    losses = pd.Series([1, 2, 30], index=list("abc"), dtype="Int64")
    assert risk.VaR(0.9)(losses, weights=pd.Series([1, 90, 9], index=list("cab"))) == 1
    with pytest.raises(ValueError, match="labels"):
        risk.VaR(0.9)(losses, weights=pd.Series([1, 90, 9], index=list("abd")))


def test_weights_for_each_cell_are_matched_by_column_too():
    losses, weights = pd.DataFrame({"a": [1.0, 4], "b": [10.0, 40]}), pd.DataFrame({"b": [0, 1], "a": [1, 0]})
    assert_array_equal([risk.VaR(0.75)(losses, weights=weights), risk.Scenarios(losses, weights).mean()], [[1, 40]] * 2)


def test_atoms_under_negation_and_gradients_at_ties():
    assert risk.VaR(0.5)(-risk.Mixture([risk.Scenarios([0, 1]), risk.Scenarios([2, 3])])) == -2
    assert_allclose(jax.grad(risk.EVaR(0.9))(jnp.zeros(4)), 0.25)


def test_pinball_loss_is_least_at_var(rng):
    x = rng.normal(size=101)
    assert x[np.argmin(risk.pinball_loss(x[:, None], x[None], 0.9).mean(0))] == risk.VaR(0.9)(x)


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: risk.VaR(95), ValueError, "write 0.95"),
        (lambda: risk.ES(0), ValueError, "level"),
        (lambda: risk.ES(1.0), ValueError, "level"),
        (lambda: risk.VaR(0.9)([]), ValueError, "empty"),
        (lambda: risk.VaR(0.9)(["a"]), TypeError, "real numbers"),
        (lambda: risk.Entropic(-1), ValueError, "aversion"),
        (lambda: risk.VaR(0.9)([1, 2], weights=[1]), ValueError, "weights"),
        (lambda: risk.VaR(0.9, method="linear")([1, 2], weights=[1, 1]), ValueError, "weights"),
        (lambda: risk.VaR(0.9)([1, np.nan], nan_policy="raise"), ValueError, "NaN"),
        (lambda: risk.VaR(0.9)(risk.Normal), TypeError, "family"),
        (lambda: risk.Spectral(lambda u: u - 0.5), ValueError, "non-negative"),
    ],
)
def test_bad_arguments_raise(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_traced_levels_differentiate_and_fail_alone():
    var = jax.vmap(jax.value_and_grad(lambda p: risk.VaR(p)(risk.Normal())))(jnp.array([0.9, 95.0]))
    assert_allclose(var[0], [stats.norm.ppf(0.9), np.nan])
    assert_allclose(var[1][0], 1 / stats.norm.pdf(stats.norm.ppf(0.9)))


def test_new_values_compile_nothing(compiles_nothing):
    risk.ES(0.9)(risk.Normal(0.0, 1.0))
    with compiles_nothing():
        risk.ES(0.95)(risk.Normal(2.0, 3.0))
