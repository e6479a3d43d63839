import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrisk as risk
from jaxrisk import factors
from jaxrisk.io.fred import read_rates


def paper_book():
    return risk.ZeroBonds(face=[300, 300, 400], years=[26 / 250, 152 / 250, 402 / 250])


def total(x):
    return x.sum()


def random_levels(rng, days, count):
    return (rng.normal(size=(days, count)) @ (np.eye(count) + 0.3) + 0.2).cumsum(0)


def test_bonds():
    rates = np.array([0.0511, 0.0525, 0.0603])
    assert_allclose(paper_book().value(rates), 952.021, atol=5e-4)
    assert_allclose(paper_book().aged(0.2).value(rates), np.dot([300, 300, 400], np.exp(-rates * [0, 0.408, 1.408])))
    par = risk.ZeroBonds.from_coupon_bonds(100, 0.06, 5, tenors=[1, 10])
    assert_allclose(par.value(np.full(2, 2 * np.log(1.03))), 100)
    assert_allclose(risk.ZeroBonds(1, 4, tenors=[1, 10]).value([0.01, 0.10]), np.exp(-0.04 * 4))
    assert paper_book().value(pd.DataFrame([rates], index=["today"])).index[0] == "today"
    with pytest.warns(UserWarning, match="decimals"):
        paper_book().value(100 * rates)


@pytest.mark.parametrize(
    "sampler, days, count",
    [("metropolis", 14, 3), ("gibbs", 14, 3), pytest.param("metropolis", 40, 10, marks=pytest.mark.exhaustive)],
)
@pytest.mark.exhaustive
def test_bayesian_normal_matches_the_multivariate_t(sampler, days, count, key, rng):
    levels = random_levels(rng, days + 1, count)
    losses = -np.diff(levels, axis=0).sum(1)
    exact = stats.t(days - count, losses.mean(), np.sqrt(days * losses.var() * (1 + 1 / days) / (days - count)))
    estimator = risk.Revalued(risk.VaR(0.95), total, factors.BayesianNormal(sampler), changes="absolute")
    estimates = estimator(np.dstack([levels] * 16), key=key)
    assert estimates.ok.all()
    assert abs(estimates.value.mean() - exact.ppf(0.95)) < 4 * estimates.mcse.mean() / 4
    variances = estimates.posterior.draws["covariance"].sum((-2, -1)).mean((1, 2))
    assert abs(variances.mean() - days * losses.var() / (days - count - 2)) < 4 * stats.sem(variances)


@pytest.mark.exhaustive
def test_monte_carlo_and_delta_normal_agree_on_a_linear_book(precision, key, rng):
    levels = random_levels(rng, 201, 10)
    losses = -np.diff(levels, axis=0).sum(1)
    z, sd = stats.norm.ppf(0.95), losses.std(ddof=1)
    expected = [losses.mean() + z * sd, sd * np.sqrt(1 / 200 + z * z / 398)]
    closed, simulated = (
        risk.Revalued(risk.VaR(0.95), total, factors.PlugInNormal(), changes="absolute", approximation=how)(levels, key)
        for how in ("delta", None)
    )
    assert simulated.value.dtype == precision
    assert_allclose([closed.value, closed.stderr], expected, 1e-4)
    assert abs(simulated.value - expected[0]) < 4 * simulated.mcse


def test_approximations_and_historical_simulation(rng):
    levels = random_levels(rng, 101, 2)
    moves, today = np.diff(levels, axis=0), levels[-1]
    losses = {None: today.prod() - (today + moves).prod(1), "delta": -moves @ today[::-1]}
    for how in (None, "delta", "delta-gamma"):  # the value is quadratic, so delta-gamma is exact
        estimator = risk.Revalued(risk.ES(0.9), jnp.prod, factors.Historical(), changes="absolute", approximation=how)
        assert_allclose(estimator(levels).value, np.sort(losses.get(how, losses[None]))[-10:].mean())


