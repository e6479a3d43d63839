"""From the schedule to LLVM's assembly: `void kernel(tile, rows, array_bytes)`, which works on one tile.

A tile is scratch memory. It starts with a slot for each number that goes in or comes out. The arrays with rows follow,
`array_bytes` apart. A vector holds either one number of several replications, or several rows of one replication.
"""

import functools
from collections import ChainMap
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrisk.core.compilation.kernels import elementary
from jaxrisk.core.compilation.kernels.assembly import Function, Value, integer, literal, type_of
from jaxrisk.core.compilation.kernels.graph import BOOL, COMPARISONS, FLOAT64, INT64, Graph, Node, reachable
from jaxrisk.core.compilation.kernels.rows import REDUCTIONS, Reduction
from jaxrisk.core.compilation.kernels.schedule import Block, Pass, While, schedule
from jaxrisk.core.compilation.kernels.translation import Translation

SLOT_BYTES = 128  # the widest vector
C_PREFIX = "jaxrisk_"  # of the names by which a kernel calls the C library
_INTRINSICS = ("fabs", "sqrt", "floor", "ceil", "round", "roundeven", "fma")
_ARRAYS = ("input_array", "store")


class Widths(NamedTuple):
    """A vector holds this many replications, or else this many rows. The other is one."""

    replications: int
    rows: int


class Tile:
    """Where each number and array is, by its place in `numbers` or `arrays`."""

    def __init__(self, translation: Translation) -> None:
        live = reachable(cell.node for cell in translation.outputs)
        self.arrays = {node: i for i, node in enumerate(node for node in live if node.op in _ARRAYS)}
        inputs = [node for node in live if node.op == "input"]
        outputs = [cell.node for cell in translation.outputs if not cell.is_by_row]
        self.numbers = {node: i for i, node in enumerate(dict.fromkeys(inputs + outputs))}

    @property
    def number_bytes(self) -> int:
        return SLOT_BYTES * len(self.numbers)


def _converted(code: Function, x: Value, dtype: np.dtype) -> Value:
    kinds, grows = x.dtype.kind + dtype.kind, dtype.itemsize > x.dtype.itemsize or x.dtype == BOOL
    if kinds in ("fi", "fu"):
        name = f"llvm.fpto{'s' if kinds == 'fi' else 'u'}i.sat.{_suffix(dtype, x.width)}.{_suffix(x.dtype, x.width)}"
        return code.call(name, [x], dtype, x.width)
    if kinds == "ff":
        op = "fpext" if grows else "fptrunc"
    elif dtype.kind == "f":
        op = "sitofp" if x.dtype.kind == "i" else "uitofp"
    elif grows:
        op = "sext" if x.dtype.kind == "i" else "zext"
    else:
        op = "bitcast" if dtype.itemsize == x.dtype.itemsize else "trunc"
    return code.let(f"{op} {x} to {type_of(dtype, x.width)}", dtype, x.width)


def _suffix(dtype: np.dtype, width: int) -> str:
    """A type as it stands in the name of an intrinsic."""
    return (f"v{width}" if width > 1 else "") + ("f" if dtype.kind == "f" else "i") + str(8 * dtype.itemsize)


def _instruction(code: Function, node: Node, args: list[Value], fused: bool) -> Value:
    """An elementwise node, on operands of one width."""
    op, x = node.op, args[0]
    is_float, sign = x.dtype.kind == "f", "s" if x.dtype.kind == "i" else "u"
    if op == "select":
        return code.select(*args)
    if op == "convert":
        return _converted(code, x, node.dtype)
    if op == "bitcast":
        return code.let(f"bitcast {x} to {type_of(node.dtype, x.width)}", node.dtype, x.width)
    if op in _INTRINSICS:
        return code.call(f"llvm.{op}.{_suffix(x.dtype, x.width)}", args, x.dtype, x.width)
    if op == "neg":
        return code.let(f"fneg {x}" if is_float else f"sub {x.type} zeroinitializer, {x.text}", x.dtype, x.width)
    if op in COMPARISONS and is_float:
        return code.binary("fcmp une" if op == "ne" else f"fcmp o{op}", *args)
    if op in COMPARISONS:
        return code.binary(f"icmp {op}" if op in ("eq", "ne") else f"icmp {sign}{op}", *args)
    if is_float:
        return code.binary("f" + op.removeprefix("f") + (" contract" if fused else ""), *args)
    signed = {"div": f"{sign}div", "rem": f"{sign}rem", "shr": "ashr" if sign == "s" else "lshr"}
    return code.binary(signed.get(op, op), *args)


