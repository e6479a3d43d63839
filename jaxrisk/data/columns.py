"""From a user's table, with its gaps and weights, to one `Sample` for each column."""

import math
from collections.abc import Callable, Hashable, Sequence
from types import EllipsisType
from typing import Any, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.derivatives import stop_gradient_unless
from jaxrisk.core.lanes import over_columns
from jaxrisk.core.pytree import Module, cast, is_traced, replace
from jaxrisk.core.types import AnyArray, Data, PyTree
from jaxrisk.data import padding
from jaxrisk.data.inputs import as_floats, as_sample, one_of
from jaxrisk.data.labels import ColumnError, by_rows, is_pandas, naming_columns
from jaxrisk.data.sample import Sample
from jaxrisk.reporting.named import each
from jaxrisk.reporting.status import Status, first_failure, nan_if_failed

Model = TypeVar("Model")
Result = TypeVar("Result")
NAN_POLICIES = ("propagate", "omit", "raise")
_ALIGNMENT = 64  # bytes


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`np.empty`, at an address from which JAX takes it over without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % _ALIGNMENT
    return memory[offset : offset + size].view(dtype).reshape(shape)


def missing_rows(x: AnyArray, observation_ndim: int) -> Any:
    """Where an observation holds a NaN, of shape (rows, *columns)."""
    missing = jnp.isnan(x) if is_traced(x) else np.isnan(np.asarray(x))
    return missing.any(tuple(range(1, 1 + observation_ndim))) if observation_ndim else missing


def has_gaps(x: AnyArray, nan_policy: str, name: str) -> bool:
    """Whether there may be missing values to leave out. Raises for one that the policy forbids."""
    if one_of(nan_policy, "nan_policy", NAN_POLICIES) == "propagate":
        return False
    if is_traced(x):
        if nan_policy == "raise":
            raise TypeError("nan_policy='raise' needs concrete data; under jit or vmap use 'omit' or 'propagate'")
        return True
    missing = np.isnan(np.asarray(x))
    if nan_policy == "raise" and missing.any():
        row, *column = np.argwhere(missing)[0]
        message = f"{name} holds NaN at row {row}" + (" of column {}" if len(column) == 1 else "")
        message += "; drop it, or use nan_policy='omit'"
        raise ColumnError(message, int(column[0])) if len(column) == 1 else ValueError(message)
    return bool(missing.any())


def checked_row_weights(weights: Data, shape: tuple[int, ...], unused: AnyArray | bool = False) -> Any:
    """One weight for each row, or for each entry of `shape`. Concrete ones may be NaN only where they are `unused`."""
    floats = as_floats(weights, "weights")
    if floats.shape not in (shape[:1], shape):
        shapes = " or ".join(map(str, dict.fromkeys([shape[:1], shape])))
        raise ValueError(f"weights has shape {floats.shape}; it needs one for each observation, so {shapes}")
    if not is_traced(floats, unused):
        host = np.asarray(floats)
        allowed = np.isfinite(host) & (host >= 0)
        allowed = allowed.reshape(host.shape + (1,) * (len(shape) - host.ndim))
        if not np.all(allowed | unused) or not np.any(host > 0):
            raise ValueError("weights must be finite and non-negative, and not all zero")
    return floats


def on_sample(
    fn: Callable[[Model, Sample], Result],
    model: Model,
    x: Array,
    weights: Array | None,
    count: Array | None,
    rules: "Rules",
) -> Result:
    """`fn(model, sample)` for one column, whose first `count` rows are data. It fails if too few can be used."""
    present = None if count is None else jnp.arange(len(x), dtype=jnp.int32) < count
    if weights is None and not rules.omit:
        return fn(model, Sample(x, present))
    missing = missing_rows(x, x.ndim - 1)
    absent = missing & rules.omit
    checks = []
    if weights is not None:
        weights = jnp.where(absent, 0, weights)
        are_valid = ((weights >= 0) & (weights < jnp.inf)).all() & ((weights > 0).any() | absent.any())
        checks.append((are_valid, Status.BAD_WEIGHTS))
        # A row without weight is dropped, unless it holds a NaN that must propagate or is a day of a time series.
        absent |= (weights == 0) & ~missing & (not rules.in_time_order)
    sample = Sample(x, present, weights).without(absent)
    has_enough = (sample.count >= rules.fewest) & (sample.weights > 0).any()
    status = first_failure(*checks, (has_enough, Status.TOO_FEW))
    # All columns share the model. Stopping the gradient of a failed one keeps its NaN out of the model's derivative.
    model, sample = stop_gradient_unless(status == Status.OK.value, (cast(model, x.dtype), sample))
    return each(lambda result: nan_if_failed(result, status), fn(model, sample))


