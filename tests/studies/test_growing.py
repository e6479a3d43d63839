"""Studies that grow in a checkpoint, run in slices, or stop by themselves. Each equals one fresh run."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import saved_studies
from numpy.testing import assert_allclose, assert_array_equal

import jaxrisk as risk
from jaxrisk.execution import runner

FIXTURES = Path(__file__).parents[1] / "fixtures"
VAR, ES = risk.VaR(0.9), risk.ES(0.9)
SETTINGS = {"cap": 50.0}


def laws(*names):
    known = {"normal": risk.Normal(), "wide": risk.Normal(0.0, 2.0), "exponential": risk.Exponential(1.0)}
    return {name: known[name] for name in names}


def run(**changes):
    call = {"estimators": {"var": VAR}, "law": laws("normal"), "n": 20, "replications": 100, "chunk": 64}
    return risk.replicate(**call | {"key": jax.random.key(0)} | changes)


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_same(study, expected):
    assert (study.laws, study.n, study.replications) == (expected.laws, expected.n, expected.replications)
    if not study.metadata["summary_only"]:
        for field in ("values", "stderrs", "intervals", "ok", "truth"):
            np.testing.assert_equal(getattr(study, field), getattr(expected, field))
    ours, theirs = study.summary().to_pandas(), expected.summary().to_pandas()
    figures = ours.select_dtypes("number").columns
    assert ours.drop(columns=figures).equals(theirs[ours.columns].drop(columns=figures))
    assert_allclose(ours[figures].to_numpy(float), theirs[figures].to_numpy(float), 1e-9, 1e-12)


@pytest.fixture
def computed(monkeypatch):
    """The number of estimates that have been computed since it was last called."""
    counts, run_pieces = [], runner.run

    def counting(kernel, spans, columns, plan, digest):
        def counted(rows, records):
            counts.append(len(rows) * columns * len(records))
            return digest(rows, records)

        return run_pieces(kernel, spans, columns, plan, counted)

    monkeypatch.setattr(runner, "run", counting)
    return lambda: sum(counts.pop() for _ in list(counts))


@pytest.mark.parametrize("summary_only", [False, True])
def test_a_checkpoint_computes_only_what_is_new(summary_only, computed, tmp_path):
    call = {"summary_only": summary_only}
    steps = [
        ({}, 100),
        ({"estimators": {"es": ES, "var": VAR}}, 100),
        ({"law": laws("wide", "normal")}, 200),
        ({"replications": 150}, 200),
        ({"n": [10, 20]}, 600),
    ]
    for change, new in steps:
        call |= change
        computed()
        grown = run(**call, checkpoint=tmp_path)
        assert computed() == new
        assert_same(grown, run(**call))
    computed()
    assert_same(run(summary_only=summary_only, checkpoint=tmp_path), run(summary_only=summary_only))
    assert computed() == 100  # by the fresh run

    in_order_begun = {"estimators": {"var": VAR, "es": ES}, "law": laws("normal", "wide"), "n": [20, 10]}
    assert_same(risk.Study.load(tmp_path), run(**call | in_order_begun, checkpoint=tmp_path))


@pytest.mark.simulation
def test_growing_by_another_family_and_a_fit_equals_a_fresh_run(precision, tmp_path):
    """To the last bit, as compiled for users. Without optimisation, XLA rounds float32 draws otherwise beside a fit."""
    call = {"estimators": {"var": VAR, "tail": risk.PeaksOverThreshold(VAR, tail=0.5)}, "n": 40, "chunk": None}
    run(**call | {"estimators": {"var": VAR}}, checkpoint=tmp_path)
    call["law"] = laws("normal", "exponential")
    assert_same(run(**call, checkpoint=tmp_path), run(**call))


def capped(sample):
    return jnp.minimum(sample.max(), SETTINGS["cap"])


@pytest.mark.parametrize(
    "changes, named",
    [
        ({"estimators": {"var": risk.VaR(0.8), "es": ES, "new": VAR}}, "estimators.* of 'var'"),
        ({"estimators": {"var": VAR, "es": risk.ES(0.8)}, "law": laws("normal")}, "estimators.* of 'es'"),
        ({"law": {"normal": risk.Normal(), "wide": risk.Normal(0.0, 3.0)}}, "scale of 'wide'"),
        ({"law": risk.Normal()}, "differs in law"),
        ({"law": laws("exponential")}, "law .it has 'normal'"),
        ({"estimators": {"var": VAR}}, "estimators .it has 'es'"),
    ],
)
def test_an_edited_or_dropped_part_is_refused(changes, named, tmp_path):
    run(checkpoint=tmp_path)
    call = {"estimators": {"var": VAR, "es": ES}, "law": laws("normal", "wide"), "checkpoint": tmp_path}
    run(**call)
    before = files(tmp_path)
    with pytest.raises(ValueError, match=named):
        run(**call | changes)
    assert files(tmp_path) == before


def test_an_edit_of_an_added_function_is_refused_before_more_is_added(tmp_path, monkeypatch):
    run(checkpoint=tmp_path)
    run(estimators={"var": VAR, "own": capped}, checkpoint=tmp_path)
    before = files(tmp_path)
    monkeypatch.setitem(SETTINGS, "cap", 40.0)
    with pytest.raises(ValueError, match="your own functions"):
        run(estimators={"var": VAR, "own": capped, "es": ES}, checkpoint=tmp_path)
    assert files(tmp_path) == before


@pytest.mark.parametrize("summary_only", [False, True])
def test_an_unfinished_folder_opens(summary_only, tmp_path):
    call = {"law": laws("normal", "wide"), "summary_only": summary_only, "checkpoint": tmp_path}
    short = run(**call, replications=40)
    whole = run(**call)
    (lost,) = tmp_path.glob("b*-n20-*40-*100.npz")
    lost.write_bytes(lost.read_bytes()[:-50])
    before = files(tmp_path)
    study = risk.Study.load(tmp_path)
    statistics = study.summary()["var"]
    assert_allclose(statistics.rmse, [whole.summary()["var"].rmse[0], short.summary()["var"].rmse[1]])
    assert not statistics.failures.any() and "as few as 40 replications" in str(study.summary())
    assert summary_only or study.ok["var"].sum(-1).tolist() == [100, 40]
    assert files(tmp_path) == before
    for piece in tmp_path.glob("b*-n20-*"):
        piece.unlink()
    assert np.isnan(risk.Study.load(tmp_path).summary()["var"].rmse).tolist() == [False, True]


@pytest.mark.parametrize("archive", ["checkpoints-v1.zip", "checkpoints-v3.zip"])
def test_released_checkpoints_open_as_studies_and_grow(archive, float64, computed, tmp_path):
    shutil.unpack_archive(FIXTURES / archive, tmp_path)
    assert all(risk.Study.load(folder).summary(None) for folder in tmp_path.iterdir())
    call = saved_studies.calls()["exponential"]
    loaded = risk.Study.load(tmp_path / "exponential")
    call["estimators"] = {"var": VAR, "estimate": call["estimators"]}
    grown = risk.replicate(**call, checkpoint=tmp_path / "exponential")
    assert computed() == 2 * saved_studies.REPLICATIONS
    assert_array_equal(loaded.values["estimate"], grown.values["estimate"])
    for field in ("values", "truth"):
        np.testing.assert_equal(getattr(risk.Study.load(tmp_path / "exponential"), field), getattr(grown, field))
    for name, values in risk.replicate(**call).values.items():
        assert_allclose(grown.values[name], values, 1e-12)


@pytest.mark.parametrize("name", ["study-v2.npz", "summary-v2.npz"])
def test_studies_of_version_2_open_whole_and_merge(name, float64):
    def positive_start(sample):
        return risk.Estimate(sample.mean(), 0.2, ok=sample[0] > 0)

    saved = risk.Study.load(FIXTURES / name)
    call = {"estimators": positive_start, "law": risk.Normal(np.array([0.0, 1.0]), 1.0), "truth": [0.0, 1.0]}
    call["summary_only"] = saved.metadata["summary_only"]
    fresh = run(**call, replications=30)
    assert_allclose(*(s.summary().to_pandas().iloc[:, 1:].to_numpy(float) for s in (saved, fresh)), 1e-9, 1e-12)
    ((reason, counts),) = saved.reasons["estimate"].items()
    assert "not recorded" in reason and counts.tolist() == fresh.summary()["estimate"].failures.tolist()
    with pytest.warns(UserWarning, match="by name alone"):
        merged = risk.Study.merge([saved, run(**call, replications=range(30, 100))])
    assert_allclose(merged.summary()["estimate"].rmse, run(**call).summary()["estimate"].rmse)


@pytest.mark.parametrize("summary_only", [False, True])
def test_slices_and_their_files_merge_exactly(summary_only, tmp_path):
    call = {"law": laws("normal", "wide"), "summary_only": summary_only}
    run(**call, replications=range(70, 100)).save(tmp_path / "last")
    with_gap = risk.Study.merge([tmp_path / "last", run(**call, replications=25)])
    assert with_gap.replications == 55 and "Replications 25 to 69 are missing" in str(with_gap.summary())
    merged = risk.Study.merge([run(**call, replications=range(25, 70)), with_gap])
    whole = run(**call)
    assert_same(merged, whole)
    assert merged.metadata == whole.metadata
    assert_array_equal(with_gap.sample((1, 25)), whole.sample((1, 70)))


def test_slices_may_share_a_checkpoint(computed, tmp_path):
    for rows in (range(60, 100), range(60)):
        run(replications=rows, checkpoint=tmp_path)
    assert_array_equal(
        run(replications=range(50, 70), checkpoint=tmp_path).values["var"], run().values["var"][:, 50:70]
    )
    assert computed() == 200
    assert_same(risk.Study.load(tmp_path), run())


@pytest.mark.parametrize(
    "changes, named",
    [
        ({"replications": range(90, 110)}, "overlap: replications 90 to 99"),
        ({"key": jax.random.key(1)}, "key"),
        ({"n": 10}, r"n \(20 and 10"),
        ({"law": laws("wide")}, "laws"),
        ({"law": {"normal": risk.Normal(0.0, 2.0)}}, "the law 'normal' .law.scale"),
        ({"estimators": {"var": ES}}, "the estimator 'var' .measure"),
        ({"truth": 1.0}, "the truth of 'var'"),
        ({"summary_only": True}, "summary_only"),
    ],
)
def test_slices_of_other_designs_are_refused(changes, named):
    with pytest.raises(ValueError, match=named):
        risk.Study.merge([run(), run(**{"replications": range(100, 200)} | changes)])


def test_slices_of_an_edited_function_are_refused(monkeypatch):
    first = run(estimators={"own": capped})
    assert risk.Study.merge([first, run(estimators={"own": capped}, replications=range(100, 200))]).replications == 200
    monkeypatch.setitem(SETTINGS, "cap", 40.0)
    with pytest.raises(ValueError, match="'own' .your own code"):
        risk.Study.merge([first, run(estimators={"own": capped}, replications=range(100, 200))])


def test_until_stops_at_the_first_look_that_meets_every_target(computed, tmp_path):
    call = {"law": laws("normal", "wide"), "replications": 10**12, "until": {"coverage": 0.01, "bias": 0.015}}
    study = run(**call, checkpoint=tmp_path)
    assert computed() == 2 * study.replications
    looks = [1000, 1300, 1700, 2200, 2800, 3500]
    earlier = run(law=call["law"], replications=looks[looks.index(study.replications) - 1])
    assert study.summary()["var"].bias_mcse.max() <= 0.015 < earlier.summary()["var"].bias_mcse.max()
    assert_same(study, run(law=call["law"], replications=study.replications))
    assert_same(run(**call, summary_only=True, chunk=48), study)
    computed()
    assert_same(run(**call, checkpoint=tmp_path), study)
    assert computed() == 0
    with pytest.warns(UserWarning, match="bias is still 0.0.*raise replications"):
        assert run(**call | {"replications": 1100}).replications == 1100


@pytest.mark.parametrize(
    "changes, error, message",
    [
        ({"until": 0.01}, TypeError, "until must name"),
        ({"until": {"covrage": 0.01}}, ValueError, "statistic in until"),
        ({"until": {"bias": 0}}, ValueError, "positive"),
        ({"until": {"median_bias": 1}, "summary_only": True}, ValueError, "summary_only"),
        ({"replications": range(5, 5)}, ValueError, "range"),
        ({"replications": range(0, 10, 2)}, ValueError, "no step"),
        ({"replications": range(-1, 10)}, ValueError, "range"),
    ],
)
def test_bad_ranges_and_targets(changes, error, message):
    with pytest.raises(error, match=message):
        run(**changes)


def test_until_warns_of_what_it_cannot_look_at():
    with pytest.warns(UserWarning, match="bias has no finite error for var"):
        study = run(law=laws("normal", "wide"), replications=5000, truth={"wide": np.nan}, until={"bias": 0.008})
    assert study.replications > 1000 and study.summary()["var"].bias_mcse[0] <= 0.008


def with_own_scale(key, shape):
    first, second = jax.random.split(key)
    law = risk.Normal(0.0, 1 + jax.random.uniform(first))
    return law.scale * jax.random.normal(second, shape), law


@pytest.mark.exhaustive
def test_a_checkpoint_follows_the_truth_of_the_latest_call(tmp_path):
    for truth, replications in ((100.0, 50), (None, 100), (7.0, 150)):
        call = {"law": with_own_scale, "truth": truth, "replications": replications}
        fresh = run(**call)
        assert_same(run(**call, checkpoint=tmp_path), fresh)
        assert_same(risk.Study.load(tmp_path), fresh)
