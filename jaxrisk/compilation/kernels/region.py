"""A function of one replication that has been traced and translated, and the object code that is built of it."""

import contextlib
import copy
import functools
import gc
import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence

import jax

from jaxrisk.compilation import cache
from jaxrisk.compilation.kernels import machine, runtime
from jaxrisk.compilation.kernels.arrays import require_storable
from jaxrisk.compilation.kernels.emission import Tile, Widths, emit
from jaxrisk.compilation.kernels.graph import UnsupportedError
from jaxrisk.compilation.kernels.translation import Translation, translate
from jaxrisk.core import kernel_mode
from jaxrisk.core.contexts import NO_MESH
from jaxrisk.core.user_code.watching import Watch


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """A trace and a graph are very many objects that all stay alive. Searching them for garbage costs a fifth."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Region:
    """A function of flat arrays of these `types`. `obstacle` says why it cannot be a kernel, if it cannot."""

    def __init__(self, name: str, fn: Callable[..., object], types: Sequence[jax.ShapeDtypeStruct]) -> None:
        self.name = name
        self.watch = Watch()
        self.obstacle = ""
        self._built: dict[Widths, bytes] = {}
        self._with_fewer_results: dict[tuple[bool, ...], Region] = {}
        self._lock = threading.Lock()
        try:
            require_storable([argument.shape for argument in types])
            runtime.begin_loader()
            with (
                _no_collection(),
                self.watch.recording(),
                kernel_mode.tracing(),
                jax.sharding.use_abstract_mesh(NO_MESH),
            ):
                jaxpr, shapes = jax.make_jaxpr(fn, return_shape=True)(*types)
                self.translation = translate(jaxpr)
        except UnsupportedError as error:
            self.obstacle = f"it holds {error}"
        except Exception as error:  # it may need a known length; if it is simply wrong, the plain trace will say so
            self.obstacle = f"for an unknown length it raises {error!r:.150}"
        else:
            self.arguments = jaxpr.in_avals
            self.results = jaxpr.out_avals
            self.structure = jax.tree.structure(shapes)
            self.tile = Tile(self.translation)

    def __repr__(self) -> str:
        return self.name

    def keeping(self, used: tuple[bool, ...]) -> "Region":
        """The same function with only these of its results."""
        with self._lock:
            if used not in self._with_fewer_results:
                self._with_fewer_results[used] = copy.copy(self)
                self._with_fewer_results[used].drop_results(used)
        return self._with_fewer_results[used]

    def drop_results(self, used: tuple[bool, ...]) -> None:
        """Drop the results that are not `used`, in place. Call it only on a fresh copy."""
        kept = [i for i, is_used in enumerate(used) if is_used]
        inputs, outputs = self.translation
        outputs = [cell._replace(array=kept.index(cell.array)) for cell in outputs if used[cell.array]]
        self.results = [self.results[i] for i in kept]
        self.translation = Translation(inputs, outputs)
        self.tile = Tile(self.translation)
        self._built = {}
        self._with_fewer_results = {}

    def code(self, widths: Widths) -> bytes:
        """The sealed object code, which is built on the first call."""
        with self._lock, _no_collection():
            if widths not in self._built:
                began = time.perf_counter()
                assembly = emit(self.translation, self.tile, widths)
                processor = machine.this_processor()
                build = functools.partial(machine.object_code, assembly, processor)
                self._built[widths] = runtime.sealed(cache.remembered(build, assembly, repr(processor)))
                logging.getLogger("jaxrisk").info("%s became a kernel in %.2f s", self, time.perf_counter() - began)
        return self._built[widths]
