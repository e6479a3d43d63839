"""One sample as an estimator sees it: an array of a fixed length, of which only some rows may count."""

from typing import Any, NamedTuple, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxrisk.core.lanes import leading
from jaxrisk.core.pytree import Module, replace


class Sample(Module):
    """What `Estimator.of_sample` is given: one sample, with its gaps closed, and its weights if it has any.

    `values` has the observations on axis 0, in their order. For an estimator that `takes_gaps`, only the first `count`
    rows are observations. The others repeat the last one and have no weight, so `values.max()` and `values[-1]` are
    right as they are, while a sum must go through `mean`.

    With the weights w, a mean is Σ wᵢ·fᵢ/Σ wᵢ, and its standard error √(Σ wᵢ²·(fᵢ − mean)²)/Σ wᵢ.

    Args:
        values: the losses, positive for a loss, of shape (rows, ...).
        present: which rows are observations, of shape (rows,); by default all.
        weights: the rows' relative probabilities, of shape (rows,); by default equal.

    Returns:
        The sample, a pytree.

    >>> import jax.numpy as jnp, jaxrisk as risk
    >>> sample = risk.Sample(jnp.array([1.0, 3.0, 3.0]), present=jnp.array([True, True, False]))
    >>> print(sample.count, sample.mean(sample.values))
    2 2.0

    Reference:
        Kish (1965), Survey Sampling.
    """

    _by_row = ("values", "_present", "_origin", "_weights")

    def __init__(self, values: Array, present: Array | None = None, weights: Array | None = None) -> None:
        self.values = values
        self._present = present
        self._origin: Array | None = None  # which rows were present before the gaps were closed
        self._size = None if present is None else present.astype(values.dtype).sum()
        self._weights = None
        if weights is not None:
            weights = self.masked(weights.astype(values.dtype))
            weights /= lax.stop_gradient(weights.max())  # so that no sum overflows
            self._weights = weights * (self.size / weights.sum())

    def _length(self, dtype: DTypeLike) -> int | Array:
        """The number of rows. In a kernel the shape is symbolic, and the number is an array known only at run time."""
        length = self.values.shape[0]
        return length if isinstance(length, int) else jnp.asarray(length).astype(dtype)

    @property
    def is_padded(self) -> bool:
        """Whether some rows may be no observations. `count` is then traced."""
        return self._present is not None

    @property
    def is_weighted(self) -> bool:
        """Whether weights were given."""
        return self._weights is not None

    @property
    def is_plain(self) -> bool:
        """Whether every row is an observation, and all count alike."""
        return not (self.is_padded or self.is_weighted)

    @property
    def present(self) -> Array:
        """Which rows are observations."""
        return jnp.ones(self.values.shape[0], bool) if self._present is None else self._present

    @property
    def size(self) -> int | Array:
        """The number of observations, to divide by: a Python number, or one in the precision of the values."""
        return self._length(self.values.dtype) if self._size is None else self._size

    @property
    def count(self) -> int | Array:
        """The number of observations, to index with: a Python or a JAX integer."""
        return self._length(jnp.int32) if self._present is None else self._present.sum(dtype=jnp.int32)

    @property
    def weights(self) -> Array:
        """Each row's weight. They sum to the number of observations, and are one where none were given."""
        return self.present.astype(self.values.dtype) if self._weights is None else self._weights

    @property
    def effective_size(self) -> int | Array:
        """(Σ w)²/Σ w²: as many equal weights would make a mean as precise."""
        return self.size if self._weights is None else self.size**2 / (self._weights**2).sum()

    def mean(self, terms: Array) -> Array:
        """The weighted mean over axis 0 of one term for each row.

        Args:
            terms: of shape (rows, ...).
        """
        return self.weighted(terms).sum(0) / self.size

    def stderr(self, influence: Array) -> Array:
        """The standard error of `mean(influence)`, and so of any estimate with this influence function.

        Args:
            influence: of shape (rows, ...). It need not be centred.
        """
        centred = influence - self.mean(influence)[None]
        return jnp.sqrt((self.weighted(centred) ** 2).sum(0)) / self.size

    def weighted(self, terms: Array) -> Array:
        """Each row's term times its weight.

        Args:
            terms: of shape (rows, ...). Those of rows that are no observations become zero.
        """
        terms = self.masked(terms)
        return terms if self._weights is None else terms * leading(self._weights, terms[0])

    def masked(self, terms: Array, fill: float = 0) -> Array:
        """One term for each row, with `fill` in the rows that are no observations.

        Args:
            terms: of shape (rows, ...).
            fill: a number.
        """
        if self._present is None:
            return terms
        present = self._present.reshape(-1, *[1] * (terms.ndim - 1))
        return jnp.where(present, terms, jnp.asarray(fill, terms.dtype))

    def with_values(self, values: Array) -> Self:
        """The same rows and weights for other values, such as a function of these.

        Args:
            values: of shape (rows, ...).
        """
        return replace(self, values=values)

    def unweighted(self) -> Self:
        """The same rows, all counting alike."""
        return replace(self, _weights=None)

    def taken(self, rows: Array, count: int | Array | None = None) -> "Sample":
        """The sample of these rows with their weights; or of the first `count` of them, which may be traced.

        Args:
            rows: a vector of row numbers, which may repeat. Their bounds are not checked.
            count: how many of them are observations; by default all.
        """
        present = None
        if count is not None:
            present = jnp.arange(len(rows), dtype=jnp.int32) < count
            last_row = rows[jnp.maximum(count - 1, 0)]
            rows = jnp.where(present, rows, last_row)  # padding rows repeat the last observation
        values = self.values.at[rows].get(mode="promise_in_bounds")
        weights = None if self._weights is None else self._weights.at[rows].get(mode="promise_in_bounds")
        return Sample(values, present, weights)

    def first(self, rows: int, count: int | Array) -> "Sample":
        """The first `rows` rows, of which `count` are observations if this sample is padded.

        Args:
            rows: a Python integer.
            count: an integer, which may be traced.
        """
        return self.taken(jnp.arange(rows, dtype=jnp.int32), count if self.is_padded else None)

    def without(self, absent: Array) -> "Sample":
        """The sample less these rows, with the gaps closed.

        Args:
            absent: True for each row to leave out, of shape (rows,).

        Returns:
            A padded sample with as many rows as this one.
        """
        kept = self.present & ~absent
        rows = jnp.arange(len(absent), dtype=jnp.int32)
        # Stream compaction: a running count gives each kept row its new place. The others go out of bounds.
        places = jnp.where(kept, jnp.cumsum(kept, dtype=jnp.int32) - 1, len(rows))
        order = jnp.zeros_like(rows).at[places].set(rows, mode="drop")
        return replace(self.taken(order, kept.sum(dtype=jnp.int32)), _origin=kept)

    def in_place(self, terms: Array) -> Array:
        """One term for each observation, put back in its row before the gaps were closed. The gaps hold NaN.

        Args:
            terms: of shape (rows,).
        """
        if self._origin is None:
            return self.masked(terms, np.nan)
        places = jnp.cumsum(self._origin, dtype=jnp.int32) - 1
        return jnp.where(self._origin, terms[places], jnp.nan)


