"""A function of one sample, on every column of a direct call."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import compiler_options, tuned_jit
from jaxrisk.compilation.programs import program
from jaxrisk.core import platform
from jaxrisk.core.contexts import inside_transformation
from jaxrisk.core.lanes import FEWEST_VECTOR_LANES
from jaxrisk.core.pytree import Module, replace
from jaxrisk.core.threads import in_order
from jaxrisk.data import padding
from jaxrisk.data.columns import Columns, aligned_empty
from jaxrisk.execution.chunks import Plan, make_plan, within_memory
from jaxrisk.numerics.random.streams import Stream

_LEAST_SHARED_WORK = 2**17


def column_keys(key: Array | None, numbers: Any) -> Array | None:
    """The keys of the columns with these numbers. A lone sample has the key itself."""
    return key if key is None or not numbers.ndim else Stream.from_key(key).fold(0, numbers).to_key()


def numbered(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)


class ColumnTask(Module):
    """`fn(model, sample, key)` for each column. `fn` must be the same object in every call."""

    _static = ("fn",)

    def __init__(self, fn: Callable[..., Any], model: Any, key: Array | None = None) -> None:
        self.fn, self.model, self.key = fn, model, key


def _apply(task: ColumnTask, columns: Columns, numbers: Any) -> Any:
    return columns.map(task.fn, task.model, column_keys(task.key, numbers))


@functools.partial(
    tuned_jit, work=lambda task, columns, step: step * math.prod(columns.shape), static_argnames=("step",)
)
def _at_once(task: ColumnTask, columns: Columns, step: int) -> Any:
    return _apply(task, columns, numbered(columns.shape))


def _lone_device(values: Any) -> jax.Device | None:
    """The device that the call would run on, unless it is traced or sharded."""
    if inside_transformation() or not jax.sharding.get_abstract_mesh().empty:
        return None
    device, *others = values.devices() if getattr(values, "committed", False) else [platform.default_device()]
    return None if others else device


def _in_chunks(task: ColumnTask, columns: Columns, plan: Plan) -> Any:
    count, (device,), in_double = math.prod(columns.shape), plan.devices, jax.enable_x64.value
    task, name = jax.device_put(task, device), platform.name_of(device)
    flat = functools.cache(columns.flat_on_host)

    def is_whole(lanes: int) -> bool:
        """Then an accelerator keeps the data and the results, which otherwise pass through the host."""
        return lanes == count and name != "cpu"

    def arguments(first: int, lanes: int) -> tuple[ColumnTask, Columns, np.ndarray]:
        if is_whole(lanes):
            return task, columns, numbered(columns.shape)
        first = min(first, count - lanes)  # the last chunk overlaps
        return task, flat().between(first, first + lanes), np.arange(first, first + lanes, dtype=np.uint32)

    def compile_for(plan: Plan) -> jax.stages.Compiled:
        args, options = arguments(0, plan.lanes), compiler_options(name, "one_core")
        with platform.using(name), program(_apply, _apply, args, compiler_options=options) as jitted:
            return jitted.begin(*args)()

    def run(plan: Plan, compiled: jax.stages.Compiled) -> Iterator[Any]:
        if is_whole(lanes := plan.lanes):
            yield jax.block_until_ready(compiled(*arguments(0, lanes)))
            return
        parts, structure = jax.tree.flatten(compiled.out_info)
        results = [aligned_empty((count, *part.shape[1:]), part.dtype) for part in parts]

        def run_chunk(first: int) -> None:
            with jax.enable_x64(in_double):
                found = jax.tree.leaves(compiled(*arguments(first, lanes)))
            for result, part in zip(results, found, strict=True):
                result[first : first + lanes] = np.asarray(part)[max(first + lanes - count, 0) :]

        list(in_order(run_chunk, range(0, count, lanes), plan.workers))
        shaped = (result.reshape(columns.shape + result.shape[1:]) for result in results)
        yield jax.tree.unflatten(structure, [padding.placed_like(result, columns.values) for result in shaped])

    (found,) = within_memory(plan, 1, compile_for, run)
    return found


def map_columns(task: ColumnTask, columns: Columns, largest: int, step: int) -> Any:
    """The results, with the columns' axes leading. `largest` and `step` are one column's `Work`.

    On a CPU many columns go in chunks that fit the cache, on every core, so that a search waits for the slowest column
    of its own chunk alone, and another number of columns seldom compiles anew. On an accelerator they fit the memory.
    """
    count = math.prod(columns.shape)
    device = _lone_device(columns.values) if count > 1 and step * count >= _LEAST_SHARED_WORK else None
    if device is None or (platform.name_of(device) == "cpu" and count < 2 * FEWEST_VECTOR_LANES):
        return _at_once(task, columns, step)
    plan = make_plan(largest, columns.values.dtype.itemsize, count, 1, [device], None, None)
    return _in_chunks(task, columns, replace(plan, lanes=min(plan.lanes, count)))
