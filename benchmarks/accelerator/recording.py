"""Making a public call as if on an H100: each of its programs is traced and compiled for one, and run on the CPU."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import TypedDict
from unittest import mock

import jax
import numpy as np

from benchmarks.accelerator import counts, h100, turns
from jaxrisk.compilation.programs import Program
from jaxrisk.core import platform
from jaxrisk.core.contexts import inside_transformation
from jaxrisk.core.types import PyTree
from jaxrisk.execution import chunks

_PLAIN_CALL = Program.__call__


class Figures(TypedDict):
    """Sums over all runs of all programs of a call; but `temp_bytes` is that of the largest."""

    launches: int
    submissions: int
    host_syncs: int
    temp_bytes: int
    output_bytes: int
    moved_bytes: int


class StandIn:
    """What jaxrisk gets in place of a compiled program. With the visits of a smaller run, it only gives zeros."""

    def __init__(self, program: Program, args: PyTree, rehearsed: dict[str, turns.Visits]) -> None:
        traced = program.trace(*args)
        self.name, self.out_info, self.runs = traced.fun_name, traced.out_info, 0
        self._program, self._jaxpr, self._is_rehearsed = program, traced.jaxpr, self.name in rehearsed
        self.visits = rehearsed.get(self.name, collections.defaultdict(collections.Counter))
        turns.give_numbers(self._jaxpr)
        self.compiled, self.graphs = h100.compiled(self._jaxpr, program.compiler_options)
        self.memory_analysis, self.computations = self.compiled.memory_analysis, counts.parse(self.compiled.as_text())

    def __call__(self, *args: PyTree) -> PyTree:
        self.runs += 1
        if self._is_rehearsed:
            return jax.tree.map(lambda result: np.zeros(result.shape, result.dtype), self.out_info)
        if not counts.depend_on_data(self.computations):  # a CPU compiles its own variants far sooner
            with platform.using("cpu"):
                return _PLAIN_CALL(self._program, *args)
        results = turns.run_counting(self._jaxpr, self.visits, jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.out_info), results)


@contextlib.contextmanager
def recording(rehearsed: list[StandIn] | None = None) -> Iterator[list[StandIn]]:
    """Gives the programs that are made meanwhile. Those of a `rehearsed` call lend their turns to their namesakes."""
    made: list[StandIn] = []
    visits = {program.name: program.visits for program in rehearsed or ()}
    by_program: dict[Program, StandIn] = {}

    def stand_in(program: Program, *args: PyTree) -> StandIn:
        if program not in by_program:
            by_program[program] = StandIn(program, args, visits)
            made.append(by_program[program])
        return by_program[program]

    def call(program: Program, *args: PyTree) -> PyTree:
        return _PLAIN_CALL(program, *args) if inside_transformation() else stand_in(program, *args)(*args)

    def begin(program: Program, *args: PyTree) -> Callable[[], StandIn]:
        return functools.partial(lambda ready: ready, stand_in(program, *args))

    with (
        mock.patch.object(platform, "name_of", lambda device: "gpu"),
        mock.patch.object(chunks, "device_memory_bytes", return_value=h100.USABLE_BYTES),
        mock.patch.multiple(Program, __call__=call, begin=begin),
    ):
        yield made


def figures_of(programs: list[StandIn]) -> Figures:
    used = [program for program in programs if program.runs]
    total = sum(each.runs * counts.counts(each.computations, each.visits, each.graphs) for each in used)
    launches, submissions, waits, moved = map(round, total)
    return Figures(
        launches=launches,
        submissions=submissions,
        host_syncs=waits,
        temp_bytes=max(each.memory_analysis().temp_size_in_bytes for each in used),
        output_bytes=sum(each.runs * each.memory_analysis().output_size_in_bytes for each in used),
        moved_bytes=moved,
    )
