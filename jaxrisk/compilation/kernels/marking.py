"""What the rest of the library uses of the compiler: `kernel`, which marks a function, and two kinds of sum."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation import programs
from jaxrisk.compilation.kernels import runtime
from jaxrisk.compilation.kernels.arrays import N_ROWS
from jaxrisk.compilation.kernels.primitive import KERNEL_CALL
from jaxrisk.compilation.kernels.region import Region
from jaxrisk.core import kernel_mode, platform
from jaxrisk.core.contexts import inside_transformation
from jaxrisk.core.user_code.watching import traced_later

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
_ARRAY_LIKE = (Array, np.ndarray, np.generic, int, float)


def kernels_run() -> bool:
    """Whether kernels are in use here; for a caller that has another algorithm for XLA."""
    return platform.is_cpu() and not runtime.obstacle()


def left_to_xla(work: int) -> int:
    """Roughly how much of this `work` XLA does, if it is nearly all searches, which run as kernels where they can."""
    return work // 64 if kernels_run() else work


def _can_be_kernel(leaves: Sequence[object]) -> bool:
    """Not if it is a part of another, if no program is being traced, or if an argument is a plain function."""
    if kernel_mode.is_tracing() or not inside_transformation() or not platform.is_cpu():
        return False
    # A `shard_map` that checks how values vary between devices has rules for JAX's own operations only.
    return all(isinstance(leaf, _ARRAY_LIKE) and not jax.typeof(leaf).mat.varying for leaf in leaves)


def _has_rows(tree: object) -> list[bool]:
    """For each leaf, whether its first axis is the rows. A class names such attributes in `_by_row`."""

    def declares_rows(node: object) -> bool:
        return hasattr(type(node), "_by_row")

    def flags_of(node: object) -> list[bool]:
        if not declares_rows(node):
            return [False]
        children, _ = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
        names = inspect.getattr_static(node, "_by_row")
        return [flag or path[0].name in names for path, child in children for flag in _has_rows(child)]

    return [flag for node in jax.tree.leaves(tree, is_leaf=declares_rows) for flag in flags_of(node)]


def _type_in_kernel(leaf: Array, has_rows: bool) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(leaf)
    shape = (N_ROWS, *aval.shape[1:]) if has_rows else aval.shape
    return jax.ShapeDtypeStruct(shape, aval.dtype, weak_type=aval.weak_type)


def _for_later(fn: Callable[..., object]) -> Callable[..., list[Array]]:
    """`fn` with flat results, to be traced at another time but as if now."""
    in_double = jax.enable_x64.value

    def later(*leaves: Array) -> list[Array]:
        with jax.enable_x64(in_double):
            return list(map(jnp.asarray, jax.tree.leaves(fn(*leaves))))

    return traced_later(later)


def kernel(
    fn: Callable[Parameters, Result], static_argnames: tuple[str, ...] = (), by_row: tuple[str, ...] = ()
) -> Callable[Parameters, Result]:
    """`fn`, which a CPU runs as a kernel if it can. One that is called by another becomes a part of that.

    It is written for one replication, and is traced once for all sample lengths. Its arguments are pytrees of arrays,
    unless they are static, and all that it needs must be in them. The arguments named in `by_row` have rows.
    """
    name = fn.__name__.strip("_")
    parameters = tuple(inspect.signature(fn).parameters)

    @functools.wraps(fn)
    def call(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        arrays = dict(zip(parameters, args, strict=False)) | kwargs
        static = {key: arrays.pop(key) for key in static_argnames if key in arrays}
        leaves, structure = jax.tree.flatten(arrays)
        if not _can_be_kernel(leaves):
            return fn(*args, **kwargs)

        def flat(*leaves: Array) -> Result:
            return fn(**jax.tree.unflatten(structure, leaves), **static)  # type: ignore[call-arg,arg-type]

        # JAX flattens a dict in the order of its sorted keys.
        has_rows = [flag or key in by_row for key in sorted(arrays) for flag in _has_rows(arrays[key])]
        lengths = {leaf.shape[0] for leaf, flag in zip(leaves, has_rows, strict=True) if flag}
        obstacle = runtime.obstacle()
        if len(lengths) > 1 or 0 in lengths:
            obstacle = "its samples are empty or differ in length"
        if not obstacle:
            types = tuple(map(_type_in_kernel, leaves, has_rows))
            with programs.kept((fn, *static.items(), structure, types), lambda: Region(name, flat, types)) as region:
                obstacle = region.obstacle
        if obstacle:
            runtime.note_left_to_xla(name, obstacle)
            return fn(*args, **kwargs)
        results = KERNEL_CALL.bind(
            *leaves, region=region, rows=max(lengths, default=1), axes=(), plain=_for_later(flat)
        )
        return jax.tree.unflatten(region.structure, results)

    return call


@kernel_mode.with_own_rule
def regrouped_sums(terms: Sequence[Array]) -> list[Array]:
    """The sum of each array over axis 0. A kernel may rearrange the terms' formulas for it; see `regrouping`."""
    return [term.sum(0) for term in terms]


@kernel_mode.with_own_rule
def _sum_of_logs(x: Array) -> Array:
    return jnp.log(x).sum(0)


def sum_of_logs(x: Array) -> Array:
    """Σ log x over axis 0, for x below 10³⁰⁰. A kernel takes one logarithm of the product. It has no derivative."""
    return _sum_of_logs(jax.lax.stop_gradient(x))
