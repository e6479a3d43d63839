"""Laws of claim sizes and counts, layers and atoms, against SciPy and direct sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import central_difference
from numpy.testing import assert_allclose, assert_array_equal
from references import cases
from scipy import integrate, optimize, stats

import jaxrisk as risk

TAILS = np.array([1e-6, 1e-3, 0.05, 0.5, 0.9, 0.999])
# Each has two sets of parameters, one for each lane.
LAWS = {
    "weibull": (risk.Weibull, ([0.6, 4.0], [2.0, 300.0]), lambda k, s: stats.weibull_min(k, scale=s)),
    "burr": (risk.Burr, ([1.5, 0.7], [2.5, 6.0], [2.0, 0.1]), lambda c, d, s: stats.burr12(c, d, scale=s)),
    "inverse gaussian": (risk.InverseGaussian, ([2.0, 1.0], [0.7, 400.0]), lambda m, s: stats.invgauss(m / s, scale=s)),
    "poisson": (risk.Poisson, ([0.3, 2000.0],), stats.poisson),
    "negative binomial": (
        risk.NegativeBinomial,
        ([4.0, 300.0], [0.6, 40.0]),
        lambda m, r: stats.nbinom(r, r / (r + m)),
    ),
}
SPECTRAL = risk.Spectral(lambda u: 3 * u**2)


def shortfall(peer, level):
    var = peer.ppf(level)
    if hasattr(peer, "pmf"):
        return var + peer.sf(np.arange(var, peer.isf(1e-15) + 1)).sum() / (1 - level)
    excess = integrate.quad(
        lambda y: peer.pdf(var * np.exp(y)) * np.expm1(y) * np.exp(y), 0, 40, epsabs=0, points=[0.1, 1]
    )
    return var + var**2 * excess[0] / (1 - level)


@pytest.mark.parametrize("name", cases(LAWS, slow=("burr", "inverse gaussian", "negative binomial")))
def test_a_family_matches_scipy(name, precision):
    (family, parameters, peer_at), tolerance = LAWS[name], 1e-8 if precision is np.float64 else 1e-3
    peer = peer_at(*map(np.array, parameters))
    x = peer.isf(TAILS[:, None]).astype(precision)

    def figures(law):
        pointwise = law.isf(TAILS[:, None]), law.log_prob(x), law.cdf(x), law.sf(x)
        return *pointwise, law.mean(), law.variance(), risk.ES(0.99)(law)

    at, es = x.astype(float), [shortfall(peer_at(*lane), 0.99) for lane in zip(*parameters, strict=True)]
    expected = (
        at,
        getattr(peer, "logpmf", None) and peer.logpmf(at),
        peer.cdf(at),
        peer.sf(at),
        peer.mean(),
        peer.var(),
        es,
    )
    for ours, theirs in zip(jax.jit(figures)(family(*parameters)), expected, strict=True):
        assert ours.dtype == precision
        assert_allclose(ours, peer.logpdf(at) if theirs is None else theirs, tolerance)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", LAWS)
def test_draws_follow_the_law_and_a_fit_is_scipys_maximum(name, key):
    family, parameters, peer_at = LAWS[name]
    truth = np.array(parameters)[:, 0]
    x, peer = np.asarray(family(*truth).sample(key, 3000)), peer_at(*truth)
    edges = np.unique(peer.ppf([0.1, 0.5, 0.8, 0.95, 0.99]))
    shares = np.diff(peer.cdf(edges), prepend=0, append=1)
    assert stats.chisquare(np.bincount(np.searchsorted(edges, x)), 3000 * shares).pvalue > 1e-3

    def loglik(values):
        law = peer_at(*values)
        return (law.logpmf if family.is_count else law.logpdf)(x).sum()

    fit = risk.fit(family, x)
    best = optimize.minimize(lambda v: -loglik(np.exp(v)), np.log(truth), method="Nelder-Mead", tol=1e-10)
    assert_allclose(list(fit.params.values()), np.exp(best.x), 1e-5)
    assert_allclose(fit.loglik, -best.fun, 1e-10)
    es = fit.estimate(risk.ES(0.99), interval="delta")
    assert_allclose(es.gradient, central_difference(lambda v: shortfall(peer_at(*v), 0.99), np.exp(best.x)), 1e-4)


@pytest.mark.exhaustive
def test_counts_take_the_profile_and_name_a_bad_row():
    counts = np.array([3.0, 0, 2, 5, 1, 2, 3, 2])
    fit = risk.fit(risk.Poisson, counts)
    ends = np.array(fit.interval()["rate"])
    assert_allclose(
        2 * (fit.loglik - stats.poisson(ends[:, None]).logpmf(counts).sum(1)), stats.chi2(1).ppf(0.95), 1e-5
    )
    var = fit.estimate(risk.VaR(0.99))
    assert var.ok and var.interval_method == "profile likelihood" and 0.7 < var.stderr < 1.2
    assert_array_equal(var.interval(), stats.poisson(ends).ppf(0.99))
    with pytest.raises(ValueError, match="does not apply to a law of counts"):
        fit.interval(method="rstar")
    narrow = risk.fit(risk.NegativeBinomial, counts)
    assert narrow.ok and "bound" in narrow.note and abs(narrow.params["mu"] - 2.25) < 1e-6


def test_bad_counts_and_layers_are_named():
    for value, message in (
        (-1, "-1 at row 2, outside the support"),
        (1.5, "1.5 at row 2, and Poisson is a law of counts"),
    ):
        with pytest.raises(ValueError, match=message):
            risk.fit(risk.Poisson, [3, 0, value, 2])
    with pytest.raises(ValueError, match="every count is zero"):
        risk.fit(risk.Poisson, np.zeros(9))
    with pytest.raises(TypeError, match="not uniform for counts"):
        risk.fit(risk.Copula, np.eye(9, 2), marginals=risk.Poisson)
    with pytest.raises(ValueError, match="limit must be above deductible"):
        risk.Layer(risk.Exponential(), 5.0, 4.0)
    with pytest.raises(TypeError, match="one law with its parameters"):
        risk.Layer(risk.Weibull, 1.0)


def by_sums(values, masses):
    """The variance, ES, entropic and spectral risk of rising values."""
    below, mean = np.cumsum(masses), values @ masses
    tail = np.diff(np.maximum(below - 0.9, 0), prepend=0) / 0.1
    return [
        (values - mean) ** 2 @ masses,
        values @ tail,
        np.log(np.exp(0.1 * values) @ masses) / 0.1,
        values @ np.diff(below**3, prepend=0),
    ]


@jax.jit
def four_figures(law):
    return jnp.stack([law.variance(), risk.ES(0.9)(law), risk.Entropic(0.1)(law), SPECTRAL(law)])


@pytest.mark.exhaustive
def test_measures_of_discrete_laws_are_their_sums():
    k = np.arange(400.0)
    masses, law = stats.nbinom(3.0, 3 / 9).pmf(k), risk.NegativeBinomial(6.0, 3.0)
    assert_allclose(four_figures(law), by_sums(k, masses), 1e-8)
    assert_allclose(four_figures(risk.Layer(law, 2.5, 15.0)), by_sums(np.clip(k, 2.5, 15) - 2.5, masses), 1e-8)
    masses, gains = stats.poisson(6.0).pmf(k), 3 - 2 * risk.Poisson(6.0)
    assert_allclose(four_figures(gains), by_sums(3 - 2 * k[::-1], masses[::-1]), 1e-8)
    assert_allclose(gains.cdf(3 - 2 * k[:9]), stats.poisson(6.0).sf(k[:9] - 1), 1e-10)
    assert_array_equal(risk.Poisson(6.0).quantile(stats.poisson(6.0).cdf(k[:9])), k[:9])


class Capped(risk.Law):
    """Lomax losses without a mean, paid above a deductible of one and up to a limit, as a user would write them."""

    constraints = {"most": "positive"}
    is_atomless = False

    def support(self):
        return 0.0, self.most

    def log_prob(self, x):
        return jnp.log(0.8) - 1.8 * jnp.log(2 + x)

    def cdf(self, x):
        return 1 - (2 + x) ** -0.8


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "paid", [Capped, lambda most: risk.Layer(risk.Lomax(0.8, 1.0), 1.0, 1 + most)], ids=["own", "Layer"]
)
def test_a_law_with_an_atom_at_each_end_is_exact(paid):
    def over_sf(fn, start=0.0):
        return integrate.quad(lambda x: fn(x, (2 + x) ** -0.8), start, 30, epsabs=0, epsrel=1e-12)[0]

    mean, var = over_sf(lambda x, sf: sf), 0.1 ** (-1 / 0.8) - 2
    expected = [
        over_sf(lambda x, sf: 2 * x * sf) - mean**2,
        var + over_sf(lambda x, sf: sf, var) / 0.1,
        np.log1p(over_sf(lambda x, sf: 0.1 * np.exp(0.1 * x) * sf)) / 0.1,
        over_sf(lambda x, sf: 1 - (1 - sf) ** 3),
    ]
    assert_allclose(four_figures(paid(30.0)), expected, 1e-8)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda most: paid(most).mean())))(jnp.array([30.0, 1e-3]))
    assert_allclose([values[0], *slopes], [mean, 32**-0.8, 2.001**-0.8], 1e-8)
    assert risk.VaR(0.99)(paid(30.0)) == 30 and risk.VaR(0.5)(-paid(1e-3)) < 0


@pytest.mark.exhaustive
def test_a_layer_of_a_batch_draws_and_has_probabilities_at_its_ends(key):
    peer, layer = stats.lognorm(2.0), risk.Layer(risk.LogNormal(0.0, 2.0), 1.0, np.array([5.0, np.inf]))
    means = [integrate.quad(lambda y: peer.sf(np.exp(y)) * np.exp(y), 0, top)[0] for top in (np.log(5), 40)]
    assert_allclose(layer.mean(), means, 1e-8)
    assert_allclose(np.exp(layer.log_prob([[0.0], [2.0], [4.0]]))[:, 0], [0.5, peer.pdf(3), peer.sf(5)], 1e-10)
    draws = np.asarray(layer.sample(key, 20_000))[:, 0]
    assert_allclose([(draws == 0).mean(), (draws == 4).mean()], [0.5, peer.sf(5)], atol=4 * 0.5 / 20_000**0.5)


@pytest.mark.exhaustive
def test_wide_mixed_and_scaled_counts():
    k = np.arange(40_000.0)
    wide, mixed = stats.nbinom(0.2, 0.2 / 100.2).pmf(k), (stats.poisson(1.0).pmf(k) + 3 * stats.poisson(6.0).pmf(k)) / 4
    both = [risk.Mixture(parts, [1, 3]) for parts in ([risk.Poisson(1.0), risk.Poisson(6.0)], risk.Poisson([1.0, 6.0]))]
    for law, masses in ((risk.NegativeBinomial(100.0, 0.2), wide), (both[0], mixed), (both[1], mixed)):
        paid = np.minimum(k, 10)
        assert_allclose(risk.Layer(law, 0, 10).variance(), (paid - paid @ masses) ** 2 @ masses, 1e-9)
        assert law.quantile(0.05) == 0
    assert_allclose(risk.NegativeBinomial(100.0, 0.2).mean_of(lambda x: x), 100, 1e-9)
    tenths = 0.1 * risk.Poisson(3.0)
    assert_allclose([np.exp(tenths.log_prob(0.3)), tenths.cdf(0.3)], [stats.poisson(3).pmf(3), stats.poisson(3).cdf(3)])


@pytest.mark.exhaustive
def test_the_interval_of_a_counts_var_is_that_of_its_rate_carried_over(precision):
    totals = np.arange(5, 180)
    counts = np.stack([np.bincount(np.arange(total) % 49, minlength=50) for total in totals], 1)
    fit, cut = risk.fit(risk.Poisson, counts), stats.chi2(1).ppf(0.95) / 2

    def end(total, *within):
        return optimize.brentq(lambda mean: total * np.log(total / mean) - total + mean - cut, *within) / 50

    rates = np.array([(end(total, 0.01, total), end(total, total, 999)) for total in totals]).T
    # The search ends within a 200th of a standard error of the rate, so a step that near may go either way.
    least, most = (stats.poisson(rates + sign * np.sqrt(totals) / 50 / 200).ppf(0.99) for sign in (-1, 1))
    found = np.array(fit.estimate(risk.VaR(0.99)).interval())
    assert np.all((least <= found) & (found <= most))
    low, high = fit.estimate(risk.VaR(0.99), interval="delta").interval()
    assert np.all((low == np.floor(low)) & (high - low >= 2))


@pytest.mark.exhaustive
def test_the_interval_of_a_negative_binomial_var_is_found_and_holds(rng):
    x = rng.negative_binomial(2, 0.4, (50, 200))
    found = risk.PlugIn(risk.VaR(0.99), risk.NegativeBinomial, interval="profile")(x)
    (low, high), truth = found.interval(), stats.nbinom(2, 0.4).ppf(0.99)
    assert np.mean(found.ok) > 0.98 and np.mean((low <= truth) & (truth <= high)) > 0.95 - 3 * np.sqrt(
        0.05 * 0.95 / 200
    )


@pytest.mark.exhaustive
def test_a_fitted_var_on_a_layers_end_has_a_note():
    fit = risk.fit(risk.Exponential, np.linspace(0.1, 3.7, 100))
    found = fit.estimate(lambda law: risk.VaR(0.9)(risk.Layer(law, jnp.array([4.5, 1.0]), 9.0)), interval="delta")
    assert ["too small" in note for note in found.to_pandas()["note"]] == [True, False]


@pytest.mark.parametrize("name", ["poisson", "negative binomial"])
def test_the_central_moments_of_counts_are_their_sums(name):
    family, parameters, peer = LAWS[name]
    values, orders = np.arange(4000)[:, None], (2, 3, 4, 6)
    peer = peer(*map(np.array, parameters))
    expected = [(peer.pmf(values) * (values - peer.mean()) ** k).sum(0) for k in orders]
    assert_allclose(family(*map(np.array, parameters)).central_moments_of(orders), expected, 1e-8)


@pytest.mark.exhaustive
def test_counts_without_overdispersion_have_a_proper_posterior(rng, key):
    counts = rng.poisson(200, 30)
    mu, size = np.geomspace(170, 230, 200)[:, None], np.geomspace(10, 3e5, 300)  # 1/x is flat on these grids
    peer = stats.nbinom(size, size / (size + mu))
    weights = np.exp(peer.logpmf(counts[:, None, None]).sum(0) - size / 1e4)
    weights /= weights.sum()
    found = risk.Predictive(risk.VaR(0.99), risk.Bayesian(risk.NegativeBinomial))(counts, key, stderr=False)
    logs, expected = np.log(found.posterior.draws["size"]), (weights * np.log(size)).sum()
    assert found.ok and abs(logs.mean() - expected) < 4 * logs.std() / found.posterior.ess["size"] ** 0.5
    assert abs(found.value - next(k for k in range(200, 300) if (weights * peer.cdf(k)).sum() >= 0.99)) <= 1


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("error")
def test_the_delta_interval_of_a_counts_shortfall_warns(rng):
    counts = rng.poisson(4, 50)
    with pytest.warns(UserWarning, match="cover less than it claims.*profile"):
        risk.PlugIn(risk.ES(0.99), risk.Poisson)(counts)
    assert risk.PlugIn(risk.VaR(0.99), risk.Poisson)(counts).ok
    assert risk.PlugIn(risk.ES(0.99), risk.Poisson, interval="profile")(counts).ok
