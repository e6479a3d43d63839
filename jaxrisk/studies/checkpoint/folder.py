"""A folder of finished pieces of a study.

There is no lock. A piece's content follows from the study and its rows, and each file appears whole or not at all,
so runs that share a folder at worst compute the same rows twice.

The manifest `study.npz` holds the study's stamp alone. A piece `n{size}-{first row}-{end row}.npz` holds it too.
`truths.npz` has the truths and the labels of the latest call, which `Study.load` needs beside the pieces.
A folder may hold several blocks of one study; see `blocks.py`. The files of all but the first have a prefix.
"""

import contextlib
import itertools
import json
import logging
import os
import re
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import numpy as np

from jaxrisk.execution.hosts import Hosts
from jaxrisk.studies import storage
from jaxrisk.studies.storage import Header

Arrays = dict[str, np.ndarray]
_PREFIX = r"(?P<prefix>b[0-9a-f]{12}-|)"
_MANIFEST_NAME = re.compile(_PREFIX + r"study\.npz")
_PIECE_NAME = re.compile(_PREFIX + r"n(?P<n>\d+)-(?P<start>\d+)-(?P<stop>\d+)\.npz")
_STALE_SECONDS = 3600
_LOG = logging.getLogger("jaxrisk")


def _numbers_in(name: str) -> tuple[int, range]:
    """A piece's sample size and rows."""
    match = _PIECE_NAME.fullmatch(name)
    assert match is not None
    return int(match["n"]), range(int(match["start"]), int(match["stop"]))


def _size_of(name: str) -> int:
    return _numbers_in(name)[0]


def piece_names(folder: Path, prefix: str) -> list[str]:
    """In the order of their first rows, and the longest first among those that start together."""
    matches = [match for path in folder.iterdir() if (match := _PIECE_NAME.fullmatch(path.name))]
    matches.sort(key=lambda match: (int(match["start"]), -int(match["stop"])))
    return [match[0] for match in matches if match["prefix"] == prefix]


def stored_blocks(folder: Path) -> dict[str, tuple[Header, Arrays]]:
    """Each block's manifest under its prefix; or one of its pieces, if the manifest is lost."""
    names = sorted(path.name for path in folder.iterdir()) if folder.is_dir() else []
    blocks = {}
    for match in (pattern.fullmatch(name) for pattern in (_MANIFEST_NAME, _PIECE_NAME) for name in names):
        if match and match["prefix"] not in blocks:
            with contextlib.suppress(storage.DamagedFileError, FileNotFoundError):
                blocks[match["prefix"]] = storage.read(folder / match[0], "checkpoint")
    return dict(sorted(blocks.items()))


def stored_truths(folder: Path, prefix: str) -> tuple[Header, Arrays] | None:
    """What `save_truths` wrote last; None if that is missing or damaged."""
    try:
        return storage.read(folder / f"{prefix}truths.npz", "checkpoint")
    except (FileNotFoundError, storage.DamagedFileError):
        return None


def another_study(folder: Path, changed: list[str]) -> ValueError:
    return ValueError(
        f"the checkpoint in {folder} belongs to a different study (it differs in {', '.join(dict.fromkeys(changed))}); "
        "use another folder, or repeat the original call, to which you may add"
    )


class Owner(Protocol):
    """The work that a checkpoint belongs to."""

    def prepare(self) -> None:
        """Called once, in the process that touches the files, before any is read."""

    def stamp(self) -> tuple[Header, Arrays]:
        """What every file holds to name the work."""

    def differences(self, header: Header, arrays: Arrays) -> list[str]:
        """Where a file's stamp differs from this work's. The stamp is taken out of `arrays`."""

    def further_manifest(self, header: Header) -> tuple[str, str] | None:
        """If this manifest cannot identify the work in full: the file name of a further one, and any notice to log."""


