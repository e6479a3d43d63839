import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, signal, stats

import jaxrisk as risk


def normal(x, data):
    mean, whiten = data
    return -jnp.sum((whiten @ (x - mean)) ** 2) / 2


def assert_means(draws, expected):
    """Each of `draws` (chains, draws, ...) is within four Monte Carlo errors of its mean."""
    chains = risk.Chains(jnp.asarray(draws), jnp.ones(len(draws)))
    assert np.all(np.abs(np.mean(draws, (0, 1)) - expected) < 4 * chains.mcse)


@pytest.mark.exhaustive
def test_no_tuning_on_a_badly_scaled_correlated_target_far_from_the_start(precision, key):
    sd = np.array([1e-4, 1.0, 1e4, 30.0, 0.01])
    mean, covariance = sd * [50, -20, 5, 100, 0], (0.99 + 0.01 * np.eye(5)) * np.outer(sd, sd)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    chains = risk.metropolis(normal, np.zeros((4, 5)), key=key, data=(mean.astype(precision), whiten.astype(precision)))
    assert chains.ok and chains.draws.dtype == precision and chains.draws.shape == (4, 2000, 5)
    assert chains.ess.min() > 250  # an ideal random walk gives about 480
    assert np.all((chains.acceptance > 0.15) & (chains.acceptance < 0.45))
    z = (np.asarray(chains.draws) - mean) @ whiten.T
    assert_means(np.concatenate([z, z**2], -1), [0] * 5 + [1] * 5)


@pytest.mark.parametrize("update", ["joint", "componentwise"])
@pytest.mark.exhaustive
def test_constrained_pytrees_get_their_jacobians(update, key):
    def density(s):
        return 2 * jnp.log(s["rate"]) - s["rate"] + jnp.log(s["p"][0]) + 4 * jnp.log1p(-s["p"][0]) - s["p"][1] ** 2 / 2

    chains = risk.metropolis(
        density,
        {"rate": np.ones(32), "p": np.full((32, 2), 0.5)},
        key=key,
        thin=3,
        draws=1000,
        constraints={"rate": "positive", "p": [(0, 1), None]},
        update=update,
    )
    assert chains.rhat["p"].shape == (2,)
    assert_means(np.dstack([chains.draws["rate"], chains.draws["p"]]), [3, 2 / 7, 0])


@pytest.mark.exhaustive
def test_posteriors_under_vmap_and_nan_as_rejection(key):
    def run(shape, key):
        return risk.metropolis(lambda x: ((shape - 1) * jnp.log(x) - x)[0], jnp.sign(shape) * jnp.ones((8, 1)), key=key)

    shapes = jnp.array([2.0, 50.0, -1.5])
    chains = jax.jit(jax.vmap(run))(shapes, jax.random.split(key, 3))
    assert_array_equal(chains.ok, [True, True, False])
    assert np.isnan(chains.draws[2]).all() and chains.draws[:2].min() > 0
    assert np.all(np.abs(chains.draws[:2].mean((1, 2, 3)) - shapes[:2]) < 4 * chains.mcse[:2, 0])


def test_hastings_corrects_an_asymmetric_proposal(key):
    proposal = (lambda key, x: x * jnp.exp(jax.random.normal(key)), lambda y, x: -jnp.log(y) - jnp.log(y / x) ** 2 / 2)
    chains = risk.metropolis(lambda x: 2 * jnp.log(x) - x, np.ones(16), key=key, proposal=proposal)
    assert_means(chains.draws, 3)  # without the correction it would be 2


def test_gibbs(key):
    def given(other):
        return lambda key, state, rho: rho * state[other] + jnp.sqrt(1 - rho**2) * jax.random.normal(key)

    chains = risk.gibbs({"y": given("x"), "x": given("y")}, {"x": np.zeros(8), "y": np.zeros(8)}, key=key, data=0.8)
    x, y = chains.draws.values()
    assert_means(np.dstack([x, x * x, x * y]), [0, 1, 0.8])
    assert_allclose(chains.running_mean["x"][:, 9], x[:, :10].mean(1))


