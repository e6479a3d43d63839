"""What a user's subclass overrides wins over the closed forms and the claims that it inherits."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

from jaxrisk.core.user_code.origin import is_user_defined


class Shortcut:
    """Stands for an inherited attribute, which gives way to a `default` while `is_stale(instance, cls)`.

    That is asked at each use, since a method may also be assigned after its class is made.
    """

    def __init__(self, holder: type, name: str, default: object, is_stale: Callable[[Any, type], bool]) -> None:
        self.holder, self.name, self.default, self.is_stale = holder, name, default, is_stale

    def __get__(self, instance: object, cls: type) -> Any:
        later = cls.__mro__[cls.__mro__.index(self.holder) :]
        inherited = vars(next(base for base in later if defines(base, self.name)))[self.name]
        chosen: Any = self.default if self.is_stale(instance, cls) else inherited
        return chosen.__get__(instance, cls) if hasattr(chosen, "__get__") else chosen


def defines(cls: type, name: str) -> bool:
    return name in vars(cls) and not isinstance(vars(cls)[name], Shortcut)


def owner_of(cls: type, name: str) -> type:
    """The class whose definition of this attribute `cls` has."""
    return next(base for base in cls.__mro__ if defines(base, name))


def withdraw(cls: type, base: type, defining: Collection[str], shortcuts: Collection[str]) -> None:
    """While a user's subclass replaces one of the `defining` attributes, the library's `shortcuts` are the base's."""

    def has_own_definition(instance: object, cls: type) -> bool:
        assigned = vars(instance) if instance is not None else {}
        return any(inspect.isfunction(assigned.get(name)) or is_user_defined(owner_of(cls, name)) for name in defining)

    def guard(name: str) -> Shortcut:
        def is_stale(instance: object, cls: type) -> bool:
            return not is_user_defined(owner_of(cls, name)) and has_own_definition(instance, cls)

        return Shortcut(cls, name, vars(base)[name], is_stale)

    for name in shortcuts if is_user_defined(cls) else ():
        if not is_user_defined(owner := owner_of(cls, name)) and owner is not base:
            setattr(cls, name, guard(name))
