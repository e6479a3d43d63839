"""Least risk with many assets, and with a limit on turnover, against HiGHS and SLSQP."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from references import of_sample
from scipy import optimize, sparse

import jaxrisk as risk
from benchmarks.races.models import factor_losses
from jaxrisk.numerics.solvers.budget import Budget, Trading

ES = risk.ES(0.95)


def least_with_turnover(losses, current, turnover, bounds, budget, target=-1e3, mass=None):
    """The variables are the purchases, the sales, the threshold and the excesses."""
    n, d = losses.shape
    mass = np.full(n, 1 / n) if mass is None else mass / mass.sum()
    net, table = np.hstack([np.eye(d), -np.eye(d)]), 100 * losses
    rows = sparse.bmat(
        [
            [table @ net, -np.ones((n, 1)), -sparse.eye(n)],
            [np.vstack([net, -net, np.ones((1, 2 * d)), mass @ table @ net]), None, None],
        ]
    )
    floor = -100 * target - mass @ table @ current
    limits = np.concatenate([-table @ current, bounds[1] - current, current - bounds[0], [turnover, floor]])
    sums = np.append(net.sum(0), np.zeros(n + 1))[None], [0 if budget is None else budget - current.sum()]
    ranges = [(0, None)] * 2 * d + [(None, None)] + [(0, None)] * n
    costs = np.concatenate([np.zeros(2 * d), [1], mass / 0.05])
    return optimize.linprog(costs, rows, limits, *(sums if budget else (None, None)), ranges).fun / 100


def assert_optimal(found, least):
    assert found.ok and -1e-5 * least <= found.risk - least <= min(1e-3 * least, found.gap + 1e-5 * least)


@pytest.mark.exhaustive
def test_392_assets_reach_the_value_of_highs(precision):
    assert_optimal(risk.minimize_risk(ES, factor_losses(10_000, 392)), 0.00347166)


@pytest.mark.parametrize("budget", [1.0, None])
@pytest.mark.exhaustive
def test_least_shortfall_within_a_turnover(budget, rng, precision):
    losses, current = factor_losses(2500, 25), rng.dirichlet(np.ones(25))
    mass = rng.random(2500) * (rng.random(2500) < 0.9)
    gains = -mass @ losses / mass.sum()
    for turnover, bounds, target in (
        (0.0, (0, 1), -1e3),
        (0.3, (0, 1), gains @ current + 4e-5),
        (0.8, (-0.1, 0.1), -1e3),
    ):
        options = {"bounds": bounds, "budget": budget, "target_return": target, "scenario_weights": mass}
        found = risk.minimize_risk(ES, losses, current=current, turnover=turnover, **options)
        assert_optimal(found, least_with_turnover(losses, current, turnover, bounds, budget, target, mass))
        assert np.abs(found.weights - current).sum() <= turnover + 1e-5


@pytest.mark.exhaustive
def test_another_measure_and_a_batch_of_turnovers():
    losses, current, turnovers = 100 * factor_losses(300, 4), np.array([0.7, 0.1, 0.1, 0.1]), np.array([0.1, 0.5])
    found = risk.minimize_risk(risk.Entropic(0.3), losses, current=current, turnover=turnovers)
    for i, turnover in enumerate(turnovers):
        least = optimize.minimize(
            lambda trades: of_sample("entropic", losses @ (current + trades[:4] - trades[4:])),
            np.zeros(8),
            method="SLSQP",
            bounds=[(0, 1)] * 4 + [(0, held) for held in current],
            constraints=[
                {"type": "eq", "fun": lambda trades: trades[:4].sum() - trades[4:].sum()},
                {"type": "ineq", "fun": lambda trades, turnover=turnover: turnover - trades.sum()},
            ],
            tol=1e-12,
        ).fun
        assert_optimal(jax.tree.map(lambda leaf, i=i: leaf[i], found), least)
        assert np.abs(found.weights[i] - current).sum() <= turnover + 1e-9


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.floats(0, 2))
def test_the_richest_point_within_a_turnover_is_the_linear_programmes(seed, spare):
    rng = np.random.default_rng(seed)
    gains, current = rng.normal(size=6), rng.normal(0.2, 0.3, 6)
    budget = Budget(
        np.zeros(6), np.full(6, 0.4), np.array(1.0), gains, np.array(-np.inf), Trading(current, np.array(0.0))
    )
    turnover = float(jax.jit(Budget.least_turnover)(budget)) + spare + 1e-9
    richest = jax.jit(Budget.richest)(budget._replace(trading=Trading(current, np.array(turnover))))
    least = least_with_turnover(-gains[None], current, turnover, (0, 0.4), 1.0)
    assert_allclose(gains @ richest, -least, atol=1e-7)


def test_a_turnover_that_cannot_be_met_is_an_error():
    losses = pd.DataFrame(factor_losses(100, 3), columns=["a", "b", "c"])
    current = {"c": 0.8, "a": 0.1, "b": 0.1}
    with pytest.raises(ValueError, match="turnover is infeasible: it takes 0.6 "):
        risk.minimize_risk(ES, losses, bounds=(0, [1, 1, 0.5]), current=current, turnover=0.5)
    with pytest.raises(ValueError, match="the bounds and the turnover allow is 0.1$"):
        risk.minimize_risk(ES, losses, expected_returns=[1, 0, 0], target_return=0.5, current=current, turnover=0.0)
    with pytest.raises(TypeError, match="go together"):
        risk.minimize_risk(ES, losses, turnover=0.5)


@pytest.mark.exhaustive
def test_a_level_beyond_the_sample_is_the_least_largest_loss():
    losses, options = factor_losses(300, 4), {"current": [0.1, 0.6, 0.2, 0.1], "turnover": 0.3}
    found, at_edge = (risk.minimize_risk(risk.ES(level), losses, **options) for level in (1 - 1e-7, 1 - 1 / 300))
    assert found.ok and at_edge.ok
    assert_allclose([found.risk, (losses @ found.weights).max()], at_edge.risk, 1e-3)
