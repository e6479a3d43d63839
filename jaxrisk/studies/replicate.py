"""Simulation studies: many samples, every estimator on each.

`replicate` takes four steps:

1. `_specify` checks the arguments, and gives a `Design` for each law.
2. `_plan` cuts those into blocks, and builds a device program for each block and sample size.
3. `_run` computes some replications of a block, or restores them from a checkpoint.
4. `_assemble` puts the blocks together. With `until`, the last two steps are repeated.
"""

import functools
import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.contexts import inside_transformation
from jaxrisk.core.pytree import replace
from jaxrisk.core.types import Data, Number
from jaxrisk.data.inputs import as_count, as_key, single_probability
from jaxrisk.estimators.function import EstimatorLike
from jaxrisk.execution import runner
from jaxrisk.execution.chunks import Plan, make_plan, require_host_memory
from jaxrisk.execution.hosts import Hosts
from jaxrisk.numerics.random.streams import key_words
from jaxrisk.studies import contents, stopping, storage
from jaxrisk.studies.checkpoint.blocks import blocks_of, identity_of
from jaxrisk.studies.checkpoint.fingerprint import fingerprint_of
from jaxrisk.studies.checkpoint.folder import Checkpoint, stored_blocks
from jaxrisk.studies.checkpoint.identity import StudyIdentity
from jaxrisk.studies.collectors import AllValues, Collector, Tallies, run_sizes
from jaxrisk.studies.contents import Contents
from jaxrisk.studies.design import (
    Design,
    LawLike,
    Truths,
    judged_alone,
    named_estimators,
    named_sources,
    simulated_truths,
    truths_by_law,
    words_of_law,
)
from jaxrisk.studies.kernel import SizedKernel, StudyKernel, sharing_programs
from jaxrisk.studies.sources import checked_sizes
from jaxrisk.studies.study import Study

_MOST_REPLICATIONS = 2**53


