import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import central_difference
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxrisk as risk


def cube(x):
    return x**3


def test_reference_expectations_with_their_error_estimates(precision):
    law = risk.GNormal(0.5, 1.0)
    for phi, expected in ((cube, 0.499379), (jnp.cos, 0.882518)):
        value, error = law.expectation(phi, return_error=True)
        assert value.dtype == precision and abs(value - expected) < 1e-4
        assert abs(value - expected) <= error + 2e-6 and error < 2e-3


def test_convex_and_concave_functions_see_one_volatility():
    low, high = np.array([0.0, 0.3, 1.0, 2.0]), np.array([1.0, 1.0, 1.0, 3.0])
    law = risk.GNormal(low, high, loc=0.1)

    def call(x):
        return jnp.maximum(x - 0.37, 0)

    def price(sd):
        return sd * stats.norm.pdf(0.27 / sd) - 0.27 * stats.norm.sf(0.27 / sd)

    for assume, tolerance in ((None, 1e-4), ("convex", 1e-6)):
        assert_allclose(law.expectation(call, assume=assume), price(high), atol=tolerance)
        assert_allclose(law.lower_expectation(call, assume=assume), price(np.maximum(low, 1e-9)), atol=tolerance)
    assert_allclose(law.lower_expectation(jnp.square), low**2 + 0.01, atol=1e-4)


def test_the_solver_confirms_both_cdfs():
    law = risk.GNormal(0.5, 1.0, loc=0.2)
    for x in (-0.4, 1.5):
        for expectation, exact in ((law.expectation, law.upper_cdf(x)), (law.lower_expectation, law.lower_cdf(x))):
            value, error = expectation(lambda loss, x=x: loss <= x, points=1281, return_error=True)
            assert abs(value - exact) < 2 * error < 0.004  # a jump costs the scheme an order of accuracy


@pytest.mark.parametrize("grid", [{"points": 5}, {"points": 1001, "steps": 1}, {"reach": 0.5, "points": 41}])
def test_any_grid_is_stable(grid):
    assert abs(risk.GNormal(0.0, 50.0).expectation(lambda x: jnp.cos(x + 1), **grid)) <= 1


def test_expectations_differentiate():
    def expectation(sigmas):
        return risk.GNormal(*sigmas).expectation(cube)

    assert_allclose(
        jax.grad(expectation)(jnp.array([0.5, 1.0])), central_difference(expectation, [0.5, 1.0], 1e-4), 1e-4
    )


def test_the_table_of_readings(precision):
    law, levels = risk.GNormal(0.5, 1.0), np.array([0.95, 0.99])
    got = [
        risk.VaR(levels)(law),
        *(risk.GCVaR(levels, d)(law) for d in ("coherent", "excess", "tail_mean")),
        risk.ES(levels)(law),
    ]
    assert_allclose(
        got,
        [[1.780464, 2.432379], [2.062713, 2.665214], [2.080319, 2.679025], [2.180271, 2.761240], [2.062713, 2.665214]],
        atol=3e-6,
    )
    assert_allclose(risk.Entropic(0.4)(2 * law + 1), 1.8, 1e-6)


@pytest.mark.filterwarnings("ignore:level is the confidence")
@pytest.mark.parametrize("low", [0.0, 0.5])
def test_gvar_at_low_levels(low):
    def quantile(p):
        return optimize.brentq(
            lambda x: (
                (
                    2 / (1 + low) * stats.norm.sf(x)
                    if x >= 0
                    else 1 - 2 * low / (1 + low) * stats.norm.cdf(x / (low or 1))
                )
                - (1 - p)
            ),
            -9,
            9,
        )

    law = risk.GNormal(low, 1.0)
    assert_allclose(risk.VaR(np.array([0.05, 0.4]))(law), [quantile(0.05), quantile(0.4)])
    assert_allclose(
        risk.GCVaR(0.1, "tail_mean")(law), integrate.quad(quantile, 0.1, 1 - 1e-13, limit=200)[0] / 0.9, 1e-6
    )


@pytest.mark.simulation
def test_paths_switched_against_the_holder_confirm_gvar(key):
    law = risk.GNormal(0.5, 1.0)
    var = risk.VaR(0.95)(law)
    rates = [
        np.mean(law.sample_under(key, policy, 100_000, steps=2000) > var)
        for policy in (lambda t, x: jnp.where(x < var, 1, 0), lambda t, x: 1.0)
    ]
    error = np.sqrt(0.05 * 0.95 / 100_000)
    assert abs(rates[0] - 0.05) < 4 * error and abs(rates[1] - 0.0375) < 4 * error


def test_what_has_no_meaning_is_refused(key):
    for law in (risk.GNormal(0.5, 1.0), risk.WorstCase([risk.Normal(), risk.Gumbel()])):
        for call in (lambda law: law.log_prob(0.0), lambda law: law.sample(key), lambda law: law.variance()):
            with pytest.raises(TypeError, match="uncertain law"):
                call(law)
    with pytest.raises(ValueError, match="sigma_low"):
        risk.GNormal(2.0, 1.0)


def test_volatility_bounds_from_covariances():
    law = risk.GNormal.from_covariances([1.0, -1.0], [[[1, 0.5], [0.5, 1]], [[1, -1], [-1, 1]]])
    assert_allclose([law.sigma_low, law.sigma_high], [1, 2])


