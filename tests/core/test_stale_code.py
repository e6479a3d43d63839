"""Whatever a user's code reads, a change to it shows in the next result; and unchanged code compiles nothing."""

import dataclasses
import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrisk as risk
from jaxrisk.compilation.jit import sized_jit
from jaxrisk.core.pytree import as_pytree_callable

X = np.arange(1.0, 9.0)
K = 1.0


@sized_jit
def apply(fn, x):
    """The smallest program that runs a user's function; every estimator and driver goes the same way."""
    return fn(x)


def value_of(fn):
    return float(apply(as_pytree_callable(fn, "fn"), jnp.ones(4)))


@pytest.fixture
def set_global(monkeypatch):
    return lambda value: monkeypatch.setitem(globals(), "K", value)


def _with_custom_rule(w):
    @jax.custom_jvp
    def total(s):
        return (s * w).sum()

    total.defjvp(lambda primals, tangents: (total(*primals), tangents[0].sum()))
    return total


READERS_OF_AN_ARRAY = {
    "matmul": lambda w: lambda s: s @ w,
    "asarray": lambda w: lambda s: (s * jnp.asarray(w)).sum(),
    "host arithmetic": lambda w: lambda s: s[0] * w.sum(),
    "own jit": lambda w: jax.jit(lambda s: s @ w),
    "inner jit": lambda w: lambda s: jax.jit(lambda t: t @ w)(s),
    "cond": lambda w: lambda s: jax.lax.cond(s[0] > 0, lambda t: t @ w, jnp.sum, s),
    "scan": lambda w: lambda s: jax.lax.scan(lambda c, _: (c + s @ w, None), 0 * s[0], length=1)[0],
    "grad": lambda w: lambda s: jax.grad(lambda t: t @ w)(s).sum(),
    "hessian": lambda w: lambda s: jax.hessian(lambda t: t**2 @ w / 2)(s).sum(),
    "vectorize": lambda w: lambda s: jnp.vectorize(lambda a, b: a * b)(s, w).sum(),
    "custom rule": _with_custom_rule,
    "partial": lambda w: functools.partial(jnp.dot, w),
    "pytree partial": lambda w: jax.tree_util.Partial(lambda a, s: a * s @ w, 1.0),
    "library call": lambda w: lambda s: 4 * risk.VaR(0.75)(s * w),
}


@pytest.fixture
def no_automatic_collection():
    """Garbage can keep JAX's copy of an array alive, so a lucky collection would hide a fault."""
    gc.disable()
    gc.freeze()  # the library's own collections then pass over what earlier tests left
    yield
    gc.unfreeze()
    gc.enable()


@pytest.mark.parametrize("name", READERS_OF_AN_ARRAY)
def test_an_array_edited_in_place(name, precision, compiles_nothing, no_automatic_collection):
    w = np.full(4, 0.25)
    fn = READERS_OF_AN_ARRAY[name](w)
    for expected in (1, 2, 4):
        assert value_of(fn) == expected
        with compiles_nothing():
            assert value_of(fn) == expected
        w *= 2


def test_an_array_without_axes_edited_in_place(precision):
    k = np.array(1.0)

    def in_a_loop(s):
        return jax.lax.fori_loop(0, 1, lambda _, total: total * k, s[0])

    for expected in (1, 2):
        assert value_of(in_a_loop) == expected
        k *= 2


def test_dicts_lists_objects_and_helpers():
    @dataclasses.dataclass(slots=True)
    class Book:
        sizes: list

        def __call__(self, x):
            return self.scaled(x).max()

        def scaled(self, x):
            return self.sizes[0] * x

    settings, book, key = {"k": 1}, Book([1]), [None]
    nameless = eval("lambda s: settings['k'] * s[0]", {"settings": settings})
    assert nameless.__module__ is None

    def by_branch(s):
        return s[0] if settings["k"] == 1 else s.sum() + 6

    def by_key(s):
        return s[0] * jax.random.key_data(key[0])[1]

    for k in (1, 10, 1):
        settings["k"], book.sizes[0], key[0] = k, k, jax.random.key(k)
        assert [value_of(fn) for fn in (nameless, book, book.__call__, by_branch, by_key)] == [k] * 5


def test_rolling_and_a_book_follow_an_edit_in_float32(float32, compiles_nothing):
    w = np.full(4, 0.25)
    holdings = np.array([1.0])

    def mean(s):
        return s @ w

    book = risk.Revalued(risk.VaR(0.75), lambda x: x @ holdings, risk.factors.Historical(), changes="absolute")
    for factor in (1, 10):
        assert risk.rolling(mean, X, 4).value[4] == 2.5 * factor
        assert book([[10.0], [9.0], [11.0], [8.0], [9.0]], stderr=False).value == factor
        with compiles_nothing():
            risk.rolling(mean, X, 4)
        w *= 10
        holdings *= 10


