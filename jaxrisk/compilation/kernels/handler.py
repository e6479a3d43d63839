"""The one foreign function through which XLA runs every kernel, in LLVM's assembly.

Its arguments are a kernel's object code, the table of `layout`, and the data. Its last result is scratch memory. For
each tile it copies some replications in, calls the kernel, and copies their results out. Padding lanes repeat the last
replication, so nothing beyond a buffer is touched.
"""

import ctypes
import itertools
from collections.abc import Iterable

import numpy as np

from jaxrisk.compilation.kernels import call_frame as xla
from jaxrisk.compilation.kernels.assembly import Function, Value, integer, literal
from jaxrisk.compilation.kernels.graph import INT64
from jaxrisk.compilation.kernels.layout import Copy, Head

LEADING_ARGUMENTS = 2
MOST_LOADED = 256
_HUGE_PAGE = 2**21  # bytes
_MADV_HUGEPAGE = 14  # Linux's constant for `madvise`
_HEAD = tuple(Head.__annotations__)
_COPY = tuple(Copy.__annotations__)


class Loaded(ctypes.Structure):
    """A kernel that is ready to run, with the first bytes of its object code's hash."""

    _fields_ = (("name", ctypes.c_uint64 * 2), ("address", ctypes.c_void_p))


class Shared(ctypes.Structure):
    """What the handler shares with Python. `load(object code)` gives the address of a `Loaded`, or null."""

    _fields_ = (
        ("running", ctypes.c_int64),
        ("load", ctypes.c_void_p),
        ("madvise", ctypes.c_void_p),
        ("error", xla.ErrorArguments),
        ("loaded", ctypes.c_void_p * MOST_LOADED),
    )


def _word(code: Function, address: Value, index: Value | int = 0, offset: int = 0) -> Value:
    """The 64-bit word with this index, `offset` bytes into a structure."""
    return code.load(code.offset(code.offset(address, offset), index, 8), INT64)


def _call_at(code: Function, address: Value, result: str, *args: Value) -> str:
    """The text of a call of the function at this address, whose result has the type `result`."""
    signature = f"{result} ({', '.join(arg.type for arg in args)})"
    return f"call {result} {code.pointer(address, signature).split()[-1]}({', '.join(map(str, args))})"


def _least(code: Function, x: Value, y: Value) -> Value:
    return code.select(code.binary("icmp slt", x, y), x, y)


def _answer_for_version(code: Function, frame: Value, minor_version: int) -> None:
    """XLA first calls a handler only to ask for its version of the interface. Answer such a call, and return."""
    extension = _word(code, frame, offset=xla.CallFrame.extension_start.offset)
    with code.when(code.binary("icmp ne", extension, 0)):
        kind = code.load(code.offset(extension, xla.Extension.type.offset), np.dtype("int32"))
        with code.when(code.binary("icmp eq", kind, xla.ASKS_FOR_METADATA)):
            metadata = _word(code, extension, offset=xla.MetadataExtension.metadata.offset)
            version = xla.Metadata.api_version.offset
            for offset, number in (
                (version + xla.Version.major_version.offset, 0),
                (version + xla.Version.minor_version.offset, minor_version),
                (xla.Metadata.traits.offset, 0),
            ):
                code.store(literal(np.int32(number)), code.offset(metadata, offset))
            code.return_now(integer(0))


def _finder(shared: int, declarations: dict[str, str]) -> str:
    """`find(object code)`: the address of its `Loaded`; Python is asked only if it is not among them."""
    code = Function("internal i64 @find(i64 %wanted)", declarations)
    wanted = Value("%wanted", INT64)
    with code.counting(MOST_LOADED) as i:
        place = code.pointer(code.offset(integer(shared + Shared.loaded.offset), i, 8), "i64")
        loaded = code.let(f"load atomic i64, {place} seq_cst, align 8", INT64)
        with code.when(code.binary("icmp ne", loaded, 0)):
            alike = [code.binary("icmp eq", _word(code, loaded, k), _word(code, wanted, k)) for k in range(2)]
            with code.when(code.binary("and", *alike)):
                code.return_now(loaded)
    load = _word(code, integer(shared), offset=Shared.load.offset)
    code.do(f"ret {code.let(_call_at(code, load, 'i64', wanted), INT64)}")
    return code.text()