@functools.cache
def _template(
    fn: Callable[..., Node | list[Node]], dtypes: tuple[np.dtype, ...]
) -> tuple[list[Node], list[Node], list[Node]]:
    """The parameters of a function of nodes, the nodes that it makes in their order, and its results."""
    graph = Graph()
    parameters = [graph.node("parameter", dtype, (), i) for i, dtype in enumerate(dtypes)]
    found = fn(*parameters)
    results = found if isinstance(found, list) else [found]
    return parameters, reachable(results), results


def _inline(code: Function, fn: Callable[..., Node | list[Node]], args: Sequence[Value]) -> list[Value]:
    parameters, nodes, results = _template(fn, tuple(arg.dtype for arg in args))
    values = dict(zip(parameters, args, strict=True))
    for node in nodes:
        if node.value is not None:
            values[node] = _repeated(node.value, args[0].width)
        elif node not in values:
            values[node] = _instruction(code, node, [values[arg] for arg in node.args], fused=False)
    return [values[result] for result in results]


def _repeated(number: np.generic, width: int) -> Value:
    return literal(*[number] * width)


def _c_function(code: Function, name: str, *args: Value) -> Value:
    by_lane = zip(*(code.lanes(x if x.dtype == FLOAT64 else _converted(code, x, FLOAT64)) for x in args), strict=True)
    found = code.vector([code.call(C_PREFIX + name, lane, FLOAT64) for lane in by_lane])
    return found if args[0].dtype == FLOAT64 else _converted(code, found, args[0].dtype)


def _elementary(code: Function, name: str, args: Sequence[Value]) -> Value:
    if name in elementary.FUNCTIONS:
        return _inline(code, elementary.FUNCTIONS[name], args)[0]
    return _c_function(code, name, *args)


def _out_of_line(code: Function, name: str, args: Sequence[Value]) -> Value:
    """A call of an elementary function that the module holds once."""
    x = args[0]
    symbol = f"elementary.{name}.{_suffix(x.dtype, x.width)}"
    if symbol not in code.declarations:
        parameters = [arg._replace(text=f"%x{i}") for i, arg in enumerate(args)]
        own = Function(f"internal {x.type} @{symbol}({', '.join(map(str, parameters))})", code.declarations)
        own.do(f"ret {_elementary(own, name, parameters)}")
        code.declarations[symbol] = own.text()
    return code.call(symbol, args, x.dtype, x.width)


