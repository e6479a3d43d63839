"""A result with one entry for each column of a sample, as a table and for pandas."""

from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from jax import Array

from jaxrisk.core.extras import require
from jaxrisk.core.pytree import replace
from jaxrisk.core.types import AnyArray
from jaxrisk.reporting.named import Named, OneOrNamed, each
from jaxrisk.reporting.status import ABOUT_PARAMETERS, HasStatus, Status, each_text, note_of, reason_of
from jaxrisk.reporting.tables import Tabulated

if TYPE_CHECKING:
    import pandas as pd

# What a result prints, by name: arrays of numbers or of text.
Figures: TypeAlias = dict[str, AnyArray]


class Metadata(NamedTuple):
    """What a result is of, as far as its call knew."""

    method: str = ""
    measure: str | np.ndarray | None = None  # how it prints; for an array of levels, an array of texts
    columns: "pd.Index | Sequence[Hashable] | None" = None  # the names of the sample's columns
    fitter: Any = None  # what fits the same law again, if the sample had no weights
    factors: Sequence[Hashable] | None = None  # the names of the columns of a table that is one sample
    days: "pd.Index | None" = None  # the labels of its rows


class Report(Tabulated, HasStatus):
    """The base class of estimates and fits, which turns their `_figures()` into tables.

    Each figure has the shape of `ok`, or of its leading axes. An entry is a position in the flattened `ok`.
    """

    _metadata = Metadata()
    _at_limit: Mapping[str, Array] = MappingProxyType({})  # where each parameter is on a bound, or runs to infinity
    _at_fault: Array | None = None  # on a last axis over a table's factors: those that made it fail

    def _parameters_at_limit(self) -> dict[str, Array]:
        return dict(self._at_limit)

    def _naming_limits(self, entries: np.ndarray) -> str:
        """The end of a reason or a note, which names the parameters that are at a limit in any of these entries."""
        if not entries.size:
            return ""
        at_limit = self._flat(self._parameters_at_limit())
        names = [name for name, flags in at_limit.items() if flags[entries].any()]
        return f" (this concerns {', '.join(names)})" if names else ""

    def _naming_factors(self) -> str:
        """The end of a reason, which names the factors that are at fault."""
        if self._at_fault is None or np.all(self.ok):
            return ""
        flags = np.asarray(self._at_fault)
        names = self._metadata.factors or range(flags.shape[-1])
        faulty = [repr(names[int(i)]) for i in np.flatnonzero(flags.reshape(-1, flags.shape[-1]).any(0))]
        return f" (this concerns the factor{'s' if faulty[1:] else ''} {', '.join(faulty)})" if faulty else ""

    def _about_parameters(self) -> dict[str, np.ndarray]:
        """The entries whose reason is about some of the parameters, and those whose note is."""
        status, caveats = np.ravel(self._status), np.ravel(self._caveats)
        return {
            "reason": np.flatnonzero(status == Status.NO_MAXIMUM),
            "note": np.flatnonzero((status == 0) & (caveats & ABOUT_PARAMETERS.value > 0)),
        }

    @property
    def reason(self) -> str:
        """Why `ok` is False, with each distinct cause in a batch named once; empty if all is well."""
        return super().reason + self._naming_limits(self._about_parameters()["reason"]) + self._naming_factors()

    @property
    def note(self) -> str:
        """What to know of a result that is `ok`, such as why it has no standard error; empty if there is nothing."""
        return super().note + self._naming_limits(self._about_parameters()["note"])

    def _figures(self) -> Figures:
        raise NotImplementedError

    def _flat(self, figures: Mapping[str, AnyArray]) -> dict[str, np.ndarray]:
        """Each figure as a vector, with one element for each entry."""
        shape = np.shape(self._status)

        def flattened(figure: np.ndarray) -> np.ndarray:
            trailing_axes = (1,) * (len(shape) - figure.ndim)
            return np.broadcast_to(figure.reshape(figure.shape + trailing_axes), shape).ravel()

        return {name: flattened(np.asarray(figure)) for name, figure in figures.items()}

    def _labels(self, named_axes: int = 0) -> list[tuple[Hashable, ...]]:
        """For each entry, its column's name or position, then its position on any further axes but the named ones."""
        names = self._metadata.columns
        shape = np.shape(self._status)
        positions = [index[: len(index) - named_axes] for index in np.ndindex(shape)]
        if names is None:
            return list(positions)
        name_tuples = [name if isinstance(name, tuple) else (name,) for name in names]  # as a MultiIndex has them
        is_one_series = shape[:1] != (len(names),)

        def label(position: tuple[int, ...]) -> tuple[Hashable, ...]:
            if is_one_series or not position:
                return (*name_tuples[0], *position)
            return (*name_tuples[position[0]], *position[1:])

        return [label(position) for position in positions]

    def _rows(self, figures: Figures, named_axes: int = 0) -> tuple[list[str], list[list[float | str]]]:
        """A header and rows, led by the columns' labels if there are any.

        The last `named_axes` get no label, because one of the figures names them.
        """
        labels = [", ".join(map(str, label)) for label in self._labels(named_axes)]
        columns = {name: figure.tolist() for name, figure in self._flat(figures).items()}
        if any(labels):
            columns = {"column": labels} | columns
        return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]

    def _remarks(self) -> list[str]:
        return [f"{kind}: {text}." for kind, text in (("Failed", self.reason), ("Note", self.note)) if text]

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each of the sample's columns, under its name, with every figure, `ok`, `reason` and `note`."""
        pd = require("pandas", "data")
        status = np.asarray(self._status)
        caveats = np.where(status == 0, self._caveats, 0)
        outcome = {"ok": status == 0, "reason": each_text(reason_of, status), "note": each_text(note_of, caveats)}
        for field, entries in self._about_parameters().items():
            endings = [self._naming_limits(entry) for entry in entries[:, None]]
            outcome[field].flat[entries] += np.array(endings, object)

        outcome["reason"][status != 0] += self._naming_factors()

        labels = self._labels()
        names = self._metadata.columns
        index = None
        if names is not None and len(names) == len(labels):
            index = names
        elif len(labels[0]) > 1:
            index = pd.MultiIndex.from_tuples(labels)
        return pd.DataFrame(self._flat(self._figures() | outcome), index)


R = TypeVar("R", bound=Report)


def with_metadata(report: R, metadata: Metadata) -> R:
    return replace(report, _metadata=metadata)


def metadata_of(report: Report) -> Metadata:
    return report._metadata


def parameters_at_limit(report: Report) -> Named[Array]:
    return Named(report._parameters_at_limit())


def labelled(estimates: OneOrNamed[R], measure: object, metadata: Metadata) -> OneOrNamed[R]:
    """Each estimate with this metadata and the text of its measure. For named estimates the measures are named too."""

    def with_label(estimate: R, measure: object) -> R:
        return with_metadata(estimate, replace(metadata, measure=_text_of(measure)))

    return each(with_label, estimates, measure)


def _text_of(measure: object) -> str | np.ndarray | None:
    """How a measure prints; with an array of levels, one text for each."""
    levels = getattr(measure, "level", None)
    if isinstance(levels, np.ndarray) and levels.ndim:
        return np.char.mod(f"{type(measure).__name__}(%.10g)", levels)
    return None if measure is None else repr(measure)