def _count_running(code: Function, shared: int, change: int) -> None:
    """Change the count of running calls. Python frees a dropped kernel only when that is zero."""
    counter = code.pointer(integer(shared + Shared.running.offset), "i64")
    code.let(f"atomicrmw add {counter}, i64 {change} seq_cst", INT64)


class _Copier:
    """Writes the copies between the buffers and the tile."""

    def __init__(self, code: Function, table: Value, tile: Value) -> None:
        self.code = code
        self.tile = tile
        self.head = {name: _word(code, table, i) for i, name in enumerate(_HEAD)}
        self.lengths = code.offset(table, len(_HEAD), 8)
        self.entry_bytes = code.offset(integer(8 * len(_COPY)), self.head["axes"], 8)
        self.copies_in = code.offset(self.lengths, self.head["axes"], 8)
        self.copies_out = code.offset(self.copies_in, self.head["copies_in"], self.entry_bytes)

    def _index_at(self, lane: Value | int, axis: Value) -> Value:
        """The address at which this lane's index on this axis of replications is kept."""
        code = self.code
        indices = code.offset(self.tile, self.head["indices_at"])
        return code.offset(indices, code.offset(axis, lane, self.head["axes"]), 8)

    def locate(self, first: Value) -> None:
        """Note the index on each axis of the replications from `first` on, as `np.unravel_index` would give it."""
        code = self.code
        last = code.binary("sub", self.head["replications"], 1)
        with code.counting(self.head["width"]) as lane:
            replication = _least(code, code.binary("add", first, lane), last)
            loop = code.begin_loop([self.head["axes"], replication])
            axes_left, rest = loop.state
            code.leave_unless(code.binary("icmp sgt", axes_left, 0), loop)
            axis = code.binary("sub", axes_left, 1)
            length = _word(code, self.lengths, axis)
            code.store(code.binary("urem", rest, length), self._index_at(lane, axis))
            code.end_loop(loop, [axis, code.binary("udiv", rest, length)])

    def _starts(self, entry: Value, start: Value, width: int) -> list[Value]:
        """Where each lane's part of a buffer begins."""
        code = self.code
        loop = code.begin_loop([integer(0), *[start] * width])
        axis, *starts = loop.state
        code.leave_unless(code.binary("icmp slt", axis, self.head["axes"]), loop)
        stride = _word(code, entry, axis, 8 * len(_COPY))
        moved = [code.offset(at, _word(code, self._index_at(lane, axis)), stride) for lane, at in enumerate(starts)]
        code.end_loop(loop, [code.binary("add", axis, 1), *moved])
        return starts

    def ask_for_huge_pages(self, results: Value, madvise: Value) -> None:
        """As NumPy does for a large array. A first write to small pages takes longer than most kernels' work."""
        code = self.code
        with code.counting(self.head["copies_out"]) as number:
            entry = code.offset(self.copies_out, number, self.entry_bytes)
            buffer, size = (_word(code, entry, _COPY.index(name)) for name in ("buffer", "buffer_bytes"))
            with code.when(code.binary("icmp sge", size, 2 * _HUGE_PAGE)):
                data = _word(code, _word(code, results, buffer), offset=xla.Buffer.data.offset)
                # The whole huge pages that lie inside the buffer.
                start = code.binary("and", code.binary("add", data, _HUGE_PAGE - 1), -_HUGE_PAGE)
                end = code.binary("and", code.binary("add", data, size), -_HUGE_PAGE)
                length = code.binary("sub", end, start)
                advice = literal(np.int32(_MADV_HUGEPAGE))
                code.do(_call_at(code, madvise, "void", start, length, advice))

    def copy_in(self, arguments: Value, width: int, first: Value) -> None:
        """A kernel never overwrites its arguments, so those that all replications share stay from the first tile."""
        code = self.code
        skipped = code.select(code.binary("icmp eq", first, 0), integer(0), self.head["shared"])
        entries = code.offset(self.copies_in, skipped, self.entry_bytes)
        self._copy(arguments, width, entries, code.binary("sub", self.head["copies_in"], skipped), inward=True)

    def copy_out(self, results: Value, width: int) -> None:
        self._copy(results, width, self.copies_out, self.head["copies_out"], inward=False)

    def _copy(self, buffers: Value, width: int, entries: Value, count: Value, inward: bool) -> None:
        code = self.code
        with code.counting(count) as number:
            entry = code.offset(entries, number, self.entry_bytes)
            copy = {name: _word(code, entry, i) for i, name in enumerate(_COPY)}
            data = _word(code, _word(code, buffers, copy["buffer"]), offset=xla.Buffer.data.offset)
            starts = self._starts(entry, code.offset(data, copy["start"]), width)
            in_tile = code.offset(self.tile, copy["in_tile"])
            # Lanes that lie side by side in the buffer move as one vector.
            steps = [code.binary("sub", later, start) for start, later in itertools.pairwise(starts)]
            are_adjacent = literal(np.bool_(width > 1))
            for step in steps:
                are_adjacent = code.binary("and", are_adjacent, code.binary("icmp eq", step, copy["itemsize"]))
            # One loop is written for each size of number and each way to move it. Only one of them runs.
            for size, together in itertools.product((1, 2, 4, 8), {1, width}):
                has_size = code.binary("icmp eq", copy["itemsize"], size)
                applies = code.binary("and", has_size, code.binary("icmp eq", are_adjacent, int(together > 1)))
                with code.when(applies), code.counting(copy["rows"]) as row:
                    row_in_tile = code.offset(in_tile, row, size * width)
                    row_offset = code.binary("mul", _least(code, row, copy["last_row"]), copy["row_stride"])
                    for lane in range(0, width, together):
                        in_buffer = code.binary("add", starts[lane], row_offset)
                        lane_in_tile = code.offset(row_in_tile, lane * size)
                        source, target = (in_buffer, lane_in_tile) if inward else (lane_in_tile, in_buffer)
                        code.store(code.load(source, np.dtype(f"i{size}"), together), target)


