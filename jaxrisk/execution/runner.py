"""Running a kernel over a table of rows × columns, in chunks, on every core and device.

A call `kernel(row, column)` gets one lane for each entry of the vectors `row` (a pair of 32-bit words, high
and low) and `column`, and returns arrays with the lanes on their last axis. The kernel must not depend on which
lanes share a chunk. It is a module, so that an equal kernel compiles nothing.

A chunk is one such call. A piece is a range of rows that one dispatch computes: each device takes an equal share of its
lanes, and loops over them chunk by chunk.
"""

import contextlib
import functools
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxrisk.compilation.jit import compiler_options, tuned_jit
from jaxrisk.compilation.programs import program
from jaxrisk.core import platform
from jaxrisk.core.pytree import replace
from jaxrisk.core.threads import in_order
from jaxrisk.core.types import PyTree
from jaxrisk.execution.chunks import Plan, ceil_div, within_memory

Row = tuple[Array, Array]
Kernel: TypeAlias = Callable[[Row, Array], PyTree]
Placement: TypeAlias = "jax.Device | NamedSharding"
Digest = TypeVar("Digest")
_AXIS = "devices"


def _run_chunk(
    kernel: Kernel, first_row: Array, first_lane: Array, last_lane: Array, columns: int, lanes: int
) -> PyTree:
    """One call of the kernel. Lanes are counted along the table's rows, from the start of `first_row`."""
    lane = jnp.minimum(first_lane + lax.iota(jnp.uint32, lanes), last_lane)  # padding lanes repeat the last real one
    low = first_row[1] + lane // np.uint32(columns)
    high = first_row[0] + (low < first_row[1]).astype(jnp.uint32)  # the carry, if the low word has wrapped
    column = (lane % np.uint32(columns)).astype(jnp.int32)
    return kernel((high, low), column)


def run_piece(kernel: Kernel, extent: Array, device: Array | int, columns: int, lanes: int, chunks: int) -> PyTree:
    """One device's share of a piece. `extent` holds the first row's words, the lanes in all, and those of a device."""
    total = extent[2]
    share = extent[3]
    start = jnp.asarray(device, jnp.uint32) * share
    chunk = jax.jit(lambda i: _run_chunk(kernel, extent[:2], start + i * np.uint32(lanes), total - 1, columns, lanes))
    if chunks == 1:
        return jax.tree.map(lambda leaf: leaf[None], chunk(np.uint32(0)))

    def store(i: Array, buffers: PyTree) -> PyTree:
        return jax.tree.map(lambda buffer, new: lax.dynamic_update_index_in_dim(buffer, new, i, 0), buffers, chunk(i))

    buffers = jax.tree.map(lambda leaf: jnp.zeros((chunks, *leaf.shape), leaf.dtype), chunk.eval_shape(np.uint32(0)))
    chunks_used = (share + np.uint32(lanes - 1)) // np.uint32(lanes)
    return lax.fori_loop(np.uint32(0), chunks_used, store, buffers)


class Prepared(NamedTuple):
    """The compiled program of a piece, the kernel on its devices, and where the piece's `extent` belongs."""

    compiled: jax.stages.Compiled
    kernel: Kernel
    where: Placement


def _begin(kernel: Kernel, plan: Plan, columns: int) -> Callable[[], Prepared]:
    """Trace a piece now. The result finishes compiling it, and may be called on any thread."""
    piece = functools.partial(run_piece, columns=columns, lanes=plan.lanes, chunks=plan.chunks)
    options: dict[str, object] = {"compiler_options": compiler_options(platform.name_of(plan.devices[0]), "one_core")}
    where: Placement
    if len(plan.devices) == 1:
        where = plan.devices[0]
        on_devices = lambda kernel, extent: piece(kernel, extent, 0)  # noqa: E731
    else:
        mesh = Mesh(np.array(plan.devices), (_AXIS,), axis_types=(AxisType.Auto,))
        where = NamedSharding(mesh, PartitionSpec())
        on_devices = jax.shard_map(
            lambda kernel, extent: piece(kernel, extent, lax.axis_index(_AXIS)),
            mesh=mesh,
            in_specs=PartitionSpec(),
            out_specs=PartitionSpec(_AXIS),
            check_vma=False,
        )
        if not where.is_fully_addressable:  # with several hosts, each gets all of the results
            options["out_shardings"] = where
    key = (run_piece, plan.devices, plan.lanes, plan.chunks, columns)
    with jax.set_mesh(None):  # the plan chooses the devices, whatever mesh the caller has set
        placed_kernel, extent = _place((kernel, np.zeros(4, np.uint32)), where)
        with program(key, on_devices, (placed_kernel, extent), **options) as jitted:
            finish_compiling = jitted.begin(placed_kernel, extent)
    return lambda: Prepared(compiled=finish_compiling(), kernel=placed_kernel, where=where)


