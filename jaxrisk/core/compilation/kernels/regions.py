"""`kernel`, which marks a function of one replication, and the JAX primitive that stands for its calls.

The function is traced once, for a symbolic number of rows. `vmap` only adds an axis of replications to the primitive.
On one CPU it is lowered to a kernel. For any other target, and for a derivative, the function is traced as plain JAX.
"""

import functools
import inspect
import logging
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxrisk.core.compilation import cache, kernel_mode, programs
from jaxrisk.core.compilation.kernels import emission, layout, machine, runtime, translation
from jaxrisk.core.compilation.kernels.arrays import N_ROWS, Operation, is_rows, require_unrolled
from jaxrisk.core.compilation.kernels.graph import UnsupportedError
from jaxrisk.core.compilation.user_code import Watch, traced_later
from jaxrisk.core.contexts import NO_MESH, inside_transformation

Parameters, Result = ParamSpec("Parameters"), TypeVar("Result")
Axes = tuple[tuple[int | None, ...], ...]  # for each `vmap`, outermost first, its axis in each argument

_MOST_ROWS_SIDE_BY_SIDE = 2**16  # longer samples come a few at a time, and would leave most lanes idle
_ARRAY_LIKE = (Array, np.ndarray, np.generic, int, float)
_LOG = logging.getLogger("jaxrisk")


class Region:
    """A function of flat arrays, traced for these types. `obstacle` says why it is no kernel, if it is none."""

    def __init__(self, name: str, fn: Callable[..., object], types: Sequence[jax.ShapeDtypeStruct]) -> None:
        self.name, self.watch, self.obstacle = name, Watch(), ""
        self._built: dict[emission.Widths, bytes] = {}
        self._lock = threading.Lock()
        try:
            for one in types:
                require_unrolled(one.shape)
            with self.watch.recording(), kernel_mode.tracing(), jax.sharding.use_abstract_mesh(NO_MESH):
                jaxpr, shapes = jax.make_jaxpr(fn, return_shape=True)(*types)
                self.translation = translation.translate(jaxpr)
        except UnsupportedError as error:
            self.obstacle = f"it holds {error}"
        except Exception as error:  # it may need a known length. If it is simply wrong, the plain trace will say so.
            self.obstacle = f"for an unknown length it raises {error!r:.150}"
        else:
            self.arguments, self.results = jaxpr.in_avals, jaxpr.out_avals
            self.structure, self.tile = jax.tree.structure(shapes), emission.Tile(self.translation)

    def __repr__(self) -> str:
        return self.name

    def code(self, widths: emission.Widths) -> bytes:
        """The sealed object code, which is built on the first call."""
        with self._lock:
            if widths not in self._built:
                began = time.perf_counter()
                assembly, processor = emission.emit(self.translation, self.tile, widths), machine.this_processor()
                build = functools.partial(machine.object_code, assembly, processor)
                self._built[widths] = runtime.sealed(cache.remembered(build, assembly, repr(processor)))
                _LOG.info("%s became a kernel in %.2f s", self.name, time.perf_counter() - began)
        return self._built[widths]


_CALL = Primitive("kernel")
_CALL.multiple_results = True


def _replications(shapes: Sequence[tuple[int, ...]], axes: Axes) -> tuple[int, ...]:
    remaining = list(map(list, shapes))
    lengths = [
        [shape.pop(axis) for shape, axis in zip(remaining, own, strict=True) if axis is not None] for own in axes
    ]
    return tuple(found[0] for found in lengths)


def _results(*args: ShapedArray, region: Region, rows: int, axes: Axes, **_: object) -> list[ShapedArray]:
    leading = _replications([arg.shape for arg in args], axes)
    return [
        ShapedArray(leading + tuple(rows if is_rows(n) else n for n in aval.shape), aval.dtype, aval.weak_type)
        for aval in region.results
    ]


def _plain(*args: Array, region: Region, axes: Axes, later: Callable[..., list[Array]], **_: object) -> list[Array]:
    for own in reversed(axes):
        later = jax.vmap(later, own)
    return later(*args)


def _as_kernel(*args: Array, region: Region, rows: int, axes: Axes, **_: object) -> list[Array]:
    results = _results(*map(jax.typeof, args), region=region, rows=rows, axes=axes)
    call = layout.Call(
        _replications([arg.shape for arg in args], axes),
        rows,
        [layout.Placement(arg.shape, [own[i] for own in axes]) for i, arg in enumerate(args)],
        [layout.Placement(result.shape, [0] * len(axes)) for result in results],
        ([aval.shape for aval in region.arguments], [aval.shape for aval in region.results]),
    )
    lanes = machine.this_processor().lanes
    widths = emission.Widths(lanes, 1) if axes and rows <= _MOST_ROWS_SIDE_BY_SIDE else emission.Widths(1, lanes)
    table, scratch = layout.table_for(call, region.translation, region.tile, widths)
    runtime.loader().load(code := region.code(widths))
    shapes = [
        *(jax.ShapeDtypeStruct(one.shape, one.dtype) for one in results),
        jax.ShapeDtypeStruct((scratch,), "uint8"),
    ]
    operands = np.frombuffer(code, np.uint8), table.view(np.uint8), *args
    # A program's text may leave large constants out, and must still tell kernels apart.
    return jax.ffi.ffi_call(runtime.TARGET, shapes)(*operands, name=f"{region.name}.{code[:16].hex()}")[:-1]


