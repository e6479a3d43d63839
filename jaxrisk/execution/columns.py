"""A function of one sample, on every column of a direct call."""

import functools
import math
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core import platform
from jaxrisk.core.contexts import inside_transformation
from jaxrisk.core.lanes import FEWEST_VECTOR_LANES
from jaxrisk.core.pytree import Module, replace
from jaxrisk.core.threads import in_order
from jaxrisk.core.types import AnyArray, PyTree
from jaxrisk.data import padding
from jaxrisk.data.columns import Columns, aligned_empty
from jaxrisk.execution.chunks import Plan, make_plan, within_memory
from jaxrisk.execution.mapping import compiled_for
from jaxrisk.numerics.random.streams import Stream

_LEAST_SHARED_WORK = 2**17  # a smaller call is not split into chunks


def column_keys(key: Array | None, numbers: AnyArray) -> Array | None:
    """The keys of the columns with these numbers. A lone sample has the key itself."""
    if key is None or not numbers.ndim:
        return key
    return Stream.from_key(key).fold(0, numbers).to_key()


def numbered(shape: tuple[int, ...]) -> np.ndarray:
    """Each column's number, in row-major order."""
    return np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)


class ColumnTask(Module):
    """`fn(model, sample, key)` for each column. `fn` must be the same object in every call."""

    _static = ("fn",)

    def __init__(self, fn: Callable[..., PyTree], model: PyTree, key: Array | None = None) -> None:
        self.fn = fn
        self.model = model
        self.key = key


def _apply(task: ColumnTask, columns: Columns, numbers: AnyArray) -> PyTree:
    return columns.map(task.fn, task.model, column_keys(task.key, numbers))


@functools.partial(
    tuned_jit, work=lambda task, columns, step: step * math.prod(columns.shape), static_argnames=("step",)
)
def _at_once(task: ColumnTask, columns: Columns, step: int) -> PyTree:
    return _apply(task, columns, numbered(columns.shape))


def _lone_device(values: AnyArray) -> jax.Device | None:
    """The device that the call would run on, unless it is traced or sharded."""
    if inside_transformation() or not jax.sharding.get_abstract_mesh().empty:
        return None
    if not (isinstance(values, Array) and getattr(values, "committed", False)):
        return platform.default_device()
    device, *others = values.devices()
    return None if others else device


def _in_chunks(task: ColumnTask, columns: Columns, plan: Plan) -> PyTree:
    """Run one compiled program on each chunk of columns, and join the results on the host."""
    count = math.prod(columns.shape)
    (device,) = plan.devices
    in_double = jax.enable_x64.value  # a context manager sets it for the caller's thread alone
    task = jax.device_put(task, device)
    platform_name = platform.name_of(device)
    flat_columns = functools.cache(columns.flat_on_host)  # copied to the host only if a chunk needs it

    def is_whole(lanes: int) -> bool:
        """Whether one chunk on an accelerator holds all. The data and the results then bypass the host."""
        return lanes == count and platform_name != "cpu"

    def arguments(first: int, lanes: int) -> tuple[ColumnTask, Columns, np.ndarray]:
        if is_whole(lanes):
            return task, columns, numbered(columns.shape)
        first = min(first, count - lanes)  # the last chunk overlaps
        last = first + lanes
        return task, flat_columns().between(first, last), np.arange(first, last, dtype=np.uint32)

    def compile_for(plan: Plan) -> jax.stages.Compiled:
        with platform.using(platform_name):
            return compiled_for(_apply, _apply, arguments(0, plan.lanes))

    def run(plan: Plan, compiled: jax.stages.Compiled) -> Iterator[PyTree]:
        lanes = plan.lanes
        if is_whole(lanes):
            yield jax.block_until_ready(compiled(*arguments(0, lanes)))
            return
        outputs, structure = jax.tree.flatten(compiled.out_info)
        results = [aligned_empty((count, *output.shape[1:]), output.dtype) for output in outputs]

        def run_chunk(first: int) -> None:
            with jax.enable_x64(in_double):
                leaves = jax.tree.leaves(compiled(*arguments(first, lanes)))
            overlap = max(first + lanes - count, 0)
            for result, leaf in zip(results, leaves, strict=True):
                result[first : first + lanes] = np.asarray(leaf)[overlap:]

        list(in_order(run_chunk, range(0, count, lanes), plan.workers))
        shaped = (result.reshape(columns.shape + result.shape[1:]) for result in results)
        yield jax.tree.unflatten(structure, [padding.placed_like(result, columns.values) for result in shaped])

    (results,) = within_memory(plan, columns=1, compile_for=compile_for, run=run)
    return results


def map_columns(task: ColumnTask, columns: Columns, largest: int, step: int) -> PyTree:
    """The results, with the columns' axes leading. `largest` and `step` are one column's `Work`.

    On a CPU many columns go in chunks that fit the cache, on every core, so that a search waits for the slowest column
    of its own chunk alone, and another number of columns seldom compiles anew. On an accelerator they fit the memory.
    """
    count = math.prod(columns.shape)
    is_large = count > 1 and step * count >= _LEAST_SHARED_WORK
    device = _lone_device(columns.values) if is_large else None
    if device is None or (platform.name_of(device) == "cpu" and count < 2 * FEWEST_VECTOR_LANES):
        return _at_once(task, columns, step)
    plan = make_plan(
        work=largest,
        itemsize=columns.values.dtype.itemsize,
        rows=count,
        columns=1,
        devices=[device],
        chunk=None,
        memory=None,
    )
    return _in_chunks(task, columns, replace(plan, lanes=min(plan.lanes, count)))
