"""The state of JAX that a caller may have changed: transformations, promotion rules and the device mesh."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from jax.extend.core import get_opaque_trace_state
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxrisk.core.types import PyTree

T = TypeVar("T")

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()

NO_MESH = AbstractMesh((), ())


def inside_transformation() -> bool:
    """Whether the caller runs under `jit`, `vmap`, `grad` or the like."""
    return get_opaque_trace_state() != _UNTRANSFORMED


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """NumPy's broadcasting and JAX's usual dtype rules, which the formulas assume, however strict the caller is."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def unsharded(array: T) -> T:
    """The whole array on each of its devices, for an operation that JAX cannot follow along explicit mesh axes."""
    if not isinstance(array, jax.Array):
        return array
    mesh = jax.typeof(array).sharding.mesh
    if not mesh.explicit_axes:
        return array
    if isinstance(array, jax.core.Tracer):
        return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec()))
    return jax.device_put(array, NamedSharding(array.sharding.mesh, PartitionSpec()))  # type: ignore[attr-defined]


def on_any_mesh(fn: Callable[..., T], *args: PyTree) -> T:
    """`fn(*args)` under a trace, with explicit mesh axes left to the compiler. Every device gets the whole result."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args))]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return fn(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        replicated = NamedSharding(mesh, PartitionSpec())
        return jax.sharding.auto_axes(fn, axes=mesh.explicit_axes, out_sharding=replicated)(*args)
