"""Padding small concrete samples to one of a few lengths, so that a new length seldom compiles a new program."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import numpy as np

from jaxrisk.core.contexts import inside_transformation
from jaxrisk.core.types import AnyArray

T = TypeVar("T")
_FEWEST_ROWS = 128
_FINER_ABOVE = 1024
_MOST_ELEMENTS = 2**16  # beyond this, the work on the padding rows soon costs more than a compilation


def padded_length(rows: int) -> int:
    """The next power of two; for long samples also the length halfway between two of them."""
    length = max(_FEWEST_ROWS, 1 << (rows - 1).bit_length())
    return length * 3 // 4 if _FINER_ABOVE < rows <= length * 3 // 4 else length


def is_worth_padding(x: AnyArray) -> bool:
    """Whether `x` is small, and lies on one device outside any transformation, which would compile anew anyway."""
    return (
        not inside_transformation()
        and x.size <= _MOST_ELEMENTS
        and (isinstance(x, np.ndarray) or len(x.devices()) == 1)
    )


def placed_like(array: np.ndarray, original: AnyArray) -> jax.Array:
    """`array` on the devices that `original` is committed to, or else on the default device."""
    if isinstance(original, jax.Array) and getattr(original, "committed", False):
        return jax.device_put(array, original.sharding)
    return jax.device_put(array)


def padded(x: AnyArray, with_zeros: bool = False) -> Any:
    """With the last row repeated, or zeros. It is done on the host, where a new shape compiles nothing."""
    host = np.asarray(x)
    filler = np.zeros_like(host[-1:]) if with_zeros else host[-1:]
    padding_rows = padded_length(len(x)) - len(x)
    longer = np.concatenate([host, np.repeat(filler, padding_rows, axis=0)])
    return longer if isinstance(x, np.ndarray) else placed_like(longer, x)


def shortened(array: AnyArray, padding_rows: int, axis: int = -1) -> jax.Array:
    """Without its last `padding_rows` entries along `axis`."""
    kept = np.arange(array.shape[axis] - padding_rows)
    return placed_like(np.asarray(array).take(kept, axis), array)


def ends_in(flags: np.ndarray, padding_rows: int) -> bool:
    """Whether the last `padding_rows` entries of the last axis are all True."""
    return padding_rows < flags.shape[-1] and bool(flags[..., flags.shape[-1] - padding_rows :].all())


class ByObservation:
    """A part of a result that has an entry for each row of the sample."""

    def _without_padding(self, padding_rows: int) -> Self:
        """As if the sample had not been padded by that many rows; unchanged if it is of another sample."""
        raise NotImplementedError

    def _with_gaps(self, kept: np.ndarray) -> Self:
        """As if the sample still had the rows that were not `kept`; as long as it was, if it is of another sample."""
        raise NotImplementedError


def trimmed(result: T, padding_rows: int | None) -> T:
    """`result`, with the structure and the shapes that the sample gives without its padding."""
    if padding_rows is None:
        return result
    return _map_by_observation(lambda node: node._without_padding(padding_rows), result)


def with_gaps(result: T, kept: np.ndarray) -> T:
    """`result`, with the shapes of the other columns, though it came from the `kept` rows alone."""
    return _map_by_observation(lambda node: node._with_gaps(kept), result)


def _map_by_observation(fn: Callable[[ByObservation], ByObservation], result: T) -> T:
    def is_by_observation(node: object) -> bool:
        return isinstance(node, ByObservation)

    return jax.tree.map(lambda node: fn(node) if is_by_observation(node) else node, result, is_leaf=is_by_observation)


def spread(array: AnyArray, kept: np.ndarray, fill: float) -> Any:
    """Scatter the last axis to the `kept` places, with `fill` between; unchanged unless it has an entry for each."""
    if array.shape[-1] != kept.sum():
        return array
    longer = np.full((*array.shape[:-1], len(kept)), fill, array.dtype)
    longer[..., kept] = array
    return longer
