"""Launches, waits of the host and bytes moved, read from the text of a program that XLA has compiled for a GPU.

Each fusion, copy and library call is one launch. It moves its operands and its results, and of an operand that it only
slices, those slices. Caches are ignored. The host waits for each test of a loop of unknown length, and for each branch.
It submits each CUDA graph as a whole, and each launch outside one by itself.
"""

import math
import re
from typing import NamedTuple

import numpy as np

from benchmarks.accelerator.turns import Visits, number_in

_NO_WORK = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "opt-barrier"}
_READS_A_PART, _WRITES_A_PART = {"slice", "dynamic-slice", "gather"}, {"dynamic-update-slice": 1, "scatter": -1}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z0-9-]*)\((.*?)\)(.*)")
_NAME = re.compile(r"%([^\s,]+)")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")


class Instruction(NamedTuple):
    name: str
    size: int  # of its results, in bytes
    operation: str
    operands: list[str]
    attributes: str

    def called(self, role: str) -> str:
        return re.search(rf"{role}=%([^\s,]+)", self.attributes)[1]


Computation = dict[str, Instruction]  # its result is the last


def _bytes_of(types: str) -> int:
    arrays = _ARRAY.findall(types)
    return sum(math.prod(map(int, filter(None, shape.split(",")))) * -(-int(bits or 8) // 8) for bits, shape in arrays)


def parse(text: str) -> dict[str, Computation]:
    """By name; the one where the program starts is "ENTRY"."""
    computations: dict[str, Computation] = {}
    for line in text.splitlines():
        if opening := re.match(r"(ENTRY|%\S+) .*\{$", line):
            current = computations[opening[1].lstrip("%")] = {}
        elif found := _INSTRUCTION.match(line):
            name, types, operation, operands, attributes = found.groups()
            current[name] = Instruction(name, _bytes_of(types), operation, _NAME.findall(operands), attributes)
    return computations


def _read_of(value: Instruction, fused: Computation) -> int:
    total = 0
    for user in (user for user in fused.values() if value.name in user.operands):
        is_source = user.operands[0] == value.name
        if user.operation == "bitcast":
            total += _read_of(user, fused)
        elif is_source and user.operation in _READS_A_PART:
            total += user.size
        elif not (is_source and user.operation in _WRITES_A_PART):
            total += value.size
    return min(total, value.size) if value is not list(fused.values())[-1] else value.size


def _written(result: Instruction, fused: Computation) -> int:
    if result.operation in ("tuple", "bitcast"):
        return sum(_written(fused[name], fused) for name in result.operands)
    if result.operation in _WRITES_A_PART:
        return fused[result.operands[_WRITES_A_PART[result.operation]]].size
    return result.size


def bytes_moved(launch: Instruction, among: Computation, computations: dict[str, Computation]) -> int:
    if launch.operation != "fusion":
        return launch.size + sum(among[name].size for name in launch.operands)
    fused = computations[launch.called("calls")]
    parameters = [value for value in fused.values() if value.operation == "parameter"]
    return sum(_read_of(value, fused) for value in parameters) + _written(list(fused.values())[-1], fused)


def depend_on_data(computations: dict[str, Computation]) -> bool:
    """Whether there is a branch, or a loop of unknown length."""
    instructions = (each for computation in computations.values() for each in computation.values())
    return any(
        each.operation in ("while", "conditional") and "known_trip" not in each.attributes for each in instructions
    )


def _parts_of(flow: Instruction, visits: Visits) -> tuple[dict[str, float], float]:
    """How often each computation runs for one run of a loop, a branch or a call; and how often the host waits."""
    if flow.operation == "call":
        return {flow.called("to_apply"): 1}, 0
    if known := re.search(r'known_trip_count":\{"n":"(\d+)"', flow.attributes):
        return {flow.called("body"): int(known[1])}, 0
    seen = visits[number_in(re.search(r'op_name="([^"]*)"', flow.attributes)[1])]
    if not seen:
        raise LookupError(f"the run on the CPU did not reach {flow.name}")
    if flow.operation == "while":
        turns = seen[1] / seen[0]
        return {flow.called("body"): turns, flow.called("condition"): turns + 1}, turns + 1
    listed = re.search(r"branch_computations=\{(.*?)\}", flow.attributes)
    branches = _NAME.findall(listed[1]) if listed else map(flow.called, ("false_computation", "true_computation"))
    return {branch: seen[i] / seen.total() for i, branch in enumerate(branches)}, 1


def counts(
    computations: dict[str, Computation], visits: Visits, graphs: dict[str, int], name: str = "ENTRY"
) -> np.ndarray:
    """The launches, the submissions, the waits and the bytes moved in one run."""
    total, submitted = np.zeros(4), set()
    for instruction in computations[name].values():
        if instruction.operation in ("while", "conditional", "call"):
            parts, waits = _parts_of(instruction, visits)
            total += sum(runs * counts(computations, visits, graphs, part) for part, runs in parts.items() if runs)
            total[2] += waits
        elif instruction.operation not in _NO_WORK and not instruction.operation.endswith("-done"):
            total += [1, 0, 0, bytes_moved(instruction, computations[name], computations)]
            submitted.add(graphs.get(instruction.name, instruction.name))
    return total + [0, len(submitted), 0, 0]
