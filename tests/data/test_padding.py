"""Samples of many lengths share a few programs, and nothing shows that they were padded."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrisk as risk
from jaxrisk.data.padding import padded_length

VAR, ES = risk.VaR(0.99), risk.ES(0.975)
LENGTHS = np.random.default_rng(0).choice(np.arange(300, 3001), 200, replace=False)
CALLS = {
    "empirical": lambda x, key: risk.Empirical({"var": VAR, "es": ES})(x)["var"].value,
    "student": lambda x, key: risk.PlugIn(ES, risk.StudentT)(x).value,
    "peaks": lambda x, key: risk.PeaksOverThreshold(VAR, tail=0.1)(x).value,
    "filtered": lambda x, key: risk.Filtered(VAR, risk.Garch())(x).value,
    "ewma": lambda x, key: risk.Ewma().fit(x).next_volatility,
    "bootstrap": lambda x, key: risk.Bootstrap(ES, 100)(x, key).stderr,
    "expectile": lambda x, key: risk.Expectile(0.9)(x),
    "fit": lambda x, key: risk.fit(risk.Normal, x, "moments").loglik,
}


def test_few_lengths_waste_little():
    assert len(set(map(padded_length, range(300, 3001)))) == 5
    assert all(n <= padded_length(n) < (2 if n <= 1024 else 1.5) * n for n in range(128, 70_000, 7))


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", CALLS)
def test_two_hundred_lengths_compile_at_most_ten_times(name, sp500, key, caplog):
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        found = [CALLS[name](sp500.to_numpy()[:n], key) for n in LENGTHS]
    assert sum("XLA compilation" in record.getMessage() for record in caplog.records) <= 10
    assert np.isfinite(found).all()
    assert_allclose(found[0], jax.jit(CALLS[name])(sp500.to_numpy()[: LENGTHS[0]], key), 1e-7)


def test_another_length_compiles_nothing_and_is_exact(rng, precision, compiles_nothing):
    estimator = risk.Empirical(risk.VaR(0.9))
    estimator(rng.normal(size=20).astype(precision)).interval(0.8)
    with compiles_nothing():
        for n in range(20, 129):
            x = np.sort(rng.normal(size=n).astype(precision))
            estimate = estimator(jax.device_put(x))
            ranks = stats.binom.ppf([0.1, 0.9], n, 0.9).astype(int) + [0, 1]
            assert float(estimate.value) == x[-(-9 * n // 10) - 1]
            assert_allclose(estimate.interval(0.8), np.append(x, [np.inf])[ranks - 1])


@pytest.mark.parametrize(
    "call",
    [
        risk.Empirical(risk.VaR(0.9)),
        risk.Ewma().fit,
        pytest.param(risk.Filtered(risk.PeaksOverThreshold(VAR, tail=0.5), risk.Ewma()), marks=pytest.mark.exhaustive),
        pytest.param(risk.PeaksOverThreshold(VAR, tail=0.5), marks=pytest.mark.exhaustive),
        pytest.param(
            lambda x: risk.Filtered(VAR, risk.Ewma(), horizon=2, scenarios=128)(x, jax.random.key(0)),
            marks=pytest.mark.exhaustive,
        ),
        pytest.param(risk.Revalued(VAR, jnp.sum, risk.factors.Historical()), marks=pytest.mark.exhaustive),
    ],
    ids=["empirical", "ewma", "filtered", "peaks", "horizon", "historical"],
)
def test_a_result_has_the_structure_and_shapes_that_it_has_under_jit(call, rng):
    x = rng.gamma(3.0, size=(50, 2))
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-6, 1e-9, strict=True), call(x), jax.jit(call)(x))
