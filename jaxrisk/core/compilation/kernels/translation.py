"""From a jaxpr to the expression graph: an interpreter whose values are arrays of nodes, and its control flow."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxrisk.core.compilation import formulas
from jaxrisk.core.compilation.kernels import arithmetic, arrays, indexing, passes, regrouping
from jaxrisk.core.compilation.kernels.arrays import (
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
from jaxrisk.core.compilation.kernels.graph import (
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
            checked_dtype(type_of(var).dtype)
        if graph.is_in_recurrence and any(map(_has_rows, (*equation.invars, *equation.outvars))):
            raise UnsupportedError("a scan along the rows whose step has rows")
        shapes = [held(type_of(var).shape) for var in equation.outvars]
        found = rule(Operation(graph, equation, list(map(read, equation.invars))))
        results = found if equation.primitive.multiple_results else [found]
        for var, shape, nodes in zip(equation.outvars, shapes, results, strict=True):
            nodes = np.asarray(nodes, object)
            values[var] = nodes if nodes.shape == shape else np.broadcast_to(nodes, shape)
    return list(map(read, jaxpr.outvars))


def _has_rows(atom: Var | Literal) -> bool:
    return any(map(is_rows, type_of(atom).shape))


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
    if name == "_sum_of_logs" and sums_rows:
        return [each(functools.partial(passes.reduce, "sum_of_logs"), op.operands[0][0, ...])]
    if name == "regrouped_sums" and sums_rows:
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
    is_inside_another = op.graph.is_in_recurrence or any(node.varies_with & op.graph.loops_in_rows for node in needed)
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


def _scan_along_rows(op: Operation, fixed: list[Nodes], first: list[Nodes], inputs: list[Nodes]) -> list[Nodes]:
    graph, needed = op.graph, [op.graph.is_reached, *_flat(first + fixed + inputs)]
    if op.params["reverse"] or any(map(_has_rows, op.equation.invars[: len(fixed + first)])):
        raise UnsupportedError("a scan along the rows that goes backwards, or whose step has rows")
    if any(node.varies_with & graph.loops_in_rows or graph.varies_with_axis(node) for node in needed):
        raise UnsupportedError("a scan along the rows for each entry of a long axis")
    for var in op.equation.outvars[: len(first)]:
        arrays.require_unrolled(type_of(var).shape)
    recurrence = Recurrence(graph, _flat(first), needed)
    operands = fixed + _shaped_like(first, recurrence.state) + [x[0, ...] for x in inputs]
    graph.is_in_recurrence = True
    results = evaluate(graph, op.params["jaxpr"], operands)
    graph.is_in_recurrence = False
    following, outputs = results[: len(first)], results[len(first) :]
    recurrence.following = _flat(following)
    in_last_row = functools.partial(passes.entry_at, None, passes.row_count(graph) - 1)
    return [each(in_last_row, x) for x in following] + [x[None] for x in outputs]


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
    if is_rows(length):
        return _scan_along_rows(op, fixed, state, inputs)
    is_counter = not inputs and len(op.equation.outvars) == carried
    if not isinstance(length, int) or length == 0 or (arrays.is_long(length) and not is_counter):
        raise UnsupportedError("scan along a long axis, or an empty one")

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
    "jit": _jit,
    "closed_call": functools.partial(_inline, "call_jaxpr"),
    "custom_jvp_call": functools.partial(_inline, "call_jaxpr"),
    "custom_vjp_call": functools.partial(_inline, "call_jaxpr"),
    "custom_vmap_call": functools.partial(_inline, "call"),
    "by_platform": functools.partial(_inline, "cpu"),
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
    """One entry of an argument or a result; or, if that has rows, one entry's rows."""

    array: int  # which of the arguments or results
    place: tuple[int, ...]
    is_by_row: bool
    node: Node  # the number, or the array in memory


class Translation(NamedTuple):
    inputs: list[Cell]
    outputs: list[Cell]


def translate(jaxpr: ClosedJaxpr) -> Translation:
    """Raises `UnsupportedError` if the jaxpr cannot become a kernel."""
    graph, inputs, operands, outputs = Graph(), [], [], []
    for aval in (*jaxpr.in_avals, *jaxpr.out_avals):
        arrays.require_unrolled(aval.shape)
    for number, aval in enumerate(jaxpr.in_avals):
        dtype, is_by_row, nodes = checked_dtype(aval.dtype), any(map(is_rows, aval.shape)), []
        for index in np.ndindex(held(aval.shape)):
            node = graph.node("input_array" if is_by_row else "input", passes.in_memory(dtype), (), (number, index))
            inputs.append(Cell(number, index, is_by_row, node))
            nodes.append(convert(passes.load(node) if is_by_row else node, dtype))
        operands.append(array_of(nodes, aval.shape))
    for number, (aval, result) in enumerate(zip(jaxpr.out_avals, evaluate(graph, jaxpr, operands), strict=True)):
        is_by_row = any(map(is_rows, aval.shape))
        for index, node in np.ndenumerate(result):
            kept = passes.store(node) if is_by_row else convert(node, passes.in_memory(node.dtype))
            outputs.append(Cell(number, index, is_by_row, kept))
    return Translation(inputs, outputs)
