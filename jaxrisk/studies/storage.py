"""The file format of studies and of checkpoint pieces: a NumPy archive with a JSON header, written atomically."""

import contextlib
import io
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from jaxrisk.core.version import __version__

FORMAT_VERSIONS = {"study": 3, "checkpoint": 4}
TEMPORARY_SUFFIX = ".partial"
Header = dict[str, Any]  # as JSON gives it back; its keys depend on the kind of file and on its version


class DamagedFileError(ValueError):
    """The bytes are not a whole archive."""


def versions() -> dict[str, str]:
    return {"jaxrisk": __version__, "jax": jax.__version__, "numpy": np.__version__}


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that appears at `path` whole or not at all."""
    temporary = path.with_name(f".{uuid.uuid4().hex}{TEMPORARY_SUFFIX}")
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def write(file: IO[bytes], kind: str, header: Mapping[str, object], arrays: Mapping[str, np.ndarray]) -> None:
    contents = {"format": f"jaxrisk-{kind}", "version": FORMAT_VERSIONS[kind], "arrays": list(arrays), **header}
    entries: dict[str, Any] = {
        "header": np.frombuffer(json.dumps(contents, allow_nan=False).encode(), np.uint8),
        **arrays,
    }
    np.savez(file, **entries)


def read(source: Path | bytes, kind: str) -> tuple[Header, dict[str, np.ndarray]]:
    """The header and the arrays. The archive's checksums find damage; nothing is unpickled."""
    name = source if isinstance(source, Path) else "the data"
    with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                if archive.zip.testzip() is not None:
                    raise ValueError("a checksum does not match")
                header = json.loads(archive["header"].tobytes())
                newer = header["version"] > FORMAT_VERSIONS[kind] and header["format"] == f"jaxrisk-{kind}"
                arrays = {} if newer else {entry: archive[entry] for entry in header["arrays"]}
        except MemoryError:
            raise
        except Exception as error:  # damaged bytes fail in zipfile, zlib, json or NumPy, each in its own way
            raise DamagedFileError(f"{name} is damaged, or is not a saved jaxrisk {kind}") from error
    if newer:
        raise ValueError(f"{name} has format version {header['version']}, which is too new; upgrade jaxrisk")
    if header.get("format") != f"jaxrisk-{kind}":
        raise DamagedFileError(f"{name} holds a {header.get('format')}, not a jaxrisk-{kind}")
    return header, arrays
