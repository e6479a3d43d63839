"""The nodes that involve a pass along the rows or another long axis: reading entries, storing and reducing them."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrisk.compilation.kernels import elementary
from jaxrisk.compilation.kernels.graph import (
    BOOL,
    FLOAT64,
    INT64,
    Graph,
    Node,
    UnsupportedError,
    bitcast,
    convert,
    maximum,
    minimum,
    select,
)

BYTE = np.dtype("uint8")
_MANTISSA_BITS = 52  # of a float64


def in_memory(dtype: np.dtype) -> np.dtype:
    return BYTE if dtype == BOOL else dtype


def row_count(graph: Graph) -> Node:
    return graph.node("row_count", INT64)


def index_along(graph: Graph, length: int | None) -> Node:
    """The current place on the long axis of this length; None stands for the rows."""
    node = graph.node("index", INT64, (), length)
    node.varies_with = graph.bit_of_axis(length)
    return node


def table(graph: Graph, numbers: np.ndarray) -> Node:
    """The current entry of a long vector of constants."""
    node = graph.node("table", in_memory(numbers.dtype), (), (len(numbers), numbers.tobytes()))
    node.varies_with = graph.bit_of_axis(len(numbers))
    return convert(node, numbers.dtype)


def load(array: Node, length: int | None = None) -> Node:
    """The current entry of an array in memory, which lies along the rows or the axis of this `length`."""
    node = array.graph.node("load", array.dtype, (array,), length)
    node.varies_with |= array.graph.bit_of_axis(length)
    return node


class PassOutput(NamedTuple):
    """What a pass gives: a "store" or one of the `REDUCTIONS`, along the rows or the axis of this `length`."""

    kind: str
    length: int | None = None
    is_fused: bool = False  # whether the pass may round a product and a sum as one


def outcome_of(node: Node) -> PassOutput:
    assert isinstance(node.detail, PassOutput)
    return node.detail


def _after_pass(op: str, x: Node, outcome: PassOutput) -> Node:
    """The node of what a pass over x gives. It no longer varies along the pass's axis, and is one stage later."""
    graph = x.graph
    if outcome.length is None and x.varies_with & graph.loops_in_rows:
        raise UnsupportedError("a loop whose state has rows, and which also reduces over them")
    if outcome.length is None and graph.varies_with_axis(x):
        raise UnsupportedError("a pass over the rows for each entry of a long axis")
    node = graph.node(op, x.dtype, (x,), outcome)
    node.varies_with = x.varies_with & ~graph.bit_of_axis(outcome.length)
    node.stage = x.stage + 1
    node.is_uniform = False
    return node


def store(x: Node, length: int | None = None) -> Node:
    """The array in memory that holds x for every row, or for every entry of the axis of this `length`."""
    x = convert(x, in_memory(x.dtype))
    if x.op == "load" and x.detail == length:  # it is in memory already
        return x.args[0]
    return _after_pass("store", x, PassOutput("store", length))


def materialised(x: Node) -> Node:
    """x, worked out once and then read back by each later pass."""
    graph = x.graph
    if not x.is_by_row or graph.is_in_scan_of_rows or x.varies_with & graph.loops_in_rows or graph.varies_with_axis(x):
        return x
    return convert(load(store(x)), x.dtype)


def first_row(x: Node) -> Node:
    if not x.is_by_row:
        return x
    return convert(x.graph.node("first_row", in_memory(x.dtype), (store(x),)), x.dtype)


def reduce(kind: str, x: Node, length: int | None = None, fused: bool = False) -> Node:
    """One of the `REDUCTIONS` of x along a long axis; see `PassOutput`.

    Floats are added in float64, so that a long float32 sum loses nothing.
    """
    if kind == "sum" and x.op == "zero":
        return x
    wide = convert(x, FLOAT64) if x.dtype.kind == "f" and kind not in ("max", "min", "last") else x
    return convert(_after_pass("reduce", wide, PassOutput(kind, length, fused)), x.dtype)


def length_of(graph: Graph, length: int | None) -> Node:
    return row_count(graph) if length is None else graph.constant(length, INT64)


def clipped(index: Node, last: Node) -> Node:
    """The index clipped to the range from 0 to `last`, as an int64."""
    wide = convert(index, INT64)
    if_negative = last if index.dtype.kind == "u" else last.like(0)  # an unsigned one has wrapped around
    return select(wide < 0, if_negative, minimum(wide, last))


