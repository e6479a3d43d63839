"""Every measure × law × estimator, called directly and under jit, vmap and grad.

In float32 every measure meets every law, and VaR and ES every estimator.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import FAMILIES, TAIL_RATES, law_and_peer
from numpy.testing import assert_allclose
from references import exponential_spectrum, of_peer, of_sample
from scipy import stats

import jaxrisk as risk
from jaxrisk.compilation.jit import compiler_options

MEASURES = {
    "var": risk.VaR(0.95),
    "es": risk.ES(0.95),
    "entropic": risk.Entropic(0.3),
    "evar": risk.EVaR(0.95),
    "expectile": risk.Expectile(0.95),
    "spectral": risk.Spectral(exponential_spectrum),
}
QUICK = ("normal",)
KINDS = [(kind, np.float64) for kind in MEASURES] + [("var", np.float32), ("es", np.float32)]


def transformed(fn):
    """jit(vmap(value and gradient)), compiled lightly because there are so many."""
    return jax.jit(jax.vmap(jax.value_and_grad(fn)), compiler_options=compiler_options("cpu", "light"))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.exhaustive) for name in FAMILIES]
)
@pytest.mark.parametrize(
    "precision", [np.float64, pytest.param(np.float32, marks=pytest.mark.exhaustive)], indirect=True
)
def test_measures_of_laws(name, precision):
    (law, peer), tolerance = law_and_peer(name), 1e-6 if precision is np.float64 else 1e-3
    family, point, _ = FAMILIES[name]
    direction = np.linspace(0.3, 1, len(point))
    step = 1e-4 if precision is np.float64 else 2e-2
    points = (point + step * np.outer([0, 1, -1], direction)).astype(precision)
    for kind, measure in MEASURES.items():
        expected = of_peer(kind, peer, tail_rate=TAIL_RATES.get(name, np.inf))
        values, slopes = transformed(lambda p, measure=measure: measure(family(*p)))(points)
        assert_allclose([measure(law), values[0]], expected, tolerance, err_msg=kind)
        if np.isfinite(expected):
            assert_allclose(
                slopes[0] @ direction,
                (values[1] - values[2]) / (2 * step),
                20 * tolerance,
                20 * tolerance,
                err_msg=kind,
            )


def samples(precision):
    """A column from each family."""
    return np.stack([peer.rvs(300, random_state=0) for _, _, peer in FAMILIES.values()], 1).astype(precision)


def assert_consistent(estimator, x, key, precision, weights=1.0):
    """The direct call and the transformed one agree, and the gradient is the value's. Returns the direct estimate."""
    direct = estimator(x, key, stderr=False)
    assert not np.any(np.isnan(direct.value) & direct.ok)

    def total(sample):
        value = estimator(sample, key, stderr=False).value
        return jnp.sum(jnp.where(jnp.isfinite(value), value, 0) * weights)

    direction = (x - x.min(0)) * np.cos(np.arange(len(x)), dtype=precision)[:, None]
    lanes = np.concatenate([x + precision(step) * direction for step in (0, 1e-6, -1e-6)], 1).T
    values, slopes = (np.reshape(part, (3, x.shape[1], -1)) for part in transformed(total)(lanes))
    finite = np.where(np.isfinite(direct.value), direct.value, 0)
    usable = ~np.isnan(direct.value).reshape(x.shape[1], -1).any(1)
    assert_allclose(
        values[0, :, 0], (finite * weights).reshape(x.shape[1], -1).sum(1), 1e-7 if precision is np.float64 else 5e-3
    )
    assert np.isfinite(slopes[0][usable]).all()
    if precision is np.float64:
        # A sample quantile has corners where two observations cross, so one side of the difference may be off.
        differences = (
            np.stack([values[1] - values[0], values[0] - values[2], (values[1] - values[2]) / 2])[..., 0] / 1e-6
        )
        assert np.isclose((slopes[0] * direction.T).sum(1), differences, 2e-3, 2e-3).any(0)[usable].all()
    return direct


def revalued(model, **options):
    """A short position in one factor, whose daily changes are the sample."""

    def build(measure):
        estimator = risk.Revalued(measure, lambda factors: -factors[0], model, changes="absolute", **options)
        return lambda x, key, stderr: estimator(jnp.insert(x, 0, 0, axis=0).cumsum(0)[:, None], key, stderr=stderr)

    return build


ANY_SAMPLE = {
    "empirical": risk.Empirical,
    "bootstrap": lambda measure: risk.Bootstrap(measure, 20),
    "filtered": lambda measure: risk.Filtered(measure, risk.Ewma()),
    "maxmean": lambda measure: risk.MaxMean(measure, 50),
    "peaks": lambda measure: risk.PeaksOverThreshold(measure, tail=0.2),
    "conjugate": lambda measure: risk.Predictive(measure, risk.NormalInverseGamma()),
    "historical": revalued(risk.factors.Historical()),
    "delta-normal": revalued(risk.factors.PlugInNormal(), approximation="delta"),
}


