"""What can be shown without a GPU: the hot paths export for CUDA, and the variants chosen for it are right."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from both_ways import without_kernels
from numpy.testing import assert_allclose
from references import cases

import jaxrisk as risk
from benchmarks import accelerator
from jaxrisk.core import platform
from jaxrisk.core.compilation.jit import compiler_options
from jaxrisk.engine.runner import run_piece
from jaxrisk.estimators.function import as_estimator
from jaxrisk.studies.kernel import StudyKernel
from jaxrisk.studies.sources import as_source

VAR, ES = risk.VaR(0.95), risk.ES(0.95)
ESTIMATORS = {
    "empirical": lambda: risk.Empirical(ES),
    "influence": lambda: risk.Empirical(risk.Expectile(0.9)),
    "mle": lambda: risk.PlugIn(ES, risk.StudentT),
    "moments": lambda: risk.PlugIn(VAR, risk.Gamma, "moments"),
    "conjugate": lambda: risk.Predictive(VAR, risk.ExponentialGamma(2.0, 4.0)),
    "bayesian": lambda: risk.Predictive(VAR, risk.Bayesian(risk.Gumbel)),
    "peaks": lambda: risk.PeaksOverThreshold(VAR, tail=0.2),
    "filtered": lambda: risk.Filtered(VAR, risk.Garch(), horizon=2),
    "maxmean": lambda: risk.MaxMean(VAR, "auto"),
    "bootstrap": lambda: risk.Bootstrap(ES, method="bca"),
}


def revalued(model):
    return lambda x, key: risk.rolling(risk.Revalued(VAR, jnp.sum, model), x, 50, key=key)


PATHS = {
    "sliding": lambda x, key: risk.rolling(risk.Empirical(ES), x, 50),
    "gaps": lambda x, key: risk.rolling({"var": VAR, "es": ES}, x, 50, nan_policy="omit"),
    "ragged": lambda x, key: risk.Filtered({"var": VAR, "es": ES}, risk.Ewma())(x, nan_policy="omit"),
    "weights": lambda x, key: risk.Empirical({"var": VAR, "es": ES})(x, weights=x),
    "metropolis": lambda x, key: risk.metropolis(lambda s: -jnp.sum(s * s), x, key=key).rhat,
    "g-heat": lambda x, key: risk.GNormal(x[0], x[1]).expectation(jnp.cos),
    "garch": lambda x, key: risk.Garch(asymmetric=True, innovations="student").fit(x).loglik,
    "process": lambda x, key: risk.GarchProcess(x[0], x[1] / 10, x[2] / 2).sample(key, 50),
    "optimiser": lambda x, key: risk.minimize_risk(ES, x),
    "bayesian normal": revalued(risk.factors.BayesianNormal()),
    "gibbs": revalued(risk.factors.BayesianNormal("gibbs")),
    "dynamic": revalued(risk.factors.DynamicStudentT()),
}


def assert_exports(fn, *args):
    """With float64 switched on, so that a stray one would show."""
    text = jax.export.export(jax.jit(fn), platforms=["cuda"])(*args).mlir_module()
    assert "callback" not in text and "custom_call" not in text and "optimization_barrier" not in text
    # A Python number enters as a scalar constant, and is converted while compiling.
    assert not re.findall(r"tensor<[0-9x]+xf64>.{0,80}", text)[:3]
    assert not [
        line
        for line in text.splitlines()
        if "tensor<f64>" in line
        and not re.search(r"stablehlo\.(constant|convert|while)|func\.func|call @|return|\^bb|\}\)", line)
    ][:3]


@pytest.mark.parametrize("name", cases(ESTIMATORS, slow=("mle", "moments", "bayesian", "peaks", "filtered", "maxmean")))
def test_replicates_kernel_exports_for_cuda(name):
    source = as_source(risk.Gamma(np.ones(2, np.float32), np.float32(1)), None)
    kernel = StudyKernel((as_estimator(ESTIMATORS[name]()),), source, np.zeros(2, np.uint32), 60, 0.95)
    assert_exports(lambda extent: run_piece(kernel, extent, 0, columns=2, lanes=64, chunks=2), np.zeros(4, np.uint32))


@pytest.mark.parametrize(
    "name", cases(PATHS, slow=("bayesian normal", "gibbs", "dynamic", "ragged", "optimiser", "process"))
)
def test_other_hot_paths_export_for_cuda(name, key):
    assert_exports(PATHS[name], np.ones((60, 3), np.float32), key)


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """Runs a function with each platform's variants, and checks that there was a choice."""

    def both(fn):
        def anew():
            jax.clear_caches()
            return jax.tree.leaves(fn())

        def choose(*args, cpu, accelerator):
            return chosen.append(cpu) or accelerator(*args)

        expected, chosen = anew(), []
        monkeypatch.setattr(platform, "by_platform", choose)
        with without_kernels():
            found = anew()
        jax.clear_caches()
        assert len(chosen) >= 2
        return zip(found, expected, strict=True)

    return both


