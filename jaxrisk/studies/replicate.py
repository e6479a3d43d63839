"""Simulation studies: many samples, every estimator on each.

`replicate` takes four steps:

1. `_specify` checks the arguments that say what is simulated.
2. `_plan` builds a device program for each sample size, and chooses its chunks.
3. `_run` finds the true values and computes the replications, or restores them from a checkpoint.
4. `_assemble` puts all that in a `Study`, under the keys of the saved file.
"""

import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.contexts import inside_transformation
from jaxrisk.core.types import AnyArray, Data, Number
from jaxrisk.data.inputs import as_count, as_key, one_of, single_probability
from jaxrisk.estimators.estimator import Estimator, names_in
from jaxrisk.estimators.function import EstimatorLike, as_estimator
from jaxrisk.execution import runner
from jaxrisk.execution.chunks import Plan, make_plan, require_host_memory
from jaxrisk.execution.hosts import Hosts
from jaxrisk.laws.joint.joint import JointLaw
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import key_words
from jaxrisk.studies import storage
from jaxrisk.studies.checkpoint.description import describe
from jaxrisk.studies.checkpoint.fingerprint import fingerprint_of
from jaxrisk.studies.checkpoint.folder import Checkpoint
from jaxrisk.studies.checkpoint.identity import StudyIdentity
from jaxrisk.studies.collectors import AllValues, Collector, Tallies, run_sizes
from jaxrisk.studies.kernel import StudyKernel, targets_of
from jaxrisk.studies.sources import Functional, ProcessSource, SamplerSource, Source, as_source, checked_sizes
from jaxrisk.studies.stationary import stationary_truths
from jaxrisk.studies.study import Study, resolve_truth
from jaxrisk.timeseries.process import Process


def replicate(
    estimators: EstimatorLike | Mapping[str, EstimatorLike],
    law: Law | JointLaw | Process | Callable[..., Data | tuple[Data, Law]],
    *,
    n: int | Sequence[int],
    replications: int,
    key: Array,
    stderr: bool = True,
    confidence: float = 0.95,
    truth: Data | Mapping[str, Data] | str | None = None,
    grid: Mapping[str, Data] | None = None,
    summary_only: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Sequence[jax.Device] | None = None,
    chunk: int | None = None,
    memory: float | None = None,
    progress: bool | None = None,
) -> Study:
    """Apply every estimator to the same `replications` samples of `n` losses, for each cell of a grid.

    Replication i gets the same sample whatever the chunk, the devices or the total; cells and sizes are independent.

    Args:
        estimators: a dict by name, or one alone, named "estimate". A plain `fn(sample)` or `fn(sample, key)` will do.
            One with a dict of measures gives a result for each, named "measure" or "estimator.measure".
        law: a law or a process, whose batch shape is the grid; or `sampler(key, shape, **cell)`, with `shape == (n,)`.
            A sampler may return (sample, law of the next loss), and each replication then has that law's truth. A joint
            law gives samples of shape (n, factors).
        n: one sample size, or several, which add a leading axis to the results.
        replications: the number of samples for each size and cell.
        key: a JAX random key.
        stderr: whether to compute standard errors and intervals.
        confidence: that of the intervals.
        truth: a number, an array over the grid, or a dict of them by name. By default the measure of the law; for a
            process, that of each path's own next loss. "stationary" takes the process's stationary law instead.
        grid: for a sampler, its parameters by name; they broadcast to the grid.
        summary_only: keep running statistics alone, in constant memory.
        checkpoint: a folder for finished pieces. The same call resumes, and more replications extend it.
        devices: by default all, on every host.
        chunk: the estimates that a device computes at once. By default sized to its cache or its memory.
        memory: a budget in bytes for the chunks on each device.
        progress: whether to show a bar, or in a log a line each minute. By default long runs do, on a terminal.

    Returns:
        A `Study`, whose `values` maps each result's name to an array of shape grid + (replications,).

    >>> import jax, jax.numpy as jnp, jaxrisk as risk
    >>> study = risk.replicate({"mean": jnp.mean}, risk.Exponential(jnp.array([0.5, 2.0])), n=20,
    ...                        replications=10_000, key=jax.random.key(0), truth=[2.0, 0.5])
    >>> study.values["mean"].shape, study.summary()["mean"].mean.round(1)
    ((2, 10000), array([2. , 0.5]))

    Reference:
        Morris, White and Crowther (2019), Using simulation studies to evaluate statistical methods.
    """
    spec = _specify(
        estimators,
        law,
        n=n,
        replications=replications,
        key=key,
        stderr=stderr,
        confidence=confidence,
        truth=truth,
        grid=grid,
        summary_only=summary_only,
    )
    kernels, plans = _plan(spec, devices=devices, chunk=chunk, memory=memory)
    results = _run(spec, kernels, plans, checkpoint=checkpoint, progress=progress)
    return _assemble(spec, results)


