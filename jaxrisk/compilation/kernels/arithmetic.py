"""The rules of the operations that compute: elementwise ones, reductions and products. They follow XLA's semantics."""

import functools
import math
from collections.abc import Callable

import numpy as np
from jax import lax

from jaxrisk.compilation.kernels import elementary, passes
from jaxrisk.compilation.kernels.arrays import (
    Nodes,
    Operation,
    array_of,
    axis_of,
    is_long,
    map_nodes,
    node_of_length,
    pick,
)
from jaxrisk.compilation.kernels.graph import (
    BOOL,
    COMPARISONS,
    Node,
    UnsupportedError,
    apply,
    bitcast,
    call,
    convert,
    maximum,
    minimum,
    select,
)

_HIGHEST_POLYGAMMA = 4


def _divide_integers(op: str, x: Node, y: Node) -> Node:
    """The quotient towards zero, or the remainder. A processor traps at y = 0, and at the least integer over −1."""
    by_minus_one = y.equals(-1) if y.dtype.kind == "i" else y.graph.constant(False, BOOL)
    safe_divisor = select(y.equals(0) | by_minus_one, 1, y)
    result = apply(op, x, safe_divisor)
    # As in XLA, x % 0 is x, and x / 0 has all bits set.
    if op == "rem":
        return select(y.equals(0), x, result)
    return select(y.equals(0), ~y.like(0), select(by_minus_one, -result, result))


def _divide(x: Node, y: Node) -> Node:
    return x / y if x.dtype.kind == "f" else _divide_integers("div", x, y)


def _remainder(x: Node, y: Node) -> Node:
    return call("fmod", x, y) if x.dtype.kind == "f" else _divide_integers("rem", x, y)


def _shift(op: str, kind: str, x: Node, count: Node) -> Node:
    """A shift of x, read as this `kind` of integer. A count beyond its width shifts everything out."""
    bits = 8 * x.dtype.itemsize
    unsigned = np.dtype(f"u{x.dtype.itemsize}")
    dtype = np.dtype(f"{kind}{x.dtype.itemsize}")
    in_range = bitcast(count, unsigned) < bits
    operand = bitcast(x, dtype)
    safe_count = select(in_range, bitcast(count, dtype), bits - 1)
    shifted = bitcast(apply(op, operand, safe_count), x.dtype)
    return shifted if kind == "i" else select(in_range, shifted, 0)