class _Emitter:
    def __init__(self, tile: Tile, widths: Widths) -> None:
        self.tile, self.widths = tile, widths
        self.code = Function("void @kernel(i64 %tile, i64 %rows, i64 %array_bytes)", {})
        self.values: ChainMap[Node, Value] = ChainMap()
        self.row, self.is_fused = integer(0), False  # of the pass that is being written

    def width_of(self, node: Node) -> int:
        return max(self.widths) if node.is_by_row else self.widths.replications

    def read(self, node: Node, width: int) -> Value:
        return self.code.splat(self.values[node], width) if node.value is None else _repeated(node.value, width)

    def slot_of(self, node: Node) -> Value:
        return self.code.offset(Value("%tile", INT64), self.tile.numbers[node], SLOT_BYTES)

    def address(self, array: Node, row: Value) -> Value:
        first = self.code.offset(Value("%tile", INT64), self.tile.number_bytes)
        start = self.code.offset(first, self.tile.arrays[array], Value("%array_bytes", INT64))
        return self.code.offset(start, row, array.dtype.itemsize * self.widths.replications)

    def row_numbers(self) -> Value:
        width = max(self.widths)
        steps = literal(*(np.int64(i % self.widths.rows) for i in range(width)))
        return self.code.binary("add", self.code.splat(self.row, width), steps)

    def node(self, node: Node) -> Value:
        code, width = self.code, self.width_of(node)
        match node.op:
            case "input":
                return code.load(self.slot_of(node), node.dtype, width)
            case "load":
                return code.load(self.address(node.args[0], self.row), node.dtype, width)
            case "first_row":
                return code.load(self.address(node.args[0], integer(0)), node.dtype, width)
            case "row_count":
                return code.splat(Value("%rows", INT64), width)
            case "row_number":
                return self.row_numbers()
        args = [self.read(arg, width) for arg in node.args]
        if node.op != "call":
            return _instruction(code, node, args, self.is_fused and node.is_by_row)
        # A call would cost a pass its registers. Elsewhere it keeps the code short.
        is_inlined = node.is_by_row and node.detail in elementary.FUNCTIONS
        return (_elementary if is_inlined else _out_of_line)(code, str(node.detail), args)

    def steps(self, steps: Sequence[Node | Block]) -> None:
        for step in steps:
            if isinstance(step, Pass):
                self.pass_over_rows(step)
            elif isinstance(step, While):
                self.loop(step)
            elif isinstance(step, Node) and step.op != "input_array":
                self.values[step] = self.node(step)

    def loop(self, block: While) -> None:
        """It runs until every lane has finished, and a lane that has finished keeps its state."""
        code, loop, outer = self.code, block.loop, self.values
        width = self.width_of(loop.state[0])
        written = code.begin_loop([self.read(loop.first[i], width) for i in block.needed])
        self.values = outer.new_child(dict(zip((loop.state[i] for i in block.needed), written.state, strict=True)))
        self.steps(block.steps[: block.tested])
        going = self.read(loop.test, width)
        mask = code.let(f"bitcast {going} to i{width}", INT64)
        code.leave_unless(code.let(f"icmp ne i{width} {mask.text}, 0", BOOL), written)
        self.steps(block.steps[block.tested :])
        following = [self.read(loop.following[i], width) for i in block.needed]
        if width > 1:
            following = [code.select(going, new, old) for new, old in zip(following, written.state, strict=True)]
        code.end_loop(written, following)
        self.values = outer
        outer.update(zip((loop.results[i] for i in block.needed), written.state, strict=True))

    def pass_over_rows(self, block: Pass) -> None:
        code, outer, width = self.code, self.values, max(self.widths)
        reductions = {node: _reduction_of(node) for node in block.results if node.op == "reduce"}
        starts = {node: [_repeated(x, width) for x in own.start(node.dtype)] for node, own in reductions.items()}
        written = code.begin_loop([integer(0), *(x for start in starts.values() for x in start)])
        self.row, *totals = written.state
        remaining = iter(totals)
        states = {node: [next(remaining) for _ in start] for node, start in starts.items()}
        code.leave_unless(code.binary("icmp slt", self.row, Value("%rows", INT64)), written)

        self.values, self.is_fused = outer.new_child(), block.results[0].detail[1]  # type: ignore[index]
        following = {}
        for step in block.steps:
            if not isinstance(step, Node) or step not in block.results:
                self.steps([step])
            elif step.op == "store":
                code.store(self.read(step.args[0], width), self.address(step, self.row))
            else:
                following[step] = self.accumulated(step, states[step])
        code.end_loop(
            written, [code.binary("add", self.row, self.widths.rows), *(x for n in states for x in following[n])]
        )

        self.values, self.is_fused = outer, False
        for node, own in reductions.items():
            (total,) = _inline(code, own.finish, states[node])
            parts = code.lanes(total) if self.widths.rows > 1 else [total]
            outer[node] = functools.reduce(lambda a, b, join=own.join: _inline(code, join, [a, b])[0], parts)  # type: ignore[misc]

    def accumulated(self, node: Node, state: list[Value]) -> list[Value]:
        """The state of a reduction after the current rows. Those of a vector that lie beyond the last do not count."""
        code, width = self.code, max(self.widths)
        x = self.read(node.args[0], width)
        if node.detail == ("sum", True):
            following = [code.binary("fadd contract", state[0], x)]
        else:
            following = _inline(code, _reduction_of(node).step, [*state, x])
        if self.widths.rows == 1:
            return following
        counts = code.binary("icmp slt", self.row_numbers(), code.splat(Value("%rows", INT64), width))
        return [code.select(counts, new, old) for new, old in zip(following, state, strict=True)]


def _reduction_of(node: Node) -> Reduction:
    assert isinstance(node.detail, tuple)
    return REDUCTIONS[node.detail[0]]


def emit(translation: Translation, tile: Tile, widths: Widths) -> str:
    """The module of the kernel."""
    emitter = _Emitter(tile, widths)
    emitter.steps(schedule([cell.node for cell in translation.outputs]).steps)
    for node in tile.numbers:
        if node.op != "input":
            emitter.code.store(emitter.read(node, widths.replications), emitter.slot_of(node))
    emitter.code.do("ret void")
    return "\n".join([*emitter.code.declarations.values(), emitter.code.text()])
