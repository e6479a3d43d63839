"""How often the loops and branches that depend on data are taken, from a run of the same program on the CPU.

Each `while` and `cond` of a jaxpr is given a numbered scope. The number reaches the compiled text as part of a name.
"""

import collections
import functools
import re
from collections.abc import Iterator, Sequence

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

# By an operation's number, how often each of its parts has run: a loop's condition and body, or the branches.
Visits = dict[int, collections.Counter[int]]
_NUMBER = re.compile(r"flow(\d+)")
_CALLS = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr", "custom_vmap_call": "call"}


def number_in(name: str) -> int | None:
    """That of the innermost operation."""
    numbers = _NUMBER.findall(name)
    return int(numbers[-1]) if numbers else None


def _flow_in(equations: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    for equation in equations:
        if equation.primitive.name in ("while", "cond"):
            yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _flow_in(inner.eqns)


def give_numbers(program: ClosedJaxpr) -> None:
    """In place. They follow the order in the program, whatever the sizes of its arrays."""
    for number, equation in enumerate(_flow_in(program.eqns)):
        names = equation.source_info.name_stack
        equation.source_info = equation.source_info.replace(name_stack=names.extend(f"flow{number}"))


def _counting(program: ClosedJaxpr, visits: Visits, part: tuple[int, int] | None = None) -> ClosedJaxpr:
    """The same program, which notes in `visits` each run of its parts, and of itself if it is such a `part`."""

    def run(*args: Array) -> list[Array]:
        if part is not None:
            jax.debug.callback(functools.partial(visits[part[0]].update, [part[1]]))
        return _evaluate(program, visits, args)

    return jax.make_jaxpr(run)(*program.in_avals)


def _evaluate(program: ClosedJaxpr, visits: Visits, args: Sequence[Array]) -> list[Array]:
    jaxpr = program.jaxpr
    values: dict[Var, Array] = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *args], strict=True))

    def read(atoms: Sequence[Var | Literal]) -> list[Array]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _apply(equation, visits, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def _apply(equation: JaxprEqn, visits: Visits, args: list[Array]) -> list[Array]:
    name, params = equation.primitive.name, dict(equation.params)
    number = number_in(str(equation.source_info.name_stack))
    if name in _CALLS:
        return _evaluate(params[_CALLS[name]], visits, args)
    if name == "while":
        params["cond_jaxpr"] = _counting(params["cond_jaxpr"], visits)
        params["body_jaxpr"] = _counting(params["body_jaxpr"], visits, (number, 1))
        jax.debug.callback(functools.partial(visits[number].update, [0]))
    elif name == "cond":
        params["branches"] = tuple(_counting(each, visits, (number, i)) for i, each in enumerate(params["branches"]))
    elif name in ("scan", "jit"):
        params["jaxpr"] = _counting(params["jaxpr"], visits)
    if name == "scan":
        params["unroll"] = 1  # or a CPU compiles for minutes
    results = equation.primitive.bind(*args, **equation.primitive.get_bind_params(params))
    return results if equation.primitive.multiple_results else [results]


def run_counting(program: ClosedJaxpr, visits: Visits, args: Sequence[Array]) -> list[Array]:
    """The results of a program that has its numbers. For a loop, part 0 counts its starts and part 1 its turns."""
    results = jax.block_until_ready(jax.jit(lambda *args: _evaluate(program, visits, args))(*args))
    jax.effects_barrier()
    return results
