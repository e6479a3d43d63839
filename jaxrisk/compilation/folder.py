"""A folder of entries that is private to its user, bounded in size, and never a reason to fail."""

import contextlib
import hashlib
import os
import tempfile
import zlib
from pathlib import Path

_SUFFIX = ".program"
_SEAL_BYTES = 32


def _seal(name: str, packed: bytes) -> bytes:
    return hashlib.sha256(name.encode() + packed).digest()


def _is_private(status: os.stat_result) -> bool:
    """An entry is machine code, so one that another user could have written is not to be run."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


class Folder:
    """Several processes may share it. Files that are not its entries are left alone."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self.path, self.max_bytes = path, max_bytes

    def read(self, name: str) -> bytes | None:
        """None if the entry is missing, damaged or not the user's own."""
        entry = self.path / (name + _SUFFIX)
        try:
            with open(entry, "rb") as file:
                sealed = file.read() if _is_private(os.fstat(file.fileno())) else b""
        except OSError:
            return None
        if sealed[:_SEAL_BYTES] != _seal(name, sealed[_SEAL_BYTES:]):
            return None
        with contextlib.suppress(OSError):
            os.utime(entry)
        return zlib.decompress(sealed[_SEAL_BYTES:])

    def write(self, name: str, data: bytes) -> None:
        """The entry appears whole or not at all, and the least recently used make room for it."""
        packed = zlib.compress(data, 1)
        with contextlib.suppress(OSError):
            handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", self.path)  # readable by its owner alone
            try:
                with open(handle, "wb") as file:
                    file.write(_seal(name, packed) + packed)
                os.replace(draft, self.path / (name + _SUFFIX))
            finally:
                Path(draft).unlink(missing_ok=True)
        self.trim()

    def trim(self) -> None:
        entries, sizes = [], []
        with contextlib.suppress(OSError):
            entries = [*self.path.glob("[0-9a-f]" * 64 + _SUFFIX), *self.path.glob("draft-*" + _SUFFIX)]
        for path in entries:
            with contextlib.suppress(OSError):  # another process may have just removed it
                sizes.append(((status := path.stat()).st_mtime_ns, status.st_size, path))
        room = self.max_bytes
        for _, size, path in sorted(sizes, reverse=True):
            if (room := room - size) < 0:
                with contextlib.suppress(OSError):
                    path.unlink()
