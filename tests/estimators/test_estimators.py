import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import FAMILIES, IN_SCIPY, SCIPY_FITS, UsersWeibull, central_difference, law_and_peer
from likelihood_reference import hessian
from numpy.testing import assert_allclose, assert_array_equal
from references import cases, exponential_spectrum, of_sample
from scipy import special, stats

import jaxrisk as risk


def parameters(law):
    return np.array(jax.tree.leaves(law))


def errors(estimate):
    return np.sqrt(np.diag(estimate.covariance))


def test_port_pirie(port_pirie, precision):
    gumbel = risk.PlugIn(risk.VaR(0.99), risk.Gumbel)(port_pirie)
    assert gumbel.ok and gumbel.value.dtype == precision
    assert_allclose(
        [*parameters(gumbel.law), *errors(gumbel), gumbel.value, gumbel.stderr],
        [3.86944, 0.19489, 0.02549, 0.01885, 4.76596, 0.09787],
        atol=1e-5,
    )
    assert_allclose(
        parameters(risk.PlugIn(risk.VaR(0.99), risk.GEV)(port_pirie).law), [3.8747, 0.1980, -0.0501], atol=1e-4
    )


@pytest.mark.parametrize("method", ["mle", "moments"])
def test_any_offset_or_unit_gives_the_same_fit(method, port_pirie):
    estimator = risk.PlugIn(risk.VaR(0.99), risk.Gumbel, method)
    base = estimator(port_pirie)
    for factor, shift in ((1, 1e6), (1e-12, 0), (1e15, 0)):
        moved = estimator(factor * port_pirie + shift)
        assert_allclose([(moved.value - shift) / factor, moved.stderr / factor], [base.value, base.stderr], 1e-8)


def test_a_float32_fit_of_shifted_data_loses_only_the_datas_own_digits(float32, rng):
    x = (1e6 + rng.gumbel(1, 2, 500)).astype(np.float32)
    loc, scale = stats.gumbel_r.fit(x.astype(float) - 1e6)
    law = risk.PlugIn(risk.VaR(0.99), risk.Gumbel)(x).law
    assert abs(float(law.loc) - 1e6 - loc) <= 0.0625 and abs(law.scale - scale) < 1e-4


@pytest.mark.parametrize("name", FAMILIES)
def test_maximum_likelihood_matches_scipy(name):
    x = FAMILIES[name][2].rvs(1000, random_state=0)
    estimate = risk.PlugIn(risk.VaR(0.99), FAMILIES[name][0])(x)
    assert estimate.ok
    assert_allclose(parameters(estimate.law), SCIPY_FITS[name](x), 1e-3)
    # The covariance is the inverse of SciPy's information, and the gradient that of SciPy's quantile.
    point, free = parameters(estimate.law), slice(name == "gpd", None)

    def peer(moved):
        return IN_SCIPY[name](*point[: free.start], *moved)

    covariance = np.linalg.inv(hessian(lambda moved: -peer(moved).logpdf(x).sum(), point[free]))
    slopes = central_difference(lambda moved: peer(moved).ppf(0.99), point[free])
    assert_allclose(estimate.covariance[free, free], covariance, 1e-3, 1e-7)
    assert_allclose(estimate.stderr, np.sqrt(slopes @ covariance @ slopes), 1e-3)


LIGHTER = {"lomax": (15.0, 2.0), "student": (12.0, 1.0, 2.0), "gev": (1.0, 2.0, -0.1), "lognormal": (0.3, 0.3)}


@pytest.mark.parametrize("name", cases(FAMILIES, slow=("gev", "weibull")))
def test_moments_are_matched(name, key):
    family, point, _ = FAMILIES[name]
    x = np.asarray(family(*LIGHTER.get(name, point)).sample(key, 5000))
    estimate = risk.PlugIn(
        lambda law: jnp.stack([law.mean(), law.variance()]), family, "moments", covariance="sandwich"
    )(x)
    assert estimate.ok.all()
    assert_allclose([estimate.value[0], estimate.stderr[0]], [x.mean(), stats.sem(x, ddof=0)], 1e-6)
    if name != "exponential":
        assert_allclose(
            [estimate.value[1], estimate.stderr[1]], [x.var(), stats.sem((x - x.mean()) ** 2, ddof=0)], 1e-6
        )


def test_the_gumbel_papers_gradient_and_covariance(rng):
    x = rng.normal(size=100)
    x = (x - x.mean()) / x.std() * 2 * np.pi / np.sqrt(6) + 1 + 2 * np.euler_gamma  # moments of Gumbel(1, 2)
    estimate = risk.PlugIn(lambda law: risk.Entropic(0.5)(-law), risk.Gumbel, "moments")(x)
    assert_allclose(estimate.gradient, [-1, special.digamma(2)])
    assert_allclose(100 * estimate.covariance / 4, [[1.167814, 0.095826], [0.095826, 1.1]], atol=1e-6)
    assert_allclose([estimate.value, 100 * estimate.stderr**2], [-1, 5.133633], atol=1e-6)


