"""How often each backtest rejects an estimator."""

import functools
import math
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrisk.backtests.backtest import checked_simulations, tails_of
from jaxrisk.backtests.battery import Battery
from jaxrisk.backtests.pvalues import tests_of
from jaxrisk.backtests.roles import roles_of, targets_of
from jaxrisk.backtests.rolling import checked_refit
from jaxrisk.backtests.windows import RollingKernel
from jaxrisk.core.contexts import inside_transformation
from jaxrisk.core.pytree import replace
from jaxrisk.data.inputs import as_count, as_key, single_probability
from jaxrisk.estimators.estimator import names_in
from jaxrisk.estimators.function import EstimatorLike, as_estimator
from jaxrisk.execution.chunks import Plan, make_plan, require_host_memory
from jaxrisk.execution.hosts import Hosts
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import key_words
from jaxrisk.reporting.named import parts_of
from jaxrisk.studies.checkpoint.description import describe
from jaxrisk.studies.checkpoint.fingerprint import fingerprint_of
from jaxrisk.studies.checkpoint.folder import Arrays, Checkpoint
from jaxrisk.studies.checkpoint.identity import StudyIdentity
from jaxrisk.studies.collectors import AllValues, Records, run_sizes
from jaxrisk.studies.power_kernel import PowerKernel
from jaxrisk.studies.rejections import Power
from jaxrisk.studies.sources import as_source, checked_sizes
from jaxrisk.timeseries.process import Process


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
        process: where the losses come from. Its batch shape, or a law's, is the grid.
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
    estimator, source, window = as_estimator(estimator), as_source(process, None), as_count(window, "window")
    sizes, replications = checked_sizes(days, "days", source), as_count(replications, "replications", maximum=2**53)
    targets = dict(zip(names_in(estimator) or ("",), parts_of(targets_of(estimator)), strict=True))
    (roles, levels), significance = roles_of(targets, level), single_probability(significance, "significance")
    tails, cells, words = tails_of(levels), math.prod(source.grid), key_words(as_key(key, "power"))
    simulations = checked_simulations(pvalues, simulations, significance, roles.horizon)
    shape, dtype = source.layout(window)
    if len(shape) > 1 or estimator.observation_ndim:
        raise TypeError("power needs one series of losses, and an estimator of such a series")
    estimator.check_shape(shape, "each window")
    require_host_memory(len(sizes) * cells * replications * 96, "pass fewer replications")

    def kernel_for(n: int) -> PowerKernel:
        every, length = checked_refit(refit, estimator, n), -(-n // roles.horizon)
        roller = RollingKernel(
            estimator, np.zeros((0, 0), dtype), None, estimator.rules, None, window, False, None, every
        )
        battery = Battery(length, length, tails, roles.es is not None, simulations, dtype)
        return PowerKernel(roller, battery, source, words, n, roles)

    kernels, folder = list(map(kernel_for, sizes)), None
    plans = [_plan(kernel, dtype.itemsize, replications, cells, devices, chunk, memory) for kernel in kernels]
    if checkpoint is not None:
        identity = {"key": np.asarray(words).tolist(), "n": sizes, "precision": dtype.name, "confidence": None}
        identity |= {"summary_only": False, "law": describe(source), "estimators": [describe(estimator)], "truth": None}
        identity["power"] = describe(
            {
                "window": window,
                "levels": levels,
                "refit": refit,
                "significance": significance,
                "simulations": simulations,
            }
        )
        fingerprint = functools.partial(fingerprint_of, kernels, plans, cells, None)
        folder = Checkpoint(checkpoint, StudyIdentity(identity, fingerprint), Hosts(plans[0].devices))
    collector = _Pvalues(len(sizes), cells, replications, tails[0], significance, bool(simulations))
    run_sizes("power", kernels, plans, replications, cells, collector, folder, progress)

    whole = np.shape(days) + source.grid
    labels = {"days": np.reshape(sizes, np.shape(days) + (1,) * len(source.grid))} | source.labels()
    labels |= {"cell": np.arange(cells).reshape(source.grid)} if source.grid and len(labels) == 1 else {}
    return Power(
        {entry.removesuffix("/0"): array.reshape(*whole, -1) for entry, array in collector.arrays.items()},
        {name: np.broadcast_to(values, whole) for name, values in labels.items()},
        significance,
        f"{estimator.method_name}, window {window:,}, tested at {100 * levels[0]:g}%: {replications:,} histories, "
        f"{pvalues} p-values below {significance:g}",
    )


def _plan(kernel: PowerKernel, itemsize: int, replications: int, cells: int, *choices: Any) -> Plan:
    """A chunk takes as long as one of `replicate` does for each of its windows, so fewer make a piece."""
    plan = make_plan(max(kernel.length, 5 * kernel.n, kernel.roller.work), itemsize, replications, cells, *choices)
    return replace(plan, chunks=max(plan.chunks // kernel.n, -(-cells // (plan.lanes * len(plan.devices)))))


class _Pvalues(AllValues):
    """It keeps each test's p-value and the counts, which outlast any change to how the statistics are computed."""

    def __init__(self, sizes: int, cells: int, replications: int, *settings: Any) -> None:
        super().__init__(sizes, cells, replications)
        self._settings = settings

    def digest(self, rows: range, records: Records) -> tuple[range, Arrays]:
        figures = records[0]["figures"]
        pvalues = {name: test.pvalue for name, test in tests_of(figures, *self._settings).items()}
        return super().digest(rows, [pvalues | {"days": figures.days.sum(0), "count": figures.exceedances.sum(0)}])
