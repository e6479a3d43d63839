"""The nodes that involve the rows: reading a row, storing all of them, and reducing over them."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrisk.core.compilation.kernels import elementary
from jaxrisk.core.compilation.kernels.graph import (
    BOOL,
    FLOAT64,
    INT64,
    ROWS,
    Graph,
    Node,
    UnsupportedError,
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


def row_number(graph: Graph) -> Node:
    node = graph.node("row_number", INT64)
    node.varies_with = ROWS
    return node


def load(array: Node) -> Node:
    """The current row of an array in memory."""
    node = array.graph.node("load", array.dtype, (array,))
    node.varies_with |= ROWS
    return node


def _after_pass(op: str, x: Node, detail: tuple[str, bool]) -> Node:
    if x.varies_with & x.graph.loops_in_rows:
        raise UnsupportedError("a loop whose state has rows, and which also reduces over them")
    node = x.graph.node(op, x.dtype, (x,), detail)
    node.varies_with, node.stage = x.varies_with & ~ROWS, x.stage + 1
    return node


def store(x: Node) -> Node:
    """The array in memory that holds x for every row."""
    x = convert(x, in_memory(x.dtype))
    return x.args[0] if x.op == "load" else _after_pass("store", x, ("store", False))


def stored(x: Node) -> Node:
    """x, worked out once and then read back by each later pass."""
    if not x.is_by_row or x.varies_with & x.graph.loops_in_rows:
        return x
    return convert(load(store(x)), x.dtype)


def first_row(x: Node) -> Node:
    if not x.is_by_row:
        return x
    return convert(x.graph.node("first_row", in_memory(x.dtype), (store(x),)), x.dtype)


def reduce(kind: str, x: Node, fused: bool = False) -> Node:
    """One of the `REDUCTIONS` of x over the rows. If `fused`, its pass may round a product and a sum as one.

    Floats are added in float64, so that a long float32 sum loses nothing.
    """
    if kind == "sum" and x.op == "zero":
        return x
    wide = convert(x, FLOAT64) if x.dtype.kind == "f" and kind not in ("max", "min") else x
    return convert(_after_pass("reduce", wide, (kind, fused)), x.dtype)


class Reduction(NamedTuple):
    """From the state `start(dtype)`, each row makes `step(*state, x)`. `join` merges the results of two sets of rows."""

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


def _multiply_in(less_one: Node, exponents: Node, total: Node, t: Node) -> list[Node]:
    """Σ log(1 + t) for t ≥ 0 is the logarithm of one product, whose power of two is taken out in every row.

    The product is kept less one, so that a sum of tiny terms keeps its digits. `total` shows an inf or a NaN.
    """
    grown = elementary.fma(less_one, t, less_one + t)
    exponent, mantissa = elementary.split(1 + grown)
    power = exponent - 1023
    return [select(power.equals(0), grown, mantissa - 1), exponents + power, total + t]


def _log_of_product(less_one: Node, exponents: Node, total: Node) -> Node:
    result = elementary.fma(convert(exponents, FLOAT64), math.log(2), elementary.log(1 + less_one, less_one))
    return select(total < 1e300, result, total + math.inf)


REDUCTIONS = {
    "sum": _by(Node.__add__, lambda _: 0),
    "prod": _by(Node.__mul__, lambda _: 1),
    "or": _by(Node.__or__, lambda _: 0),
    "and": _by(Node.__and__, lambda dtype: ~dtype.type(0)),
    "max": _by(maximum, functools.partial(_extreme, highest=False)),
    "min": _by(minimum, functools.partial(_extreme, highest=True)),
    "sum_of_log1p": Reduction(
        lambda _: [np.float64(0), np.uint64(0), np.float64(0)], _multiply_in, _log_of_product, Node.__add__
    ),
}
