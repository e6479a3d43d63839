"""Mapping a function over many items, a chunk at a time: inside a program, or from the host on every core.

All chunks have one width, so that one program serves them. The last is filled up with repeats of the last item, whose
results are dropped. A chunk bounds the memory, and a search in it waits only for the slowest item of that chunk.
"""

import math
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import compiler_options
from jaxrisk.compilation.programs import program
from jaxrisk.core import platform
from jaxrisk.core.lanes import FEWEST_VECTOR_LANES
from jaxrisk.core.threads import in_order
from jaxrisk.core.types import AnyArray, PyTree

Result = TypeVar("Result")


def _split(items: AnyArray, width: int) -> AnyArray:
    """From (count, ...) to (chunks, width, ...)."""
    padding = [(0, -len(items) % width)] + [(0, 0)] * (items.ndim - 1)
    padded = np.pad(items, padding, "edge") if isinstance(items, np.ndarray) else jnp.pad(items, padding, "edge")
    return padded.reshape(-1, width, *items.shape[1:])


def map_in_chunks(of_chunk: Callable[[PyTree], Result], items: PyTree, width: int) -> Result:
    """`of_chunk` of `width` items at a time, as a loop inside a program. Items and results lie on axis 0."""
    count = len(jax.tree.leaves(items)[0])

    def joined(by_chunk: Array) -> Array:
        chunks, _, *shape = by_chunk.shape
        return by_chunk.reshape(chunks * width, *shape)[:count]

    chunks = jax.tree.map(lambda leaf: _split(leaf, width), items)
    return jax.tree.map(joined, jax.lax.map(of_chunk, chunks))


def vmap_in_chunks(fn: Callable[..., Result], width: int, *args: PyTree) -> Result:
    """`jax.vmap(fn)(*args)`, `width` rows at a time. Each chunk gathers its rows, so nothing is copied whole."""
    count = len(jax.tree.leaves(args)[0])

    def of_chunk(rows: Array) -> Result:
        return jax.vmap(fn)(*jax.tree.map(lambda leaf: leaf[rows], args))

    return map_in_chunks(of_chunk, np.arange(count, dtype=np.int32), width)


def over_leading(fn: Callable[..., Result], shape: tuple[int, ...], *args: PyTree) -> Result:
    """Map `fn` over the axes of this `shape`, which lead in every leaf. A CPU takes many entries in chunks."""
    count = math.prod(shape)
    width = 2 * FEWEST_VECTOR_LANES
    if count <= 2 * width or not platform.is_cpu():
        for _ in shape:
            fn = jax.vmap(fn)
        return fn(*args)
    flat = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[len(shape) :]), args)
    results = vmap_in_chunks(fn, width, *flat)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)


def compiled_for(
    cache_key: Hashable, fn: Callable[..., PyTree], args: tuple[PyTree, ...], purpose: str = "one_core"
) -> jax.stages.Compiled:
    """The program of `fn` for arguments like these. By default it keeps to one core; other chunks take the rest."""
    options = compiler_options(platform.name(), purpose)
    with program((cache_key, purpose), fn, args, compiler_options=options) as jitted:
        return jitted.begin(*args)()


def map_on_cores(
    cache_key: Hashable,
    fn: Callable[..., PyTree],
    arguments_of: Callable[[np.ndarray], tuple[PyTree, ...]],
    items: np.ndarray,
    width: int,
    purpose: str = "one_core",
) -> PyTree:
    """`fn(*arguments_of(chunk))` for each chunk of `items`, compiled once. The results are joined on the host."""
    chunks = np.asarray(_split(items, width))
    compiled = compiled_for(cache_key, fn, arguments_of(chunks[0]), purpose)
    in_double = jax.enable_x64.value  # a worker thread does not inherit this setting

    def run(chunk: np.ndarray) -> PyTree:
        with jax.enable_x64(in_double):
            return jax.device_get(compiled(*arguments_of(chunk)))

    workers = min(platform.cores(), len(chunks)) if platform.is_cpu() else 1
    results = in_order(run, chunks, workers)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(items)], *results)