def expected_from(name, kind, x, estimate):
    """The measure, from SciPy, of what the estimator should have learnt from one sample; None if there is no peer."""
    if name in ("empirical", "bootstrap", "historical"):
        return of_sample(kind, x)
    if name == "filtered":
        return of_sample(kind, np.asarray(estimate.fit.residuals * estimate.fit.next_volatility, float))
    if name == "maxmean":
        return (
            None
            if kind == "var"
            else of_peer(kind, stats.norm(0, np.convolve(x * x, np.full(50, 0.02), "valid").max() ** 0.5))
        )
    if name == "delta-normal":
        return of_peer(kind, stats.norm(x.mean(), x.std(ddof=1)))
    if name == "conjugate":
        return of_peer(kind, stats.t(299, x.mean(), x.std(ddof=1) * (1 + 1 / 300) ** 0.5), tail_rate=0)
    tail = estimate.law.tail
    return (
        of_peer(kind, stats.genpareto(float(tail.shape), float(tail.loc), float(tail.scale)), tail=0.25)
        if kind in ("var", "es")
        else None
    )


@pytest.mark.parametrize(
    ("name", "kind", "precision"),
    [("empirical", kind, precision) for kind in MEASURES for precision in (np.float64, np.float32)]
    + [pytest.param(name, *kind, marks=pytest.mark.exhaustive) for name in list(ANY_SAMPLE)[1:] for kind in KINDS],
    indirect=["precision"],
)
def test_estimators_that_take_any_law(name, kind, precision, key):
    x = samples(precision)
    estimates = assert_consistent(ANY_SAMPLE[name](MEASURES[kind]), x, key, precision)
    assert estimates.ok.all()
    for i, column in enumerate(x.T.astype(float)):
        one = jax.tree.map(lambda leaf, i=i: np.asarray(leaf)[i], estimates)
        if (expected := expected_from(name, kind, column, one)) is not None:
            assert_allclose(one.value, expected, 1e-6 if precision is np.float64 else 2e-3)


def all_measures(law):
    return jnp.stack([measure(law) for measure in MEASURES.values()])


def var_and_es(law):
    return jnp.stack([MEASURES["var"](law), MEASURES["es"](law)])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "method", "precision"),
    [(name, "mle", precision) for name in FAMILIES for precision in (np.float64, np.float32)]
    + [(name, "moments", np.float64) for name in FAMILIES if name != "weibull"]
    + [(name, "moments", np.float32) for name in ("gumbel", "gamma", "gev", "lomax")],
    indirect=["precision"],
)
def test_plug_ins(name, method, precision, key):
    x, family = samples(precision)[:, [list(FAMILIES).index(name)]], FAMILIES[name][0]
    # The measures do not know how their law was fitted, and compiling them is nearly all of the time.
    is_whole = (method, precision) == ("mle", np.float64) and name != "weibull"
    measures, count = (all_measures, len(MEASURES)) if is_whole else (var_and_es, 2)
    weights = np.linspace(1, 2, count, dtype=precision)
    estimate = assert_consistent(risk.PlugIn(measures, family, method), x, key, precision, weights)
    assert estimate.ok.all()
    fitted = family(*(leaf[0] for leaf in jax.tree.leaves(estimate.law)))
    assert_allclose(estimate.value[0], measures(fitted), 1e-7 if precision is np.float64 else 2e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "precision"),
    # One family of each kind: with a rate, with a moving end, and a user's.
    [(name, np.float64) for name in ("gamma", "gev", "weibull")] + [("normal", np.float32)],
    indirect=["precision"],
)
def test_predictive_by_mcmc(name, precision, key):
    """With 300 observations the predictive risk is the plug-in's, within its standard error."""
    x, family = samples(precision)[:, list(FAMILIES).index(name)], FAMILIES[name][0]
    estimator = risk.Predictive(var_and_es, risk.Bayesian(family, draws=150, thin=12))
    estimate, plug_in = estimator(x, key, stderr=False), risk.PlugIn(estimator.measure, family)(x)
    assert estimate.ok.all() and np.all(np.abs(estimate.value - plug_in.value) < plug_in.stderr)
    few = risk.Mixture(jax.tree.map(lambda draws: draws[::150], estimate.law.components))
    assert not np.isnan((all_measures if precision is np.float64 and name != "weibull" else var_and_es)(few)).any()
    if name in ("gamma", "weibull"):  # their derivatives are slow to compile, and `test_plug_ins` has them
        return
    values, slopes = transformed(lambda x: estimator(x, key, stderr=False).value.sum())(x[None])
    assert abs(values[0] - estimate.value.sum()) < plug_in.stderr.sum() and np.isfinite(slopes).all() and slopes.any()


@pytest.mark.exhaustive
@pytest.mark.parametrize(("kind", "precision"), KINDS, indirect=["precision"])
def test_sampled_laws_differentiate_under_every_measure(kind, precision, key):
    """Both are translation invariant, so the slopes in the losses sum to one, up to Monte Carlo error."""
    x, measure = samples(precision)[:, list(FAMILIES).index("normal")], MEASURES[kind]
    bayes = risk.Predictive(measure, risk.Bayesian(risk.Normal, lambda law: -jnp.log(law.scale), draws=100, thin=10))
    simulated = revalued(risk.factors.PlugInNormal(), scenarios=20_000)(measure)
    plug_in = risk.PlugIn(measure, risk.Normal)(x)
    for estimator, spread in ((bayes, 0.5), (simulated, 1e-3)):
        values, slopes = transformed(lambda x, fn=estimator: fn(x, key, stderr=False).value)(x[None])
        assert abs(values[0] - plug_in.value) < plug_in.stderr and abs(slopes.sum() - 1) < spread
