"""The outside values that a function reads, so that changing one compiles the function again."""

import dis
import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any

import numpy as np


class _Same:
    """Equal only for the same object, which it keeps alive."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.target is self.target

    def __hash__(self) -> int:
        return id(self.target)


@functools.lru_cache(maxsize=1024)
def _read_and_written(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    steps = list(dis.get_instructions(code))
    read = frozenset(step.argval for step in steps if step.opname == "LOAD_GLOBAL")
    written = frozenset(step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR"))
    for inner in (_read_and_written(const) for const in code.co_consts if isinstance(const, types.CodeType)):
        read, written = read | inner[0], written | inner[1]
    return read, written


def _token(value: Any, module: Any, seen: tuple[Any, ...]) -> Hashable:
    if isinstance(value, int | float | str | np.number):
        return repr(value)
    if isinstance(value, np.ndarray):
        return value.shape, hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, types.FunctionType) and value.__module__ == module and value not in seen:
        return _Same(value.__code__), captured_values(value, seen)
    return _Same(value)


def captured_values(fn: Any, seen: tuple[Any, ...] = ()) -> Hashable:
    """Its globals and closure, and its object's attributes: numbers and NumPy arrays by value, the rest by identity."""
    owner = getattr(fn, "__self__", None if isinstance(fn, types.FunctionType) else fn)
    fn = getattr(fn, "__func__", fn if owner is None else type(fn).__call__)
    if not isinstance(fn, types.FunctionType):
        return None
    read, written = _read_and_written(fn.__code__)
    values = {name: fn.__globals__.get(name) for name in sorted(read)} | dict(getattr(owner, "__dict__", {}))
    for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
        values[name] = None if cell == types.CellType() else cell.cell_contents  # an empty cell has no contents yet
    return tuple(_token(value, fn.__module__, (*seen, fn)) for name, value in values.items() if name not in written)
