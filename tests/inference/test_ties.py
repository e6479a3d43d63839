"""A fit never passes with a scale that has collapsed onto ties, and every failure of a fit names its cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrisk as risk
from jaxrisk.reporting.status import Caveat, Status, note_of, reason_of, status_and_caveats
from jaxrisk.results.estimate import estimate_of

VAR = risk.VaR(0.99)
SHARES = np.array([0.0, 0.1, 0.2, 0.5, 0.6, 0.7, 0.8, 0.9])  # the first two leave every fit sound
DAYS = 400
exhaustive = pytest.mark.exhaustive


class Cauchy(risk.Law):
    constraints = {"loc": "location", "scale": "scale"}

    def log_prob(self, x):
        return -jnp.log(jnp.pi * self.scale) - jnp.log1p(((x - self.loc) / self.scale) ** 2)

    def cdf(self, x):
        return 0.5 + jnp.arctan((x - self.loc) / self.scale) / jnp.pi


def thinly_traded(rng, tie=0.0, fold=lambda x: x):
    return np.where(np.arange(DAYS)[:, None] < SHARES * DAYS, tie, fold(0.01 * rng.standard_t(4, (DAYS, len(SHARES)))))


def lanes(estimate):
    return [
        estimate_of(*fields)
        for fields in zip(estimate.value, estimate.stderr, *status_and_caveats(estimate), strict=True)
    ]


def assert_collapses_are_named(estimate):
    reasons = [lane.reason for lane in lanes(estimate)]
    assert reasons[:2] == ["", ""] and reasons[2] in ("", reason_of(Status.TIES))
    assert set(reasons[3:]) == {reason_of(Status.TIES)} and np.isnan(estimate.value[3:]).all()


@pytest.mark.exhaustive
def test_a_users_family_with_half_its_sample_tied(precision, rng):
    """At one half, Cauchy's likelihood is flat as the scale vanishes, so the search converges."""
    assert_collapses_are_named(risk.PlugIn(VAR, Cauchy)(thinly_traded(rng).astype(precision), stderr=False))


@exhaustive
@pytest.mark.parametrize("family", [risk.StudentT, risk.GEV, risk.GPD, risk.Lomax])
def test_families_on_ties(family, precision, rng):
    losses = thinly_traded(rng) if family is risk.StudentT else thinly_traded(rng, fold=np.abs)
    assert_collapses_are_named(risk.PlugIn(VAR, family)(losses.astype(precision), stderr=False))


@exhaustive
def test_rounded_data_keep_their_fit(rng):
    losses = np.round(rng.standard_t(4, (DAYS, len(SHARES))) * np.geomspace(1.5, 20, len(SHARES)))
    estimate = risk.PlugIn(VAR, risk.StudentT)(losses, stderr=False)
    assert estimate.ok.all()
    np.testing.assert_allclose(estimate.value[0], stats.t.ppf(0.99, *stats.t.fit(losses[:, 0])), 1e-3)


@exhaustive
def test_peaks_that_rounding_has_lifted_above_the_threshold(precision, rng):
    """A tick of 0.01 comes out of a difference of prices as many numbers close to it."""
    prices = rng.uniform(1, 100, (DAYS, 1)).round(2).astype(precision)
    losses = thinly_traded(rng, (prices + precision(0.01)) - prices, lambda x: 0.02 + 10 * np.abs(x)).astype(precision)
    estimate = risk.PeaksOverThreshold(VAR, threshold=0.01)(losses, stderr=False)
    assert estimate.ok[0] and all("ties" in lane.reason for lane in lanes(estimate)[4:])


@exhaustive
def test_a_posterior_on_ties(key, rng):
    assert_collapses_are_named(
        risk.Predictive(VAR, risk.Bayesian(risk.StudentT))(thinly_traded(rng), key, stderr=False)
    )


@exhaustive
def test_a_dynamic_factor_on_ties(key, rng):
    levels = np.apply_along_axis(rng.permutation, 0, thinly_traded(rng)).cumsum(0)[:, None]
    estimator = risk.Revalued(VAR, jnp.sum, risk.factors.DynamicStudentT(), changes="absolute")
    estimate = estimator(levels, key, stderr=False)
    assert estimate.ok[:3].all() and all("ties" in lane.reason for lane in lanes(estimate)[4:])


@pytest.mark.parametrize(
    "estimator",
    [
        risk.PlugIn(VAR, risk.LogNormal),
        pytest.param(risk.PlugIn(VAR, risk.Gamma), marks=exhaustive),
        pytest.param(risk.Predictive(VAR, risk.Bayesian(risk.LogNormal)), marks=exhaustive),
    ],
    ids=["lognormal", "gamma", "bayesian"],
)
def test_each_fault_of_a_traced_sample_is_told_apart(estimator, key, rng):
    losses = rng.lognormal(size=(50, 7))
    losses[0, 1:6], losses[:, 6] = [np.nan, np.inf, -np.inf, 0.0, -1.0], 2.0
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        estimate = jax.jit(lambda x: estimator(x, key, stderr=False))(losses)
    causes = ["OK", "HOLDS_NAN", "HOLDS_INF", "HOLDS_INF", "OUTSIDE_SUPPORT", "OUTSIDE_SUPPORT", "CONSTANT"]
    assert [lane.reason for lane in lanes(estimate)] == [reason_of(Status[cause]) for cause in causes]


def test_a_halt_in_the_windows_of_max_mean(rng):
    losses = rng.normal(size=130)
    losses[0], losses[60:95], losses[120] = np.nan, 0.0, np.inf
    forecast = risk.rolling(risk.MaxMean(VAR, 10), losses, 30)
    causes = [Status.HOLDS_NAN, Status.OK, Status.CONSTANT, Status.HOLDS_INF]
    assert forecast.reason[[30, 31, 92, 121]].tolist() == list(map(reason_of, causes))
    assert forecast.note[[69, 70]].tolist() == ["", note_of(Caveat.ON_BOUND)]


@exhaustive
def test_a_missing_or_too_small_error_has_a_note(float32, rng):
    losses = np.c_[rng.standard_t(4, DAYS), rng.uniform(size=DAYS), 1e20 * rng.standard_t(4, DAYS)]
    estimate = risk.PlugIn(VAR, risk.StudentT)(losses)
    assert estimate.ok.all() and np.isnan(estimate.stderr).tolist() == [False, False, True]
    assert [lane.note for lane in lanes(estimate)] == ["", note_of(Caveat.ON_BOUND), note_of(Caveat.BEYOND_FLOAT32)]


def test_a_halt_takes_a_forgetful_covariance_to_zero(rng):
    moves = rng.normal(size=(DAYS, 1, 4))
    moves[-100:, 0, 1], moves[5, 0, 2], moves[:, 0, 3] = 0.0, np.nan, 0.0
    model = risk.factors.PlugInNormal(0.94)
    estimator = risk.Revalued(VAR, jnp.sum, model, changes="absolute", approximation="delta")
    estimate = jax.jit(lambda x: estimator(x, stderr=False))(moves.cumsum(0))
    causes = [Status.OK, Status.TIES, Status.HOLDS_NAN, Status.SINGULAR_FACTORS]
    assert [lane.reason for lane in lanes(estimate)] == list(map(reason_of, causes))
