"""Describing a study so that a checkpoint can tell whether it belongs to it."""

import hashlib
import json
import re
import sys
from typing import Any

import jax
import numpy as np

from jaxrisk.measures.level import Level
from jaxrisk.numerics.platform import cache_bytes
from jaxrisk.numerics.pytree import Function, Module
from jaxrisk.studies import engine
from jaxrisk.studies.chunks import Plan
from jaxrisk.studies.storage import versions

_PROBED_ESTIMATES = 16


def describe(node: Any) -> Any:
    """Classes, settings and numbers as JSON. A user's code appears by name, marked with `user:`."""
    if isinstance(node, Function):
        return describe(node.fn)
    if isinstance(node, Level):
        return describe(node.value)
    if isinstance(node, Module):
        return {"class": describe(type(node))} | {
            name.lstrip("_"): describe(value) for name, value in vars(node).items()
        }
    if isinstance(node, jax.tree_util.Partial):
        return [describe(node.func), describe(node.args), describe(node.keywords)]
    if isinstance(node, dict):
        return {str(name): describe(value) for name, value in node.items()}
    if isinstance(node, list | tuple):
        return [describe(item) for item in node]
    if node is None or isinstance(node, str | int):
        return node
    if callable(node):
        name = getattr(node, "__name__", type(node).__name__)
        return name if getattr(node, "__module__", "").startswith("jaxrisk.") else f"user:{name}"
    array = np.asarray(node, "<f8")
    return repr(array.item()) if array.ndim == 0 else f"{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"


def holds_user_code(description: Any) -> bool:
    if isinstance(description, dict | list):
        return any(map(holds_user_code, description.values() if isinstance(description, dict) else description))
    return isinstance(description, str) and description.startswith("user:")


def differences(saved: Any, wanted: Any, path: str = "") -> list[str]:
    """Where two descriptions differ. A setting that only one of them knows comes from another release, and passes."""
    if isinstance(saved, dict) and isinstance(wanted, dict):
        if "class" not in saved and saved.keys() != wanted.keys():
            return [path]
        return [
            found
            for name in saved
            if name in wanted
            for found in differences(saved[name], wanted[name], f"{path}.{name}".lstrip("."))
        ]
    if isinstance(saved, list) and isinstance(wanted, list) and len(saved) == len(wanted):
        return [found for pair in zip(saved, wanted, strict=True) for found in differences(*pair, path)]
    return [] if saved == wanted else [path]


def probe(kernel: Any, most_lanes: int, cells: int) -> tuple[np.ndarray, dict[str, str]]:
    """A study's first estimates, and the digest of its program by the setting in which that is reproducible."""
    device, lanes, rows = jax.local_devices()[0], min(most_lanes, _PROBED_ESTIMATES), -(-_PROBED_ESTIMATES // cells)
    alone = Plan((device,), lanes, -(-rows * cells // lanes), 1)
    (records,) = engine.run(kernel, [range(rows)], cells, alone, lambda _, records: records)
    values = [record[field].ravel() for record in records for field in ("value", "stderr") if field in record]
    setting = json.dumps([versions(), sys.version_info[:2], device.platform, cache_bytes(), jax.enable_x64.value])
    row = np.zeros(2, np.uint32)
    text = _apply.lower(kernel, (row, row), row.astype(np.int32)).as_text()
    # Which helper functions JAX shares depends on its caches, so keep the kinds of operations and the constants.
    content = sorted(
        set(
            re.findall(
                r"stablehlo\.\w+(?: +[A-Z]{2},| dense<[^>]*>|[^\[\n]*\[[\d:, ]+\])?", re.sub(r"%[\w#]+", "", text)
            )
        )
    )
    return np.concatenate(values), {setting: hashlib.sha256("".join(content).encode()).hexdigest()}


_apply = jax.jit(lambda kernel, row, cell: kernel(row, cell))
