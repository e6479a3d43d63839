"""The expression graph: every number that one replication computes, as a node.

An array with a row for each observation is one node, which stands for its value in the current row. Equal expressions
are one node (hash-consing), so common subexpressions are shared as they arise. Constants are folded, and identities
such as x·1 = x applied. Each keeps IEEE results, with two exceptions. x + 0 is x even for x = −0. And a constant
`False` that was made a number stays zero whatever it is multiplied or divided by; autodiff's unit vectors are made so.

Reference:
    Click (1995), Global code motion, global value numbering.
"""

import contextlib
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import TypeAlias

import numpy as np

BOOL, INT64, FLOAT64 = np.dtype("bool"), np.dtype("int64"), np.dtype("float64")
ROWS = 1  # the bit, in `Node.varies_with`, of the loop over the rows; each other loop has a higher one
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_MOST_NODES = 100_000  # beyond this XLA's loops compile sooner than straight code does

_COMMUTATIVE = ("add", "mul", "and", "or", "xor", "eq", "ne")
_FOLDED: dict[str, Callable[..., np.generic]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "xor", *COMPARISONS)},
    "and": operator.and_,
    "or": operator.or_,
    "fdiv": operator.truediv,
    "shl": operator.lshift,
    "shr": operator.rshift,
    "fabs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
}

Operand: TypeAlias = "Node | float | np.generic"


class UnsupportedError(Exception):
    """The function holds something that the compiler does not know. The message names it."""


