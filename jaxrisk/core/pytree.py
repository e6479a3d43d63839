"""The base class that makes laws, measures, estimators and results pytrees."""

import types
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxrisk.core.shortcuts import Shortcut
from jaxrisk.core.types import PyTree
from jaxrisk.core.user_code.origin import is_user_defined, note_origin
from jaxrisk.core.user_code.watching import Same, depend_on, watched

T = TypeVar("T")
Owner = TypeVar("Owner")
# What JAX keeps of a module beside its children: their names, and the static attributes. `Extensible` stores the
# latter in a form of its own.
_AuxData: TypeAlias = tuple[tuple[str, ...], tuple[Any, ...]]


def capability(method: T) -> T:
    """Mark a method that has a general default, and that a subclass may replace with a faster or more exact one."""
    getattr(method, "__func__", method).is_capability = True  # type: ignore[union-attr]
    return method


def derived(getter: Callable[[Owner], T]) -> T:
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
            _Overrides(cls).state()  # called for its effect: it wraps the overriding methods

    @classmethod
    def _wrapped(cls, name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        """What the library calls in place of a method that a user's subclass overrides."""
        return watched(method)

    def _flatten(self) -> tuple[list[PyTree], _AuxData]:
        attributes = vars(self)
        child_names = tuple(name for name in attributes if name not in self._static and name != "_metadata")
        static = tuple((name, value) for name, value in attributes.items() if name in self._static)
        return [attributes[name] for name in child_names], (child_names, static)

    def _flatten_with_keys(self) -> tuple[list[tuple[Hashable, PyTree]], _AuxData]:
        children, aux_data = self._flatten()
        child_names, _ = aux_data
        keys = map(jax.tree_util.GetAttrKey, child_names)
        return list(zip(keys, children, strict=True)), aux_data

    @classmethod
    def _unflatten(cls, aux_data: _AuxData, children: Iterable[PyTree]) -> Self:
        child_names, static = aux_data
        return unchecked(cls, **dict(zip(child_names, children, strict=True)), **dict(static))

    def __repr__(self) -> str:
        fields = (f"{name}={shown(value)}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(fields)})"


def unchecked(cls: type[T], /, **attributes: object) -> T:
    """A module built without `__init__`: JAX passes placeholders that no validation would accept."""
    if is_user_defined(cls):
        depend_on(_Overrides(cls))
    module = object.__new__(cls)
    vars(module).update(attributes)
    return module


def replace(record: T, /, **changes: object) -> T:
    """A copy of a module or a named tuple, with these attributes changed and none checked."""
    if isinstance(record, tuple):
        return record._replace(**changes)  # type: ignore[attr-defined]
    attributes = vars(record) | changes
    attributes.pop("_settings", None)  # a changed attribute may be of another kind; see `Extensible`
    return unchecked(type(record), **attributes)


# The wrappers that stand in users' classes, so that no method is wrapped twice.
_WRAPPED: weakref.WeakSet[object] = weakref.WeakSet()


class _Overrides(NamedTuple):
    """The library's methods that a user's class overrides. They may be assigned after the class is made, too."""

    cls: type[Any]

    def state(self) -> list[object]:
        """The overriding functions. Those that `Module._wrapped` has not yet wrapped are wrapped now."""
        user_attributes: dict[str, object] = {}
        library_methods: dict[str, object] = {}
        for base in reversed(self.cls.__mro__):
            defined = vars(base)
            if is_user_defined(base):
                user_attributes |= {name: value for name, value in defined.items() if not isinstance(value, Shortcut)}
            else:
                # A library class that comes earlier in the method resolution order hides the user's attribute.
                user_attributes = {name: value for name, value in user_attributes.items() if name not in defined}
                library_methods |= {name: value for name, value in defined.items() if _is_public_method(name, value)}
        overridden = sorted(library_methods.keys() & user_attributes.keys())
        for name in overridden:
            if _function_in(user_attributes[name]) not in _WRAPPED:
                is_classmethod = isinstance(library_methods[name], classmethod)
                method = self.cls._wrapped(name, _as_function(user_attributes[name], is_classmethod))
                setattr(self.cls, name, classmethod(method) if is_classmethod else method)
                _WRAPPED.add(method)
        return [_function_in(getattr(self.cls, name)) for name in overridden]


def _function_in(method: object) -> object:
    return getattr(method, "__func__", method)


def _is_public_method(name: str, value: object) -> bool:
    return isinstance(_function_in(value), types.FunctionType) and (name == "__call__" or not name.startswith("_"))


def _as_function(method: Any, takes_class: bool) -> Callable[..., object]:
    """`method` as a plain function whose first argument is the instance, or the class if it `takes_class`."""
    if not isinstance(method, staticmethod | classmethod):
        return method
    return lambda owner, *args, **kwargs: method.__get__(None, owner if takes_class else type(owner))(*args, **kwargs)


class Extensible(Module):
    """The base of measures, estimators, volatility models and processes: the library's and a user's alike.

    They declare nothing. Arrays and modules are data, and every other attribute is static, so a Python number may set a
    shape or a rank. The choice is kept in `_settings`, as JAX later puts placeholders in the place of data.
    """

    def __setattr__(self, name: str, value: object) -> None:
        vars(self).pop("_settings", None)
        super().__setattr__(name, value)

    def _flatten(self) -> tuple[list[PyTree], _AuxData]:
        attributes = dict(vars(self))
        setting_names = attributes.pop("_settings", None)
        if setting_names is None:
            setting_names = tuple(name for name in attributes if name in self._static or _is_setting(attributes[name]))
            vars(self)["_settings"] = setting_names
        child_names = tuple(name for name in attributes if name not in setting_names)
        # The settings are flattened because a list is not hashable, and keep their types because 1 == 1.0.
        leaves, structure = jax.tree.flatten([attributes[name] for name in setting_names])
        typed_leaves = tuple((type(leaf), leaf) for leaf in leaves)
        return [attributes[name] for name in child_names], (child_names, (setting_names, structure, typed_leaves))

    @classmethod
    def _unflatten(cls, aux_data: _AuxData, children: Iterable[PyTree]) -> Self:
        child_names, (setting_names, structure, typed_leaves) = aux_data
        settings = jax.tree.unflatten(structure, [leaf for _, leaf in typed_leaves])
        static = (*zip(setting_names, settings, strict=True), ("_settings", setting_names))
        return super()._unflatten((child_names, static), children)


def _is_setting(value: object) -> bool:
    """Whether an attribute can be static: it holds only hashable values, and neither arrays nor modules."""
    leaves = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Module))
    return all(
        isinstance(leaf, Hashable) and not isinstance(leaf, Module | jax.Array | jax.core.Tracer) for leaf in leaves
    )