def _integer_power(x: Node, power: int) -> Node:
    """Exponentiation by repeated squaring."""
    if power < 0:
        return 1 / _integer_power(x, -power)
    if power == 0:
        return x.like(1)
    half = _integer_power(x * x, power // 2)
    return x * half if power % 2 else half


def _power(x: Node, y: Node) -> Node:
    """Vectorised in a pass, where it is needed for every entry; elsewhere the C library's."""
    y = convert(y, x.dtype)
    if x.graph.is_in_pass(x) or x.graph.is_in_pass(y):
        return elementary.power(x, y)
    return call("pow", x, y)


def _horner(x: Node, *coefficients: Node) -> Node:
    """Σ coefficients[k]·xᵏ by Horner's rule."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = elementary.fma(total, x, coefficient) if x.dtype.kind == "f" else total * x + coefficient
    return total


def _sign(x: Node) -> Node:
    return select(x > 0, 1, x if x.dtype.kind == "u" else select(x < 0, -1, x))


def _next_after(x: Node, towards: Node) -> Node:
    """Read as integers, the bits of neighbouring floats differ by one, and grow with the distance from zero."""
    bits = bitcast(x, np.dtype(f"i{x.dtype.itemsize}"))
    least = bitcast(bits.like(1), x.dtype)
    away_from_zero = (x < towards).equals(x > 0)
    moved = bitcast(select(away_from_zero, bits + 1, bits - 1), x.dtype)
    moved = select(x.equals(0), select(towards > 0, least, -least), moved)
    return select((x < towards) | (x > towards), moved, select(x.equals(x), towards, x))


def _polygamma(order: Node, x: Node) -> Node:
    if order.whole_number is None or order.value not in range(_HIGHEST_POLYGAMMA + 1):
        raise UnsupportedError("polygamma of a high or varying order")
    return elementary.polygamma(order.whole_number, x)


def _select_n(which: Node, *cases: Node) -> Node:
    if which.dtype == BOOL:
        return select(which, cases[-1], cases[0])
    return pick(cases, which).item()


def log(x: Node) -> Node:
    return call("log", x, x - 1)


ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{name: functools.partial(apply, name) for name in ("add", "sub", "neg", "and", "or", "xor", *COMPARISONS)},
    **{name: functools.partial(apply, name) for name in ("sqrt", "floor", "ceil")},
    **{name: functools.partial(call, name) for name in ("exp", "expm1", *elementary.FROM_C_LIBRARY) if name != "fmod"},
    "add_any": Node.__add__,
    "mul": Node.__mul__,
    "not": Node.__invert__,
    "abs": abs,
    "div": _divide,
    "rem": _remainder,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "sign": _sign,
    "nextafter": _next_after,
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / apply("sqrt", x),
    "pow": _power,
    "log": log,
    "log1p": lambda x: select(x.equals(0), x, call("log", 1 + x, x)),
    "logistic": lambda x: 1 / (1 + call("exp", -x)),
    "digamma": functools.partial(elementary.polygamma, 0),
    "polygamma": _polygamma,
    "is_finite": lambda x: abs(x) < math.inf,
    "shift_left": functools.partial(_shift, "shl", "u"),
    "shift_right_logical": functools.partial(_shift, "shr", "u"),
    "shift_right_arithmetic": functools.partial(_shift, "shr", "i"),
    "select_n": _select_n,
    # From JAX 0.12 on.
    "fma": elementary.fma,
    "fmuladd": elementary.fma,
    "polynomial": _horner,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
}


def _elementwise(fn: Callable[..., Node], op: Operation) -> Nodes:
    return map_nodes(fn, *op.operands)


def _bitcast(op: Operation) -> Nodes:
    if len(op.shape) != len(op.operand_shape()):
        raise UnsupportedError("a bitcast to another size")
    return map_nodes(lambda x: bitcast(x, op.dtype), op.operands[0])


def _round(op: Operation) -> Nodes:
    to_even = op.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return map_nodes(functools.partial(apply, "roundeven" if to_even else "round"), op.operands[0])


def _reduced(kind: str, x: Nodes, axis: int, length: int, op: Operation) -> Nodes:
    """The reduction over one axis, whose `length` is as JAX has it."""
    if is_long(length):
        return map_nodes(lambda entry: passes.reduce(kind, entry, axis_of(length)), x.squeeze(axis))
    reduction = passes.REDUCTIONS[kind]
    if length == 0:
        return np.full(np.delete(x.shape, axis), op.graph.constant(reduction.start(op.dtype)[0], op.dtype))
    return np.asarray(np.frompyfunc(reduction.join, 2, 1).reduce(x, axis), object)


def _reduce(kind: str, op: Operation) -> Nodes:
    x = op.operands[0]
    for axis in sorted(op.params["axes"], reverse=True):
        x = _reduced(kind, x, axis, op.operand_shape()[axis], op)
    return x


def _accumulate(kind: str, op: Operation) -> Nodes:
    axis = op.params["axis"]
    flipped = (axis,) if op.params["reverse"] else ()
    op.refuse_long([axis])
    join = np.frompyfunc(passes.REDUCTIONS[kind].join, 2, 1)
    return np.flip(join.accumulate(np.flip(op.operands[0], flipped), axis), flipped)


def _index_of_extreme(comparison: str, op: Operation) -> Nodes:
    """The first of the best entries; or the first NaN."""
    op.refuse_long(op.params["axes"])

    def index_in(line: Nodes) -> Node:
        best = line[0]
        index = op.graph.constant(0, op.dtype)
        for i, x in enumerate(line[1:], 1):
            beats_best = apply(comparison, x, best)
            is_first_nan = x.differs(x) & best.equals(best)
            better = beats_best | is_first_nan
            best = select(better, x, best)
            index = select(better, i, index)
        return index

    lines = np.moveaxis(op.operands[0], op.params["axes"][0], -1)
    return array_of(map(index_in, lines.reshape(-1, lines.shape[-1])), op.shape)


def _dot_general(op: Operation) -> Nodes:
    """Both operands are laid out as (batch, the left's axes, the right's, contracted), multiplied and summed."""
    contracted, batch = op.params["dimension_numbers"]
    if op.dtype == BOOL:
        raise UnsupportedError("a product of boolean matrices")
    free = [[a for a in range(x.ndim) if a not in (*contracted[i], *batch[i])] for i, x in enumerate(op.operands)]
    factors = []
    for i, x in enumerate(op.operands):
        x = map_nodes(lambda entry: convert(entry, op.dtype), x).transpose([*batch[i], *free[i], *contracted[i]])
        # Insert axes of length one where the other operand has its free axes.
        first = len(batch[i]) + (len(free[0]) if i == 0 else 0)
        other_axes = tuple(range(first, first + len(free[1 - i])))
        factors.append(np.expand_dims(x, other_axes))
    product = map_nodes(Node.__mul__, *factors)
    for axis in reversed(contracted[0]):
        product = _reduced("sum", product, product.ndim - 1, op.operand_shape()[axis], op)
    return product


def _row_count(op: Operation) -> Nodes:
    return np.asarray(convert(node_of_length(op.graph, op.params["dim"]), op.dtype), object)


RULES: dict[str, Callable[[Operation], Nodes]] = {
    **{name: functools.partial(_elementwise, fn) for name, fn in ELEMENTWISE.items()},
    **{f"reduce_{kind}": functools.partial(_reduce, kind) for kind in ("sum", "prod", "max", "min", "and", "or")},
    **{f"cum{kind}": functools.partial(_accumulate, kind) for kind in ("sum", "prod", "max", "min")},
    "integer_pow": lambda op: map_nodes(lambda x: _integer_power(x, op.params["y"]), op.operands[0]),
    "convert_element_type": lambda op: map_nodes(lambda x: convert(x, op.dtype), op.operands[0]),
    "bitcast_convert_type": _bitcast,
    "round": _round,
    "argmax": functools.partial(_index_of_extreme, "gt"),
    "argmin": functools.partial(_index_of_extreme, "lt"),
    "dot_general": _dot_general,
    "dim_as_value": _row_count,
}
