"""Fitting a model of market factors to a table of their changes."""

import numpy as np
from jax import Array

from jaxrisk.compilation.kernels import left_to_xla
from jaxrisk.core.pytree import cast
from jaxrisk.core.types import Data
from jaxrisk.data import padding
from jaxrisk.data.columns import Columns, Rules
from jaxrisk.data.inputs import as_key, as_sample
from jaxrisk.data.labels import is_pandas, naming_columns, require_date_order
from jaxrisk.data.sample import Sample
from jaxrisk.execution.columns import ColumnTask, map_columns
from jaxrisk.factors.factor_fit import FactorFit
from jaxrisk.factors.model import FactorModel, fit_to
from jaxrisk.laws.joint.ellipse import labels_of
from jaxrisk.reporting.status import finite_checks
from jaxrisk.results.report import Metadata, with_metadata


def _fit_one(model: FactorModel, changes: Sample, key: Array | None) -> FactorFit:
    return fit_to(cast(model, changes.values.dtype), changes, finite_checks(changes.values), key).fit


def fit_factors(model: FactorModel, table: Data, weights: Data | None, nan_policy: str, key: Array | None) -> FactorFit:
    shape = as_sample(table).shape
    name = type(model).__name__
    if len(shape) < 2:
        raise ValueError(f"sample must have shape (days, factors) for {name}, got {shape}")
    days, factors = shape[:2]
    model.check_factors(factors)
    fewest = model.fewest_changes(factors)
    if days < fewest:
        raise ValueError(f"sample has {days} days, and {name} of {factors} factors needs at least {fewest}")
    if model.reads_time_order:
        require_date_order(table, "sample")
    if weights is not None:
        model.check_weighted()
    key = as_key(key, f"the fit of {name}") if model.is_sampled else None

    rules = Rules(fewest, observation_ndim=1, in_time_order=model.reads_time_order)
    columns = Columns(table, "sample", rules, nan_policy, weights)
    if columns.is_complete:
        with naming_columns(table):
            model.check(np.asarray(columns.values), columns.values.dtype)
    columns, added_padding = columns.padded()
    work = model.work(len(columns.values), factors)
    inner_work = left_to_xla(work) if model.is_mostly_searches else work
    fit = map_columns(ColumnTask(_fit_one, model, key), columns, work, inner_work)
    metadata = Metadata(model.method_name, factors=labels_of(table), days=table.index if is_pandas(table) else None)
    return with_metadata(padding.trimmed(fit, added_padding), metadata)
