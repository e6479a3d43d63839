"""In float32, every result follows the unit of the data from 1e-15 to 1e15, or says that it cannot."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxrisk as risk

_RNG = np.random.default_rng(0)
CHANGES = _RNG.standard_t(4, 500)
CLAIMS = _RNG.lognormal(0, 0.7, 500)
TREND = np.linspace(-1, 1, 500)
TABLE = stats.multivariate_t([0.1, 0.0], [[1, 0.5], [0.5, 2]], df=5, seed=0).rvs(500)
KEY = np.zeros(2, np.uint32)
VAR, ES = risk.VaR(0.99), risk.ES(0.99)
BOTH = {"var": VAR, "es": risk.ES(0.9999)}
BRIEF = {"draws": 500, "thin": 5}


def clustered():
    x, variance = np.random.default_rng(1).standard_t(6, 500) / 1.5**0.5, 1.0
    for day, z in enumerate(x):
        x[day] = z * variance**0.5
        variance = 0.1 + (0.08 + 0.12 * (z > 0)) * x[day] ** 2 + 0.76 * variance
    return x


SERIES = clustered()


def estimated(estimator, x, **options):
    return lambda s: estimator(np.float32(x * s), KEY, **options)


def by_volatility(model, **options):
    return estimated(risk.Filtered(ES, model, **options), SERIES)


def revalued(model, **options):
    estimator = risk.Revalued(ES, jnp.sum, model, changes="absolute", scenarios=2000, **options)
    return estimated(estimator, TABLE.cumsum(0))


def of_book(law):
    return ES(law @ jnp.ones(2))


def total(counts, sizes):
    return VAR(risk.Compound(counts, sizes))


def first_quantile(law):
    return VAR(law.marginals[0])


class Exponential(risk.Volatility):
    constraints = {"omega": "real", "alpha": "positive", "beta": (0, 1)}

    def step(self, params, variance, shock):
        news = params["alpha"] * (jnp.abs(shock) / jnp.sqrt(variance) - 0.8)
        return jnp.exp(params["omega"] + news + params["beta"] * jnp.log(variance))


REAL = (risk.Normal, risk.StudentT, risk.SkewStudentT, risk.Gumbel)
POSITIVE = (risk.Exponential, risk.Gamma, risk.LogNormal, risk.Weibull, risk.InverseGaussian, risk.GEV, risk.Burr)
SAMPLES = dict.fromkeys(REAL, CHANGES) | dict.fromkeys(POSITIVE, CLAIMS)
SAMPLES |= dict.fromkeys((risk.Lomax, risk.GPD), _RNG.pareto(4, 500))
BY_MOMENTS = (risk.Normal, risk.Gumbel, risk.Exponential, risk.Gamma, risk.LogNormal, risk.InverseGaussian)
SEARCHED = {"evar": risk.EVaR(0.9), "expectile": risk.Expectile(0.9), "spectral": risk.Spectral(jnp.exp)}

CALLS = {
    "empirical": estimated(risk.Empirical({"var": risk.VaR(0.9), "es": ES}), CHANGES),
    "weighted": estimated(risk.Empirical({"var": risk.VaR(0.9), "es": ES}), CHANGES, weights=CLAIMS),
    "searched measures": estimated(risk.Empirical(SEARCHED), CHANGES),
    "entropic": lambda s: risk.Empirical(risk.Entropic(0.3 / s))(np.float32(CHANGES * s)),
    **{
        family.__name__: estimated(risk.PlugIn(BOTH, family, interval="best"), sample)
        for family, sample in SAMPLES.items()
    },
    **{
        f"moments of {family.__name__}": estimated(risk.PlugIn(BOTH, family, "moments"), SAMPLES[family])
        for family in BY_MOMENTS
    },
    "sandwich": estimated(risk.PlugIn(ES, risk.Gamma, covariance="sandwich", interval="profile"), CLAIMS),
    "peaks": estimated(risk.PeaksOverThreshold(BOTH | {"mean": risk.ES(0.5).of_law}, tail=0.2), CHANGES),
    "peaks by likelihood": estimated(risk.PeaksOverThreshold(VAR, tail=0.2, interval="rstar"), CHANGES),
    "normal conjugate": estimated(risk.Predictive(BOTH, risk.NormalInverseGamma()), CHANGES),
    "exponential conjugate": lambda s: estimated(risk.Predictive(BOTH, risk.ExponentialGamma(2.0, s)), CLAIMS)(s),
    "bayesian": estimated(risk.Predictive(VAR, risk.Bayesian(risk.Gamma, **BRIEF)), CLAIMS),
    "max-mean": estimated(risk.MaxMean(VAR, 50), CHANGES),
    "bootstrap": estimated(risk.Bootstrap(risk.ES(0.9), 200, method="bca"), CHANGES),
    "fitted bootstrap": estimated(risk.Bootstrap(ES, 200, tail=0.2), CHANGES),
    "ewma": by_volatility(risk.Ewma()),
    "garch": by_volatility(risk.Garch(innovations="student"), parametric=True, interval="profile"),
    "residuals": by_volatility(risk.Garch(mean="ar1")),
    "ten days": by_volatility(risk.Garch(), horizon=10, scenarios=1000),
    "egarch": by_volatility(risk.Egarch(), parametric=True, interval="delta"),
    "aparch": by_volatility(risk.Aparch(), parametric=True, interval="delta"),
    "own volatility": by_volatility(Exponential(), parametric=True, interval="delta"),
    "historical": revalued(risk.factors.Historical()),
    "delta-normal": revalued(risk.factors.PlugInNormal(), approximation="delta"),
    "plug-in normal": revalued(risk.factors.PlugInNormal()),
    "bayesian normal": revalued(risk.factors.BayesianNormal("gibbs")),
    "dynamic student": revalued(risk.factors.DynamicStudentT()),
    "garch copula": revalued(risk.factors.GarchCopula()),
    "dcc": revalued(risk.factors.DCC(innovations="student"), horizon=3),
    "fit of dcc": lambda s: risk.fit(risk.factors.DCC(), np.float32(TABLE * s)).estimate(of_book),
    "bayesian garch": estimated(risk.Predictive(VAR, risk.Bayesian(risk.Garch())), SERIES),
    "bayesian tail": estimated(risk.PeaksOverThreshold(VAR, tail=0.2, model=risk.Bayesian(risk.GPD)), CHANGES),
    "multivariate normal": lambda s: risk.fit(risk.MultivariateNormal, np.float32(TABLE * s)).estimate(of_book),
    "multivariate t": lambda s: risk.fit(risk.MultivariateT, np.float32(TABLE * s)).estimate(of_book),
    "copula": lambda s: risk.fit(risk.Copula, np.float32(TABLE * s)).estimate(first_quantile),
    "records": lambda s: risk.fit(
        risk.Gamma, np.float32(np.minimum(CLAIMS, 3) * s), covariates={"rate": TREND}, censored=CLAIMS > 3
    ).estimate(ES, at={"x0": 0.5}),
    "total": lambda s: risk.from_fits(
        total, risk.fit(risk.Poisson, [9, 12, 7]), risk.fit(risk.LogNormal, np.float32(CLAIMS * s)), interval="delta"
    ),
    "contributions": lambda s: risk.contributions(ES, np.float32(TABLE * s), [0.5, 0.5], stderr=True),
    "monte carlo": lambda s: risk.monte_carlo(
        ES, jnp.sum, risk.MultivariateT(5.0, 0.0, np.array([[1, 0.5], [0.5, 2]]) * s * s), key=KEY, scenarios=4096
    ),
    "likelihood ratios": lambda s: risk.Empirical(ES)(
        np.float32(CLAIMS * s), likelihood_ratios=np.float32(1 / (1 + CLAIMS))
    ),
    "delta method": lambda s: risk.delta_method(lambda rate: 4.6 / rate[0], [1 / s], [[0.01 / s / s]]),
}
RANDOM = (
    "bayesian",
    "bayesian garch",
    "bayesian tail",
    "dynamic student",
    "monte carlo",
)  # rounding changes their draws
BY_LIKELIHOOD = (*(family.__name__ for family in SAMPLES), "sandwich", "peaks by likelihood", "garch", "records")
# The exponents between which these must work. Their parameters or derivatives hold high powers of the unit.
NARROWER = {"aparch": (-7, 7), "own volatility": (-6.5, 7)}


def figures(estimate, s):
    return np.array([estimate.value, estimate.stderr, *estimate.interval(0.95)], float) / s


def each(estimates):
    return estimates.values() if isinstance(estimates, dict) else [estimates]


@pytest.mark.parametrize(
    "name", [name if "conjugate" in name else pytest.param(name, marks=pytest.mark.exhaustive) for name in CALLS]
)
@settings(max_examples=6)
@given(exponent=st.floats(-15, 15))
@example(exponent=-15)
@example(exponent=-12.002)  # r* underflows for the GPD, while its profile is still found
@example(exponent=-12)
@example(exponent=-8.2)
@example(exponent=-5)
@example(exponent=7)
@example(exponent=9)
@example(exponent=9.9)
@example(exponent=13)
@example(exponent=15)
def test_results_follow_the_unit(name, exponent):
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        s = 10.0**exponent
        for plain, scaled in zip(each(CALLS[name](1.0)), each(CALLS[name](s)), strict=True):
            # r* has its note well before it goes wrong, so up to 1e10 its figures are checked in spite of one.
            is_cautioned = name in BY_LIKELIHOOD and exponent <= 10 and np.max(scaled.stderr) > 3e10
            if "rescale the data" in scaled.reason + scaled.note and not is_cautioned:
                lowest, highest = NARROWER.get(name, (-10, 10) if name in BY_LIKELIHOOD else (-14.5, 14.5))
                assert not lowest <= exponent <= highest
                continue
            expected, found = figures(plain, 1), figures(scaled, s)
            assert np.all(plain.ok) and np.isfinite(expected[:2]).all()
            assert scaled.reason == plain.reason
            assert scaled.note == plain.note or (is_cautioned and "may be off" in scaled.note)
            share = 0.5 if name in RANDOM else 0.02
            assert_allclose(found, expected, 0, (4 if name == "monte carlo" else share) * expected[1].max())


@pytest.mark.exhaustive
@pytest.mark.parametrize("s", [1e-15, 1e9, 1e15])
def test_the_errors_of_a_joint_law_follow_the_unit(s, float32):
    plain, scaled = (risk.fit(risk.MultivariateT, np.float32(TABLE * unit)).stderr for unit in (1, s))
    for name, power in {"df": 0, "loc": 1, "scale": 2}.items():
        assert_allclose(np.asarray(scaled[name], float) / s**power, plain[name], 0.01)


@pytest.mark.exhaustive
def test_a_users_model_of_the_log_variance_finds_its_maximum_for_small_losses():
    """Its intercept is far below zero there, as for changes over a minute."""
    scales = 10.0 ** np.arange(-9, 9.5, 0.5)
    fit = Exponential().fit(SERIES[:, None] * scales)
    assert_allclose(fit.loglik + len(SERIES) * np.log(scales), fit.loglik[scales == 1].item(), atol=1e-3)


def crash(size):
    table = stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], seed=0).rvs(2000)
    table[100] = size, -0.2 * size
    return table


@pytest.mark.parametrize("size", [-25.0, 100.0])
def test_a_gaussian_copula_on_normal_marginals_is_the_normal_law_on_a_crash_day(size, precision):
    table = crash(size).astype(precision)
    fit = risk.fit(risk.Copula, table, marginals=risk.Normal, fixed={"df": None})
    exact = stats.multivariate_normal(table.mean(0), np.cov(table.T, ddof=0))
    assert_allclose(fit.params["correlation"], np.corrcoef(table.T), atol=2e-4)
    assert_allclose(fit.loglik, exact.logpdf(table).sum(), atol=0.02)


@pytest.mark.exhaustive
@pytest.mark.parametrize("df", [6.0, 40.0, 900.0])
def test_a_student_copula_in_the_far_tails(df, precision):
    x, matrix = np.array([[9.5, 1.0], [-14.0, -11.0], [0.5, 18.0], [2.0, 1.0]]), [[1, 0.5], [0.5, 1]]
    y = np.sign(x) * stats.t.isf(stats.norm.sf(np.abs(x)), df)
    exact = stats.multivariate_t([0, 0], matrix, df).logpdf(y) + (stats.norm.logpdf(x) - stats.t.logpdf(y, df)).sum(1)
    assert_allclose(risk.Copula(risk.Normal(), matrix, df).log_prob(x.astype(precision)), exact, 1e-4)