def prepare(kernels: Sequence[Kernel], plans: Sequence[Plan], columns: int) -> Generator[Prepared]:
    """Each kernel compiled and on its devices. The next few compile meanwhile, on other cores."""
    begun = (_begin(kernel, plan, columns) for kernel, plan in zip(kernels, plans, strict=True))
    workers = min(platform.cores(), len(kernels), 4)
    return in_order(lambda finish: finish(), begun, workers)


def _place(tree: PyTree, where: Placement) -> PyTree:
    """`jax.device_put`, also if some of the devices are other hosts'. Each host then gives its own copy."""
    if not isinstance(where, NamedSharding) or where.is_fully_addressable:
        return jax.device_put(tree, where)
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(np.shape(leaf), where, lambda _: np.asarray(leaf)), tree
    )


def _pieces(spans: list[range], columns: int, plan: Plan) -> Iterator[range]:
    """Rows in equal pieces, as many as the workers or a multiple of that, and whole chunks where possible."""
    for span in spans:
        rows = span.stop - span.start
        most_rows = plan.chunks * plan.lanes * len(plan.devices) // columns
        rounds = ceil_div(rows, most_rows * plan.workers)
        equal_rows = ceil_div(rows, rounds * plan.workers)
        rows_in_whole_chunks = ceil_div(equal_rows * columns, plan.lanes) * plan.lanes // columns
        size = min(rows_in_whole_chunks, most_rows)
        yield from (range(start, min(start + size, span.stop)) for start in range(span.start, span.stop, size))


def run(
    kernel: Kernel | Prepared, spans: list[range], columns: int, plan: Plan, digest: Callable[[range, PyTree], Digest]
) -> Generator[Digest]:
    """Yield `digest(rows, results)` for each piece, in order. Results are NumPy arrays of shape (..., rows, columns).

    `digest` runs on the worker's thread, and may see a row again if the memory runs out. The kernel may be `Prepared`
    for this plan.
    """
    ready = kernel if isinstance(kernel, Prepared) else next(prepare([kernel], [plan], columns))
    next_row = 0  # where to go on from, if the memory runs out

    def compile_for(smaller: Plan) -> jax.stages.Compiled:
        if smaller == plan:
            return ready.compiled
        return next(prepare([ready.kernel], [smaller], columns)).compiled

    def run_rest(plan: Plan, compiled: jax.stages.Compiled) -> Iterator[Digest]:
        nonlocal next_row
        rest = [range(max(span.start, next_row), span.stop) for span in spans if span.stop > next_row]
        with contextlib.closing(_run_pieces(replace(ready, compiled=compiled), rest, columns, plan, digest)) as pieces:
            for end, digested in pieces:
                next_row = end
                yield digested

    return within_memory(plan, columns, compile_for, run_rest)


def _run_pieces(
    ready: Prepared, spans: list[range], columns: int, plan: Plan, digest: Callable[[range, PyTree], Digest]
) -> Generator[tuple[int, Digest]]:
    """The end of each piece's rows, and its digest."""
    compiled, kernel, where = ready
    in_double = jax.enable_x64.value  # a context manager sets it for the caller's thread alone

    def task(rows: range) -> tuple[int, Digest]:
        total = len(rows) * columns
        share = ceil_div(total, len(plan.devices))
        extent = np.array([rows.start >> 32, rows.start & 0xFFFFFFFF, total, share], np.uint32)
        with jax.enable_x64(in_double), jax.set_mesh(None):
            results = compiled(kernel, extent if len(plan.devices) == 1 else _place(extent, where))

        def gather(buffer: Array) -> np.ndarray:
            """From (devices × chunks, ..., lanes) to (..., rows, columns), without the padding."""
            by_device = np.asarray(buffer).reshape(len(plan.devices), plan.chunks, *buffer.shape[1:])
            chunks_used = ceil_div(share, plan.lanes)
            used = np.moveaxis(by_device[:, :chunks_used], (0, 1), (-3, -2))  # (..., devices, chunks, lanes)
            lead = used.shape[:-3]
            flat = used.reshape(*lead, len(plan.devices), -1)[..., :share].reshape(*lead, -1)
            return flat[..., :total].reshape(*lead, len(rows), columns)

        return rows.stop, digest(rows, jax.tree.map(gather, results))

    return in_order(task, _pieces(spans, columns, plan), plan.workers)


@functools.partial(tuned_jit, static_argnames=("rows", "columns", "lanes"))
def run_traced(kernel: Kernel, rows: range, columns: int, lanes: int) -> PyTree:
    """These rows of the table inside the caller's own `jit`, `vmap` or `grad`, still chunk by chunk."""
    total = len(rows) * columns
    starts = np.arange(0, total, lanes, dtype=np.uint32)

    def chunk(start: Array) -> PyTree:
        first_row = jnp.asarray(np.array(divmod(rows.start, 2**32), np.uint32))
        return _run_chunk(kernel, first_row, start, jnp.uint32(total - 1), columns, lanes)

    def gather(stacked: Array) -> Array:
        lead = stacked.shape[1:-1]
        return jnp.moveaxis(stacked, 0, -2).reshape(*lead, -1)[..., :total].reshape(*lead, len(rows), columns)

    return jax.tree.map(gather, lax.map(chunk, starts))
