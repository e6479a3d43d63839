"""Fits with covariates, truncation and censoring, against Coles, SciPy, statsmodels and likelihoods written by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools import numdiff

import jaxrisk as risk

LIMIT = stats.chi2(1).ppf(0.95) / 2


def maximum(loglik, start):
    best = optimize.minimize(lambda v: -loglik(v), start, method="Nelder-Mead", tol=1e-11, options={"maxiter": 5000})
    return best.x, -best.fun


@pytest.mark.exhaustive
def test_fremantle_with_raw_years(data_folder, precision):
    table = pd.read_csv(data_folder / "fremantle.csv")
    levels, years = table["SeaLevel"], table["Year"].to_numpy()
    fit = risk.fit(risk.GEV, levels, covariates={"loc": table[["Year"]].iloc[::-1]})
    found = [fit.params["loc:Year"], fit.params["scale"], fit.params["shape"], fit.loglik]
    assert_allclose(found, [0.0020322, 0.12433, -0.12531, 49.913], 2e-4)
    assert_allclose(fit.stderr["loc:Year"], 0.00052, atol=5e-6)
    assert list(fit.params) == ["loc", "loc:Year", "scale", "shape"] and "loc:Year" in repr(fit)
    if precision is np.float32:
        return
    estimate = fit.estimate(risk.VaR(0.99), at={"Year": [1900, 1990]})
    assert estimate.ok.all() and estimate.interval_method == "profile likelihood"
    assert_allclose(np.diff(estimate.value), 90 * fit.params["loc:Year"], 1e-9)
    for end in np.array(estimate.interval())[:, 1]:

        def loglik(v, end=end):
            loc = end - stats.genextreme(-v[2], 0, v[1]).ppf(0.99) + v[0] * (years - 1990) / 100
            return stats.genextreme(-v[2], loc, v[1]).logpdf(levels).sum()

        assert_allclose(fit.loglik - maximum(loglik, [0.2, 0.13, 0.01])[1], LIMIT, 1e-4)
    test = risk.likelihood_ratio(risk.fit(risk.GEV, levels), fit)
    assert test.df == 1 and abs(test.statistic - 2 * (49.913 - 43.567)) < 3e-3  # Coles has 43.6 without the trend
    assert_allclose(test.pvalue, stats.chi2(1).sf(test.statistic))


@pytest.mark.exhaustive
def test_counts_with_covariates_are_statsmodels_regression(rng):
    x = rng.normal([2000, 0], [20, 1], (200, 2))
    counts = rng.poisson(np.exp(1 + 0.02 * (x[:, 0] - 2000) - 0.5 * x[:, 1]))
    for covariance, kind in (("model", "nonrobust"), ("sandwich", "HC0")):
        theirs = sm.Poisson(counts, sm.add_constant(x)).fit(disp=0, cov_type=kind)
        fit = risk.fit(risk.Poisson, counts, covariates={"rate": x}, covariance=covariance)
        assert_allclose([np.log(fit.params["rate"]), fit.params["rate:x0"], fit.params["rate:x1"]], theirs.params, 1e-7)
        assert_allclose(fit.covariance[1:, 1:], theirs.cov_params()[1:, 1:], 1e-6)
        assert_allclose([fit.loglik, fit.aic], [theirs.llf, theirs.aic], 1e-10)
    assert_allclose(fit.law_at({"x0": x[:, 0], "x1": x[:, 1]}).mean(), theirs.predict(), 1e-7)
    with pytest.raises(ValueError, match="a value for each of 'x0', 'x1'"):
        fit.estimate(risk.VaR(0.9), at={"x0": 1.0})
    with pytest.raises(AttributeError, match="use law_at"):
        fit.law  # noqa: B018
    positive = counts[counts > 0]
    rate = risk.fit(risk.Poisson, positive, truncated_below=1).params["rate"]
    assert_allclose(rate / -np.expm1(-rate), positive.mean(), 1e-9)


@pytest.mark.exhaustive
def test_censoring_is_scipys_and_truncation_a_likelihood_by_hand(rng):
    losses, limits = 5000 * rng.weibull(0.8, 600), rng.choice([8000.0, 20_000.0], 600)
    claims, reached = np.minimum(losses, limits), losses > limits
    shape, _, scale = stats.weibull_min.fit(stats.CensoredData.right_censored(claims, reached), floc=0)
    floors = np.stack([np.full(600, -np.inf), rng.choice([0.0, 500.0, 2000.0], 600)], 1)
    table = np.where(claims[:, None] >= floors, claims[:, None], np.nan)
    fit = risk.fit(risk.Weibull, table, truncated_below=floors, censored=reached, nan_policy="omit")
    assert_allclose([fit.law.shape[0], fit.law.scale[0]], [shape, scale], 1e-5)

    def loglik(v):
        law = stats.weibull_min(v[0], scale=1000 * v[1])
        return (np.where(reached, law.logsf(claims), law.logpdf(claims)) - law.logsf(floors[:, 1]))[
            claims >= floors[:, 1]
        ].sum()

    best, top = maximum(loglik, [1.0, 4.0])
    assert_allclose([fit.params["shape"][1], fit.params["scale"][1] / 1000, fit.loglik[1]], [*best, top], 1e-6)
    errors = np.diag(np.linalg.inv(-numdiff.approx_hess3(best, loglik))) ** 0.5
    assert_allclose([fit.stderr["shape"][1], fit.stderr["scale"][1] / 1000], errors, 1e-4)
    for end in np.array(fit.interval()["shape"])[:, 1]:
        assert_allclose(top - maximum(lambda v, end=end: loglik([end, v[0]]), [4.0])[1], LIMIT, 1e-4)
    with pytest.raises(ValueError, match="does not apply to covariates, truncation, censoring or exposure"):
        fit.estimate(risk.VaR(0.9), interval="rstar")


class Waiting(risk.Law):
    constraints = {"mean_wait": "scale"}

    def support(self):
        return 0.0, jnp.inf

    def log_prob(self, x):
        return -x / self.mean_wait - jnp.log(self.mean_wait)

    def cdf(self, x):
        return -jnp.expm1(-x / self.mean_wait)


@pytest.mark.exhaustive
def test_a_family_of_ones_own_under_grad_and_in_a_study(key):
    def fitted(x):
        return risk.fit(Waiting, jnp.minimum(x, 4.0), truncated_below=1.0, censored=x > 4)

    x = np.array([[1.5, 2.0, 3.0, 5.0, 7.0], [5.0, 6.0, 7.0, 8.0, 9.0], [0.5, 2.0, 3.0, 5.0, 7.0]])
    slopes, fits = jax.jit(jax.vmap(jax.grad(lambda x: ((fit := fitted(x)).params["mean_wait"], fit), has_aux=True)))(x)
    assert_allclose([fits.params["mean_wait"][0], *slopes[0]], np.array([9.5, 1, 1, 1, 0, 0]) / 3, atol=1e-8)
    assert (
        fits.ok.tolist() == [True, False, False]
        and "every loss is censored" in fits.reason
        and "below its own" in fits.reason
    )

    def estimator(x):
        return fitted(x).estimate(lambda law: law.mean_wait, interval="delta")

    found = risk.replicate(estimator, risk.Exponential(0.5) + 1, n=200, replications=1000, key=key, truth=2.0).summary()
    assert abs(found["estimate"].coverage - 0.95) < 4 * (0.0475 / 1000) ** 0.5


X, YEARS = np.array([3.0, 1.0, 4.0, 1.5, 5.0, 9.0]), np.arange(1990.0, 1996)
BAD = {
    "the loss 1.5 at row 3 is below its own truncated_below, 2": {"truncated_below": [0, 0, 0, 2, 0, 0]},
    "truncated_below has 5 rows and the sample 6, so its row 5 is missing": {"truncated_below": np.zeros(5)},
    "censored holds 9 at row 0": {"censored": np.full(6, 9.0)},
    "'Year' has 7 rows and the sample 6, so its row 6 has no loss": {"covariates": {"scale": {"Year": np.arange(7)}}},
    "'x0' holds nan at row 1; drop that row": {"covariates": {"scale": np.where(X == 1, np.nan, YEARS)}},
    "'Year', 'Age' of scale are collinear": {"covariates": {"scale": {"Year": YEARS, "Other": X, "Age": 2020 - YEARS}}},
    "'One' is constant": {"covariates": {"scale": {"One": np.ones(6)}}},
    "must be one of 'shape', 'scale'; got 'loc'": {"covariates": {"loc": YEARS}},
    "different covariates named 'x0'": {"covariates": {"scale": YEARS, "shape": X}},
    "must be a dict from parameters": {"covariates": YEARS},
    "need method='mle'": {"censored": X > 8, "method": "moments"},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_records_are_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        risk.fit(risk.Weibull, X, **BAD[message])


@pytest.mark.exhaustive
def test_fits_that_cannot_be_compared_are_refused():
    small, large = risk.fit(risk.Exponential, X), risk.fit(risk.Normal, X)
    for pair, message in (
        ((large, small), "more parameters"),
        ((risk.fit(risk.Exponential, X[1:]), large), "same losses"),
        ((small, risk.fit(risk.Normal, X, "moments")), "by maximum likelihood"),
        ((small, large), "does not hold the smaller"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            risk.likelihood_ratio(*pair)


@pytest.mark.exhaustive
def test_inflation_by_calendar_year_in_float32(float32, rng):
    years = pd.Index(np.repeat(np.arange(2000, 2020), 20), name="Year")
    claims = pd.Series(rng.exponential(1.07 ** (years - 2000)), years)
    fit = risk.fit(risk.Exponential, claims, covariates={"rate": claims.index})
    theirs = sm.GLM(
        claims.to_numpy(), sm.add_constant(years - 2010.0), sm.families.Gamma(sm.families.links.Log())
    ).fit()
    slope, margin = fit.params["rate:Year"], 1.959964 * fit.stderr["rate:Year"]
    assert_allclose(slope, -np.asarray(theirs.params)[1], 1e-4)
    assert_allclose(fit.interval(method="delta")["rate:Year"], [slope - margin, slope + margin], 1e-4)
