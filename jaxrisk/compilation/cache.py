"""Compiled programs on disk.

JAX's own cache is consulted only after tracing, which is up to half of a first call, and it keeps a damaged entry.
"""

import contextlib
import functools
import os
import pickle
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any

import jax
from jax.stages import Compiled, Traced
from jax.tree_util import PyTreeDef

from jaxrisk.compilation import naming
from jaxrisk.compilation.folder import Folder
from jaxrisk.core.types import PyTree
from jaxrisk.core.user_code.jaxprs import digest, fingerprint

# The second half of a compilation, after the tracing. Unlike that, it may run on any thread.
Finish = Callable[[], Compiled]

_VARIABLE = "JAXRISK_CACHE_DIR"
_folder: Folder | None = None


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None, *, max_bytes: int = 2**29) -> Path | None:
    """Keep jaxrisk's compiled programs on disk from now on, so that their first call in a later process is quick.

    A program is found again only under the same versions, settings and kind of processor. One that holds your own code
    is traced first, and found by what that code does. No setting of JAX changes, and your own `jax.jit` is not cached.
    A folder that cannot be written, or a damaged entry, costs only time. This cache stands aside while JAX's own is
    on, and in a run on several hosts. The environment variable `JAXRISK_CACHE_DIR` turns it on without this call.

    Args:
        folder: by default `JAXRISK_CACHE_DIR`, or else "jaxrisk" in your own cache folder, such as `~/.cache`. Only you
            can read the entries.
        max_bytes: beyond this size the least recently used entries are deleted. Zero turns the cache off.

    Returns:
        The folder; or None if the cache is off, the folder cannot be made, or jaxrisk has changed since its import.

    >>> import tempfile, jaxrisk as risk
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = risk.enable_compilation_cache(folder)
    ...     value = risk.Normal(1.0, 2.0).cdf([1.0] * 11)[0]
    ...     print(value, len(list(path.iterdir())) > 0, risk.enable_compilation_cache(max_bytes=0))
    0.5 True None

    Reference:
        The JAX authors, Ahead-of-time lowering and compilation, in JAX's manual.
    """
    global _folder
    if isinstance(max_bytes, bool) or not isinstance(max_bytes, int | float) or not max_bytes >= 0:
        raise ValueError(f"max_bytes must be a number of bytes, zero or more, got {max_bytes!r}")
    _folder = None
    if max_bytes == 0 or naming.installation() is None:
        return None
    import platformdirs

    if folder is None:
        folder = os.environ.get(_VARIABLE) or None
    try:
        if folder is None:
            folder = platformdirs.user_cache_path("jaxrisk", appauthor=False)
        path = Path(folder).expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # the second where the user has no home
        return None
    _folder = Folder(path.resolve(), max_bytes)
    _folder.trim()
    return _folder.path


def enable_from_environment() -> None:
    if os.environ.get(_VARIABLE):
        enable_compilation_cache()


def is_enabled() -> bool:
    config: Any = jax.config  # its settings are attributes that are made at run time
    # A program that came from JAX's cache is written out without its machine code, and fails only when it is run.
    left_to_jax = config.jax_compilation_cache_dir and config.jax_enable_compilation_cache
    return _folder is not None and not (left_to_jax or config.jax_disable_jit) and jax.process_count() == 1


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call of one. A loaded program would crash without them."""
    jax.jit(jax.lax.linalg.cholesky).trace(jax.ShapeDtypeStruct((2, 2), "float32")).lower(lowering_platforms=("cpu",))


# What must be set up before a stored program can be loaded, by a word that its code then holds.
LINKERS: dict[bytes, Callable[[], object]] = {b"lapack_": _link_lapack}


def remembered(build: Callable[[], bytes], *description: str) -> bytes:
    """`build()`, or what it gave for this description before."""
    folder = _folder  # read once, since another thread may turn the cache off
    if folder is None:
        return build()
    name = naming.name_of(*description)
    data = folder.read(name)
    if data is None:
        data = build()
        folder.write(name, data)
    return data


def _load(folder: Folder, name: str, args: PyTree, out_tree: PyTreeDef | None = None) -> Compiled | None:
    """The stored program, if any. The structure of its results is `out_tree`, or else the one stored with it."""
    from jax.experimental.serialize_executable import deserialize_and_load

    entry = folder.read(name)
    if entry is None:
        return None
    # Whatever keeps an entry from loading, compiling anew is right.
    with contextlib.suppress(Exception):
        code, stored_out_tree, backend, device_ids = pickle.loads(entry)
        for word, link in LINKERS.items():
            if word in code:
                link()
        devices = {device.id: device for device in jax.devices(backend)}
        return deserialize_and_load(
            code,
            jax.tree.structure((args, {})),
            stored_out_tree if out_tree is None else out_tree,
            backend=backend,
            execution_devices=[devices[i] for i in device_ids],
        )
    return None


def _save(folder: Folder, name: str, compiled: Compiled, out_tree: PyTreeDef | None = None) -> None:
    from jax.experimental.serialize_executable import serialize

    # Not every back end can write out every program.
    with contextlib.suppress(Exception):
        executable = compiled.runtime_executable()
        assert executable is not None
        devices = executable.local_devices()
        code = serialize(compiled)[0]
        entry = code, out_tree, devices[0].platform, [device.id for device in devices]
        folder.write(name, pickle.dumps(entry))


def _can_be_stored(out_tree: PyTreeDef) -> bool:
    try:
        return bool(pickle.loads(pickle.dumps(out_tree)) == out_tree)
    except (pickle.PicklingError, TypeError, AttributeError):
        return False


def begin(
    key: Hashable, options: Mapping[str, object], trace: Callable[[], Traced], args: PyTree, context: str
) -> Finish:
    """Look for a program on disk by its key, which needs no tracing, or else by its lowered text.

    `context` is the `naming.context_key` of the arguments. A program that is not found is compiled and saved.
    """
    folder = _folder
    assert folder is not None
    description = naming.described(key)
    name_by_key = None
    if description is not None:
        name_by_key = naming.name_of(description, repr(options), context)
        loaded_by_key = _load(folder, name_by_key, args)
        if loaded_by_key is not None:
            return lambda: loaded_by_key

    traced = trace()
    lowered = traced.lower()
    if name_by_key and _can_be_stored(lowered.out_tree):
        name = name_by_key
        stored_out_tree = lowered.out_tree
    else:
        text = lowered.as_text()
        if "callback" in text:  # a host callback holds an address in this process, so it cannot be stored
            return lowered.compile
        constants = digest(fingerprint(traced.jaxpr))  # newer JAX leaves large ones out of the text
        name = naming.name_of(text, constants, repr(options), context)
        stored_out_tree = None  # whoever looks for this name has traced the program, and knows the structure
        loaded_by_text = _load(folder, name, args, lowered.out_tree)
        if loaded_by_text is not None:
            return lambda: loaded_by_text

    @functools.cache
    def finish() -> Compiled:
        compiled = lowered.compile()
        _save(folder, name, compiled, stored_out_tree)
        return compiled

    return finish
