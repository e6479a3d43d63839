import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import FAMILIES, UsersWeibull, central_difference, law_and_peer
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxrisk as risk

TAILS = np.array([1e-6, 1e-3, 0.05, 0.5, 0.9, 0.999])


@pytest.mark.parametrize("name", FAMILIES)
def test_family_matches_scipy(name, precision):
    law, peer = law_and_peer(name)
    tolerance = 1e-9 if precision is np.float64 else 2e-4
    x = peer.isf(TAILS).astype(precision)
    got = jax.jit(lambda law, x: (law.isf(TAILS), law.log_prob(x), law.cdf(x), law.sf(x), law.mean(), law.variance()))(
        law, x
    )
    x = x.astype(float)
    for ours, theirs in zip(got, (x, peer.logpdf(x), peer.cdf(x), peer.sf(x), peer.mean(), peer.var()), strict=True):
        assert ours.dtype == precision
        assert_allclose(ours, theirs, tolerance)


@pytest.mark.parametrize("name", FAMILIES)
def test_samples_follow_the_law_far_into_the_tail(name, precision, key):
    law, peer = law_and_peer(name)
    size = 100_000 if name == "weibull" else 2_000_000
    draws = np.asarray(law.sample(key, size))
    tails = np.array([1, 0.999, 0.9, 0.7, 0.5, 0.3, 0.1, 0.01, 1e-3, 1e-4, 20 / size / 2.5, 0])
    counts = np.histogram(draws, np.concatenate([[-np.inf], peer.isf(tails[1:-1]), [np.inf]]))[0]
    assert stats.chisquare(counts, -size * np.diff(tails)).pvalue > 1e-4
    ranks = stats.rankdata(draws[:100_000])
    for values in (ranks, np.abs(ranks - ranks.mean())):  # neighbours share a cipher block or a Box-Muller radius
        assert abs(np.corrcoef(values[::2], values[1::2])[0, 1]) < 4 / np.sqrt(50_000)


@pytest.mark.parametrize(
    "law, peer", [(lambda: risk.Gamma(0.2, 1.0), stats.gamma(0.2)), (lambda: risk.StudentT(0.7), stats.t(0.7))]
)
def test_samples_with_small_shapes(law, peer, key):
    assert stats.kstest(law().sample(key, 200_000), peer.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    "name, peer", [("gamma", lambda p: stats.gamma(p[0], scale=1 / p[1])), ("student", lambda p: stats.t(*p))]
)
def test_cdf_and_quantile_differentiate_in_every_parameter(name, peer):
    family, point, _ = FAMILIES[name]
    ours = jax.jit(jax.jacrev(lambda p: jnp.stack([family(*p).cdf(1.0), family(*p).quantile(0.999999)])))(
        jnp.array(point)
    )
    assert_allclose(
        ours.T, central_difference(lambda p: np.array([peer(p).cdf(1.0), peer(p).ppf(0.999999)]), point), 1e-6, 1e-9
    )


@pytest.mark.exhaustive
def test_gamma_samples_differentiate_in_the_shape(key):
    slopes = jax.jacfwd(lambda shape: risk.Gamma(shape, 2.0).sample(key, 50_000))(1.5)
    assert abs(slopes.mean() - 0.5) < 4 * slopes.std() / np.sqrt(50_000)


@pytest.mark.parametrize(
    "family, peer", [(risk.GEV, lambda s: stats.genextreme(-s, 1, 2)), (risk.GPD, lambda s: stats.genpareto(s, 1, 2))]
)
def test_shape_passes_smoothly_through_zero(family, peer):
    def figures(shape):
        law = family(1.0, 2.0, shape)
        return jnp.stack([law.log_prob(5.0), law.sf(5.0), law.quantile(0.999999), law.mean(), law.variance()])

    def exact(shape):
        law = peer(shape[0])
        return np.array([law.logpdf(5.0), law.sf(5.0), law.ppf(0.999999), law.mean(), law.var()])

    values, slopes = jax.jit(jax.vmap(lambda s: (figures(s), jax.jacrev(figures)(s))))(jnp.array([0, 1e-12, -1e-9]))
    assert_allclose(values, [exact([0])] * 3, 1e-7)
    assert_allclose(slopes, central_difference(exact, [0], 1e-3).repeat(3, 0), 2e-4, 1e-5)  # the difference's own error


