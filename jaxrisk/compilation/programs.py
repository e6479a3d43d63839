"""The compiled programs that are kept: a bounded number, each only while the user's code in it is unchanged."""

import contextlib
import functools
import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import jax

from jaxrisk.compilation import cache, naming
from jaxrisk.core import kernel_mode, platform
from jaxrisk.core.contexts import inside_transformation, on_any_mesh
from jaxrisk.core.types import PyTree
from jaxrisk.core.user_code.watching import Watch, one_call

_MOST_PROGRAMS = 1024
_MOST_SHAPES = 32  # of one call; a program takes megabytes
# A CPU program holds hundreds of memory maps, and Linux kills a process that asks for more than 65,530.
_MOST_MAPS, _MAPS_TO_FREE = 22_000, 5_000


class Watched(Protocol):
    """What the store can keep: a `Program`, or a kernel's `Region`. Its `watch` detects changes in a user's code."""

    watch: Watch


Kept = TypeVar("Kept", bound=Watched)


class Program:
    """A jitted function that also uses the cache on disk, and records which of a user's code it calls.

    JAX holds a function's traces and machine code only as long as the function lives, so dropping one frees them.
    """

    def __init__(self, key: Hashable, fn: Callable[..., PyTree], options: dict[str, Any]) -> None:
        watch = Watch()

        def recorded(*args: PyTree) -> PyTree:
            with watch.recording():
                return on_any_mesh(fn, *args)

        recorded.__name__ = getattr(fn, "__name__", "program")
        self.watch = watch
        self._key = key
        self._options = options
        self._jitted = jax.jit(recorded, keep_unused=True, **options)  # an unused argument may be what gives the mesh
        self.trace = self._jitted.trace
        self.compiler_options = options.get("compiler_options") or {}
        self._from_cache: dict[str, cache.Finish] = {}

    def __call__(self, *args: PyTree) -> PyTree:
        if cache.is_enabled() and not inside_transformation():
            compiled = self.begin(*args)()
            return compiled(*args)
        return self._jitted(*args)

    def begin(self, *args: PyTree) -> cache.Finish:
        """Trace now. The result gives the compiled program, and may be called on any thread."""
        trace = functools.partial(self.trace, *args)
        if not cache.is_enabled():
            return trace().lower().compile
        context = naming.context_key(args)
        if context not in self._from_cache:
            self._from_cache[context] = cache.begin(self._key, self._options, trace, args, context)
        return self._from_cache[context]


def memory_maps() -> int:
    """How many memory maps the process has; 0 where the system does not tell."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


class _Key(NamedTuple):
    call_hash: int  # quicker to compare than the call
    call: Hashable
    layout: Hashable  # the shapes and types of its arguments


class _Store:
    """An LRU cache: programs by their key, the least recently used first."""

    def __init__(self) -> None:
        self._programs: OrderedDict[_Key, Watched] = OrderedDict()
        self._lock = threading.RLock()
        self._most_maps = _MOST_MAPS

    def get(self, key: _Key) -> Any:
        """What was put under this key, or None. Only the caller knows which kind of `Watched` that is."""
        with self._lock:
            program = self._programs.get(key)
            if program is not None:
                self._programs.move_to_end(key)
            return program

    def put(self, key: _Key, program: Watched) -> None:
        with self._lock:
            self._programs[key] = program
            same_call = [other for other in self._programs if other.call_hash == key.call_hash]
            for other in same_call[:-_MOST_SHAPES]:
                del self._programs[other]
            self._shrink(_MOST_PROGRAMS)

    def _shrink(self, size: int) -> None:
        with self._lock:
            while len(self._programs) > size:
                self._programs.popitem(last=False)

    def make_room(self) -> None:
        """If the process has too many memory maps, drop the older half of the programs until enough are free."""
        if memory_maps() <= self._most_maps:
            return
        while memory_maps() > _MOST_MAPS - _MAPS_TO_FREE and self._programs:
            self._shrink(len(self._programs) // 2)
            gc.collect()
        # If the maps could not be freed, raise the limit. Otherwise each new program would empty the store again.
        self._most_maps = max(_MOST_MAPS, memory_maps() + _MAPS_TO_FREE)


_STORE = _Store()


@contextlib.contextmanager
def kept(call: Hashable, make: Callable[[], Kept], layout: Hashable = None) -> Iterator[Kept]:
    """What was made for this call and layout before, unless a user's code in it has changed since."""
    call = (call, jax.enable_x64.value, kernel_mode.is_switched_off(), platform.name())
    key = _Key(hash(call), call, layout)
    with one_call() as outermost:
        entry = _STORE.get(key)
        if entry is None or not entry.watch.holds():
            if outermost:
                _STORE.make_room()
            entry = make()
            if not jax.config.jax_check_tracer_leaks:  # type: ignore[attr-defined]
                _STORE.put(key, entry)
        yield entry
        entry.watch.join_outer()


@contextlib.contextmanager
def program(key: Hashable, fn: Callable[..., PyTree], args: PyTree, **options: object) -> Iterator[Program]:
    """`jax.jit(fn, **options)` for arguments like `args`. Equal keys must mean equal functions and options."""
    leaves, structure = jax.tree.flatten(args)
    layout = tuple((getattr(leaf, "shape", None), getattr(leaf, "dtype", None)) for leaf in leaves)
    disk_key = ((key, structure, layout), jax.enable_x64.value)
    with (
        platform.using_devices_of(leaves),
        kept((key, structure), lambda: Program(disk_key, fn, options), layout) as jitted,
    ):
        yield jitted