@pytest.mark.filterwarnings("ignore")
def test_diagnostics_match_arviz(rng):
    import arviz  # here, because two processes that import it at once race over a file in its cache

    noise = rng.standard_t(3, size=(4, 501, 4))
    draws = np.stack([signal.lfilter([1], [1, -phi], noise[..., i]) for i, phi in enumerate((0, 0.9, -0.5, 0.5))], -1)
    draws[..., 3] = np.round(draws[..., 3] + np.arange(4)[:, None])  # ties, and chains that disagree
    chains = risk.Chains(jnp.asarray(draws), jnp.ones(4))
    peer = chains.to_arviz()
    assert_allclose(chains.rhat, arviz.rhat(peer)["x"], 1e-9)
    assert_allclose(chains.ess, arviz.ess(peer)["x"], 1e-9)
    assert_allclose(chains.tail_ess, arviz.ess(peer, method="tail")["x"], 1e-9)
    assert_allclose(chains.mcse, arviz.mcse(peer)["x"], 1e-9)
    assert not chains.ok and "R-hat" in chains.reason


@pytest.mark.filterwarnings("ignore")
def test_diagnostics_of_discrete_draws_match_arviz(precision, rng):
    import arviz

    sticky = signal.lfilter([0.3], [1, -0.95], rng.normal(size=(4, 501)))
    kinds = [rng.random((4, 501)) < 0.3, sticky > 0, rng.poisson(0.5, (4, 501)), np.round(sticky)]  # the last has −0
    chains = risk.Chains(jnp.asarray(np.stack(kinds, -1), precision), jnp.ones(4))
    peer = chains.to_arviz()
    assert_allclose(chains.rhat, arviz.rhat(peer)["x"], 1e-4)
    assert_allclose(chains.ess, arviz.ess(peer)["x"], 1e-3)
    assert_allclose(chains.tail_ess, arviz.ess(peer, method="tail")["x"], 1e-3)
    one_visit = np.ones((4, 501, 4), precision)
    one_visit[0, :50, 0] = 0
    tail_ess = risk.Chains(jnp.asarray(one_visit), jnp.ones(4)).tail_ess
    assert tail_ess[0] < 100 and np.isnan(tail_ess[1:]).all()


def test_refusals(key):
    with pytest.raises(ValueError, match="chain 1"):
        risk.metropolis(lambda x: jnp.log(x[0]), [[1.0], [0.0]], key=key)
    with pytest.raises(ValueError, match="one number"):
        risk.metropolis(lambda x: -x * x, np.ones((2, 3)), key=key)
    with pytest.raises(TypeError, match="no derivative"):
        jax.eval_shape(
            jax.grad(lambda m: risk.metropolis(lambda x: -((x[0] - m) ** 2), np.ones((2, 1)), key=key).draws.mean()),
            0.0,
        )


def gamma_prior(law):
    return risk.Gamma(2.0, 4.0).log_prob(law.rate)


@pytest.mark.exhaustive
def test_predictive_by_mcmc_matches_exponential_gamma(key, rng):
    x = rng.exponential(3, 20)
    estimator = risk.Predictive(risk.VaR(0.95), risk.Bayesian(risk.Exponential, gamma_prior))
    estimates = estimator(np.tile(x[:, None], 64), key=key)
    exact, rate = (4 + x.sum()) * np.expm1(-np.log(0.05) / 22), stats.gamma(22, scale=1 / (4 + x.sum()))
    assert estimates.ok.all()
    expected = [exact, -np.log(0.05) * (4 + x.sum()) / 21 / np.sqrt(20), *(-np.log(0.05) / rate.isf([0.025, 0.975]))]
    got = np.array([estimates.value, estimates.stderr, *estimates.interval()])
    assert np.all(np.abs(got.mean(1) - expected) < 4 * stats.sem(got, axis=1))
    assert_allclose(estimates.mcse.mean(), estimates.value.std(), 4 / np.sqrt(2 * 64))


@pytest.mark.exhaustive
def test_predictive_by_mcmc_differentiates_in_the_data(key):
    estimator = risk.Predictive(risk.VaR(0.95), risk.Bayesian(risk.Exponential, gamma_prior, chains=32))
    slopes = jax.jit(jax.grad(lambda x: estimator(x, key, stderr=False).value))(jnp.arange(1.0, 21))
    assert_allclose(
        slopes, np.expm1(-np.log(0.05) / 22), 4 * np.sqrt(2 / 15_000)
    )  # a covariance from 15,000 effective draws


