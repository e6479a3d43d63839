"""Whether kernels can run here, and the bounded set of those that are loaded.

A program carries the object code of its kernels as a constant. So it can be stored, and it outlives their place in
memory: the handler asks for a kernel to be loaded again if it has been dropped.
"""

import contextlib
import ctypes
import functools
import hashlib
import logging
import threading
from collections import deque
from typing import NamedTuple

import jax

from jaxrisk.compilation import cache
from jaxrisk.compilation.kernels import call_frame, handler, machine
from jaxrisk.core import kernel_mode

TARGET = "jaxrisk_kernel"
_HASH_BYTES, _LENGTH_BYTES = 32, 8
_CANNOT_LOAD = b"jaxrisk could not load a kernel; its program may have been compiled for another processor"


@functools.cache
def _obstacle_in_installation() -> str:
    try:
        if not machine.is_tried():
            return "kernels are untried on this processor or system"
    except (ImportError, OSError, RuntimeError) as error:
        return f"llvmlite cannot be used ({error})"
    if call_frame.minor_version(call_frame.header()) is None:
        return "this JAX has another foreign function interface"
    return ""


def obstacle() -> str:
    """Why there can be no kernels; empty if there can."""
    return "JAXRISK_KERNELS is off" if kernel_mode.is_switched_off() else _obstacle_in_installation()


def _hash_of(code: bytes) -> bytes:
    return hashlib.sha256(repr(machine.this_processor()).encode() + code).digest()


def sealed(code: bytes) -> bytes:
    """Object code behind its hash and its length. The hash is of this processor too, so no other will load it."""
    return _hash_of(code) + len(code).to_bytes(_LENGTH_BYTES, "little") + code


class _LoadedKernel(NamedTuple):
    entry: handler.Loaded  # what the handler reads
    linked: machine.Linked  # keeps the code in memory


class _Loader:
    """The oldest kernel makes room for a new one. Its memory is freed once no call is running."""

    def __init__(self) -> None:
        self.shared = handler.Shared()
        self._lock = threading.Lock()
        self.loaded: dict[bytes, _LoadedKernel] = {}
        self._free_slots = deque(range(handler.MOST_LOADED))
        self._slots: dict[bytes, int] = {}
        self._dropped: list[_LoadedKernel] = []
        self._callback = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(self._load_from)
        self.shared.load = ctypes.cast(self._callback, ctypes.c_void_p)
        self.shared.madvise = ctypes.cast(ctypes.CDLL(None).madvise, ctypes.c_void_p)
        size = call_frame.ErrorArguments.errc.offset + ctypes.sizeof(ctypes.c_int)
        self.shared.error = call_frame.ErrorArguments(
            struct_size=size, extension_start=None, message=_CANNOT_LOAD, errc=call_frame.INTERNAL_ERROR
        )

        version = call_frame.minor_version(call_frame.header())
        assert version is not None
        widths = sorted({1, machine.LANES_IN_RECURRENCE, machine.this_processor().lanes})
        assembly = handler.module(ctypes.addressof(self.shared), version, widths)
        self.handler = machine.Linked(machine.object_code(assembly, machine.this_processor()), "handler")
        function = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(self.handler.address)
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(function), platform="cpu")

    def load(self, packet: bytes) -> int | None:
        """The address of the `Loaded` for this `sealed` code; None if it is not for this processor."""
        name = packet[:_HASH_BYTES]
        code = packet[_HASH_BYTES + _LENGTH_BYTES :]
        with self._lock:
            if name not in self.loaded:
                if name != _hash_of(code):
                    return None
                self._add(name, machine.Linked(code, "kernel"))
            return ctypes.addressof(self.loaded[name].entry)

    def _add(self, name: bytes, linked: machine.Linked) -> None:
        if self.shared.running == 0:
            self._dropped.clear()
        if not self._free_slots:
            oldest = next(iter(self.loaded))
            self._dropped.append(self.loaded.pop(oldest))
            self._free_slots.append(self._slots.pop(oldest))
        entry = handler.Loaded((ctypes.c_uint64 * 2).from_buffer_copy(name), linked.address)
        slot = self._free_slots.popleft()
        self.loaded[name] = _LoadedKernel(entry, linked)
        self._slots[name] = slot
        self.shared.loaded[slot] = ctypes.addressof(entry)

    def _load_from(self, address: int) -> int | None:
        """The handler calls this with the address of `sealed` code that it has not found among the loaded kernels."""
        length = int.from_bytes(ctypes.string_at(address + _HASH_BYTES, _LENGTH_BYTES), "little")
        return self.load(ctypes.string_at(address, _HASH_BYTES + _LENGTH_BYTES + length))


_LOADERS: list[_Loader] = []
_REGISTERING = threading.Lock()


def loader() -> _Loader:
    """The one loader of this process. The first call registers the handler with XLA."""
    with _REGISTERING:
        if not _LOADERS:
            _LOADERS.append(_Loader())
            # XLA may still be running a kernel while Python tears its modules down.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(_LOADERS[0]))
    return _LOADERS[0]


@functools.cache
def begin_loader() -> None:
    """Start to make the `loader` on another core, while the first kernel is traced."""

    def make() -> None:
        with contextlib.suppress(Exception):  # whoever needs it meets the same error, and reports it
            loader()

    with contextlib.suppress(RuntimeError):  # at exit, Python starts no more threads
        threading.Thread(target=make).start()


@functools.lru_cache(256)
def note_left_to_xla(name: str, obstacle: str) -> None:
    """Log why a function is not a kernel, once for each function and cause."""
    logging.getLogger("jaxrisk").info("%s runs on XLA: %s", name, obstacle)


cache.LINKERS[TARGET.encode()] = loader
