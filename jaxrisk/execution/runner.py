"""Running a kernel over a table of rows × columns, in chunks, on every core and device.

A call `kernel(row, column)` gets one lane for each entry of the vectors `row` (a pair of 32-bit words, high
and low) and `column`, and returns arrays with the lanes on their last axis. The kernel must not depend on which
lanes share a chunk. It is a module, so that an equal kernel compiles nothing.
"""

import contextlib
import functools
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple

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
from jaxrisk.execution.chunks import Plan, within_memory

Row = tuple[Array, Array]
_AXIS = "devices"


def _run_chunk(kernel: Any, first_row: Array, first_lane: Array, last_lane: Array, columns: int, lanes: int) -> Any:
    lane = jnp.minimum(first_lane + lax.iota(jnp.uint32, lanes), last_lane)  # spare lanes repeat the last real one
    low = first_row[1] + lane // np.uint32(columns)
    high = first_row[0] + (low < first_row[1]).astype(jnp.uint32)
    return kernel((high, low), (lane % np.uint32(columns)).astype(jnp.int32))


def run_piece(kernel: Any, extent: Array, device: Any, columns: int, lanes: int, chunks: int) -> Any:
    """One device's share of a piece. `extent` holds the first row's words, the lanes in all, and those of a device."""
    total, share = extent[2], extent[3]
    start = jnp.asarray(device, jnp.uint32) * share
    chunk = jax.jit(lambda i: _run_chunk(kernel, extent[:2], start + i * np.uint32(lanes), total - 1, columns, lanes))
    if chunks == 1:
        return jax.tree.map(lambda leaf: leaf[None], chunk(np.uint32(0)))

    def store(i: Array, buffers: Any) -> Any:
        return jax.tree.map(lambda buffer, new: lax.dynamic_update_index_in_dim(buffer, new, i, 0), buffers, chunk(i))

    buffers = jax.tree.map(lambda leaf: jnp.zeros((chunks, *leaf.shape), leaf.dtype), chunk.eval_shape(np.uint32(0)))
    return lax.fori_loop(np.uint32(0), (share + np.uint32(lanes - 1)) // np.uint32(lanes), store, buffers)


def _begin(kernel: Any, plan: Plan, columns: int) -> tuple[Callable[[], Any], Any, Any]:
    """What finishes compiling the piece, the kernel on its devices, and where the piece's other argument belongs."""
    piece = functools.partial(run_piece, columns=columns, lanes=plan.lanes, chunks=plan.chunks)
    options: dict[str, Any] = {"compiler_options": compiler_options(platform.name_of(plan.devices[0]), "one_core")}
    if len(plan.devices) == 1:
        share, where = lambda kernel, extent: piece(kernel, extent, 0), plan.devices[0]
    else:
        mesh = Mesh(np.array(plan.devices), (_AXIS,), axis_types=(AxisType.Auto,))
        where = NamedSharding(mesh, PartitionSpec())
        share = jax.shard_map(
            lambda kernel, extent: piece(kernel, extent, lax.axis_index(_AXIS)),
            mesh=mesh,
            in_specs=PartitionSpec(),
            out_specs=PartitionSpec(_AXIS),
            check_vma=False,
        )
        options |= {} if where.is_fully_addressable else {"out_shardings": where}
    with jax.set_mesh(None):  # the plan chooses the devices, whatever mesh the caller has set
        args = _place((kernel, np.zeros(4, np.uint32)), where)
        with program((run_piece, plan.devices, plan.lanes, plan.chunks, columns), share, args, **options) as jitted:
            return jitted.begin(*args), args[0], where


class Prepared(NamedTuple):
    compiled: Any
    kernel: Any
    where: Any


def prepare(kernels: Sequence[Any], plans: Sequence[Plan], columns: int) -> Generator[Prepared]:
    """Each kernel compiled and on its devices. The next few compile meanwhile, on other cores."""
    begun = (_begin(kernel, plan, columns) for kernel, plan in zip(kernels, plans, strict=True))
    return in_order(lambda parts: Prepared(parts[0](), *parts[1:]), begun, min(platform.cores(), len(kernels), 4))


def _place(tree: Any, where: Any) -> Any:
    if getattr(where, "is_fully_addressable", True):
        return jax.device_put(tree, where)
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(np.shape(leaf), where, lambda _: np.asarray(leaf)), tree
    )


