"""A folder of entries that is private to its user, bounded in size, and never a reason to fail."""

import contextlib
import hashlib
import os
import tempfile
import zlib
from pathlib import Path

_SUFFIX = ".program"
_CHECKSUM_BYTES = 32


def _checksum(name: str, packed: bytes) -> bytes:
    """An entry starts with this, so that a damaged or renamed file is detected."""
    return hashlib.sha256(name.encode() + packed).digest()


def _is_private(status: os.stat_result) -> bool:
    """An entry is machine code, so one that another user could have written is not to be run."""
    if not hasattr(os, "getuid"):
        return True
    others_can_write = status.st_mode & 0o022
    return status.st_uid == os.getuid() and not others_can_write


class Folder:
    """Several processes may share it. Files that are not its entries are left alone."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self.path = path
        self.max_bytes = max_bytes

    def read(self, name: str) -> bytes | None:
        """None if the entry is missing, damaged or not the user's own."""
        entry = self.path / (name + _SUFFIX)
        try:
            with open(entry, "rb") as file:
                if not _is_private(os.fstat(file.fileno())):
                    return None
                content = file.read()
        except OSError:
            return None
        checksum, packed = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != _checksum(name, packed):
            return None
        with contextlib.suppress(OSError):
            os.utime(entry)  # marks it as recently used
        return zlib.decompress(packed)

    def write(self, name: str, data: bytes) -> None:
        """The entry appears whole or not at all, and the least recently used make room for it."""
        packed = zlib.compress(data, 1)
        with contextlib.suppress(OSError):
            handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", self.path)  # readable by its owner alone
            try:
                with open(handle, "wb") as file:
                    file.write(_checksum(name, packed) + packed)
                os.replace(draft, self.path / (name + _SUFFIX))
            finally:
                Path(draft).unlink(missing_ok=True)
        self.trim()

    def trim(self) -> None:
        """Delete the least recently used entries until the rest fit in `max_bytes`."""
        entries = []
        with contextlib.suppress(OSError):
            entries = [*self.path.glob("[0-9a-f]" * 64 + _SUFFIX), *self.path.glob("draft-*" + _SUFFIX)]
        by_last_use = []
        for path in entries:
            with contextlib.suppress(OSError):  # another process may have just removed it
                status = path.stat()
                by_last_use.append((status.st_mtime_ns, status.st_size, path))
        room = self.max_bytes
        for _, size, path in sorted(by_last_use, reverse=True):
            room -= size
            if room < 0:
                with contextlib.suppress(OSError):
                    path.unlink()
