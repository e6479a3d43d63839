"""Sizing chunks: to the cache on a CPU, to the memory on an accelerator, and within the user's budget.

A plan starts from a guess at the memory. The compiler then tells what the program needs, and a chunk that needs too
much is cut down and compiled again. So is one that runs out of memory all the same.
"""

import math
import weakref
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax

from jaxrisk.core import platform
from jaxrisk.core.lanes import FEWEST_VECTOR_LANES
from jaxrisk.core.memory import device_memory_bytes, host_memory_bytes, readable
from jaxrisk.core.pytree import replace
from jaxrisk.data.inputs import as_count, warn

Result = TypeVar("Result")
_LIVE_ARRAYS = 8  # the first guess at how many arrays of its largest size an estimate holds at once
_ASSUMED_CACHE_BYTES = 2**20
_ASSUMED_BUDGET_BYTES = 2**31
_MOST_LANES = {"cpu": 2**11, "accelerator": 2**20}
_PIECE_WORK = {"cpu": 2**22, "accelerator": 2**29}  # elements for each dispatch: long enough to hide its cost
_BYTES_NEEDED: weakref.WeakKeyDictionary[object, int] = weakref.WeakKeyDictionary()


class Plan(NamedTuple):
    """A piece of work is up to `chunks` chunks of `lanes` estimates on each device; `workers` pieces run at once.

    `budget` is the memory in bytes that each piece may take on a device.
    """

    devices: tuple[jax.Device, ...]
    lanes: int
    chunks: int
    workers: int
    budget: float = math.inf


def require_host_memory(size: int, remedy: str) -> None:
    """Raise if results of `size` bytes would take more than four fifths of the host's memory."""
    available = host_memory_bytes()
    if size > 0.8 * available:
        raise ValueError(f"the results need {readable(size)}, and this machine has {readable(available)}; {remedy}")


def _checked_devices(devices: Sequence[jax.Device] | None) -> tuple[jax.Device, ...]:
    if devices is None:
        devices = jax.devices(platform.default_device().platform)
    chosen = tuple(devices if isinstance(devices, Iterable) else [devices])
    are_devices = all(isinstance(device, jax.Device) for device in chosen)
    if not chosen or not are_devices or len(set(chosen)) != len(chosen):
        raise ValueError(f"devices must be a list of distinct entries of jax.devices(), got {devices!r}")
    return chosen