# Step 1: specify


class _Specification(NamedTuple):
    """What a study simulates. An estimator gives one result, or one for each entry of a dict of measures."""

    estimators: tuple[Estimator, ...]
    estimator_of: dict[str, Estimator]  # by the name of each result, like the next three
    targets: dict[str, Functional | None]
    given_truths: Mapping[str, AnyArray]  # these replace the source's truths
    truth_errors: Mapping[str, AnyArray]  # the Monte Carlo errors of given truths that were simulated
    source: Source
    labels: dict[str, np.ndarray]  # the parameters that tell the cells apart
    has_own_laws: bool  # whether each replication has its own law of the next loss
    n: int | list[int]  # a list adds a leading axis to the results
    replications: int
    words: Array  # of the key
    confidence: float | None  # None without standard errors
    dtype: np.dtype
    summary_only: bool

    @property
    def sizes(self) -> list[int]:
        return self.n if isinstance(self.n, list) else [self.n]

    @property
    def cells(self) -> int:
        return math.prod(self.source.grid)

    @property
    def own_truths(self) -> tuple[int, ...]:
        """The positions of the results whose truth comes from each replication's own law."""
        if not self.has_own_laws:
            return ()
        targets = enumerate(self.targets.items())
        return tuple(i for i, (name, target) in targets if target and name not in self.given_truths)

    def truths(self) -> list[Number]:
        """Each result's true value in each cell; NaN where there is none."""
        return [
            self.given_truths[name] if name in self.given_truths else self.source.truth(target)
            for name, target in self.targets.items()
        ]


def _specify(
    estimators: EstimatorLike | Mapping[str, EstimatorLike],
    law: Law | JointLaw | Process | Callable[..., Data | tuple[Data, Law]],
    *,
    n: int | Sequence[int],
    replications: int,
    key: Array,
    stderr: bool,
    confidence: float,
    truth: Data | Mapping[str, Data] | str | None,
    grid: Mapping[str, Data] | None,
    summary_only: bool,
) -> _Specification:
    """Check the arguments that decide the results, and bring each to one form."""
    distinct, estimator_of = _name_results(estimators)
    source = as_source(law, grid)
    sizes = checked_sizes(n, "n", source)
    replications = as_count(replications, "replications", maximum=2**53)
    words = key_words(as_key(key, "replicate"))
    checked_confidence = single_probability(confidence, "confidence") if stderr else None
    labels = source.labels()
    functionals = [target for estimator in distinct for target in targets_of(estimator)]
    targets = dict(zip(estimator_of, functionals, strict=True))
    given_truths, truth_errors = _given_truths(truth, targets, source, words)
    return _Specification(
        estimators=distinct,
        estimator_of=estimator_of,
        targets=targets,
        given_truths=given_truths,
        truth_errors=truth_errors,
        source=source,
        labels=labels,
        has_own_laws=source.has_own_laws(sizes[0]),
        n=sizes if np.ndim(n) else sizes[0],
        replications=replications,
        words=words,
        confidence=checked_confidence,
        dtype=source.layout(sizes[0])[1],
        summary_only=bool(summary_only),
    )


