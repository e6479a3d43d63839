"""The rules of the operations that only move numbers about: reshaping, slicing, gathering and scattering.

They cost nothing when the kernel runs. Along a long axis they are refused, but for taking or placing one entry.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jax import lax

from jaxrisk.compilation.kernels import passes
from jaxrisk.compilation.kernels.arrays import (
    Nodes,
    Operation,
    Shape,
    array_of,
    axis_of,
    constants,
    is_long,
    is_rows,
    map_nodes,
    node_of_length,
    node_shape,
    pick,
)
from jaxrisk.compilation.kernels.graph import (
    BOOL,
    INT64,
    Node,
    UnsupportedError,
    convert,
    maximum,
    minimum,
    select,
)


def _entry(array: Nodes, place: Sequence[Node]) -> Node:
    for index in place:
        array = pick(array, index)
    return array.item()


def _windowed(op: Operation, starts: Sequence[Node | None], sizes: Sequence[int]) -> Nodes:
    """The first operand, cut along its long axes to one entry. A start is None if there are several."""
    x = op.operands[0]
    for axis in op.resized_axes(sizes):
        length = op.operand_shape()[axis]
        start = starts[axis]
        if sizes[axis] == 1 and is_long(length) and start is not None:
            x = map_nodes(functools.partial(passes.entry_at, axis_of(length), start), x)
        else:
            op.refuse_long([axis])
    return x


def _clipped(start: Node, last: int) -> Node:
    return passes.clipped(start, node_of_length(start.graph, last))


def _broadcast_in_dim(op: Operation) -> Nodes:
    shape = [1] * len(op.shape)
    for length, axis in zip(op.operands[0].shape, op.params["broadcast_dimensions"], strict=True):
        shape[axis] = length
    return op.operands[0].reshape(shape)


def _reshape(op: Operation) -> Nodes:
    def long_axes(shape: Shape) -> list[tuple[int, int]]:
        """Each one's length, and the number of entries that are held before it."""
        return [(length, math.prod(node_shape(shape)[:axis])) for axis, length in enumerate(shape) if is_long(length)]

    x = op.operands[0]
    before, after = long_axes(op.operand_shape()), long_axes(op.shape)
    if op.params.get("dimensions") is not None and op.equation.primitive.name == "reshape":
        raise UnsupportedError("reshape with a transposition")
    if before == after:
        return x.reshape(node_shape(op.shape))
    if before or any(node.value is None for node in x.flat):
        raise UnsupportedError("reshape across a long axis")
    return constants(op.graph, np.array([node.value for node in x.flat]).reshape(op.shape))


def _slice(op: Operation) -> Nodes:
    starts = op.params["start_indices"]
    strides = op.params["strides"] or [1] * len(op.shape)
    x = _windowed(op, [node_of_length(op.graph, start) for start in starts], op.shape)
    for axis, (length, start, stride) in enumerate(zip(op.operand_shape(), starts, strides, strict=True)):
        if not is_long(length):
            x = x.take(start + stride * np.arange(op.shape[axis]), axis)
    return x


def _dynamic_slice(op: Operation) -> Nodes:
    starts = [start.item() for start in op.operands[1:]]
    x = _windowed(op, starts, op.shape)
    shape = node_shape(op.shape)
    starts = [_clipped(start, length - n) for start, length, n in zip(starts, x.shape, shape, strict=True)]
    return array_of((_entry(x, list(map(Node.__add__, starts, at))) for at in np.ndindex(shape)), shape)


def _overwrite(_old: Node, new: Node) -> Node:
    return new


def _write(
    array: Nodes, place: Sequence[Node], update: Node, allowed: Node, combine: Callable[[Node, Node], Node]
) -> None:
    """If `allowed`, replace the entry at `place` by `combine(entry, update)`.

    Where an index is not a constant, every entry that it could name gets a `select`.
    """
    candidates = [
        range(length) if i.whole_number is None else [i.whole_number]
        for i, length in zip(place, array.shape, strict=True)
    ]
    for at in itertools.product(*candidates):
        here = functools.reduce(Node.__and__, map(Node.equals, place, at), allowed)
        array[at] = select(here, combine(array[at], update), array[at])


def _dynamic_update_slice(op: Operation) -> Nodes:
    x, update, *given = op.operands
    op.refuse_long(op.resized_axes(op.operand_shape(1)))
    starts = [_clipped(start.item(), length - n) for start, length, n in zip(given, x.shape, update.shape, strict=True)]
    x = x.copy()
    always = op.graph.constant(True, BOOL)
    for at, entry in np.ndenumerate(update):
        _write(x, list(map(Node.__add__, starts, at)), entry, always, _overwrite)
    return x


def _places(op: Operation, shape: Shape, sizes: Shape) -> Iterator[tuple[Shape, list[Node], Node]]:
    """For each entry of a gather's result or a scatter's updates: where it is in the operand, and whether in bounds.

    The `sizes` are those of one window. See StableHLO's specification of the two operations.
    """
    window_axes, collapsed, indexed, operand_batch, index_batch = op.params["dimension_numbers"]
    x, indices = op.operands[:2]
    op.refuse_long(operand_batch)
    spanned = [axis for axis in range(x.ndim) if axis not in (*collapsed, *operand_batch)]
    for at in np.ndindex(shape):
        batch = tuple(i for axis, i in enumerate(at) if axis not in window_axes)
        offsets = {axis: at[window_axis] for axis, window_axis in zip(spanned, window_axes, strict=True)}
        offsets |= {axis: batch[index_axis] for axis, index_axis in zip(operand_batch, index_batch, strict=True)}
        place = [op.graph.constant(offsets.get(axis, 0), INT64) for axis in range(x.ndim)]
        inside = op.graph.constant(True, BOOL)
        for axis, start in zip(indexed, indices[batch], strict=True):
            clipped = _clipped(start, op.operand_shape()[axis] - sizes[axis])
            inside &= clipped.equals(convert(start, INT64))
            place[axis] += clipped
        yield at, place, inside


