"""One call of every estimator and driver, on a table `x` of positive numbers with shape (64, 2).

`python tests/public_calls.py [NAME ...]` compares each on two devices, sharded and under a mesh, with the plain call.
"""

import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk as risk
from jaxrisk.core.contexts import unsharded

if __name__ == "__main__":  # before the estimators below start the back end
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)

VAR, ES = risk.VaR(0.9), risk.ES(0.9)
BRIEF = {"warmup": 20, "draws": 25, "thin": 1}
KEY = np.array([0, 1], np.uint32)


def table(dtype=float):
    return np.random.default_rng(0).gamma(3.0, size=(64, 2)).astype(dtype)


def estimated(estimator, confidence=0.95):
    def call(x):
        estimate = estimator(x, KEY)
        return estimate.value, estimate.stderr, estimate.ok, estimate.interval(confidence)

    return call


def revalued(model, **options):
    return estimated(risk.Revalued(VAR, jnp.sum, model, scenarios=100, **options))


def quadratic(state):
    return -jnp.sum(state**2)


def moments(x):
    return jnp.diag(unsharded(x)[1]) + 0.01


def own_mean(sample):
    return sample.mean()


def conditional(key, state):
    return state["x"] / 2 + jax.random.normal(key, state["x"].shape, state["x"].dtype)


def diagnosed(chains):
    return chains.draws, chains.rhat, chains.tail_ess, chains.mcse, chains.running_mean, chains.ok


def law_methods(law, x):
    return law.log_prob(x), law.cdf(x), law.quantile(0.9), law.mean(), law.sample(KEY, 2), ES(law)


def checkpointed(x):
    with tempfile.TemporaryDirectory() as folder:
        return risk.replicate(own_mean, risk.Gumbel(x, 1.0), n=20, replications=4, key=KEY, checkpoint=folder).values


