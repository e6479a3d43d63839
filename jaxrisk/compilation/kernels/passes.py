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


class Outcome(NamedTuple):
    """What a pass gives: a "store" or one of the `REDUCTIONS`, along the rows or the axis of this `length`."""

    kind: str
    length: int | None = None
    is_fused: bool = False  # whether the pass may round a product and a sum as one


def outcome_of(node: Node) -> Outcome:
    assert isinstance(node.detail, Outcome)
    return node.detail


def _after_pass(op: str, x: Node, outcome: Outcome) -> Node:
    graph = x.graph
    if outcome.length is None and x.varies_with & graph.loops_in_rows:
        raise UnsupportedError("a loop whose state has rows, and which also reduces over them")
    if outcome.length is None and graph.varies_with_axis(x):
        raise UnsupportedError("a pass over the rows for each entry of a long axis")
    node = graph.node(op, x.dtype, (x,), outcome)
    node.varies_with, node.stage = x.varies_with & ~graph.bit_of_axis(outcome.length), x.stage + 1
    node.is_uniform = False
    return node


def store(x: Node, length: int | None = None) -> Node:
    """The array in memory that holds x for every row, or for every entry of the axis of this `length`."""
    x = convert(x, in_memory(x.dtype))
    return x.args[0] if x.op == "load" and x.detail == length else _after_pass("store", x, Outcome("store", length))


def stored(x: Node) -> Node:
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
    """One of the `REDUCTIONS` of x along a long axis; see `Outcome`.

    Floats are added in float64, so that a long float32 sum loses nothing.
    """
    if kind == "sum" and x.op == "zero":
        return x
    wide = convert(x, FLOAT64) if x.dtype.kind == "f" and kind not in ("max", "min", "last") else x
    return convert(_after_pass("reduce", wide, Outcome(kind, length, fused)), x.dtype)


def length_of(graph: Graph, length: int | None) -> Node:
    return row_count(graph) if length is None else graph.constant(length, INT64)


def clipped(index: Node, last: Node) -> Node:
    """Within 0 and `last`, as an int64."""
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
    bits = x if x.dtype.kind != "f" else bitcast(x, np.dtype(f"u{x.dtype.itemsize}"))
    return bitcast(reduce("or", select(index_along(x.graph, length).equals(index), bits, 0), length), x.dtype)


class Reduction(NamedTuple):
    """From the state `start(dtype)`, each row makes `step(*state, x)`. `join` merges two partial results."""

    start: Callable[[np.dtype], list[np.generic]]
    step: Callable[..., list[Node]]
    finish: Callable[..., Node]
    join: Callable[[Node, Node], Node]


def _by(join: Callable[[Node, Node], Node], neutral: Callable[[np.dtype], float]) -> Reduction:
    return Reduction(lambda dtype: [dtype.type(neutral(dtype))], lambda total, x: [join(total, x)], lambda x: x, join)


def _extreme(dtype: np.dtype, highest: bool) -> float:
    if dtype.kind == "f":
        return math.inf if highest else -math.inf
    if dtype == BOOL:
        return highest
    return np.iinfo(dtype).max if highest else np.iinfo(dtype).min


def _normalised(product: Node, exponents: Node) -> list[Node]:
    """A positive product's mantissa, and the `exponents` with its power of two added."""
    bits, one = (bitcast(x, INT64) for x in (product, product.like(1)))
    return [bitcast((bits & (2**52 - 1)) | one, FLOAT64), exponents + ((bits - one) >> 52)]


def _multiply_in(product: Node, exponents: Node, errors: Node, total: Node, t: Node) -> list[Node]:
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


def _multiply_by(product: Node, exponents: Node, least: Node, total: Node, x: Node) -> list[Node]:
    """Likewise Σ log x, to an absolute error of one rounding for each row. `least` shows a zero or a negative x."""
    return [*_normalised(product * x, exponents), select(x < least, x, least), total + x]


def _log_of_positive_product(product: Node, exponents: Node, least: Node, total: Node) -> Node:
    unless_positive = select(least > 0, 0, elementary.log(least, least - 1))
    return unless_positive + _log_of_product(product, exponents, product.like(0), total)


REDUCTIONS = {
    "sum": _by(Node.__add__, lambda _: 0),
    "prod": _by(Node.__mul__, lambda _: 1),
    "or": _by(Node.__or__, lambda _: 0),
    "and": _by(Node.__and__, lambda dtype: ~dtype.type(0)),
    "max": _by(maximum, functools.partial(_extreme, highest=False)),
    "min": _by(minimum, functools.partial(_extreme, highest=True)),
    "last": _by(lambda _, x: x, lambda _: 0),  # of a recurrence, whose pass takes one entry at a time
    "sum_of_log1p": Reduction(
        lambda _: [np.float64(1), np.int64(0), np.float64(0), np.float64(0)],
        _multiply_in,
        _log_of_product,
        Node.__add__,
    ),
    "sum_of_logs": Reduction(
        lambda _: [np.float64(1), np.int64(0), np.float64(1), np.float64(0)],
        _multiply_by,
        _log_of_positive_product,
        Node.__add__,
    ),
}
