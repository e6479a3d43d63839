"""From a jaxpr to the expression graph: an interpreter whose values are arrays of nodes, and its control flow."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxrisk.compilation import formulas
from jaxrisk.compilation.kernels import arithmetic, arrays, draws, indexing, passes, regrouping
from jaxrisk.compilation.kernels.arrays import (
    Nodes,
    Operation,
    array_of,
    checked_dtype,
    each,
    held,
    is_rows,
    pick,
    type_of,
)
from jaxrisk.compilation.kernels.graph import (
    INT64,
    Graph,
    Loop,
    Node,
    Recurrence,
    UnsupportedError,
    call,
    convert,
    select,
)

_MOST_UNROLLED_STEPS = 12  # of a loop of known length; unrolled, its counter is a constant that indexes for free
_STEP_HAS_AXIS = "a scan whose step has an axis as long as the scan"
_OWN_FORMULAS = {"_log_on_any_platform": "log", "_log_native": "log", "log1p_square": "log1p_square"}


def _constant(graph: Graph, value: jax.typing.ArrayLike, aval: jax.core.ShapedArray) -> Nodes:
    if isinstance(value, jax.core.Tracer):
        raise UnsupportedError("a traced value that is no argument")
    with np.errstate(over="ignore"):
        return arrays.constants(graph, np.asarray(value).astype(checked_dtype(aval.dtype)))


def evaluate(graph: Graph, closed: ClosedJaxpr | Jaxpr, operands: list[Nodes]) -> list[Nodes]:
    """The nodes of a jaxpr's results. An operation without a rule matters only if a result needs it."""
    jaxpr = closed.jaxpr if isinstance(closed, ClosedJaxpr) else closed
    values: dict[Var, Nodes] = dict(zip(jaxpr.invars, operands, strict=True))
    constants = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))

    def read(atom: Var | Literal) -> Nodes:
        if isinstance(atom, Literal):
            return _constant(graph, atom.val, type_of(atom))
        return values[atom] if atom in values else _constant(graph, constants[atom], type_of(atom))

    for equation in _needed(jaxpr):
        if (rule := RULES.get(equation.primitive.name)) is None or equation.effects:
            raise UnsupportedError(f"the operation {equation.primitive.name}")
        for var in equation.outvars:
            if not arrays.is_key(type_of(var).dtype):
                checked_dtype(type_of(var).dtype)
        if graph.scanned and _has_axis((*equation.invars, *equation.outvars), graph.scanned):
            raise UnsupportedError(_STEP_HAS_AXIS)
        shapes = [held(type_of(var).shape) for var in equation.outvars]
        found = rule(Operation(graph, equation, list(map(read, equation.invars))))
        results = found if equation.primitive.multiple_results else [found]
        for var, shape, nodes in zip(equation.outvars, shapes, results, strict=True):
            nodes = np.asarray(nodes, object)
            values[var] = nodes if nodes.shape == shape else np.broadcast_to(nodes, shape)
    return list(map(read, jaxpr.outvars))


def _has_rows(atom: Var | Literal) -> bool:
    return any(map(is_rows, type_of(atom).shape))


def _has_axis(atoms: Sequence[Var | Literal], axes: list[int | None]) -> bool:
    """Whether any has one of these long axes."""
    return any(arrays.axis_of(length) in axes for atom in atoms for length in type_of(atom).shape)


def _needed(jaxpr: Jaxpr) -> list[JaxprEqn]:
    used, kept = {atom for atom in jaxpr.outvars if isinstance(atom, Var)}, []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not used.isdisjoint(equation.outvars):
            used.update(atom for atom in equation.invars if isinstance(atom, Var))
            kept.append(equation)
    return kept[::-1]


def _inline(param: str, op: Operation) -> list[Nodes]:
    return evaluate(op.graph, op.params[param], op.operands)


def _jit(op: Operation) -> list[Nodes]:
    name = op.params["name"]
    has_rows_first = all(any(map(is_rows, type_of(var).shape[:1])) for var in op.equation.invars)
    sums_rows = has_rows_first and not any(map(_has_rows, op.equation.outvars))
    if name == "jaxrisk.sum_of_logs" and arrays.long_axis(op.operand_shape()) == 0:
        axis = arrays.axis_of(op.operand_shape()[0])
        return [each(lambda x: passes.reduce("sum_of_logs", x, axis), op.operands[0][0, ...])]
    if name == "jaxrisk.threefry_once":
        return draws.threefry(op)
    if name == "jaxrisk.regrouped_sums" and sums_rows:
        sums = iter(regrouping.sums([node for terms in op.operands for node in terms.flat]))
        return [array_of((next(sums) for _ in terms.flat), terms.shape[1:]) for terms in op.operands]
    return _inline("jaxpr", op)


def _formula(op: Operation) -> Nodes:
    name, order = op.params["name"], op.params["order"]
    if order == 0 and (own := _OWN_FORMULAS.get(name.rpartition(".")[2])):
        return each(functools.partial(call, own), *op.operands)
    jaxpr = formulas.jaxpr_of(name, order, len(op.operands), op.dtype)
    return each(lambda *args: evaluate(op.graph, jaxpr, [np.asarray(x, object) for x in args])[0].item(), *op.operands)


