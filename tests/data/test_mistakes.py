"""Ordinary mistakes get an error that says what to do, and sizes beyond a limit are refused at once."""

import argparse
import concurrent.futures

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxrisk as risk
from jaxrisk.cli.backtest import _roll
from jaxrisk.compilation import programs
from jaxrisk.core import memory
from jaxrisk.reporting.status import Caveat, note_of

ES, KEY = risk.ES(0.9), np.zeros(2, np.uint32)
X = np.random.default_rng(0).normal(size=100)
TABLE = np.random.default_rng(1).normal(size=(100, 2))
DAYS = pd.bdate_range("2024-01-01", periods=100)


def walk(**schedule):
    return risk.metropolis(lambda x: -jnp.sum(x * x), np.ones((4, 1)), key=KEY, **schedule)


HELD_AT_ONCE = {
    "resamples": lambda n: risk.Bootstrap(ES, n),
    "simulations": lambda n: risk.backtest(X, 1.3, 0.9, pvalues="exact", key=KEY, simulations=n),
    "draws": lambda n: walk(draws=n),
    "points": lambda n: risk.Compound(risk.Poisson(1.0), risk.Exponential(), points=n),
    "scenarios": lambda n: risk.Filtered(ES, risk.Ewma(), horizon=2, scenarios=n),
    "horizon": lambda n: risk.Filtered(ES, risk.Ewma(), horizon=n),
    "chains": lambda n: risk.Bayesian(risk.Normal, chains=n),
    "shape": lambda n: risk.Normal().sample(KEY, (n, 2)),
    "trials": lambda n: risk.check_axioms(ES, key=KEY, trials=n),
}


@pytest.mark.parametrize("name", HELD_AT_ONCE)
def test_a_size_beyond_its_limit(name, monkeypatch):
    monkeypatch.setattr(memory, "host_memory_bytes", lambda: 8 * 10**9)
    with pytest.raises(ValueError, match=f"{name} must be at most 2,147,483,647"):
        HELD_AT_ONCE[name](2**36)
    with pytest.raises(ValueError, match=f"{name}.* the limit with this machine's 8 GB of memory is 1,000,000,000"):
        HELD_AT_ONCE[name](2**30)


def test_steps_that_a_counter_cannot_hold():
    with pytest.raises(ValueError, match="warmup \\+ draws × thin must be at most"):
        walk(draws=10**4, thin=10**6)


