"""The way from a call of an estimator to its `of_sample`: checks, padding, one compiled program, and the labels."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import cast, is_traced, replace
from jaxrisk.core.types import Data
from jaxrisk.data import padding
from jaxrisk.data.columns import Columns, Rules, missing_rows, names_of
from jaxrisk.data.inputs import as_key
from jaxrisk.data.labels import is_pandas, naming_columns, require_date_order
from jaxrisk.data.sample import Later, Sample
from jaxrisk.estimators.coverage_warnings import ObservedData
from jaxrisk.execution.columns import ColumnTask, column_keys, map_columns, numbered
from jaxrisk.reporting.named import Named, OneOrNamed, each
from jaxrisk.reporting.status import Status, nan_if_failed
from jaxrisk.results.estimate import Estimate
from jaxrisk.results.report import Metadata, Report, labelled, with_metadata


class EstimatorInterface(Protocol):
    """What a call needs of an `Estimator`. That class documents these, and imports this module."""

    @property
    def measure(self) -> Any: ...
    @property
    def fitter(self) -> Any: ...
    @property
    def method_name(self) -> str: ...
    @property
    def rules(self) -> Rules: ...
    @property
    def fewest(self) -> int: ...
    @property
    def observation_ndim(self) -> int: ...
    @property
    def needs_key(self) -> bool: ...
    @property
    def takes_gaps(self) -> bool: ...
    @property
    def takes_ratios(self) -> bool: ...
    @property
    def in_time_order(self) -> bool: ...

    def of_sample(self, sample: Sample, key: Array | None, errors: bool) -> OneOrNamed[Estimate]: ...
    def of_later_day(self, sample: Sample, later: Later, key: Array | None, errors: bool) -> OneOrNamed[Estimate]: ...
    def check(self, x: np.ndarray) -> None: ...
    def check_series(self, x: np.ndarray) -> None: ...
    def check_shape(self, shape: tuple[int, ...], name: str) -> None: ...
    def check_weighted(self) -> None: ...
    def check_interval(self, evidence: ObservedData) -> None: ...
    def work(self, shape: tuple[int, ...]) -> tuple[int, int]: ...
    def pads(self, rows: int) -> bool: ...


def estimate_columns(
    estimator: EstimatorInterface, sample: Data, key: Array | None, errors: bool, nan_policy: str, weights: Data | None
) -> OneOrNamed[Estimate]:
    """The body of `Estimator.__call__`: check the data, estimate from each column, and label the result."""
    if estimator.in_time_order:
        require_date_order(sample, "sample")
    if weights is not None:
        estimator.check_weighted()
    columns = Columns(sample, "sample", estimator.rules, nan_policy, weights).without_gaps()
    estimator.check_shape(columns.values.shape, "sample")
    if not is_traced(columns.values):
        check = estimator.check if columns.is_complete else estimator.check_series
        with naming_columns(sample):
            check(np.asarray(columns.values))
    if estimator.needs_key or key is not None:  # a key that is not needed is still checked
        key = as_key(key, type(estimator).__name__)
    if not estimator.needs_key:
        key = None

    if columns.rules.omit and not estimator.takes_gaps:
        estimates = _one_by_one(estimator, columns, key, errors)
    else:
        estimates = _together(estimator, columns, key, errors)

    if errors and weights is None and not is_traced(columns.values, estimator):
        estimator.check_interval(ObservedData(columns))
    fitter = estimator.fitter if weights is None else None
    factors = tuple(sample.columns) if estimator.observation_ndim and is_pandas(sample) else None
    metadata = Metadata(estimator.method_name, columns=names_of(sample, columns.shape), fitter=fitter, factors=factors)
    if estimator.observation_ndim:
        estimates = each(lambda estimate: _with_labelled_parts(estimate, metadata), estimates)
    return labelled(estimates, estimator.measure, metadata)


def _with_labelled_parts(estimate: Estimate, metadata: Metadata) -> Estimate:
    """The fit and the contributions that an estimate from a table may hold, with their titles and names."""
    parts = vars(estimate)
    if isinstance(parts.get("fit"), Report):
        estimate = replace(estimate, fit=with_metadata(parts["fit"], Metadata(factors=metadata.factors)))
    if isinstance(parts.get("contributions"), Estimate | Named):
        title = Metadata(f"Contributions, {metadata.method}")
        estimate = replace(
            estimate, contributions=each(lambda part: with_metadata(part, title), parts["contributions"])
        )
    return estimate


def estimate_one(
    estimator: EstimatorInterface, sample: Sample, key: Array | None, errors: bool, later: Later | None = None
) -> OneOrNamed[Estimate]:
    """The estimate from one sample, in the sample's precision; for the day after it, or for a `later` one."""
    estimator = cast(estimator, sample.values.dtype)
    if later is None:
        estimates = estimator.of_sample(sample, key, errors)
    else:
        estimates = estimator.of_later_day(sample, later, key, errors)
    return estimates if errors else each(_with_nan_stderr, estimates)


