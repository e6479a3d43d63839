"""`monte_carlo` against closed forms and convolutions, on books that would mislead it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxrisk as risk
from benchmarks import books, tail_sampling
from jaxrisk.numerics.random.sobol import normal_scores, sobol
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.sampling import scenarios
from jaxrisk.sampling.proposal import NormalComponents, Proposal
from jaxrisk.sampling.weighing import estimates_of_section

BOTH = {"var": risk.VaR(0.99), "es": risk.ES(0.99)}
STANDARD = risk.MultivariateNormal(0.0, np.eye(10))
COVARIANCE = np.array([[4.0, 1.0, -1.0], [1.0, 3.0, 0.5], [-1.0, 0.5, 2.0]])
WEIGHTS = np.array([1.0, -0.5, 2.0])
RUNS = 500


def assert_near(estimate, truth, rounding=0.0):
    """Student's law with 15 degrees of freedom is beyond 4.5 once in 2,400 times."""
    assert np.all(estimate.ok) and np.all(np.isfinite(estimate.stderr))
    assert np.all(np.abs(estimate.value - truth) <= 4.5 * estimate.stderr + rounding), (estimate, truth)


def test_scrambled_points_are_a_net_and_each_is_uniform(key):
    sets, index = np.repeat(np.arange(200, dtype=np.uint32), 64), np.tile(np.arange(64), 200)
    draw = jax.jit(lambda key: sobol(Stream.from_key(key).fold(0, sets), index, 64, 5, np.dtype(float)))
    u, rest = np.asarray(draw(key)).reshape(2, 5, 200, 64)
    assert np.all(u + rest == 1) and np.all(np.sort(np.floor(64 * u), -1) == np.arange(64))
    assert np.all(np.sort(8 * np.floor(8 * u[0]) + np.floor(8 * u[1]), -1) == np.arange(64))
    assert stats.kstest(u[:, :, 17].ravel(), "uniform").pvalue > 1e-3
    far = np.logspace(-16, -0.31, 100)
    assert_allclose(jax.jit(normal_scores)(far, 1 - far), special.ndtri(far), atol=1e-9)


def test_a_proposal_draws_from_the_mixture_that_its_weights_assume(rng):
    basis = np.linalg.qr(rng.normal(size=(4, 2)))[0]
    aims = rng.normal(size=(3, 4)) * [[1], [0], [1]]
    parts = NormalComponents(rng.normal(size=(3, 4)), rng.uniform(0.5, 2, (3, 2)), rng.uniform(0.5, 2, 3), aims)
    proposal, chosen = Proposal(parts, basis, np.array([2, 5, 3])), np.repeat(np.arange(3), 20_000)
    z, weights = map(np.asarray, jax.jit(Proposal.draw)(proposal, chosen, rng.normal(size=(5, len(chosen)))))
    mixture = 0
    for i, (mean, scales, rest) in enumerate(zip(*parts[:3], strict=True)):
        covariance = rest**2 * np.eye(4) + basis * (scales**2 - rest**2) @ basis.T
        mixture += proposal.counts[i] / 10 * stats.multivariate_normal(mean, covariance).pdf(z.T)
        white = np.linalg.solve(np.linalg.cholesky(covariance), z[:, chosen == i] - mean[:, None])
        assert_allclose(white @ white.T / 20_000, np.eye(4), atol=4.5 * (2 / 20_000) ** 0.5)
    assert_allclose(weights, stats.multivariate_normal(cov=np.eye(4)).pdf(z.T) / mixture, 1e-9)


@pytest.mark.exhaustive
def test_awkward_books_are_right_and_new_positions_compile_nothing(key, compiles_nothing):
    risk.monte_carlo(BOTH, Partial(books.kinked_book, books.terms_of(delta=1.0)), STANDARD, key=key)
    for name in ("losses in both directions", "a digital alone", "a far put beside a linear book"):
        terms = books.terms_of(**books.AWKWARD[name])
        with compiles_nothing():
            found = risk.monte_carlo(BOTH, Partial(books.kinked_book, terms), STANDARD, key=key)
        for estimate, truth in zip(found.values(), books.risks_of_kinked(terms, 0.99), strict=True):
            assert_near(estimate, truth, 1e-9)
    assert "importance sampling" in repr(found) and "ES(0.99)" in repr(found) and found["var"].tail_ess > 500


