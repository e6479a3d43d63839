"""A weight is a relative probability: it sets the value as repeating a loss would, and the error as in a survey."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from references import cases
from scipy import stats
from statsmodels.regression.linear_model import WLS

import jaxrisk as risk
from jaxrisk.reporting.status import Status, reason_of

VAR, ES = risk.VaR(0.9), risk.ES(0.9)
ESTIMATORS = {
    "var": lambda: risk.Empirical(VAR),
    "es": lambda: risk.Empirical(ES),
    "entropic": lambda: risk.Empirical(risk.Entropic(0.2)),
    "moments": lambda: risk.PlugIn(VAR, risk.Gumbel, "moments"),
    "gamma": lambda: risk.PlugIn(VAR, risk.Gamma),
    "gev": lambda: risk.PlugIn(VAR, risk.GEV),
    "peaks": lambda: risk.PeaksOverThreshold(ES, tail=0.4),
    "threshold": lambda: risk.PeaksOverThreshold(risk.Expectile(0.9), threshold=3.0),
}


def figures(estimate):
    return np.array([estimate.value, estimate.stderr, *estimate.interval(0.9)])


@pytest.mark.parametrize("name", cases(ESTIMATORS, slow=set(ESTIMATORS) - {"var"}))
def test_weights_repeat_drop_and_have_no_unit(name, rng):
    estimator, x, counts = ESTIMATORS[name](), rng.gamma(3.0, size=70), rng.integers(0, 3, 70)
    assert_allclose(figures(estimator(x, weights=np.ones(70))), figures(estimator(x)), 1e-6)
    weighted = estimator(x, weights=counts)
    assert weighted.ok
    assert_allclose(weighted.value, estimator(np.repeat(x, counts)).value, 1e-7)
    assert_allclose(figures(estimator(x, weights=1e-200 * counts)), figures(weighted), 1e-7)
    assert_allclose(
        figures(estimator(np.where(counts, x, -1e9), weights=7.0 * (counts > 0))),
        figures(estimator(x[counts > 0])),
        1e-6,
    )


def test_a_weighted_mean_has_the_robust_error_of_statsmodels(rng, precision):
    x, w = rng.normal(size=100).astype(precision), rng.exponential(size=100)
    fitted, peer = risk.fit(risk.Normal, x, "moments", weights=w), WLS(x, np.ones(100), w).fit(cov_type="HC0")
    assert_allclose([fitted.params["loc"], fitted.stderr["loc"]], [peer.params[0], peer.bse[0]], 1e-4)
    assert_allclose(fitted.loglik, (w / w.mean() * stats.norm.logpdf(x, *fitted.params.values())).sum(), 1e-5)


@pytest.mark.simulation
@pytest.mark.parametrize("name", ["es", "moments", "gamma", "peaks"])
def test_errors_are_the_spread_under_decay_and_importance_weights(name, rng):
    """Exponential(1) losses, drawn as they are and from a law 2.5 times as wide."""
    replications, n = 2000, 2000
    x = rng.exponential(size=(n, 2, replications)) * np.array([1.0, 2.5])[:, None]
    weights = np.stack([np.broadcast_to(0.999 ** np.arange(n)[:, None], (n, replications)), np.exp(-0.6 * x[:, 1])], 1)
    found = ESTIMATORS[name]()(x, weights=weights)
    assert found.ok.all()
    assert_allclose(np.sqrt((found.stderr**2).mean(1)), found.value.std(1), 4 / np.sqrt(2 * replications))
    if name != "moments":  # whose family is wrong
        truth, (low, high) = (VAR if name == "gamma" else ES)(risk.Exponential()), found.interval()
        # An interval that is lengthened on its skewed side may cover more than it claims.
        assert np.all(((low < truth) & (truth < high)).mean(1) > 0.95 - 4 * np.sqrt(0.95 * 0.05 / replications))


def test_a_conjugate_model_counts_the_effective_number_of_losses():
    found = risk.Predictive(VAR, risk.ExponentialGamma(2.0, 4.0))([1.0, 2.0, 5.0], weights=[3, 1, 0])
    assert_allclose([found.posterior.shape, found.posterior.rate], [2 + 1.6, 4 + 1.6 * 1.25])


@pytest.mark.exhaustive
def test_filtered_weighs_the_residuals_and_filters_every_day(sp500, key):
    x, w = sp500[:300], np.append(np.zeros(100), 0.99 ** np.arange(200)[::-1])
    found, fit = risk.Filtered(ES, risk.Ewma())(x, weights=w), risk.Ewma().fit(x)
    assert_allclose(figures(found), fit.next_volatility * figures(risk.Empirical(ES)(fit.residuals, weights=w)))
    # With all the weight on two equal residuals, every path is the same.
    ahead = risk.Filtered(VAR, risk.Ewma(), horizon=2, scenarios=100)(x, key, weights=np.arange(300) == 7)
    z, sigma = fit.residuals[7], fit.next_volatility
    assert_allclose(ahead.value, sigma * z * (1 + np.sqrt(0.94 + 0.06 * z * z)))


@pytest.mark.exhaustive
def test_a_change_has_the_weight_of_the_day_on_which_it_ends(rng):
    levels, w = rng.normal(size=(50, 1)).cumsum(0), rng.integers(0, 3, 50)
    losses = -np.diff(levels[:, 0])
    historical = risk.Revalued(ES, jnp.sum, risk.factors.Historical(), changes="absolute")
    assert_allclose(historical(levels, weights=w).value, ES(np.repeat(losses, w[1:])))
    normal = risk.Revalued(VAR, jnp.sum, risk.factors.PlugInNormal(), changes="absolute", approximation="delta")
    expected = stats.norm.ppf(0.9, np.average(losses, weights=w[1:]), np.sqrt(np.cov(losses, aweights=w[1:])))
    assert_allclose(normal(levels, weights=w).value, expected)


@pytest.mark.exhaustive
def test_a_bootstrap_resamples_each_loss_with_its_weight(rng, key):
    x = rng.exponential(2.5, 1000)
    mean = risk.PlugIn(lambda law: law.mean(), risk.Normal, "moments")
    found, expected = (e(x, key, weights=np.exp(-0.6 * x)) for e in (risk.Bootstrap(mean, 4000), mean))
    assert_allclose(found.stderr, expected.stderr, 4 / np.sqrt(2 * 4000))


@pytest.mark.exhaustive
def test_age_weighted_history_rolls_around_gaps(sp500):
    x, w = sp500[:90].mask(np.arange(90) % 13 == 5).to_numpy(), 0.97 ** np.arange(40)[::-1]
    rolled = risk.rolling(VAR, x, 40, weights=w, nan_policy="omit", stderr=False)
    expected = [np.nanquantile(x[t - 40 : t], 0.9, weights=w, method="inverted_cdf") for t in range(40, 90)]
    assert_allclose(rolled.value[40:], expected)


def test_weights_go_by_label_and_may_be_missing_where_the_loss_is(rng):
    x = pd.DataFrame(rng.gamma(3.0, size=(70, 2)), columns=["a", "b"]).mask(np.eye(70, 2) > 0)
    w = (x * 0 + rng.random((70, 2)))[["b", "a"]].iloc[::-1]
    found = risk.Empirical(VAR)(x, weights=w, nan_policy="omit", stderr=False)
    assert_allclose(found.value, [VAR(x[name].dropna(), weights=w[name].dropna()) for name in x])


@pytest.mark.exhaustive
def test_traced_weights_differentiate_and_fail_alone(rng):
    x, estimator = rng.normal(size=10), risk.PlugIn(lambda law: law.loc, risk.Normal, "moments")
    weights = np.array([np.ones(10), np.zeros(10), np.append(-1.0, np.ones(9))])

    def value(w):
        estimate = estimator(x, weights=w, stderr=False)
        return estimate.value, estimate

    slopes, found = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(weights)
    assert found.ok.tolist() == [True, False, False] and found.reason == reason_of(Status.BAD_WEIGHTS)
    assert np.isnan(found.value[1:]).all()
    assert_allclose(slopes[0], (x - x.mean()) / 10)


@pytest.mark.parametrize(
    "estimator, weights, error, message",
    [
        (risk.Empirical(VAR), np.ones(29), ValueError, "one for each observation"),
        (risk.Empirical(VAR), np.append(np.ones(29), -1), ValueError, "non-negative"),
        (risk.Empirical(VAR), np.append(np.ones(29), np.nan), ValueError, "finite"),
        (risk.Empirical(VAR), np.zeros(30), ValueError, "not all zero"),
        (risk.Empirical(risk.VaR(0.9, method="linear")), np.ones(30), ValueError, "not defined with weights"),
        (risk.MaxMean(VAR, 5), np.ones(30), TypeError, "no weights"),
        (risk.Filtered(VAR, risk.Ewma(), parametric=True), np.ones(30), TypeError, "residuals"),
        (risk.Bootstrap(jnp.mean), np.ones(30), TypeError, "takes_weights"),
        (risk.Revalued(VAR, jnp.sum, risk.factors.DynamicStudentT()), np.ones(30), TypeError, "no weights"),
    ],
)
def test_bad_or_meaningless_weights(estimator, weights, error, message, rng):
    with pytest.raises(error, match=message):
        estimator(rng.random(30), weights=weights)


@pytest.mark.simulation
def test_the_interval_of_var_holds_under_steep_age_weights(rng):
    x, estimator, truth = rng.normal(size=(500, 2000)), risk.Empirical(risk.VaR(0.99)), stats.norm.ppf(0.99)
    for decay in (0.995, 0.99, 0.97, 0.94):
        found = estimator(x, weights=decay ** np.arange(500)[::-1])
        low, high = found.interval()
        assert (found.stderr > 0).all() and ((low < truth) & (truth < high)).mean() > 0.95 - 4 * np.sqrt(
            0.95 * 0.05 / 2000
        )


@pytest.mark.simulation
def test_the_error_of_var_under_importance_weights_errs_a_little_high(rng):
    """By design: the heavier weights just below VaR count too. The manual allows for a fifth."""
    x = rng.exponential(2.5, (2000, 2000))
    found = risk.Empirical(risk.VaR(0.99))(x, weights=np.exp(-0.6 * x))
    assert 1 - 4 / np.sqrt(2 * 2000) < np.sqrt((found.stderr**2).mean()) / found.value.std() < 1.2


@pytest.mark.exhaustive
def test_a_residual_is_resampled_with_its_weight(rng, key):
    x, w = np.append(rng.exponential(size=500) - 1, 1 - rng.exponential(size=500)), np.repeat([0, 1], 500)
    found = risk.Bootstrap(risk.Filtered(VAR, risk.Ewma(0.99)), 300)(x, key, weights=w)
    assert found.interval()[0] < found.value < found.interval()[1]
