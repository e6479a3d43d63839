"""Markov chains, simulated paths, sliding windows and quantile searches run as kernels, and agree with XLA."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from both_ways import built, compiled, in_both_layouts, left_to_xla, logged, needs_kernels, of_rows, without_kernels
from numpy.testing import assert_allclose, assert_array_equal
from references import cases
from scipy import stats

import jaxrisk as risk
from jaxrisk.compilation.kernels import kernel
from jaxrisk.numerics.random.streams import Stream

pytestmark = [needs_kernels, pytest.mark.cpu]
BRIEF = {"warmup": 100, "draws": 100, "thin": 3}
X = np.random.default_rng(0).gamma(3.0, size=(100, 2))  # as long as the draws, and too long to be unrolled
KEY = np.array([0, 7], np.uint32)


def quadratic(x):
    return -0.5 * jnp.sum(x * x)


def regression(state, data):
    residuals = data["y"] - data["x"] @ state["slopes"]
    return -len(residuals) * jnp.log(state["sd"]) - 0.5 * jnp.sum(residuals**2) / state["sd"] ** 2


def draw_mean(key, state):
    return X[:, 0].mean() + jax.random.normal(key) / jnp.sqrt(len(X) * state["precision"])


def draw_precision(key, state):
    return jax.random.gamma(key, len(X) / 2) / (0.5 * jnp.sum((X[:, 0] - state["mean"]) ** 2))


def posterior_under(model):
    estimator = risk.Revalued(risk.VaR(0.9), jnp.sum, model, changes="absolute", scenarios=100)
    return estimator(X.cumsum(0), KEY, stderr=False).posterior.draws


def of_regression(y):
    start, data = {"slopes": np.zeros((3, 2)), "sd": np.ones(3)}, {"x": X, "y": y}
    return risk.metropolis(regression, start, key=KEY, data=data, constraints={"sd": "positive"}, **BRIEF).draws


STEP = (lambda key, x: x + jax.random.uniform(key, x.shape, minval=-1), lambda y, x: 0.0)
WALK = {"density_at", "adapt_widths", "block_of_steps", "chain"}
# Each call, and the kernels that it must build.
CALLS = {
    "joint": (lambda: risk.metropolis(quadratic, X[:19], key=KEY, **BRIEF), WALK),
    "componentwise": (lambda: risk.metropolis(quadratic, X[:3], key=KEY, update="componentwise", **BRIEF), {"chain"}),
    "posteriors": (lambda: jax.vmap(of_regression, 1)(np.sqrt(X)), WALK),
    "hastings": (lambda: risk.metropolis(quadratic, X[:3], key=KEY, proposal=STEP, **BRIEF), {"keyed_chain"}),
    "gibbs": (
        lambda: risk.gibbs(
            {"mean": draw_mean, "precision": draw_precision},
            {"mean": X[:3, 0], "precision": X[:3, 1]},
            key=KEY,
            **BRIEF,
        ),
        {"keyed_chain"},
    ),
    "bayesian": (lambda: risk.Predictive(risk.VaR(0.9), risk.Bayesian(risk.GEV, **BRIEF))(X, KEY).posterior, WALK),
    "normal": (lambda: posterior_under(risk.factors.BayesianNormal(**BRIEF)), WALK),
    "normal by gibbs": (lambda: posterior_under(risk.factors.BayesianNormal("gibbs", **BRIEF)), {"keyed_chain"}),
    "dynamic": (lambda: posterior_under(risk.factors.DynamicStudentT(**BRIEF)), WALK | {"tomorrows_covariance"}),
    "paths": (lambda: risk.GarchProcess(np.array([0.05, 0.1]), 0.1, 0.85).sample(KEY, (70, 5)), {"path"}),
    "days ahead": (lambda: risk.Filtered(risk.ES(0.9), risk.Ewma(), horizon=5)(X, KEY).value, {"simulated"}),
    "sliding": (lambda: vars(risk.rolling(risk.ES(0.8), np.where(X > 9, np.nan, X.round(1)), 21)), {"build", "slide"}),
    "quantiles": (lambda: risk.Gamma(X[:3], 2.0).quantile(np.array([1e-9, 0.4])), {"search_quantile"}),
    "copula": (lambda: risk.fit(risk.Copula, X, marginals=risk.Gamma).loglik, {"search_quantile", "gamma_tails"}),
}
SLOW = ("posteriors", "bayesian", "normal", "normal by gibbs", "dynamic", "copula", "days ahead")


@pytest.mark.parametrize("name", cases(CALLS, slow=SLOW))
def test_it_runs_as_kernels_and_gives_what_xla_gives(name):
    call, kernels = CALLS[name]
    jax.clear_caches()
    with logged() as messages:
        found = call()
    assert kernels <= set(built(messages)) and not left_to_xla(messages)
    with without_kernels():
        expected = call()
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        if np.asarray(ours).dtype.kind in "fiub":
            assert_allclose(ours, theirs, 1e-6, 1e-8)


# The sum of the last draws under 2a01e05.
RELEASED = {
    "joint": 2.852503346563456,
    "componentwise": 0.33027535679648,
    "hastings": -2.2146646859105807,
    "gibbs": 8.85331945896819,
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_key_gives_the_released_draws(name):
    draws = jax.tree.leaves(CALLS[name][0]().draws)[0]
    assert_allclose(draws[:, -1].sum(), RELEASED[name], 1e-9)


def test_a_chain_does_not_depend_on_the_posteriors_beside_it():
    together, alone = jax.vmap(of_regression, 1)(np.sqrt(X)), of_regression(np.sqrt(X[:, 1]))
    assert_allclose(together["slopes"][1], alone["slopes"], 1e-7, 1e-9)


def test_single_entries_of_a_stream_are_those_of_the_whole(precision):
    stream, places = Stream.from_key(KEY), np.array([[0, 1], [34, 17]], np.uint32)
    assert_array_equal(stream.signed_at(places, precision), stream.signed((5, 7), precision).ravel()[places])
    assert_array_equal(stream.uniform_at(places), stream.uniform((5, 7), np.float32).ravel()[places])


def test_more_random_numbers_than_a_stream_has_are_refused():
    with pytest.raises(ValueError, match="chains × dimension × thin"):
        risk.metropolis(quadratic, X, key=KEY, draws=4, thin=30_000_000)


@pytest.mark.parametrize("partitionable", [True, False])
def test_jaxs_own_draws_are_unchanged_in_a_kernel(partitionable, precision):
    def draws(words):
        keys = jax.random.split(jax.random.wrap_key_data(words), 3)
        shapes = np.array([0.3, 40], precision)
        return (
            jax.random.normal(keys[0], (3,)),
            jax.random.gamma(keys[1], shapes),
            jax.vmap(jax.random.dirichlet, (0, None))(keys[1:], 1 + shapes),
            jax.random.exponential(keys[2]),
            jax.random.truncated_normal(keys[2], 1, 2),
        )

    words = np.arange(40, dtype=np.uint32).reshape(20, 2)
    with jax.threefry_partitionable(partitionable):
        found, expected = compiled(jax.vmap(kernel(draws)), words), jax.jit(jax.vmap(draws))(words)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, 300 * np.finfo(precision).eps)


def test_the_inverse_of_erf_is_mpmaths(precision):
    eps = np.finfo(precision).eps
    x = np.concatenate([np.geomspace(1e-30, 0.5, 99), np.linspace(0.05, 0.07, 9), 1 - np.geomspace(eps, 0.5, 40)])
    x = np.append(x, -x).astype(precision)
    with mpmath.workdps(40):
        exact = [float(mpmath.erfinv(float(one))) for one in x]
    assert_allclose(compiled(of_rows(jax.lax.erf_inv), x), exact, 16 * eps)


def test_arguments_of_fixed_lengths_sit_beside_rows_and_may_be_shared(rng):
    def fn(x, long, longer):
        return x + (long[0] * long[1]).max(), longer - x.min(), (longer > 0).sum()

    x, long, longer = rng.normal(size=(19, 5)), rng.normal(size=(19, 2, 70)), rng.normal(size=301)
    expected = jax.vmap(fn, (0, 0, None))(x, long, longer)
    for found in in_both_layouts(lambda x, long: of_rows(fn)(x, long, longer), x, long):
        jax.tree.map(assert_array_equal, found, expected)


def test_a_pass_that_a_scan_needs_is_not_shared_with_one_that_needs_the_scan(rng):
    def fn(days, other):
        total = jax.lax.scan(lambda y, one: (0.15 * y * other.std() + one, y), 0.0, days)[1].sum()
        return jnp.sin(total * other).sum()

    args = rng.normal(size=100), rng.normal(size=70)
    assert_allclose(compiled(kernel(fn), *args), fn(*args), 1e-10)


def test_a_users_function_may_have_the_name_of_one_of_ours(rng):
    @jax.jit
    def _sum_of_logs(x):
        return jnp.log1p(x * x).sum()

    x = rng.normal(size=9)
    assert_allclose(compiled(of_rows(_sum_of_logs), x), np.log1p(x * x).sum())


def test_a_result_of_many_pages_is_whole():
    x = np.arange(700_000.0).reshape(20, -1)
    assert_array_equal(compiled(jax.vmap(of_rows(lambda x: 2 * x)), x), 2 * x)


@pytest.mark.parametrize("shapes", [((), ()), ((1,), (3, 1)), ((2, 1, 4), (3, 1)), ((0,), ())], ids=str)
def test_an_elementwise_kernel_broadcasts(shapes, rng):
    df, t = rng.uniform(1, 9, shapes[0]), rng.normal(size=shapes[1])
    assert_allclose(risk.StudentT(df).cdf(t), stats.t.cdf(t, df), 1e-12, strict=True)