def test_degenerate_weights_and_undefined_losses_are_reported(rng):
    layout = scenarios.Layout.of("importance", 4096)
    z, estimate = (
        2.5 + rng.normal(size=3584),
        jax.jit(lambda *found: estimates_of_section(risk.ES(0.99), *found, layout)),
    )
    ratios = np.exp(2.5**2 / 2 - 2.5 * z)
    assert_near(estimate(z, ratios), stats.norm.pdf(special.ndtri(0.99)) / 0.01)
    heavy = estimate(z, np.where(z == z.max(), 20, ratios))
    assert not heavy.ok and "degenerated" in heavy.reason and heavy.tail_ess < 2
    rare, common = estimate(np.where(z > 5.3, np.nan, z), ratios), estimate(np.where(z > 3, np.nan, z), ratios)
    assert rare.ok and "count as the worst" in rare.note
    assert np.isnan(common.value) and "not a number" in common.reason


BAD = {
    "measure must be a measure": {"measure": jnp.mean},
    "law must be a MultivariateNormal": {"law": risk.Normal()},
    "sampling must be one of": {"sampling": "qmc"},
    "at least 100": {"scenarios": 50},
    "needs 512 scenarios": {"scenarios": 300, "sampling": "importance"},
    "to one real number": {"loss": lambda x: jnp.outer(x, x)},
    "it gave a dict": {"loss": lambda x: {"a": x[0]}},
    "write it with jax.numpy": {"loss": lambda x: np.sum(np.sort(x))},
    "not defined with weights": {"measure": risk.VaR(0.99, method="linear")},
    "pass key": {"key": None},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message, key):
    with pytest.raises((ValueError, TypeError), match=message):
        risk.monte_carlo(**({"measure": BOTH, "loss": jnp.sum, "law": STANDARD, "key": key} | BAD[message]))


@pytest.mark.exhaustive
def test_every_measure_agrees_with_its_closed_form_in_float32(key, float32):
    law = risk.MultivariateNormal([0.5, 0.0, 1.0], COVARIANCE)
    measures = {
        "levels": risk.VaR([0.6, 0.99]),
        "es": risk.ES(0.975),
        "entropic": risk.Entropic(0.3),
        "expectile": risk.Expectile(0.95),
        "evar": risk.EVaR(0.9),
        "spectral": risk.Spectral(lambda u: jnp.exp(10 * u)),
    }
    found = risk.monte_carlo(measures, Partial(jnp.dot, WEIGHTS), law, scenarios=20_000, key=key)
    for name, measure in measures.items():
        assert_near(found[name], measure(law @ WEIGHTS), 1e-4)
        assert found[name].value.dtype == np.float32 and np.all(found[name].stderr < 0.02)


@pytest.mark.exhaustive
def test_gradients_in_the_positions_and_the_law_are_those_of_the_closed_form(key):
    def simulated(weights, df, scale):
        found = risk.monte_carlo(
            BOTH, lambda x: x @ weights, risk.MultivariateT(df, 0.0, scale), scenarios=40_000, key=key
        )
        return jnp.stack([found["var"].value, found["es"].value])

    def exact(weights, df, scale):
        root, t = (weights @ scale @ weights) ** 0.5, stats.t(df)
        return root * np.array([t.isf(0.01), t.pdf(t.isf(0.01)) * (df + t.isf(0.01) ** 2) / (df - 1) / 0.01])

    by_weights, by_df, by_scale = jax.jit(jax.jacrev(simulated, (0, 1, 2)))(WEIGHTS, 5.0, COVARIANCE)
    unit = exact(WEIGHTS, 5.0, COVARIANCE) / (WEIGHTS @ COVARIANCE @ WEIGHTS)
    # A factor's spread given the loss is under 3.5, and about 5,000 scenarios count for VaR.
    assert_allclose(by_weights, np.outer(unit, COVARIANCE @ WEIGHTS), atol=4 * 3.5 / 5000**0.5)
    assert_allclose(by_scale, unit[:, None, None] * np.outer(WEIGHTS, WEIGHTS) / 2, atol=0.15)
    assert_allclose(by_df, (exact(WEIGHTS, 5.001, COVARIANCE) - exact(WEIGHTS, 4.999, COVARIANCE)) / 0.002, 0.04)


@pytest.mark.exhaustive
def test_a_streamed_run_in_sections_is_the_traced_one_whatever_the_chunk(key, monkeypatch, capsys):
    monkeypatch.setattr(scenarios, "_SECTION", 2**12)
    laws = risk.MultivariateNormal(0.0, np.stack([COVARIANCE, 4 * COVARIANCE]))

    def run(law, **options):
        return risk.monte_carlo(
            risk.ES(0.99), Partial(jnp.dot, WEIGHTS), law, scenarios=20_001, key=key, sampling="sobol", **options
        )

    streamed = run(laws, chunk=100, progress=True)
    assert_near(streamed, risk.ES(0.99)(laws @ WEIGHTS))
    assert "monte_carlo" in capsys.readouterr().err and 150 < streamed.tail_ess.sum() < 250
    traced = jax.vmap(lambda factor: run(risk.MultivariateNormal(0.0, factor * COVARIANCE)))(
        jnp.array([1.0, 4.0, -1.0])
    )
    assert_allclose([traced.value[:2], traced.stderr[:2]], [streamed.value, streamed.stderr], 1e-9)
    assert traced.ok.tolist() == [True, True, False] and "not positive semidefinite" in traced.reason


