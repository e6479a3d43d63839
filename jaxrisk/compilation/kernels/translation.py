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
    aval_of,
    checked_dtype,
    is_rows,
    map_nodes,
    node_shape,
    pick,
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
# The `formulas` that a kernel replaces by one of its `elementary` functions.
_ELEMENTARY_FORMULAS = {"_log_on_any_platform": "log", "_log_native": "log", "log1p_square": "log1p_square"}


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
            return _constant(graph, atom.val, aval_of(atom))
        return values[atom] if atom in values else _constant(graph, constants[atom], aval_of(atom))

    for equation in _needed(jaxpr):
        rule = RULES.get(equation.primitive.name)
        if rule is None or equation.effects:
            raise UnsupportedError(f"the operation {equation.primitive.name}")
        for var in equation.outvars:
            if not arrays.is_key(aval_of(var).dtype):
                checked_dtype(aval_of(var).dtype)
        if graph.scanned and _has_axis((*equation.invars, *equation.outvars), graph.scanned):
            raise UnsupportedError(_STEP_HAS_AXIS)
        shapes = [node_shape(aval_of(var).shape) for var in equation.outvars]
        returned = rule(Operation(graph, equation, list(map(read, equation.invars))))
        results = returned if equation.primitive.multiple_results else [returned]
        for var, shape, nodes in zip(equation.outvars, shapes, results, strict=True):
            nodes = np.asarray(nodes, object)
            values[var] = nodes if nodes.shape == shape else np.broadcast_to(nodes, shape)
    return list(map(read, jaxpr.outvars))


def _has_rows(atom: Var | Literal) -> bool:
    return any(map(is_rows, aval_of(atom).shape))


def _has_axis(atoms: Sequence[Var | Literal], axes: list[int | None]) -> bool:
    """Whether any has one of these long axes."""
    return any(arrays.axis_of(length) in axes for atom in atoms for length in aval_of(atom).shape)


