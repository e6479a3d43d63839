"""JAX's arrays as NumPy arrays of nodes.

A short axis is unrolled. A long one is held as one entry, which varies with the loop along it. That is the axis of the
rows, whose length is the symbol `N_ROWS`, or one such as the nodes of a quadrature rule.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Literal, Var

from jaxrisk.compilation.kernels import passes
from jaxrisk.compilation.kernels.graph import (
    INT64,
    Graph,
    Node,
    UnsupportedError,
    convert,
    select,
)

(N_ROWS,) = jax.export.symbolic_shape("n")
LONGEST_UNROLLED = 64
_LARGEST_TABLE = 4096
_MOST_LONG_ENTRIES = 2**15  # each lane has its own copy of them, and beyond this XLA's passes are no slower

Nodes = np.ndarray  # of objects
Shape = tuple[int, ...]


def is_rows(length: object) -> bool:
    return not isinstance(length, int | np.integer) and length == N_ROWS


def is_long(length: int) -> bool:
    return not isinstance(length, int | np.integer) or length > LONGEST_UNROLLED


def axis_of(length: int) -> int | None:
    """A long axis as `passes` names it."""
    return None if is_rows(length) else length


def node_of_length(graph: Graph, length: int) -> Node:
    """The node of a length: a constant, or the number of rows plus a constant."""
    if isinstance(length, int | np.integer):
        return graph.constant(length, INT64)
    surplus = length - N_ROWS
    if not isinstance(surplus, int):
        raise UnsupportedError(f"the length {length}")
    return passes.row_count(graph) + surplus


def node_shape(shape: Sequence[int]) -> Shape:
    """The shape of the array of nodes, in which a long axis has one entry.

    The loop along a long axis is identified by its length, so no two long axes of an array may be equally long.
    """
    long = list(filter(is_long, shape))
    if not long:
        return tuple(shape)
    if len(set(long)) < len(long) or not all(isinstance(n, int | np.integer) or is_rows(n) for n in long):
        raise UnsupportedError(f"an array of shape {tuple(shape)}")
    return tuple(1 if is_long(length) else length for length in shape)


def require_unrolled(shape: Sequence[int]) -> None:
    """Of the state of a loop, only the rows may be long."""
    if any(is_long(length) and not is_rows(length) for length in shape):
        raise UnsupportedError(f"an array of shape {tuple(shape)}")


def require_storable(shapes: Sequence[Shape]) -> None:
    """Arguments and results may have one long axis each. Those without rows must be small."""
    for shape in shapes:
        if sum(map(is_long, shape)) > 1:
            raise UnsupportedError(f"an array of shape {tuple(shape)}")
    fixed_and_long = [shape for shape in shapes if any(map(is_long, shape)) and not any(map(is_rows, shape))]
    if sum(map(math.prod, fixed_and_long)) > _MOST_LONG_ENTRIES:
        raise UnsupportedError(f"more than {_MOST_LONG_ENTRIES:,} numbers in arrays of a fixed length")


def long_axis(shape: Shape) -> int | None:
    """The place of the first long axis, if there is one."""
    return next((axis for axis, length in enumerate(shape) if is_long(length)), None)


def is_key(dtype: np.dtype) -> bool:
    return jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def checked_dtype(dtype: np.dtype) -> np.dtype:
    if not isinstance(dtype, np.dtype) or not (dtype.kind in "biu" or dtype.name in ("float32", "float64")):
        raise UnsupportedError(f"numbers of type {dtype}")
    return dtype


def aval_of(atom: Var | Literal) -> ShapedArray:
    if not isinstance(atom.aval, ShapedArray):
        raise UnsupportedError(f"a value of type {atom.aval}")
    return atom.aval


def array_of(nodes: Iterable[Node], shape: Sequence[int]) -> Nodes:
    return np.fromiter(nodes, object).reshape(node_shape(shape))


def constants(graph: Graph, numbers: np.ndarray) -> Nodes:
    """The nodes of a constant array. Along a long axis its numbers are read from a table."""
    long = [axis for axis, length in enumerate(numbers.shape) if is_long(length)]
    if not long:
        return array_of((graph.constant(number, numbers.dtype) for number in numbers.flat), numbers.shape)
    if len(long) > 1 or numbers.size > _LARGEST_TABLE:
        raise UnsupportedError(f"a constant of shape {numbers.shape}")
    lines = np.moveaxis(numbers, long[0], -1).reshape(-1, numbers.shape[long[0]])
    return array_of((passes.table(graph, line) for line in lines), numbers.shape)


def map_nodes(fn: Callable[..., Node], *arrays: Nodes) -> Nodes:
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
        """The shape of the first result, as JAX has it."""
        return aval_of(self.equation.outvars[0]).shape

    @property
    def dtype(self) -> np.dtype:
        return aval_of(self.equation.outvars[0]).dtype

    def operand_shape(self, i: int = 0) -> Shape:
        return aval_of(self.equation.invars[i]).shape

    def refuse_long(self, axes: Iterable[int], operand: int = 0) -> None:
        """Raise if the operation works along these axes of that operand, and one of them is long."""
        if any(is_long(self.operand_shape(operand)[axis]) for axis in axes):
            raise UnsupportedError(f"{self.equation.primitive.name} along a long axis")

    def resized_axes(self, sizes: Sequence[int]) -> list[int]:
        """The axes of the first operand whose lengths differ from these `sizes`."""
        return [axis for axis, length in enumerate(self.operand_shape()) if length != sizes[axis]]


def pick(choices: Sequence[Nodes] | Sequence[Node] | Nodes, index: Node) -> Nodes:
    """`choices[index]`, with the index clipped to their range."""
    if index.whole_number is not None:
        return np.asarray(choices[min(max(index.whole_number, 0), len(choices) - 1)], object)
    chosen = np.asarray(choices[0], object)
    for i in range(1, len(choices)):
        is_at_least_i = convert(index, INT64) >= i
        chosen = map_nodes(functools.partial(select, is_at_least_i), np.asarray(choices[i], object), chosen)
    return chosen