def _name_results(
    estimators: EstimatorLike | Mapping[str, EstimatorLike],
) -> tuple[tuple[Estimator, ...], dict[str, Estimator]]:
    """The estimators; and the name of each result, in their order, with the estimator that gives it."""
    if isinstance(estimators, list | tuple):
        raise TypeError("estimators must be a dict that names each, such as {'sample': Empirical(VaR(0.99))}")
    by_name = estimators if isinstance(estimators, Mapping) else {"estimate": estimators}
    if not by_name or not all(isinstance(name, str) for name in by_name):
        raise ValueError("estimators must hold at least one estimator, and their names must be strings")
    distinct = tuple(map(as_estimator, by_name.values()))
    results = []
    for name, estimator in zip(by_name, distinct, strict=True):
        prefix = f"{name}." if isinstance(estimators, Mapping) else ""
        if measures := names_in(estimator):
            results += [(prefix + measure, estimator) for measure in measures]
        else:
            results.append((name, estimator))
    if len(dict(results)) < len(results):
        raise ValueError(f"two results would have one name, among {[label for label, _ in results]}; rename one")
    return distinct, dict(results)


def _given_truths(
    truth: Data | Mapping[str, Data] | str | None, targets: dict[str, Functional | None], source: Source, words: Array
) -> tuple[Mapping[str, AnyArray], Mapping[str, AnyArray]]:
    """The truths that replace the source's own, by name; and their Monte Carlo errors, if they are simulated."""
    if not isinstance(truth, str):
        return resolve_truth(truth, list(targets), source.grid), {}
    one_of(truth, "truth, as a word,", ("stationary",))
    if isinstance(source, SamplerSource):
        raise TypeError("truth='stationary' needs a law or a process; for a sampler pass the truth's value")
    if not isinstance(source, ProcessSource):  # a law is its own stationary law
        return {}, {}
    values, errors = zip(*stationary_truths(source, list(targets.values()), words), strict=True)
    return dict(zip(targets, values, strict=True)), dict(zip(targets, errors, strict=True))


# Step 2: plan


def _plan(
    spec: _Specification, *, devices: Sequence[jax.Device] | None, chunk: int | None, memory: float | None
) -> tuple[list[StudyKernel], list[Plan]]:
    """A kernel and a plan for each sample size. Raises if an estimator cannot read the samples, or memory is short."""
    kernels, plans = [], []
    for n in spec.sizes:
        shape, dtype = spec.source.layout(n)
        for estimator in spec.estimators:
            spec.source.check_estimator(estimator)
            estimator.check_shape(shape, "each sample")
        work = max(math.prod(shape), *(estimator.work(shape).largest for estimator in spec.estimators))
        kernels.append(StudyKernel(spec.estimators, spec.source, spec.words, n, spec.confidence, spec.own_truths))
        plans.append(make_plan(work, dtype.itemsize, spec.replications, spec.cells, devices, chunk, memory))
    if not spec.summary_only:
        require_host_memory(_bytes_of_results(spec), "pass summary_only=True, or fewer replications")
    return kernels, plans


def _bytes_of_results(spec: _Specification) -> int:
    floats = 2  # the value and its exceedance probability
    if spec.confidence is not None:
        floats += 3  # the standard error and the interval's ends
    if spec.has_own_laws:
        floats += 1  # the truth
    estimates = len(spec.sizes) * spec.cells * spec.replications * len(spec.targets)
    return estimates * (1 + spec.dtype.itemsize * floats)  # `ok` takes one byte


# Step 3: run


class _Results(NamedTuple):
    truths: Sequence[Number]  # one for each result
    arrays: Mapping[str, AnyArray]  # by "field/position of the result"
    key: list[int] | None  # None under a transformation, where it may be traced


