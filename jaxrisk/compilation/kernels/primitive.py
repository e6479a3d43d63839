"""The JAX primitive that stands for a call of a `Region`.

`vmap` only adds an axis of replications to it. For one CPU it is lowered to a kernel. For any other target, and for a
derivative, its function is traced anew as plain JAX.
"""

import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxrisk.compilation.kernels import layout, machine, runtime, translation
from jaxrisk.compilation.kernels.arrays import Nodes, Operation, aval_of, is_rows
from jaxrisk.compilation.kernels.emission import Widths
from jaxrisk.compilation.kernels.region import Region

Axes = tuple[tuple[int | None, ...], ...]  # for each `vmap`, outermost first, its axis in each argument
Flat = Callable[..., list[Array]]

_MOST_ROWS_SIDE_BY_SIDE = 2**16  # longer samples come a few at a time, and would leave most lanes idle

KERNEL_CALL = Primitive("kernel")
KERNEL_CALL.multiple_results = True


def _replications(shapes: Sequence[tuple[int, ...]], axes: Axes) -> tuple[int, ...]:
    """The length of each `vmap`."""
    remaining = [list(shape) for shape in shapes]
    lengths = []
    for in_axes in axes:
        mapped = [shape.pop(axis) for shape, axis in zip(remaining, in_axes, strict=True) if axis is not None]
        lengths.append(mapped[0])
    return tuple(lengths)


def _abstract_eval(*args: ShapedArray, region: Region, rows: int, axes: Axes, plain: Flat) -> list[ShapedArray]:
    """The types of the results. The axes of the replications come first in each."""
    leading = _replications([arg.shape for arg in args], axes)
    return [
        ShapedArray(leading + tuple(rows if is_rows(n) else n for n in aval.shape), aval.dtype, aval.weak_type)
        for aval in region.results
    ]


def _as_plain_jax(*args: Array, region: Region, rows: int, axes: Axes, plain: Flat) -> list[Array]:
    for in_axes in reversed(axes):
        plain = jax.vmap(plain, in_axes)
    return plain(*args)


def _widths(region: Region, rows: int, replications: tuple[int, ...]) -> Widths:
    """Whether the lanes of a vector hold replications or rows, and how many."""
    lanes = machine.this_processor().lanes
    is_short = rows <= _MOST_ROWS_SIDE_BY_SIDE
    if region.tile.is_mostly_random_bits and is_short and math.prod(replications) > machine.LANES_IN_RECURRENCE:
        return Widths(replications=lanes, rows=1)  # so many 32-bit words fill only one register
    if region.tile.has_recurrence:  # idle lanes cost it little, so a lone series shares the kernel of a batch
        return Widths(replications=machine.LANES_IN_RECURRENCE if is_short else 1, rows=1)
    if is_short and replications:
        return Widths(replications=lanes, rows=1)
    return Widths(replications=1, rows=lanes)


def _as_kernel(*args: Array, region: Region, rows: int, axes: Axes, plain: Flat) -> Sequence[Array]:
    """A call of the `handler` through XLA's foreign function interface, with the kernel's code as a constant."""
    results = _abstract_eval(*map(jax.typeof, args), region=region, rows=rows, axes=axes, plain=plain)
    call = layout.CallShapes(
        replications=_replications([arg.shape for arg in args], axes),
        rows=rows,
        arguments=[
            layout.Placement(arg.shape, axes=[in_axes[i] for in_axes in axes], single=region.arguments[i].shape)
            for i, arg in enumerate(args)
        ],
        results=[
            layout.Placement(result.shape, axes=[0] * len(axes), single=region.results[i].shape)
            for i, result in enumerate(results)
        ],
    )
    widths = _widths(region, rows, call.replications)
    table, scratch_bytes = layout.table_for(call, region.translation, region.tile, widths)
    code = region.code(widths)
    runtime.loader().load(code)

    shapes = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results]
    handler = jax.ffi.ffi_call(runtime.TARGET, [*shapes, jax.ShapeDtypeStruct((scratch_bytes,), np.uint8)])
    # A program's text may leave large constants out, and must still tell kernels apart.
    name = f"{region.name}.{hashlib.sha256(code + table.tobytes()).hexdigest()[:32]}"
    return handler(np.frombuffer(code, np.uint8), table.view(np.uint8), *args, name=name)[:-1]


