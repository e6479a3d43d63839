"""`monte_carlo` on books that jump and on books of positions, and laws of independent factors."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy import stats

import jaxrisk as risk
from benchmarks import credit
from jaxrisk.sampling import scenarios

ES = risk.ES(0.999)
COVARIANCE = np.array([[4.0, 1.0, -1.0], [1.0, 3.0, 0.5], [-1.0, 0.5, 2.0]])
WEIGHTS = np.array([1.0, -0.5, 2.0])


def assert_near(estimate, truth):
    """Student's law with 15 degrees of freedom is beyond 4.5 once in 2,400 times."""
    assert np.all(estimate.ok) and np.all(np.abs(estimate.value - truth) <= 4.5 * estimate.stderr), (estimate, truth)


def vasicek(obligors, chance):
    """The chance of each number of defaults, from SciPy's binomial law given the common factor."""
    factor = np.linspace(-8, 8, 2001)
    given = stats.norm.cdf((0.2**0.5 * factor - stats.norm.isf(chance)) / 0.8**0.5)
    return stats.binom.pmf(np.arange(obligors + 1)[:, None], obligors, given) @ stats.norm.pdf(factor) * 0.008


def test_the_true_laws_of_the_credit_books(monkeypatch):
    assert_allclose(credit.risks_of(vasicek(1000, 0.01), 0.999), (147, 183.26286), 1e-7)
    monkeypatch.setattr(credit, "CHANCES", (0.01,) * 4)
    monkeypatch.setattr(credit, "SIZES", (1,) * 5)
    assert_allclose(credit.true_law(100)[:101], vasicek(100, 0.01), atol=1e-10)


def test_a_vector_holds_the_variances_of_independent_factors(key):
    variances, x = np.array([4.0, 1.0, 0.25]), np.array([[0.5, -1.0, 2.0]])
    for make in (risk.MultivariateNormal, lambda *given: risk.MultivariateT(4.0, *given)):
        lean, dense = make(WEIGHTS, variances), make(WEIGHTS, np.diag(variances))
        assert lean.batch_shape == () and lean.factors == 3
        assert_allclose(lean.sample(key, 5), dense.sample(key, 5), 1e-12)
        assert_allclose(lean.log_prob(x), dense.log_prob(x), 1e-12)
        assert_allclose((lean @ WEIGHTS).scale, (dense @ WEIGHTS).scale, 1e-12)
    named = risk.MultivariateNormal({"b": 1.0, "a": 0.0}, pd.Series({"a": 4.0, "b": 0.0}))
    assert_allclose([(named @ {"b": 3.0, "a": 1.0}).loc, (named @ {"b": 3.0, "a": 1.0}).scale], [3, 2])
    with pytest.raises(ValueError, match="singular"):
        named.log_prob([0.0, 1.0])
    with pytest.raises(ValueError, match="covariance of MultivariateNormal"):
        risk.MultivariateNormal(0.0, [1.0, -1.0])


def test_a_thin_tail_has_a_note_and_positions_have_contributions(key):
    law = risk.MultivariateNormal(0.0, COVARIANCE)
    measures = {"far": ES, "near": risk.ES(0.9), "entropic": risk.Entropic(0.1)}
    found = risk.monte_carlo(measures, lambda x: WEIGHTS * x, law, key=key, sampling="plain")
    assert found["far"].ok and "under ten effective" in found["far"].note and not found["near"].note
    assert "under ten effective" in found["far"].contributions.note and not hasattr(found["entropic"], "contributions")
    assert_near(found["near"].contributions, risk.contributions(measures["near"], lambda w: law @ w, WEIGHTS))
    assert_allclose(found["near"].contributions.value.sum(), found["near"].value)


@pytest.mark.exhaustive
def test_contributions_in_sections_and_under_vmap_are_those_of_the_closed_form(key, monkeypatch):
    monkeypatch.setattr(scenarios, "_SECTION", 2**13)
    measures = {"var": risk.VaR(0.99), "es": risk.ES(0.99)}

    def run(size, **options):
        law = risk.MultivariateNormal(0.0, size**2 * COVARIANCE)
        return risk.monte_carlo(measures, Partial(jnp.multiply, WEIGHTS), law, scenarios=20_000, key=key, **options)

    direct, mapped = run(1.0, chunk=1000), jax.vmap(run)(jnp.array([1.0, 1e6]))
    for name, measure in measures.items():
        parts = direct[name].contributions
        assert_near(parts, risk.contributions(measure, lambda w: risk.MultivariateNormal(0.0, COVARIANCE) @ w, WEIGHTS))
        assert_allclose(parts.value.sum(), direct[name].value)
        assert_allclose(mapped[name].contributions.value, np.outer([1, 1e6], parts.value), 1e-6)
        assert np.all(parts.stderr < 0.1) and "Contributions" in repr(parts)


@pytest.mark.exhaustive
def test_a_credit_book_is_steered_and_split_by_obligor(key, precision):
    book, law = credit.credit_book()
    found = risk.monte_carlo(ES, Partial(credit.by_obligor, book), law, scenarios=8192, key=key)
    assert_near(found, 723.5588)
    assert found.stderr < 7 and not found.note  # plain sampling's error is 70
    assert_allclose(found.contributions.value.sum(), found.value, 1e-4)
    # The 50 obligors of each class are alike, so their spread shows their error.
    value, stderr = (np.reshape(part, (50, 20)) for part in (found.contributions.value, found.contributions.stderr))
    assert abs(np.mean(value.var(0, ddof=1) / (stderr**2).mean(0)) - 1) < 4 * (2 / 1000) ** 0.5 + 0.05


@pytest.mark.exhaustive
def test_the_common_factor_is_found_in_a_dense_matrix_too(key):
    law = risk.MultivariateNormal(0.0, 0.2 + 0.8 * np.eye(300))
    found = risk.monte_carlo(ES, lambda x: (x < stats.norm.ppf(0.01)).sum(), law, scenarios=8192, key=key)
    _, truth = credit.risks_of(vasicek(300, 0.01), 0.999)
    assert_near(found, truth)
    assert found.stderr < 0.01 * truth  # a tenth of plain sampling's


@pytest.mark.simulation
@pytest.mark.parametrize("name", ["one factor", "ten correlated sectors"])
def test_gains_and_coverage_on_credit_books(name, key):
    runs, options = 200, credit.BOOKS[name] | {"obligors": 400}
    chances = credit.true_law(**options)
    truth = credit.risks_of(chances, credit.LEVEL)[1]
    value, low, high, ok = np.asarray(credit.runs(jax.random.split(key, runs), *credit.credit_book(**options)))[:, 1].T
    squares = ((value - truth) ** 2).mean()
    assert abs(value.mean() - truth) < 4 * (squares / runs) ** 0.5 and ok.all()
    assert ((low <= truth) & (truth <= high)).mean() > 0.95 - 3 * (0.0475 / runs) ** 0.5
    assert credit.plain_squared_errors(chances)[1] / squares > 100