def test_ageing_earns_the_carry():
    book, rates = risk.ZeroBonds(100, 2), np.full((5, 1), 0.05)
    aged = risk.Revalued(risk.VaR(0.9), book.value, factors.Historical(), future_value=book.aged(0.1).value)
    assert_allclose(aged(rates).value, 100 * (np.exp(-0.1) - np.exp(-0.095)))


@pytest.mark.simulation
def test_dynamic_model_recovers_its_parameters(key):
    truth = {"persistence": 0.96, "reaction": 0.08, "df": 6.0}
    moves = factors.DynamicStudentT.simulate(key, 3000, covariance=np.eye(3) + 0.5, **truth)
    estimator = risk.Revalued(risk.VaR(0.99), total, factors.DynamicStudentT(), changes="absolute")
    estimate = estimator(moves.cumsum(0), jax.random.key(1), stderr=False)
    assert estimate.ok
    for name, draws in estimate.posterior.draws.items():
        assert abs(draws.mean() - truth[name]) < 4 * draws.std() and draws.std() < 0.12 * truth[name]


def test_dynamic_likelihood_is_scipys_multivariate_t(rng):
    from jaxrisk.factors.dynamic_student import _log_likelihood, _tomorrows_covariance

    white, covariance, expected = rng.normal(size=(30, 10)), np.eye(10), 0.0
    for shock in white:
        expected += stats.multivariate_t(shape=covariance * 3 / 5, df=5).logpdf(shock)
        covariance = 0.1 * np.eye(10) + 0.18 * np.outer(shock, shock) + 0.72 * covariance
    args = np.log([9, 0.25, 3]), np.vstack([white, np.ones(10)]), np.arange(31) < 30
    assert_allclose(jax.jit(_log_likelihood)(*args), expected)
    assert_allclose(jax.jit(_tomorrows_covariance)(*args), covariance)


def test_bad_factors(key, rng):
    estimator = risk.Revalued(risk.VaR(0.95), total, factors.PlugInNormal())
    good = np.exp(0.01 * random_levels(rng, 30, 3))
    for levels, message in (
        (good - 1.1, "changes='absolute'"),
        (good[:, [0, 1, 1]], "singular"),
        (good[:3], "too few"),
        (good[:, 0], "shape"),
    ):
        with pytest.raises(ValueError, match=message):
            estimator(levels, key)
    with pytest.raises(ValueError, match="changes='absolute'"):
        risk.rolling(estimator, good - 1.1, 10, key=key)
    lanes = jax.vmap(lambda x: estimator(x, key, stderr=False))(np.stack([good, -good, good[:, [0, 1, 1]]]))
    assert lanes.ok.tolist() == [True, False, False] and np.isnan(lanes.value[1:]).all()


@pytest.mark.simulation
def test_the_first_treasury_window(data_folder, key):
    days, rates = read_rates(data_folder, ("DTB6", "DTB1YR", "DGS2"))
    window = rates[(days >= np.datetime64("1996-01-02")) & (days <= np.datetime64("1996-05-22"))]
    for model, expected in ((factors.PlugInNormal(), 1.040), (factors.BayesianNormal("gibbs", draws=5000), 1.065)):
        estimate = risk.Revalued(risk.VaR(0.95), paper_book().value, model, scenarios=1_000_000)(
            window, key, stderr=False
        )
        assert abs(estimate.value - expected) < 5e-4 + 4 * 0.0014  # its rounding, and the error of a million scenarios


def test_a_bootstrap_that_would_mislead_is_refused():
    for model in (factors.PlugInNormal(0.94), factors.DynamicStudentT()):
        with pytest.raises(ValueError, match="order of the days"):
            risk.Bootstrap(risk.Revalued(risk.VaR(0.95), jnp.sum, model))
    with pytest.raises(ValueError, match="estimates nothing"):
        risk.Bootstrap(risk.Filtered(risk.VaR(0.95), risk.Ewma(), parametric=True))


