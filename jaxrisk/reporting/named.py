"""Several measures, or their results, by name. Code is written for one, and `each` applies it to all."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar

import jax

from jaxrisk.core.extras import require
from jaxrisk.reporting.tables import tables_of

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")


class _PrettyPrinter(Protocol):
    """What IPython passes to `_repr_pretty_`."""

    def text(self, text: str, /) -> None: ...


@jax.tree_util.register_pytree_with_keys_class
class Named(dict[str, T]):
    """A dict that keeps its order through `jit`, which sorts the keys of a plain one."""

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Hashable, T]], tuple[str, ...]]:
        return [(jax.tree_util.DictKey(name), entry) for name, entry in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], entries: Iterable[T]) -> "Named[T]":
        return cls(zip(names, entries, strict=True))

    def __repr__(self) -> str:
        tables = tables_of(self)
        return super().__repr__() if tables is None else "\n\n".join(table.text() for table in tables)

    def _repr_html_(self) -> str | None:
        tables = tables_of(self)
        return None if tables is None else "".join(table.html() for table in tables)

    def _repr_pretty_(self, printer: _PrettyPrinter, _: bool) -> None:
        """IPython would print any dict entry by entry."""
        printer.text(repr(self))

    def to_pandas(self) -> "pd.DataFrame":
        """The results' own tables, one below the other, under their names."""
        pandas = require("pandas", "data")
        frames = {name: result.to_pandas() for name, result in self.items()}  # type: ignore[attr-defined]
        return pandas.concat(frames)


OneOrNamed: TypeAlias = T | Named[T]


def each(fn: Callable[..., object], first: object, *others: Any) -> Any:
    """`fn(first, *others)`; or if `first` is `Named`, that for each name, which the others then have too."""
    if not isinstance(first, Named):
        return fn(first, *others)
    return Named((name, fn(entry, *(other[name] for other in others))) for name, entry in first.items())


def parts_of(whole: OneOrNamed[T]) -> list[T]:
    """The entries of a `Named`, or a list of the one value."""
    return list(whole.values()) if isinstance(whole, Named) else [whole]


def checked_each(check: Callable[[Any], T], given: object, name: str) -> OneOrNamed[T]:
    """`check(given)`; or for a user's dict, that of each entry."""
    if not isinstance(given, Mapping):
        return check(given)
    if not given or not all(isinstance(key, str) for key in given):
        raise ValueError(f"a dict as {name} must hold at least one entry, and its names must be strings")
    return each(check, Named(given))
