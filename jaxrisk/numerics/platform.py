"""Everything that is chosen by the kind of device."""

import functools
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxrisk.numerics.contexts import inside_transformation
from jaxrisk.numerics.programs import program


def by_platform(*args: Any, cpu: Callable[..., Any], accelerator: Callable[..., Any]) -> Any:
    """Call the variant for the platform that the program is compiled for."""
    return lax.platform_dependent(*args, cpu=cpu, default=accelerator)


def as_own_pass(fn: Callable[..., Any], *args: Any, accelerator: Callable[..., Any] | None = None) -> Any:
    """`fn(*args)`, which a CPU writes to memory once. Elsewhere it is a plain call, of `accelerator` if one is given.

    XLA's CPU back end would repeat cheap work in every reader, each time with its own rounding. It drops optimisation
    barriers before it fuses, but it does not fuse across a conditional.
    """
    traced = jax.jit(fn)
    shapes = traced.eval_shape(*args)

    def unused(*_: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def apart(*args: Any) -> Any:
        return lax.cond(lax.optimization_barrier(jnp.bool_(True)), traced, unused, *args)

    return by_platform(*args, cpu=apart, accelerator=accelerator or traced)


_CPU_OPTIONS: dict[str, dict[str, Any]] = {
    "fast": {"xla_cpu_prefer_vector_width": 512},
    # For callers that keep every core busy themselves, a kernel is not split over threads, nor a sum handed to a
    # library that would split it.
    "one_core": {
        "xla_cpu_prefer_vector_width": 512,
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    },
    # On small arrays this costs a millisecond or two for each call, and compiles in a third of the time.
    "light": {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 0,
        "xla_disable_hlo_passes": "simplify-while-loops,while-loop-invariant-code-motion,while-loop-constant-sinking",
    },
}
_LIGHT_WORK = 2**11


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def compiler_options(platform: str, purpose: str) -> dict[str, Any]:
    """The options that pay on this platform, less any that this XLA does not know."""
    options = _CPU_OPTIONS[purpose] if platform == "cpu" else {}
    if not options or _are_known(options):
        return options
    return {name: value for name, value in options.items() if _are_known({name: value})}


def input_size(*args: Any, **_: Any) -> int:
    return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(args))


def tuned_jit(
    fn: Callable[..., Any], static_argnames: tuple[str, ...] = (), work: Callable[..., int] | None = None
) -> Callable[..., Any]:
    """`jax.jit` through the store of `programs`; with compiler options when outermost, the only place JAX allows them.

    `work` gives the size of a call's largest array from its arguments, so that a small call can compile lightly.
    """
    names = tuple(inspect.signature(fn).parameters)

    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> Any:
        arrays = dict(zip(names, args, strict=False)) | kwargs
        static = {name: arrays.pop(name) for name in static_argnames if name in arrays}
        purpose = None
        if not inside_transformation():
            purpose = "light" if work and work(*args, **kwargs) <= _LIGHT_WORK else "fast"

        def traced(arrays: dict[str, Any]) -> Any:
            return fn(**arrays, **static)

        traced.__name__ = fn.__name__
        options = purpose and compiler_options(jax.default_backend(), purpose)
        with program((fn, *static.items(), purpose), traced, arrays, compiler_options=options) as jitted:
            return jitted(arrays)

    return call


sized_jit = functools.partial(tuned_jit, work=input_size)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def cache_bytes() -> int:
    """The size of one core's second-level cache, or 1 MiB where the system does not tell."""
    try:
        return int(Path("/sys/devices/system/cpu/cpu0/cache/index2/size").read_text().strip().rstrip("K")) * 1024
    except (OSError, ValueError):
        return 2**20


def block_elements() -> int:
    """How many numbers an array may hold if a few dozen of them are to stay in the cache."""
    return cache_bytes() // 256 if jax.default_backend() == "cpu" else 2**30