def test_moments_without_a_variance_have_an_infinite_error():
    estimate = risk.PlugIn(risk.VaR(0.9), risk.Lomax, "moments")(stats.lomax(2.5).rvs(2000, random_state=0))
    assert estimate.ok and estimate.law.shape < 4 and estimate.stderr == np.inf


def test_the_sandwich_holds_for_a_wrong_family(rng):
    x = rng.uniform(size=400)
    estimate = risk.PlugIn(lambda law: law.mean(), risk.Exponential, covariance="sandwich")(x)
    assert_allclose(estimate.stderr, stats.sem(x, ddof=0), 1e-7)


def test_fixed_parameters(rng):
    x = rng.normal(3, 2, 200)
    estimate = risk.PlugIn(risk.VaR(0.99), risk.Normal, fixed={"loc": 1.0})(x)
    scale = np.sqrt(np.mean((x - 1) ** 2))
    assert_allclose([*parameters(estimate.law), *errors(estimate)], [1, scale, 0, scale / 20], 1e-7, 1e-12)


@pytest.mark.exhaustive
def test_a_family_that_runs_off_to_its_limit_gives_the_limits_answer(rng):
    x = rng.uniform(size=300)
    student, normal = (risk.PlugIn(risk.VaR(0.99), family)(x) for family in (risk.StudentT, risk.Normal))
    assert student.ok
    assert_allclose([student.value, student.stderr], [normal.value, normal.stderr], 1e-4)
    assert not risk.PlugIn(risk.VaR(0.99), risk.StudentT, "moments")(x).ok


def test_roles_that_do_not_hold_fail_the_fit(rng):
    class Mislabelled(UsersWeibull):
        constraints = {"shape": "scale", "scale": "positive"}

    assert not risk.PlugIn(risk.VaR(0.9), Mislabelled)(rng.weibull(2, 50), stderr=False).ok


@pytest.mark.exhaustive
def test_fits_differentiate_in_the_data(port_pirie):
    estimator = risk.PlugIn(risk.VaR(0.99), risk.Gumbel)
    x = port_pirie[:12]
    slopes = jax.jit(jax.jacrev(lambda x: jnp.stack([estimator(x).value, estimator(x).stderr])))(x)
    assert_allclose(
        slopes.T, central_difference(lambda x: np.array([estimator(x).value, estimator(x).stderr]), x, 1e-4), atol=2e-5
    )


@pytest.mark.exhaustive
def test_bad_lanes_fail_alone(port_pirie):
    estimator = risk.PlugIn(risk.ES(0.99), risk.Gamma)
    x = np.stack([port_pirie, np.ones(65), -port_pirie, *(np.append(port_pirie[1:], bad) for bad in (np.nan, np.inf))])
    estimates = jax.vmap(estimator)(x)
    assert_array_equal(estimates.ok, [True, False, False, False, False])
    assert_allclose(estimates.value, [estimator(port_pirie).value] + [np.nan] * 4)
    assert "support" in estimates.reason
    assert estimator(np.append(port_pirie, np.nan), nan_policy="omit").value == estimator(port_pirie).value


@pytest.mark.parametrize(
    "sample, message",
    [
        ([], "empty"),
        ([1.0], "at least 2"),
        ([2.0] * 5, "constant"),
        ([1.0, -2.0], "-2 at row 1"),
        ([1.0, np.inf], "inf"),
    ],
)
def test_concrete_bad_data_raises(sample, message):
    with pytest.raises(ValueError, match=message):
        risk.PlugIn(risk.VaR(0.99), risk.Gamma)(sample)


def test_an_equal_estimator_compiles_nothing(port_pirie, compiles_nothing):
    risk.PlugIn(risk.VaR(0.99), risk.Gumbel)(port_pirie)
    risk.Empirical(risk.ES(0.9))(port_pirie)
    with compiles_nothing():
        risk.PlugIn(risk.VaR(0.95), risk.Gumbel)(2 * port_pirie)
        risk.Empirical(risk.ES(0.9))(2 * port_pirie)