def _lower_for_cpu(context: mlir.LoweringRuleContext, *args: object, **params: object) -> Sequence[object]:
    """An exported program must run elsewhere, and XLA cannot split a kernel's call between devices."""
    module = context.module_context
    is_plain = module.lowering_parameters.for_export or getattr(module.axis_context, "num_devices", 1) > 1
    return mlir.lower_fun(_plain if is_plain or runtime.obstacle() else _as_kernel)(context, *args, **params)


def _over_batch(
    args: Sequence[Array], own: Sequence[int | None], *, axes: Axes, **params: object
) -> tuple[list[Array], list[int]]:
    results = _CALL.bind(*args, axes=(tuple(own), *axes), **params)
    return results, [0] * len(results)


def _with_tangents(
    args: Sequence[Array], tangents: Sequence[Array], **params: object
) -> tuple[list[Array], list[Array]]:
    """Arguments that do not move stay constants, so an infinite one cannot give 0 × inf."""
    moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def of_moving(values: dict[int, Array]) -> list[Array]:
        return _plain(*(values.get(i, arg) for i, arg in enumerate(args)), **params)  # type: ignore[arg-type]

    results, slopes = jax.jvp(of_moving, ({i: args[i] for i in moving},), (moving,))
    return results, [ad.Zero(jax.typeof(s)) if s.dtype == jax.dtypes.float0 else s for s in slopes]


def _inside_another(op: Operation) -> list[np.ndarray]:
    """A `jit` may hand a trace that it made earlier, with this primitive in it, to a region around it."""
    types = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type) for v in op.equation.invars]
    return translation.evaluate(op.graph, jax.make_jaxpr(functools.partial(_plain, **op.params))(*types), op.operands)


_CALL.def_abstract_eval(_results)
_CALL.def_impl(_plain)
batching.primitive_batchers[_CALL] = _over_batch
ad.primitive_jvps[_CALL] = _with_tangents
mlir.register_lowering(_CALL, mlir.lower_fun(_plain))
mlir.register_lowering(_CALL, _lower_for_cpu, platform="cpu")
translation.RULES[_CALL.name] = _inside_another


def _row_marks(tree: object) -> list[bool]:
    """For each leaf, whether its first axis is the rows. A class names such attributes in `_by_row`."""

    def marks_of(node: object) -> list[bool]:
        names = getattr(node, "_by_row", ())
        if not names:
            return [False]
        children = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)[0]
        return [mark or path[0].name in names for path, child in children for mark in _row_marks(child)]

    nodes = jax.tree.leaves(tree, is_leaf=lambda node: hasattr(node, "_by_row"))
    return [mark for node in nodes for mark in marks_of(node)]


@functools.lru_cache(256)
def _note_once(name: str, obstacle: str) -> None:
    _LOG.info("%s runs on XLA: %s", name, obstacle)


def kernels_run() -> bool:
    """For a caller that has another algorithm for XLA."""
    return jax.default_backend() == "cpu" and not runtime.obstacle()


def _can_be_kernel(leaves: Sequence[object]) -> bool:
    """Not if it is a part of another, if no program is being traced, or if an argument is a plain function."""
    if kernel_mode.is_tracing() or not inside_transformation() or jax.default_backend() != "cpu":
        return False
    # A `shard_map` that checks how values vary between devices knows that of JAX's own operations alone.
    return all(isinstance(leaf, _ARRAY_LIKE) and not jax.typeof(leaf).mat.varying for leaf in leaves)


def kernel(fn: Callable[Parameters, Result], static_argnames: tuple[str, ...] = ()) -> Callable[Parameters, Result]:
    """`fn`, which a CPU runs as a kernel if it can. One that is called by another becomes a part of that.

    It is written for one replication, and its other arguments are pytrees of arrays. All that it needs must be in them.
    """
    names = tuple(inspect.signature(fn).parameters)

    @functools.wraps(fn)
    def call(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        arrays = dict(zip(names, args, strict=False)) | kwargs
        static: dict[str, Hashable] = {name: arrays.pop(name) for name in static_argnames if name in arrays}
        leaves, structure = jax.tree.flatten(arrays)
        if not _can_be_kernel(leaves):
            return fn(*args, **kwargs)
        avals = list(map(jax.typeof, leaves))

        def flat(*leaves: Array) -> Result:
            return fn(**jax.tree.unflatten(structure, leaves), **static)  # type: ignore[call-arg]

        marks = _row_marks(arrays)
        lengths = {aval.shape[0] for aval, mark in zip(avals, marks, strict=True) if mark}
        obstacle = runtime.obstacle() or ("its samples differ in length" if len(lengths) > 1 or 0 in lengths else "")
        if not obstacle:
            types = [
                jax.ShapeDtypeStruct((N_ROWS, *a.shape[1:]) if mark else a.shape, a.dtype, weak_type=a.weak_type)
                for a, mark in zip(avals, marks, strict=True)
            ]
            key = (fn, *static.items(), structure, *((one.shape, one.dtype, one.weak_type) for one in types))
            with programs.kept(key, lambda: Region(fn.__name__.strip("_"), flat, types)) as region:
                obstacle = region.obstacle
        if obstacle:
            _note_once(fn.__name__.strip("_"), obstacle)
            return fn(*args, **kwargs)
        later = traced_later(lambda *leaves: list(map(jnp.asarray, jax.tree.leaves(flat(*leaves)))))
        results = _CALL.bind(*leaves, region=region, rows=max(lengths, default=1), axes=(), later=later)
        return jax.tree.unflatten(region.structure, results)

    return call


@jax.jit
def regrouped_sums(terms: Sequence[Array]) -> list[Array]:
    """The sum of each array over axis 0. A kernel may rearrange the terms' formulas for it; see `regrouping`."""
    return [term.sum(0) for term in terms]