class Node:
    """One operation `op` on the `args`. Python's operators build further nodes.

    `detail` is whatever else the operation needs, such as the name of a function to call, or its loop. `number` counts
    the nodes in the order of their creation, so an operand's is lower than its user's.

    `varies_with` has a bit for each loop whose iterations change the value. `stage` counts the passes over the rows
    that must come one after another before it is known. `value` is None unless it is a constant. It `is_uniform` if it
    is the same for all replications.
    """

    __slots__ = ("args", "detail", "dtype", "graph", "is_uniform", "number", "op", "stage", "value", "varies_with")

    def __init__(self, graph: "Graph", op: str, dtype: np.dtype, args: tuple["Node", ...], detail: Hashable) -> None:
        self.graph = graph
        self.op = op
        self.dtype = dtype
        self.args = args
        self.detail = detail
        self.number = len(graph.nodes)
        self.value: np.generic | None = None
        self.varies_with = 0
        self.stage = 0
        has_uniform_args = bool(args) and all(arg.is_uniform for arg in args)
        self.is_uniform: bool = op in ("constant", "zero", "table") or has_uniform_args
        for arg in args:
            self.varies_with |= arg.varies_with
            self.stage = max(self.stage, arg.stage)

    @property
    def is_by_row(self) -> bool:
        return bool(self.varies_with & ROWS)

    @property
    def whole_number(self) -> int | None:
        """The value of a constant integer."""
        return None if self.value is None else int(self.value.item())

    def like(self, other: Operand) -> "Node":
        """A number as a constant of this node's type."""
        return other if isinstance(other, Node) else self.graph.constant(other, self.dtype)

    def __add__(self, other: Operand) -> "Node":
        return apply("add", self, other)

    def __sub__(self, other: Operand) -> "Node":
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> "Node":
        return apply("sub", self.like(other), self)

    def __mul__(self, other: Operand) -> "Node":
        return apply("mul", self, other)

    def __truediv__(self, other: Operand) -> "Node":
        return apply("fdiv", self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return apply("fdiv", self.like(other), self)

    def __neg__(self) -> "Node":
        return apply("neg", self)

    def __abs__(self) -> "Node":
        return apply("fabs", self) if self.dtype.kind == "f" else select(self < 0, -self, self)

    def __invert__(self) -> "Node":
        return apply("xor", self, ~self.dtype.type(0))

    def __and__(self, other: Operand) -> "Node":
        return apply("and", self, other)

    def __or__(self, other: Operand) -> "Node":
        return apply("or", self, other)

    def __lshift__(self, other: Operand) -> "Node":
        return apply("shl", self, other)

    def __rshift__(self, other: Operand) -> "Node":
        return apply("shr", self, other)

    def __lt__(self, other: Operand) -> "Node":
        return apply("lt", self, other)

    def __le__(self, other: Operand) -> "Node":
        return apply("le", self, other)

    def __gt__(self, other: Operand) -> "Node":
        return apply("gt", self, other)

    def __ge__(self, other: Operand) -> "Node":
        return apply("ge", self, other)

    def equals(self, other: Operand) -> "Node":
        return apply("eq", self, other)

    def differs(self, other: Operand) -> "Node":
        return apply("ne", self, other)

    __radd__, __rmul__ = __add__, __mul__


class Loop:
    """While `test` holds, each `state` node takes its `following` value. It starts as the `first`."""

    def __init__(self, graph: "Graph", first: list[Node], is_by_row: bool) -> None:
        self.bit = graph.new_bit()
        self.first = first
        self.state = [graph.node("state", start.dtype, (), (self, i)) for i, start in enumerate(first)]
        for node in self.state:
            node.varies_with = self.bit | (ROWS if is_by_row else 0)
        if is_by_row:
            graph.loops_in_rows |= self.bit

    def close(self, test: Node, following: list[Node]) -> list[Node]:
        """Set the loop's test and body. Returns the nodes of the state after the last iteration."""
        self.test = test
        self.following = following
        # A node with the whole loop as its operands gathers their `varies_with` and their `stage`.
        whole = test.graph.node("loop", BOOL, (*self.first, *self.state, test, *following), self)
        self.results = [test.graph.node("result", node.dtype, (node,), self) for node in self.state]
        for result in self.results:
            result.varies_with = whole.varies_with & ~self.bit
            result.stage = whole.stage
        return self.results


class Recurrence:
    """A scan along the long axis of this `length`.

    Each `state` node starts as the `first`, and then takes the `following` value of the step before. The state is not
    stored: any pass that reads it works it out again. The step may read nothing but the `inputs`.
    """

    def __init__(self, graph: "Graph", length: int | None, first: list[Node], inputs: list[Node]) -> None:
        whole = graph.node("recurrence", BOOL, (*first, *inputs), self)
        # The step must reduce any other long axis of its inputs, unless a scan around this one goes along it.
        reduced = sum(bit for axis, bit in graph.axes.items() if axis and axis not in graph.scanned)
        varies_with = (whole.varies_with & ~reduced) | graph.bit_of_axis(length)
        self.first = first
        self.following = first  # until the step has been translated
        self.state = [graph.node("carried", start.dtype, (), (self, i)) for i, start in enumerate(first)]
        for node in self.state:
            node.varies_with = varies_with
            node.stage = whole.stage

    def seen_outside(self, x: Node) -> Node:
        """A result of the step, for use after the scan.

        Through the state it depends on all the step's passes, so it gets their stage.
        """
        stage = max((node.stage for node in self.following), default=0)
        if x.stage >= stage or x.value is not None:
            return x
        later = x.graph.node("copy", x.dtype, (x,), self)
        later.stage = stage
        return later


class Graph:
    """The nodes of one function."""

    def __init__(self) -> None:
        self.nodes: dict[Hashable, Node] = {}
        self._loops = 0
        self.axes: dict[int | None, int] = {None: ROWS}  # the bit of the loop along a long axis, by its length
        self.loops_in_rows = 0  # the bits of the loops that run anew in each row
        self.scanned: list[int | None] = []  # the long axes along which the code that is being translated is a step
        self.is_reached = self.constant(True, BOOL)  # whether control flow leads to the code that is being translated

    @contextlib.contextmanager
    def only_if(self, condition: Node) -> Iterator[None]:
        """Translate code that control flow reaches only under this `condition`.

        Straight code is worked out in all lanes. But a loop must not start where it is not reached: it might never end.
        """
        outer = self.is_reached
        self.is_reached = outer & condition
        yield
        self.is_reached = outer

    @property
    def is_in_scan_of_rows(self) -> bool:
        return None in self.scanned

    def new_bit(self) -> int:
        """The bit of a new loop. It is higher than that of any loop around it."""
        self._loops += 1
        return 1 << self._loops

    def bit_of_axis(self, length: int | None) -> int:
        return self.axes.get(length) or self.axes.setdefault(length, self.new_bit())

    def is_in_pass(self, x: Node) -> bool:
        return x.is_by_row or self.varies_with_axis(x)

    def varies_with_axis(self, x: Node) -> bool:
        """Whether x varies along a long axis other than the rows."""
        return any(x.varies_with & bit for length, bit in self.axes.items() if length)

    def node(self, op: str, dtype: np.dtype, args: tuple[Node, ...] = (), detail: Hashable = None) -> Node:
        """The one node with these fields, which is made if there is none yet."""
        key = (op, dtype, args, detail)
        node = self.nodes.get(key)
        if node is None:
            if len(self.nodes) > _MOST_NODES:
                raise UnsupportedError(f"more than {_MOST_NODES:,} operations")
            node = Node(self, op, dtype, args, detail)
            self.nodes[key] = node
        return node

    def constant(self, value: float | np.generic, dtype: np.dtype, op: str = "constant") -> Node:
        number = dtype.type(value)
        node = self.node(op, dtype, (), number.tobytes())
        node.value = number
        return node

    def exact_zero(self, dtype: np.dtype) -> Node:
        """The zero whose product with anything is zero."""
        return self.constant(0, dtype, "zero")


def _simplified(op: str, left: Node, right: Node) -> Node | None:
    """An identity that applies, if any. Of two commuting operands a constant is on the right."""
    if (op in ("mul", "fdiv") and left.op == "zero") or (op == "mul" and right.op == "zero"):
        return left.graph.exact_zero(left.dtype)
    if op == "sub" and left.op == "zero":
        return -right
    if op in ("and", "or") and left is right:
        return left
    if right.value is None:
        return None
    if right.value == 0 and op in ("add", "sub", "or", "xor", "shl", "shr"):
        return right if right.op == "zero" and left.value == 0 else left
    if right.value == 0 and op == "and":
        return right
    if right.value == 1 and left.dtype == BOOL and op in ("and", "or"):
        return left if op == "and" else right
    if right.value == 1 and op in ("mul", "fdiv"):
        return left
    return None


def apply(op: str, first: Node, *others: Operand) -> Node:
    """The node of an elementwise operation on operands of one type."""
    args = (first, *map(first.like, others))
    if op in _COMMUTATIVE:  # a fixed order, with constants last, makes x + y and y + x one node
        args = tuple(sorted(args, key=lambda arg: (arg.value is not None, arg.op == "zero", arg.number)))
    if len(args) == 2 and (simpler := _simplified(op, *args)):
        return simpler
    if op == "neg" and first.op == "neg":
        return first.args[0]
    if op == "neg" and first.op == "zero":
        return first
    dtype = BOOL if op in COMPARISONS else first.dtype
    if op in _FOLDED and all(arg.value is not None for arg in args):
        with np.errstate(all="ignore"):
            return first.graph.constant(_FOLDED[op](*(arg.value for arg in args)), dtype)
    return first.graph.node(op, dtype, args)


def select(condition: Node, if_true: Operand, if_false: Operand) -> Node:
    """At least one of the two choices must be a node."""
    typed = if_true if isinstance(if_true, Node) else if_false
    assert isinstance(typed, Node)
    if_true, if_false = typed.like(if_true), typed.like(if_false)
    if condition.value is not None:
        return if_true if condition.value else if_false
    if if_true is if_false:
        return if_true
    # Autodiff fills the branch that has no tangent with an ordinary zero.
    if "zero" in (if_true.op, if_false.op) and if_true.value == 0 and if_false.value == 0:
        return condition.graph.exact_zero(typed.dtype)
    return condition.graph.node("select", typed.dtype, (condition, if_true, if_false))


def convert(x: Node, dtype: np.dtype) -> Node:
    """The same number in another type. A float becomes the nearest integer towards zero that fits, and NaN zero."""
    if x.dtype == dtype:
        return x
    if dtype == BOOL:
        return x.differs(0)
    if dtype.kind == "f" and (x.op == "zero" or (x.dtype == BOOL and x.value == 0)):
        return x.graph.exact_zero(dtype)
    if x.value is not None and (dtype.kind == "f" or x.dtype.kind != "f"):
        with np.errstate(all="ignore"):
            return x.graph.constant(x.value.astype(dtype), dtype)
    return x.graph.node("convert", dtype, (x,))


def bitcast(x: Node, dtype: np.dtype) -> Node:
    """The same bits in another type of their size."""
    if x.value is not None:
        return x.graph.constant(x.value.view(dtype), dtype)
    return x if x.dtype == dtype else x.graph.node("bitcast", dtype, (x,))


def call(name: str, *args: Node) -> Node:
    """One of the `elementary` functions."""
    return args[0].graph.node("call", args[0].dtype, args, name)


def maximum(left: Node, right: Node) -> Node:
    """NaN if either is."""
    return select(_or_nan(left < right, right), right, left)


def minimum(left: Node, right: Node) -> Node:
    """NaN if either is."""
    return select(_or_nan(left > right, right), right, left)


def _or_nan(condition: Node, x: Node) -> Node:
    return condition | x.differs(x) if x.dtype.kind == "f" else condition


def operands(node: Node) -> tuple[Node, ...]:
    """All that a node needs, in later iterations of its loop too."""
    if node.op not in ("state", "carried"):
        return node.args
    assert isinstance(node.detail, tuple)
    loop, i = node.detail
    if node.op == "state":
        return loop.first[i], loop.following[i], loop.test
    return loop.first[i], loop.following[i]


def reachable(roots: Iterable[Node], within: Callable[[Node], bool] = lambda _: True) -> list[Node]:
    """The nodes that `roots` need, oldest first. The search does not leave the nodes that are `within`."""
    seen: set[Node] = set()
    waiting = list(roots)
    while waiting:
        node = waiting.pop()
        if node not in seen and within(node):
            seen.add(node)
            waiting += operands(node)
    return sorted(seen, key=lambda node: node.number)
