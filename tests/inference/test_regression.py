"""Covariates of classes, exposures, and parameters that end at a limit; against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import jaxrisk as risk


@pytest.fixture
def claims(rng):
    zone, age = rng.choice([1, 2, 12], 240), rng.uniform(20, 70, 240)
    size = np.exp(7 + np.select([zone == 2, zone == 12], [2.0, 0.3]) + 0.01 * age + 0.5 * rng.normal(size=240))
    years = rng.uniform(0.5, 40, 240)
    return pd.DataFrame({"zone": zone, "age": age, "size": size, "years": years, "count": rng.poisson(0.2 * years)})


SPELLINGS = {
    "categorical": lambda zone: zone.astype(pd.CategoricalDtype([1, 2, 7, 12])),
    "text": lambda zone: zone.astype(str),
    "list": lambda zone: list(map(str, zone)),
    "shuffled": lambda zone: zone.astype("category").sample(frac=1, random_state=0),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_class_has_a_level_of_its_own(spelling, claims):
    covariates = {"mu": {"zone": SPELLINGS[spelling](claims.zone), "age": claims.age}}
    fit, peer = (
        risk.fit(risk.LogNormal, claims["size"], covariates=covariates),
        smf.ols("np.log(size) ~ C(zone) + age", claims).fit(),
    )
    assert_allclose([fit.params["mu:zone[2]"], fit.params["mu:zone[12]"]], peer.params.iloc[1:3], 1e-6)
    assert_allclose(fit.stderr["mu:zone[12]"], peer.bse.iloc[2] * (236 / 240) ** 0.5, 1e-5)
    at = pd.DataFrame({"zone": [12, 1], "age": 40.0})
    assert_allclose(fit.law_at(at).mu, peer.predict(at))
    assert_allclose(fit.law_at({"zone": "12", "age": 40}).mu, peer.predict(at)[0])
    with pytest.raises(ValueError, match="'zone' has no class '7'"):
        fit.law_at({"zone": 7, "age": 40})


def test_classes_that_are_missing_or_too_many(claims):
    zone = claims.zone.astype(str).where(claims.index != 5)
    with pytest.raises(ValueError, match="zone.* at row 5"):
        risk.fit(risk.LogNormal, claims["size"], covariates={"mu": zone})
    assert risk.fit(risk.LogNormal, claims["size"], covariates={"mu": zone}, nan_policy="omit").n == 239
    with pytest.raises(ValueError, match="'age' has 240 classes, and the limit is 100"):
        risk.fit(risk.LogNormal, claims["size"], covariates={"mu": claims.age.astype(str)})


@pytest.mark.parametrize("unit", [1.0, 1e7])
def test_a_rate_for_each_unit_of_exposure(unit, claims, precision):
    fit = risk.fit(risk.Poisson, claims["count"], exposure=claims.years * unit)
    rate = claims["count"].sum() / claims.years.sum()
    assert_allclose(
        [fit.law.rate, fit.stderr["rate"]], rate / unit * np.array([1, claims["count"].sum() ** -0.5]), 1e-3
    )
    assert_allclose(fit.loglik, stats.poisson.logpmf(claims["count"], rate * claims.years).sum(), 1e-5)


@pytest.mark.exhaustive
def test_exposure_with_classes_and_overdispersion(claims, rng):
    claims["count"] = rng.poisson(0.2 * claims.years * (1 + (claims.zone == 2)) * rng.gamma(3, 1 / 3, 240))
    zone = claims.zone.astype("category")
    fit = risk.fit(risk.NegativeBinomial, claims["count"], covariates={"mu": zone}, exposure=claims.years)
    design = sm.add_constant(pd.get_dummies(zone, drop_first=True, dtype=float))
    peer = sm.NegativeBinomial(claims["count"], design, exposure=claims.years).fit(method="newton", disp=False)
    found = [np.log(fit.params["mu"]), fit.params["mu:zone[2]"], fit.params["mu:zone[12]"], 1 / fit.params["size"]]
    assert_allclose([*found, fit.loglik], [*peer.params, peer.llf], 1e-5)


def test_an_exposure_that_makes_no_sense(claims):
    with pytest.raises(ValueError, match="exposure holds 0 at row 3"):
        risk.fit(risk.Poisson, claims["count"], exposure=claims.years.where(claims.index != 3, 0))
    with pytest.raises(TypeError, match="Gamma is neither"):
        risk.fit(risk.Gamma, claims["size"], exposure=claims.years)


@pytest.mark.exhaustive
def test_a_class_that_is_all_censored_is_named(rng, precision):
    plant = np.arange(200) < 20
    x = np.where(plant, 15, np.minimum(8 * rng.weibull(1.5, 200), 15)).astype(precision)
    fit = risk.fit(risk.Weibull, x, covariates={"scale": {"plant": plant}}, censored=x == 15)
    estimate = fit.estimate(risk.VaR(0.99), at={"plant": 1}, interval="delta")
    for note in (fit.note, estimate.note, fit.to_pandas().note[0]):
        assert "runs to infinity" in note and note.endswith("(this concerns scale:plant)")


def test_a_class_without_claims_is_named_and_a_rare_event_is_not(claims, rng, precision):
    zone = claims.zone.astype("category")
    fit = risk.fit(risk.Poisson, claims["count"].where(claims.zone != 12, 0), covariates={"rate": zone})
    assert (fit.note + fit.reason).endswith("(this concerns rate:zone[12])")
    assert not risk.fit(risk.Poisson, claims["count"], covariates={"rate": zone}).note
    assert not risk.fit(risk.Poisson, np.arange(60_000) < 3, exposure=np.ones(60_000)).note


def test_a_parameter_on_a_bound_is_named(rng):
    x = np.c_[rng.uniform(size=300), rng.standard_t(3, 300)]
    fit = risk.fit(risk.StudentT, x)
    assert fit.note.endswith("(this concerns df)") and list(fit.to_pandas().note) == [fit.note, ""]
    assert fit.estimate(risk.VaR(0.9), interval="delta").note == fit.note


@pytest.mark.exhaustive
def test_a_volatility_parameter_on_its_bound_is_named_and_every_parameter_has_an_error(rng):
    x = rng.uniform(-1, 1, 500) * np.repeat([1.0, 3.0, 1.0, 2.0], 125)
    estimate = risk.Filtered(risk.VaR(0.99), risk.Garch(innovations="student"), parametric=True)(x)
    assert "(this concerns df)" in estimate.note and "(this concerns df)" in estimate.fit.note
    assert list(estimate.fit.stderr) == list(estimate.fit.params) and estimate.fit.stderr["gamma"] == 0


def premium(counts, sizes):
    return counts.mean() * sizes.mean()


def reserve(counts, sizes):
    return counts.quantile(0.9) * sizes.mean()


def test_notes_of_steps_and_of_truncation(claims):
    counts, sizes = risk.fit(risk.Poisson, [1, 0, 2, 1]), risk.fit(risk.Exponential, claims["size"])
    found = risk.from_fits({"premium": premium, "reserve": reserve}, counts, sizes, interval="delta")
    assert not found["premium"].note and "whole steps" in found["reserve"].note
    assert "whole steps" in risk.PlugIn(lambda law: 2 * risk.VaR(0.9)(law), risk.Poisson)([1, 0, 2, 1]).note
    truncated = risk.fit(risk.Exponential, claims["size"], truncated_below=100.0)
    assert "must be scaled up" in risk.from_fits(premium, counts, truncated, interval="delta").note
