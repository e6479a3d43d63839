"""From a file to its bytes, unpacked under the size limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath

from jaxrisk.io.parsing import text

# By the pattern of a compressed file's first bytes: the format's name, and what opens it.
_STREAMS: dict[bytes, tuple[str, Callable[[io.BytesIO], io.BufferedIOBase]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh[1-9]1AY": ("bzip2", bz2.open),
    b"\xfd7zXZ": ("xz", lzma.open),
}
_DAMAGE = (EOFError, OSError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_NOT_DATA = re.compile(
    r"(^|/)(__MACOSX/|\.|readme|licen[cs]e)|(/|\.(pdf|md|html?|xml|json|docx?|png|jpe?g|checksum))$", re.IGNORECASE
)


def _member(archive: zipfile.ZipFile, wanted: str | None) -> tuple[zipfile.ZipInfo, bool]:
    """The file to read, and whether `wanted` named it."""
    entries = archive.infolist()
    paths = [(entry, PurePosixPath(entry.filename)) for entry in entries]
    named = [entry for entry in entries if entry.filename == wanted]
    named = named or [entry for entry, path in paths if wanted in (path.name, path.stem) and not entry.is_dir()]
    candidates = named or [entry for entry in entries if not _NOT_DATA.search(entry.filename)]
    if not candidates:
        raise ValueError("the zip archive holds no CSV, workbook or Parquet file")
    if len(candidates) > 1:
        names = ", ".join(repr(entry.filename) for entry in candidates[:30])
        raise ValueError(f"the zip archive holds {len(candidates)} files; pass --sheet with one of them: {names}")
    return candidates[0], bool(named)


def _unzip(data: bytes, sheet: str | None) -> tuple[bytes, str | None]:
    damaged = ValueError("the zip or xlsx file is damaged or cut short; download it again")
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except (*_DAMAGE, NotImplementedError):
        raise damaged from None
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):  # a workbook, which its library unpacks
        text.require_small(sum(entry.file_size for entry in archive.infolist()))
        return data, sheet
    entry, named = _member(archive, sheet)
    text.require_small(entry.file_size)
    try:
        with archive.open(entry) as file:
            return file.read(text.SIZE_LIMIT + 1), None if named else sheet
    except RuntimeError:
        raise ValueError("the zip archive has a password or an unusual compression; unpack it first") from None
    except _DAMAGE:
        raise damaged from None


def _unpack(data: bytes, sheet: str | None) -> tuple[bytes, str | None]:
    """Remove one layer of compression. If there is none, the same `data` comes back."""
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _unzip(data, sheet)
    for signature, (name, opener) in _STREAMS.items():
        if re.match(signature, data):
            try:
                return opener(io.BytesIO(data)).read(text.SIZE_LIMIT + 1), sheet
            except _DAMAGE:
                raise ValueError(f"the {name} file is damaged or cut short; download it again") from None
    return data, sheet


def read_bytes(path: Path, sheet: str | None = None) -> tuple[bytes, str | None]:
    """The file's content; and `sheet`, unless that named a file in an archive."""
    text.require_small(path.stat().st_size)
    with path.open("rb") as file:
        data = file.read(text.SIZE_LIMIT + 1)  # a pipe has no size to ask for
    for _ in range(4):
        text.require_small(len(data))
        inner, sheet = _unpack(data, sheet)
        if inner is data:
            return data, sheet
        data = inner
    raise ValueError("the file is an archive of archives; unpack it first")
