"""What a user's subclass overrides wins, and a finished result does not follow later edits of a user's code."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrisk as risk
from jaxrisk.core.user_code.origin import is_user_defined

SETTINGS = {"k": 1.0}


class Density:
    def log_prob(self, x):
        return -jnp.abs(x - self.loc) / self.scale - jnp.log(2 * self.scale)


class Distribution:
    def cdf(self, x):
        z = (x - self.loc) / self.scale
        return jnp.where(z < 0, jnp.exp(jnp.minimum(z, 0)) / 2, 1 - jnp.exp(-jnp.maximum(z, 0)) / 2)


class Survival:
    def sf(self, x):
        return Distribution.cdf(self, 2 * self.loc - x)


class Quantile:
    def quantile(self, p):
        return self.loc + self.scale * jnp.where(p < 0.5, jnp.log(2 * p), -jnp.log(2 * (1 - p)))


class Logistic(risk.Law):
    constraints = {"loc": "location", "scale": "scale"}

    def log_prob(self, x):
        return jax.scipy.stats.logistic.logpdf(x, self.loc, self.scale)

    def cdf(self, x):
        return jax.nn.sigmoid((x - self.loc) / self.scale)

    def quantile(self, p):
        return self.loc + self.scale * jnp.log(p / (1 - p))

    def variance(self):
        return (jnp.pi * self.scale) ** 2 / 3


@pytest.mark.parametrize(
    "bases",
    [
        (Density, Distribution, risk.Normal),
        *(
            pytest.param(bases, marks=pytest.mark.exhaustive)
            for bases in [
                (Distribution, risk.Normal),
                (Density, Survival, risk.Gumbel),
                (Quantile, risk.Normal),
                (Density, Distribution, Logistic),
            ]
        ),
    ],
    ids=lambda bases: "-".join(base.__name__ for base in bases),
)
def test_a_subclass_that_is_laplaces_law(bases, key):
    law, exact = type("Laplace", bases, {})(1.0, 2.0), stats.laplace(1, 2)
    assert_allclose(risk.VaR(0.99)(law), exact.ppf(0.99), 1e-9)
    assert_allclose(risk.ES(0.99)(law), exact.ppf(0.99) + 2, 1e-6)
    assert_allclose([law.mean(), law.variance()], [1, 8], 1e-3)
    assert_allclose([law.cdf(-3.0), law.sf(6.0), law.log_prob(6.0)], [exact.cdf(-3), exact.sf(6), exact.logpdf(6)])
    assert stats.kstest(law.sample(key, 5000), exact.cdf).pvalue > 1e-3


class LargerOfTwo(risk.Exponential):
    def cdf(self, x):
        return super().cdf(x) ** 2

    def log_prob(self, x):
        return jnp.log(2 * (1 - super().sf(x))) + super().log_prob(x)


def test_a_subclass_in_terms_of_its_parent(rng):
    assert_allclose(risk.VaR(0.99)(LargerOfTwo(2.0)), stats.expon.ppf(0.99**0.5) / 2)
    assert_allclose(LargerOfTwo(2.0).mean(), 0.75)
    x = rng.exponential(0.5, (300, 2)).max(1)
    rate = float(risk.fit(LargerOfTwo, x).params["rate"])
    assert_allclose(1 / rate - x.mean() + (x / np.expm1(rate * x)).mean(), 0, atol=1e-7)  # the score


@pytest.mark.exhaustive
def test_a_subclass_of_a_count():
    class Inflated(risk.Poisson):
        def log_prob(self, x):
            return jnp.log(0.3 * (x == 0) + 0.7 * jnp.exp(super().log_prob(x)))

        def cdf(self, x):
            return 0.3 + 0.7 * super().cdf(x)

    counts = np.arange(60)
    law, exact = Inflated(5.0), risk.Scenarios(counts, 0.3 * (counts == 0) + 0.7 * stats.poisson.pmf(counts, 5))
    for measure in (risk.VaR(0.95), risk.ES(0.95), lambda law: law.variance()):
        assert_allclose(measure(law), measure(exact))
    assert_allclose(risk.Compound(law, risk.Exponential(1.0)).sf(1e-9), 0.7 * (1 - np.exp(-5)), 1e-3)


def test_a_density_alone_may_add_a_penalty_but_not_change_the_law():
    class Penalised(risk.Poisson):
        def log_prob(self, x):
            return super().log_prob(x) - self.rate

    class Shrunk(risk.Normal):
        def log_prob(self, x):
            return super().log_prob(x) - self.loc**2

    assert risk.VaR(0.99)(Penalised(3.0)) == stats.poisson.ppf(0.99, 3)
    assert_allclose(risk.fit(Penalised, [0, 2, 4]).params["rate"], 1)
    assert not risk.fit(Shrunk, [0.0, 2.0, 4.0]).ok  # its location does not move with the data
    with pytest.raises(TypeError, match="Laplace has another density than Normal, so it must define cdf"):
        risk.VaR(0.99)(type("Laplace", (Density, risk.Normal), {})())


def test_a_method_that_is_assigned_after_the_first_use(monkeypatch):
    class Own(risk.VaR):
        pass

    class Later(risk.Normal):
        pass

    def results():
        x = np.arange(1.0, 21)
        return [Own(0.5)(x), risk.Empirical(Own(0.5))(x, stderr=False).value, risk.rolling(Own(0.5), x, 19).value[-1]]

    assert results() == [10, 10, 10]
    assert_allclose(risk.VaR(0.99)(Later()), stats.norm.ppf(0.99))
    Own.of_law = lambda self, law: 2 * law.quantile(self.level)
    Later.quantile = Quantile.quantile
    assert results() == [20, 20, 20]
    assert_allclose(risk.VaR(0.99)(Later()), stats.laplace.ppf(0.99))


def test_whose_code_it_is_does_not_rest_on_its_module(monkeypatch):
    @functools.wraps(risk.ES(0.9))
    def stressed(law):
        return SETTINGS["k"] * law.mean()

    class Disguised(risk.Normal):
        __module__ = risk.Normal.__module__

    assert is_user_defined(stressed) and is_user_defined(Disguised) and is_user_defined(Disguised())
    assert not any(map(is_user_defined, (risk.Normal, risk.ES(0.9), risk.pinball_loss, risk.Normal().cdf)))
    estimator = risk.PlugIn(stressed, risk.Normal, "moments")
    assert_allclose(estimator([1.0, 3.0], stderr=False).value, 2)
    monkeypatch.setitem(SETTINGS, "k", 5.0)
    assert_allclose(estimator([1.0, 3.0], stderr=False).value, 10)


def scaled_quantile(law):
    return SETTINGS["k"] * law.quantile(0.9)


class Stretched(Logistic):
    def log_prob(self, x):
        return jax.scipy.stats.logistic.logpdf(x, self.loc, SETTINGS["k"] * self.scale)

    def cdf(self, x):
        return jax.nn.sigmoid((x - self.loc) / (SETTINGS["k"] * self.scale))

    def quantile(self, p):
        return self.loc + SETTINGS["k"] * self.scale * jnp.log(p / (1 - p))


class Arch(risk.Volatility):
    constraints = {"omega": "positive", "alpha": (0, 1)}

    def step(self, params, variance, shock):
        return SETTINGS["k"] * params["omega"] + params["alpha"] * shock**2


FINISHED = {
    "function": lambda x: risk.PlugIn(scaled_quantile, risk.Normal, interval="profile")(x),
    "fit": lambda x: risk.fit(risk.Normal, np.c_[x, -x]).estimate(scaled_quantile),
    "family": lambda x: risk.PlugIn(risk.VaR(0.9), Stretched, interval="profile")(x),
    "volatility": lambda x: risk.Filtered(risk.VaR(0.9), Arch(), parametric=True)(x),
}


@pytest.mark.parametrize(
    "name", [name if name == "function" else pytest.param(name, marks=pytest.mark.exhaustive) for name in FINISHED]
)
def test_a_finished_result_keeps_the_code_that_made_it(name, sp500, monkeypatch):
    x = 100 * sp500.to_numpy()[2300:2500]
    asked_later, expected = FINISHED[name](x), FINISHED[name](x).interval(0.9)
    monkeypatch.setitem(SETTINGS, "k", 3.0)
    low, high = asked_later.interval(0.9)
    assert_allclose((low, high), expected)
    assert np.all((low < asked_later.value) & (asked_later.value < high))


def test_such_a_result_can_be_pickled_and_has_the_interval_of_the_measure_itself(rng):
    x = rng.normal(size=200)
    own, confidences = FINISHED["function"](x), np.array([0.5, 0.9])
    expected = risk.PlugIn(risk.VaR(0.9), risk.Normal, interval="profile")(x).interval(confidences)
    assert_allclose(own.interval(confidences), expected, 1e-7)
    assert_allclose(pickle.loads(pickle.dumps(own)).interval(confidences), expected, 1e-7)


def test_a_new_interval_follows_an_edit_of_the_same_function(monkeypatch, rng):
    def scaled(law):
        return SETTINGS["k"] * law.quantile(0.9)

    estimator, x = risk.PlugIn(scaled, risk.Normal, interval="profile"), rng.normal(size=50)
    before = estimator(x)
    monkeypatch.setitem(SETTINGS, "k", 3.0)
    assert_allclose(estimator(x).interval(0.8), 3 * np.array(before.interval(0.8)), 1e-6)
