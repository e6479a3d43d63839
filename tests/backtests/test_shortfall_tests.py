"""No loss hides from the ES tests by its own size."""

import hypothesis
import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st
from scipy import stats

import jaxrisk as risk

VAR, ES = 1.96, 2.338


def with_catastrophe(times):
    losses = np.zeros(250)
    losses[[10, 45, 100, 130, 190, 230]] = ES * np.array([0.95, 1.02, 0.9, 1.1, 1.0, times])
    return losses


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*check the sign", "ignore:VaR cannot be meant")
@hypothesis.settings(max_examples=60)
@hypothesis.given(
    seed=st.integers(0, 5),
    shift=st.sampled_from([0.0, -2.1, -2.5]),  # the last two take VaR, then ES too, below zero on some days
    day=st.integers(0, 99),
    beyond_var=st.lists(st.floats(-3, 3) | st.floats(0, 1e300), min_size=2, max_size=5),
)
def test_a_larger_loss_never_raises_the_acerbi_szekely_pvalue(seed, shift, day, beyond_var):
    rng = np.random.default_rng(seed)
    sigma = rng.uniform(0.5, 2, 250)
    losses, var, es = (shift + sigma * z for z in (rng.standard_t(4, 250), VAR, ES))
    pvalues = []
    for excess in sorted([*beyond_var, 0.0, 1e-9, np.inf]):  # the loss crosses VaR on its way
        losses[day] = var[day] + excess
        pvalues.append(risk.backtest(losses, var, 0.975, es=es).acerbi_szekely.pvalue)
    assert pvalues[0] <= 1 and np.all(np.diff(pvalues) <= 0) and pvalues[-1] >= 0


@pytest.mark.parametrize("times", [15, 10_000, np.inf])
def test_a_catastrophe_is_rejected_and_no_view_shows_a_pass(times):
    report = risk.backtest(with_catastrophe(times), VAR, 0.975, es=ES)
    assert report.acerbi_szekely.reject and report.acerbi_szekely.pvalue < 0.002
    residuals = report.exceedance_residuals
    assert not residuals.defined and residuals.reason.startswith("inconclusive") and residuals.reason in str(report)
    both = risk.backtest(pd.DataFrame({"hit": with_catastrophe(times), "calm": with_catastrophe(1)}), VAR, 0.975, es=ES)
    assert both.to_pandas()["inconclusive"].tolist() == ["exceedance_residuals", ""]
    rows = [row for row in str(both).splitlines() if row.startswith(("hit", "calm"))]
    assert ["inconclusive" in row for row in rows] == [True, False]


def test_the_pvalue_is_that_of_simulated_pareto_tails(rng):
    """With VaR/ES = 3/4 the null's tail is Pareto's with index 4."""
    counts = rng.binomial(250, 0.025, 200_000)
    sums = np.bincount(np.repeat(np.arange(len(counts)), counts), stats.pareto(4, scale=0.75).rvs(counts.sum(), rng))
    for times in (1, 5, 11):
        losses = with_catastrophe(times)
        chance = np.sum(sums >= losses.sum() / ES) / len(counts)
        pvalue = risk.backtest(losses, 0.75 * ES, 0.975, es=ES).acerbi_szekely.pvalue
        assert pvalue == pytest.approx(chance, abs=4 * np.sqrt(chance * (1 - chance) / len(counts)))


def test_with_no_excess_the_pvalue_is_binomial():
    losses = (np.arange(250) < 11) * (1 + 1e-9)
    assert risk.backtest(losses, 1.0, 0.975, es=1.0).acerbi_szekely.pvalue == pytest.approx(
        stats.binom.sf(10, 250, 0.025), rel=1e-5
    )
