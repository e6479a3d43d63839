"""The outside values that a function reads, so that changing one compiles the function again."""

import dis
import functools
import hashlib
import inspect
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
def _names(code: types.CodeType, operations: tuple[str, ...]) -> frozenset[str]:
    """The names that these operations take, in nested functions too."""
    inner = (_names(const, operations) for const in code.co_consts if isinstance(const, types.CodeType))
    return frozenset(step.argval for step in dis.get_instructions(code) if step.opname in operations).union(*inner)


def _token(value: Any, module: Any, seen: tuple[Any, ...]) -> Hashable:
    if isinstance(value, int | float | str | np.number):
        return repr(value)
    if isinstance(value, np.ndarray):
        return value.shape, hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, functools.partial):
        return _Same(value), captured_values(value, seen)
    fn = value.__func__ if isinstance(value, types.MethodType) else value
    if isinstance(fn, types.FunctionType) and fn.__module__ == module and fn not in seen:
        return _Same(fn.__code__), captured_values(value, seen)
    return _Same(fn)


def _attributes(owner: Any, code: types.CodeType) -> list[Any]:
    """Those that a method reads and does not write. A property stands as its getter, and is not called."""
    values = []
    for name in sorted(_names(code, ("LOAD_ATTR", "LOAD_METHOD")) - _names(code, ("STORE_ATTR",))):
        value = inspect.getattr_static(owner, name, None)
        value = value.fget if isinstance(value, property) else value
        if isinstance(value, types.MemberDescriptorType):
            value = getattr(owner, name, None)
        values.append(types.MethodType(value, owner) if isinstance(value, types.FunctionType) else value)
    return values


def captured_values(fn: Any, seen: tuple[Any, ...] = ()) -> Hashable:
    """Its globals and closure, and its object's attributes: numbers and NumPy arrays by value, the rest by identity."""
    if isinstance(fn, functools.partial):
        return captured_values(fn.func, seen)
    if not isinstance(fn, types.FunctionType | types.MethodType):
        fn = fn.__call__
    owner, fn = (fn.__self__, fn.__func__) if isinstance(fn, types.MethodType) else (None, fn)
    if not isinstance(fn, types.FunctionType):
        return None
    code = fn.__code__
    named = {name: fn.__globals__.get(name) for name in sorted(_names(code, ("LOAD_GLOBAL",)))}
    for name, cell in zip(code.co_freevars, fn.__closure__ or (), strict=True):
        named[name] = None if cell == types.CellType() else cell.cell_contents  # an empty cell has no contents yet
    values = [value for name, value in named.items() if name not in _names(code, ("STORE_GLOBAL", "STORE_DEREF"))]
    values += [] if owner is None else _attributes(owner, code)
    return tuple(_token(value, fn.__module__, (*seen, fn)) for value in values)
