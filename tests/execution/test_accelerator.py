"""What can be shown without a GPU: the hot paths export for CUDA, and the variants chosen for it are right."""

import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import cases

import jaxrisk as risk
from jaxrisk.compilation.jit import compiler_options
from jaxrisk.core import lanes, platform
from jaxrisk.estimators.function import as_estimator
from jaxrisk.execution.chunks import make_plan
from jaxrisk.execution.runner import run_piece
from jaxrisk.studies.kernel import StudyKernel
from jaxrisk.studies.sources import as_source
from jaxrisk.timeseries.estimation import scoring
from jaxrisk.timeseries.estimation.running_sums import running_sums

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
    with platform.using("gpu"):
        text = jax.export.export(jax.jit(fn), platforms=["cuda"])(*args).mlir_module()
    assert "callback" not in text and "optimization_barrier" not in text
    # The least ES needs Cholesky's factor, from a library that runs on the card.
    assert set(re.findall(r"custom_call @(\w+)", text)) <= {"cusolver_potrf_ffi"}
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
    """Runs a function on this device as an accelerator would, and as a CPU would."""

    def both(fn):
        results = []
        for name in ("gpu", "cpu"):
            monkeypatch.setattr(platform, "name_of", lambda device, name=name: name)
            results.append(jax.tree.leaves(fn()))
        return zip(*results, strict=True)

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
    "sliding with gaps": lambda x, key: risk.rolling(ES, with_gaps_and_ties(x).round(1), 60, nan_policy="omit").value,
    "weights": lambda x, key: risk.Empirical({"var": VAR, "es": ES})(
        with_gaps_and_ties(x).round(1), weights=np.arange(801) % 3, nan_policy="omit", stderr=False
    ),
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


@pytest.mark.exhaustive
@pytest.mark.parametrize("model", [risk.Garch(), risk.Garch(innovations="student", mean="ar1"), Egarch()], ids=repr)
def test_a_wide_batch_of_fits_goes_day_by_day(model, sp500, as_on_an_accelerator, monkeypatch):
    table, taken = 100 * sp500.to_numpy()[: 16 * 300].reshape(16, 300).T.copy(), []
    table[50:60, 3] = np.nan
    monkeypatch.setattr(lanes, "WIDE", 16)
    monkeypatch.setattr(scoring, "running_sums", lambda *args: taken.append(1) or running_sums(*args))
    for found, expected in as_on_an_accelerator(lambda: fitted(model, table)):
        assert_allclose(found, expected, 1e-4, 1e-6)
    assert taken


def test_the_late_lanes_of_a_search_end_where_they_would_alone(monkeypatch):
    def halvings(x, floor):
        return lanes.while_each(lambda state: state[0] > 1, lambda state: (state[0] / floor, state[1] + 1), (x, 0))[1]

    monkeypatch.setattr(lanes, "WIDE", 16)
    steps = np.random.default_rng(0).geometric(0.2, (4, 10))
    with platform.using("gpu"):
        found = jax.vmap(jax.vmap(halvings, (0, None)), (0, None))(2.0**steps, 2.0)
    assert_allclose(found, steps)


def test_the_platform_is_that_of_the_devices_in_use(monkeypatch, key):
    """As for the owner of a GPU who asks for the CPU."""
    cpu, seen = jax.devices("cpu")[0], []
    monkeypatch.setattr(platform, "default_device", lambda: types.SimpleNamespace(platform="gpu"))

    def mean(x):
        seen.append(platform.name())
        return x.mean()

    risk.replicate(mean, risk.Normal(), n=5, replications=4, key=key, devices=[cpu], truth=0, stderr=False)
    assert platform.name() == "gpu" and seen[-1] == "cpu"


@pytest.mark.parametrize("rows, columns", [(9, 1), (10_000, 5), (4097, 1), (10**6, 3)])
def test_an_accelerators_outputs_are_under_twice_the_results(rows, columns, monkeypatch):
    monkeypatch.setattr(platform, "name_of", lambda device: "gpu")
    for chunk in (None, 4):
        plan = make_plan(100, 8, rows, columns, jax.devices()[:1], chunk, 3e10)
        assert plan.lanes * plan.chunks < 2 * rows * columns
