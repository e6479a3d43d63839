"""What a command produces: text, JSON and files."""

import dataclasses
import io
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrisk.core.extras import require
from jaxrisk.studies.storage import atomic

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(NamedTuple):
    """What a command prints: the `text`, or with `--json` the `data`."""

    text: str
    data: dict[str, object]


def _plain(value: object) -> object:
    """The value in the types that JSON has."""
    if isinstance(value, dict):
        return {name: _plain(entry) for name, entry in value.items()}
    if dataclasses.is_dataclass(value):
        return _plain(vars(value))
    if hasattr(value, "dtype"):
        return _plain(np.asarray(value).tolist())
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, float) and math.isnan(value):
        return None
    if isinstance(value, float) and math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    return value


def strict_json(data: dict[str, object]) -> str:
    """JSON has no NaN or inf: they become null and the string "Infinity"."""
    return json.dumps(_plain(data), indent=2, allow_nan=False)


def prepare_folder(folder: Path | None) -> None:
    """Fail before the work, not after it, if the figures cannot be written."""
    if folder is not None:
        require("matplotlib", "plot")
        folder.mkdir(parents=True, exist_ok=True)


def as_png(draw: Callable[["Figure"], None]) -> bytes:
    figure = require("matplotlib.figure", "plot").Figure(layout="constrained")
    draw(figure)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120)
    return image.getvalue()


def save(contents: bytes, path: Path) -> str:
    with atomic(path) as file:
        file.write(contents)
    return str(path)