OWN_MEASURE = risk.PlugIn(lambda law: law.quantile(0.9), risk.Normal, "moments")
HISTORY = risk.factors.Historical()
CALLS = {
    "sample measures": lambda x: (VAR(x), ES(x, weights=x), risk.Entropic(0.3)(x, axis=None), VAR(x.T, axis=1)),
    "searched measures": lambda x: (risk.EVaR(0.9)(x), risk.Expectile(0.9)(x), risk.Spectral(jnp.exp)(x)),
    "pinball": lambda x: risk.pinball_loss(x, 3.0, 0.9),
    "gamma law": lambda x: law_methods(risk.Gamma(x, 2.0), x),
    "affine law": lambda x: law_methods(x * risk.Normal(x, 1.0) + 1.0, x),
    "mixture": lambda x: law_methods(risk.Mixture(risk.Normal(x, 1.0), x), 1.0),
    "scenarios": lambda x: ES(2.0 * risk.Scenarios(x, x)),
    "compound": lambda x: VAR(risk.Compound(risk.Poisson(x.mean(0)), risk.Exponential(1.0), points=512)),
    "worst case": lambda x: ES(risk.WorstCase(risk.Normal(x, 1.0))),
    "worst mean": lambda x: risk.WorstCase(risk.Normal(x, 1.0)).expectation(jnp.cos),
    "paths": lambda x: risk.GNormal(x, 2 * x).sample_under(KEY, lambda t, loss: loss, steps=2),
    "g-normal": lambda x: risk.GNormal(x, 2 * x).expectation(jnp.cos, points=41),
    "empirical var": estimated(risk.Empirical(VAR), 0.8),
    "empirical es": estimated(risk.Empirical(ES)),
    "gaps": lambda x: risk.Empirical(VAR)(jnp.where(x < 1, jnp.nan, x), nan_policy="omit").interval(0.8),
    "weights": lambda x: risk.Empirical(VAR)(x, weights=x).interval(),
    "rolling gaps": lambda x: risk.rolling(ES, jnp.where(x < 1, jnp.nan, x), 20, nan_policy="omit").value,
    "mle": estimated(risk.PlugIn(ES, risk.StudentT)),
    "moments": estimated(risk.PlugIn(VAR, risk.Gamma, "moments")),
    "fit": lambda x: risk.fit(risk.Exponential, x).estimate({"var": VAR})["var"].stderr,
    "peaks": estimated(risk.PeaksOverThreshold(VAR, tail=0.5)),
    "likelihood interval": estimated(risk.PeaksOverThreshold(VAR, tail=0.5, interval="rstar")),
    "fitted bootstrap": estimated(risk.Bootstrap(own_mean, 20, tail=0.5)),
    "conjugate": estimated(risk.Predictive(VAR, risk.ExponentialGamma(2.0, 4.0))),
    "bayesian": estimated(risk.Predictive(VAR, risk.Bayesian(risk.Exponential, **BRIEF))),
    "ewma": estimated(risk.Filtered(VAR, risk.Ewma(), horizon=2, scenarios=100)),
    "garch": estimated(risk.Filtered(VAR, risk.Garch(), parametric=True)),
    "volatility": lambda x: risk.Ewma().fit(x).volatility,
    "process": lambda x: risk.GarchProcess(x, 0.1, 0.8).sample(KEY, 5),
    "refit": lambda x: risk.rolling(risk.Filtered(VAR, risk.Ewma()), x, 20, refit=5).value,
    "maxmean": estimated(risk.MaxMean(VAR, "auto")),
    "bootstrap": estimated(risk.Bootstrap(own_mean, 20, method="bca")),
    "historical": revalued(risk.factors.Historical()),
    "plug-in normal": revalued(risk.factors.PlugInNormal(), approximation="delta-gamma"),
    "bayesian normal": revalued(risk.factors.BayesianNormal("gibbs", **BRIEF)),
    "dynamic student": revalued(risk.factors.DynamicStudentT(**BRIEF)),
    "dcc": revalued(risk.factors.DCC(risk.Ewma()), horizon=2),
    "paths from today": lambda x: (risk.Ewma().fit(x).simulate(KEY, 3), risk.fit(HISTORY, x).simulate(KEY, 3)),
    "bayesian garch": estimated(risk.Predictive(VAR, risk.Bayesian(risk.Garch(), **BRIEF))),
    "bayesian tail": estimated(risk.PeaksOverThreshold(VAR, tail=0.5, model=risk.Bayesian(risk.GPD, **BRIEF))),
    "multivariate": estimated(risk.Multivariate(own_mean)),
    "scores and depths": lambda x: (risk.fissler_ziegel_loss(x, 3.0, 4.0, 0.9), risk.drawdown(x - 3)),
    "delta method": lambda x: risk.delta_method(jnp.prod, x, np.eye(x.size, dtype=x.dtype)).interval(),
    "bonds": lambda x: risk.ZeroBonds([1.0, 2.0], [1.0, 2.0], tenors=[1.0, 3.0]).value(x / 100),
    "contributions": lambda x: risk.contributions(VAR, x, [0.5, 0.5]),
    "errors of contributions": lambda x: risk.contributions(ES, x, [0.5, 0.5], stderr=True).stderr,
    "least risk": lambda x: risk.minimize_risk(ES, x).risk,
    "free hedge": lambda x: risk.minimize_risk(ES, x, bounds=([1, -2], [1, 2]), budget=None).risk,
    "turnover": lambda x: risk.minimize_risk(ES, x, current=[0.5, 0.5], turnover=0.1).risk,
    "likelihood ratios": lambda x: risk.Empirical(ES)(x, likelihood_ratios=1 + 0 * x).stderr,
    "retained": lambda x: risk.Layer(risk.Exponential(x.mean(0)), 0.1, 0.5).retained.mean(),
    "sum of totals": lambda x: VAR(
        risk.Compound(risk.Poisson(x.mean(0)), risk.Exponential(1.0), points=512)
        + risk.Compound(risk.Poisson(1.0), risk.Exponential(2.0))
    ),
    "positions": lambda x: (
        risk.monte_carlo(
            ES, jnp.abs, risk.MultivariateNormal(1.0, x.var(0)), key=KEY, scenarios=512
        ).contributions.value
    ),
    "joint law": lambda x: risk.MultivariateT(4.0, 1.0, moments(x)).log_prob(x),
    "joint fit": lambda x: risk.fit(risk.MultivariateT, x).loglik,
    "monte carlo": lambda x: risk.monte_carlo(VAR, jnp.sum, risk.MultivariateNormal(1.0, moments(x)), key=KEY).value,
    "metropolis": lambda x: diagnosed(risk.metropolis(quadratic, x, key=KEY, **BRIEF)),
    "gibbs": lambda x: risk.gibbs({"x": conditional}, {"x": x}, key=KEY, **BRIEF).draws,
    "sliding": lambda x: risk.rolling(ES, x, 20).value,
    "rolling": lambda x: risk.rolling(own_mean, x, 20).value,
    "replicate": lambda x: risk.replicate(ES, risk.Gumbel(x, 1.0), n=20, replications=4, key=KEY).values,
}
ON_THE_HOST = {
    "checkpoint": checkpointed,
    "own truth": lambda x: risk.replicate(OWN_MEASURE, risk.Normal(x, 1.0), n=20, replications=4, key=KEY).truth,
    "backtest": lambda x: risk.backtest(x, 5.0, 0.9).kupiec.pvalue,
    "exact backtest": lambda x: (
        risk.backtest(x, 5.0, 0.9, es=6.0, pvalues="exact", key=KEY, simulations=99).duration.pvalue
    ),
    "confidence set": lambda x: risk.model_confidence_set(x, key=KEY, resamples=99).pvalues,
    "axioms": lambda x: risk.check_axioms(VAR, key=KEY, trials=50, scenario_weights=x)["subadditivity"] is None,
}


def compare_on_a_mesh(name):
    call, x = (CALLS | ON_THE_HOST)[name], table()
    expected, mesh = call(x), jax.make_mesh((2,), ("d",))
    by_column, by_row = (jax.device_put(x, jax.NamedSharding(mesh, spec)) for spec in (jax.P(None, "d"), jax.P("d")))
    found = [call(by_column)]
    with jax.set_mesh(mesh):
        found += [call(by_row), call(x)]
        if name in CALLS:
            jax.eval_shape(call, by_column)
    for results in found:
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-6, 1e-9, err_msg=name), results, expected)


if __name__ == "__main__":
    for name in sys.argv[1:] or CALLS | ON_THE_HOST:
        compare_on_a_mesh(name)
