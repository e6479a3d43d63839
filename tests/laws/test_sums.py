"""Sums of laws, what a layer leaves, and tables of totals, against closed forms and SciPy's quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxrisk as risk
from jaxrisk.laws.grids import with_tables

LEVELS = np.array([0.5, 0.9, 0.995])


def total(counts, rate=1.0):
    return risk.Compound(counts, risk.Exponential(rate))


def gamma_series(chances):
    """The sf of a total of standard exponential losses whose number has these chances."""
    return lambda x: chances[1:] @ stats.gamma.sf(x, np.arange(1, len(chances)))


def risks_from(sf, levels, low=1e-9, high=1e4):
    var = np.array([optimize.brentq(lambda x, level=level: sf(x) - 1 + level, low, high) for level in levels])
    return var, var + np.array([integrate.quad(sf, x, np.inf)[0] for x in var]) / (1 - np.array(levels))


def test_totals_add_through_their_transforms():
    number = np.arange(200)
    chances = np.convolve(stats.poisson.pmf(number, 4), stats.nbinom.pmf(number, 2, 2 / 8))
    both = total(risk.Poisson(4.0)) + total(risk.NegativeBinomial(6.0, 2.0))
    assert_allclose(risk.ES(LEVELS)(both), risks_from(gamma_series(chances), LEVELS)[1], 1e-5)
    assert_allclose([both.mean(), both.variance()], [10, 8 + 30])
    assert repr(both).count("Compound") == 2


def test_what_cannot_be_added_is_refused():
    with pytest.raises(TypeError, match="retained"):
        risk.Exponential(1.0) - risk.Layer(risk.Exponential(1.0), 1.0)
    with pytest.raises(TypeError, match="set of laws"):
        risk.Normal() + risk.GNormal(0.5, 1.0)
    with pytest.raises(ValueError, match="broadcast"):
        risk.Normal(np.zeros(2), 1.0) + risk.Normal(np.zeros(3), 1.0)


@pytest.mark.exhaustive
def test_sums_with_closed_forms_at_any_scale(precision, key):
    for scale in (1e-6, 1e6):
        normal = risk.Normal(scale, 3 * scale) + risk.Normal(-5 * scale, 4 * scale)
        assert_allclose(risk.VaR(LEVELS)(normal), scale * stats.norm(-4, 5).ppf(LEVELS), atol=5e-3 * scale)
    gamma = sum(risk.Gamma(shape, 2.0) for shape in (np.array([0.7, 3.0]), 1.0, 2.5))
    assert_allclose(risk.ES(0.99)(gamma), risk.ES(0.99)(risk.Gamma(np.array([4.2, 6.5]), 2.0)), 1e-3)
    assert_allclose(risk.Entropic(0.5)(gamma), -np.array([4.2, 6.5]) * np.log(0.75) / 0.5, 1e-4)
    assert stats.kstest(np.asarray(gamma.sample(key, 5000))[:, 0], stats.gamma(4.2, scale=0.5).cdf).pvalue > 1e-3


@pytest.mark.exhaustive
def test_heavy_tails_on_both_sides_and_counts():
    def sf(x):
        pieces = ((-np.inf, 0), (0, np.inf))
        return sum(integrate.quad(lambda y: stats.norm.pdf(y) * stats.t.sf(x - y, 4), *ends)[0] for ends in pieces)

    both = risk.StudentT(4.0) + risk.Normal()
    var = np.asarray(both.quantile(LEVELS))
    assert_allclose([sf(x) for x in var], 1 - LEVELS, 1e-3)
    assert_allclose((risk.Normal() + risk.Normal()).cdf(-5.0), stats.norm.cdf(-5 / 2**0.5), 1e-3)
    counts = risk.Poisson(3.0) + risk.Poisson(4.0)
    assert counts.quantile(LEVELS).tolist() == stats.poisson(7).ppf(LEVELS).tolist()
    assert_allclose(counts.log_prob(5.0), stats.poisson(7).logpmf(5), 1e-4)
    with pytest.raises(ValueError, match="cannot reach an accuracy"):
        (risk.StudentT(1.0) + risk.StudentT(1.0)).quantile(0.9)


@pytest.mark.exhaustive
def test_gradients_and_a_quota_share():
    def es(rate, share):
        return risk.ES(0.99)(share * total(risk.Poisson(rate), 0.5) + 1.0 + total(risk.Poisson(3.0)))

    def exact(rate):
        return 1 + risks_from(gamma_series(stats.poisson.pmf(np.arange(100), 3 + rate)), [0.99])[1][0]

    value, slope = jax.jit(jax.value_and_grad(lambda rate: es(rate, 0.5)))(4.0)
    assert_allclose([value, slope], [exact(4), (exact(4.01) - exact(3.99)) / 0.02], 1e-4)


@pytest.mark.parametrize("limit", [3.0, np.inf])
def test_what_a_layer_leaves_of_one_loss(limit):
    def left(x):
        return np.minimum(x, 1) + np.maximum(x - limit, 0)

    def mean_of(fn):
        pieces = ((0, 0.5), (0.5, 1), (1, 3), (3, 3.5), (3.5, np.inf))
        return sum(integrate.quad(lambda x: fn(left(x)) * stats.lognorm.pdf(x, 1), *ends)[0] for ends in pieces)

    layer = risk.Layer(risk.LogNormal(0.0, 1.0), 1.0, limit)
    net, mean = layer.retained, mean_of(lambda r: r)
    assert_allclose([net.mean(), net.variance()], [mean, mean_of(lambda r: (r - mean) ** 2)], 1e-6)
    assert_allclose(net.mean() + layer.mean(), np.exp(0.5), 1e-7)
    assert_allclose(net.expected_excess(jnp.asarray(0.5)), mean_of(lambda r: max(r - 0.5, 0)), 1e-6)
    levels = np.array([0.7, 0.99])
    var = left(stats.lognorm.ppf(levels, 1))
    es = [x + mean_of(lambda r, x=x: max(r - x, 0)) / (1 - level) for x, level in zip(var, levels, strict=True)]
    assert_allclose(risk.ES(levels)(net), es, 1e-5)
    assert_allclose(net.cdf([0.5, 1.0]), stats.lognorm.cdf([0.5, limit], 1), 1e-9)
    assert_allclose(np.exp(net.log_prob(1.0)), stats.lognorm.cdf(limit, 1) - 0.5, 1e-9)


@pytest.mark.exhaustive
def test_net_of_a_layer_on_each_claim_and_on_the_year(key):
    def net(deductible):
        return risk.Compound(risk.Poisson(5.0), risk.Layer(risk.Exponential(1.0), deductible, 3.0).retained)

    # The mean of a claim's net loss has a closed form; ES is checked against draws, which use no transform.
    assert_allclose(net(1.0).mean(), 5 * (1 - np.exp(-1) + np.exp(-3)))
    drawn = risk.Empirical(risk.ES(0.99))(net(1.0).sample(key, 10**6))
    es = jax.jit(jax.value_and_grad(lambda deductible: risk.ES(0.99)(net(deductible))))
    (value, slope), (above, _), (below, _) = es(1.0), es(1.02), es(0.98)
    assert abs(value - drawn.value) < 4 * drawn.stderr
    assert_allclose(slope, (above - below) / 0.04, 5e-3)
    sf = gamma_series(stats.poisson.pmf(np.arange(100), 5))
    expected = risks_from(lambda x: sf(x if x < 8 else x + 4), [0.5, 0.999])
    stop_loss = risk.Layer(total(risk.Poisson(5.0)), 8.0, 12.0).retained
    assert_allclose(risk.ES([0.5, 0.999])(stop_loss), expected[1], 1e-3)
    assert_allclose(risk.ES(0.999)(stop_loss + risk.Normal(1.0, 0.05)), expected[1][1] + 1, 1e-3)


@pytest.mark.exhaustive
def test_a_table_has_the_quantiles_of_its_total(precision):
    tails = np.array([0.99, 0.9, 0.5, 0.1, 1e-2, 1e-3] + [1e-5, 1e-8] * jax.config.jax_enable_x64)
    tail = jnp.asarray(tails)
    read = jax.jit(lambda law: with_tables(law).quantile_at(1 - tail, tail))
    for mean in (0.8, 30.0, 3000.0):
        sf = gamma_series(stats.poisson.pmf(np.arange(4000), mean))
        exact = [optimize.brentq(lambda x, t=t, sf=sf: sf(x) - t, 0, 1e4) if t < sf(0) else 0 for t in tails]
        assert_allclose(read(total(risk.Poisson(mean), 1e-4)), 1e4 * np.array(exact), 1e-3)


@pytest.mark.exhaustive
def test_a_copula_draws_from_totals_and_differentiates_in_them(key):
    def lines(mean, correlation):
        marginals = [total(risk.Poisson(mean)), risk.Layer(total(risk.Poisson(3.0)), 0.0, 1e3)]
        return risk.Copula(marginals, jnp.array([[1, correlation], [correlation, 1]]))

    draws = np.asarray(lines(0.7, 0.6).sample(key, 10**6))
    sf = gamma_series(stats.poisson.pmf(np.arange(100), 0.7))
    for x in (0.0, 1.0, 8.0):
        assert abs((draws[:, 0] > x).mean() - sf(x)) < 4 * (sf(x) / 10**6) ** 0.5

    def es(mean):
        found = risk.monte_carlo(risk.ES(0.99), jnp.sum, lines(mean, 0.0), scenarios=20_000, key=key)
        return found.value, found.stderr

    def exact(mean):
        return risks_from(gamma_series(stats.poisson.pmf(np.arange(100), 3 + mean)), [0.99])[1][0]

    (value, stderr), slope = jax.jit(jax.value_and_grad(es, has_aux=True))(4.0)
    assert abs(value - exact(4)) < 4.5 * stderr
    assert_allclose(slope, (exact(4.01) - exact(3.99)) / 0.02, 0.02)


SIZES = risk.LogNormal(0.0, 1.0)
PAST = np.array([0.5, 1.5, 3.0, 8.0])
ON_ATOMS = {
    "retention": lambda t: risk.ES(0.9)(risk.Layer(SIZES, t + 1, 5.0).retained),
    "retention without a limit": lambda t: risk.ES(0.9)(risk.Layer(SIZES, t + 1).retained),
    "mean at a low retention": lambda t: risk.Layer(SIZES, t / 2, 5.0).retained.mean(),
    "limit": lambda t: risk.ES(0.99)(risk.Layer(SIZES, 1.0, 5 * t)),
    "deductible": lambda t: risk.ES(0.99)(risk.Layer(SIZES, t, 5.0)),
    "nothing paid": lambda t: risk.ES(0.5)(risk.Layer(SIZES, 3 * t) + t),
    "share": lambda t: risk.ES(0.99)(t * risk.Layer(SIZES, 1.0, 5.0)),
    "price of a count": lambda t: risk.ES(0.9)(t * risk.Poisson(3.0) + t),
    "layer of a count": lambda t: risk.ES(0.9)(risk.Layer(risk.Poisson(3.0), 1.5 * t)),
    "layer of past losses": lambda t: risk.ES(0.6)(risk.Layer(risk.Scenarios(t * PAST), t / 3, 5.0)),
}


@pytest.mark.parametrize("name", ON_ATOMS)
@pytest.mark.exhaustive
def test_derivatives_where_var_lies_on_an_atom_that_moves(name):
    both = jax.jit(jax.value_and_grad(ON_ATOMS[name]))
    (_, slope), (above, _), (below, _) = both(1.0), both(1.0001), both(0.9999)
    assert_allclose(slope, (above - below) / 0.0002, 1e-4)
