"""A folder of finished pieces of a study.

There is no lock. A piece's content follows from the study and its rows, and each file appears whole or not at all,
so runs that share a folder at worst compute the same rows twice.
"""

import contextlib
import itertools
import json
import logging
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxrisk.studies import description, storage
from jaxrisk.studies.evidence import Evidence, probe_in_piece
from jaxrisk.studies.hosts import Hosts

Arrays = dict[str, np.ndarray]
_PIECE_NAME = re.compile(r"n(\d+)-(\d+)-(\d+)\.npz")
_STALE_SECONDS = 3600
_LOG = logging.getLogger("jaxrisk")
_OTHER_SETTING = (
    "The checkpoint in %s was begun under other versions or on another kind of machine, so your own functions could "
    "be compared only by name and by their first results. It is resumed; if you have edited them, use a new folder."
)


def _size_of(name: str) -> str:
    return name.split("-")[0]


def _upgraded(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """Version 1 probed the first size alone, and its digest was of the library's code too, so it cannot be compared."""
    if header["version"] == 1:
        identity, first = header["identity"], arrays.pop("probe")
        count = len(identity["estimators"])
        if first.size and "value/0" in arrays and header["rows"][0] == 0:
            arrays[f"probe/{header['n']}"] = probe_in_piece(arrays, count)
        if first.size:
            arrays[f"probe/{np.ravel(identity['n'])[0]}"] = first.reshape(count, 1 + bool(identity["confidence"]), -1)
        header |= {"description": 1, "code": {}}
    return header, arrays


class Checkpoint:
    """Opening one refuses a folder that belongs to another study, before anything is written.

    `identity` describes the study. If that names a user's code, `gather()` is asked what the code does.
    """

    def __init__(
        self, folder: str | os.PathLike[str], identity: dict[str, Any], gather: Callable[[], Evidence], hosts: Hosts
    ) -> None:
        self._folder, self._hosts, self._identity = Path(folder), hosts, identity
        self._evidence: Evidence | None = None
        hosts.share(lambda: self._claim(gather))

    def _claim(self, gather: Callable[[], Evidence]) -> bytes:
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, and {self._folder} is a file")
        if description.holds_user_code(self._identity):
            self._evidence = gather()
        self._folder.mkdir(parents=True, exist_ok=True)
        manifest = self._folder / "study.npz"
        if self._evidence is not None or not self._agrees(manifest):
            # Every piece names its study too, so a lost manifest neither loses them nor lets another study in.
            for _, names in itertools.groupby(sorted(self._names(), key=_size_of), _size_of):
                any(self._agrees(self._folder / name) for name in names)
        header = self._agrees(manifest) or self._create(manifest)
        if self._evidence is not None and header["code"].keys() != {self._evidence.setting}:
            # From here on, edits under these versions are found in full.
            manifest = self._folder / f"study-{self._evidence.setting}.npz"
            if not self._agrees(manifest):
                self._create(manifest)
                _LOG.warning(_OTHER_SETTING, self._folder)
        for leftover in self._folder.glob(f".*{storage.TEMPORARY_SUFFIX}"):
            with contextlib.suppress(OSError):
                if time.time() - leftover.stat().st_mtime > _STALE_SECONDS:
                    leftover.unlink()
        return b""

    def _create(self, manifest: Path) -> dict[str, Any]:
        """Write a manifest that is missing or damaged. Returns the header of the one that stands there then."""
        draft = self._folder / f".{uuid.uuid4().hex}{storage.TEMPORARY_SUFFIX}"
        damaged = manifest.exists() and not self._agrees(manifest)
        self._write(draft, {}, {})
        try:
            (os.replace if damaged else os.link)(draft, manifest)
        except FileExistsError:  # another run came first
            pass
        except OSError:  # a file system without links
            os.replace(draft, manifest)
        draft.unlink(missing_ok=True)
        return self._agrees(manifest) or {"code": {}}

    def _names(self) -> list[str]:
        found = [match for path in self._folder.iterdir() if (match := _PIECE_NAME.fullmatch(path.name))]
        return [match[0] for match in sorted(found, key=lambda match: (int(match[2]), -int(match[3])))]

    def _agrees(self, path: Path) -> dict[str, Any] | None:
        """The file's header; None if the file is missing or damaged. Raises if it belongs to another study."""
        try:
            return self._read(path)[0]
        except (FileNotFoundError, storage.DamagedFileError):
            return None

    def _read(self, source: Path | bytes) -> tuple[dict[str, Any], Arrays]:
        header, arrays = _upgraded(*storage.read(source, "checkpoint"))
        if header["description"] > description.VERSION:
            raise ValueError(f"the checkpoint in {self._folder} describes its study in a newer way; upgrade jaxrisk")
        changed = description.differences(header["identity"], self._identity)
        probes = {int(entry[6:]): arrays.pop(entry) for entry in list(arrays) if entry.startswith("probe/")}
        if not changed and (evidence := self._evidence) is not None:
            digest = header["code"].get(evidence.setting)
            alike = (evidence.agrees(n, saved, self._identity, digest is not None) for n, saved in probes.items())
            if digest not in (None, evidence.digest) or not all(alike):
                changed = ["your own functions"]
        if changed:
            raise ValueError(
                f"the checkpoint in {self._folder} belongs to a different study (it differs in "
                f"{', '.join(dict.fromkeys(changed))}); use another folder, or repeat the original call"
            )
        return header, arrays

    def _write(self, path: Path, header: dict[str, Any], arrays: Arrays) -> None:
        study = {"identity": self._identity, "description": description.VERSION, "versions": storage.versions()}
        code = {}
        if self._evidence is not None:
            code = {self._evidence.setting: self._evidence.digest}
            arrays = arrays | {f"probe/{n}": probe for n, probe in self._evidence.probes.items()}
        try:
            with storage.atomic(path) as file:
                storage.write(file, "checkpoint", study | {"code": code} | header, arrays)
        except OSError as error:
            raise OSError(
                error.errno,
                f"cannot write the checkpoint in {self._folder} ({error.strerror or error}); "
                "the finished pieces are kept, and the same call resumes",
            ) from error

    def pieces(self, n: int) -> Iterator[tuple[range, Arrays]]:
        """The sound pieces for this sample size, by their first row. A damaged one is skipped, and so recomputed."""
        names = json.loads(self._hosts.share(lambda: json.dumps(self._names()).encode()))
        for name in (name for name in names if name.startswith(f"n{n}-")):
            try:
                header, arrays = self._read(self._hosts.share((self._folder / name).read_bytes))
            except storage.DamagedFileError:
                continue
            if header.get("n") == n:
                yield range(*header["rows"]), arrays

    def save(self, n: int, rows: range, arrays: Arrays) -> None:
        if self._hosts.leads:
            path = self._folder / f"n{n}-{rows.start:015d}-{rows.stop:015d}.npz"
            self._write(path, {"n": n, "rows": [rows.start, rows.stop]}, arrays)