def replicate(
    estimators: EstimatorLike | Mapping[str, EstimatorLike],
    law: LawLike | Mapping[str, LawLike],
    *,
    n: int | Sequence[int],
    replications: int | range,
    key: Array,
    stderr: bool = True,
    confidence: float = 0.95,
    truth: Truths | str | None = None,
    grid: Mapping[str, Data] | None = None,
    summary_only: bool = False,
    until: Mapping[str, float] | None = None,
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
            law gives samples of shape (n, factors). A dict of any of these adds an axis of laws before the grid.
        n: one sample size, or several, which add a leading axis to the results.
        replications: the number of samples for each size, law and cell. A `range` runs those replications alone, for
            `Study.merge`.
        key: a JAX random key.
        stderr: whether to compute standard errors and intervals.
        confidence: that of the intervals.
        truth: a number or an array over the grid; or a dict of them by estimator, by law, or by both in that order. By
            default the measure of the law; for a process, that of each path's own next loss, or of its total over the
            estimator's horizon. "stationary" takes the process's stationary law instead.
        grid: for a sampler, its parameters by name; they broadcast to the grid.
        summary_only: keep running statistics alone, in constant memory. They give no medians and no comparisons.
        until: statistics with their largest Monte Carlo errors, such as {"coverage": 0.002}. The study stops once every
            estimator and cell meets them, and warns if it reaches `replications` first.
        checkpoint: a folder for finished pieces. The same call resumes. One with more replications, estimators, sizes
            or named laws computes only what is new.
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
    rows = _checked_rows(replications)
    targets = None if until is None else stopping.checked_targets(until, bool(summary_only))
    if inside_transformation() and (summary_only or checkpoint is not None or targets):
        raise TypeError(
            "summary_only, until and checkpoint work on the host; call replicate outside jit, vmap and grad"
        )
    words = key_words(as_key(key, "replicate"))
    checked_confidence = single_probability(confidence, "confidence") if stderr else None
    designs = _specify(estimators, law, n, words, checked_confidence, truth, grid, bool(summary_only))
    if targets is None:
        _require_memory(designs, len(rows))
    jobs = _plan(designs, words, len(rows), checkpoint, _Resources(devices, chunk, memory))

    def run(rows: range) -> Contents:
        return _assemble(designs, [_run(job, rows, progress) for job in jobs])

    sources = {design.law: design.source for design in designs}
    if targets is None:
        return Study(*run(rows), sources)
    done: list[Contents] = []
    for further in stopping.rounds(rows):
        _require_memory(designs, further.stop - rows.start)
        done = [contents.concatenated([*done, run(further)])]
        study = Study(*done[0], sources)
        if stopping.is_reached(summary := study.summary(), targets):
            break
    stopping.warn_if_short(summary, targets)
    return study


# Step 1: specify


def _checked_rows(replications: int | range) -> range:
    if not isinstance(replications, range):
        return range(as_count(replications, "replications", maximum=_MOST_REPLICATIONS))
    if replications.step != 1 or not 0 <= replications.start < replications.stop <= _MOST_REPLICATIONS:
        raise ValueError(f"replications must be range(a, b) with 0 ≤ a < b ≤ 2⁵³ and no step, got {replications}")
    return replications


def _specify(
    estimators: EstimatorLike | Mapping[str, EstimatorLike],
    law: LawLike | Mapping[str, LawLike],
    n: int | Sequence[int],
    words: Array,
    confidence: float | None,
    truth: Truths | str | None,
    grid: Mapping[str, Data] | None,
    summary_only: bool,
) -> list[Design]:
    """Check the arguments that decide the results."""
    named = named_estimators(estimators)
    sources = named_sources(law, grid)
    first = next(iter(sources.values()))
    sizes = checked_sizes(n, "n", first)
    results = [result for names in named for result in names]
    given = truths_by_law(None if isinstance(truth, str) else truth, results, list(sources), first.grid)
    designs = []
    for name, source in sources.items():
        own_words = words_of_law(words, name)
        truths, errors = (
            simulated_truths(truth, named, source, own_words) if isinstance(truth, str) else (given[name], {})
        )
        design = Design(
            law=name,
            source=source,
            estimators=named,
            given_truths=truths,
            truth_errors=errors,
            judged_alone=judged_alone(named, source, sizes[0]) - set(truths),
            n=sizes if np.ndim(n) else sizes[0],
            words=own_words,
            confidence=confidence,
            dtype=source.layout(sizes[0])[1],
            summary_only=summary_only,
        )
        designs.append(design)
    if len({design.dtype for design in designs}) > 1:
        precisions = {design.law: design.dtype.name for design in designs}
        raise ValueError(f"named laws must have one precision, got {precisions}")
    return designs


def _require_memory(designs: list[Design], replications: int) -> None:
    design = designs[0]
    if design.summary_only:
        return
    floats = 2  # the value and its exceedance probability
    if design.confidence is not None:
        floats += 3  # the standard error and the interval's ends
    if any(design.judged_alone for design in designs):
        floats += 1  # the truth
    estimates = len(designs) * len(design.sizes) * design.cells * replications * len(design.results)
    size = estimates * (1 + design.dtype.itemsize * floats)  # the status takes one byte
    copies = 1 if len(designs) == 1 else 2  # the laws' results are copied into one array
    require_host_memory(copies * size, "pass summary_only=True, or fewer replications")


# Step 2: plan


class _Resources(NamedTuple):
    devices: Sequence[jax.Device] | None
    chunk: int | None
    memory: float | None


class _Job(NamedTuple):
    """A block that is ready to run, with a kernel and a plan for each sample size."""

    design: Design
    kernels: list[StudyKernel]
    programs: list[SizedKernel]  # the same kernels, in a form that other laws may share
    plans: list[Plan]
    empty: Contents  # its metadata, labels and truths
    checkpoint: Checkpoint | None = None


def _plan(
    designs: list[Design],
    words: Array,
    replications: int,
    checkpoint: str | os.PathLike[str] | None,
    resources: _Resources,
) -> list[_Job]:
    """One job for each law; with a checkpoint, for each of its blocks and for what it lacks."""
    key = None if inside_transformation() else np.asarray(words).tolist()  # there it may be traced
    if checkpoint is None or key is None:
        return _sharing_programs([_job_of(design, key, replications, resources) for design in designs])

    hosts = Hosts(_plans_of(designs[0], replications, resources)[0].devices)
    blocks = blocks_of(designs, key, _stored_identities(Path(checkpoint), hosts), Path(checkpoint))
    jobs = _sharing_programs([_job_of(block.design, key, replications, resources) for block in blocks])
    # The stored blocks come first, so that an edit is refused before a new block is begun.
    folders = [
        Checkpoint(checkpoint, _identity(job, key, order), hosts, block.prefix)
        for order, (job, block) in enumerate(zip(jobs, blocks, strict=True))
    ]
    for job, folder in zip(jobs, folders, strict=True):
        folder.save_truths({"study": job.empty.metadata}, job.empty.arrays)
    return [replace(job, checkpoint=folder) for job, folder in zip(jobs, folders, strict=True)]


def _plans_of(design: Design, replications: int, resources: _Resources) -> list[Plan]:
    """Raises if an estimator cannot read the samples, or memory is short."""
    plans = []
    for n in design.sizes:
        shape, dtype = design.source.layout(n)
        for estimator in design.estimators.values():
            design.source.check_estimator(estimator)
            estimator.check_shape(shape, "each sample")
        work = max(math.prod(shape), *(estimator.work(shape).largest for estimator in design.estimators.values()))
        plans.append(make_plan(work, dtype.itemsize, replications, design.cells, *resources))
    return plans


def _job_of(design: Design, key: list[int] | None, replications: int, resources: _Resources) -> _Job:
    plans = _plans_of(design, replications, resources)
    estimators = tuple(design.estimators.values())
    kernels = [
        StudyKernel(estimators, design.source, design.words, n, design.confidence, design.own_truths)
        for n in design.sizes
    ]
    return _Job(design, kernels, list(kernels), plans, _without_replications(design, key))


def _sharing_programs(jobs: list[_Job]) -> list[_Job]:
    if jobs[0].design.law is None:
        return jobs
    kernels = [kernel for job in jobs for kernel in job.kernels]
    programs = iter(sharing_programs(kernels, [tuple(job.design.results) for job in jobs for _ in job.kernels]))
    return [replace(job, programs=[next(programs) for _ in job.kernels]) for job in jobs]


def _without_replications(design: Design, key: list[int] | None) -> Contents:
    """The keys are those of the saved file; see docs/scaling.md."""
    labels = design.source.labels()
    metadata: dict[str, object] = {
        "estimators": design.results,
        "law": design.law,
        "n": design.n,
        "grid": list(design.source.grid),
        "labels": list(labels),
        "confidence": design.confidence,
        "precision": design.dtype.name,
        "summary_only": design.summary_only,
        "x64": jax.enable_x64.value,
        "versions": storage.versions(),
        "design": None,
    }
    truths = design.truths()
    if key is not None:
        metadata |= {"key": key, "design": design.described_parts()}
        truths = [_on_grid(truth, design.source.grid) for truth in truths]
    arrays: dict[str, Number] = {f"label/{i}": values for i, values in enumerate(labels.values())}
    for i, (result, truth) in enumerate(zip(design.results, truths, strict=True)):
        arrays[f"truth/{i}"] = truth
        if result in design.truth_errors:
            arrays[f"truth_mcse/{i}"] = design.truth_errors[result]
    return Contents(metadata, arrays)


def _on_grid(truth: Number, grid: tuple[int, ...]) -> np.ndarray:
    """One number for each cell; NaN if the truth has more axes than the grid."""
    if np.ndim(truth) > len(grid):
        return np.full(grid, np.nan)
    return np.broadcast_to(np.asarray(truth, float), grid)


def _stored_identities(folder: Path, hosts: Hosts) -> dict[str, dict[str, object]]:
    """Each block's identity under its prefix, in the order in which they were begun. One host reads them for all."""

    def read() -> bytes:
        headers = [(prefix, header) for prefix, (header, _) in stored_blocks(folder).items()]
        headers.sort(key=lambda item: item[1].get("order", 0))
        return json.dumps({prefix: header["identity"] for prefix, header in headers}).encode()

    return json.loads(hosts.share(read))


def _identity(job: _Job, key: list[int], order: int) -> StudyIdentity:
    design = job.design
    truths = design.truths if design.summary_only else None
    fingerprint = functools.partial(fingerprint_of, job.kernels, job.plans, design.cells, truths)
    return StudyIdentity(identity_of(design, key), fingerprint, order)


# Step 3: run


def _run(job: _Job, rows: range, progress: bool | None) -> Contents:
    """These replications: in the caller's program under a transformation, or else in pieces."""
    design = job.design
    metadata = contents.with_ranges(job.empty.metadata, [rows])
    if inside_transformation():
        return Contents(metadata, job.empty.arrays | _run_traced(job, rows))
    collector: Collector
    if design.summary_only:
        truths = [job.empty.arrays[f"truth/{i}"] for i in range(len(design.results))]
        collector = Tallies(len(design.sizes), design.cells, rows, truths, design.own_truths)
    else:
        collector = AllValues(len(design.sizes), design.cells, rows, design.own_truths)
    label = "replicate" if design.law is None else f"replicate {design.law}"
    run_sizes(label, job.programs, job.plans, design.cells, collector, job.checkpoint, progress)
    return Contents(metadata, job.empty.arrays | collector.arrays)


def _run_traced(job: _Job, rows: range) -> dict[str, Array]:
    """Arrays of shape (sizes, cells, replications), as `AllValues` keeps them."""
    runs = [
        runner.run_traced(kernel, rows, job.design.cells, plan.lanes)
        for kernel, plan in zip(job.programs, job.plans, strict=True)
    ]
    records = jax.tree.map(lambda *by_size: jnp.stack(by_size).swapaxes(1, 2), *runs)
    return {f"{field}/{i}": array for i, record in enumerate(records) for field, array in record.items()}


# Step 4: assemble


def _assemble(designs: list[Design], blocks: list[Contents]) -> Contents:
    return contents.from_blocks(blocks, designs[0].results, designs[0].n, [design.law for design in designs])
