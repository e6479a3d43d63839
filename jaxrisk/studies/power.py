"""How often each backtest rejects an estimator.

`power` takes the four steps of `replicate`: `_specify`, `_plan`, `_run` and `_assemble`. A replication is one simulated
history, and its results are the p-values of the tests.
"""

import functools
import math
import os
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrisk.backtests.backtest import checked_simulations, tails_of
from jaxrisk.backtests.battery import Battery
from jaxrisk.backtests.pvalues import tests_of
from jaxrisk.backtests.report import TESTS
from jaxrisk.backtests.roles import Roles, roles_of, targets_of
from jaxrisk.backtests.rolling import checked_refit
from jaxrisk.backtests.windows import RollingKernel
from jaxrisk.core.contexts import inside_transformation
from jaxrisk.core.pytree import replace
from jaxrisk.data.inputs import as_count, as_key, single_probability, warn
from jaxrisk.estimators.estimator import Estimator, names_in
from jaxrisk.estimators.function import EstimatorLike, as_estimator
from jaxrisk.execution.chunks import Plan, ceil_div, make_plan, require_host_memory
from jaxrisk.execution.hosts import Hosts
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import key_words
from jaxrisk.reporting.named import parts_of
from jaxrisk.studies.checkpoint.fingerprint import fingerprint_of
from jaxrisk.studies.checkpoint.folder import Arrays, Checkpoint
from jaxrisk.studies.checkpoint.identity import StudyIdentity
from jaxrisk.studies.collectors import AllValues, Records, run_sizes
from jaxrisk.studies.describing.description import describe
from jaxrisk.studies.power_kernel import PowerKernel
from jaxrisk.studies.rejections import Power
from jaxrisk.studies.sources import FactorSource, Source, as_source, checked_sizes, revalued_in
from jaxrisk.timeseries.process import Process

_BYTES_PER_HISTORY = 96  # of its p-values and counts, on the host


def power(
    estimator: EstimatorLike,
    process: Process | Law,
    *,
    window: int,
    days: int | Sequence[int],
    replications: int,
    key: Array,
    level: float | None = None,
    refit: int = 1,
    significance: float = 0.05,
    pvalues: str = "exact",
    simulations: int = 999,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Sequence[jax.Device] | None = None,
    chunk: int | None = None,
    memory: float | None = None,
    progress: bool | None = None,
) -> Power:
    """The share of simulated histories in which each test of `backtest` rejects the forecasts of `rolling`.

    It is a test's power where the estimator is wrong, and its size where it is right.

    Args:
        estimator: of a VaR. In a dict of measures, an ES at the same level brings in the ES tests, and VaRs at other
            levels the multinomial one; the names "var" and "es" mark any other kind of measure as those.
        process: where the losses come from. Its batch shape, or a law's, is the grid. `Revalued` takes a process
            of its factors, such as that of a fit of `factors.DCC`.
        window: the number of days before each forecast that it may use.
        days: the number of forecasts in each history; or several, which add a leading axis to the results.
        replications: the number of histories for each of those and each cell.
        key: a JAX random key.
        level: that at which the forecasts are tested; by default that of the first VaR.
        refit: as for `rolling`.
        significance, pvalues, simulations: as for `backtest`. Each history has simulations of its own.
        checkpoint, devices, chunk, memory, progress: as for `replicate`.

    Returns:
        A result, which prints as a table, with `to_pandas()`. By test it has the share `rejection`, its Monte Carlo
        error `rejection_mcse`, and the share `undefined` without a verdict, which do not count as rejections; each has
        the grid's shape. `pvalues` has a further axis of replications. `exceedance` is the share of days beyond VaR,
        and `failures` that of days without a forecast.

    >>> import jax, jaxrisk as risk
    >>> found = risk.power(risk.VaR(0.9), risk.Normal(), window=100, days=250, level=0.99, replications=50,
    ...                    pvalues="asymptotic", key=jax.random.key(0))
    >>> print(found.rejection["kupiec"], f"{found.exceedance:.1f}")
    1.0 0.1

    Reference:
        Berkowitz, Christoffersen and Pelletier (2011), Evaluating value-at-risk models with desk-level data.
    """
    if inside_transformation():
        raise TypeError("power makes its p-values on the host; call it outside jit, vmap and grad")
    spec = _specify(
        estimator,
        process,
        window=window,
        days=days,
        replications=replications,
        key=key,
        level=level,
        refit=refit,
        significance=significance,
        pvalues=pvalues,
        simulations=simulations,
    )
    kernels, plans = _plan(spec, devices=devices, chunk=chunk, memory=memory)
    results = _run(spec, kernels, plans, checkpoint=checkpoint, progress=progress)
    return _assemble(spec, results)


