"""Sizing chunks: to the cache on a CPU, to the memory on an accelerator, and within the user's budget."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax

from jaxrisk.core import platform
from jaxrisk.core.inputs import as_count
from jaxrisk.core.lanes import FEWEST_VECTOR_LANES
from jaxrisk.core.memory import device_memory_bytes, host_memory_bytes, readable

_LIVE_ARRAYS = 8  # how many arrays of its largest size an estimate is assumed to hold at once
_MOST_LANES = {"cpu": 2**11, "accelerator": 2**20}
_PIECE_WORK = {"cpu": 2**22, "accelerator": 2**29}  # elements for each dispatch: long enough to hide its cost


class Plan(NamedTuple):
    """A piece of work is up to `chunks` chunks of `lanes` estimates on each device; `workers` pieces run at once."""

    devices: tuple[Any, ...]
    lanes: int
    chunks: int
    workers: int


def require_host_memory(size: int, remedy: str) -> None:
    available = host_memory_bytes()
    if size > 0.8 * available:
        raise ValueError(f"the results need {readable(size)}, and this machine has {readable(available)}; {remedy}")


def _checked_devices(devices: Sequence[Any] | None) -> tuple[Any, ...]:
    chosen = tuple(jax.devices() if devices is None else devices if isinstance(devices, Iterable) else [devices])
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen) or len(set(chosen)) != len(chosen):
        raise ValueError(f"devices must be a list of distinct entries of jax.devices(), got {devices!r}")
    return chosen


def _power_of_two_below(count: int) -> int:
    return 1 << (max(count, 1).bit_length() - 1)


def size_lanes(kind: str, lane_bytes: int, budget: int, cache: int = 2**20) -> int:
    """The lanes of a chunk whose largest array takes `lane_bytes` in each."""
    fitting = budget // (_LIVE_ARRAYS * lane_bytes)
    if kind == "cpu":
        vectorised = min(FEWEST_VECTOR_LANES, 32 * cache // lane_bytes)
        fitting = min(fitting, max(vectorised, cache // 2 // lane_bytes))
    return _power_of_two_below(min(fitting, _MOST_LANES[kind]))


def make_plan(
    work: int,
    itemsize: int,
    rows: int,
    columns: int,
    devices: Sequence[Any] | None,
    chunk: int | None,
    memory: float | None,
) -> Plan:
    """Plan `rows` × `columns` estimates, each of whose largest array has `work` elements."""
    chosen = _checked_devices(devices)
    kind = "cpu" if chosen[0].platform == "cpu" else "accelerator"
    workers = platform.cores() if kind == "cpu" and len(chosen) == 1 else 1
    local = [device for device in chosen if device.process_index == jax.process_index()]
    if not local:
        raise ValueError("devices holds none of this process's devices; every process that calls must take part")
    # Every process must reach the same plan, so several hosts assume sizes in place of measuring their own.
    measured = {"cache": platform.cache_bytes()} if len(local) == len(chosen) else {}
    if memory is not None:
        available = as_count(memory, "memory", maximum=2**63)
    elif len(local) < len(chosen):
        available = 2**31
    else:
        available = device_memory_bytes(local[0]) // 2 // (len(local) if kind == "cpu" else 1)
    lane_bytes = work * itemsize
    need = _LIVE_ARRAYS * lane_bytes * (1 if chunk is None else as_count(chunk, "chunk"))
    if need > available:
        raise ValueError(
            f"{'one estimate' if chunk is None else f'a chunk of {chunk}'} needs about {readable(need)}, "
            f"and the budget is {readable(available)}; raise memory=, or lower "
            f"{'the sample size' if chunk is None else 'chunk='}"
        )
    workers = min(workers, available // need)
    if chunk is None:
        share = -(-rows * columns // (len(chosen) * workers))
        chunk = min(size_lanes(kind, lane_bytes, available // workers, **measured), _power_of_two_below(2 * share - 1))
    lanes = as_count(chunk, "chunk")
    chunks = max(
        min(_PIECE_WORK[kind] // (lanes * work), 32 * _MOST_LANES[kind] // lanes),
        -(-columns // (lanes * len(chosen))),
        1,
    )
    return Plan(chosen, lanes, chunks, workers)