def _platform_index(op: Operation) -> Nodes:
    index = next(i for i, names in enumerate(op.params["platforms"]) if names is None or "cpu" in names)
    return np.asarray(op.graph.constant(index, op.dtype), object)


def _cond(op: Operation) -> list[Nodes]:
    """The lanes of a vector may take different branches, so all are worked out."""
    index, branches = op.operands[0].item(), op.params["branches"]
    if index.whole_number is not None:
        return evaluate(op.graph, branches[min(max(index.whole_number, 0), len(branches) - 1)], op.operands[1:])
    results = []
    for i, branch in enumerate(branches):
        with op.graph.only_if(((index >= i) | (i == 0)) & ((index <= i) | (i == len(branches) - 1))):
            results.append(evaluate(op.graph, branch, op.operands[1:]))
    return [pick(choices, index) for choices in zip(*results, strict=True)]


def _flat(parts: list[Nodes]) -> list[Node]:
    return [node for nodes in parts for node in nodes.flat]


def _shaped_like(parts: list[Nodes], nodes: list[Node]) -> list[Nodes]:
    remaining = iter(nodes)
    return [array_of((next(remaining) for _ in part.flat), part.shape) for part in parts]


Turn = Callable[[list[Nodes], list[Nodes]], tuple[Node, list[Nodes]]]


def _loop(op: Operation, fixed: list[Nodes], first: list[Nodes], shapes: list[arrays.Shape], turn: Turn) -> list[Nodes]:
    """The last state of a loop. `turn(fixed, state)` gives whether to go on, and the next state.

    A loop whose state has rows runs anew in each row, and so does any loop inside it. Any other makes passes over the
    rows, and the arrays that those read are stored before it starts.
    """
    for shape in shapes:
        arrays.require_unrolled(shape)
    has_rows = [any(map(is_rows, shape)) for shape in shapes]
    needed = [op.graph.is_reached, *_flat(first + fixed)]
    is_inside_another = op.graph.is_in_scan_of_rows or any(node.varies_with & op.graph.loops_in_rows for node in needed)
    is_by_row = is_inside_another or any(has_rows)
    loop = Loop(op.graph, _flat(first), is_by_row)
    shaped = functools.partial(_shaped_like, first)
    test, following = turn(fixed if is_by_row else [each(passes.stored, x) for x in fixed], shaped(loop.state))
    results = loop.close(test, _flat(following))
    if is_inside_another:
        return shaped(results)
    # A part of the state without rows, such as a counter, ends the same in every row.
    return [x if keeps else each(passes.first_row, x) for x, keeps in zip(shaped(results), has_rows, strict=True)]


def _while(op: Operation) -> list[Nodes]:
    tested, count = op.params["cond_nconsts"], op.params["cond_nconsts"] + op.params["body_nconsts"]

    def turn(fixed: list[Nodes], state: list[Nodes]) -> tuple[Node, list[Nodes]]:
        (going,) = evaluate(op.graph, op.params["cond_jaxpr"], fixed[:tested] + state)
        test = functools.reduce(Node.__or__, going.flat) & op.graph.is_reached
        with op.graph.only_if(test):
            following = evaluate(op.graph, op.params["body_jaxpr"], fixed[tested:] + state)
        if going.size > 1:  # `vmap` has made several loops of it, and one that has ended keeps its state
            for i, old in enumerate(state):
                following[i] = each(
                    select, np.expand_dims(going, tuple(range(going.ndim, old.ndim))), following[i], old
                )
        return test, following

    shapes = [type_of(var).shape for var in op.equation.outvars]
    return _loop(op, op.operands[:count], op.operands[count:], shapes, turn)


def _recurrence(op: Operation, fixed: list[Nodes], first: list[Nodes], inputs: list[Nodes]) -> list[Nodes]:
    """A scan along the rows or another long axis."""
    graph, axis, needed = op.graph, arrays.axis_of(op.params["length"]), _flat(first + fixed + inputs)
    if op.params["reverse"]:
        raise UnsupportedError("a scan that goes backwards along a long axis")
    if _has_axis(op.equation.invars[: len(fixed + first)], [axis]):
        raise UnsupportedError(_STEP_HAS_AXIS)
    if any(map(_has_rows, op.equation.invars)) != (axis is None):
        raise UnsupportedError("a scan along a long axis in each row")
    is_in_rows = any(node.varies_with & graph.loops_in_rows for node in (graph.is_reached, *needed))
    if (axis is None and is_in_rows) or graph.varies_with_axis(graph.is_reached):
        raise UnsupportedError("a scan along the rows for each entry of a long axis")
    for var in op.equation.outvars[: len(first)]:
        arrays.require_unrolled(type_of(var).shape)
    recurrence = Recurrence(graph, axis, _flat(first), [graph.is_reached, *needed])
    operands = fixed + _shaped_like(first, recurrence.state) + [x[0, ...] for x in inputs]
    graph.scanned.append(axis)
    results = evaluate(graph, op.params["jaxpr"], operands)
    graph.scanned.pop()
    recurrence.following = _flat(results[: len(first)])
    results = [each(recurrence.seen_outside, x) for x in results]
    following, outputs = results[: len(first)], results[len(first) :]
    at_the_end = functools.partial(passes.reduce, "last", length=axis)
    return [each(at_the_end, x) for x in following] + [x[None] for x in outputs]


