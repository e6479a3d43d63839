"""A digest of a user's own code that no upgrade of this library, or of JAX, changes.

It covers the bytecode and the constants of each function, and whatever that reads by name: globals, closures, defaults
and the attributes of classes and modules. Comments, docstrings and line numbers do not count.
"""

import dis
import functools
import hashlib
import inspect
import sys
import types
from collections.abc import Iterable, Iterator, Mapping

import jax
import numpy as np

from jaxrisk.core.shortcuts import Shortcut
from jaxrisk.core.user_code.origin import is_user_defined

PYTHON = sys.implementation.cache_tag  # bytecode differs between versions
_PACKAGES = {"jax", "jaxlib", "jaxrisk", "numpy", "optax", "pandas", "scipy", *sys.stdlib_module_names} - {"__main__"}


def _is_followed(module: object) -> bool:
    """Whether the code of the module with this name enters the digest. That of the known libraries does not."""
    return str(module).partition(".")[0] not in _PACKAGES


def _instructions(code: types.CodeType) -> Iterator[tuple[str, object]]:
    """The name and argument of each instruction, those of inner functions included. Jumps lose their offsets."""
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, types.CodeType):
            yield from _instructions(instruction.argval)
        elif instruction.opname != "NOP":
            is_jump = instruction.opcode in dis.hasjrel
            yield instruction.opname, None if is_jump else instruction.argval


def _parts_of_function(fn: types.FunctionType) -> list[object]:
    """Its instructions and defaults, and the values that it reads by name."""
    if not _is_followed(fn.__globals__.get("__name__")):  # it may be a library's wrapper of a user's function
        return [fn.__wrapped__] if hasattr(fn, "__wrapped__") and is_user_defined(fn) else [fn.__name__]
    instructions = list(_instructions(fn.__code__))
    names = sorted({value for _, value in instructions if isinstance(value, str)})
    global_names = sorted(
        {str(name) for kind, name in instructions if kind == "LOAD_GLOBAL" and name in fn.__globals__}
    )
    values_read = [*map(fn.__globals__.get, global_names), *inspect.getclosurevars(fn).nonlocals.values()]
    modules = [value for value in values_read if inspect.ismodule(value) and _is_followed(value.__name__)]
    attributes = [vars(module).get(name) for module in modules for name in names]
    return [instructions, fn.__defaults__, fn.__kwdefaults__, values_read, attributes]


def _parts_of_class(cls: type) -> list[object]:
    """The attributes that a user wrote, in the class or in its bases."""
    user_bases = [base for base in cls.__mro__ if is_user_defined(base) and _is_followed(base.__module__)]
    attributes = {name: value for base in reversed(user_bases) for name, value in vars(base).items()}
    kept = [name for name in attributes if name == "__call__" or not name.startswith(("__", "_static", "_abc"))]
    return [{name: attributes[name] for name in kept if not isinstance(attributes[name], Shortcut)}]


def _parts(node: object) -> list[object]:
    """What the digest of `node` depends on."""
    if isinstance(node, types.FunctionType):
        return _parts_of_function(node)
    if isinstance(node, type):
        return _parts_of_class(node)
    if isinstance(node, Mapping):
        return [(key, node[key]) for key in sorted(node, key=str)]
    if isinstance(node, list | tuple):
        return list(node)
    if isinstance(node, set | frozenset):
        return sorted(node, key=repr)
    if isinstance(node, functools.partial):
        return [node.func, node.args, node.keywords]
    if inspect.ismodule(node):
        return []
    wrapped = [getattr(node, name) for name in ("__func__", "__self__", "__wrapped__", "fget") if hasattr(node, name)]
    is_users = is_user_defined(node) and _is_followed(type(node).__module__)
    if wrapped:
        return wrapped
    return [type(node), getattr(node, "__dict__", None)] if is_users else jax.tree.leaves(node)


def _tokens(node: object, seen: dict[int, object]) -> Iterator[bytes]:
    """The bytes of all numbers, texts and arrays that can be reached from `node`, depth first."""
    if node is None or isinstance(node, int | float | complex | str | bytes | slice | range):
        yield repr(node).encode()
    elif isinstance(node, np.ndarray | np.generic | jax.Array):
        is_key = jax.dtypes.issubdtype(node.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(node) if is_key else node)  # type: ignore[arg-type]
        yield repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
    elif id(node) not in seen:
        seen[id(node)] = node  # held, so that its id is not used again
        for part in _parts(node):
            yield from _tokens(part, seen)


def digest_of(code: Iterable[object]) -> str:
    """Of these functions and classes, in any order."""
    digests = {hashlib.sha256(b"\0".join(_tokens(part, {}))).hexdigest() for part in code}
    return hashlib.sha256("".join(sorted(digests)).encode()).hexdigest()
