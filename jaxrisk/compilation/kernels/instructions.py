"""LLVM's instructions for the elementwise nodes, and for the elementary functions that are made of them."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from jaxrisk.compilation.kernels import elementary
from jaxrisk.compilation.kernels.assembly import Function, Value, literal, llvm_type
from jaxrisk.compilation.kernels.graph import BOOL, COMPARISONS, FLOAT64, Graph, Node, reachable

C_PREFIX = "jaxrisk_"  # of the names by which a kernel calls the C library
_INTRINSICS = ("fabs", "sqrt", "floor", "ceil", "round", "roundeven", "fma")


def _converted(code: Function, x: Value, dtype: np.dtype) -> Value:
    kinds = x.dtype.kind + dtype.kind
    grows = dtype.itemsize > x.dtype.itemsize or x.dtype == BOOL
    if kinds in ("fi", "fu"):  # saturating, as XLA's conversion is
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
    return code.let(f"{op} {x} to {llvm_type(dtype, x.width)}", dtype, x.width)


def _suffix(dtype: np.dtype, width: int) -> str:
    """A type as it stands in the name of an intrinsic."""
    kind = "f" if dtype.kind == "f" else "i"
    scalar = f"{kind}{8 * dtype.itemsize}"
    return f"v{width}{scalar}" if width > 1 else scalar


def instruction(code: Function, node: Node, args: list[Value], fused: bool) -> Value:
    """An elementwise node, on operands of one width. If `fused`, LLVM may round a product and a sum as one."""
    op = node.op
    x = args[0]
    is_float = x.dtype.kind == "f"
    sign = "s" if x.dtype.kind == "i" else "u"
    if op == "copy":
        return x
    if op == "select":
        return code.select(*args)
    if op == "convert":
        return _converted(code, x, node.dtype)
    if op == "bitcast":
        return code.let(f"bitcast {x} to {llvm_type(node.dtype, x.width)}", node.dtype, x.width)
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
    returned = fn(*parameters)
    results = returned if isinstance(returned, list) else [returned]
    return parameters, reachable(results), results


def inline(code: Function, fn: Callable[..., Node | list[Node]], args: Sequence[Value]) -> list[Value]:
    """Write the instructions of `fn`, a function of nodes, for these values as its arguments."""
    parameters, nodes, results = _template(fn, tuple(arg.dtype for arg in args))
    values = dict(zip(parameters, args, strict=True))
    for node in nodes:
        if node.value is not None:
            values[node] = repeated(node.value, args[0].width)
        elif node not in values:
            values[node] = instruction(code, node, [values[arg] for arg in node.args], fused=False)
    return [values[result] for result in results]


def repeated(number: np.generic, width: int) -> Value:
    return literal(*[number] * width)


def _c_function(code: Function, name: str, *args: Value) -> Value:
    """A function of the C library, called for one lane at a time, in float64."""

    def lanes_in_float64(x: Value) -> list[Value]:
        return code.lanes(x if x.dtype == FLOAT64 else _converted(code, x, FLOAT64))

    by_lane = zip(*map(lanes_in_float64, args), strict=True)
    result = code.vector([code.call(C_PREFIX + name, lane, FLOAT64) for lane in by_lane])
    return result if args[0].dtype == FLOAT64 else _converted(code, result, args[0].dtype)


def elementary_in_line(code: Function, name: str, args: Sequence[Value]) -> Value:
    if name in elementary.FUNCTIONS:
        return inline(code, elementary.FUNCTIONS[name], args)[0]
    return _c_function(code, name, *args)


def elementary_by_call(code: Function, name: str, args: Sequence[Value]) -> Value:
    """A call of an elementary function that the module holds once."""
    x = args[0]
    symbol = f"elementary.{name}.{_suffix(x.dtype, x.width)}"
    if symbol not in code.declarations:
        parameters = [Value(f"%x{i}", arg.dtype, arg.width) for i, arg in enumerate(args)]
        callee = Function(f"internal {x.type} @{symbol}({', '.join(map(str, parameters))})", code.declarations)
        callee.do(f"ret {elementary_in_line(callee, name, parameters)}")
        code.declarations[symbol] = callee.text()
    return code.call(symbol, args, x.dtype, x.width)
