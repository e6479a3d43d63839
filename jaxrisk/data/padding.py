"""Padding small concrete samples to one of a few lengths, so that a new length seldom compiles a new program."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import numpy as np

from jaxrisk.core.contexts import inside_transformation

T = TypeVar("T")
_FEWEST_ROWS = 128
_FINER_ABOVE = 1024
_MOST_ELEMENTS = 2**16  # beyond this, the work on the spare rows soon costs more than a compilation


def padded_length(rows: int) -> int:
    """The next power of two; for long samples also the length halfway between two of them."""
    length = max(_FEWEST_ROWS, 1 << (rows - 1).bit_length())
    return length * 3 // 4 if _FINER_ABOVE < rows <= length * 3 // 4 else length


def is_worth_padding(x: Any) -> bool:
    """Whether `x` is small, and lies on one device outside any transformation, which would compile anew anyway."""
    return (
        not inside_transformation()
        and x.size <= _MOST_ELEMENTS
        and (isinstance(x, np.ndarray) or len(x.devices()) == 1)
    )


def placed_like(array: np.ndarray, original: Any) -> Any:
    return jax.device_put(array, original.sharding if getattr(original, "committed", False) else None)


def padded(x: Any, with_zeros: bool = False) -> Any:
    """With the last row repeated, or zeros. It is done on the host, where a new shape compiles nothing."""
    host = np.asarray(x)
    longer = np.concatenate(
        [host, np.repeat(np.zeros_like(host[-1:]) if with_zeros else host[-1:], padded_length(len(x)) - len(x), 0)]
    )
    return longer if isinstance(x, np.ndarray) else placed_like(longer, x)


def shortened(array: Any, spare: int, axis: int = -1) -> Any:
    """Without its last `spare` entries along `axis`."""
    return placed_like(np.asarray(array).take(np.arange(array.shape[axis] - spare), axis), array)


def ends_in(marks: np.ndarray, spare: int) -> bool:
    """Whether the last `spare` entries of the last axis are all marked."""
    return spare < marks.shape[-1] and bool(marks[..., marks.shape[-1] - spare :].all())


class ByObservation:
    """A part of a result that has an entry for each row of the sample."""

    def _without_padding(self, spare: int) -> Self:
        """As if the sample had not been padded by that many rows; unchanged if it is of another sample."""
        raise NotImplementedError

    def _with_gaps(self, kept: np.ndarray) -> Self:
        """As if the sample still had the rows that were not `kept`; as long as it was, if it is of another sample."""
        raise NotImplementedError


def trimmed(result: T, spare: int | None) -> T:
    """`result`, with the structure and the shapes that the sample gives without its padding."""
    return result if spare is None else _each_part(lambda part: part._without_padding(spare), result)


def with_gaps(result: T, kept: np.ndarray) -> T:
    """`result`, with the shapes of the other columns, though it came from the `kept` rows alone."""
    return _each_part(lambda part: part._with_gaps(kept), result)


def _each_part(fn: Callable[[ByObservation], ByObservation], result: T) -> T:
    def is_part(node: Any) -> bool:
        return isinstance(node, ByObservation)

    return jax.tree.map(lambda node: fn(node) if is_part(node) else node, result, is_leaf=is_part)


def spread(array: Any, kept: np.ndarray, fill: float) -> Any:
    """The last axis, moved to the `kept` places; unchanged unless it has one entry for each."""
    if array.shape[-1] != kept.sum():
        return array
    longer = np.full((*array.shape[:-1], len(kept)), fill, array.dtype)
    longer[..., kept] = array
    return longer
