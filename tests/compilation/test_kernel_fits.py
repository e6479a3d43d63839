"""Fits and intervals run as kernels wherever they are called from, and agree with XLA's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from both_ways import built, compiled, left_to_xla, logged, needs_kernels, without_kernels
from families import UsersWeibull
from jax.scipy.special import gammainc, gammaln
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxrisk as risk
from jaxrisk.execution import chunks
from jaxrisk.reporting.status import status_and_caveats

pytestmark = [needs_kernels, pytest.mark.cpu]
VAR = risk.VaR(0.95)
LAWS = [
    risk.GEV(1.0, 2.0, 0.15),
    risk.StudentT(4.5, 1.0, 2.0),
    UsersWeibull(1.7, 2.0),
    *(
        pytest.param(law, marks=pytest.mark.exhaustive)
        for law in [
            risk.Burr(2.0, 3.0),
            risk.Exponential(0.7),
            risk.Gamma(2.5, 1.5),
            risk.GPD(1.0, 2.0, 0.2),
            risk.Gumbel(1.0, 2.0),
            risk.InverseGaussian(1.0, 2.0),
            risk.LogNormal(0.3, 0.6),
            risk.Lomax(3.0, 2.0),
            risk.Normal(1.0, 2.0),
            risk.SkewStudentT(5.0, 0.3),
            risk.Weibull(1.7, 2.0),
            risk.Poisson(4.0),
            risk.NegativeBinomial(4.0, 2.0),
        ]
    ),
]


def awkward_samples(law, dtype, sp500):
    """Columns of 60: sound ones, far from the unit scale, with ties, with outliers, real, and unusable."""
    with jax.enable_x64(True):
        x = np.array(law.sample(jax.random.key(0), (60, 26)), float)
    if not law.is_count:
        x[:, 8:12] *= [1e-9, 1e-3, 1e4, 1e9]
        x[:, 12], x[:, 13] = np.round(x[:, 12], 1), np.ceil(x[:, 13])
        x[:, 14], x[:, 15] = np.abs(sp500[2400:2460]), 100 + x[:, 15]
    x[:8, 16], x[:40, 17], x[1:, 18] = x[0, 16], x[0, 17], x[1, 18]
    x[0, 19], x[0, 20] = 10 * np.abs(x[:, 19]).max(), 1000 * np.abs(x[:, 20]).max()
    x[3, 21], x[3, 22], x[3, 23], x[3, 24], x[:, 25] = np.nan, np.inf, 0, -1, 2
    return x.astype(dtype)


def both_ways(fn, *args):
    """Under `jit`, where a bad column fails alone."""
    with without_kernels():
        plain = jax.jit(lambda *args: fn(*args))(*args)
    return compiled(fn, *args), plain


def same_verdict(one, other):
    """The same reason; and the same note, which a failed fit does not have."""
    same_reason, same_caveats = np.equal(status_and_caveats(one), status_and_caveats(other))
    return same_reason & (same_caveats | ~np.asarray(one.ok))


def assert_same_estimates(ours, theirs, dtype, in_double=None):
    """Each search stops within its tolerance, so they agree to a small share of the standard error.

    On a flat likelihood XLA's float32 sums may stop the search anywhere. The judge is then XLA's result `in_double`,
    but for its words: in float32 a bound cannot be told from a point far out on the way to it.
    """
    kept, share = same_verdict(ours, theirs), 1e-5 if dtype == np.float64 else 2e-2
    if not kept.all():
        assert dtype == np.float32 and in_double is not None
        assert_array_equal(ours.ok[~kept], in_double.ok[~kept])
        for name, tolerance in (("value", 1e-3), ("stderr", share)):
            assert_allclose(getattr(ours, name)[~kept], np.asarray(getattr(in_double, name))[~kept], tolerance)
    unit = np.where(np.isfinite(theirs.stderr) & (theirs.stderr > 0), theirs.stderr, 1)
    assert_allclose((ours.value / unit)[kept], (theirs.value / unit)[kept], share**2, share)
    assert_allclose(ours.stderr[kept], theirs.stderr[kept], share)
    for one, other in zip(ours.interval(), theirs.interval(), strict=True):
        assert_allclose((one / unit)[kept], (other / unit)[kept], 10 * share, 10 * share)
    assert theirs.ok[:8].sum() >= 7


def name_of(law):
    return type(law).__name__


@pytest.mark.parametrize("law", LAWS, ids=name_of)
def test_every_family_both_ways_on_awkward_samples(law, precision, sp500):
    estimator, x = risk.PlugIn(VAR, type(law)), awkward_samples(law, precision, sp500)
    with logged() as messages:
        ours, theirs = both_ways(estimator, x)
    assert built(messages) == ["family_fit", "measure_of_fit"]
    with jax.enable_x64(True), without_kernels():
        in_double = None if same_verdict(ours, theirs).all() else jax.jit(estimator)(x.astype(float))
    assert_same_estimates(ours, theirs, precision, in_double)


@pytest.mark.exhaustive
@pytest.mark.parametrize("law", LAWS, ids=name_of)
def test_every_familys_interval_both_ways(law, sp500):
    with logged() as messages:
        ours, theirs = both_ways(risk.PlugIn(VAR, type(law), interval="best"), awkward_samples(law, np.float64, sp500))
    assert "interval_end" in built(messages)
    assert_same_estimates(ours, theirs, np.float64)


OTHERS = {
    "tail": risk.PeaksOverThreshold(risk.ES(0.95), tail=0.4),
    "tail-rstar": risk.PeaksOverThreshold(VAR, threshold=0.5, interval="rstar"),
    "profile": risk.PlugIn(risk.ES(0.95), risk.GEV, interval="profile"),
    "moments": risk.PlugIn(VAR, risk.GEV, "moments"),
    "sandwich": risk.PlugIn(VAR, risk.GEV, covariance="sandwich", fixed={"shape": 0.1}),
    "gaps and weights": lambda x: risk.PlugIn(VAR, risk.GEV)(x, nan_policy="omit", weights=np.linspace(0, 2, 60)),
    "records": lambda x: risk.fit(risk.Gumbel, x, covariates={"loc": np.arange(60.0)}, censored=x > 7).estimate(
        VAR, at={"x0": 10.0}, interval="profile"
    ),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", OTHERS)
def test_other_fits_both_ways(name, precision, sp500):
    x = awkward_samples(LAWS[0], precision, sp500)
    with logged() as messages:
        ours = compiled(OTHERS[name], x)
    assert built(messages) and not left_to_xla(messages)
    with without_kernels():
        assert_same_estimates(ours, jax.jit(lambda x: OTHERS[name](x))(x), precision)


def test_a_study_builds_each_kernel_once(key):
    def study(tail, sizes):
        estimators = {"tail": risk.PeaksOverThreshold(VAR, tail=tail), "fit": risk.PlugIn(VAR, risk.Gumbel)}
        return risk.replicate(estimators, risk.Gumbel(), n=sizes, replications=20, key=key)

    with logged() as messages:
        study(0.2, [50, 90]), study(0.3, 70)
    assert built(messages) == [
        "family_fit",
        "measure_of_fit",
        "measure_of_fit",
        "order_statistic",
        "stream_of",
        "tail_fit",
    ]
    assert not left_to_xla(messages)


def test_rolling_and_the_bootstrap_run_on_kernels(key, sp500):
    estimator, x = risk.PlugIn(VAR, risk.Gumbel), sp500.to_numpy()[:130]
    for call in (lambda: risk.rolling(estimator, x, window=100), lambda: risk.Bootstrap(estimator)(x, key=key)):
        with logged() as messages:
            call()
        assert "family_fit" in built(messages) and not left_to_xla(messages)


def test_under_grad_the_search_is_still_a_kernel(rng):
    def scale(x):
        return risk.fit(risk.Gumbel, x).law.scale

    x, step = rng.gumbel(size=30), 1e-5 * np.eye(30)[4]
    slope = (stats.gumbel_r.fit(x + step)[1] - stats.gumbel_r.fit(x - step)[1]) / 2e-5
    assert_allclose(compiled(jax.grad(scale), x)[4], slope, 1e-6)


def test_a_result_depends_on_neither_its_neighbours_nor_the_chunk_nor_the_threads(precision, key, sp500, monkeypatch):
    estimator = risk.PlugIn(risk.ES(0.95), risk.StudentT)
    x, order = awkward_samples(LAWS[1], precision, sp500), np.random.default_rng(0).permutation(26)
    together, shuffled, few = (jax.jit(estimator)(part) for part in (x, x[:, order], x[:, :1]))
    for name in ("value", "stderr"):
        assert_array_equal(getattr(together, name)[order], getattr(shuffled, name))
        assert_array_equal(getattr(together, name)[:1], getattr(few, name))

    def values(chunk, cores):
        monkeypatch.setattr(chunks.platform, "cores", lambda: cores)
        table = risk.Scenarios(sp500.to_numpy(precision))  # its draws are looked up, and so have no rounding
        return risk.replicate(estimator, table, n=80, replications=70, key=key, chunk=chunk, truth=0.0).values

    assert_array_equal(values(3, 1)["estimate"], values(32, 2)["estimate"])


class OwnGamma(risk.Law):
    """The compiler knows log Γ and its derivatives, but not the incomplete gamma function."""

    constraints = {"shape": "positive", "scale": "scale"}

    def support(self):
        return 0.0, jnp.inf

    def log_prob(self, x):
        return (self.shape - 1) * jnp.log(x / self.scale) - x / self.scale - gammaln(self.shape) - jnp.log(self.scale)

    def cdf(self, x):
        return gammainc(self.shape, x / self.scale)


def test_an_unknown_operation_keeps_only_its_own_part_on_xla(rng):
    x = rng.gamma(2.5, 3, 80)
    with logged() as messages:
        law = risk.fit(OwnGamma, x).law
    assert built(messages) == ["newton_search"] and "fit_one runs on XLA: it holds the operation igamma" in messages
    assert_allclose([law.shape, law.scale], stats.gamma.fit(x, floc=0)[::2], 1e-7)


def test_a_long_sample_and_long_columns(precision, rng):
    x = rng.gumbel(1, 2, (70_001, 2)).astype(precision)
    expected = np.transpose([stats.gumbel_r.fit(column.astype(float)) for column in x.T])
    for law, wanted in [(risk.fit(risk.Gumbel, x).law, expected), (risk.fit(risk.Gumbel, x[:, 0]).law, expected[:, 0])]:
        assert_allclose([law.loc, law.scale], wanted, 1e-9 if precision == np.float64 else 2e-6)
