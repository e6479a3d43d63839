"""The posteriors of volatility models and of tails, against quadrature and by simulation-based calibration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.signal
from numpy.testing import assert_allclose
from scipy import stats

import jaxrisk as risk

VAR = risk.VaR(0.99)


class Smoothing(risk.Volatility):
    constraints = {"decay": (0.5, 1)}

    def step(self, params, variance, shock):
        return params["decay"] * variance + (1 - params["decay"]) * shock**2


def garch_on_grid(x, mu, omega, alpha, beta):
    """The log likelihood and the next day's variance, at parameters that broadcast."""
    loglik, variance = 0, omega + (alpha + beta) * (x.var() + (x.mean() - mu) ** 2)
    for loss in x:
        loglik = loglik - (np.log(variance) + (loss - mu) ** 2 / variance) / 2
        variance = omega + alpha * (loss - mu) ** 2 + beta * variance
    return loglik, variance


def midpoints(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def assert_agrees_with_grid(estimate, log_posterior, parameters, sf):
    mass = np.exp(log_posterior - log_posterior.max())
    mass /= mass.sum()
    exact = scipy.optimize.brentq(lambda x: (mass * sf(x)).sum() - 0.01, 0, 100)
    assert estimate.ok and abs(estimate.value - exact) < 4 * estimate.mcse < 0.02 * exact
    for name, values in parameters.items():
        chains = estimate.posterior
        assert abs(chains.draws[name].mean() - (mass * values).sum()) < 4 * chains.mcse[name], name


@pytest.mark.exhaustive
@pytest.mark.parametrize("has_own_prior", [False, True])
def test_a_model_of_two_parameters_against_quadrature(has_own_prior, sp500, key, precision):
    x = 100 * sp500[-100:].to_numpy()
    prior = (lambda params: -50 * params["mu"] ** 2 + 20 * jnp.log(params["decay"])) if has_own_prior else None
    estimate = risk.Predictive(VAR, risk.Bayesian(Smoothing(), prior))(x.astype(precision), key)
    mu, decay = np.meshgrid(midpoints(-0.6, 0.6, 150), midpoints(0.5, 1, 300))
    loglik, variance = garch_on_grid(x, mu, 0, 1 - decay, decay)
    loglik += has_own_prior * (-50 * mu**2 + 20 * np.log(decay))
    assert_agrees_with_grid(estimate, loglik, {"mu": mu, "decay": decay}, stats.norm(mu, np.sqrt(variance)).sf)


@pytest.mark.exhaustive
def test_the_default_prior_of_garch_against_quadrature(sp500, key):
    """So few days leave much to the prior."""
    x = 100 * sp500[2000:2060].to_numpy()
    estimate = risk.Predictive(VAR, risk.Bayesian(risk.Garch(), chains=16))(x, key)
    levels = midpoints(0, 1, 36)
    mu, log_ratio, alpha, share = np.meshgrid(
        x.mean() + x.std() * midpoints(-0.7, 0.7, 14),
        midpoints(-4, 4, 48),
        stats.beta(1, 5).ppf(levels),
        stats.beta(5, 1).ppf(levels),
    )
    beta = (1 - alpha) * share
    omega = x.var() * np.exp(log_ratio) * (1 - alpha - beta)
    loglik, variance = garch_on_grid(x, mu, omega, alpha, beta)
    parameters = {"mu": mu, "omega": omega, "alpha": alpha, "beta": beta}
    assert_agrees_with_grid(estimate, loglik - log_ratio**2 / 2, parameters, stats.norm(mu, np.sqrt(variance)).sf)


@pytest.mark.exhaustive
@pytest.mark.parametrize("chosen", [{"threshold": 2.0}, {"tail": 0.05}], ids=["threshold", "share"])
def test_a_tail_against_quadrature(chosen, key, rng):
    x = rng.standard_t(4, 600)
    estimate = risk.PeaksOverThreshold(VAR, **chosen, model=risk.Bayesian(risk.GPD, chains=16))(x, key)
    threshold = chosen.get("threshold", np.sort(x)[-31])
    excesses = x[x > threshold] - threshold
    k = len(excesses)
    rate = stats.beta(k + 0.5, 600 - k + 0.5) if "threshold" in chosen else stats.beta(k + 1, 600 - k)
    scale, shape = np.meshgrid(np.exp(midpoints(-2.5, 2, 200)), midpoints(-1.2, 2, 200))
    log_posterior = stats.genpareto.logpdf(excesses[:, None, None], shape, 0, scale).sum(0) - 2 * shape**2
    tail = stats.genpareto(shape, threshold, scale)
    parameters = {"scale": scale, "shape": shape, "rate": rate.mean()}
    assert_agrees_with_grid(estimate, log_posterior, parameters, lambda loss: rate.mean() * tail.sf(loss))
    assert (
        estimate.exceedances == k and stats.kstest(np.ravel(estimate.posterior.draws["rate"]), rate.cdf).pvalue > 1e-4
    )


def assert_uniform(ranks):
    """Simulation-based calibration (Talts et al., 2018): the truth is like one more draw from its posterior."""
    for name, values in ranks.items():
        assert stats.kstest(values, "uniform").pvalue > 1e-4, name
        assert abs(np.mean(np.abs(values - 0.5) < 0.45) - 0.9) < 4 * np.sqrt(0.09 / len(values)), name


@pytest.mark.simulation
def test_garch_posteriors_are_calibrated(key, rng):
    """A series' first variance is worked out from the data, which is no part of a model. So its memory is short."""
    count, days = 1000, 400
    priors = {"mu": stats.norm(0, 0.1), "omega": stats.gamma(5, scale=0.1), "alpha": stats.beta(4, 20)}
    priors |= {"beta": stats.beta(10, 14), "df": stats.gamma(6, loc=4)}
    truth = {name: prior.rvs(count, rng) for name, prior in priors.items()}
    assert np.all(truth["alpha"] + truth["beta"] < 1)

    def log_prior(p):
        beta, gamma = jax.scipy.stats.beta.logpdf, jax.scipy.stats.gamma.logpdf
        weights = beta(p["alpha"], 4, 20) + beta(p["beta"], 10, 14)
        return weights - 50 * p["mu"] ** 2 + gamma(p["omega"], 5, scale=0.1) + gamma(p["df"], 6, loc=4)

    x = risk.GarchProcess(**truth, innovations="student").sample(key, days + 1)
    model = risk.Bayesian(risk.Garch(innovations="student"), log_prior)
    estimate = risk.Predictive(VAR, model)(x[:-1], key, stderr=False)
    assert estimate.ok.mean() > 0.99
    ranks = {name: np.mean(estimate.posterior.draws[name] < truth[name][:, None, None], (1, 2)) for name in truth}
    assert_uniform(ranks | {"the next loss": np.asarray(estimate.law.cdf(x[-1]))})


@pytest.mark.simulation
def test_tail_posteriors_are_calibrated(key, rng):
    count, n = 2000, 400
    rate, shape = stats.beta(0.5, 0.5).rvs(count, rng), rng.normal(0.1, 0.15, count)
    scale = np.exp(rng.normal(0, 0.5, count))
    x = np.where(
        rng.random((n, count)) < rate, stats.genpareto.rvs(shape, 0, scale, (n, count), random_state=rng), -1.0
    )

    def log_prior(law):
        return -(((law.shape - 0.1) / 0.15) ** 2) / 2 - 2 * jnp.log(law.scale) ** 2 - jnp.log(law.scale)

    # A choice of samples by the data alone leaves their posteriors as they are.
    kept = (np.sum(x > 0, 0) > 10) & (np.sum(x > 0, 0) < 150)
    estimator = risk.PeaksOverThreshold(risk.VaR(0.995), threshold=0.0, model=risk.Bayesian(risk.GPD, log_prior))
    estimate = estimator(x[:, kept], key)
    truth = {"rate": rate[kept], "scale": scale[kept], "shape": shape[kept]}
    assert estimate.ok.mean() > 0.99
    assert_uniform(
        {name: np.mean(estimate.posterior.draws[name] < truth[name][:, None, None], (1, 2)) for name in truth}
    )
    var = stats.genpareto.isf(0.005 / truth["rate"], truth["shape"], 0, truth["scale"])
    low, high = estimate.interval(0.8)
    assert abs(np.mean((low < var) & (var < high)) - 0.8) < 4 * np.sqrt(0.16 / kept.sum())


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "model",
    [risk.Garch(asymmetric=True, innovations="skew-student", mean="ar1"), risk.Egarch(innovations=risk.StudentT(6.0))],
    ids=["gjr", "egarch"],
)
def test_with_many_days_the_posterior_is_the_likelihood(model, key):
    """The truth lies well inside the bounds, which would cut the posterior short."""
    x = risk.GarchProcess(0.1, 0.06, 0.8, gamma=0.08, innovations=risk.StudentT(6.0)).sample(key, 5000)
    estimate = risk.Predictive({"var": VAR, "es": risk.ES(0.975)}, risk.Bayesian(model))(x, key)["es"]
    plug_in = risk.fit(model, x).estimate(risk.ES(0.975), interval="delta")
    assert estimate.ok and abs(estimate.value - plug_in.value) < plug_in.stderr / 2
    assert_allclose(estimate.stderr, plug_in.stderr, rtol=0.2)