def test_the_accelerators_variants_give_the_same_study(precision, key, as_on_an_accelerator):
    def study():
        result = risk.replicate({"es": ES, "var": VAR}, risk.Gumbel(1.0, 2.0), n=100, replications=500, key=key)
        return result.values, result.stderrs

    for found, expected in as_on_an_accelerator(study):
        assert_allclose(found, expected, 1e3 * np.finfo(precision).eps)
    assert compiler_options("gpu", "fast") == {}


class Egarch(risk.Volatility):
    constraints = {"omega": "real", "alpha": (0, 1), "beta": (0, 1)}

    def step(self, params, variance, shock):
        size = jnp.abs(shock) / jnp.sqrt(variance) - 0.8
        return jnp.exp(params["omega"] + params["alpha"] * size + params["beta"] * jnp.log(variance))


def fitted(model, losses):
    fit = model.fit(losses, nan_policy="omit")
    return fit.params, fit.stderr, fit.loglik, fit.next_volatility, fit.ok


def with_gaps_and_ties(losses):
    table = np.stack([losses[:801], losses[801:1602]], 1)
    table[300:340, 0], table[500:503, 1] = np.nan, 0
    return table


VARIANTS = {
    "garch": lambda x, key: fitted(risk.Garch(), x[:801]),
    "gjr student": lambda x, key: fitted(risk.Garch(asymmetric=True, innovations="student"), with_gaps_and_ties(x)),
    "nonlinear": lambda x, key: fitted(Egarch(), with_gaps_and_ties(x)),
    "sliding": lambda x, key: risk.rolling(risk.Empirical(ES), x[:300], 51).value,
    "dynamic": lambda x, key: (
        risk.Revalued(VAR, jnp.sum, risk.factors.DynamicStudentT(draws=50), changes="absolute")(
            x[:120].reshape(60, 2).cumsum(0), key
        ).posterior.draws
    ),
}


@pytest.mark.parametrize("name", cases(VARIANTS, slow=("gjr student", "nonlinear", "dynamic")))
def test_the_accelerators_variants_give_the_same_results(name, sp500, key, as_on_an_accelerator):
    for found, expected in as_on_an_accelerator(lambda: VARIANTS[name](100 * sp500.to_numpy()[2000:], key)):
        assert_allclose(found, expected, 1e-6)


def test_the_counter_of_steps_reads_loops_branches_and_callbacks():
    def program(x):
        inner = lambda x: jax.lax.fori_loop(2, 9, lambda _, x: jnp.sin(x), x)  # noqa: E731
        x = jax.lax.scan(lambda x, _: (inner(x), None), x, length=5)[0]
        x = jax.lax.while_loop(lambda x: x < 1, inner, x)
        return jax.lax.cond(x > 0, inner, lambda x: x, x)

    assert accelerator.counts_of(program, 0.5) == (5 * 7 + 7 + 7, 2, 0)
    text = jax.jit(lambda x: jax.pure_callback(np.sin, x, x)).lower(np.ones(2)).as_text()
    assert accelerator.counts_in(text).callbacks == 1


@pytest.mark.parametrize("name", ["`Ewma` filter", "`Garch` fit"])
def test_an_accelerator_does_not_take_a_linear_recursion_day_by_day(name, key):
    steps, _, callbacks = accelerator.counts_of(accelerator.PATHS[name], np.ones((1000, 4), np.float32), key)
    assert 10 <= steps < 100 and callbacks == 0
