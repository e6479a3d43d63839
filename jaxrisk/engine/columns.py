"""A function of one sample, on every column of a direct call."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrisk.core import padding
from jaxrisk.core.columns import Columns, aligned_empty
from jaxrisk.core.compilation.jit import compiler_options, tuned_jit
from jaxrisk.core.compilation.programs import program
from jaxrisk.core.contexts import inside_transformation
from jaxrisk.core.lanes import FEWEST_VECTOR_LANES
from jaxrisk.core.pytree import Module, replace
from jaxrisk.core.threads import in_order
from jaxrisk.engine.chunks import Plan, make_plan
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


def _lone_cpu(values: Any) -> Any:
    """The CPU device that the call would run on, unless it is traced, sharded or for an accelerator."""
    if inside_transformation() or not jax.sharding.get_abstract_mesh().empty:
        return None
    device, *others = (values if isinstance(values, Array) else jax.device_put(np.zeros(()))).devices()
    return device if device.platform == "cpu" and not others else None


def _in_chunks(task: ColumnTask, columns: Columns, plan: Plan) -> Any:
    count, (device,), in_double = math.prod(columns.shape), plan.devices, jax.enable_x64.value
    task, flat = jax.device_put(task, device), columns.flat_on_host()

    def chunk_at(first: int) -> tuple[Columns, np.ndarray]:
        first = min(first, count - plan.lanes)  # the last chunk overlaps
        return flat.between(first, first + plan.lanes), np.arange(first, first + plan.lanes, dtype=np.uint32)

    args, options = (task, *chunk_at(0)), compiler_options("cpu", "one_core")
    with program(_apply, _apply, args, compiler_options=options) as jitted:
        compiled = jitted.begin(*args)()
    parts, structure = jax.tree.flatten(compiled.out_info)
    results = [aligned_empty((count, *part.shape[1:]), part.dtype) for part in parts]

    def run(first: int) -> None:
        with jax.enable_x64(in_double):
            found = jax.tree.leaves(compiled(task, *chunk_at(first)))
        for result, part in zip(results, found, strict=True):
            result[first : first + plan.lanes] = np.asarray(part)[max(first + plan.lanes - count, 0) :]

    list(in_order(run, range(0, count, plan.lanes), plan.workers))
    shaped = (result.reshape(columns.shape + result.shape[1:]) for result in results)
    return jax.tree.unflatten(structure, [padding.placed_like(result, columns.values) for result in shaped])


def map_columns(task: ColumnTask, columns: Columns, largest: int, step: int) -> Any:
    """The results, with the columns' axes leading. `largest` and `step` are one column's `Work`.

    On a CPU many columns go in chunks that fit the cache, on every core, so that a search waits for the slowest column
    of its own chunk alone, and another number of columns seldom compiles anew.
    """
    count = math.prod(columns.shape)
    if count >= 2 * FEWEST_VECTOR_LANES and step * count >= _LEAST_SHARED_WORK and (cpu := _lone_cpu(columns.values)):
        plan = make_plan(largest, columns.values.dtype.itemsize, count, 1, [cpu], None, None)
        return _in_chunks(task, columns, replace(plan, lanes=min(plan.lanes, count)))
    return _at_once(task, columns, step)