# Step 1: specify


class _PowerSpecification(NamedTuple):
    """What is simulated, forecast and tested."""

    estimator: Estimator
    source: Source
    window: int
    refit: int  # as it was given; `_kernel` checks it
    sizes: list[int]  # the numbers of forecasts in a history
    sizes_shape: tuple[int, ...]  # the leading axis of the results, if there is one
    replications: int
    words: Array  # of the key
    dtype: np.dtype
    roles: Roles
    levels: list[float]  # the main one first
    tails: list[float]  # 1 − level
    significance: float
    pvalues: str
    simulations: int  # 0 for asymptotic p-values

    @property
    def cells(self) -> int:
        return math.prod(self.source.grid)


def _specify(
    estimator: EstimatorLike,
    process: Process | Law,
    *,
    window: int,
    days: int | Sequence[int],
    replications: int,
    key: Array,
    level: float | None,
    refit: int,
    significance: float,
    pvalues: str,
    simulations: int,
) -> _PowerSpecification:
    """Check the arguments that decide the results, and bring each to one form."""
    estimator = as_estimator(estimator)
    source = as_source(process, grid=None)
    window = as_count(window, "window")
    sizes = checked_sizes(days, "days", source)
    replications = as_count(replications, "replications", maximum=2**53)
    targets = dict(zip(names_in(estimator) or ("",), parts_of(targets_of(estimator)), strict=True))
    roles, levels = roles_of(targets, level)
    significance = single_probability(significance, "significance")
    tails = tails_of(levels)
    words = key_words(as_key(key, "power"))
    simulations = checked_simulations(pvalues, simulations, significance, roles.horizon)
    shape, dtype = source.layout(window)
    is_of_book = isinstance(source, FactorSource) and revalued_in(estimator) is not None
    if (len(shape) > 1 or estimator.observation_ndim) and not is_of_book:
        raise TypeError(
            "power needs one series of losses, such as `process @ weights`, and an estimator of such a series; "
            "or Revalued, and a process of its factors"
        )
    estimator.check_shape(shape, "each window")
    return _PowerSpecification(
        estimator=estimator,
        source=source,
        window=window,
        refit=refit,
        sizes=sizes,
        sizes_shape=np.shape(days),
        replications=replications,
        words=words,
        dtype=dtype,
        roles=roles,
        levels=levels,
        tails=tails,
        significance=significance,
        pvalues=pvalues,
        simulations=simulations,
    )


# Step 2: plan


