"""A failure names its real cause, and a usable result says what qualifies it."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk as risk
from jaxrisk.numerics.status import Caveat, Status, caveats_where, finite_checks, first_failure, note_of, reason_of


def test_every_code_has_its_own_text():
    texts = [reason_of(code) for code in Status if code] + [note_of(caveat) for caveat in Caveat]
    assert all(texts) and len(set(texts)) == len(texts)


def test_notes_are_those_of_the_usable_lanes_and_show_only_if_there_are_any():
    def judge(x):
        caveats = caveats_where((x[0] > 1, Caveat.ON_BOUND), (x[0] > 2, Caveat.SINGULAR_INFORMATION))
        return risk.Estimate._of(x.sum(), 1.0, first_failure(*finite_checks(x)), caveats)

    with jax.numpy_dtype_promotion("strict"):
        batch = jax.jit(jax.vmap(judge))(jnp.array([[0.0, 0.0], [2.0, 0.0], [3.0, 0.0], [3.0, np.nan], [3.0, np.inf]]))
    plain, bound, both, nan, inf = (jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(5))
    assert repr(plain) == "Estimate(value=0., stderr=1., ok=True)"
    assert bound.ok and not bound.reason and "note='a parameter ended on its bound" in repr(bound)
    assert "bound" in both.note and "singular" in both.note and batch.note == both.note
    assert "NaN" in nan.reason and "inf" in inf.reason and not nan.note