def entry_at(length: int | None, index: Node, x: Node) -> Node:
    """One entry on a long axis, with every bit as it is. The index is clipped to the axis."""
    if x.graph.is_in_pass(index):  # each would take a pass
        raise UnsupportedError("many lookups along a long axis")
    if not x.varies_with & x.graph.bit_of_axis(length):
        return x
    if length is None and index.whole_number == 0:
        return first_row(x)
    index = clipped(index, length_of(x.graph, length) - 1)
    # The other entries are masked to zero, so the bitwise or of all is the one that is wanted.
    bits = x if x.dtype.kind != "f" else bitcast(x, np.dtype(f"u{x.dtype.itemsize}"))
    is_wanted = index_along(x.graph, length).equals(index)
    return bitcast(reduce("or", select(is_wanted, bits, 0), length), x.dtype)


class Reduction(NamedTuple):
    """From the state `start(dtype)`, each row makes `step(*state, x)`, and `finish(*state)` is the result.

    `join` merges two partial results, such as those of two lanes.
    """

    start: Callable[[np.dtype], list[np.generic]]
    step: Callable[..., list[Node]]
    finish: Callable[..., Node]
    join: Callable[[Node, Node], Node]


def _fold(join: Callable[[Node, Node], Node], neutral: Callable[[np.dtype], float]) -> Reduction:
    """The reduction whose state is one number, which starts as the `neutral` element of `join`."""
    return Reduction(
        start=lambda dtype: [dtype.type(neutral(dtype))],
        step=lambda total, x: [join(total, x)],
        finish=lambda total: total,
        join=join,
    )


def _extreme(dtype: np.dtype, highest: bool) -> float:
    if dtype.kind == "f":
        return math.inf if highest else -math.inf
    if dtype == BOOL:
        return highest
    return np.iinfo(dtype).max if highest else np.iinfo(dtype).min


def _normalised(product: Node, exponents: Node) -> list[Node]:
    """A positive product's mantissa, and the `exponents` with its power of two added."""
    one = product.like(1)
    bits = bitcast(product, INT64)
    bits_of_one = bitcast(one, INT64)
    mantissa = bitcast((bits & (2**_MANTISSA_BITS - 1)) | bits_of_one, FLOAT64)
    return [mantissa, exponents + ((bits - bits_of_one) >> _MANTISSA_BITS)]


def _sum_of_log1p_step(product: Node, exponents: Node, errors: Node, total: Node, t: Node) -> list[Node]:
    """Σ log(1 + t) for t ≥ 0 is the logarithm of one product, whose power of two is taken out in every row.

    The product's rounding `errors` are added up too, so that a sum of tiny terms keeps its digits. `total` shows an
    inf or a NaN.
    """
    grown = elementary.fma(product, t, product)
    error = elementary.fma(product, t, product - grown)
    return [*_normalised(grown, exponents), select(t < 1, errors + error, errors), total + t]


def _log_of_product(product: Node, exponents: Node, errors: Node, total: Node) -> Node:
    result = elementary.fma(convert(exponents, FLOAT64), math.log(2), elementary.log(product, product - 1) + errors)
    return select(total < 1e300, result, total + math.inf)


def _sum_of_logs_step(product: Node, exponents: Node, least: Node, total: Node, x: Node) -> list[Node]:
    """Likewise Σ log x, to an absolute error of one rounding for each row. `least` shows a zero or a negative x."""
    return [*_normalised(product * x, exponents), select(x < least, x, least), total + x]


def _log_of_positive_product(product: Node, exponents: Node, least: Node, total: Node) -> Node:
    unless_positive = select(least > 0, 0, elementary.log(least, least - 1))
    return unless_positive + _log_of_product(product, exponents, product.like(0), total)


REDUCTIONS = {
    "sum": _fold(Node.__add__, lambda _: 0),
    "prod": _fold(Node.__mul__, lambda _: 1),
    "or": _fold(Node.__or__, lambda _: 0),
    "and": _fold(Node.__and__, lambda dtype: ~dtype.type(0)),
    "max": _fold(maximum, functools.partial(_extreme, highest=False)),
    "min": _fold(minimum, functools.partial(_extreme, highest=True)),
    "last": _fold(lambda _, x: x, lambda _: 0),  # of a recurrence, whose pass takes one entry at a time
    "sum_of_log1p": Reduction(
        start=lambda _: [np.float64(1), np.int64(0), np.float64(0), np.float64(0)],
        step=_sum_of_log1p_step,
        finish=_log_of_product,
        join=Node.__add__,
    ),
    "sum_of_logs": Reduction(
        start=lambda _: [np.float64(1), np.int64(0), np.float64(1), np.float64(0)],
        step=_sum_of_logs_step,
        finish=_log_of_positive_product,
        join=Node.__add__,
    ),
}