def shown(value: object) -> str:
    """An attribute as it appears in a `repr`, with long arrays abridged."""
    if isinstance(value, jax.Array | np.ndarray | np.generic) and not isinstance(value, jax.core.Tracer):
        return np.array2string(np.asarray(value), precision=6, threshold=8, edgeitems=2, separator=", ")
    return value.__name__ if isinstance(value, type) else repr(value)


class Function(Module):
    """A plain function as a pytree. Its leaves are the arrays in the arguments that are bound to it, if any."""

    _static = ("_fn",)

    def __init__(
        self, fn: Callable[..., PyTree], args: tuple[object, ...] = (), keywords: dict[str, object] | None = None
    ) -> None:
        self._fn = Same(fn)
        self.args = args
        self.keywords = keywords

    @property
    def fn(self) -> Callable[..., PyTree]:
        return self._fn.target

    def __call__(self, *args: object, **kwargs: object) -> PyTree:
        fn = watched(self.fn) if is_user_defined(self.fn) else self.fn
        keywords = (self.keywords or {}) | kwargs
        return fn(*self.args, *args, **keywords)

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


def is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def _is_float(leaf: object) -> bool:
    return isinstance(leaf, float) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating))


def float_dtype(*trees: object) -> np.dtype:
    """The precision that the floats in `trees` promote to; Python numbers follow the arrays."""
    return jnp.result_type(float, *filter(_is_float, jax.tree.leaves(trees)))


def cast(tree: PyTree, dtype: DTypeLike | None = None) -> PyTree:
    """Give every float in `tree` one precision, by default the one they promote to."""
    if dtype is None:
        dtype = float_dtype(tree)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if _is_float(leaf) else leaf, tree)
