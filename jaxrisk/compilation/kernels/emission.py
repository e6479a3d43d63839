"""From the schedule to LLVM's assembly: `void kernel(tile, rows, array_bytes)`, which works on one tile.

A tile is scratch memory. It starts with a slot for each number that goes in or comes out. The long arrays follow,
`array_bytes` apart. A vector holds either one number of several replications, or several rows of one replication.
"""

import itertools
from collections import ChainMap
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrisk.compilation.kernels import elementary
from jaxrisk.compilation.kernels.assembly import Function, Value, integer, literal
from jaxrisk.compilation.kernels.graph import BOOL, INT64, Node, operands, reachable
from jaxrisk.compilation.kernels.instructions import (
    elementary_by_call,
    elementary_in_line,
    inline,
    instruction,
    repeated,
)
from jaxrisk.compilation.kernels.passes import REDUCTIONS, outcome_of
from jaxrisk.compilation.kernels.schedule import Block, Pass, While, schedule
from jaxrisk.compilation.kernels.translation import Translation

SLOT_BYTES = 128  # the widest vector
_TILE, _ROWS, _ARRAY_BYTES = (Value(name, INT64) for name in ("%tile", "%rows", "%array_bytes"))
_ARRAYS = ("input_array", "store")


class Widths(NamedTuple):
    """A vector holds this many replications, or else this many rows. The other is one."""

    replications: int
    rows: int


def _is_sequential(node: Node) -> bool:
    """Whether its pass must take one entry after another."""
    return node.op == "carried" or (node.op == "reduce" and outcome_of(node).kind == "last")


class Tile:
    """Where each number and array is, by its place in `numbers` or `arrays`."""

    def __init__(self, translation: Translation) -> None:
        live = reachable(cell.node for cell in translation.outputs)
        arrays = [node for node in live if node.op in _ARRAYS]
        self.arrays = {node: i for i, node in enumerate(arrays)}
        self.has_recurrence = any(map(_is_sequential, live))
        self.is_mostly_random_bits = 2 * sum(node.dtype == np.uint32 for node in live) > len(live)
        inputs = [node for node in live if node.op == "input"]
        outputs = [cell.node for cell in translation.outputs if not cell.is_long]
        self.numbers = {node: i for i, node in enumerate(dict.fromkeys(inputs + outputs))}

    @property
    def number_bytes(self) -> int:
        return SLOT_BYTES * len(self.numbers)