def test_outside_the_support_and_at_its_ends():
    law = risk.GPD(1.0, 2.0, -0.5)
    x = np.array([-np.inf, 0.0, 6.0, np.inf, np.nan])
    assert_array_equal(law.cdf(x), [0, 0, 1, 1, np.nan])
    assert_array_equal(law.log_prob(x), [-np.inf] * 4 + [np.nan])
    assert_array_equal(law.quantile([0.0, 1.0]), [1, 5])
    assert risk.Exponential(2.0).log_prob(0.0) == pytest.approx(np.log(2))


def test_affine_images(key):
    law, peer = 3.0 - 2.0 * risk.Gumbel(1.0, 2.0), stats.gumbel_l(1.0, 4.0)
    x = peer.isf(TAILS)
    assert_allclose([law.isf(TAILS), law.sf(x), law.log_prob(x)], [x, TAILS, peer.logpdf(x)], 1e-10)
    assert_allclose([law.mean(), law.variance()], peer.stats())
    assert stats.kstest(law.sample(key, 50_000), peer.cdf).pvalue > 1e-4
    either_sign = jax.vmap(lambda a: (a * risk.Exponential(1.0)).quantile(0.9))(jnp.array([2.0, -2.0, 0.0]))
    assert_allclose(either_sign, [-2 * np.log(0.1), 2 * np.log(0.9), np.nan])
    assert isinstance(np.array([1.0, 2.0]) * risk.Normal(), risk.Law)


@pytest.mark.parametrize("stacked", [False, True])
def test_mixtures(stacked, key):
    parts = (
        risk.Normal(jnp.array([0.0, 8.0]), jnp.array([1.0, 2.0])) if stacked else [risk.Normal(0, 1), risk.Normal(8, 2)]
    )
    law = risk.Mixture(parts, [9, 1])
    peer = stats.Mixture([stats.Normal(mu=0, sigma=1), stats.Normal(mu=8, sigma=2)], weights=[0.9, 0.1])
    x = law.isf(TAILS)
    assert_allclose([peer.ccdf(np.asarray(x)), law.log_prob(x)], [TAILS, peer.logpdf(np.asarray(x))], 1e-10)
    assert_allclose([law.mean(), law.variance()], [peer.mean(), peer.variance()])
    assert stats.kstest(law.sample(key, 50_000), peer.cdf).pvalue > 1e-4


def test_parameters_broadcast(key):
    law = risk.Normal(jnp.zeros((2, 1)), jnp.array([1.0, 2.0, 3.0]))
    assert law.mean().shape == law.quantile(0.9).shape == law.batch_shape == (2, 3)
    assert law.sample(key, (5,)).shape == (5, 2, 3)
    assert UsersWeibull(scale=2.0, shape=1.0).scale == 2


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: risk.Normal(0, -1), "scale of Normal must be positive"),
        (lambda: risk.Gamma(np.nan, 1), "shape"),
        (lambda: risk.Normal([0, 1], [1, 2, 3]), "broadcast"),
        (lambda: risk.Normal().quantile(95), "between 0 and 1"),
        (lambda: 0 * risk.Normal(), "zero"),
        (lambda: risk.Mixture([risk.Normal(), risk.Normal()], [1, -1]), "non-negative"),
    ],
)
def test_bad_parameters_raise(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_bad_traced_parameter_spoils_its_lane_alone():
    assert_array_equal(jax.vmap(lambda s: risk.Normal(0.0, s).cdf(0.0))(jnp.array([1.0, -1.0])), [0.5, np.nan])
