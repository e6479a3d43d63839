"""Compiled programs on disk.

JAX's own cache is consulted only after tracing, which is up to half of a first call, and it keeps a damaged entry.
"""

import contextlib
import functools
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jaxrisk.compilation import naming
from jaxrisk.compilation.folder import Folder
from jaxrisk.core.user_code.jaxprs import digest, fingerprint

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
        path = (platformdirs.user_cache_path("jaxrisk", False) if folder is None else Path(folder)).expanduser()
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
    config: Any = jax.config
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
    if (folder := _folder) is None:
        return build()
    if (found := folder.read(name := naming.name_of(*description))) is None:
        folder.write(name, found := build())
    return found


def _load(folder: Folder, name: str, args: Any, results: Any = None) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    if (entry := folder.read(name)) is None:
        return None
    # Whatever keeps an entry from loading, compiling anew is right.
    with contextlib.suppress(Exception):
        code, stored, backend, ids = pickle.loads(entry)
        for word, link in LINKERS.items():
            if word in code:
                link()
        devices = {device.id: device for device in jax.devices(backend)}
        trees = jax.tree.structure((args, {})), stored if results is None else results
        return deserialize_and_load(code, *trees, backend=backend, execution_devices=[devices[i] for i in ids])
    return None


def _save(folder: Folder, name: str, compiled: Any, results: Any = None) -> None:
    from jax.experimental.serialize_executable import serialize

    # Not every back end can write out every program.
    with contextlib.suppress(Exception):
        devices = compiled.runtime_executable().local_devices()
        entry = serialize(compiled)[0], results, devices[0].platform, [device.id for device in devices]
        folder.write(name, pickle.dumps(entry))


def _can_be_stored(results: Any) -> bool:
    try:
        return bool(pickle.loads(pickle.dumps(results)) == results)
    except (pickle.PicklingError, TypeError, AttributeError):
        return False


def begin(key: Any, options: Any, trace: Callable[[], Any], args: Any, circumstances: str) -> Callable[[], Any]:
    """Look for a program by its key, or else by its lowered text. The result finishes the work, on any thread."""
    folder, description = _folder, naming.described(key)
    assert folder is not None
    by_key = None if description is None else naming.name_of(description, repr(options), circumstances)
    if by_key and (found := _load(folder, by_key, args)):
        return lambda: found
    lowered = (traced := trace()).lower()
    if by_key and _can_be_stored(lowered.out_tree):
        name, results = by_key, lowered.out_tree
    elif "callback" in (text := lowered.as_text()):  # it holds an address in this process
        return lowered.compile
    else:
        constants = digest(fingerprint(traced.jaxpr))  # newer JAX leaves large ones out of the text
        name, results = naming.name_of(text, constants, repr(options), circumstances), None
        if found := _load(folder, name, args, lowered.out_tree):
            return lambda: found

    @functools.cache
    def finish() -> Any:
        _save(folder, name, compiled := lowered.compile(), results)
        return compiled

    return finish