def test_a_sampler_follows_an_edit_in_float32(float32, key):
    w = np.ones(3)

    def sampler(key, shape):
        return jnp.ones(shape) * w

    for factor in (1, 10):
        assert risk.replicate(jnp.max, sampler, n=3, replications=2, key=key).values["estimate"][0] == factor
        w *= 10


def test_a_global_is_read_when_the_estimator_is_called(set_global):
    def measure(law):
        return K * law.scale

    first = risk.PlugIn(measure, risk.Normal, "moments")
    set_global(2.0)
    assert first([1.0, 3.0], stderr=False).value == 2
    set_global(1.0)
    assert risk.PlugIn(measure, risk.Normal, "moments")([1.0, 3.0], stderr=False).value == 1


def test_samplers_densities_and_spectra(set_global, key):
    def sampler(key, shape):
        return jnp.full(shape, K)

    def weight(u):
        return u**K

    def conditional(key, state):
        return K + 0 * state["x"]

    spectral = risk.Spectral(weight)
    for k in (1.0, 2.0):
        set_global(k)
        assert risk.replicate(jnp.max, sampler, n=3, replications=2, key=key).values["estimate"][0] == k
        assert_allclose(spectral([0.0, 1.0]), 1 - 0.5 ** (k + 1))
        assert risk.gibbs({"x": conditional}, {"x": jnp.zeros(1)}, key=key, warmup=0, draws=4).draws["x"][0, 0] == k


@pytest.mark.exhaustive
def test_a_density_and_a_prior(set_global, key):
    def density(x):
        return -jnp.sum((x - 10 * K) ** 2) / 2

    model = risk.Bayesian(risk.Exponential, lambda law: -100 * K * law.rate)
    for k in (1.0, 2.0):
        set_global(k)
        chains = risk.metropolis(density, jnp.zeros((4, 1)), key=key)
        assert abs(chains.draws.mean() - 10 * k) < 4 * chains.mcse[0]
        estimate = risk.Predictive(risk.VaR(0.5), model)(X, key=key)
        assert abs(estimate.value - risk.Lomax(9.0, X.sum() + 100 * k).quantile(0.5)) < 4 * estimate.mcse


class Stretched(risk.Law):
    """Exponential, with the mean K·scale."""

    constraints = {"scale": "scale"}

    @staticmethod
    def support():
        return 0.0, jnp.inf

    def log_prob(self, x):
        return -x / (K * self.scale) - jnp.log(K * self.scale)

    def cdf(self, x):
        return -jnp.expm1(-x / (K * self.scale))

    def sf(self, x):
        return jnp.exp(-x / (K * self.scale))


def test_a_law_follows_what_its_methods_read(set_global, compiles_nothing):
    def median(scale):
        return risk.VaR(0.5)(Stretched(scale))

    for k in (1.0, 3.0):
        set_global(k)
        assert_allclose([median(2.0), jax.grad(median)(2.0)], np.log(2) * k * np.array([2, 1]))
        with compiles_nothing():
            median(3.0), jax.grad(median)(3.0)


@pytest.mark.exhaustive
def test_a_family_that_is_fitted_or_drawn_from(set_global, key):
    draws = []
    for k in (1.0, 3.0):
        set_global(k)
        assert_allclose(risk.PlugIn(risk.VaR(0.5), Stretched)(X).law.scale, X.mean() / k)
        draws.append(risk.replicate(jnp.max, Stretched(1.0), n=3, replications=2, key=key).values["estimate"])
    assert_allclose(draws[1], 3 * draws[0])


def test_a_method_that_is_assigned_later(set_global):
    class Patched(Stretched):
        pass

    law = Patched(1.0)
    assert_allclose(apply(as_pytree_callable(law.log_prob, "fn"), 1.0), -1)
    assert_allclose((2 * law).log_prob(0.0), -np.log(2))
    Patched.log_prob = lambda self, x: K * (x + 1)
    for k in (1.0, 5.0):
        set_global(k)
        assert_allclose((2 * law).log_prob(0.0), k - np.log(2))


def test_a_derivative_rule_of_the_users_own(set_global):
    @jax.custom_jvp
    def total(s):
        return s.sum()

    total.defjvp(lambda primals, tangents: (primals[0].sum(), K * tangents[0].sum()))
    fn = as_pytree_callable(total, "fn")
    for k in (1.0, 2.0):
        set_global(k)
        assert jax.grad(lambda x: apply(fn, x))(jnp.ones(4))[0] == k


def test_a_function_may_close_over_a_traced_value():
    def forecast(w):
        return risk.rolling(lambda s: w * s.max(), X, 4).value[4]

    assert jax.grad(forecast)(2.0) == 4


def test_code_that_has_come_to_fail_says_so():
    settings = {"k": 1}

    def fn(s):
        return settings["k"] * s[0]

    assert value_of(fn) == 1
    settings.clear()
    with pytest.raises(KeyError):
        value_of(fn)
