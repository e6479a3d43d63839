"""A failure names its real cause, and a usable result says what qualifies it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxrisk as risk
from jaxrisk.reporting.status import Caveat, Status, caveats_where, finite_checks, first_failure, note_of, reason_of
from jaxrisk.results.estimate import estimate_of


def test_every_code_has_its_own_text():
    texts = [reason_of(code) for code in Status if code] + [note_of(caveat) for caveat in Caveat]
    assert all(texts) and len(set(texts)) == len(texts)


def test_notes_are_those_of_the_usable_lanes_and_show_only_if_there_are_any():
    def judge(x):
        caveats = caveats_where((x[0] > 1, Caveat.ON_BOUND), (x[0] > 2, Caveat.SINGULAR_INFORMATION))
        return estimate_of(x.sum(), 1.0, first_failure(*finite_checks(x)), caveats)

    with jax.numpy_dtype_promotion("strict"):
        batch = jax.jit(jax.vmap(judge))(jnp.array([[0.0, 0.0], [2.0, 0.0], [3.0, 0.0], [3.0, np.nan], [3.0, np.inf]]))
    plain, bound, both, nan, inf = (jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(5))
    assert "Note" not in repr(plain) and "Failed" not in repr(plain)
    assert bound.ok and not bound.reason and "Note: a parameter ended on its bound" in repr(bound)
    assert "bound" in both.note and "singular" in both.note and batch.note == both.note
    assert "NaN" in nan.reason and "inf" in inf.reason and not nan.note


def test_each_day_of_a_forecast_has_its_reason_and_note(rng):
    frame = pd.DataFrame(rng.normal(size=(137, 3)), pd.bdate_range("2020", periods=137), ["late", "halted", "sound"])
    frame.iloc[0, 0], frame.iloc[60:100, 1] = np.nan, 0.0
    forecast = risk.rolling(risk.VaR(0.9), frame, 30)
    for texts in (forecast.reason, forecast.note):
        assert texts.index.equals(frame.index) and texts.columns.equals(frame.columns)
    pd.testing.assert_frame_equal(forecast.reason == "", forecast.ok)
    assert (forecast.reason.iloc[:30] == reason_of(Status.NO_FULL_WINDOW)).all(axis=None)
    assert forecast.reason["late"].iloc[30:32].tolist() == [reason_of(Status.HOLDS_NAN), ""]
    pd.testing.assert_frame_equal(forecast.note != "", forecast.stderr == 0)
    assert "ties" in forecast.note["halted"].iloc[95]


def test_a_forecast_keeps_its_reasons_through_jit_for_any_function():
    x = np.array([np.nan, 1.0, 2.0, np.inf, 3.0, 4.0, 4.0, 5.0])
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        forecast = jax.jit(lambda x: risk.rolling(lambda s: s.mean() * s.std() / s.std(), x, 2))(x)
    causes = ["NO_FULL_WINDOW"] * 2 + ["HOLDS_NAN", "OK", "HOLDS_INF", "HOLDS_INF", "OK", "UNDEFINED"]
    assert forecast.reason.tolist() == [reason_of(Status[cause]) for cause in causes]
    assert forecast.note.tolist() == [note_of(Caveat.NO_FORMULA) * (cause == "OK") for cause in causes]
    assert jax.tree.map(lambda leaf: leaf[2], forecast).reason == reason_of(Status.HOLDS_NAN)
