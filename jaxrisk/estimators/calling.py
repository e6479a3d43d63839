"""The way from a call of an estimator to its `of_sample`: checks, padding, one compiled program, and the labels."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import cast, is_traced, replace
from jaxrisk.core.types import Data
from jaxrisk.data import padding
from jaxrisk.data.columns import Columns, missing_rows, names_of
from jaxrisk.data.inputs import as_key
from jaxrisk.data.labels import require_date_order
from jaxrisk.data.sample import Later, Sample
from jaxrisk.estimators.coverage_warnings import ObservedData
from jaxrisk.execution.columns import ColumnTask, column_keys, map_columns, numbered
from jaxrisk.reporting.named import OneOrNamed, each
from jaxrisk.reporting.status import Status, nan_if_failed
from jaxrisk.results.estimate import Estimate
from jaxrisk.results.report import Metadata, labelled


def estimate_columns(
    estimator: Any, sample: Data, key: Array | None, errors: bool, nan_policy: str, weights: Data | None
) -> OneOrNamed[Estimate]:
    if estimator.in_time_order:
        require_date_order(sample, "sample")
    if weights is not None:
        estimator.check_weighted()
    columns = Columns(sample, "sample", estimator.rules, nan_policy, weights).without_gaps()
    estimator.check_shape(columns.values.shape, "sample")
    if not is_traced(columns.values):
        (estimator.check if columns.is_complete else estimator.check_series)(np.asarray(columns.values))
    key = as_key(key, type(estimator).__name__) if estimator.needs_key or key is not None else None
    run = _one_by_one if columns.rules.omit and not estimator.takes_gaps else _together
    estimates = run(estimator, columns, key if estimator.needs_key else None, errors)
    if errors and weights is None and not is_traced(columns.values, estimator):
        estimator.check_interval(ObservedData(columns))
    fitter = estimator.fitter if weights is None else None
    metadata = Metadata(estimator.method_name, columns=names_of(sample, columns.shape), fitter=fitter)
    return labelled(estimates, estimator.measure, metadata)


def estimate_one(
    estimator: Any, sample: Sample, key: Any, errors: bool, later: Later | None = None
) -> OneOrNamed[Estimate]:
    """The estimate from one sample, in the sample's precision; for the day after it, or for a `later` one."""
    own = cast(estimator, sample.values.dtype)
    estimate = own.of_sample(sample, key, errors) if later is None else own.of_later_day(sample, later, key, errors)
    return estimate if errors else each(lambda one: replace(one, stderr=jnp.full_like(one.value, jnp.nan)), estimate)


def refuse_gaps(estimator: Any, where: str) -> None:
    if not estimator.takes_gaps:
        raise TypeError(
            f"{estimator!r} needs complete samples, so nan_policy='omit' cannot work {where}; "
            "a subclass of Estimator that sets takes_gaps can"
        )


def _with_errors(estimator: Any, sample: Sample, key: Any) -> OneOrNamed[Estimate]:
    return estimate_one(estimator, sample, key, True)


def _without_errors(estimator: Any, sample: Sample, key: Any) -> OneOrNamed[Estimate]:
    return estimate_one(estimator, sample, key, False)


def _estimate_columns(estimator: Any, columns: Columns, key: Any, errors: bool) -> OneOrNamed[Estimate]:
    work = estimator.work(columns.values.shape[: 1 + estimator.observation_ndim])
    return map_columns(ColumnTask(_with_errors if errors else _without_errors, estimator, key), columns, *work)


def _together(estimator: Any, columns: Columns, key: Any, errors: bool) -> OneOrNamed[Estimate]:
    columns, spare = columns.padded() if estimator.pads(len(columns.values)) else (columns, None)
    return padding.trimmed(_estimate_columns(estimator, columns, key, errors=errors), spare)


def _one_by_one(estimator: Any, columns: Columns, key: Any, errors: bool) -> OneOrNamed[Estimate]:
    """An estimator of complete samples alone is given each concrete column at its own length."""
    if is_traced(columns.values):
        refuse_gaps(estimator, "under jit or vmap")
    keys = column_keys(key, numbered(columns.shape))

    def of_column(index: tuple[int, ...]) -> OneOrNamed[Estimate]:
        x, own_key = columns.rows_of(index), None if keys is None else keys[index]
        kept = ~missing_rows(x, x.ndim - 1)
        enough = kept.sum() >= estimator.fewest
        kept |= not enough  # its result is of no use, but must have the shapes of the others
        found = _estimate_columns(estimator, columns.column(index, kept), own_key, errors=errors)
        status = jnp.int8(Status.OK if enough else Status.TOO_FEW)
        return padding.with_gaps(each(lambda estimate: nan_if_failed(estimate, status), found), kept)

    results = map(of_column, np.ndindex(columns.shape))
    return jax.tree.map(lambda *leaves: jnp.stack(leaves).reshape(columns.shape + np.shape(leaves[0])), *results)
