"""JAX's arrays as NumPy arrays of nodes, and the rules of the operations that only move numbers about.

The axis of the rows has a symbolic length, `N_ROWS`, and is held as one entry. Every other axis is unrolled.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxrisk.core.compilation.kernels import rows
from jaxrisk.core.compilation.kernels.graph import (
    BOOL,
    INT64,
    Graph,
    Node,
    UnsupportedError,
    convert,
    maximum,
    minimum,
    select,
)

(N_ROWS,) = jax.export.symbolic_shape("n")
LONGEST_AXIS = 64

Nodes = np.ndarray  # of objects
Shape = tuple[int, ...]


def is_rows(length: object) -> bool:
    return not isinstance(length, int | np.integer) and length == N_ROWS


def held(shape: Sequence[int]) -> Shape:
    """The shape of the array of nodes."""
    others = [length for length in shape if not is_rows(length)]
    if len(shape) - len(others) > 1 or not all(isinstance(n, int | np.integer) and n <= LONGEST_AXIS for n in others):
        raise UnsupportedError(f"an array of shape {tuple(shape)}")
    return tuple(1 if is_rows(length) else length for length in shape)


def checked_dtype(dtype: np.dtype) -> np.dtype:
    if not isinstance(dtype, np.dtype) or not (dtype.kind in "biu" or dtype.name in ("float32", "float64")):
        raise UnsupportedError(f"numbers of type {dtype}")
    return dtype


def array_of(nodes: Iterable[Node], shape: Sequence[int]) -> Nodes:
    return np.fromiter(nodes, object).reshape(held(shape))


def each(fn: Callable[..., Node], *arrays: Nodes) -> Nodes:
    """`fn` of each entry, with broadcasting."""
    with np.errstate(all="ignore"):  # NumPy would report a comparison of constants with NaN
        return np.asarray(np.frompyfunc(fn, len(arrays), 1)(*arrays), object)


class Operation(NamedTuple):
    """One equation of a jaxpr, with the nodes of its operands."""

    graph: Graph
    equation: JaxprEqn
    operands: list[Nodes]

    @property
    def params(self) -> dict:
        return self.equation.params

    @property
    def shape(self) -> Shape:
        """That of the first result, as JAX has it."""
        return self.equation.outvars[0].aval.shape  # type: ignore[attr-defined]

    @property
    def dtype(self) -> np.dtype:
        return self.equation.outvars[0].aval.dtype  # type: ignore[attr-defined]

    def operand_shape(self, i: int = 0) -> Shape:
        return self.equation.invars[i].aval.shape  # type: ignore[attr-defined]

    def refuse_rows(self, axes: Iterable[int], operand: int = 0) -> None:
        """Raise if the operation works along the rows, which these axes of that operand would mean."""
        if any(is_rows(self.operand_shape(operand)[axis]) for axis in axes):
            raise UnsupportedError(f"{self.equation.primitive.name} along the rows")


def pick(choices: Sequence[Nodes], index: Node) -> Nodes:
    """`choices[index]`, with the index clipped to their range."""
    if index.value is not None:
        return np.asarray(choices[min(max(int(index.value.item()), 0), len(choices) - 1)], object)
    found = np.asarray(choices[0], object)
    for i in range(1, len(choices)):
        found = each(functools.partial(select, convert(index, INT64) >= i), choices[i], found)
    return found


def _entry(array: Nodes, place: Sequence[Node]) -> Node:
    for index in place:
        array = pick(array, index)  # type: ignore[arg-type]
    return array.item()


def _windowed(op: Operation, starts: dict[int, Node], sizes: Sequence[int]) -> Nodes:
    """The first operand. If only one of its rows is asked for, that must be the first, and it stands for all."""
    for axis, length in enumerate(op.operand_shape()):
        if is_rows(length) and not is_rows(sizes[axis]):
            if sizes[axis] != 1 or (axis in starts and starts[axis].value != 0):
                op.refuse_rows([axis])
            return each(rows.first_row, op.operands[0])
    return op.operands[0]


def _clipped(start: Node, last: int) -> Node:
    start = convert(start, INT64)
    return minimum(maximum(start, start.like(0)), start.like(last))


def _broadcast_in_dim(op: Operation) -> Nodes:
    shape = [1] * len(op.shape)
    for length, axis in zip(op.operands[0].shape, op.params["broadcast_dimensions"], strict=True):
        shape[axis] = length
    return op.operands[0].reshape(shape)


def _reshape(op: Operation) -> Nodes:
    def before_rows(shape: Shape) -> int:
        return int(np.prod(list(itertools.takewhile(lambda length: not is_rows(length), shape))))

    if op.params.get("dimensions") is not None and op.equation.primitive.name == "reshape":
        raise UnsupportedError("reshape with a transposition")
    if before_rows(op.operand_shape()) != before_rows(op.shape):
        raise UnsupportedError("reshape across the rows")
    return op.operands[0].reshape(held(op.shape))


def _slice(op: Operation) -> Nodes:
    starts, strides = op.params["start_indices"], op.params["strides"] or [1] * len(op.shape)
    op.refuse_rows(axis for axis, start in enumerate(starts) if not isinstance(start, int | np.integer) or start)
    cuts = zip(starts, held(op.shape), strides, strict=True)
    return _windowed(op, {}, op.shape)[(*(slice(start, start + n * step, step) for start, n, step in cuts), ...)]


def _dynamic_slice(op: Operation) -> Nodes:
    starts = [start.item() for start in op.operands[1:]]
    x, shape = _windowed(op, dict(enumerate(starts)), op.shape), held(op.shape)
    starts = [_clipped(start, length - n) for start, length, n in zip(starts, x.shape, shape, strict=True)]
    return array_of((_entry(x, list(map(Node.__add__, starts, at))) for at in np.ndindex(shape)), shape)


def _write(array: Nodes, place: Sequence[Node], new: Callable[[Node], Node], allowed: Node) -> None:
    """Replace the entry at `place` by `new` of it."""
    candidates = [
        range(length) if i.value is None else [int(i.value.item())]
        for i, length in zip(place, array.shape, strict=True)
    ]
    for at in itertools.product(*candidates):
        here = functools.reduce(Node.__and__, map(Node.equals, place, at), allowed)
        array[at] = select(here, new(array[at]), array[at])


def _dynamic_update_slice(op: Operation) -> Nodes:
    x, update, *given = op.operands
    op.refuse_rows(axis for axis, length in enumerate(op.operand_shape(1)) if not is_rows(length))
    starts = [_clipped(start.item(), length - n) for start, length, n in zip(given, x.shape, update.shape, strict=True)]
    x, always = x.copy(), op.graph.constant(True, BOOL)
    for at in np.ndindex(update.shape):
        _write(x, list(map(Node.__add__, starts, at)), lambda _, new=update[at]: new, always)  # type: ignore[misc]
    return x


def _places(op: Operation, shape: Shape, sizes: Shape) -> Iterator[tuple[Shape, list[Node], Node]]:
    """For each entry of a gather's result or a scatter's updates: where it is in the operand, and whether in bounds.

    The `sizes` are those of one window. See StableHLO's specification of the two operations.
    """
    window_axes, collapsed, indexed, operand_batch, index_batch = op.params["dimension_numbers"]
    x, indices = op.operands[:2]
    op.refuse_rows(operand_batch)
    spanned = [axis for axis in range(x.ndim) if axis not in (*collapsed, *operand_batch)]
    for at in np.ndindex(shape):
        batch = tuple(i for axis, i in enumerate(at) if axis not in window_axes)
        offsets = {axis: at[own] for axis, own in zip(spanned, window_axes, strict=True)}
        offsets |= {axis: batch[own] for axis, own in zip(operand_batch, index_batch, strict=True)}
        place = [op.graph.constant(offsets.get(axis, 0), INT64) for axis in range(x.ndim)]
        inside = op.graph.constant(True, BOOL)
        for axis, start in zip(indexed, indices[batch], strict=True):
            clipped = _clipped(start, x.shape[axis] - sizes[axis])
            inside &= clipped.equals(convert(start, INT64))
            place[axis] += clipped
        yield at, place, inside


def _gather(op: Operation) -> Nodes:
    x, sizes = op.operands[0], op.params["slice_sizes"]
    if not all(index.value == 0 for index in op.operands[1].flat):
        op.refuse_rows(op.params["dimension_numbers"].start_index_map)
    x, fills = _windowed(op, {}, sizes), op.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    found = [(_entry(x, place), inside) for _, place, inside in _places(op, held(op.shape), held(sizes))]
    return array_of((select(inside, one, op.params["fill_value"]) if fills else one for one, inside in found), op.shape)


def _scatter(combine: Callable[[Node, Node], Node], op: Operation) -> Nodes:
    numbers, x, updates = op.params["dimension_numbers"], op.operands[0].copy(), op.operands[2]
    if op.equation.primitive.name == "scatter" and op.params["update_jaxpr"] is not None:
        raise UnsupportedError("scatter with a function")
    op.refuse_rows(range(len(op.operand_shape(1))), operand=1)
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window = iter(op.operand_shape(2)[axis] for axis in numbers.update_window_dims)
    sizes = [1 if axis in dropped else next(window) for axis in range(x.ndim)]
    op.refuse_rows([*numbers.scatter_dims_to_operand_dims, *(a for a, size in enumerate(sizes) if not is_rows(size))])
    for at, place, inside in _places(op, updates.shape, held(sizes)):
        allowed = inside | (op.params["mode"] == lax.GatherScatterMode.CLIP)
        _write(x, place, lambda old, new=updates[at]: combine(old, new), allowed)  # type: ignore[misc]
    return x


def _pad(op: Operation) -> Nodes:
    x, fill = op.operands
    op.refuse_rows(axis for axis, widths in enumerate(op.params["padding_config"]) if any(widths))
    padded = np.full(held(op.shape), fill.item(), object)
    for at in np.ndindex(x.shape):
        place = tuple(low + i * (gap + 1) for i, (low, _, gap) in zip(at, op.params["padding_config"], strict=True))
        if all(0 <= i < length for i, length in zip(place, padded.shape, strict=True)):
            padded[place] = x[at]
    return padded


def _iota(op: Operation) -> Nodes:
    axis = op.params["dimension"]
    if is_rows(op.shape[axis]):
        return np.asarray(convert(rows.row_number(op.graph), op.dtype), object)
    return array_of((op.graph.constant(at[axis], op.dtype) for at in np.ndindex(held(op.shape))), op.shape)


def _reverse(op: Operation) -> Nodes:
    op.refuse_rows(op.params["dimensions"])
    return np.flip(op.operands[0], op.params["dimensions"])


def _split(op: Operation) -> list[Nodes]:
    op.refuse_rows([op.params["axis"]])
    return np.split(op.operands[0], np.cumsum(op.params["sizes"])[:-1], op.params["axis"])


RULES: dict[str, Callable[[Operation], Nodes | list[Nodes]]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": lambda op: op.operands[0].transpose(op.params["permutation"]),
    "rev": _reverse,
    "tile": lambda op: np.tile(op.operands[0], op.params["reps"]),
    "concatenate": lambda op: np.concatenate(op.operands, op.params["dimension"]),
    "stack": lambda op: np.stack(op.operands, op.params["axis"]),
    "unstack": lambda op: list(np.moveaxis(op.operands[0], op.params["axis"], 0)),
    "split": _split,
    "pad": _pad,
    "iota": _iota,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": functools.partial(_scatter, lambda _, new: new),
    "scatter-add": functools.partial(_scatter, Node.__add__),
    "scatter-mul": functools.partial(_scatter, Node.__mul__),
    "scatter-max": functools.partial(_scatter, maximum),
    "scatter-min": functools.partial(_scatter, minimum),
}
