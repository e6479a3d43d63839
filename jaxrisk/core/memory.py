"""How much memory this process may use, on the host and on a device."""

import functools
import os
from pathlib import Path, PurePosixPath

import jax

_UNKNOWN_HOST_BYTES = 2**34
_BYTES_PER_NUMBER = 8  # a float64, or a float32 and one copy of it
_UNKNOWN_ACCELERATOR_BYTES = 2**31  # less than any GPU that JAX supports has


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """The memory limits of this process's control group and of all groups above it, in version 1 or 2.

    Slurm sets the limit on the job, a few levels above the task. In a container only the mount's top may exist.
    """
    files = []
    # A line is "id:controllers:group", and version 2 lists no controllers. The first two stand for the mounts' tops.
    for line in ["0::/", "0:memory:/", *_read(root / "proc/self/cgroup").splitlines()]:
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            groups = (PurePosixPath(group), *PurePosixPath(group).parents)
            files += [root / "sys/fs/cgroup" / controllers / str(above).lstrip("/") / name for above in groups]
    limits = [_read(file).strip() for file in files]
    return [int(limit) for limit in limits if limit.isdigit()]


@functools.cache
def host_memory_bytes() -> int:
    """Physical memory, or the limit of the container or the job if that is lower."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        physical = _UNKNOWN_HOST_BYTES
    return min([physical, *cgroup_limits()])


def device_memory_bytes(device: jax.Device) -> int:
    """An accelerator reports nothing under some allocators; it then gets a figure that is safe on any."""
    if device.platform == "cpu":
        return host_memory_bytes()
    try:
        return (device.memory_stats() or {}).get("bytes_limit") or _UNKNOWN_ACCELERATOR_BYTES
    except RuntimeError:  # a back end without statistics
        return _UNKNOWN_ACCELERATOR_BYTES


def readable(size: float) -> str:
    """A number of bytes as text, such as "1.5 GB"."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 1000 or unit == "TB":
            break
        size /= 1000
    return f"{size:,.3g} {unit}" if size < 1000 else f"{size:,.0f} {unit}"


def require_room(numbers: int, name: str) -> None:
    """Raise if that many numbers cannot be held at once. `name` is the argument, or the product, that asks for them."""
    limit = host_memory_bytes() // _BYTES_PER_NUMBER
    if numbers > limit:
        raise ValueError(
            f"{name} asks for {numbers:,} numbers at once, and the limit with this machine's "
            f"{readable(host_memory_bytes())} of memory is {limit:,}"
        )