def _run(
    spec: _Specification,
    kernels: list[StudyKernel],
    plans: list[Plan],
    *,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool | None,
) -> _Results:
    """Compute the truths and the replications: in the caller's program under a transformation, or else in pieces."""
    truths = spec.truths()
    if inside_transformation():
        if spec.summary_only or checkpoint is not None:
            raise TypeError("summary_only and checkpoint work on the host; call replicate outside jit, vmap and grad")
        return _Results(truths, _run_traced(spec, kernels, plans), key=None)

    cell_truths = [_on_grid(truth, spec.source.grid) for truth in truths]
    key = np.asarray(spec.words).tolist()
    collector: Collector
    if spec.summary_only:
        collector = Tallies(len(spec.sizes), spec.cells, spec.replications, cell_truths, spec.own_truths)
    else:
        collector = AllValues(len(spec.sizes), spec.cells, spec.replications)
    folder = None
    if checkpoint is not None:
        folder = Checkpoint(checkpoint, _identity(spec, key, kernels, plans), Hosts(plans[0].devices))
    run_sizes("replicate", kernels, plans, spec.replications, spec.cells, collector, folder, progress)
    return _Results(cell_truths, collector.arrays, key)


def _run_traced(spec: _Specification, kernels: list[StudyKernel], plans: list[Plan]) -> dict[str, Array]:
    """Arrays of shape (sizes, cells, replications), as `AllValues` keeps them."""
    runs = [
        runner.run_traced(kernel, spec.replications, spec.cells, plan.lanes)
        for kernel, plan in zip(kernels, plans, strict=True)
    ]
    records = jax.tree.map(lambda *by_size: jnp.stack(by_size).swapaxes(1, 2), *runs)
    return {f"{field}/{i}": array for i, record in enumerate(records) for field, array in record.items()}


def _on_grid(truth: Number, grid: tuple[int, ...]) -> np.ndarray:
    """One number for each cell; NaN if the truth has more axes than the grid."""
    if np.ndim(truth) > len(grid):
        return np.full(grid, np.nan)
    return np.broadcast_to(np.asarray(truth, float), grid)


def _identity(spec: _Specification, key: list[int], kernels: list[StudyKernel], plans: list[Plan]) -> StudyIdentity:
    """What tells this study's checkpoint from any other. The keys are stored, so they never change."""
    described: dict[str, object] = {
        "key": key,
        "n": spec.n,
        "precision": spec.dtype.name,
        "confidence": spec.confidence,
        "summary_only": spec.summary_only,
        "law": describe(spec.source),
        "estimators": describe(list(spec.estimator_of.items())),
        "truth": None,
    }
    if spec.truth_errors:
        described["truth"] = "stationary"
    elif spec.summary_only:  # tallies count the coverage as they go, so they depend on the truths
        described["truth"] = describe(spec.given_truths)
    if isinstance(spec.source, ProcessSource):
        described["own"] = list(spec.own_truths)
    truths = spec.truths if spec.summary_only else None
    return StudyIdentity(described, functools.partial(fingerprint_of, kernels, plans, spec.cells, truths))


# Step 4: assemble


def _assemble(spec: _Specification, results: _Results) -> Study:
    """The keys are those of the saved file; see docs/scaling.md."""
    names = list(spec.targets)
    metadata: dict[str, object] = {
        "estimators": names,
        "n": spec.n,
        "replications": spec.replications,
        "grid": list(spec.source.grid),
        "labels": list(spec.labels),
        "confidence": spec.confidence,
        "precision": spec.dtype.name,
        "summary_only": spec.summary_only,
        "versions": storage.versions(),
    }
    if results.key is not None:
        metadata["key"] = results.key
    labels = {f"label/{i}": values for i, values in enumerate(spec.labels.values())}
    errors = {f"truth_mcse/{i}": spec.truth_errors[name] for i, name in enumerate(names) if name in spec.truth_errors}
    truths = {f"truth/{i}": truth for i, truth in enumerate(results.truths)}
    return Study(metadata, {**labels, **errors, **truths, **results.arrays})