@pytest.mark.exhaustive
def test_a_book_without_a_gradient_on_a_copula_with_atoms(key):
    def loss(x):  # a loop that reverse mode cannot go through
        return jax.lax.while_loop(lambda total: total < 0, lambda total: total + 1, 10 * x[0] + x[1])

    law = risk.Copula([risk.Scenarios([0.0, 1.0], [0.98, 0.02]), risk.Exponential(1.0)], np.eye(2))
    truth = risk.Mixture([risk.Exponential(1.0), risk.Exponential(1.0) + 10], [0.98, 0.02])
    assert_near(risk.monte_carlo(risk.ES(0.99), loss, law, key=key), risk.ES(0.99)(truth))


@pytest.mark.exhaustive
def test_it_exports_for_cuda_in_float32(key):
    def run(covariance):
        return risk.monte_carlo(BOTH, jnp.sum, risk.MultivariateNormal(0.0, covariance), key=key)["es"].value

    exported = jax.export.export(jax.jit(run), platforms=["cuda"])(np.eye(20, dtype=np.float32))
    assert "callback" not in exported.mlir_module() and exported.out_avals[0].dtype == np.float32


def plain_variances(loss, law, level, var, key):
    """Those of plain sampling's VaR and ES at 4,096 scenarios, from the asymptotic formulas on a long sample."""
    losses = np.asarray(jax.jit(jax.vmap(loss))(law.sample(key, 10**7 // law.factors)))
    slope = np.ptp(np.quantile(losses, [1 - 1.2 * (1 - level), 1 - 0.8 * (1 - level)])) / (0.4 * (1 - level))
    return np.array([slope**2 * level * (1 - level), np.maximum(losses - var, 0).var() / (1 - level) ** 2]) / 4096


ASKED = {"the option book": (40, 400), "its hedged form": (15, 60), "a linear book on a t law with df 4": (30, 100)}
ASKED |= {"a digital on every factor": 3, "a digital beside a linear book, 100 factors": 4}


@pytest.mark.simulation
def test_no_book_is_biased_or_much_worse_than_plain_and_every_interval_covers(key):
    keys = jax.random.split(key, RUNS)
    for name, loss, law, level, truth in tail_sampling.cases():
        if law.factors > 10 and "digital" not in name:
            continue
        value, _, low, high, ok = np.moveaxis(tail_sampling.runs(keys, loss, law, level, "auto"), -1, 0)
        squares = ((value - np.array(truth)) ** 2).mean(0)
        is_random = squares > 1e-12
        assert np.all(np.abs(value.mean(0) - np.array(truth)) <= 4.5 * (squares / RUNS) ** 0.5 + 1e-9), name
        covered = ((low <= np.array(truth)) & (np.array(truth) <= high)).mean(0)[is_random]
        assert np.all(np.abs(covered - 0.95) < 0.02 + 2 * (0.0475 / RUNS) ** 0.5) and ok.mean() > 0.99, name
        gains = plain_variances(loss, law, level, truth[0], key)[is_random] / squares[is_random]
        assert np.all(gains * (1 + 3 * (2 / RUNS) ** 0.5) > np.array(ASKED.get(name, 1 / 1.5))), name


@pytest.mark.exhaustive
def test_scenarios_in_which_a_book_is_undefined_spoil_neither_value_nor_gradient(key):
    def es(position):
        law = risk.MultivariateT(4.0, 0.0, np.eye(2))
        found = risk.monte_carlo(
            risk.ES(0.99), lambda x: position * x[0] + 1e-9 * position * jnp.sqrt(40 - x[0]), law, key=key
        )
        return found.value, found

    slope, found = jax.jit(jax.grad(es, has_aux=True))(2.0)
    # Beyond 40 lies 0.012% of the tail, whose losses are counted at about 10 in place of 53.
    assert found.ok and "count as the worst" in found.note
    assert_near(found, 2 * risk.ES(0.99)(risk.StudentT(4.0)), 0.011)
    assert_allclose(slope, found.value / 2, 1e-3)
