"""Names for compiled programs that mean the same in every process. Equal names must mean equal programs."""

import functools
import hashlib
import importlib.metadata
import io
import marshal
import os
import pickle
import platform as host
import re
import sys
import time
import types
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxrisk.core import kernel_mode, platform
from jaxrisk.core.types import PyTree
from jaxrisk.core.user_code.origin import PACKAGE
from jaxrisk.core.user_code.watching import Same

_KNOWN_CODE = ("jaxrisk", "jax", "jaxlib", "numpy", "builtins", "functools", "copyreg", "collections")
_IMPORTED_AT = time.time_ns()


@functools.cache
def installation() -> bytes | None:
    """A hash of the library's source, its dependencies' versions and this processor; None if one cannot be read."""
    cpuinfo = Path("/proc/cpuinfo")
    sources = sorted(PACKAGE.rglob("[!.]*.py"))
    try:
        cpu_text = cpuinfo.read_text() if cpuinfo.exists() else ""
        features = re.findall(r"^(?:flags|Features)\s*:.*", cpu_text, re.MULTILINE)
        versions = [
            jax.__version__,
            jaxlib.__version__,
            np.__version__,
            *map(importlib.metadata.version, ("scipy", "optax")),
            *(package.version for package in importlib.metadata.distributions(name="llvmlite")),
        ]
        texts = [source.read_bytes() for source in sources]
        if not sources or any(source.stat().st_ctime_ns > _IMPORTED_AT for source in sources):
            return None  # the source has changed since its import, so it does not describe the running code
    except (OSError, importlib.metadata.PackageNotFoundError):
        return None
    machine = (host.machine(), features[:1] or host.node(), platform.cache_bytes())
    return hashlib.sha256(repr((sys.version, versions, machine)).encode() + b"".join(texts)).digest()


def context_key(args: PyTree) -> str:
    """The part of a program's cache key that depends on the call: JAX's settings, its arguments' types and devices."""

    def placement(leaf: jax.Array) -> object:
        if not getattr(leaf, "committed", False):
            return False
        return leaf.sharding, leaf.sharding.devices_indices_map(leaf.shape)

    settings = sorted(item for item in jax.config.values.items() if not item[0].startswith("jax_log"))
    arguments = [(jax.typeof(leaf), placement(leaf)) for leaf in jax.tree.leaves(args)]
    mesh = jax.sharding.get_mesh()
    return repr((arguments, mesh, mesh.empty or mesh.device_ids.tolist(), settings, kernel_mode.is_switched_off()))


def name_of(*parts: str | bytes) -> str:
    """The name of a cache entry: a hash of these parts, the installation, the devices and XLA's flags."""
    devices = [(device.device_kind, device.client.platform_version) for device in jax.devices()]
    digest = hashlib.sha256(repr((installation(), devices, os.environ.get("XLA_FLAGS"))).encode())
    for part in parts:
        digest.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return digest.hexdigest()


class _Describer(pickle.Pickler):
    """Pickles a function by its bytecode and closure, not its name. The pickles are compared, never loaded."""

    def reducer_override(self, node: Any) -> Any:
        if isinstance(node, jax.Device):
            return str, (repr(node),)
        if isinstance(node, Same):  # leave out the memory address that it also holds
            return list, ((node.target,),)
        is_function = isinstance(node, types.FunctionType)
        module = node.__globals__.get("__name__") if is_function else getattr(node, "__module__", "builtins")
        if str(module).partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError("a user's code may change under its name")
        if is_function and node.__module__ != "copyreg":
            cells = [cell.cell_contents for cell in node.__closure__ or ()]
            return list, ((module, marshal.dumps(node.__code__, 2), node.__defaults__, node.__kwdefaults__, *cells),)
        return NotImplemented


def described(key: Hashable) -> bytes | None:
    """Bytes that identify a program without tracing it; None if its key holds a user's code, or cannot be pickled."""
    text = io.BytesIO()
    describer = _Describer(text)
    describer.fast = True  # no memo, or equal keys would differ by which of their parts are the same object
    try:
        describer.dump(key)
    except (pickle.PicklingError, TypeError, ValueError, AttributeError, RecursionError):
        return None
    return text.getvalue()