@pytest.mark.exhaustive
def test_between_refits_each_draw_filters_on(sp500, key):
    x = 100 * sp500[-310:].to_numpy()
    estimator = risk.Predictive(VAR, risk.Bayesian(Smoothing()))
    found = risk.rolling(estimator, x, 300, refit=10, key=key, stderr=False).value[300:]
    draws = jax.device_get(estimator(x[:300], key).posterior.draws)
    mu, decay = draws["mu"].ravel(), draws["decay"].ravel()
    for day, value in enumerate(found):
        _, variance = garch_on_grid(x[: 300 + day], mu, 0, 1 - decay, decay)
        exceeded = stats.norm.sf(value, mu, np.sqrt(variance)).mean()
        assert abs(exceeded - 0.01) < 5e-4
    assert np.ptp(found) > 0.1 * found.mean()


@pytest.mark.exhaustive
def test_the_derivative_in_the_data_and_failures(sp500, key):
    x = 100 * sp500[-100:].to_numpy()
    estimator = risk.Predictive(VAR, risk.Bayesian(Smoothing(), chains=16))
    with_gradient = jax.value_and_grad(lambda x, key: estimator(x, key, stderr=False).value)
    values, gradients = jax.jit(jax.vmap(with_gradient, (None, 0)))(x, jax.random.split(key, 20))
    # The prior is the same in any unit and about any mean.
    ratios = np.array([gradients @ x / values, gradients.sum(1)])
    assert np.all(np.abs(ratios.mean(1) - 1) < 4 * stats.sem(ratios, 1)) and stats.sem(ratios, 1).max() < 0.03
    halted = np.append(x[:20], np.zeros(80))
    failed = estimator(np.column_stack([np.append(x[1:], np.nan), halted]), key)
    assert not failed.ok.any() and "holds NaN" in failed.reason and "ties" in failed.reason


def test_what_has_no_meaning_is_refused():
    predictive = risk.Predictive(VAR, risk.Bayesian(risk.Garch()))
    refused = {
        "has no parameters": lambda: risk.Bayesian(risk.Ewma()),
        "needs its brackets": lambda: risk.Bayesian(risk.Garch),
        "fixed is for a family": lambda: risk.Bayesian(risk.Garch(), fixed={"alpha": 0.1}),
        "takes no weights": lambda: predictive(np.arange(50.0), jax.random.key(0), weights=np.ones(50)),
        "shuffle the order": lambda: risk.Bootstrap(predictive),
        r"must be Bayesian\(GPD\)": lambda: risk.PeaksOverThreshold(VAR, tail=0.1, model=risk.Bayesian(risk.GEV)),
        "credible": lambda: risk.PeaksOverThreshold(VAR, tail=0.1, interval="rstar", model=risk.Bayesian(risk.GPD)),
    }
    for message, call in refused.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