def test_losses_that_float32_rounds_away_are_not_ok(float32, rng):
    levels = rng.normal(size=(100, 2)).cumsum(0)
    for cash, ok in ((1e3, True), (1e7, False)):
        value = jax.tree_util.Partial(lambda cash, x: cash + x.sum(), cash)
        estimate = risk.Revalued(risk.VaR(0.95), value, factors.Historical(), changes="absolute")(levels)
        assert estimate.ok == ok and ("float32" in estimate.reason) != ok
        assert estimate.mcse == 0 and estimate.posterior is None


@pytest.mark.simulation
def test_the_interval_includes_the_error_of_the_scenarios(key, rng):
    levels = rng.normal(size=(2000, 1, 400)).cumsum(0)
    estimator = risk.Revalued(risk.VaR(0.99), jnp.sum, factors.PlugInNormal(), scenarios=2000, changes="absolute")
    low, high = estimator(levels, key).interval()
    assert abs(np.mean((low < stats.norm.ppf(0.99)) & (stats.norm.ppf(0.99) < high)) - 0.95) < 4 * 0.011


@pytest.mark.exhaustive
def test_steered_scenarios_reach_the_closed_form_of_a_mixture_of_laws(key, rng):
    levels = random_levels(rng, 31, 2)
    losses = -np.diff(levels, axis=0).sum(1)
    exact = stats.t(28, losses.mean(), np.sqrt(31 * losses.var() / 28))
    model = factors.BayesianNormal("gibbs", draws=2500)
    estimate = risk.Revalued(risk.VaR(0.999), total, model, changes="absolute", sampling="importance")(levels, key)
    plain = (0.001 * 0.999 / 5000) ** 0.5 / exact.pdf(exact.ppf(0.999))
    assert estimate.ok and abs(estimate.value - exact.ppf(0.999)) < 4 * estimate.mcse and estimate.mcse < plain / 2


def test_sampling_needs_scenarios_and_the_copula_model_enough_days(rng, key):
    with pytest.raises(ValueError, match="draws none"):
        risk.Revalued(risk.VaR(0.9), total, factors.Historical(), sampling="sobol")
    with pytest.raises(ValueError, match="at least 21"):
        risk.Revalued(risk.VaR(0.9), total, factors.GarchCopula(), changes="absolute")(random_levels(rng, 20, 2), key)


@pytest.mark.simulation
def test_the_copula_model_finds_tomorrows_law_and_knows_its_error(key, rng):
    """With one df throughout, tomorrow's changes are multivariate t, so a linear book has a closed form."""
    paths, days, df, correlation = 48, 1500, 6.0, np.array([[1.0, 0.7], [0.7, 1.0]])
    shocks = stats.multivariate_t(None, correlation * (df - 2) / df, df).rvs((days, paths), rng)
    variance, changes = np.ones((paths, 2)), np.zeros((days + 1, paths, 2))
    for day, shock in enumerate(shocks, 1):
        changes[day] = variance**0.5 * shock
        variance = 0.05 + 0.1 * changes[day] ** 2 + 0.85 * variance
    scale = np.einsum("pi,ij,pj->p", variance**0.5, correlation, variance**0.5) ** 0.5 * ((df - 2) / df) ** 0.5
    estimator = risk.Revalued(risk.VaR(0.99), total, factors.GarchCopula(), changes="absolute", sampling="sobol")
    found = estimator(changes.cumsum(0).swapaxes(1, 2), key)
    errors = (found.value - stats.t(df).ppf(0.99) * scale) / np.hypot(found.stderr, found.mcse)
    assert found.ok.all() and abs(errors.mean()) < 4 / paths**0.5 and abs(errors.std() - 1) < 4 / (2 * paths) ** 0.5
    assert np.median(found.stderr / found.value) < 0.08
