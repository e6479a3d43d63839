"""Long elementwise formulas that count as one operation until a program is lowered.

`vmap` and `grad` then do not walk through them, a derivative that nothing uses is never traced, and the kernel
compiler can put its own logarithms in their place.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import ad, batching, mlir

Elementwise = Callable[..., Array]

# An operation holds its formula's name, not the function, so that traces can be compared and stored.
_FORMULAS: dict[str, tuple[Elementwise, Elementwise | None]] = {}
_OPERATION = Primitive("formula")
_traced_once = functools.partial(jax.jit, static_argnames=("name", "order"), inline=True)


def formula(fn: Elementwise, slope: Elementwise | None = None) -> Elementwise:
    """`fn(x, *further)` of float arrays of one shape, differentiable to any order in x alone.

    `slope(x)` is the derivative, if there is a better one than autodiff's.
    """
    name = f"{fn.__module__}.{fn.__qualname__}"
    _FORMULAS[name] = fn, slope

    @functools.wraps(fn)
    def operation(*args: Array) -> Array:
        operands = jnp.broadcast_arrays(*args) if len(args) > 1 else args
        return _OPERATION.bind(*operands, name=name, order=0)

    return operation


def _derivative(name: str, order: int, x: Array, *further: Array) -> Array:
    """The formula's derivative of this order in x, by nested forward mode."""
    if order == 0:
        fn, _ = _FORMULAS[name]
        return fn(x, *further)
    return jax.jvp(lambda x: _derivative(name, order - 1, x, *further), (x,), (jnp.ones_like(x),))[1]


@_traced_once
def _expanded(*args: Array, name: str, order: int) -> Array:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return _derivative(name, order, *args)


@functools.cache
def jaxpr_of(name: str, order: int, arguments: int, dtype: np.dtype) -> ClosedJaxpr:
    """The jaxpr of a formula's derivative of this order, for scalars."""
    return jax.make_jaxpr(functools.partial(_expanded, name=name, order=order))(*[dtype.type(0)] * arguments)


def _jvp_rule(
    args: tuple[Array, ...], tangents: tuple[Array | ad.Zero, ...], *, name: str, order: int
) -> tuple[Array, Array | ad.Zero]:
    """Unless the formula has its own `slope`, the derivative is the same operation with the next order."""
    value = _OPERATION.bind(*args, name=name, order=order)
    tangent = tangents[0]
    if isinstance(tangent, ad.Zero):
        return value, tangent
    _, slope = _FORMULAS[name]
    if slope:
        return value, tangent * slope(args[0])
    return value, tangent * _OPERATION.bind(*args, name=name, order=order + 1)


def _batching_rule(args: tuple[Array, ...], axes: tuple[int | None, ...], **params: object) -> tuple[Array, int]:
    """Give every argument the shape and the batch axis of the first one that is mapped."""
    first_mapped, axis = next((arg, axis) for arg, axis in zip(args, axes, strict=True) if axis is not None)

    def aligned(arg: Array, arg_axis: int | None) -> Array:
        moved = jnp.expand_dims(arg, axis) if arg_axis is None else jnp.moveaxis(arg, arg_axis, axis)
        return jnp.broadcast_to(moved, first_mapped.shape)

    return _OPERATION.bind(*map(aligned, args, axes), **params), axis


_OPERATION.def_impl(_expanded)
_OPERATION.def_abstract_eval(lambda x, *_, **__: x)
ad.primitive_jvps[_OPERATION] = _jvp_rule
batching.primitive_batchers[_OPERATION] = _batching_rule
mlir.register_lowering(_OPERATION, mlir.lower_fun(_expanded, multiple_results=False))
