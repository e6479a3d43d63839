"""Everything that is chosen by the kind of device.

The platform is that of the devices in use: those that a call's arrays are committed to, or else JAX's default device.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core import kernel_mode
from jaxrisk.core.contexts import inside_transformation
from jaxrisk.core.types import PyTree

State = TypeVar("State")
Result = TypeVar("Result")
_UNROLLED_STEPS = 8  # how far an accelerator unrolls a loop
# The platform being traced for, or None for the default one. JAX keeps a separate trace for each value.
_IN_USE = jax.make_user_context(None)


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
    # A CPU that is also the default is left unmarked, so that its traces are shared with those of a user's `jit`.
    is_default_cpu = platform == name_of(default_device()) == "cpu"
    with _IN_USE(None if is_default_cpu else platform):
        yield


def using_devices_of(arrays: PyTree) -> contextlib.AbstractContextManager[None]:
    """Trace for the devices that a call with these arrays runs on. Inside another call, that one has chosen."""
    if inside_transformation():
        return contextlib.nullcontext()
    committed = (leaf for leaf in jax.tree.leaves(arrays) if getattr(leaf, "committed", False))
    platforms = (name_of(device) for leaf in committed for device in leaf.devices())
    return using(next(platforms, name()))


def by_platform(*args: PyTree, cpu: Callable[..., Result], accelerator: Callable[..., Result]) -> Result:
    """Call the variant for the platform that the program is compiled for. If that is not yet known, both are traced."""
    if _IN_USE.value not in (None, "cpu"):
        return accelerator(*args)
    return lax.platform_dependent(*args, cpu=cpu, default=accelerator)


def materialise(fn: Callable[..., Result], *args: PyTree, accelerator: Callable[..., Result] | None = None) -> Result:
    """`fn(*args)`, which a CPU writes to memory once. Elsewhere it is a plain call, of `accelerator` if one is given.

    XLA's CPU back end would repeat cheap work in every reader, each time with its own rounding. It drops optimisation
    barriers before it fuses, but it does not fuse across a conditional.
    """
    jitted = jax.jit(fn)
    shapes = jitted.eval_shape(*args)

    def never_taken(*_: PyTree) -> Result:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def behind_conditional(*args: PyTree) -> Result:
        return lax.cond(lax.optimization_barrier(jnp.bool_(True)), jitted, never_taken, *args)

    return by_platform(*args, cpu=behind_conditional, accelerator=accelerator or jitted)


def scan_small_steps(
    step: Callable[..., tuple[State, PyTree]], first: PyTree, inputs: PyTree, steps_in_each: int = 1
) -> tuple[State, PyTree]:
    """`lax.scan`, unrolled on an accelerator, where each iteration costs the launch of a kernel.

    `steps_in_each` is the number of small steps that one call of `step` already makes.
    """
    if kernel_mode.is_tracing() or 2 * steps_in_each > _UNROLLED_STEPS:
        return lax.scan(step, first, inputs)
    step = jax.jit(step)
    return by_platform(
        first,
        inputs,
        cpu=functools.partial(lax.scan, step),
        accelerator=functools.partial(lax.scan, step, unroll=_UNROLLED_STEPS // steps_in_each),
    )


def repeat_small_steps(step: Callable[[Array, State], State], state: State, count: int, unrolled: bool = True) -> State:
    """`lax.fori_loop` from zero, which an accelerator unrolls likewise. A kernel holds the step's code once."""
    if count <= 1:
        return step(jnp.int32(0), state) if count else state
    if kernel_mode.is_tracing():

        def is_unfinished(carry: tuple[Array, State]) -> Array:
            number, _ = carry
            return number < count

        def advance(carry: tuple[Array, State]) -> tuple[Array, State]:
            number, state = carry
            return number + 1, step(number, state)

        _, state = lax.while_loop(is_unfinished, advance, (jnp.int32(0), state))
        return state
    scan = scan_small_steps if unrolled else lax.scan
    state, _ = scan(lambda state, number: (step(number, state), None), state, jnp.arange(count, dtype=jnp.int32))
    return state


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def cache_bytes() -> int:
    """The size of one core's second-level cache, or 1 MiB where the system does not tell."""
    try:
        size = Path("/sys/devices/system/cpu/cpu0/cache/index2/size").read_text()  # such as "2048K"
        return int(size.strip().rstrip("K")) * 1024
    except (OSError, ValueError):
        return 2**20
