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
from jaxrisk.core.user_code.watching import Watch, one_call

_MOST_PROGRAMS = 1024
_MOST_SHAPES = 32  # of one call; a program takes megabytes
# A CPU program holds hundreds of memory maps, and Linux kills a process that asks for more than 65,530.
_MOST_MAPS, _MAPS_TO_FREE = 22_000, 5_000


class Watched(Protocol):
    watch: Watch


Kept = TypeVar("Kept", bound=Watched)


class Program:
    """JAX holds a function's traces and machine code only as long as the function lives, so dropping one frees them."""

    def __init__(self, key: Hashable, fn: Callable[..., Any], options: dict[str, Any]) -> None:
        watch = Watch()

        def recorded(*args: Any) -> Any:
            with watch.recording():
                return on_any_mesh(fn, *args)

        recorded.__name__ = getattr(fn, "__name__", "program")
        self.watch, self._key, self._options = watch, key, options
        self._jitted = jax.jit(recorded, keep_unused=True, **options)  # an unused argument may be what gives the mesh
        self.trace, self.compiler_options = self._jitted.trace, options.get("compiler_options") or {}
        self._from_cache: dict[str, Callable[[], Any]] = {}

    def __call__(self, *args: Any) -> Any:
        return (self.begin(*args)() if cache.is_enabled() and not inside_transformation() else self._jitted)(*args)

    def begin(self, *args: Any) -> Callable[[], Any]:
        """Trace now. The result gives the compiled program, and may be called on any thread."""
        trace = functools.partial(self.trace, *args)
        if not cache.is_enabled():
            return trace().lower().compile
        if (circumstances := naming.circumstances(args)) not in self._from_cache:
            self._from_cache[circumstances] = cache.begin(self._key, self._options, trace, args, circumstances)
        return self._from_cache[circumstances]


def memory_maps() -> int:
    """How many the process has; 0 where the system does not tell."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


class _Key(NamedTuple):
    call_hash: int  # quicker to compare than the call
    call: Hashable
    layout: Hashable  # the shapes and types of its arguments


class _Store:
    """Programs by their key, the least recently used first."""

    def __init__(self) -> None:
        self._programs: OrderedDict[_Key, Any] = OrderedDict()
        self._lock, self._most_maps = threading.RLock(), _MOST_MAPS

    def get(self, key: _Key) -> Any:
        with self._lock:
            if (found := self._programs.get(key)) is not None:
                self._programs.move_to_end(key)
            return found

    def put(self, key: _Key, program: Watched) -> None:
        with self._lock:
            self._programs[key] = program
            others = [other for other in self._programs if other.call_hash == key.call_hash]
            for other in others[:-_MOST_SHAPES]:
                del self._programs[other]
            self._shrink(_MOST_PROGRAMS)

    def _shrink(self, size: int) -> None:
        with self._lock:
            while len(self._programs) > size:
                self._programs.popitem(last=False)

    def make_room(self) -> None:
        if memory_maps() <= self._most_maps:
            return
        while memory_maps() > _MOST_MAPS - _MAPS_TO_FREE and self._programs:
            self._shrink(len(self._programs) // 2)
            gc.collect()
        # Maps that cannot be freed must not have everything dropped again at each new program.
        self._most_maps = max(_MOST_MAPS, memory_maps() + _MAPS_TO_FREE)


_STORE = _Store()


@contextlib.contextmanager
def kept(call: Hashable, make: Callable[[], Kept], layout: Hashable = None) -> Iterator[Kept]:
    """What was made for this call and layout before, unless a user's code in it has changed since."""
    call = (call, jax.enable_x64.value, kernel_mode.is_switched_off(), platform.name())
    key = _Key(hash(call), call, layout)
    with one_call() as outermost:
        found = _STORE.get(key)
        if found is None or not found.watch.holds():
            if outermost:
                _STORE.make_room()
            found = make()
            if not jax.config.jax_check_tracer_leaks:  # type: ignore[attr-defined]
                _STORE.put(key, found)
        yield found
        found.watch.join_outer()


@contextlib.contextmanager
def program(key: Hashable, fn: Callable[..., Any], args: Any, **options: Any) -> Iterator[Program]:
    """`jax.jit(fn, **options)` for arguments like `args`. Equal keys must mean equal functions and options."""
    leaves, structure = jax.tree.flatten(args)
    layout = tuple((getattr(leaf, "shape", None), getattr(leaf, "dtype", None)) for leaf in leaves)
    name = ((key, structure, layout), jax.enable_x64.value)
    with platform.using_devices_of(leaves), kept((key, structure), lambda: Program(name, fn, options), layout) as found:
        yield found