def ceil_div(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def _power_of_two_below(count: int) -> int:
    """The largest power of two that is at most `count`, and at least 1."""
    return 1 << (max(count, 1).bit_length() - 1)


def _rounded_up(count: int, kind: str) -> int:
    """The next power of two, so that another count seldom compiles anew. An accelerator may get 3/4 of that."""
    power = _power_of_two_below(2 * count - 1)
    return power * 3 // 4 if kind != "cpu" and 4 * count <= 3 * power else power


def size_lanes(kind: str, lane_bytes: int, budget: int, cache: int = _ASSUMED_CACHE_BYTES) -> int:
    """The lanes of a chunk whose largest array takes `lane_bytes` in each."""
    fitting = budget // (_LIVE_ARRAYS * lane_bytes)
    if kind == "cpu":
        # Fill half the cache; but exceed it, up to 32 times, to have enough lanes for the vector units.
        in_cache = cache // 2 // lane_bytes
        vectorised = min(FEWEST_VECTOR_LANES, 32 * cache // lane_bytes)
        fitting = min(fitting, max(vectorised, in_cache))
    return _power_of_two_below(min(fitting, _MOST_LANES[kind]))


def _available_bytes(memory: float | None, local: Sequence[jax.Device], several_hosts: bool, kind: str) -> int:
    """The budget for one device: the user's `memory`, or else half of what the device has."""
    if memory is not None:
        return as_count(memory, "memory", maximum=2**63)
    if several_hosts:
        return _ASSUMED_BUDGET_BYTES
    half = device_memory_bytes(local[0]) // 2
    return half // len(local) if kind == "cpu" else half  # CPU devices share the host's memory


def _require_within_budget(need: int, available: int, chunk: int | None) -> None:
    if need <= available:
        return
    subject = "one estimate" if chunk is None else f"a chunk of {chunk}"
    to_lower = "the sample size" if chunk is None else "chunk="
    raise ValueError(
        f"{subject} needs about {readable(need)}, and the budget is {readable(available)}; "
        f"raise memory=, or lower {to_lower}"
    )


def make_plan(
    work: int,
    itemsize: int,
    rows: int,
    columns: int,
    devices: Sequence[jax.Device] | None,
    chunk: int | None,
    memory: float | None,
) -> Plan:
    """Plan `rows` × `columns` estimates, each of whose largest array has `work` elements."""
    chosen = _checked_devices(devices)
    kind = "cpu" if platform.name_of(chosen[0]) == "cpu" else "accelerator"
    workers = platform.cores() if kind == "cpu" and len(chosen) == 1 else 1
    local = [device for device in chosen if device.process_index == jax.process_index()]
    if not local:
        raise ValueError("devices holds none of this process's devices; every process that calls must take part")
    # Every process must reach the same plan, so several hosts assume sizes in place of measuring their own.
    several_hosts = len(local) < len(chosen)
    cache = _ASSUMED_CACHE_BYTES if several_hosts else platform.cache_bytes()
    available = _available_bytes(memory, local, several_hosts, kind)

    lane_bytes = work * itemsize
    fewest_lanes = 1 if chunk is None else as_count(chunk, "chunk")
    need = _LIVE_ARRAYS * lane_bytes * fewest_lanes
    _require_within_budget(need, available, chunk)
    workers = min(workers, available // need)
    budget = available // workers

    estimates_per_worker = ceil_div(rows * columns, len(chosen) * workers)
    fitting = min(size_lanes(kind, lane_bytes, budget, cache), _rounded_up(estimates_per_worker, kind))
    lanes = fitting if chunk is None else fewest_lanes
    chunks = min(_PIECE_WORK[kind] // (lanes * work), 32 * _MOST_LANES[kind] // lanes)
    if kind != "cpu":  # a piece's buffers are written and copied whole, however few of their chunks are used
        chunks = min(chunks, fitting // lanes)
    plan = Plan(devices=chosen, lanes=lanes, chunks=chunks, workers=workers, budget=budget)
    return _with_lanes(plan, lanes, columns)


def _with_lanes(plan: Plan, lanes: int, columns: int) -> Plan:
    """The plan with this many lanes, and with enough chunks for a piece to hold at least one row."""
    chunks_per_row = ceil_div(columns, lanes * len(plan.devices))
    return replace(plan, lanes=lanes, chunks=max(plan.chunks, chunks_per_row))


def bytes_needed(compiled: jax.stages.Compiled) -> int:
    """The memory that a program takes on each device, beside its arguments; 0 if the compiler does not tell."""
    # Asking takes milliseconds. JAX wraps the same executable anew for each call, so the answer is kept with that.
    executable = getattr(compiled, "_executable", compiled)
    if executable not in _BYTES_NEEDED:
        analysis = compiled.memory_analysis()
        _BYTES_NEEDED[executable] = (
            0 if analysis is None else analysis.temp_size_in_bytes + analysis.output_size_in_bytes
        )
    return _BYTES_NEEDED[executable]


def _may_try_again(error: jax.errors.JaxRuntimeError, plan: Plan) -> bool:
    """Whether a smaller chunk may cure this error. Never with several hosts, since the others would not know of it."""
    is_one_host = all(device.process_index == jax.process_index() for device in plan.devices)
    is_out_of_memory = "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)
    return is_one_host and plan.lanes > 1 and is_out_of_memory


def within_memory(
    plan: Plan,
    columns: int,
    compile_for: Callable[[Plan], jax.stages.Compiled],
    run: Callable[[Plan, jax.stages.Compiled], Iterable[Result]],
) -> Generator[Result]:
    """Yield what `run` yields, with chunks that fit. If it is called again, `run` must go on from where it stopped."""
    needed_before = math.inf
    while True:
        try:
            compiled = compile_for(plan)
            needed = bytes_needed(compiled)
            # Shrinking stops once it no longer saves a tenth: the rest does not depend on the lanes.
            would_gain = plan.lanes > 1 and needed < 0.9 * needed_before
            if needed > plan.budget and would_gain:
                lanes = _power_of_two_below(int(plan.lanes * plan.budget / needed))
                needed_before = needed
            else:
                if needed > plan.budget:
                    warn(f"a chunk needs {readable(needed)} however small it is, more than the budget; raise memory=")
                yield from run(plan, compiled)
                return
        except jax.errors.JaxRuntimeError as error:
            if not _may_try_again(error, plan):
                raise
            lanes = plan.lanes // 2
        plan = _with_lanes(plan, lanes, columns)
