"""Everything that is chosen by the kind of device.

The platform is that of the devices in use: those that a call's arrays are committed to, or else JAX's default device.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core import kernel_mode
from jaxrisk.core.contexts import inside_transformation
from jaxrisk.core.types import PyTree

State = TypeVar("State")
_STEPS_PER_TURN = 8
_IN_USE = jax.make_user_context(None)  # JAX keeps a trace for each of its values


def name_of(device: jax.Device) -> str:
    return device.platform


def default_device() -> jax.Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def name() -> str:
    """The platform that is being traced for, such as "cpu" or "gpu". Under a user's own `jit` it is the default one."""
    return _IN_USE.value or name_of(default_device())


def is_cpu() -> bool:
    return name() == "cpu"


@contextlib.contextmanager
def using(platform: str) -> Iterator[None]:
    """Trace for this platform."""
    is_usual = platform == name_of(default_device()) == "cpu"  # such traces are shared with those of a user's `jit`
    with _IN_USE(None if is_usual else platform):
        yield


def using_devices_of(arrays: PyTree) -> contextlib.AbstractContextManager[None]:
    """Trace for the devices that a call with these arrays runs on. Inside another call, that one has chosen."""
    if inside_transformation():
        return contextlib.nullcontext()
    committed = (leaf for leaf in jax.tree.leaves(arrays) if getattr(leaf, "committed", False))
    return using(next((name_of(device) for leaf in committed for device in leaf.devices()), name()))


def by_platform(*args: Any, cpu: Callable[..., Any], accelerator: Callable[..., Any]) -> Any:
    """Call the variant for the platform that the program is compiled for. Where that is open, both are traced."""
    if _IN_USE.value not in (None, "cpu"):
        return accelerator(*args)
    return lax.platform_dependent(*args, cpu=cpu, default=accelerator)


def materialise(fn: Callable[..., Any], *args: Any, accelerator: Callable[..., Any] | None = None) -> Any:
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


def scan_small_steps(step: Callable[..., Any], first: Any, inputs: Any, steps_in_each: int = 1) -> tuple[Any, Any]:
    """`lax.scan`. An accelerator takes several steps in each turn, since a turn costs it the launch of a kernel."""
    if kernel_mode.is_tracing() or 2 * steps_in_each > _STEPS_PER_TURN:
        return lax.scan(step, first, inputs)
    step = jax.jit(step)
    return by_platform(
        first,
        inputs,
        cpu=functools.partial(lax.scan, step),
        accelerator=functools.partial(lax.scan, step, unroll=_STEPS_PER_TURN // steps_in_each),
    )


def repeat_small_steps(step: Callable[[Array, State], State], state: State, count: int, unrolled: bool = True) -> State:
    """`lax.fori_loop` from zero, which an accelerator unrolls likewise. A kernel holds the step's code once."""
    if count <= 1:
        return step(jnp.int32(0), state) if count else state
    if kernel_mode.is_tracing():
        going = lambda carry: carry[0] < count  # noqa: E731
        return lax.while_loop(going, lambda carry: (carry[0] + 1, step(*carry)), (jnp.int32(0), state))[1]
    scan = scan_small_steps if unrolled else lax.scan
    return scan(lambda state, number: (step(number, state), None), state, jnp.arange(count, dtype=jnp.int32))[0]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def cache_bytes() -> int:
    """The size of one core's second-level cache, or 1 MiB where the system does not tell."""
    try:
        return int(Path("/sys/devices/system/cpu/cpu0/cache/index2/size").read_text().strip().rstrip("K")) * 1024
    except (OSError, ValueError):
        return 2**20
