"""From a user's table, with its gaps and weights, to one `Sample` for each column."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.derivatives import stop_gradient_unless
from jaxrisk.core.lanes import over_columns
from jaxrisk.core.pytree import Module, cast, is_traced, replace
from jaxrisk.core.types import Data
from jaxrisk.data import padding
from jaxrisk.data.inputs import as_floats, as_sample, one_of
from jaxrisk.data.labels import by_rows, is_pandas
from jaxrisk.data.sample import Sample
from jaxrisk.reporting.named import each
from jaxrisk.reporting.status import Status, first_failure, nan_if_failed

NAN_POLICIES = ("propagate", "omit", "raise")
_ALIGNMENT = 64


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`np.empty`, at an address from which JAX takes it over without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def missing_rows(x: Any, observation_ndim: int) -> Any:
    """Where an observation holds a NaN, of shape (rows, *columns)."""
    missing = jnp.isnan(x) if is_traced(x) else np.isnan(np.asarray(x))
    return missing.any(tuple(range(1, 1 + observation_ndim))) if observation_ndim else missing


def has_gaps(x: Any, nan_policy: str, name: str) -> bool:
    """Whether there may be missing values to leave out. Raises for one that the policy forbids."""
    if one_of(nan_policy, "nan_policy", NAN_POLICIES) == "propagate":
        return False
    if is_traced(x):
        if nan_policy == "raise":
            raise TypeError("nan_policy='raise' needs concrete data; under jit or vmap use 'omit' or 'propagate'")
        return True
    missing = np.isnan(np.asarray(x))
    if nan_policy == "raise" and missing.any():
        raise ValueError(f"{name} holds NaN at row {np.argwhere(missing)[0, 0]}; drop it, or use nan_policy='omit'")
    return bool(missing.any())


def checked_row_weights(weights: Any, shape: tuple[int, ...], unused: Any = False) -> Any:
    """One weight for each row, or for each entry of `shape`. Concrete ones may be NaN only where they are `unused`."""
    weights = as_floats(weights, "weights")
    if weights.shape not in (shape[:1], shape):
        shapes = " or ".join(map(str, dict.fromkeys([shape[:1], shape])))
        raise ValueError(f"weights has shape {weights.shape}; it needs one for each observation, so {shapes}")
    if not is_traced(weights, unused):
        host = np.asarray(weights)
        allowed = (np.isfinite(host) & (host >= 0)).reshape(host.shape + (1,) * (len(shape) - host.ndim))
        if not np.all(allowed | unused) or not np.any(host > 0):
            raise ValueError("weights must be finite and non-negative, and not all zero")
    return weights


def on_sample(
    fn: Callable[[Any, Sample], Any], model: Any, x: Array, weights: Array | None, count: Array | None, rules: "Rules"
) -> Any:
    """`fn(model, sample)` for one column, whose first `count` rows are data. It fails if too few can be used."""
    present = None if count is None else jnp.arange(len(x), dtype=jnp.int32) < count
    if weights is None and not rules.omit:
        return fn(model, Sample(x, present))
    missing = missing_rows(x, x.ndim - 1)
    absent, checks = missing & rules.omit, []
    if weights is not None:
        weights = jnp.where(absent, 0, weights)
        sound = ((weights >= 0) & (weights < jnp.inf)).all() & ((weights > 0).any() | absent.any())
        checks.append((sound, Status.BAD_WEIGHTS))
        absent |= (weights == 0) & ~missing & (not rules.in_time_order)
    sample = Sample(x, present, weights).without(absent)
    status = first_failure(*checks, ((sample.count >= rules.fewest) & (sample.weights > 0).any(), Status.TOO_FEW))
    # Or the NaN of an empty column would reach the derivative in what all columns share.
    return each(
        lambda part: nan_if_failed(part, status), fn(*stop_gradient_unless(status == 0, (cast(model, x.dtype), sample)))
    )


class Rules(Module):
    """How a column is read. `in_time_order`, a day without weight is still a day."""

    _static = ("fewest", "observation_ndim", "in_time_order", "omit")

    def __init__(self, fewest: int, observation_ndim: int = 0, in_time_order: bool = False, omit: bool = False) -> None:
        self.fewest, self.observation_ndim, self.in_time_order, self.omit = (
            fewest,
            observation_ndim,
            in_time_order,
            omit,
        )


class Columns(Module):
    """Samples side by side, shaped (rows, *observation, *columns). With a `count`, later rows are padding."""

    def __init__(self, sample: Data, name: str, rules: Rules, nan_policy: str, weights: Data | None = None) -> None:
        self.values = x = as_sample(sample, name)
        self.rules, self.count = replace(rules, omit=has_gaps(x, nan_policy, name)), None
        self.weights = weights
        if weights is not None:
            unused = self.rules.omit and missing_rows(x, rules.observation_ndim)
            self.weights = checked_row_weights(by_rows(weights, sample, "weights"), (len(x), *self.shape), unused)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the columns."""
        return self.values.shape[1 + self.rules.observation_ndim :]

    @property
    def is_complete(self) -> bool:
        """Whether the data are concrete, with neither gaps nor weights, so that they can be checked as they are."""
        return not (is_traced(self.values) or self.rules.omit or self.weights is not None)

    def rows_of(self, index: tuple[int, ...]) -> np.ndarray:
        """One concrete column as it is."""
        where: Any = (..., *index)
        return np.asarray(self.values)[where]

    def column(self, index: tuple[int, ...], keep: np.ndarray) -> Self:
        """These rows of one concrete column, by themselves."""
        x, kept = self.rows_of(index), np.flatnonzero(keep)
        weights: Any = self.weights
        if weights is not None:
            weights = (weights if is_traced(weights) else np.asarray(weights))[(kept, *index[: weights.ndim - 1])]
        return replace(self, values=x[kept], weights=weights, rules=replace(self.rules, omit=False))

    def _by_column(self, fn: Callable[[Any], Any]) -> Self:
        weights: Any = self.weights
        shared = weights is None or weights.ndim == 1
        return replace(self, values=fn(self.values), weights=weights if shared else fn(weights))

    def flat_on_host(self) -> Self:
        """As NumPy arrays, with one axis of columns."""
        axes = len(self.shape)
        return self._by_column(lambda array: np.asarray(array).reshape(*array.shape[:-axes], -1))

    def between(self, first: int, last: int) -> Self:
        """A range of the columns on the last axis."""

        def copied(array: np.ndarray) -> np.ndarray:
            part = aligned_empty((*array.shape[:-1], last - first), array.dtype)
            part[...] = array[..., first:last]
            return part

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

    def map(self, fn: Callable[..., Any], model: Any, *extra: Any) -> Any:
        """`fn(model, sample, *extra)` for each column, under a trace. The columns' axes lead in the results."""
        weights: Any = self.weights
        if weights is not None:
            weights = weights.reshape(weights.shape + (1,) * (1 + len(self.shape) - weights.ndim))
            weights = jnp.broadcast_to(weights, (len(weights), *self.shape))

        def one(x: Array, weights: Array | None, *extra: Any) -> Any:
            return on_sample(lambda *args: fn(*args, *extra), model, x, weights, self.count, self.rules)

        return over_columns(one, len(self.shape))(self.values, weights, *extra)


def names_of(table: Any, columns: tuple[int, ...]) -> Any:
    """The labels of a pandas object's separate samples; None if it has none."""
    if not is_pandas(table):
        return None
    return table.columns if columns else [table.name] if table.ndim == 1 and table.name is not None else None