MISTAKES = {
    "tail must be a single number": lambda: risk.PeaksOverThreshold(ES, tail=jnp.array([0.05, 0.1])),
    "significance must be a single number": lambda: risk.backtest(X, 1.3, 0.9, significance=[0.01, 0.05]),
    "two laws can only be added": lambda: risk.Exponential() - risk.Layer(risk.Exponential(), 10, 60),
    "not several; make one call": lambda: risk.rolling(lambda x: (x.max(), x.mean()), X, 50),
    "not a dict; make one call": lambda: risk.rolling(lambda x: {"var": x.max()}, X, 50),
    r"got shape \(2,\); make one call": lambda: risk.rolling(lambda x: x[:2], X, 50),
    "one column of the sample at a time": lambda: risk.Bootstrap(lambda t: ES(t @ jnp.ones(2)))(TABLE, KEY),
    "pass Multivariate": lambda: risk.Bootstrap(lambda t: t[:, 0].mean())(TABLE, KEY),
    "in place of NumPy": lambda: risk.PlugIn(lambda law: np.log(law.scale), risk.Normal, "moments")(X),
    "jnp.where in place of `if`": lambda: risk.metropolis(lambda x: 0.0 if x[0] > 0 else -1.0, TABLE, key=KEY),
    "column 'day' holds dates": lambda: risk.Empirical(ES)(pd.DataFrame({"day": DAYS, "loss": X})),
    "column 'utc' holds dates": lambda: ES(pd.DataFrame({"loss": X, "utc": DAYS.tz_localize("UTC")})),
    "column 'lag' holds dates": lambda: risk.rolling(ES, pd.DataFrame({"loss": X, "lag": DAYS - DAYS[0]}), 50),
    "column 'name' holds text": lambda: risk.fit(risk.Normal, pd.DataFrame({"name": "A", "loss": X})),
    r"set_index\('date'\)": lambda: risk.block_maxima(pd.DataFrame({"date": DAYS, "loss": X})),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_the_error_says_what_to_do(message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message) as caught:
        MISTAKES[message]()
    assert not type(caught.value).__module__.startswith("jax.")


def test_the_advice_for_a_function_of_a_table_works():
    def fn(table):
        return (table @ jnp.ones(2)).mean()

    found = risk.Bootstrap(risk.Multivariate(fn), 50)(TABLE, KEY)
    assert_allclose(found.resampled, risk.Bootstrap(jnp.mean, 50)(TABLE.sum(1), KEY).resampled)


def test_contributions_to_an_estimator():
    estimator, weights = risk.Filtered(ES, risk.Ewma(), parametric=True), np.array([0.7, 0.3])
    ages = 0.94 ** np.arange(100)[::-1]
    covariance = (TABLE.T * (0.06 * ages + 0.94**100 / 100)) @ TABLE
    expected = ES(risk.Normal()) * weights * (covariance @ weights) / np.sqrt(weights @ covariance @ weights)
    assert_allclose(risk.contributions(estimator, TABLE, weights), expected, 1e-6)


@pytest.mark.parametrize("levels", [["ticker", "date"], ["date", "ticker"]])
def test_dates_at_any_level_of_an_index(levels):
    estimator = risk.Filtered(ES, risk.Ewma(), parametric=True)
    one = pd.DataFrame({"ticker": "A", "date": DAYS, "loss": X}).set_index(levels).loss
    assert estimator(one).value == estimator(X).value
    assert risk.block_maxima(one, "month", least_share=0).tolist() == one.groupby(DAYS.month).max().tolist()
    with pytest.raises(ValueError, match="not in date order"):
        estimator(one[::-1])
    for call in (estimator, risk.block_maxima):
        with pytest.raises(ValueError, match="2 series, which the level 'ticker'"):
            call(pd.concat([one, one.rename({"A": "B"})]).sort_index())


def test_years_that_fall():
    with pytest.raises(ValueError, match="not in date order"):
        risk.rolling(ES, pd.Series(X, pd.Index(range(2020, 1920, -1), name="Year")), 50)


@pytest.mark.exhaustive
def test_a_failed_fit_names_an_outlier(rng, float32):
    assert "an outlier" in risk.PlugIn(risk.VaR(0.99), risk.GEV)(np.append(rng.gumbel(size=99), 1e12)).reason


def test_an_infinite_predictive_measure_says_why():
    estimate = risk.Predictive(ES, risk.NormalInverseGamma())([1.0, 2.0])
    assert estimate.value == np.inf and "infinite for some parameters" in estimate.note


def test_the_last_caveat_reaches_a_forecast():
    from jaxrisk.results.estimate import estimate_of

    last = max(Caveat)
    forecast = risk.rolling(lambda x: estimate_of(x.max(), 1.0, caveats=last), X, 99)
    assert last > 2**16 and forecast.ok[-1] and forecast.note[-1] == note_of(last)


def test_only_so_many_shapes_of_a_call_are_kept(monkeypatch, compiles_nothing):
    monkeypatch.setattr(programs, "_MOST_SHAPES", 2)
    law, users_own = risk.Exponential(), jax.jit(lambda x: x + 1)
    users_own(1.0)
    for n in (3, 4, 5):
        law.cdf(np.ones(n))
    with compiles_nothing():
        law.cdf(np.ones(4)), law.cdf(np.ones(5))
    with pytest.raises(AssertionError), compiles_nothing():
        law.cdf(np.ones(3))
    monkeypatch.setattr(programs, "_MOST_MAPS", 0)
    programs._Store().make_room()
    with compiles_nothing():
        users_own(1.0)


def test_a_compilation_on_another_thread_is_seen(compiles_nothing):
    lowered = jax.jit(lambda x: 3 * x + 17).lower(1.0)
    with pytest.raises(AssertionError), compiles_nothing(), concurrent.futures.ThreadPoolExecutor() as pool:
        pool.submit(lowered.compile).result()


@pytest.mark.exhaustive
def test_many_ties_in_a_dynamic_student_model_are_noted(rng):
    estimator = risk.Revalued(risk.VaR(0.99), jnp.sum, risk.factors.DynamicStudentT(), changes="absolute")
    changes, order = rng.normal(size=(250, 2)), rng.random((250, 1))
    none, some, many = (estimator((changes * (order > share)).cumsum(0), KEY) for share in (0, 0.3, 0.45))
    assert none.ok and not none.note and "stands still" in some.note
    assert "ties" in many.reason or "stands still" in many.note


def test_the_command_line_passes_on_what_concerns_es_alone(monkeypatch):
    def forecast(note):
        days = {"value": 1.0, "reason": "", "note": note}
        return pd.DataFrame(days, DAYS)

    monkeypatch.setattr(risk, "rolling", lambda *_, **__: {"var": forecast(""), "es": forecast("no mean")})
    with pytest.warns(UserWarning, match="peaks's ES has a note on 90 of 90 days.*no mean"):
        _roll("peaks", None, X, argparse.Namespace(window=10, refit=1), KEY)


def test_a_parameter_of_a_new_shape_compiles_nothing(compiles_nothing):
    risk.Normal(np.ones(3), 1.0)
    with compiles_nothing():
        risk.Normal(np.ones(70_001), 1.0)