class Checkpoint:
    """Opening one refuses a folder that belongs to another study, before anything is written."""

    def __init__(self, folder: str | os.PathLike[str], owner: Owner, hosts: Hosts, prefix: str = "") -> None:
        self._prefix = prefix
        self._folder = Path(folder)
        self._owner = owner
        self._hosts = hosts
        hosts.share(self._claim)

    def _claim(self) -> bytes:
        """Check the folder and write its manifests. One host runs this, and has no bytes to share with the others."""
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, and {self._folder} is a file")
        self._owner.prepare()
        self._folder.mkdir(parents=True, exist_ok=True)
        manifest = self._folder / f"{self._prefix}study.npz"
        header = self._checked_header(manifest)
        if header is None or self._owner.further_manifest(header):
            # Every piece names its study too, so a lost manifest neither loses them nor lets another study in.
            for _, names in itertools.groupby(sorted(self._piece_names(), key=_size_of), _size_of):
                for name in names:
                    if self._checked_header(self._folder / name):  # one sound piece of each size is enough
                        break
        header = header or self._create(manifest)
        further = header and self._owner.further_manifest(header)
        if further:
            name, notice = further
            name = self._prefix + name
            if not self._checked_header(self._folder / name):
                self._create(self._folder / name)
                if notice:
                    _LOG.warning("The checkpoint in %s %s", self._folder, notice)
        self._remove_stale_drafts()
        return b""

    def _remove_stale_drafts(self) -> None:
        for leftover in self._folder.glob(f".*{storage.TEMPORARY_SUFFIX}"):
            with contextlib.suppress(OSError):
                if time.time() - leftover.stat().st_mtime > _STALE_SECONDS:
                    leftover.unlink()

    def _create(self, manifest: Path) -> Header | None:
        """Write a manifest that is missing or damaged. Returns the header of the one that stands there then."""
        draft = self._folder / f".{uuid.uuid4().hex}{storage.TEMPORARY_SUFFIX}"
        damaged = manifest.exists() and not self._checked_header(manifest)
        self._write(draft, {}, {})
        try:
            if damaged:
                os.replace(draft, manifest)
            else:
                os.link(draft, manifest)  # unlike a rename, it fails if the manifest exists
        except FileExistsError:  # another run came first
            pass
        except OSError:  # a file system without links
            os.replace(draft, manifest)
        draft.unlink(missing_ok=True)
        return self._checked_header(manifest)

    def _piece_names(self) -> list[str]:
        return piece_names(self._folder, self._prefix)

    def _checked_header(self, path: Path) -> Header | None:
        """The file's header; None if the file is missing or damaged. Raises if it belongs to another study."""
        try:
            return self._read(path)[0]
        except (FileNotFoundError, storage.DamagedFileError):
            return None

    def _read(self, source: Path | bytes) -> tuple[Header, Arrays]:
        header, arrays = storage.read(source, "checkpoint")
        if changed := self._owner.differences(header, arrays):
            raise another_study(self._folder, changed)
        return header, arrays

    def _write(self, path: Path, header: Header, arrays: Arrays) -> None:
        stamp, stamp_arrays = self._owner.stamp()
        self._write_file(path, stamp | header, arrays | stamp_arrays)

    def _write_file(self, path: Path, header: Header, arrays: Arrays) -> None:
        try:
            with storage.atomic(path) as file:
                storage.write(file, "checkpoint", {"versions": storage.versions()} | header, arrays)
        except OSError as error:
            raise OSError(
                error.errno,
                f"cannot write the checkpoint in {self._folder} ({error.strerror or error}); "
                "the finished pieces are kept, and the same call resumes",
            ) from error

    def pieces(self, n: int, wanted: range) -> Iterator[tuple[range, Arrays]]:
        """The pieces with any of these rows at this size, in order. A damaged one is skipped, and so recomputed."""
        names = json.loads(self._hosts.share(lambda: json.dumps(self._piece_names()).encode()))
        for name in names:
            size, rows = _numbers_in(name)
            if size != n or rows.stop <= wanted.start or rows.start >= wanted.stop:
                continue
            try:
                header, arrays = self._read(self._hosts.share((self._folder / name).read_bytes))
            except storage.DamagedFileError:
                continue
            if header.get("n") == n:
                yield range(*header["rows"]), arrays

    def save_truths(self, header: Header, arrays: Arrays) -> None:
        """Write them, unless the folder has just these."""

        def save() -> bytes:
            old_header, old_arrays = stored_truths(self._folder, self._prefix) or ({}, {})
            old, new = ({entry: array.tobytes() for entry, array in both.items()} for both in (old_arrays, arrays))
            if old != new or any(old_header.get(name) != value for name, value in header.items()):
                self._write_file(self._folder / f"{self._prefix}truths.npz", header, arrays)
            return b""

        self._hosts.share(save)

    def save(self, n: int, rows: range, arrays: Arrays) -> None:
        if self._hosts.leads:
            path = self._folder / f"{self._prefix}n{n}-{rows.start:015d}-{rows.stop:015d}.npz"
            self._write(path, {"n": n, "rows": [rows.start, rows.stop]}, arrays)
