"""What a study writes into its checkpoint to name itself, and how it compares that with what it finds there."""

import json
import logging
import re
from collections.abc import Callable, Mapping

import numpy as np

from jaxrisk.studies.checkpoint.fingerprint import Fingerprint, probe_in_piece
from jaxrisk.studies.checkpoint.folder import Arrays
from jaxrisk.studies.contents import with_reasons
from jaxrisk.studies.describing import description
from jaxrisk.studies.describing.bytecode import PYTHON
from jaxrisk.studies.statistics import tally
from jaxrisk.studies.storage import Header

_OTHER_SETTING = (
    "was begun under another version of Python, or an earlier release, so your own functions could be compared only by "
    "name and by their first results. It is resumed; if you have edited them, use a new folder."
)
_OLDER_ERRORS = (
    "The checkpoint holds replications of Filtered whose errors leave out the volatility model's own, or whose "
    "interval is the delta method's. It is resumed; for one method throughout, use a new folder."
)


def _has_filtered_errors(described: Mapping[str, object]) -> bool:
    """Whether a study has standard errors that rest on a fitted volatility model. `Ewma` has no parameters to fit."""
    return bool(described["confidence"] and re.search('"volatility": {"class": "(?!Ewma")', json.dumps(described)))


def upgrade(header: Header, arrays: Arrays) -> None:
    """Bring a file of an older format to the present one, in place.

    Version 1 probed the first size alone, and its digest was of the library's code too, so it cannot be compared.
    """
    if header["version"] < 3:
        arrays |= tally.upgraded(arrays)
    if header["version"] == 1:
        identity = header["identity"]
        probe = arrays.pop("probe")
        estimators = len(identity["estimators"])
        if probe.size and "value/0" in arrays and header["rows"][0] == 0:
            arrays[f"probe/{header['n']}"] = probe_in_piece(arrays, estimators)
        if probe.size:
            first_size = np.ravel(identity["n"])[0]
            fields = 2 if identity["confidence"] else 1  # the value, and any standard error
            arrays[f"probe/{first_size}"] = probe.reshape(estimators, fields, -1)
        header |= {"description": 1, "code": {}}
    if header["version"] < 4 and "rows" in header:
        upgraded = with_reasons(arrays, len(range(*header["rows"])))
        arrays.clear()
        arrays |= upgraded


def take_probes(arrays: Arrays) -> dict[int, np.ndarray]:
    """Take the probes out of a file's arrays, by sample size."""
    return {int(entry.split("/")[1]): arrays.pop(entry) for entry in list(arrays) if entry.startswith("probe/")}


def _has_same_code(header: Header, fingerprint: Fingerprint) -> bool | None:
    """None if that cannot be told: the traces have changed with the setting, and no bytecode can be compared."""
    if fingerprint.digest in header["code"].values():
        return True
    if fingerprint.setting in header["code"]:
        return False
    saved = header.get("bytecode", {}).get(PYTHON)
    return None if saved is None else saved == fingerprint.bytecode


class StudyIdentity:
    """A checkpoint's `Owner`. `described` holds the study's settings and parts.

    If that names a user's code, `gather()` is called for its fingerprint. `order` is the place of its block
    among those of the folder, and is never compared.
    """

    def __init__(self, described: Mapping[str, object], gather: Callable[[], Fingerprint], order: int = 0) -> None:
        self._order = order
        self._described = described
        self._gather = gather
        self._fingerprint: Fingerprint | None = None
        self._has_warned = False

    def prepare(self) -> None:
        if description.holds_user_code(self._described):
            self._fingerprint = self._gather()

    def stamp(self) -> tuple[Header, Arrays]:
        header: Header = {"identity": self._described, "description": description.VERSION, "code": {}}
        header["order"] = self._order
        fingerprint = self._fingerprint
        if fingerprint is None:
            return header, {}
        header["code"] = {fingerprint.setting: fingerprint.digest}
        header["bytecode"] = {PYTHON: fingerprint.bytecode}
        return header, {f"probe/{n}": probe for n, probe in fingerprint.probes.items()}

    def differences(self, header: Header, arrays: Arrays) -> list[str]:
        upgrade(header, arrays)
        if header["description"] > description.VERSION:
            raise ValueError("the checkpoint describes its study in a newer way; upgrade jaxrisk")
        probes = take_probes(arrays)
        changed = description.differences(header["identity"], self._described)
        if changed:
            return changed
        if header["version"] < 3 and not self._has_warned and _has_filtered_errors(self._described):
            self._has_warned = True
            logging.getLogger("jaxrisk").warning(_OLDER_ERRORS)
        fingerprint = self._fingerprint
        if fingerprint is None:
            return []
        same_setting = fingerprint.setting in header["code"]
        alike = (fingerprint.agrees(n, saved, self._described, same_setting) for n, saved in probes.items())
        if _has_same_code(header, fingerprint) is False or not all(alike):
            return ["your own functions"]
        return []

    def further_manifest(self, header: Header) -> tuple[str, str] | None:
        """Each setting gets a manifest of its own, so that from its first run on every edit of the code is found."""
        if self._fingerprint is None or self._fingerprint.setting in header["code"]:
            return None
        notice = "" if _has_same_code(header, self._fingerprint) else _OTHER_SETTING
        return f"study-{self._fingerprint.setting}.npz", notice