@pytest.mark.exhaustive
def test_worst_case_over_laws():
    law = risk.WorstCase([risk.Normal(1.0, 0.5), risk.Normal(-1.0, 1.5)])
    peers = [stats.norm(1, 0.5), stats.norm(-1, 1.5)]
    assert_allclose(risk.VaR(0.95)(law), max(peer.ppf(0.95) for peer in peers))
    assert_allclose([law.expectation(jnp.square), law.lower_expectation(jnp.square)], [3.25, 1.25])
    assert_allclose(risk.Entropic(3.0)(-law), 1 + 1.5 * 2.25)
    assert_allclose(
        risk.GCVaR(0.95, "tail_mean")(law),
        integrate.quad(lambda u: max(p.ppf(u) for p in peers), 0.95, 1)[0] / 0.05,
        1e-6,
    )


def test_worst_case_shortfall_over_weightings_is_the_linear_programs(rng):
    losses, weights = rng.normal(size=40), rng.dirichlet(np.full(40, 0.3), 6).T

    def program(losses):
        rows = np.block(
            [[-np.ones((40, 1)), np.zeros((40, 1)), -np.eye(40)], [np.ones((6, 1)), -np.ones((6, 1)), weights.T / 0.3]]
        )
        return optimize.linprog(
            np.eye(42)[1], rows, np.append(-losses, np.zeros(6)), bounds=[(None, None)] * 2 + [(0, None)] * 40
        ).fun

    value, slopes = jax.jit(jax.value_and_grad(lambda x: risk.ES(0.7)(risk.WorstCase(risk.Scenarios(x, weights)))))(
        losses
    )
    assert_allclose(value, program(losses))
    assert_allclose(slopes, central_difference(program, losses), atol=1e-6)


def broken(report):
    return {name for name, found in report.items() if found}


@pytest.mark.exhaustive
def test_axioms(precision, key):
    var = risk.check_axioms(risk.VaR(0.95), key=key)
    assert broken(var) == {"subadditivity", "convexity"}
    assert not broken(risk.check_axioms(risk.ES(0.95), key=key))
    x, y = var["subadditivity"].x, var["subadditivity"].y
    assert np.sort(x + y)[94] > np.sort(x)[94] + np.sort(y)[94]
    assert "evidence, not proof" in str(var)


@pytest.mark.exhaustive
def test_axioms_of_worst_cases_and_other_measures(float32, key, rng):
    worst_case = {"key": key, "scenario_weights": rng.dirichlet(np.full(100, 2.0), 3).T, "trials": 1000}
    assert broken(risk.check_axioms(risk.VaR(0.95), **worst_case)) == {"subadditivity", "convexity"}
    assert not broken(risk.check_axioms(risk.GCVaR(0.95, "coherent"), **worst_case))
    assert broken(risk.check_axioms(risk.Entropic(1.0), key=key)) == {"homogeneity", "subadditivity"}
    assert broken(risk.check_axioms(jnp.std, key=key)) == {"monotonicity", "translation"}


@pytest.mark.exhaustive
def test_maxmean_on_the_sp500(sp500, precision):
    losses = sp500["2000-01-04":"2018-02-07"]
    forecast = risk.rolling(risk.MaxMean(risk.VaR(0.99), block=250), losses, window=1000)
    normal = stats.norm.ppf(0.99) * np.sqrt((losses**2).rolling(1000).mean().shift())
    reports = [risk.backtest(losses, var, level=0.99) for var in (forecast.value, normal)]
    assert [(report.observations, report.exceedances) for report in reports] == [(3553, 39), (3553, 77)]
    alone = risk.MaxMean(risk.VaR(0.99), block=250)(losses.iloc[1234:2234])
    assert_allclose([forecast.value.iloc[2234], forecast.stderr.iloc[2234]], [alone.value, alone.stderr], 1e-5)


@pytest.mark.exhaustive
def test_maxmean_means_and_choice_of_block(sp500):
    x = sp500.to_numpy()[1500:2500]
    line = stats.linregress(x[:-1], x[1:])
    for mean, residuals, loc in (
        ("constant", x - x.mean(), x.mean()),
        ("ar1", x[1:] - line.intercept - line.slope * x[:-1], line.intercept + line.slope * x[-1]),
    ):
        variances = np.convolve(residuals**2, np.full(50, 1 / 50), "valid")
        assert_allclose(
            jax.tree.leaves(risk.MaxMean(risk.VaR(0.99), 50, mean=mean)(x).law),
            [variances.min() ** 0.5, variances.max() ** 0.5, loc],
        )
    scores = {
        block: risk.pinball_loss(
            x, risk.rolling(risk.MaxMean(risk.VaR(0.99), block), x, 500, stderr=False).value, 0.99
        )[500:].mean()
        for block in (500, 10)
    }
    assert risk.MaxMean(risk.VaR(0.99), list(scores))(x).block == min(scores, key=scores.get)


def test_weightings_of_scenarios_take_a_function_in_numpy():
    either = risk.WorstCase(risk.Scenarios([0.0, 1.0], [[3.0, 1.0], [1.0, 3.0]]))
    assert_allclose(
        [either.expectation(np.exp), either.lower_expectation(np.exp)], [(1 + 3 * np.e) / 4, (3 + np.e) / 4]
    )