class _Emitter:
    """Writes the steps of a schedule into `code`. `values` has the LLVM value of each node, with a scope for a loop."""

    def __init__(self, tile: Tile, widths: Widths) -> None:
        self.tile = tile
        self.widths = widths
        self.code = Function(f"void @kernel({_TILE}, {_ROWS}, {_ARRAY_BYTES})", {})
        self.values: ChainMap[Node, Value] = ChainMap()
        self.index: dict[Hashable, Value] = {}  # of each pass that is open, by its length
        self.is_fused = False

    def width_of(self, node: Node) -> int:
        if node.is_uniform:
            return 1
        return max(self.widths) if node.is_by_row else self.widths.replications

    def read(self, node: Node, width: int) -> Value:
        if node.value is not None:
            return repeated(node.value, width)
        return self.code.splat(self.values[node], width)

    def slot_of(self, node: Node) -> Value:
        return self.code.offset(_TILE, self.tile.numbers[node], SLOT_BYTES)

    def address(self, array: Node, row: Value) -> Value:
        first = self.code.offset(_TILE, self.tile.number_bytes)
        start = self.code.offset(first, self.tile.arrays[array], _ARRAY_BYTES)
        return self.code.offset(start, row, array.dtype.itemsize * self.widths.replications)

    def row_numbers(self) -> Value:
        """The row that each lane holds in the current iteration of a pass."""
        width = max(self.widths)
        steps = literal(*(np.int64(i % self.widths.rows) for i in range(width)))
        return self.code.binary("add", self.code.splat(self.index[None], width), steps)

    def node(self, node: Node) -> Value:
        """Write the instructions of one node."""
        code = self.code
        width = self.width_of(node)
        match node.op:
            case "input":
                return code.load(self.slot_of(node), node.dtype, width)
            case "load":
                return code.load(self.address(node.args[0], self.index[node.detail]), node.dtype, width)
            case "first_row":
                return code.load(self.address(node.args[0], integer(0)), node.dtype, width)
            case "row_count":
                return code.splat(_ROWS, width)
            case "index":
                return self.row_numbers() if node.detail is None else code.splat(self.index[node.detail], width)
            case "table":
                assert isinstance(node.detail, tuple)
                length, numbers = node.detail
                address = code.offset(code.constant_bytes(numbers), self.index[length], node.dtype.itemsize)
                return code.splat(code.load(address, node.dtype), width)
        args = [self.read(arg, width) for arg in node.args]
        if node.op != "call":
            return instruction(code, node, args, self.is_fused and node.is_by_row)
        # A call would cost a pass its registers. Elsewhere it keeps the code short.
        if node.graph.is_in_pass(node) and node.detail in elementary.FUNCTIONS:
            return elementary_in_line(code, str(node.detail), args)
        return elementary_by_call(code, str(node.detail), args)

    def steps(self, steps: Sequence[Node | Block]) -> None:
        for step in steps:
            if isinstance(step, Pass):
                self.one_pass(step)
            elif isinstance(step, While):
                self.loop(step)
            elif isinstance(step, Node) and step.op != "input_array":
                self.values[step] = self.node(step)

    def loop(self, block: While) -> None:
        """It runs until every lane has finished, and a lane that has finished keeps its state."""
        code = self.code
        loop = block.loop
        outer = self.values
        width = self.width_of(loop.state[0])
        open_loop = code.begin_loop([self.read(loop.first[i], width) for i in block.needed])
        self.values = outer.new_child(dict(zip((loop.state[i] for i in block.needed), open_loop.state, strict=True)))
        self.steps(block.steps[: block.tested])
        going = self.read(loop.test, width)
        mask = code.let(f"bitcast {going} to i{width}", INT64)
        any_going = code.let(f"icmp ne i{width} {mask.text}, 0", BOOL)
        code.leave_unless(any_going, open_loop)
        self.steps(block.steps[block.tested :])
        following = [self.read(loop.following[i], width) for i in block.needed]
        if width > 1:
            following = [code.select(going, new, old) for new, old in zip(following, open_loop.state, strict=True)]
        code.end_loop(open_loop, following)
        self.values = outer
        outer.update(zip((loop.results[i] for i in block.needed), open_loop.state, strict=True))

    def one_pass(self, block: Pass) -> None:
        """A loop along a long axis. Its state is the index, the states of the reductions, and the carried nodes."""
        code = self.code
        outer_values = self.values
        outer_index = self.index
        outer_is_fused = self.is_fused
        along_rows = block.length is None
        width = max(self.widths) if along_rows else self.width_of(block.results[0])
        step_size = self.widths.rows if along_rows else 1

        # The head of the loop.
        reductions = {node: REDUCTIONS[outcome_of(node).kind] for node in block.results if node.op == "reduce"}
        starts = {
            node: [repeated(x, width) for x in reduction.start(node.dtype)] for node, reduction in reductions.items()
        }
        first_carried = [self.read(operands(node)[0], width) for node in block.carried]
        open_loop = code.begin_loop([integer(0), *itertools.chain(*starts.values()), *first_carried])
        remaining = iter(open_loop.state)
        index = next(remaining)
        states = {node: [next(remaining) for _ in start] for node, start in starts.items()}
        carried = dict(zip(block.carried, remaining, strict=True))
        code.leave_unless(code.binary("icmp slt", index, block.length or _ROWS), open_loop)

        # Its body, in a scope of its own.
        self.values = outer_values.new_child(carried)
        self.index = outer_index | {block.length: index}
        self.is_fused = block.is_fused
        next_states = {}
        for step in block.steps:
            if not isinstance(step, Node) or step not in block.results:
                self.steps([step])
            elif step.op == "store":
                code.store(self.read(step.args[0], width), self.address(step, index))
            else:
                next_states[step] = self.accumulated(step, states[step])
        next_index = code.binary("add", index, step_size)
        next_carried = [self.read(operands(node)[1], width) for node in block.carried]
        code.end_loop(open_loop, [next_index, *(x for node in states for x in next_states[node]), *next_carried])
        self.values = outer_values
        self.index = outer_index
        self.is_fused = outer_is_fused

        for node, reduction in reductions.items():
            (total,) = inline(code, reduction.finish, states[node])
            if step_size > 1:  # each lane has reduced its own share of the rows
                total, *other_lanes = code.lanes(total)
                for lane in other_lanes:
                    (total,) = inline(code, reduction.join, [total, lane])
            self.values[node] = total

    def accumulated(self, node: Node, state: list[Value]) -> list[Value]:
        """The state of a reduction after the current rows. Those of a vector that lie beyond the last do not count."""
        code = self.code
        width = state[0].width
        outcome = outcome_of(node)
        x = self.read(node.args[0], width)
        if outcome.kind == "sum" and outcome.is_fused:
            following = [code.binary("fadd contract", state[0], x)]
        else:
            following = inline(code, REDUCTIONS[outcome.kind].step, [*state, x])
        if self.widths.rows == 1 or outcome.length:
            return following
        is_in_range = code.binary("icmp slt", self.row_numbers(), code.splat(_ROWS, width))
        return [code.select(is_in_range, new, old) for new, old in zip(following, state, strict=True)]


def emit(translation: Translation, tile: Tile, widths: Widths) -> str:
    """The module of the kernel."""
    emitter = _Emitter(tile, widths)
    roots = [cell.node for cell in translation.outputs]
    emitter.steps(schedule(roots, interleaved=tile.is_mostly_random_bits).steps)
    for node in tile.numbers:
        if node.op != "input":
            emitter.code.store(emitter.read(node, widths.replications), emitter.slot_of(node))
    emitter.code.do("ret void")
    return "\n".join([*emitter.code.declarations.values(), emitter.code.text()])