def _with_nan_stderr(estimate: Estimate) -> Estimate:
    return replace(estimate, stderr=jnp.full_like(estimate.value, jnp.nan))


def refuse_gaps(estimator: EstimatorInterface, where: str) -> None:
    if not estimator.takes_gaps:
        raise TypeError(
            f"{estimator!r} needs complete samples, so nan_policy='omit' cannot work {where}; "
            "a subclass of Estimator that sets takes_gaps can"
        )


def _with_errors(estimator: EstimatorInterface, sample: Sample, key: Array | None) -> OneOrNamed[Estimate]:
    return estimate_one(estimator, sample, key, True)


def _without_errors(estimator: EstimatorInterface, sample: Sample, key: Array | None) -> OneOrNamed[Estimate]:
    return estimate_one(estimator, sample, key, False)


def _map_over_columns(
    estimator: EstimatorInterface, columns: Columns, key: Array | None, errors: bool
) -> OneOrNamed[Estimate]:
    work = estimator.work(columns.values.shape[: 1 + estimator.observation_ndim])
    task = ColumnTask(_with_errors if errors else _without_errors, estimator, key)
    return map_columns(task, columns, *work)


def _together(estimator: EstimatorInterface, columns: Columns, key: Array | None, errors: bool) -> OneOrNamed[Estimate]:
    """All columns in one program. They are padded to a usual length if the estimator allows it, to compile less."""
    added_padding = None
    if estimator.pads(len(columns.values)):
        columns, added_padding = columns.padded()
    return padding.trimmed(_map_over_columns(estimator, columns, key, errors=errors), added_padding)


def _one_by_one(
    estimator: EstimatorInterface, columns: Columns, key: Array | None, errors: bool
) -> OneOrNamed[Estimate]:
    """For an estimator that takes no gaps: each concrete column separately, with its missing values dropped."""
    if is_traced(columns.values):
        refuse_gaps(estimator, "under jit or vmap")
    keys = column_keys(key, numbered(columns.shape))

    def of_column(index: tuple[int, ...]) -> OneOrNamed[Estimate]:
        x = columns.rows_of(index)
        column_key = None if keys is None else keys[index]
        kept = ~missing_rows(x, x.ndim - 1)
        enough = kept.sum() >= estimator.fewest
        kept |= not enough  # a column that is too short fails, but its result needs the same shapes as the others
        estimates = _map_over_columns(estimator, columns.column(index, kept), column_key, errors=errors)
        status = jnp.int8(Status.OK if enough else Status.TOO_FEW)
        return padding.with_gaps(each(lambda estimate: nan_if_failed(estimate, status), estimates), kept)

    results = map(of_column, np.ndindex(columns.shape))
    return jax.tree.map(lambda *leaves: jnp.stack(leaves).reshape(columns.shape + np.shape(leaves[0])), *results)
