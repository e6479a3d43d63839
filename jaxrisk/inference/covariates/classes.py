"""Treatment coding: a covariate of classes, such as a column of text, as an indicator for each class but the first."""

import numbers
from typing import NamedTuple

import numpy as np

from jaxrisk.core.pytree import is_traced

_MOST_CLASSES = 100


def _label(value: object) -> str | None:
    """The name of a value's class, which is the same for 12, 12.0 and "12". None for a missing value."""
    if value is None or str(value) in ("nan", "<NA>", "NaT"):
        return None
    is_whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value).is_integer()
    return str(int(value)) if is_whole else str(value)  # type: ignore[call-overload]


def _labels(values: object) -> np.ndarray:
    return np.vectorize(_label, [object])(np.asarray(values, object))


class Classes(NamedTuple):
    """The classes of the covariate `name`. The first of the `levels` is the baseline."""

    name: str
    levels: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        return [f"{self.name}[{level}]" for level in self.levels[1:]]

    def indicators(self, values: object) -> dict[str, np.ndarray]:
        """By the columns' names, each shaped like the values; NaN where a class is missing."""
        if is_traced(values):
            raise TypeError(f"a class of {self.name!r} is given by its name, so it cannot be traced")
        labels = _labels(values)
        unknown = sorted(set(labels.flat) - {None, *self.levels})
        if unknown:
            raise ValueError(f"{self.name!r} has no class {unknown[0]!r}; it has {', '.join(map(repr, self.levels))}")
        missing = np.where(np.equal(labels, None), np.nan, 0)  # type: ignore[call-overload]
        return {name: (labels == level) + missing for name, level in zip(self.columns, self.levels[1:], strict=True)}


def _holds_text(column: object) -> bool:
    if is_traced(column):
        return False
    values = np.asarray(column)
    return values.dtype.kind in "OSTU" and any(isinstance(value, str) for value in values.flat)


def classes_in(name: str, column: object) -> Classes | None:
    """The classes that occur, in the order of a Categorical's categories or else sorted. None for numbers."""
    categories = getattr(getattr(column, "dtype", None), "categories", None)
    if categories is None and not _holds_text(column):
        return None
    present = set(_labels(column).flat) - {None}
    levels = sorted(present) if categories is None else [label for label in _labels(categories) if label in present]
    if len(levels) < 2:
        raise ValueError(f"the covariate {name!r} has one class only, and there is an intercept already; drop it")
    if len(levels) > _MOST_CLASSES:
        raise ValueError(
            f"the covariate {name!r} has {len(levels):,} classes, and the limit is {_MOST_CLASSES}; "
            "merge some, or convert it to numbers if it holds those as text"
        )
    return Classes(name, tuple(levels))