@pytest.mark.parametrize(
    "name, measure",
    [
        ("entropic", risk.Entropic(0.3)),
        ("expectile", risk.Expectile(0.95)),
        ("evar", risk.EVaR(0.95)),
        ("spectral", risk.Spectral(exponential_spectrum)),
    ],
)
def test_empirical_errors_are_the_norm_of_the_influence(name, measure, rng):
    x = np.sort(rng.uniform(size=70))
    copies = np.tile(x, 200)
    # One copy more or less of an observation moves its weight by 1/200.
    influence = [
        100 * (of_sample(name, np.append(copies, x[i])) - of_sample(name, np.delete(copies, i))) for i in range(70)
    ]
    assert_allclose(risk.Empirical(measure)(x).stderr, np.linalg.norm(influence), 1e-4)


def test_empirical_errors_of_var_and_shortfall(rng):
    x = rng.exponential(size=200_000)
    # The slope is measured over 1,500 spacings, so it is itself uncertain by 2.6%.
    assert_allclose(risk.Empirical(risk.VaR(0.95))(x).stderr, np.sqrt(0.95 / 0.05 / len(x)), 0.1)
    assert_allclose(
        risk.Empirical(risk.ES(0.95))(x).stderr, stats.sem(np.maximum(x - np.sort(x)[190_000], 0), ddof=0) / 0.05
    )
    assert risk.Empirical(risk.ES(0.99))(x[:50]).stderr == np.inf
    assert risk.Empirical(risk.ES(0.9))(np.ones(50)).stderr == 0


@pytest.mark.parametrize("confidence", [0.95, 0.8])
def test_the_order_statistic_interval_is_scipys(confidence, rng):
    x = rng.normal(size=(300, 2))
    expected = np.array([stats.quantile_test(column, p=0.9).confidence_interval(confidence) for column in x.T]).T
    assert_array_equal(risk.Empirical(risk.VaR(0.9))(x).interval(confidence), expected)
    assert_array_equal(jax.jit(lambda p: risk.Empirical(risk.VaR(p))(x).interval(confidence))(0.9), expected)
    assert risk.Empirical(risk.VaR(0.99))(x[:65, 0]).interval(confidence)[1] == np.inf


def test_delta_method_for_vectors_and_pytrees():
    covariance = np.array([[0.04, 0.01], [0.01, 0.09]])
    result = risk.delta_method(
        lambda p: jnp.array([p["a"] * p["b"], p["a"] + p["b"]]), {"a": 2.0, "b": 3.0}, covariance
    )
    jacobian = np.array([[3, 2], [1, 1]])
    assert_allclose(result.covariance, jacobian @ covariance @ jacobian.T)
    assert_allclose(result.stderr, np.sqrt([0.84, 0.15]))
    assert_allclose(risk.delta_method(risk.VaR(0.5), law_and_peer("normal")[0], covariance).stderr, 0.2)
    with pytest.raises(ValueError, match="semi-definite"):
        risk.delta_method(jnp.sum, [1.0, 2.0], [[1, 2], [2, 1]])


def test_exponential_gamma(precision, rng):
    x, model = rng.exponential(3, 20), risk.ExponentialGamma(shape=2.0, rate=4.0)
    estimate = risk.Predictive(risk.VaR(0.95), model)(x)
    at_mean = -np.log(0.05) * (4 + x.sum()) / 22
    assert_allclose(
        [estimate.value, estimate.stderr], [stats.lomax.ppf(0.95, 22, scale=4 + x.sum()), at_mean / np.sqrt(22)], 1e-6
    )
    assert_allclose(parameters(estimate.posterior), [22, 4 + x.sum()], 1e-6)
    assert_allclose(risk.Predictive(risk.VaR(0.95), model, rule="posterior_mean")(x).value, at_mean, 1e-6)


def test_normal_with_unknown_mean_and_variance(rng):
    x = rng.normal(1, 2, 20)
    vague = risk.Predictive(risk.VaR(0.99), risk.NormalInverseGamma())
    assert_allclose(vague(x).value, stats.t.ppf(0.99, 19, x.mean(), x.std(ddof=1) * np.sqrt(1.05)))
    in_two_steps = risk.Predictive(risk.VaR(0.99), vague(x[:8]).posterior)(x[8:])
    assert_allclose([in_two_steps.value, in_two_steps.stderr], [vague(x).value, vague(x).stderr])


@pytest.mark.exhaustive
def test_a_fit_follows_a_narrow_valley_to_its_bound(rng):
    """On light tails Lomax's shape and scale grow together, up to the ceiling, where the law is all but exponential."""
    x = rng.exponential(size=(500, 100))
    estimate = risk.PlugIn(risk.VaR(0.99), risk.Lomax)(x, stderr=False)
    light = x.std(0) < 0.99 * x.mean(0)
    assert estimate.ok.all() and light.sum() > 20
    assert_allclose(estimate.value[light], np.log(100) * x.mean(0)[light], 5e-3)
