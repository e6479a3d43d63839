"""What a study writes into its checkpoint to name itself, and how it judges what it finds there."""

import json
import logging
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrisk.studies import tally
from jaxrisk.studies.checkpoint import description
from jaxrisk.studies.checkpoint.bytecode import PYTHON
from jaxrisk.studies.checkpoint.fingerprint import Fingerprint, probe_in_piece
from jaxrisk.studies.checkpoint.folder import Arrays

_OTHER_SETTING = (
    "was begun under another version of Python, or an earlier release, so your own functions could be compared only by "
    "name and by their first results. It is resumed; if you have edited them, use a new folder."
)
_OLDER_ERRORS = (
    "The checkpoint holds replications of Filtered whose errors leave out the volatility model's own, or whose "
    "interval is the delta method's. It is resumed; for one method throughout, use a new folder."
)


def _has_filtered_errors(described: dict[str, Any]) -> bool:
    """`Ewma` has no parameters, and so no error of its own."""
    return bool(described["confidence"] and re.search('"volatility": {"class": "(?!Ewma")', json.dumps(described)))


def _upgrade(header: dict[str, Any], arrays: Arrays) -> None:
    """Version 1 probed the first size alone, and its digest was of the library's code too, so it cannot be compared."""
    if header["version"] < 3:
        arrays |= tally.upgraded(arrays)
    if header["version"] == 1:
        identity, first = header["identity"], arrays.pop("probe")
        count = len(identity["estimators"])
        if first.size and "value/0" in arrays and header["rows"][0] == 0:
            arrays[f"probe/{header['n']}"] = probe_in_piece(arrays, count)
        if first.size:
            arrays[f"probe/{np.ravel(identity['n'])[0]}"] = first.reshape(count, 1 + bool(identity["confidence"]), -1)
        header |= {"description": 1, "code": {}}


def _has_same_code(header: dict[str, Any], fingerprint: Fingerprint) -> bool | None:
    """None if that cannot be told: the traces have changed with the setting, and no bytecode can be compared."""
    if fingerprint.digest in header["code"].values():
        return True
    if fingerprint.setting in header["code"]:
        return False
    saved = header.get("bytecode", {}).get(PYTHON)
    return None if saved is None else saved == fingerprint.bytecode


class StudyIdentity:
    """`described` holds the study's settings and parts. If it names a user's code, `gather()` tells what that does."""

    def __init__(self, described: dict[str, Any], gather: Callable[[], Fingerprint]) -> None:
        self._described, self._gather = described, gather
        self._fingerprint: Fingerprint | None = None
        self._has_warned = False

    def prepare(self) -> None:
        if description.holds_user_code(self._described):
            self._fingerprint = self._gather()

    def stamp(self) -> tuple[dict[str, Any], Arrays]:
        header = {"identity": self._described, "description": description.VERSION}
        if (fingerprint := self._fingerprint) is None:
            return header | {"code": {}}, {}
        probes = {f"probe/{n}": probe for n, probe in fingerprint.probes.items()}
        return header | {
            "code": {fingerprint.setting: fingerprint.digest},
            "bytecode": {PYTHON: fingerprint.bytecode},
        }, probes

    def differences(self, header: dict[str, Any], arrays: Arrays) -> list[str]:
        _upgrade(header, arrays)
        if header["description"] > description.VERSION:
            raise ValueError("the checkpoint describes its study in a newer way; upgrade jaxrisk")
        probes = {int(entry[6:]): arrays.pop(entry) for entry in list(arrays) if entry.startswith("probe/")}
        changed = description.differences(header["identity"], self._described)
        if header["version"] < 3 and not (changed or self._has_warned) and _has_filtered_errors(self._described):
            self._has_warned = True
            logging.getLogger("jaxrisk").warning(_OLDER_ERRORS)
        if changed or (fingerprint := self._fingerprint) is None:
            return changed
        same_setting = fingerprint.setting in header["code"]
        alike = (fingerprint.agrees(n, saved, self._described, same_setting) for n, saved in probes.items())
        return [] if _has_same_code(header, fingerprint) is not False and all(alike) else ["your own functions"]

    def further_manifest(self, header: dict[str, Any]) -> tuple[str, str] | None:
        """One for each setting, so that from its first run on, edits under it are found in full."""
        if self._fingerprint is None or self._fingerprint.setting in header["code"]:
            return None
        return f"study-{self._fingerprint.setting}.npz", "" if _has_same_code(
            header, self._fingerprint
        ) else _OTHER_SETTING