def _plan(
    spec: _PowerSpecification, *, devices: Sequence[jax.Device] | None, chunk: int | None, memory: float | None
) -> tuple[list[PowerKernel], list[Plan]]:
    """A kernel and a plan for each number of days."""
    histories = len(spec.sizes) * spec.cells * spec.replications
    require_host_memory(histories * _BYTES_PER_HISTORY, "pass fewer replications")
    kernels = [_kernel(spec, n) for n in spec.sizes]
    plans = []
    for kernel in kernels:
        path, _ = spec.source.layout(kernel.length)
        work = max(math.prod(path), 5 * kernel.n, kernel.roller.work)
        plan = make_plan(work, spec.dtype.itemsize, spec.replications, spec.cells, devices, chunk, memory)
        # A chunk estimates from n windows, and so takes n times as long as one of `replicate`. Fewer of them make a
        # piece, which must still hold a whole row.
        chunks_per_row = ceil_div(spec.cells, plan.lanes * len(plan.devices))
        plans.append(replace(plan, chunks=max(plan.chunks // kernel.n, chunks_per_row)))
    return kernels, plans


def _kernel(spec: _PowerSpecification, n: int) -> PowerKernel:
    (_, *factors), _ = spec.source.layout(spec.window)
    roller = RollingKernel(
        spec.estimator,
        series=np.zeros((0, *factors, 0), spec.dtype),  # each chunk puts its own paths and keys here
        weights=None,
        rules=spec.estimator.rules,
        words=None,
        window=spec.window,
        errors=False,
        refit=checked_refit(spec.refit, spec.estimator, n),
    )
    days = ceil_div(n, spec.roles.horizon)  # of each sub-series whose forecasts do not overlap
    battery = Battery(
        days=days,
        capacity=days,
        tails=spec.tails,
        has_es=spec.roles.es is not None,
        simulations=spec.simulations,
        dtype=spec.dtype,
    )
    return PowerKernel(roller, battery, spec.source, spec.words, n, spec.roles)


# Step 3: run


def _run(
    spec: _PowerSpecification,
    kernels: list[PowerKernel],
    plans: list[Plan],
    *,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool | None,
) -> Arrays:
    """Each test's p-values, and the counts of days and exceedances, of shape (sizes, cells, replications)."""
    folder = None
    if checkpoint is not None:
        folder = Checkpoint(checkpoint, _identity(spec, kernels, plans), Hosts(plans[0].devices))
    collector = _Pvalues(spec)
    run_sizes("power", kernels, plans, spec.cells, collector, folder, progress)
    if partial := sorted(collector.arrays.keys() - collector.in_every_piece):
        names = ", ".join(entry.removesuffix("/0") for entry in partial)
        warn(f"the checkpoint is older than the test {names}, which is left out; for all tests use a new folder")
    return {entry: array for entry, array in collector.arrays.items() if entry not in partial}


def _identity(spec: _PowerSpecification, kernels: list[PowerKernel], plans: list[Plan]) -> StudyIdentity:
    """What tells this run's checkpoint from any other. The keys are stored, so they never change."""
    settings = {
        "window": spec.window,
        "levels": spec.levels,
        "refit": spec.refit,
        "significance": spec.significance,
        "simulations": spec.simulations,
    }
    described = {
        "key": np.asarray(spec.words).tolist(),
        "n": spec.sizes,
        "precision": spec.dtype.name,
        "confidence": None,
        "summary_only": False,
        "law": describe(spec.source),
        "estimators": [describe(spec.estimator)],
        "truth": None,
        "power": describe(settings),
    }
    return StudyIdentity(described, functools.partial(fingerprint_of, kernels, plans, spec.cells, truths=None))


class _Pvalues(AllValues):
    """Keeps each test's p-value and the counts. Unlike `Figures`, those stay valid if the device program changes."""

    def __init__(self, spec: _PowerSpecification) -> None:
        super().__init__(len(spec.sizes), spec.cells, range(spec.replications))
        self._spec = spec
        self.in_every_piece = {f"{name}/0" for name in (*TESTS, "days", "count")}

    def restore(self, rows: range, arrays: Arrays, done: int) -> range:
        self.in_every_piece.intersection_update(arrays)
        return super().restore(rows, arrays, done)

    def digest(self, rows: range, records: Records) -> tuple[range, Arrays]:
        figures = records[0]["figures"]
        tests = tests_of(figures, self._spec.tails[0], self._spec.significance, exact=bool(self._spec.simulations))
        pvalues = {name: test.pvalue for name, test in tests.items()}
        counts = {"days": figures.days.sum(0), "count": figures.exceedances.sum(0)}
        return super().digest(rows, [pvalues | counts])


# Step 4: assemble


def _assemble(spec: _PowerSpecification, results: Arrays) -> Power:
    grid = spec.source.grid
    shape = spec.sizes_shape + grid
    labels = {"days": np.reshape(spec.sizes, spec.sizes_shape + (1,) * len(grid))} | spec.source.labels()
    if grid and len(labels) == 1:  # no parameter tells the cells apart
        labels["cell"] = np.arange(spec.cells).reshape(grid)
    title = (
        f"{spec.estimator.method_name}, window {spec.window:,}, tested at {100 * spec.levels[0]:g}%: "
        f"{spec.replications:,} histories, {spec.pvalues} p-values below {spec.significance:g}"
    )
    return Power(
        fields={entry.removesuffix("/0"): array.reshape(*shape, -1) for entry, array in results.items()},
        labels={name: np.broadcast_to(values, shape) for name, values in labels.items()},
        significance=spec.significance,
        title=title,
    )
