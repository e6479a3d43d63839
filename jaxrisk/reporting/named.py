"""Several measures, or their results, by name. Code is written for one, and `each` applies it to all."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import jax

from jaxrisk.core.extras import require
from jaxrisk.reporting.tables import tables_of

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")


@jax.tree_util.register_pytree_with_keys_class
class Named(dict[str, T]):
    """A dict that keeps its order through `jit`, which sorts the keys of a plain one."""

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, T]], tuple[str, ...]]:
        return [(jax.tree_util.DictKey(name), part) for name, part in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], parts: Iterable[T]) -> "Named[T]":
        return cls(zip(names, parts, strict=True))

    def __repr__(self) -> str:
        tables = tables_of(self)
        return super().__repr__() if tables is None else "\n\n".join(table.text() for table in tables)

    def _repr_html_(self) -> str | None:
        tables = tables_of(self)
        return None if tables is None else "".join(table.html() for table in tables)

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        """IPython would print any dict entry by entry."""
        printer.text(repr(self))

    def to_pandas(self) -> "pd.DataFrame":
        """The results' own tables, one below the other, under their names."""
        return require("pandas", "data").concat({name: part.to_pandas() for name, part in self.items()})  # type: ignore[attr-defined]


OneOrNamed: TypeAlias = T | Named[T]


def each(fn: Callable[..., T], first: Any, *others: Any) -> Any:
    """`fn(first, *others)`; or if `first` is `Named`, that for each name, which the others then have too."""
    if not isinstance(first, Named):
        return fn(first, *others)
    return Named((name, fn(part, *(other[name] for other in others))) for name, part in first.items())


def parts_of(whole: OneOrNamed[T]) -> list[T]:
    return list(whole.values()) if isinstance(whole, Named) else [whole]


def checked_each(check: Callable[[Any], T], given: Any, name: str) -> OneOrNamed[T]:
    """`check(given)`; or for a user's dict, that of each entry."""
    if not isinstance(given, Mapping):
        return check(given)
    if not given or not all(isinstance(key, str) for key in given):
        raise ValueError(f"a dict as {name} must hold at least one entry, and its names must be strings")
    return each(check, Named(given))