class Rules(Module):
    """How a column is read.

    A result needs `fewest` observations, each with `observation_ndim` axes. If they are `in_time_order`, a day without
    weight is still a day. With `omit`, observations that hold a NaN are left out.
    """

    _static = ("fewest", "observation_ndim", "in_time_order", "omit")

    def __init__(self, fewest: int, observation_ndim: int = 0, in_time_order: bool = False, omit: bool = False) -> None:
        self.fewest = fewest
        self.observation_ndim = observation_ndim
        self.in_time_order = in_time_order
        self.omit = omit


class Columns(Module):
    """Samples side by side, shaped (rows, *observation, *columns). With a `count`, later rows are padding."""

    def __init__(self, sample: Data, name: str, rules: Rules, nan_policy: str, weights: Data | None = None) -> None:
        values = as_sample(sample, name)
        self.values = values
        with naming_columns(sample):
            self.rules = replace(rules, omit=has_gaps(values, nan_policy, name))
        self.count = None
        self.weights: Any = None
        if weights is not None:
            unused = self.rules.omit and missing_rows(values, rules.observation_ndim)
            in_order = by_rows(weights, sample, "weights")
            self.weights = checked_row_weights(in_order, (len(values), *self.shape), unused)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch of columns; empty for a lone sample."""
        return self.values.shape[1 + self.rules.observation_ndim :]

    @property
    def is_complete(self) -> bool:
        """Whether the data are concrete, with neither gaps nor weights, so that they can be checked as they are."""
        return not (is_traced(self.values) or self.rules.omit or self.weights is not None)

    def rows_of(self, index: tuple[int, ...]) -> np.ndarray:
        """One concrete column as it is."""
        where: tuple[EllipsisType | int, ...] = (..., *index)
        return np.asarray(self.values)[where]

    def column(self, index: tuple[int, ...], keep: np.ndarray) -> Self:
        """These rows of one concrete column, by themselves."""
        x = self.rows_of(index)
        kept = np.flatnonzero(keep)
        weights = self.weights
        if weights is not None:
            if not is_traced(weights):
                weights = np.asarray(weights)
            column_index = index[: weights.ndim - 1]  # empty if all columns share the weights
            weights = weights[(kept, *column_index)]
        return replace(self, values=x[kept], weights=weights, rules=replace(self.rules, omit=False))

    def _by_column(self, fn: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Apply `fn` to the values, and to the weights if each column has its own."""
        weights = self.weights
        shared = weights is None or weights.ndim == 1
        return replace(self, values=fn(self.values), weights=weights if shared else fn(weights))

    def flat_on_host(self) -> Self:
        """As NumPy arrays, with one axis of columns."""
        axes = len(self.shape)
        return self._by_column(lambda array: np.asarray(array).reshape(*array.shape[:-axes], -1))

    def between(self, first: int, last: int) -> Self:
        """A range of the columns on the last axis."""

        def copied(array: np.ndarray) -> np.ndarray:
            copy = aligned_empty((*array.shape[:-1], last - first), array.dtype)
            copy[...] = array[..., first:last]
            return copy

        return self._by_column(copied)

    def without_gaps(self) -> Self:
        """A lone concrete sample is simply made shorter by its gaps."""
        if not self.rules.omit or self.shape or is_traced(self.values):
            return self
        return self.column((), ~missing_rows(self.values, self.rules.observation_ndim))

    def padded(self) -> tuple[Self, int | None]:
        """With one of a few lengths, if that is worth it; and by how many rows, for `padding.trimmed`."""
        if not padding.is_worth_padding(self.values):
            return self, None
        weights = None if self.weights is None else padding.padded(self.weights)
        longer = replace(self, values=padding.padded(self.values), weights=weights, count=np.int32(len(self.values)))
        return longer, len(longer.values) - len(self.values)

    def map(self, fn: Callable[..., Result], model: PyTree, *extra: PyTree) -> Result:
        """`fn(model, sample, *extra)` for each column, under a trace. The columns' axes lead in the results."""
        weights = self.weights
        if weights is not None:
            weights = weights.reshape(weights.shape + (1,) * (1 + len(self.shape) - weights.ndim))
            weights = jnp.broadcast_to(weights, (len(weights), *self.shape))

        def of_column(x: Array, weights: Array | None, *extra: PyTree) -> Result:
            return on_sample(lambda *args: fn(*args, *extra), model, x, weights, self.count, self.rules)

        return over_columns(of_column, len(self.shape))(self.values, weights, *extra)


def names_of(table: object, columns: tuple[int, ...]) -> Sequence[Hashable] | None:
    """The labels of a pandas object's separate samples; None if it has none."""
    if not is_pandas(table):
        return None
    if columns:
        return table.columns
    if table.ndim == 1 and table.name is not None:
        return [table.name]
    return None