def _needed(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """Dead code elimination: the equations that have an effect, or on which a result depends."""
    used = {atom for atom in jaxpr.outvars if isinstance(atom, Var)}
    kept = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not used.isdisjoint(equation.outvars):
            used.update(atom for atom in equation.invars if isinstance(atom, Var))
            kept.append(equation)
    return kept[::-1]


def _inline(param: str, op: Operation) -> list[Nodes]:
    return evaluate(op.graph, op.params[param], op.operands)


def _jit(op: Operation) -> list[Nodes]:
    """A jitted function is inlined, unless `kernel_mode.with_own_rule` has given it one of the names below."""
    name = op.params["name"]
    has_rows_first = all(any(map(is_rows, aval_of(var).shape[:1])) for var in op.equation.invars)
    sums_rows = has_rows_first and not any(map(_has_rows, op.equation.outvars))
    if name == "jaxrisk.sum_of_logs" and arrays.long_axis(op.operand_shape()) == 0:
        axis = arrays.axis_of(op.operand_shape()[0])
        return [map_nodes(lambda x: passes.reduce("sum_of_logs", x, axis), op.operands[0][0, ...])]
    if name == "jaxrisk.threefry_once":
        return draws.threefry(op)
    if name == "jaxrisk.regrouped_sums" and sums_rows:
        sums = iter(regrouping.sums([node for terms in op.operands for node in terms.flat]))
        return [array_of((next(sums) for _ in terms.flat), terms.shape[1:]) for terms in op.operands]
    return _inline("jaxpr", op)


def _formula(op: Operation) -> Nodes:
    name, order = op.params["name"], op.params["order"]
    elementary_name = _ELEMENTARY_FORMULAS.get(name.rpartition(".")[2])
    if order == 0 and elementary_name:
        return map_nodes(functools.partial(call, elementary_name), *op.operands)
    jaxpr = formulas.jaxpr_of(name, order, len(op.operands), op.dtype)

    def of_entry(*args: Node) -> Node:
        return evaluate(op.graph, jaxpr, [np.asarray(x, object) for x in args])[0].item()

    return map_nodes(of_entry, *op.operands)


def _platform_index(op: Operation) -> Nodes:
    index = next(i for i, names in enumerate(op.params["platforms"]) if names is None or "cpu" in names)
    return np.asarray(op.graph.constant(index, op.dtype), object)


def _cond(op: Operation) -> list[Nodes]:
    """If-conversion: the lanes of a vector may take different branches, so all are worked out, and one is selected."""
    index = op.operands[0].item()
    branches = op.params["branches"]
    last = len(branches) - 1
    if index.whole_number is not None:
        return evaluate(op.graph, branches[min(max(index.whole_number, 0), last)], op.operands[1:])
    results = []
    for i, branch in enumerate(branches):
        # An index out of range takes the first or the last branch.
        is_taken = ((index >= i) | (i == 0)) & ((index <= i) | (i == last))
        with op.graph.only_if(is_taken):
            results.append(evaluate(op.graph, branch, op.operands[1:]))
    return [pick(choices, index) for choices in zip(*results, strict=True)]


def _flat(parts: list[Nodes]) -> list[Node]:
    return [node for nodes in parts for node in nodes.flat]


def _shaped_like(parts: list[Nodes], nodes: list[Node]) -> list[Nodes]:
    remaining = iter(nodes)
    return [array_of((next(remaining) for _ in part.flat), part.shape) for part in parts]


# From a loop's constant operands and its state: whether to go on, and the next state.
Iteration = Callable[[list[Nodes], list[Nodes]], tuple[Node, list[Nodes]]]


def _loop(
    op: Operation, fixed: list[Nodes], first: list[Nodes], shapes: list[arrays.Shape], iteration: Iteration
) -> list[Nodes]:
    """The last state of a loop that starts from the state `first`, whose `shapes` are as JAX has them.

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
    if not is_by_row:
        fixed = [map_nodes(passes.materialised, x) for x in fixed]
    test, following = iteration(fixed, shaped(loop.state))
    results = loop.close(test, _flat(following))
    if is_inside_another:
        return shaped(results)
    # A part of the state without rows, such as a counter, ends the same in every row.
    return [x if keeps else map_nodes(passes.first_row, x) for x, keeps in zip(shaped(results), has_rows, strict=True)]


def _while(op: Operation) -> list[Nodes]:
    # The operands are the test's constants, the body's constants and the state.
    n_test_constants = op.params["cond_nconsts"]
    n_constants = n_test_constants + op.params["body_nconsts"]

    def iteration(fixed: list[Nodes], state: list[Nodes]) -> tuple[Node, list[Nodes]]:
        (going,) = evaluate(op.graph, op.params["cond_jaxpr"], fixed[:n_test_constants] + state)
        test = functools.reduce(Node.__or__, going.flat) & op.graph.is_reached
        with op.graph.only_if(test):
            following = evaluate(op.graph, op.params["body_jaxpr"], fixed[n_test_constants:] + state)
        if going.size > 1:  # `vmap` has made several loops of it, and one that has ended keeps its state
            for i, old in enumerate(state):
                going_by_entry = np.expand_dims(going, tuple(range(going.ndim, old.ndim)))
                following[i] = map_nodes(select, going_by_entry, following[i], old)
        return test, following

    shapes = [aval_of(var).shape for var in op.equation.outvars]
    return _loop(op, op.operands[:n_constants], op.operands[n_constants:], shapes, iteration)


def _recurrence(op: Operation, fixed: list[Nodes], first: list[Nodes], inputs: list[Nodes]) -> list[Nodes]:
    """A scan along the rows or another long axis."""
    graph = op.graph
    axis = arrays.axis_of(op.params["length"])
    needed = _flat(first + fixed + inputs)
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
        arrays.require_unrolled(aval_of(var).shape)
    recurrence = Recurrence(graph, axis, _flat(first), [graph.is_reached, *needed])
    operands = fixed + _shaped_like(first, recurrence.state) + [x[0, ...] for x in inputs]
    graph.scanned.append(axis)
    results = evaluate(graph, op.params["jaxpr"], operands)
    graph.scanned.pop()
    recurrence.following = _flat(results[: len(first)])
    results = [map_nodes(recurrence.seen_outside, x) for x in results]
    following, outputs = results[: len(first)], results[len(first) :]
    at_the_end = functools.partial(passes.reduce, "last", length=axis)
    return [map_nodes(at_the_end, x) for x in following] + [x[None] for x in outputs]


def _scan(op: Operation) -> list[Nodes]:
    """A scan along a long axis becomes a `Recurrence`, one of many steps and no outputs a `Loop`. Others unroll."""
    params = op.params
    length = params["length"]
    if "num_consts" in params:
        n_constants, n_carried = params["num_consts"], params["num_carry"]
    else:  # from JAX 0.12 on
        n_constants, n_carried = map(len, params["ft_in"].unpack()[:2])
    fixed = op.operands[:n_constants]
    state = op.operands[n_constants : n_constants + n_carried]
    inputs = op.operands[n_constants + n_carried :]
    has_outputs = len(op.equation.outvars) > n_carried
    is_counter = not inputs and not has_outputs
    if is_rows(length) or (isinstance(length, int) and arrays.is_long(length) and not is_counter):
        return _recurrence(op, fixed, state, inputs)
    if not isinstance(length, int) or length == 0:
        raise UnsupportedError(f"a scan of the length {length}")

    def iteration(fixed: list[Nodes], state: list[Nodes]) -> tuple[Node, list[Nodes]]:
        """The first part of this state counts the steps that are done."""
        done = state[0].item()
        step_inputs = [pick(x, length - 1 - done if params["reverse"] else done) for x in inputs]
        test = done < length
        counter = np.asarray(done + 1, object)
        return test, [counter, *evaluate(op.graph, params["jaxpr"], fixed + state[1:] + step_inputs)]

    if length > _MOST_UNROLLED_STEPS and not has_outputs:
        shapes = [(), *(aval_of(var).shape for var in op.equation.outvars)]
        zero = np.asarray(op.graph.constant(0, INT64), object)
        return _loop(op, fixed, [zero, *state], shapes, iteration)[1:]
    outputs = {}
    order = reversed(range(length)) if params["reverse"] else range(length)
    for i in order:
        results = evaluate(op.graph, params["jaxpr"], fixed + state + [x[i, ...] for x in inputs])
        state, outputs[i] = results[:n_carried], results[n_carried:]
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
    "optimization_barrier": lambda op: [map_nodes(passes.materialised, x) for x in op.operands],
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
    """A function as a graph, which is reached through the nodes of these cells."""

    inputs: list[Cell]
    outputs: list[Cell]


def _input(graph: Graph, number: int, place: tuple[int, ...], aval: jax.core.ShapedArray) -> tuple[Cell, Node]:
    """The cell of one entry of an argument, and the node of its current value."""
    dtype = checked_dtype(aval.dtype)
    axis = arrays.long_axis(aval.shape)
    if axis is None:
        node = graph.node("input", passes.in_memory(dtype), (), (number, place))
        return Cell(number, place, is_long=False, node=node), convert(node, dtype)
    node = graph.node("input_array", passes.in_memory(dtype), (), (number, place))
    value = passes.load(node, arrays.axis_of(aval.shape[axis]))
    return Cell(number, place, is_long=True, node=node), convert(value, dtype)


def _output(node: Node, number: int, place: tuple[int, ...], aval: jax.core.ShapedArray) -> Cell:
    dtype = checked_dtype(aval.dtype)
    axis = arrays.long_axis(aval.shape)
    if axis is None:
        return Cell(number, place, is_long=False, node=convert(node, passes.in_memory(dtype)))
    return Cell(number, place, is_long=True, node=passes.store(node, arrays.axis_of(aval.shape[axis])))


def translate(jaxpr: ClosedJaxpr) -> Translation:
    """Raises `UnsupportedError` if the jaxpr cannot become a kernel."""
    arrays.require_storable([aval.shape for aval in (*jaxpr.in_avals, *jaxpr.out_avals)])
    graph = Graph()
    inputs = []
    operands = []
    for number, aval in enumerate(jaxpr.in_avals):
        pairs = [_input(graph, number, place, aval) for place in np.ndindex(node_shape(aval.shape))]
        inputs += [cell for cell, _ in pairs]
        operands.append(array_of((value for _, value in pairs), aval.shape))
    results = evaluate(graph, jaxpr, operands)
    outputs = []
    for number, (aval, result) in enumerate(zip(jaxpr.out_avals, results, strict=True)):
        outputs += [_output(node, number, place, aval) for place, node in np.ndenumerate(result)]
    return Translation(inputs, outputs)
