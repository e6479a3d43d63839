"""The table that tells the handler how to copy between XLA's buffers and a kernel's tile.

A kernel knows nothing of the shapes of a call. They are all in this table, so one kernel serves every sample length,
every number of replications, and whichever axes `vmap` has put them on.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrisk.compilation.kernels.arrays import is_long, is_rows, long_axis
from jaxrisk.compilation.kernels.emission import SLOT_BYTES, Tile, Widths
from jaxrisk.compilation.kernels.translation import Cell, Translation

_WORD_BYTES = 8  # of an index, and of the widest number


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
    """How to copy a cell, with places and strides in bytes. The buffer's stride on each replication axis follows."""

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
    """The strides in bytes along the axes of replications, and those along the axes of one replication."""
    within = [itemsize * math.prod(placement.shape[axis + 1 :]) for axis in range(len(placement.shape))]
    across = [0 if axis is None else within.pop(axis) for axis in placement.axes]
    return across, within


def _rounded_up(number: int, multiple: int) -> int:
    return -(-number // multiple) * multiple


class CallShapes(NamedTuple):
    """The shapes of one call."""

    replications: tuple[int, ...]
    rows: int
    arguments: list[Placement]
    results: list[Placement]


def table_for(call: CallShapes, translation: Translation, tile: Tile, widths: Widths) -> tuple[np.ndarray, int]:
    """The table, and the bytes of scratch memory that the call needs."""
    padded_rows = _rounded_up(call.rows, widths.rows)
    placements = call.arguments + call.results
    fixed_lengths = [length for placement in placements for length in placement.single if not is_rows(length)]
    longest = max([padded_rows, *filter(is_long, fixed_lengths)])
    array_bytes = _rounded_up(longest * widths.replications * _WORD_BYTES, SLOT_BYTES)

    def copy_of(cell: Cell, placement: Placement, rows: int) -> list[int]:
        itemsize = cell.node.dtype.itemsize
        across, within = _strides(placement, itemsize)
        start = sum(i * stride for i, stride in zip(cell.place, within, strict=True))
        axis = long_axis(placement.single)
        if axis is None:
            in_tile = SLOT_BYTES * tile.numbers[cell.node]
            copy = Copy(cell.array, start, row_stride=0, rows=1, last_row=0, itemsize=itemsize, in_tile=in_tile)
            return [*copy, *across]
        length = placement.single[axis]
        copied, present = (rows, call.rows) if is_rows(length) else (length, length)
        copy = Copy(
            buffer=cell.array,
            start=start,
            row_stride=within[axis],
            rows=copied,
            last_row=present - 1,
            itemsize=itemsize,
            in_tile=tile.number_bytes + array_bytes * tile.arrays[cell.node],
            buffer_bytes=0 if start else itemsize * math.prod(placement.shape),
        )
        return [*copy, *across]

    def is_mapped(cell: Cell) -> bool:
        return any(axis is not None for axis in call.arguments[cell.array].axes)

    used = [cell for cell in translation.inputs if cell.node in tile.numbers or cell.node in tile.arrays]
    copies_in = [copy_of(cell, call.arguments[cell.array], padded_rows) for cell in sorted(used, key=is_mapped)]
    copies_out = [copy_of(cell, call.results[cell.array], call.rows) for cell in translation.outputs]
    head = Head(
        replications=math.prod(call.replications),
        width=widths.replications,
        rows=call.rows,
        array_bytes=array_bytes,
        indices_at=tile.number_bytes + array_bytes * len(tile.arrays),
        axes=len(call.replications),
        copies_in=len(copies_in),
        shared=sum(not is_mapped(cell) for cell in used),
        copies_out=len(copies_out),
    )
    table = np.array([*head, *call.replications, *itertools.chain(*copies_in, *copies_out)], np.int64)
    return table, head.indices_at + _WORD_BYTES * widths.replications * max(head.axes, 1)
