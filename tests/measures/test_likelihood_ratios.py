"""A user's own importance sampling, against the textbook's sums and the normal law's closed forms."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxrisk as risk

TAIL, SHIFT = 0.001, 3.2
BOTH = {"var": risk.VaR(1 - TAIL), "es": risk.ES(1 - TAIL)}
TRUTH = {"var": stats.norm.isf(TAIL), "es": stats.norm.pdf(stats.norm.isf(TAIL)) / TAIL}


def shifted(rng, shape):
    z = SHIFT + rng.normal(size=shape)
    return z, np.exp(SHIFT**2 / 2 - SHIFT * z)


def by_hand(losses, ratios, tail):
    var = min(x for x in losses if (ratios * (losses > x)).mean() <= tail)
    return var, var + (ratios * np.maximum(losses - var, 0)).mean() / tail


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.floats(0.3, 30), st.sampled_from([1e-12, 1.0, 1e12]))
def test_ratios_are_taken_as_they_are_whatever_their_sum_and_with_ties(seed, mean, scale):
    rng = np.random.default_rng(seed)
    losses, ratios = scale * rng.poisson(5, 40), rng.exponential(mean, 40) * (rng.random(40) < 0.9)
    found = [measure(0.93)(losses, likelihood_ratios=ratios) for measure in (risk.VaR, risk.ES)]
    assert_allclose(found, by_hand(losses, ratios, 0.07), 1e-10)


def test_errors_are_those_of_the_replications(rng, precision):
    z, ratios = shifted(rng, (1000, 1000))
    for name, found in risk.Empirical(BOTH)(z, likelihood_ratios=ratios).items():
        value, (low, high) = np.asarray(found.value, float), found.interval()
        assert found.ok.all() and abs(value.mean() - TRUTH[name]) < 4 * stats.sem(value) + 0.05 * value.std()
        assert abs(found.stderr.mean() / value.std() - 1) < 4 / 2000**0.5
        assert abs(((low <= TRUTH[name]) & (TRUTH[name] <= high)).mean() - 0.95) < 4 * (0.0475 / 1000) ** 0.5
        assert_allclose(value[0], by_hand(z[:, 0], ratios[:, 0], TAIL)[name == "es"], 1e-5)
    assert BOTH["es"](z, weights=ratios).std() > 5 * value.std()


@pytest.mark.exhaustive
def test_contributions_and_their_errors(rng):
    weights = np.array([0.6, 0.8])
    z, ratios = shifted(rng, 4000)
    across = rng.normal(size=4000)
    losses = pd.DataFrame(np.outer(z, weights) + np.outer(across, [0.8, -0.6]), columns=["a", "b"])
    for name, found in risk.contributions(BOTH, losses, weights, likelihood_ratios=ratios, stderr=True).items():
        assert_allclose(found.value.sum(), BOTH[name](z, likelihood_ratios=ratios))
        assert np.all(np.abs(found.value - weights**2 * TRUTH[name]) < 4 * found.stderr)
    var = BOTH["var"](z, likelihood_ratios=ratios)
    influence = (ratios * (z > var))[:, None] * (losses.to_numpy() * weights - weights**2 * var) / TAIL
    assert_allclose(found.stderr, influence.std(0) / 4000**0.5, 0.15)


@pytest.mark.exhaustive
def test_under_transformations(rng):
    z, ratios = shifted(rng, 500)
    es = risk.Empirical(BOTH["es"])
    assert_allclose(jax.grad(lambda a: es(a * z, likelihood_ratios=ratios).value)(2.0), by_hand(z, ratios, TAIL)[1])
    found = jax.vmap(lambda w: es(z, likelihood_ratios=w))(np.stack([ratios, 1e-9 * ratios, -ratios]))
    assert found.ok.tolist() == [True, False, False] and np.isnan(found.value[1:]).all()
    assert "must not be normalised" in found.reason and "negative" in found.reason
    assert "NaN" in es(np.append(np.nan, z[1:]), likelihood_ratios=ratios).reason


def test_what_has_no_meaning_is_refused(rng):
    z, ratios = shifted(rng, 2000)
    es = BOTH["es"]
    for call, message in (
        (lambda: risk.Entropic(1.0)(z, likelihood_ratios=ratios), "not for Entropic"),
        (lambda: risk.Empirical(risk.Expectile(0.9))(z, likelihood_ratios=ratios), "not for Expectile"),
        (lambda: risk.contributions(risk.EVaR(0.9), z[:, None], [1.0], likelihood_ratios=ratios), "not for EVaR"),
        (lambda: risk.PlugIn(es, risk.Normal)(z, likelihood_ratios=ratios), "PlugIn needs a whole law"),
        (lambda: es(z[:99], likelihood_ratios=ratios[:99] / ratios[:99].sum()), "must not be normalised"),
        (lambda: es(z, likelihood_ratios=1e-5 * ratios), "no scenario lies below VaR"),
        (lambda: es(z, likelihood_ratios=ratios, weights=ratios), "either weights"),
        (lambda: es(z, likelihood_ratios=-ratios), "likelihood_ratios must be finite"),
        (lambda: es(z, likelihood_ratios=ratios[1:]), "likelihood_ratios has shape"),
        (lambda: es(z, likelihood_ratios=ratios, nan_policy="omit"), "none can be omitted"),
        (lambda: es(risk.Normal(), likelihood_ratios=ratios), "belong to a sample"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()
