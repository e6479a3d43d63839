"""EGARCH, APARCH, the AR(1) mean and the skewed Student law, against arch."""

import jax
import numpy as np
import pytest
from arch import arch_model
from arch.univariate import SkewStudent
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxrisk as risk

# Each model, and arch's settings for it. arch is given the losses too, so only its gamma of APARCH has the other sign.
MODELS = {
    "egarch": (risk.Egarch(mean="ar1"), {"vol": "EGARCH", "o": 1, "mean": "AR", "lags": 1}),
    "aparch": (risk.Aparch(innovations="student"), {"vol": "APARCH", "o": 1, "dist": "t"}),
    "skewed": (risk.Garch(innovations="skew-student", mean="ar1"), {"dist": "skewt", "mean": "AR", "lags": 1}),
}


@pytest.fixture(scope="module")
def losses():
    """NASDAQ's, on which no parameter ends on its bound."""
    from arch.data import nasdaq

    return -100 * np.log(nasdaq.load()["Adj Close"]).diff().to_numpy()[1:2001]


def in_arch(name, fit, x):
    """arch's model of the same days, the fit's parameters in its terms, and its presample variance."""
    p = {key: float(value) for key, value in fit.params.items()}
    phi, square = p.get("phi", 0), np.mean((x - p["mu"]) ** 2)
    mean = [p["mu"] * (1 - phi), phi][: 1 + ("phi" in p)]
    own = {
        "egarch": "omega alpha gamma beta",
        "aparch": "omega alpha gamma beta delta df",
        "skewed": "omega alpha beta df skew",
    }
    rest = [-p[key] if (name, key) == ("aparch", "gamma") else p[key] for key in own[name].split()]
    peer = arch_model(np.append([x.mean()] * ("phi" in p), x), rescale=False, **MODELS[name][1])
    return peer, np.array(mean + rest), (1 - phi**2) * square


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", MODELS)
def test_likelihood_maximum_errors_and_forecasts_are_archs(name, losses, key):
    model = MODELS[name][0]
    estimate = risk.Filtered(risk.VaR(0.99), model, parametric=True, interval="delta")(losses)
    peer, params, backcast = in_arch(name, fit := estimate.fit, losses)
    best = peer.fit(disp="off", backcast=backcast, cov_type="classic", tol=1e-10)
    assert fit.ok and not fit.note and best.loglikelihood - 0.01 < fit.loglik < best.loglikelihood + 0.01
    assert np.all(np.abs(params - best.params) < 0.05 * best.std_err)
    assert_allclose([fit.stderr["alpha"], fit.stderr["beta"]], best.std_err[["alpha[1]", "beta[1]"]], 0.03)

    fixed = peer.fix(params)  # with arch's own backcast, which the later days have forgotten
    assert_allclose(fit.volatility[-100:], fixed.conditional_volatility[-100:], 1e-6)
    ahead = fixed.forecast(horizon=1)
    shape = params[len(params) - peer.distribution.num_params :]
    var = ahead.mean.iloc[-1, 0] + ahead.variance.iloc[-1, 0] ** 0.5 * peer.distribution.ppf(0.99, shape)
    assert estimate.value == pytest.approx(float(var), 1e-6)

    peer.distribution = type(peer.distribution)(seed=0)
    sums = peer.fix(params).forecast(horizon=10, method="simulation", simulations=100_000).simulations.values[-1].sum(1)
    later = risk.Filtered(risk.VaR(0.99), model, parametric=True, horizon=10, scenarios=100_000)(
        losses, key, stderr=False
    )
    assert abs(np.mean(sums > later.value) - 0.01) < 4 * np.sqrt(2 * 0.0099 / 100_000)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", MODELS)
def test_a_fitted_process_gives_its_parameters_back_in_float32_and_in_decimals(name, losses, key, float32):
    model = MODELS[name][0]
    fit = model.fit(losses / 100)
    refits = model.fit(fit.process.sample(key, (2000, 24)))
    assert refits.ok.all()
    for parameter in {name for name, error in fit.stderr.items() if error != 0} - {"omega"}:
        found = np.asarray(refits.params[parameter])
        assert stats.binomtest(np.sum(found > fit.params[parameter]), 24).pvalue > 1e-4, parameter


def test_a_model_that_is_not_stationary_has_no_process(losses):
    with pytest.raises(ValueError, match="Ewma.* is not stationary at .* beta 0.94"):
        risk.Ewma().fit(losses).process  # noqa: B018


@pytest.mark.parametrize(
    "precision", [np.float64, pytest.param(np.float32, marks=pytest.mark.exhaustive)], indirect=True
)
def test_the_skewed_student_law_is_hansens(precision, key):
    law, peer, shape = risk.SkewStudentT(4.5, -0.3, 1.0, 2.0), SkewStudent(), [4.5, -0.3]
    p, tolerance = np.array([1e-4, 0.2, 0.6, 0.7, 0.999]), 1e-7 if precision is np.float64 else 3e-4
    mean, sd, z = float(law.mean()), float(law.variance()) ** 0.5, peer.ppf(p, shape)
    x = (mean + sd * z).astype(precision)
    found = jax.jit(lambda law, x: (law.quantile(p), law.cdf(x), law.log_prob(x), law.expected_excess(x)))(law, x)
    excess = [sd * integrate.quad(lambda u, c=c: peer.ppf(u, shape) - c, at, 1)[0] for at, c in zip(p, z, strict=True)]
    density = peer.loglikelihood(shape, z, np.ones(5), individual=True) - np.log(sd)
    for ours, theirs in zip(found, (x, p, density, excess), strict=True):
        assert_allclose(ours, theirs, tolerance)
    assert stats.kstest((law.sample(key, 200_000) - mean) / sd, lambda z: peer.cdf(z, shape)).pvalue > 1e-4


@pytest.mark.exhaustive
def test_the_skewed_student_law_is_fitted_and_its_draws_differentiate(key):
    truth = risk.SkewStudentT(4.5, -0.3, 1.0, 2.0)
    fit = risk.fit(risk.SkewStudentT, truth.sample(key, 20_000))
    assert all(abs(fit.params[name] - getattr(truth, name)) < 4 * fit.stderr[name] for name in fit.params)
    slopes = jax.jit(jax.jacfwd(lambda skew: risk.SkewStudentT(4.5, skew).sample(key, 20_000)))(0.3)
    assert abs(slopes.mean() - 2 * stats.t(4.5).expect(abs)) < 4 * stats.sem(slopes)


@pytest.mark.exhaustive
def test_a_drift_and_an_infinite_shortfall_are_pointed_out(rng, key):
    noise = rng.normal(size=(500, 20))  # with no clustering to fit, some fits find a drift
    with pytest.warns(UserWarning, match="settles at .* drift"):
        risk.Garch().fit(noise).process  # noqa: B018
    both, model = {"var": risk.VaR(0.99), "es": risk.ES(0.99)}, risk.Egarch(innovations="student")
    found = risk.Filtered(both, model, parametric=True, horizon=2, scenarios=100)(noise[:, 0], key, stderr=False)
    assert ["no finite mean" in part.note for part in found.values()] == [False, True]
