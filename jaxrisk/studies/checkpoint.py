"""A folder of finished pieces of a study.

There is no lock. A piece's content follows from the study and its rows, and each file appears whole or not at all,
so runs that share a folder at worst compute the same rows twice.
"""

import contextlib
import json
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxrisk.studies import storage
from jaxrisk.studies.hosts import Hosts
from jaxrisk.studies.identity import differences, holds_user_code

Arrays = dict[str, np.ndarray]
_PIECE_NAME = re.compile(r"n(\d+)-(\d+)-(\d+)\.npz")
_STALE_SECONDS = 3600


class Checkpoint:
    """Opening one refuses a folder that belongs to another study, before anything is written.

    `probe()` tells apart versions of a user's code that have the same name: by the study's first few values, and by
    the digest of its program under the name of the setting, such as the versions, that the digest holds for.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        identity: dict[str, Any],
        probe: Callable[[], tuple[np.ndarray, dict[str, str]]],
        hosts: Hosts,
    ) -> None:
        self._folder, self._hosts = Path(folder), hosts
        self._header: dict[str, Any] = {"identity": identity, "versions": storage.versions()}
        self._probe = np.zeros(0)
        hosts.share(lambda: self._claim(probe))

    def _claim(self, probe: Callable[[], tuple[np.ndarray, dict[str, str]]]) -> bytes:
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, and {self._folder} is a file")
        if holds_user_code(self._header["identity"]):
            self._probe, self._header["program"] = probe()
        self._folder.mkdir(parents=True, exist_ok=True)
        manifest = self._folder / "study.npz"
        if not self._agrees(manifest):
            # Every piece names its study too, so a lost manifest neither loses them nor lets another study in.
            any(self._agrees(self._folder / name) for name in self._names())
            draft = self._folder / f".{uuid.uuid4().hex}{storage.TEMPORARY_SUFFIX}"
            damaged = manifest.exists() and not self._agrees(manifest)
            self._write(draft, {}, {})
            try:
                (os.replace if damaged else os.link)(draft, manifest)  # a link fails if another run came first
            except FileExistsError:
                self._agrees(manifest)
            except OSError:  # a file system without links
                os.replace(draft, manifest)
            draft.unlink(missing_ok=True)
        for leftover in self._folder.glob(f".*{storage.TEMPORARY_SUFFIX}"):
            with contextlib.suppress(OSError):
                if time.time() - leftover.stat().st_mtime > _STALE_SECONDS:
                    leftover.unlink()
        return b""

    def _names(self) -> list[str]:
        found = [match for path in self._folder.iterdir() if (match := _PIECE_NAME.fullmatch(path.name))]
        return [match[0] for match in sorted(found, key=lambda match: (int(match[2]), -int(match[3])))]

    def _agrees(self, path: Path) -> bool:
        """False if the file is missing or damaged; raises if it belongs to another study."""
        try:
            self._require_same(*storage.read(path, "checkpoint"))
        except (FileNotFoundError, storage.DamagedFileError):
            return False
        return True

    def _require_same(self, header: dict[str, Any], arrays: Arrays) -> None:
        changed = differences(header["identity"], self._header["identity"])
        if not changed and self._hosts.leads:
            saved, mine = arrays["probe"], self._probe
            tolerance = 1e-4 if self._header["identity"]["precision"] == "float32" else 1e-9
            size = np.abs(mine[np.isfinite(mine)]).max(initial=0)
            program = self._header.get("program", {})
            edited = any(
                program.get(setting, digest) != digest for setting, digest in header.get("program", {}).items()
            )
            if (
                edited
                or saved.shape != mine.shape
                or not np.allclose(saved, mine, tolerance, 1e-2 * tolerance * size, equal_nan=True)
            ):
                changed = ["your own functions"]
        if changed:
            raise ValueError(
                f"the checkpoint in {self._folder} belongs to a different study (it differs in "
                f"{', '.join(dict.fromkeys(changed))}); use another folder, or repeat the original call"
            )

    def _write(self, path: Path, header: dict[str, Any], arrays: Arrays) -> None:
        try:
            with storage.atomic(path) as file:
                storage.write(file, "checkpoint", self._header | header, arrays | {"probe": self._probe})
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
                header, arrays = storage.read(self._hosts.share((self._folder / name).read_bytes), "checkpoint")
            except storage.DamagedFileError:
                continue
            self._require_same(header, arrays)
            if header.get("n") == n:
                yield range(*header["rows"]), {entry: array for entry, array in arrays.items() if entry != "probe"}

    def save(self, n: int, rows: range, arrays: Arrays) -> None:
        if self._hosts.leads:
            path = self._folder / f"n{n}-{rows.start:015d}-{rows.stop:015d}.npz"
            self._write(path, {"n": n, "rows": [rows.start, rows.stop]}, arrays)
