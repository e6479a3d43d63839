"""The base class that makes laws, measures, estimators and results pytrees."""

import types
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.core.shortcuts import Shortcut
from jaxrisk.core.user_code.origin import is_user_defined, note_origin
from jaxrisk.core.user_code.watching import Same, depend_on, watched

T = TypeVar("T")


def capability(method: T) -> T:
    """Mark a method that has a general default, and that a subclass may replace with a faster or more exact one."""
    getattr(method, "__func__", method).is_capability = True  # type: ignore[union-attr]
    return method


def derived(getter: Callable[[Any], T]) -> T:
    """A property, in the place of what other classes give as a plain attribute."""
    return property(getter)  # type: ignore[return-value]


class Module:
    """An object whose attributes are pytree children, except those named in `_static`.

    Two modules of one class with equal static attributes share compiled code. A `_metadata` is for printing alone, and
    no transformation carries it along, so it can neither cause a compilation nor come back stale from one.
    """

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        note_origin(cls)
        cls._static = tuple(name for base in cls.__mro__ for name in vars(base).get("_static", ()))
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten_with_keys, cls._unflatten, cls._flatten)
        if is_user_defined(cls):
            _Overrides(cls).state()

    @classmethod
    def _wrapped(cls, name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        """What the library calls in place of a method that a user's subclass overrides."""
        return watched(method)

    def _flatten(self) -> tuple[list[Any], Any]:
        attributes = vars(self)
        names = tuple(name for name in attributes if name not in self._static and name != "_metadata")
        static = tuple((name, value) for name, value in attributes.items() if name in self._static)
        return [attributes[name] for name in names], (names, static)

    def _flatten_with_keys(self) -> tuple[list[Any], Any]:
        children, structure = self._flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, structure[0]), children, strict=True)), structure

    @classmethod
    def _unflatten(cls, structure: Any, children: Iterable[Any]) -> Self:
        names, static = structure
        return unchecked(cls, **dict(zip(names, children, strict=True)), **dict(static))

    def __repr__(self) -> str:
        parts = (f"{name}={shown(value)}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(parts)})"


def unchecked(cls: type[T], /, **attributes: Any) -> T:
    """A module built without `__init__`: JAX passes placeholders that no validation would accept."""
    if is_user_defined(cls):
        depend_on(_Overrides(cls))
    module = object.__new__(cls)
    vars(module).update(attributes)
    return module


def replace(record: T, /, **changes: Any) -> T:
    """A copy of a module or a named tuple, with these attributes changed and none checked."""
    if isinstance(record, tuple):
        return record._replace(**changes)  # type: ignore[attr-defined]
    return unchecked(type(record), **(vars(record) | changes))


_WRAPPED: weakref.WeakSet[Any] = weakref.WeakSet()


class _Overrides(NamedTuple):
    """The library's methods that a user's class overrides. They may be assigned after the class is made, too."""

    cls: Any

    def state(self) -> list[Any]:
        """The methods, each put under watch if it was not."""
        own: dict[str, Any] = {}
        hooks: dict[str, Any] = {}
        for base in reversed(self.cls.__mro__):
            if is_user_defined(base):
                own |= {name: value for name, value in vars(base).items() if not isinstance(value, Shortcut)}
            else:
                own = {name: value for name, value in own.items() if name not in vars(base)}
                hooks |= {name: value for name, value in vars(base).items() if _is_hook(name, value)}
        names = sorted(hooks.keys() & own.keys())
        for name in names:
            if _function_in(own[name]) not in _WRAPPED:
                of_class = isinstance(hooks[name], classmethod)
                method = self.cls._wrapped(name, _as_function(own[name], of_class))
                setattr(self.cls, name, classmethod(method) if of_class else method)
                _WRAPPED.add(method)
        return [_function_in(getattr(self.cls, name)) for name in names]


def _function_in(method: Any) -> Any:
    return getattr(method, "__func__", method)


def _is_hook(name: str, value: Any) -> bool:
    return isinstance(_function_in(value), types.FunctionType) and (name == "__call__" or not name.startswith("_"))


def _as_function(method: Any, of_class: bool) -> Callable[..., Any]:
    if isinstance(method, staticmethod | classmethod):
        return lambda own, *args, **kwargs: method.__get__(None, own if of_class else type(own))(*args, **kwargs)
    return method


class Extensible(Module):
    """A base class for users, who declare nothing: arrays and modules are data, and every other attribute is static.

    So a number may set a shape or a rank. The choice is kept, as JAX later puts placeholders in the place of data.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        vars(self).pop("_settings", None)
        super().__setattr__(name, value)

    def _flatten(self) -> tuple[list[Any], Any]:
        if not is_user_defined(type(self)):
            return super()._flatten()
        own = vars(self)
        settings = own.setdefault(
            "_settings", tuple(name for name in own if name in self._static or _is_setting(own[name]))
        )
        names = tuple(name for name in own if name not in (*settings, "_settings"))
        leaves, structure = jax.tree.flatten([own[name] for name in settings])
        frozen = (
            settings,
            structure,
            tuple((type(leaf), leaf) for leaf in leaves),
        )  # a list is not hashable, and 1 == 1.0
        return [own[name] for name in names], (names, frozen)

    @classmethod
    def _unflatten(cls, structure: Any, children: Iterable[Any]) -> Self:
        if not is_user_defined(cls):
            return super()._unflatten(structure, children)
        names, (settings, outline, leaves) = structure
        values = jax.tree.unflatten(outline, [leaf for _, leaf in leaves])
        return super()._unflatten((names, (*zip(settings, values, strict=True), ("_settings", settings))), children)


def _is_setting(value: Any) -> bool:
    leaves = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Module))
    return all(
        isinstance(leaf, Hashable) and not isinstance(leaf, Module | jax.Array | jax.core.Tracer) for leaf in leaves
    )


def shown(value: Any) -> str:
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
        fn = watched(self.fn) if is_user_defined(self.fn) else self.fn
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
