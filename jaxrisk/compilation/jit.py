"""The `jit` of every entry point, with the compiler options that pay on each platform."""

import functools
import inspect
from collections.abc import Callable
from typing import TypeVar

import jax

from jaxrisk.compilation.programs import program
from jaxrisk.core import platform
from jaxrisk.core.contexts import inside_transformation
from jaxrisk.core.types import PyTree

Result = TypeVar("Result")
CompilerOptions = dict[str, int | str]

_ALWAYS: CompilerOptions = {"xla_cpu_prefer_vector_width": 512}
_SLOW_PASSES = (
    "cpu-parallel-task-assigner,simplify-while-loops,while-loop-invariant-code-motion,while-loop-constant-sinking"
)
# On small arrays this costs a millisecond or two for each call, and compiles in a third of the time.
_LIGHT = _ALWAYS | {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 2,
}
_CPU_OPTIONS: dict[str, CompilerOptions] = {
    "fast": _ALWAYS,
    "one_core": _ALWAYS | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"},  # the caller keeps every core busy
    "light": _LIGHT | {"xla_disable_hlo_passes": _SLOW_PASSES},
    # Summing in stages takes a fifth more loops, and only float32 needs it for so few numbers.
    "light_double": _LIGHT | {"xla_disable_hlo_passes": _SLOW_PASSES + ",tree_reduction_rewriter"},
}
_LIGHT_WORK = 2**11  # a call with no larger array than this is compiled with the light options


def _are_known(options: CompilerOptions) -> bool:
    """Whether this version of XLA accepts them all, found by compiling a trivial program."""
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def compiler_options(platform_name: str, purpose: str) -> CompilerOptions:
    """The options that pay on this platform, less any that this XLA does not know."""
    options = _CPU_OPTIONS[purpose] if platform_name == "cpu" else {}
    if not options or _are_known(options):
        return options
    # Each probe is a compilation, so the option that later versions have dropped is tried first.
    fewer = {name: value for name, value in options.items() if name != "xla_cpu_use_fusion_emitters"}
    if _are_known(fewer):
        return fewer
    return {name: value for name, value in options.items() if _are_known({name: value})}


def input_size(*args: PyTree, **_: object) -> int:
    """The number of entries in all positional arguments; a `work` for `tuned_jit`."""
    return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(args))


def largest_input(*args: PyTree, **_: object) -> int:
    """The number of entries in the largest array among the positional arguments; a `work` for `tuned_jit`."""
    return max(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(args))


def _light_purpose(arrays: PyTree) -> str:
    """Which of the two sets of light options suits the precision of these arguments."""
    if not jax.enable_x64.value:
        return "light"
    has_float32 = any(getattr(leaf, "dtype", None) == "float32" for leaf in jax.tree.leaves(arrays))
    return "light" if has_float32 else "light_double"


def tuned_jit(
    fn: Callable[..., Result], static_argnames: tuple[str, ...] = (), work: Callable[..., int] | None = None
) -> Callable[..., Result]:
    """`jax.jit` through the store of `programs`; with compiler options when outermost, the only place JAX allows them.

    `work` gives the size of a call's largest array from its arguments, so that a small call can compile lightly.
    The result's parameters are not typed as those of `fn`: where `fn` sees a JAX array, a caller may pass any numbers.
    """
    names = tuple(inspect.signature(fn).parameters)

    @functools.wraps(fn)
    def call(*args: object, **kwargs: object) -> Result:
        arrays = dict(zip(names, args, strict=False)) | kwargs
        static = {name: arrays.pop(name) for name in static_argnames if name in arrays}
        purpose = None
        if not inside_transformation():
            is_small = work is not None and work(*args, **kwargs) <= _LIGHT_WORK
            purpose = _light_purpose(arrays) if is_small else "fast"

        def traced(arrays: dict[str, PyTree]) -> Result:
            return fn(**arrays, **static)

        traced.__name__ = fn.__name__
        with platform.using_devices_of(arrays):
            options = None if purpose is None else compiler_options(platform.name(), purpose)
        with program((fn, *static.items(), purpose), traced, arrays, compiler_options=options) as jitted:
            return jitted(arrays)

    return call


sized_jit = functools.partial(tuned_jit, work=input_size)