def _pieces(spans: list[range], columns: int, plan: Plan) -> Iterator[range]:
    """Rows in equal pieces, as many as the workers or a multiple of that, and whole chunks where possible."""
    for span in spans:
        most = plan.chunks * plan.lanes * len(plan.devices) // columns
        rounds = -(-(span.stop - span.start) // (most * plan.workers))
        size = -(-(span.stop - span.start) // (rounds * plan.workers))
        whole = -(-size * columns // plan.lanes) * plan.lanes // columns
        size = min(whole, most)
        yield from (range(start, min(start + size, span.stop)) for start in range(span.start, span.stop, size))


def run(
    kernel: Any, spans: list[range], columns: int, plan: Plan, digest: Callable[[range, Any], Any]
) -> Generator[Any]:
    """Yield `digest(rows, results)` for each piece, in order. Results are NumPy arrays of shape (..., rows, columns).

    `digest` runs on the worker's thread, and may see a row again if the memory runs out. The kernel may be `Prepared`
    for this plan.
    """
    ready = kernel if isinstance(kernel, Prepared) else next(prepare([kernel], [plan], columns))
    done = 0  # the rows before this one

    def compile_for(smaller: Plan) -> jax.stages.Compiled:
        return (ready if smaller == plan else next(prepare([ready.kernel], [smaller], columns))).compiled

    def run_rest(plan: Plan, compiled: jax.stages.Compiled) -> Iterator[Any]:
        nonlocal done
        rest = [range(max(span.start, done), span.stop) for span in spans if span.stop > done]
        with contextlib.closing(_run_pieces(replace(ready, compiled=compiled), rest, columns, plan, digest)) as pieces:
            for done, digested in pieces:  # noqa: B007
                yield digested

    return within_memory(plan, columns, compile_for, run_rest)


def _run_pieces(
    ready: Prepared, spans: list[range], columns: int, plan: Plan, digest: Callable[[range, Any], Any]
) -> Generator[tuple[int, Any]]:
    """The end of each piece's rows, and its digest."""
    compiled, kernel, where = ready
    in_double = jax.enable_x64.value  # a context manager sets it for the caller's thread alone

    def task(rows: range) -> Any:
        total = len(rows) * columns
        share = -(-total // len(plan.devices))
        extent = np.array([rows.start >> 32, rows.start & 0xFFFFFFFF, total, share], np.uint32)
        with jax.enable_x64(in_double), jax.set_mesh(None):
            results = compiled(kernel, extent if len(plan.devices) == 1 else _place(extent, where))

        def gather(buffer: Array) -> np.ndarray:
            by_device = np.asarray(buffer).reshape(len(plan.devices), plan.chunks, *buffer.shape[1:])
            used = np.moveaxis(by_device[:, : -(-share // plan.lanes)], (0, 1), (-3, -2))
            lead = used.shape[:-3]
            flat = used.reshape(*lead, len(plan.devices), -1)[..., :share].reshape(*lead, -1)
            return flat[..., :total].reshape(*lead, len(rows), columns)

        return rows.stop, digest(rows, jax.tree.map(gather, results))

    return in_order(task, _pieces(spans, columns, plan), plan.workers)


@functools.partial(tuned_jit, static_argnames=("rows", "columns", "lanes"))
def run_traced(kernel: Any, rows: int, columns: int, lanes: int) -> Any:
    """The whole table inside the caller's own `jit`, `vmap` or `grad`, still chunk by chunk."""
    total = rows * columns
    starts = np.arange(0, total, lanes, dtype=np.uint32)
    chunks = lax.map(
        lambda start: _run_chunk(kernel, jnp.zeros(2, jnp.uint32), start, jnp.uint32(total - 1), columns, lanes), starts
    )

    def gather(stacked: Array) -> Array:
        lead = stacked.shape[1:-1]
        return jnp.moveaxis(stacked, 0, -2).reshape(*lead, -1)[..., :total].reshape(*lead, rows, columns)

    return jax.tree.map(gather, chunks)