def module(shared: int, minor_version: int, widths: Iterable[int]) -> str:
    """The handler for the `Shared` at this address, this version of XLA's interface, and tiles of these widths."""
    code = Function("i64 @handler(i64 %frame)", {})
    frame = Value("%frame", INT64)
    _answer_for_version(code, frame, minor_version)
    arguments = _word(code, frame, offset=xla.CallFrame.args.offset + xla.Arguments.args.offset)
    results = _word(code, frame, offset=xla.CallFrame.rets.offset + xla.Results.rets.offset)
    count = _word(code, frame, offset=xla.CallFrame.rets.offset + xla.Results.size.offset)
    buffers = [_word(code, arguments, 0), _word(code, arguments, 1), _word(code, results, code.binary("sub", count, 1))]
    object_code, table, tile = (_word(code, buffer, offset=xla.Buffer.data.offset) for buffer in buffers)

    _count_running(code, shared, 1)
    loaded = code.let(f"call i64 @find({object_code})", INT64)
    with code.when(code.binary("icmp eq", loaded, 0)):  # it could not be loaded, so return an error to XLA
        _count_running(code, shared, -1)
        api = _word(code, frame, offset=xla.CallFrame.api.offset)
        create = _word(code, api, offset=xla.Api.XLA_FFI_Error_Create.offset)
        code.return_now(code.let(_call_at(code, create, "i64", integer(shared + Shared.error.offset)), INT64))

    kernel = _word(code, loaded, offset=Loaded.address.offset)
    copier = _Copier(code, table, tile)
    copier.ask_for_huge_pages(results, _word(code, integer(shared), offset=Shared.madvise.offset))
    for width in widths:
        has_width = code.binary("icmp eq", copier.head["width"], width)
        with code.when(has_width), code.counting(copier.head["replications"], width) as first:
            copier.locate(first)
            copier.copy_in(code.offset(arguments, LEADING_ARGUMENTS, 8), width, first)
            code.do(_call_at(code, kernel, "void", tile, copier.head["rows"], copier.head["array_bytes"]))
            copier.copy_out(results, width)
    _count_running(code, shared, -1)
    code.do("ret i64 0")
    return "\n".join([_finder(shared, code.declarations), code.text()])
