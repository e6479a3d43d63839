"""Simulation studies: many samples, every estimator on each."""

import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.contexts import inside_transformation
from jaxrisk.core.types import Data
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
from jaxrisk.studies.collectors import AllValues, Tallies, run_sizes
from jaxrisk.studies.kernel import StudyKernel, targets_of
from jaxrisk.studies.sources import ProcessSource, SamplerSource, Source, as_source, checked_sizes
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
    (distinct, named), source = _named(estimators), as_source(law, grid)
    sizes, cells = checked_sizes(n, "n", source), math.prod(source.grid)
    replications = as_count(replications, "replications", maximum=2**53)
    words = key_words(as_key(key, "replicate"))
    level = single_probability(confidence, "confidence") if stderr else None
    labels = source.labels()
    targets = dict(zip(named, (target for estimator in distinct for target in targets_of(estimator)), strict=True))
    given, errors = _given_truths(truth, targets, source, words)
    varies = source.has_own_laws(sizes[0])
    own = tuple(i for i, (name, target) in enumerate(targets.items()) if varies and target and name not in given)
    kernels = [StudyKernel(distinct, source, words, size, level, own) for size in sizes]
    plans = [_plan(kernel, replications, cells, devices, chunk, memory) for kernel in kernels]
    dtype = source.layout(sizes[0])[1]
    if not summary_only:
        require_host_memory(
            len(sizes) * cells * replications * len(named) * (1 + dtype.itemsize * ((5 if stderr else 2) + varies)),
            "pass summary_only=True, or fewer replications",
        )

    def true_values() -> list[Any]:
        return [given[name] if name in given else source.truth(target) for name, target in targets.items()]

    truths = true_values()
    metadata: dict[str, Any] = {
        "estimators": list(named),
        "n": sizes if np.ndim(n) else sizes[0],
        "replications": replications,
        "grid": list(source.grid),
        "labels": list(labels),
        "confidence": level,
        "precision": dtype.name,
        "summary_only": bool(summary_only),
        "versions": storage.versions(),
    }
    arrays: dict[str, Any] = {f"label/{i}": values for i, values in enumerate(labels.values())}
    arrays |= {f"truth_mcse/{i}": errors[name] for i, name in enumerate(named) if name in errors}

    if inside_transformation():
        if summary_only or checkpoint is not None:
            raise TypeError("summary_only and checkpoint work on the host; call replicate outside jit, vmap and grad")
        arrays |= {f"truth/{i}": value for i, value in enumerate(truths)}
        return Study(metadata, arrays | _run_traced(kernels, plans, replications, cells))

    truths = [
        np.broadcast_to(np.asarray(value, float), source.grid)
        if np.ndim(value) <= len(source.grid)
        else np.full(source.grid, np.nan)
        for value in truths
    ]
    metadata["key"] = np.asarray(words).tolist()
    collector = (
        Tallies(len(sizes), cells, replications, truths, own)
        if summary_only
        else AllValues(len(sizes), cells, replications)
    )
    folder = None
    if checkpoint is not None:
        identity = {name: metadata[name] for name in ("key", "n", "precision", "confidence", "summary_only")}
        identity |= {
            "law": describe(source),
            "estimators": describe(list(named.items())),
            "truth": truth if errors else describe(given) if summary_only else None,
        }
        identity |= {"own": list(own)} if isinstance(source, ProcessSource) else {}
        fingerprint = functools.partial(fingerprint_of, kernels, plans, cells, true_values if summary_only else None)
        folder = Checkpoint(checkpoint, StudyIdentity(identity, fingerprint), Hosts(plans[0].devices))
    run_sizes("replicate", kernels, plans, replications, cells, collector, folder, progress)
    return Study(metadata, arrays | {f"truth/{i}": value for i, value in enumerate(truths)} | collector.arrays)


def _given_truths(
    truth: Any, targets: dict[str, Any], source: Source, words: Array
) -> tuple[dict[str, Any], dict[str, Any]]:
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


def _named(estimators: Any) -> tuple[tuple[Estimator, ...], dict[str, Estimator]]:
    """The estimators; and the name of each result, in their order, with the estimator that gives it."""
    if isinstance(estimators, list | tuple):
        raise TypeError("estimators must be a dict that names each, such as {'sample': Empirical(VaR(0.99))}")
    by_name = estimators if isinstance(estimators, Mapping) else {"estimate": estimators}
    if not by_name or not all(isinstance(name, str) for name in by_name):
        raise ValueError("estimators must hold at least one estimator, and their names must be strings")
    distinct, prefix = tuple(map(as_estimator, by_name.values())), "{}." if by_name is estimators else ""
    results = [
        (label, estimator)
        for name, estimator in zip(by_name, distinct, strict=True)
        for label in [prefix.format(name) + measure for measure in names_in(estimator) or ()] or [name]
    ]
    if len(dict(results)) < len(results):
        raise ValueError(f"two results would have one name, among {[label for label, _ in results]}; rename one")
    return distinct, dict(results)


def _plan(kernel: StudyKernel, replications: int, cells: int, *choices: Any) -> Plan:
    shape, dtype = kernel.source.layout(kernel.n)
    for estimator in kernel.estimators:
        kernel.source.check_estimator(estimator)
        estimator.check_shape(shape, "each sample")
    work = max(math.prod(shape), *(estimator.work(shape).largest for estimator in kernel.estimators))
    return make_plan(work, dtype.itemsize, replications, cells, *choices)


def _run_traced(kernels: list[StudyKernel], plans: list[Plan], replications: int, cells: int) -> dict[str, Array]:
    runs = [
        runner.run_traced(kernel, replications, cells, plan.lanes) for kernel, plan in zip(kernels, plans, strict=True)
    ]
    records = jax.tree.map(lambda *by_size: jnp.stack(by_size).swapaxes(1, 2), *runs)
    return {f"{field}/{i}": array for i, record in enumerate(records) for field, array in record.items()}