def _lower_for_cpu(
    context: mlir.LoweringRuleContext, *args: mlir.ir.Value, **params: object
) -> Sequence[mlir.ir.Value]:
    """An exported program must run elsewhere, and XLA cannot split a kernel's call between devices."""
    module = context.module_context
    is_shared = getattr(module.axis_context, "num_devices", 1) > 1
    obstacle = runtime.obstacle()
    if module.lowering_parameters.for_export or is_shared:
        obstacle = "its program is exported, or runs on several devices"
    if not obstacle:
        try:
            return mlir.lower_fun(_as_kernel)(context, *args, **params)
        except (RuntimeError, AttributeError) as error:  # as from a later llvmlite, with another language or interface
            obstacle = f"building it raises {error!r:.150}"
    runtime.note_left_to_xla(str(params["region"]), obstacle)
    return mlir.lower_fun(_as_plain_jax)(context, *args, **params)


def _batching_rule(
    args: Sequence[Array], in_axes: Sequence[int | None], *, axes: Axes, **params: object
) -> tuple[list[Array], list[int]]:
    results = KERNEL_CALL.bind(*args, axes=(tuple(in_axes), *axes), **params)
    return results, [0] * len(results)


def _jvp_rule(
    args: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, region: Region, rows: int, axes: Axes, plain: Flat
) -> tuple[list[Array], list[Array | ad.Zero]]:
    """Unperturbed arguments stay constants, so an infinite one cannot give 0 × inf."""
    perturbed = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def of_perturbed(values: dict[int, Array]) -> list[Array]:
        merged = [values.get(i, arg) for i, arg in enumerate(args)]
        return _as_plain_jax(*merged, region=region, rows=rows, axes=axes, plain=plain)

    results, slopes = jax.jvp(of_perturbed, ({i: args[i] for i in perturbed},), (perturbed,))
    return results, [ad.Zero(jax.typeof(slope)) if slope.dtype == jax.dtypes.float0 else slope for slope in slopes]


def _dce_rule(used: list[bool], *rest: object) -> tuple[list[bool], JaxprEqn | None]:
    """Dead code elimination: JAX says which results a program reads, and the others are dropped from the kernel."""
    equation = rest[-1]  # from JAX 0.12 on, another argument comes before it
    assert isinstance(equation, JaxprEqn)
    if not any(used):
        return [False] * len(equation.invars), None
    if not all(used):
        plain = equation.params["plain"]
        params = equation.params | {
            "region": equation.params["region"].keeping(tuple(used)),
            "plain": lambda *args: list(itertools.compress(plain(*args), used)),
        }
        equation = equation.replace(outvars=list(itertools.compress(equation.outvars, used)), params=params)
    return [True] * len(equation.invars), equation


def _translation_rule(op: Operation) -> list[Nodes]:
    """Inline a kernel's call in another kernel. A `jit` inside that one may reuse an earlier trace that holds it."""
    avals = map(aval_of, op.equation.invars)
    types = [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in avals]
    jaxpr = jax.make_jaxpr(functools.partial(_as_plain_jax, **op.params))(*types)
    return translation.evaluate(op.graph, jaxpr, op.operands)


KERNEL_CALL.def_abstract_eval(_abstract_eval)
KERNEL_CALL.def_impl(_as_plain_jax)
batching.primitive_batchers[KERNEL_CALL] = _batching_rule
ad.primitive_jvps[KERNEL_CALL] = _jvp_rule
partial_eval.dce_rules[KERNEL_CALL] = _dce_rule
mlir.register_lowering(KERNEL_CALL, mlir.lower_fun(_as_plain_jax))
mlir.register_lowering(KERNEL_CALL, _lower_for_cpu, platform="cpu")
translation.RULES[KERNEL_CALL.name] = _translation_rule
