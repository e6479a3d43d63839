"""Studies whose checkpoints are fixtures. Between them they hold every built-in estimator, law, model and source.

`python tests/saved_studies.py FILE.zip` saves them with the installed jaxrisk. Add to these calls; never edit one.
"""

import shutil
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk as risk

REPLICATIONS = 8


class Logistic(risk.Law):
    constraints = {"loc": "location", "scale": "scale"}

    def log_prob(self, x):
        z = (x - self.loc) / self.scale
        return -z - 2 * jax.nn.softplus(-z) - jnp.log(self.scale)

    def cdf(self, x):
        return jax.nn.sigmoid((x - self.loc) / self.scale)


def rates(key, shape, drift=0.0):
    return 0.05 * jnp.exp((drift + 0.01 * jax.random.normal(key, (*shape, 2))).cumsum(0))


def top_mean(sample):
    return jnp.sort(sample)[-max(2, int(len(sample) * 0.05)) :].mean()


def scaled_mean(factor, sample):
    return factor * sample.mean()


def laws():
    return {
        "exponential": risk.Exponential(np.array([1.0, 2.0])),
        "gamma": risk.Gamma(2.5, 1.5),
        "gev": risk.GEV(1.0, 2.0, 0.1),
        "gpd": risk.GPD(1.0, 2.0, 0.1),
        "gumbel": risk.Gumbel(1.0, 2.0),
        "lognormal": risk.LogNormal(0.3, 0.6),
        "lomax": risk.Lomax(4.5, 2.0),
        "normal": risk.Normal(1.0, 2.0),
        "student": risk.StudentT(4.5, 1.0, 2.0),
        "affine": 1.0 - 2.0 * risk.Gumbel(),
        "mixture": risk.Mixture([risk.Normal(), risk.Exponential(0.5)], [0.9, 0.1]),
        "batch-mixture": risk.Mixture(risk.Normal(np.array([0.0, 3.0]), 1.0)),
        "scenarios": risk.Scenarios([0.0, 1.0, 4.0], [5, 3, 2]),
        "own-law": Logistic(1.0, 2.0),
    }


def estimators():
    var, es = risk.VaR(0.9), risk.ES(0.9)
    brief = {"warmup": 50, "draws": 50, "thin": 1}
    return {
        "empirical": {
            "var": risk.Empirical(risk.VaR(0.9, method="linear")),
            "es": es,
            "evar": risk.EVaR(0.9),
            "expectile": risk.Expectile(0.9),
            "entropic": risk.Entropic(0.3),
            "gcvar": risk.GCVaR(0.9, "tail_mean"),
        },
        "fitted": {
            "mle": risk.PlugIn(var, risk.Gumbel, covariance="sandwich"),
            "moments": risk.PlugIn(es, risk.Normal, "moments", fixed={"loc": 1.0}),
            "tail": risk.PeaksOverThreshold(var, tail=0.5),
            "threshold": risk.PeaksOverThreshold(es, threshold=1.0),
        },
        "predictive": {
            "exponential": risk.Predictive(var, risk.ExponentialGamma(2.0, 4.0), rule="posterior_mean"),
            "normal": risk.Predictive(var, risk.NormalInverseGamma()),
            "sampled": risk.Predictive(var, risk.Bayesian(risk.Exponential, **brief)),
        },
        "in-time": {
            "ewma": risk.Filtered(es, risk.Ewma(0.9), horizon=2, scenarios=100),
            "garch": risk.Filtered(var, risk.Garch(asymmetric=True, innovations="student"), parametric=True),
            "block": risk.MaxMean(var, 10, mean="ar1"),
            "blocks": risk.MaxMean(var, [5, 10]),
            "bootstrap": risk.Bootstrap(es, 20, method="bca", block=2),
        },
        "own-code": {
            "spectral": risk.Spectral(lambda u: u**3),
            "measure": risk.PlugIn(lambda law: 3 * law.mean(), risk.Exponential),
            "family": risk.PlugIn(var, Logistic),
            "prior": risk.Predictive(var, risk.Bayesian(risk.Exponential, lambda law: -law.rate, **brief)),
            "partial": jax.tree_util.Partial(scaled_mean, 2.0),
            "keyed": lambda sample, key: jax.random.choice(key, sample),
        },
    }


def books():
    book, var = risk.ZeroBonds([300, 400], [1.0, 2.0], tenors=[0.5, 3.0]), risk.VaR(0.9)
    brief = {"warmup": 20, "draws": 25, "thin": 1}
    models = {
        "historical": risk.factors.Historical(),
        "normal": risk.factors.PlugInNormal(0.95),
        "gibbs": risk.factors.BayesianNormal("gibbs", **brief),
        "dynamic": risk.factors.DynamicStudentT(**brief),
    }
    return {name: risk.Revalued(var, book.value, model, scenarios=100) for name, model in models.items()} | {
        "delta": risk.Revalued(
            var, book.value, models["normal"], approximation="delta", future_value=book.aged(0.01).value
        )
    }


def calls():
    """Each study's arguments for `replicate`, by the name of its folder."""
    found = {name: {"estimators": risk.ES(0.9), "law": law, "stderr": False} for name, law in laws().items()}
    found |= {name: {"estimators": group, "law": risk.Gamma(2.5, 1.5)} for name, group in estimators().items()}
    found["books"] = {"estimators": books(), "law": rates, "grid": {"drift": [0.0, 0.001]}, "stderr": False}
    found["sizes"] = {"estimators": top_mean, "law": risk.Normal(), "n": [20, 200]}
    found["tallies"] = {"estimators": risk.ES(0.9), "law": risk.Normal(), "summary_only": True, "truth": 1.7}
    common = {"n": 60, "replications": REPLICATIONS, "key": jax.random.key(7), "chunk": 16}
    return {name: common | call for name, call in found.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder:
        for name, call in calls().items():
            risk.replicate(**call, checkpoint=f"{folder}/{name}")
        shutil.make_archive(sys.argv[1].removesuffix(".zip"), "zip", folder)