def _scan(op: Operation) -> list[Nodes]:
    params, length = op.params, op.params["length"]
    if "num_consts" in params:
        constants, carried = params["num_consts"], params["num_carry"]
    else:  # from JAX 0.12 on
        constants, carried = map(len, params["ft_in"].unpack()[:2])
    fixed, state, inputs = (
        op.operands[:constants],
        op.operands[constants:][:carried],
        op.operands[constants + carried :],
    )
    is_counter = not inputs and len(op.equation.outvars) == carried
    if is_rows(length) or (isinstance(length, int) and arrays.is_long(length) and not is_counter):
        return _recurrence(op, fixed, state, inputs)
    if not isinstance(length, int) or length == 0:
        raise UnsupportedError(f"a scan of the length {length}")

    def turn(fixed: list[Nodes], state: list[Nodes]) -> tuple[Node, list[Nodes]]:
        done = state[0].item()
        step = [pick(x, length - 1 - done if params["reverse"] else done) for x in inputs]
        return done < length, [
            np.asarray(done + 1, object),
            *evaluate(op.graph, params["jaxpr"], fixed + state[1:] + step),
        ]

    if length > _MOST_UNROLLED_STEPS and len(op.equation.outvars) == carried:
        shapes = [(), *(type_of(var).shape for var in op.equation.outvars)]
        return _loop(op, fixed, [np.asarray(op.graph.constant(0, INT64), object), *state], shapes, turn)[1:]
    outputs = {}
    for i in reversed(range(length)) if params["reverse"] else range(length):
        results = evaluate(op.graph, params["jaxpr"], fixed + state + [x[i, ...] for x in inputs])
        state, outputs[i] = results[:carried], results[carried:]
    return state + [np.stack(steps) for steps in zip(*(outputs[i] for i in range(length)), strict=True)]


RULES: dict[str, Callable[[Operation], Nodes | list[Nodes]]] = {
    **indexing.RULES,
    **arithmetic.RULES,
    **draws.rules(evaluate),
    "jit": _jit,
    "closed_call": functools.partial(_inline, "call_jaxpr"),
    "custom_jvp_call": functools.partial(_inline, "call_jaxpr"),
    "custom_vjp_call": functools.partial(_inline, "call_jaxpr"),
    "custom_vmap_call": functools.partial(_inline, "call"),
    "formula": _formula,
    "platform_index": _platform_index,
    "stop_gradient": lambda op: op.operands[0],
    "copy": lambda op: op.operands[0],
    "optimization_barrier": lambda op: [each(passes.stored, x) for x in op.operands],
    "cond": _cond,
    "while": _while,
    "scan": _scan,
}


class Cell(NamedTuple):
    """One entry of an argument or a result; or, if that has a long axis, all its entries along that."""

    array: int  # which of the arguments or results
    place: tuple[int, ...]
    is_long: bool
    node: Node  # the number, or the array in memory


class Translation(NamedTuple):
    inputs: list[Cell]
    outputs: list[Cell]


def _input(graph: Graph, number: int, place: tuple[int, ...], aval: jax.core.ShapedArray) -> tuple[Cell, Node]:
    """Its cell, and the node of its current value."""
    dtype, axis = checked_dtype(aval.dtype), arrays.long_axis(aval.shape)
    node = graph.node("input" if axis is None else "input_array", passes.in_memory(dtype), (), (number, place))
    value = node if axis is None else passes.load(node, arrays.axis_of(aval.shape[axis]))
    return Cell(number, place, axis is not None, node), convert(value, dtype)


def _output(node: Node, number: int, place: tuple[int, ...], aval: jax.core.ShapedArray) -> Cell:
    dtype, axis = checked_dtype(aval.dtype), arrays.long_axis(aval.shape)
    if axis is None:
        return Cell(number, place, False, convert(node, passes.in_memory(dtype)))
    return Cell(number, place, True, passes.store(node, arrays.axis_of(aval.shape[axis])))


def translate(jaxpr: ClosedJaxpr) -> Translation:
    """Raises `UnsupportedError` if the jaxpr cannot become a kernel."""
    arrays.require_storable([aval.shape for aval in (*jaxpr.in_avals, *jaxpr.out_avals)])
    graph, inputs, operands, outputs = Graph(), [], [], []
    for number, aval in enumerate(jaxpr.in_avals):
        pairs = [_input(graph, number, place, aval) for place in np.ndindex(held(aval.shape))]
        inputs += [cell for cell, _ in pairs]
        operands.append(array_of((value for _, value in pairs), aval.shape))
    for number, (aval, result) in enumerate(zip(jaxpr.out_avals, evaluate(graph, jaxpr, operands), strict=True)):
        outputs += [_output(node, number, place, aval) for place, node in np.ndenumerate(result)]
    return Translation(inputs, outputs)
