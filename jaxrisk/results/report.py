"""A result with one entry for each column of a sample, as a table and for pandas."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxrisk.core.extras import require
from jaxrisk.core.pytree import replace
from jaxrisk.reporting.named import Named, OneOrNamed, each
from jaxrisk.reporting.status import ABOUT_PARAMETERS, HasStatus, Status, each_text, note_of, reason_of
from jaxrisk.reporting.tables import Tabulated

if TYPE_CHECKING:
    import pandas as pd


class Metadata(NamedTuple):
    """What a result is of, as far as its call knew."""

    method: str = ""
    measure: Any = None
    columns: Any = None
    fitter: Any = None  # what fits the same law again, if the sample had no weights


class Report(Tabulated, HasStatus):
    """It gives its `_figures()`, which have the shape of `ok` or of its leading axes."""

    _metadata = Metadata()
    _at_limit: Mapping[str, Array] = MappingProxyType({})  # where each parameter is on a bound, or runs to infinity

    def _parameters_at_limit(self) -> dict[str, Array]:
        return dict(self._at_limit)

    def _naming(self, entries: np.ndarray) -> str:
        """What follows a reason or a note, to name the parameters at a limit in any of these flat entries."""
        at_limit = self._flat(self._parameters_at_limit()) if entries.size else {}
        names = [name for name, flags in at_limit.items() if flags[entries].any()]
        return f" (this concerns {', '.join(names)})" if names else ""

    def _about_parameters(self) -> dict[str, np.ndarray]:
        """The flat entries whose reason, and those whose note, is about some of the parameters."""
        status, caveats = np.ravel(self._status), np.ravel(self._caveats)
        return {
            "reason": np.flatnonzero(status == Status.NO_MAXIMUM),
            "note": np.flatnonzero((status == 0) & (caveats & ABOUT_PARAMETERS.value > 0)),
        }

    @property
    def reason(self) -> str:
        """Why `ok` is False, with each distinct cause in a batch named once; empty if all is well."""
        return super().reason + self._naming(self._about_parameters()["reason"])

    @property
    def note(self) -> str:
        """What to know of a result that is `ok`, such as why it has no standard error; empty if there is nothing."""
        return super().note + self._naming(self._about_parameters()["note"])

    def _figures(self) -> dict[str, Any]:
        raise NotImplementedError

    def _flat(self, figures: dict[str, Any]) -> dict[str, np.ndarray]:
        shape = np.shape(self._status)
        return {
            name: np.broadcast_to(np.asarray(f).reshape(np.shape(f) + (1,) * (len(shape) - np.ndim(f))), shape).ravel()
            for name, f in figures.items()
        }

    def _labels(self, named_axes: int = 0) -> list[tuple[Any, ...]]:
        """For each entry, its column's name or position, then its position on any further axes."""
        names, shape = self._metadata.columns, np.shape(self._status)
        places = [at[: len(at) - named_axes] for at in np.ndindex(shape)]
        if names is None:
            return places
        parts = [name if isinstance(name, tuple) else (name,) for name in names]
        is_one_series = shape[:1] != (len(names),)
        return [(*parts[0], *at) if is_one_series or not at else (*parts[at[0]], *at[1:]) for at in places]

    def _rows(self, figures: dict[str, Any], named_axes: int = 0) -> tuple[list[str], list[list[Any]]]:
        """A header and rows, led by the columns' labels if there are any. A figure names the last `named_axes`."""
        labels, flat = [", ".join(map(str, label)) for label in self._labels(named_axes)], self._flat(figures)
        columns = ({"column": labels} if any(labels) else {}) | {name: f.tolist() for name, f in flat.items()}
        return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]

    def _remarks(self) -> list[str]:
        return [f"{kind}: {text}." for kind, text in (("Failed", self.reason), ("Note", self.note)) if text]

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each of the sample's columns, under its name, with every figure, `ok`, `reason` and `note`."""
        pd, labels, names = require("pandas", "data"), self._labels(), self._metadata.columns
        status = np.asarray(self._status)
        caveats = np.where(status == 0, self._caveats, 0)
        verdict = {"ok": status == 0, "reason": each_text(reason_of, status), "note": each_text(note_of, caveats)}
        for field, entries in self._about_parameters().items():
            verdict[field].flat[entries] += np.array([self._naming(entry) for entry in entries[:, None]], object)
        index = names if names is not None and len(names) == len(labels) else None
        if index is None and len(labels[0]) > 1:
            index = pd.MultiIndex.from_tuples(labels)
        return pd.DataFrame(self._flat(self._figures() | verdict), index)


R = TypeVar("R", bound=Report)


def with_metadata(report: R, metadata: Metadata) -> R:
    return replace(report, _metadata=metadata)


def metadata_of(report: Report) -> Metadata:
    return report._metadata


def parameters_at_limit(report: Report) -> Named[Array]:
    return Named(report._parameters_at_limit())


def labelled(estimates: OneOrNamed[R], measure: Any, metadata: Metadata) -> OneOrNamed[R]:
    def one(estimate: R, measure: Any) -> R:
        return with_metadata(estimate, replace(metadata, measure=_text_of(measure)))

    return each(one, estimates, measure)


def _text_of(measure: Any) -> Any:
    """How a measure prints; with an array of levels, one text for each."""
    levels = getattr(measure, "level", None)
    if isinstance(levels, np.ndarray) and levels.ndim:
        return np.char.mod(f"{type(measure).__name__}(%.10g)", levels)
    return None if measure is None else repr(measure)