def _gather(op: Operation) -> Nodes:
    sizes = op.params["slice_sizes"]
    zero = op.graph.constant(0, INT64)
    starts: list[Node | None] = [zero] * op.operands[0].ndim
    for i, axis in enumerate(op.params["dimension_numbers"].start_index_map):
        first, *others = set(op.operands[1][..., i].flat) or {zero}
        starts[axis] = None if others else first
    x = _windowed(op, starts, sizes)
    gathered = [(_entry(x, place), inside) for _, place, inside in _places(op, node_shape(op.shape), sizes)]
    if op.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        return array_of((select(inside, entry, op.params["fill_value"]) for entry, inside in gathered), op.shape)
    return array_of((entry for entry, _ in gathered), op.shape)


def _scatter(combine: Callable[[Node, Node], Node], op: Operation) -> Nodes:
    dimensions = op.params["dimension_numbers"]
    x = op.operands[0].copy()
    updates = op.operands[2]
    if op.equation.primitive.name == "scatter" and op.params["update_jaxpr"] is not None:
        raise UnsupportedError("scatter with a function")
    op.refuse_long(range(len(op.operand_shape(1))), operand=1)
    dropped = (*dimensions.inserted_window_dims, *dimensions.operand_batching_dims)
    window = iter(op.operand_shape(2)[axis] for axis in dimensions.update_window_dims)
    sizes = [1 if axis in dropped else next(window) for axis in range(x.ndim)]
    op.refuse_long([*dimensions.scatter_dims_to_operand_dims, *op.resized_axes(sizes)])
    for at, place, inside in _places(op, updates.shape, tuple(sizes)):
        allowed = inside | (op.params["mode"] == lax.GatherScatterMode.CLIP)
        _write(x, place, updates[at], allowed, combine)
    return x


def _pad(op: Operation) -> Nodes:
    """Along each padded axis, start from the fill, and select every entry of the operand into its place."""
    x = op.operands[0]
    fill = op.operands[1].item()
    for axis, (low, high, gap) in enumerate(op.params["padding_config"]):
        if not (low or high or gap):
            continue
        op.refuse_long([axis])
        length = op.shape[axis]
        if is_rows(length):
            raise UnsupportedError("pad up to the rows")
        index = passes.index_along(op.graph, length) if is_long(length) else _counting(op, axis, length)
        padded = np.asarray(fill, object)
        for i in range(x.shape[axis]):
            here = map_nodes(Node.equals, np.asarray(index, object), np.asarray(low + i * (gap + 1), object))
            padded = map_nodes(select, here, x.take([i], axis), padded)
        x = np.broadcast_to(padded, (*x.shape[:axis], *node_shape([length]), *x.shape[axis + 1 :]))
    return x


def _counting(op: Operation, axis: int, length: int) -> Nodes:
    """0, 1, … along a short axis of the result."""
    return constants(op.graph, np.arange(length, dtype=INT64)).reshape(-1, *[1] * (len(op.shape) - axis - 1))


def _iota(op: Operation) -> Nodes:
    axis = op.params["dimension"]
    length = op.shape[axis]
    if is_long(length):
        return np.asarray(convert(passes.index_along(op.graph, axis_of(length)), op.dtype), object)
    return map_nodes(lambda number: convert(number, op.dtype), _counting(op, axis, length))


def _lengthened(op: Operation, x: Nodes) -> Nodes:
    """The result of joining or repeating, unless that makes or extends a long axis."""
    has_new_long_axis = any(is_long(length) and length not in op.operand_shape() for length in op.shape)
    if has_new_long_axis or x.shape != node_shape(op.shape):
        raise UnsupportedError(f"{op.equation.primitive.name} along a long axis")
    return x


def _unstack(op: Operation) -> list[Nodes]:
    op.refuse_long([op.params["axis"]])
    return list(np.moveaxis(op.operands[0], op.params["axis"], 0))


def _reverse(op: Operation) -> Nodes:
    op.refuse_long(op.params["dimensions"])
    return np.flip(op.operands[0], op.params["dimensions"])


def _split(op: Operation) -> list[Nodes]:
    op.refuse_long([op.params["axis"]])
    return np.split(op.operands[0], np.cumsum(op.params["sizes"])[:-1], op.params["axis"])


RULES: dict[str, Callable[[Operation], Nodes | list[Nodes]]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": lambda op: op.operands[0].transpose(op.params["permutation"]),
    "rev": _reverse,
    "tile": lambda op: _lengthened(op, np.tile(op.operands[0], op.params["reps"])),
    "concatenate": lambda op: _lengthened(op, np.concatenate(op.operands, op.params["dimension"])),
    "stack": lambda op: _lengthened(op, np.stack(op.operands, op.params["axis"])),
    "unstack": _unstack,
    "split": _split,
    "pad": _pad,
    "iota": _iota,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": functools.partial(_scatter, _overwrite),
    "scatter-add": functools.partial(_scatter, Node.__add__),
    "scatter-mul": functools.partial(_scatter, Node.__mul__),
    "scatter-max": functools.partial(_scatter, maximum),
    "scatter-min": functools.partial(_scatter, minimum),
}