def predictive_var_by_quadrature(x, law_of):
    """Under the prior 1/(shape·mean), on a grid of their logarithms. `law_of` gives SciPy's law."""
    law = law_of(np.geomspace(0.3, 15, 120)[:, None], x.mean() * np.geomspace(0.3, 4, 120))
    loglik = law.logpdf(x[:, None, None]).sum(0)
    weights = np.exp(loglik - loglik.max())
    return optimize.brentq(lambda v: (weights * (law.sf(v) - 0.05)).sum(), 0, 100 * x.max(), xtol=1e-13)


@pytest.mark.simulation
@pytest.mark.parametrize(
    "family, law_of",
    [
        (risk.Gamma, lambda shape, mean: stats.gamma(shape, scale=mean / shape)),
        (risk.Weibull, lambda shape, scale: stats.weibull_min(shape, scale=scale)),
    ],
    ids=["gamma", "weibull"],
)
def test_the_gradient_by_mcmc_is_that_of_quadrature(family, law_of, key, rng):
    x, estimator = rng.gamma(3.0, size=20), risk.Predictive(risk.VaR(0.95), risk.Bayesian(family))
    moved = [[predictive_var_by_quadrature(x + side * step, law_of) for step in 1e-4 * np.eye(20)] for side in (1, -1)]
    expected = np.subtract(*moved) / 2e-4
    gradient = jax.grad(lambda x, key: estimator(x, key, stderr=False).value)
    slopes = np.asarray(jax.jit(jax.vmap(gradient, (None, 0)))(x, jax.random.split(key, 64)))
    errors = stats.sem(slopes)
    assert errors.max() < 0.01 * np.ptp(expected)
    assert np.all(np.abs(slopes.mean(0) - expected) < 4 * errors)


@pytest.mark.exhaustive
def test_short_chains_are_not_ok_and_say_why(port_pirie, key):
    estimator = risk.Predictive(risk.VaR(0.99), risk.Bayesian(risk.Gumbel, warmup=0, draws=20, thin=1))
    estimate = estimator(port_pirie, key=key, stderr=False)
    assert not estimate.ok and "converge" in estimate.reason
    assert risk.Entropic(0.1)(estimate.law) == np.inf  # as for the exact predictive law, and for no finite mixture
    with pytest.raises(ValueError, match="key"):
        estimator(port_pirie)


@pytest.mark.simulation
def test_normal_predictive_is_calibrated_and_the_plug_in_is_not(key):
    estimators = {
        "mle": risk.PlugIn(risk.VaR(0.99), risk.Normal),
        "predictive": risk.Predictive(risk.VaR(0.99), risk.NormalInverseGamma()),
    }
    summary = risk.replicate(
        estimators, risk.Normal(3.0, 2.0), n=20, replications=50_000, key=key, stderr=False
    ).summary()
    plug_in = stats.t.sf(stats.norm.ppf(0.99) * np.sqrt(19 / 21), 19)
    assert round(100 * plug_in, 2) == 1.97
    for name, expected in (("mle", plug_in), ("predictive", 0.01)):
        assert abs(summary[name].exceedance - expected) < 4 * summary[name].exceedance_mcse


@pytest.mark.simulation
def test_gumbel_predictive_by_mcmc_is_calibrated_and_the_plug_in_is_not(key):
    estimators = {
        "mle": risk.PlugIn(risk.VaR(0.99), risk.Gumbel),
        "predictive": risk.Predictive(risk.VaR(0.99), risk.Bayesian(risk.Gumbel, draws=300)),
    }
    summary = risk.replicate(
        estimators, risk.Gumbel(1.0, 2.0), n=20, replications=3000, key=key, stderr=False
    ).summary()
    assert abs(summary["predictive"].exceedance - 0.01) < 4 * summary["predictive"].exceedance_mcse
    assert summary["mle"].exceedance > 0.01 + 10 * summary["mle"].exceedance_mcse
    assert summary["predictive"].failures < 30
