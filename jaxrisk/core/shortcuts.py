"""What a user's subclass overrides wins over the closed forms and the claims that it inherits.

A library class may have a shortcut, such as a closed form, that is right only for its own definition. If a user's
subclass changes that definition, the inherited shortcut is stale, and the base class's general method takes its place.
"""

import inspect
from collections.abc import Callable, Collection
from typing import Any

from jaxrisk.core.user_code.origin import is_user_defined


class Shortcut:
    """A descriptor that gives an inherited attribute, or a `default` while `is_stale(instance, cls)`.

    That is asked at each use, since a method may also be assigned after its class is made.
    """

    def __init__(self, holder: type, name: str, default: object, is_stale: Callable[[Any, type], bool]) -> None:
        self.holder = holder
        self.name = name
        self.default = default
        self.is_stale = is_stale

    def __get__(self, instance: object, cls: type) -> object:
        bases = cls.__mro__[cls.__mro__.index(self.holder) :]
        owner = next(base for base in bases if defines(base, self.name))
        inherited = vars(owner)[self.name]
        chosen = self.default if self.is_stale(instance, cls) else inherited
        return chosen.__get__(instance, cls) if hasattr(chosen, "__get__") else chosen


def defines(cls: type, name: str) -> bool:
    """Whether the class itself defines this attribute. A `Shortcut` only passes on another class's."""
    return name in vars(cls) and not isinstance(vars(cls)[name], Shortcut)


def owner_of(cls: type, name: str) -> type:
    """The class whose definition of this attribute `cls` has."""
    return next(base for base in cls.__mro__ if defines(base, name))


def withdraw(cls: type, base: type, defining: Collection[str], shortcuts: Collection[str]) -> None:
    """While a user's subclass replaces one of the `defining` attributes, the library's `shortcuts` are the base's."""
    if not is_user_defined(cls):
        return

    def is_redefined(instance: object, cls: type) -> bool:
        assigned = vars(instance) if instance is not None else {}
        return any(inspect.isfunction(assigned.get(name)) or is_user_defined(owner_of(cls, name)) for name in defining)

    def guard(name: str) -> Shortcut:
        def is_stale(instance: object, cls: type) -> bool:
            return not is_user_defined(owner_of(cls, name)) and is_redefined(instance, cls)

        return Shortcut(holder=cls, name=name, default=vars(base)[name], is_stale=is_stale)

    for name in shortcuts:
        owner = owner_of(cls, name)
        if not is_user_defined(owner) and owner is not base:
            setattr(cls, name, guard(name))
