"""The base class that makes laws, measures, estimators and results pytrees."""

import types
import weakref
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.core.compilation.user_code import Same, depend_on, is_foreign, watched


class Module:
    """An object whose attributes are pytree children, except those named in `_static`.

    Two modules of one class with equal static attributes share compiled code.
    """

    _static: ClassVar[tuple[str, ...]] = ()
    _is_foreign: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        cls._static = tuple(name for base in cls.__mro__ for name in vars(base).get("_static", ()))
        jax.tree_util.register_pytree_with_keys(cls, _flatten_with_keys, cls._unflatten, _flatten)
        cls._is_foreign = is_foreign(cls)
        if cls._is_foreign:
            _Overrides(cls).state()

    @classmethod
    def _adopted(cls, name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        """What the library calls in place of a method that a user's subclass overrides."""
        return watched(method)

    @classmethod
    def _unflatten(cls, structure: Any, children: Iterable[Any]) -> Self:
        names, static = structure
        return cls._unchecked(**dict(zip(names, children, strict=True)), **dict(static))

    @classmethod
    def _unchecked(cls, **attributes: Any) -> Self:
        """Build without `__init__`: JAX passes placeholders that no validation would accept."""
        if cls._is_foreign:
            depend_on(_Overrides(cls))
        module = object.__new__(cls)
        vars(module).update(attributes)
        return module

    def _replace(self, **changes: Any) -> Self:
        return self._unchecked(**(vars(self) | changes))

    def __repr__(self) -> str:
        shown = (f"{name}={_show(value)}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(shown)})"


_ADOPTED: weakref.WeakSet[Any] = weakref.WeakSet()


class _Overrides(NamedTuple):
    """The library's methods that a user's class overrides. They may be assigned after the class is made, too."""

    cls: type[Module]

    def state(self) -> list[Any]:
        """The methods, each put under watch if it was not."""
        own: dict[str, Any] = {}
        hooks: set[str] = set()
        for base in reversed(self.cls.__mro__):
            if is_foreign(base):
                own |= vars(base)
            else:
                own = {name: value for name, value in own.items() if name not in vars(base)}
                hooks |= {name for name, value in vars(base).items() if isinstance(value, types.FunctionType)}
        names = sorted(name for name in hooks & set(own) if name == "__call__" or not name.startswith("__"))
        for name in names:
            if own[name] not in _ADOPTED:
                setattr(self.cls, name, self.cls._adopted(name, _as_function(own[name])))
                _ADOPTED.add(vars(self.cls)[name])
        return [getattr(self.cls, name) for name in names]


def _as_function(method: Any) -> Callable[..., Any]:
    if isinstance(method, staticmethod | classmethod):
        return lambda self, *args, **kwargs: method.__get__(self, type(self))(*args, **kwargs)
    return method


def _flatten(module: Module) -> tuple[list[Any], Any]:
    attributes = vars(module)
    names = tuple(name for name in attributes if name not in module._static)
    static = tuple((name, value) for name, value in attributes.items() if name in module._static)
    return [attributes[name] for name in names], (names, static)


def _flatten_with_keys(module: Module) -> tuple[list[Any], Any]:
    children, structure = _flatten(module)
    return list(zip(map(jax.tree_util.GetAttrKey, structure[0]), children, strict=True)), structure


def _show(value: Any) -> str:
    if isinstance(value, jax.Array | np.ndarray | np.generic) and not isinstance(value, jax.core.Tracer):
        return np.array2string(np.asarray(value), precision=6, threshold=8, edgeitems=2, separator=", ")
    return value.__name__ if isinstance(value, type) else repr(value)


class Function(Module):
    """A plain function as a pytree. Its leaves are the arrays in the arguments that are bound to it, if any."""

    _static = ("_fn",)

    def __init__(
        self, fn: Callable[..., Any], args: tuple[Any, ...] = (), keywords: dict[str, Any] | None = None
    ) -> None:
        self._fn, self.args, self.keywords = Same(fn), args, keywords

    @property
    def fn(self) -> Callable[..., Any]:
        return self._fn.target

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        fn = watched(self.fn) if is_foreign(self.fn) else self.fn
        return fn(*self.args, *args, **(self.keywords or {}) | kwargs)

    def __repr__(self) -> str:
        return getattr(self.fn, "__name__", type(self.fn).__name__)


def as_pytree_callable(fn: Any, name: str) -> Any:
    """Let a callable cross a `jit` boundary. A `Partial`, or a module's bound method, keeps its arrays as data."""
    if not callable(fn) or isinstance(fn, type):
        raise TypeError(f"{name} must be a function or an object that can be called, got {fn!r}")
    if isinstance(fn, Module):
        return fn
    if isinstance(fn, jax.tree_util.Partial):
        return Function(fn.func, fn.args, fn.keywords)
    if isinstance(getattr(fn, "__self__", None), Module):
        return Function(fn.__func__, (fn.__self__,), {})
    return Function(fn)


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating))


def float_dtype(*trees: Any) -> np.dtype:
    """The precision that the floats in `trees` promote to; Python numbers follow the arrays."""
    return jnp.result_type(float, *filter(_is_float, jax.tree.leaves(trees)))


def cast(tree: Any, dtype: Any = None) -> Any:
    """Give every float in `tree` one precision, by default the one they promote to."""
    dtype = float_dtype(tree) if dtype is None else dtype
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if _is_float(leaf) else leaf, tree)
