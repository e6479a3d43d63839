"""The table that tells the handler how to copy between XLA's buffers and a kernel's tile.

A kernel knows nothing of the shapes of a call. They are all in this table, so one kernel serves every sample length,
every number of replications, and whichever axes `vmap` has put them on.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrisk.compilation.kernels.arrays import is_long, is_rows, long_axis
from jaxrisk.compilation.kernels.emission import SLOT_BYTES, Tile, Widths
from jaxrisk.compilation.kernels.translation import Cell, Translation


class Head(NamedTuple):
    """The start of the table. The lengths of the `axes` of replications follow, then the copies in, then those out."""

    replications: int
    width: int  # the replications in a tile
    rows: int
    array_bytes: int
    indices_at: int  # where in the scratch memory the handler may keep each replication's place on each axis
    axes: int
    copies_in: int
    shared: int  # how many of those, the first ones, are the same for all replications and so are made once
    copies_out: int


class Copy(NamedTuple):
    """Of one cell, with places and strides in bytes. The buffer's stride on each axis of replications follows."""

    buffer: int
    start: int
    row_stride: int
    rows: int  # to copy
    last_row: int  # of the buffer; beyond it, that one is repeated
    itemsize: int
    in_tile: int
    buffer_bytes: int = 0  # in the first cell of an array with a long axis


class Placement(NamedTuple):
    """An argument or a result: its `shape`, which of its `axes` each `vmap` maps, and the shape of one replication."""

    shape: tuple[int, ...]
    axes: Sequence[int | None]  # outermost first, each counted as if the earlier ones were gone, as `vmap` does
    single: tuple[int, ...]  # with a symbolic number of rows


def _strides(placement: Placement, itemsize: int) -> tuple[list[int], list[int]]:
    """Those along the axes of replications, and those along the others."""
    own = [itemsize * math.prod(placement.shape[axis + 1 :]) for axis in range(len(placement.shape))]
    return [0 if axis is None else own.pop(axis) for axis in placement.axes], own


class Call(NamedTuple):
    """The shapes of one call."""

    replications: tuple[int, ...]
    rows: int
    arguments: list[Placement]
    results: list[Placement]


def table_for(call: Call, translation: Translation, tile: Tile, widths: Widths) -> tuple[np.ndarray, int]:
    """The table, and the bytes of scratch memory that the call needs."""
    whole_rows = -(-call.rows // widths.rows) * widths.rows
    fixed = [length for one in call.arguments + call.results for length in one.single if not is_rows(length)]
    longest = max([whole_rows, *filter(is_long, fixed)])
    array_bytes = SLOT_BYTES * -(-longest * widths.replications * 8 // SLOT_BYTES)

    def copy_of(cell: Cell, placement: Placement, rows: int) -> list[int]:
        itemsize = cell.node.dtype.itemsize
        across, own = _strides(placement, itemsize)
        start = sum(i * stride for i, stride in zip(cell.place, own, strict=True))
        if (axis := long_axis(placement.single)) is None:
            return [*Copy(cell.array, start, 0, 1, 0, itemsize, SLOT_BYTES * tile.numbers[cell.node]), *across]
        length = placement.single[axis]
        copied, present = (rows, call.rows) if is_rows(length) else (length, length)
        in_tile = tile.number_bytes + array_bytes * tile.arrays[cell.node]
        whole = 0 if start else itemsize * math.prod(placement.shape)
        return [*Copy(cell.array, start, own[axis], copied, present - 1, itemsize, in_tile, whole), *across]

    def is_mapped(cell: Cell) -> bool:
        return any(axis is not None for axis in call.arguments[cell.array].axes)

    used = [cell for cell in translation.inputs if cell.node in tile.numbers or cell.node in tile.arrays]
    copies_in = [copy_of(cell, call.arguments[cell.array], whole_rows) for cell in sorted(used, key=is_mapped)]
    copies_out = [copy_of(cell, call.results[cell.array], call.rows) for cell in translation.outputs]
    indices_at, axes = tile.number_bytes + array_bytes * len(tile.arrays), len(call.replications)
    copies = len(copies_in), len(used) - sum(map(is_mapped, used)), len(copies_out)
    head = Head(math.prod(call.replications), widths.replications, call.rows, array_bytes, indices_at, axes, *copies)
    table = np.array(
        [*head, *call.replications, *(entry for copy in copies_in + copies_out for entry in copy)], np.int64
    )
    return table, indices_at + 8 * widths.replications * max(axes, 1)
