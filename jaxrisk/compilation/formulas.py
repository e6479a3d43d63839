"""Long elementwise formulas that count as one operation until a program is lowered.

`vmap` and `grad` then do not walk through them, a derivative that nothing uses is never traced, and the kernel
compiler can put its own logarithms in their place.
"""

import functools
from collections.abc import Callable
from typing import Any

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
        return _OPERATION.bind(*(jnp.broadcast_arrays(*args) if args[1:] else args), name=name, order=0)

    return operation


def _derivative(name: str, order: int, x: Array, *further: Array) -> Array:
    if order == 0:
        return _FORMULAS[name][0](x, *further)
    return jax.jvp(lambda x: _derivative(name, order - 1, x, *further), (x,), (jnp.ones_like(x),))[1]


@_traced_once
def _expanded(*args: Array, name: str, order: int) -> Array:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return _derivative(name, order, *args)


@functools.cache
def jaxpr_of(name: str, order: int, arguments: int, dtype: np.dtype) -> ClosedJaxpr:
    """Of a formula's derivative of this order, for scalars."""
    return jax.make_jaxpr(functools.partial(_expanded, name=name, order=order))(*[dtype.type(0)] * arguments)


def _with_tangent(args: tuple[Array, ...], tangents: tuple[Any, ...], *, name: str, order: int) -> tuple[Array, Any]:
    value, slope = _OPERATION.bind(*args, name=name, order=order), _FORMULAS[name][1]
    if isinstance(tangents[0], ad.Zero):
        return value, tangents[0]
    return value, tangents[0] * (slope(args[0]) if slope else _OPERATION.bind(*args, name=name, order=order + 1))


def _over_batch(args: tuple[Array, ...], axes: tuple[int | None, ...], **which: Any) -> tuple[Array, int]:
    like, axis = next((arg, axis) for arg, axis in zip(args, axes, strict=True) if axis is not None)
    aligned = (
        jnp.broadcast_to(jnp.expand_dims(arg, axis) if own is None else jnp.moveaxis(arg, own, axis), like.shape)
        for arg, own in zip(args, axes, strict=True)
    )
    return _OPERATION.bind(*aligned, **which), axis


_OPERATION.def_impl(_expanded)
_OPERATION.def_abstract_eval(lambda x, *_, **__: x)
ad.primitive_jvps[_OPERATION] = _with_tangent
batching.primitive_batchers[_OPERATION] = _over_batch
mlir.register_lowering(_OPERATION, mlir.lower_fun(_expanded, multiple_results=False))
