"""Telling a user's code from the library's, by the file that it was written in.

`__module__` will not do: `functools.wraps` copies it, and anyone may set it.
"""

import inspect
import os
import sys
import types
import weakref
from pathlib import Path

PACKAGE = Path(__file__).parents[2]
_LIBRARY_CLASSES: weakref.WeakSet[type] = weakref.WeakSet()


def is_library_file(path: str) -> bool:
    return path.startswith(f"{PACKAGE}{os.sep}")


def note_origin(cls: type) -> None:
    """Record a class as the library's if its class statement is in one of the library's files.

    This is called from `__init_subclass__`, so that statement is in the nearest frame that is not such a call.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name in ("note_origin", "__init_subclass__"):
        frame = frame.f_back
    if frame is not None and is_library_file(frame.f_code.co_filename):
        _LIBRARY_CLASSES.add(cls)


def is_user_defined(code: object) -> bool:
    """Whether a function, a class or an object's class comes from outside the library, or wraps one that does."""
    if isinstance(code, type):
        return not (code in _LIBRARY_CLASSES or _is_in_library_module(code))
    if inspect.ismethod(code):
        return is_user_defined(code.__func__)
    if not isinstance(code, types.FunctionType):
        return is_user_defined(type(code))
    wrapped = getattr(code, "__wrapped__", None)
    return not is_library_file(code.__code__.co_filename) or (wrapped is not None and is_user_defined(wrapped))


def _is_in_library_module(cls: type) -> bool:
    module = sys.modules.get(cls.__module__)
    return getattr(module, cls.__name__, None) is cls and is_library_file(getattr(module, "__file__", None) or "")