class Later(NamedTuple):
    """The days that follow a sample, of which those before `day` have been seen. One that is not `present` is a gap."""

    values: Array
    present: Array
    day: Array


class Sizes(Module):
    """The sizes `n` that a sample in `rows` rows may have: just that, unless it has a traced `count`.

    What depends on the size, such as a rank, is worked out in NumPy for all of `n`, and `pick` then takes the entry
    that applies. So no rounding can make the result for a traced size differ from that for a known one.
    """

    _static = ("rows",)

    def __init__(self, rows: int, count: Array | None = None) -> None:
        self.rows = rows
        self.count = count

    @classmethod
    def of(cls, sample: Sample) -> Self:
        return cls(len(sample.values), cast(Array, sample.count) if sample.is_padded else None)

    @property
    def n(self) -> np.ndarray:
        """The one size, or a vector of sizes to be indexed by `count`. An empty sample is given the size 1."""
        if self.count is None:
            return np.asarray(self.rows)
        return np.maximum(np.arange(self.rows + 1), 1)

    def pick(self, table: ArrayLike, dtype: DTypeLike | None = None) -> Any:
        """A Python number if the size is known; else a traced one, which has `dtype` unless it is whole."""
        table = np.broadcast_to(table, self.n.shape)
        if self.count is None:
            return table.item()
        dtype = {"i": jnp.int32, "b": bool}.get(table.dtype.kind, dtype)
        return jnp.asarray(table, dtype).at[self.count].get(mode="promise_in_bounds")
