"""A study's statistics: as arrays, as a printed table, for pandas and for LaTeX."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from jaxrisk.core.extras import require
from jaxrisk.reporting import latex
from jaxrisk.reporting.tables import Table, number, with_error
from jaxrisk.studies.statistics import medians

if TYPE_CHECKING:
    import pandas as pd

_COUNTS = ("failures", "infinite", "pairs")  # printed without their errors
_BRACKETS = "In brackets: the Monte Carlo error, in units of the last digits."
_HEADINGS = {"rmse": "RMSE", "sd": "SD", "stderr": "mean SE", "mse_difference": "MSE difference"}
_Row = dict[str, Any]  # a name, a label or a figure under each column's name


def needs_replications(what: str) -> str:
    return f"{what} needs every replication, and this study ran with summary_only=True"


def heading_of(statistic: str) -> str:
    """How a statistic is named in a paper."""
    return _HEADINGS.get(statistic, statistic.replace("_", " "))


class Statistics(dict[str, np.ndarray]):
    """One estimator's statistics, by key or as attributes."""

    @classmethod
    def of(cls, figures: Mapping[str, tuple[np.ndarray, np.ndarray | None]], shape: tuple[int, ...]) -> Self:
        """From each statistic with its Monte Carlo error, if it has one."""
        columns = cls()
        for name, (figure, error) in figures.items():
            columns[name] = figure.reshape(shape)
            if error is not None:
                columns[f"{name}_mcse"] = error.reshape(shape)
        return columns

    @property
    def names(self) -> list[str]:
        return [name for name in self if not name.endswith("_mcse")]

    def why_absent(self, name: str) -> str:
        if "mean" in self and name.removesuffix("_mcse") in medians.NAMES:
            return needs_replications(name)
        return f"no statistic {name!r}; there are {', '.join(self.names)}"

    def __missing__(self, name: str) -> np.ndarray:
        raise KeyError(self.why_absent(name))

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in self:
            raise AttributeError(self.why_absent(name))
        return self[name]


class Layout(NamedTuple):
    """How a summary is shown. `labels` tell its cells apart, and each has their shape."""

    labels: dict[str, np.ndarray]
    title: str
    printed: Sequence[str]  # the statistics that `print` shows
    published: Sequence[str]  # and those that `to_latex` shows by default
    notes: Sequence[str] = ()
    confidence: float | None = None


class Summary(Mapping[str, Statistics]):
    """Maps each estimator's name to its statistics; see `Study.summary` and `Study.compare`."""

    def __init__(self, statistics: dict[str, Statistics], layout: Layout) -> None:
        self._statistics = statistics
        self._layout = layout

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of earlier releases have labels and a title in the place of a layout."""
        self._statistics = state["_statistics"]
        names = next(iter(self.values())).names
        self._layout = state.get("_layout") or Layout(state["_labels"], state["_title"], names, names)

    def __getitem__(self, name: str) -> Statistics:
        return self._statistics[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._statistics)

    def __len__(self) -> int:
        return len(self._statistics)

    def _labels(self) -> dict[str, np.ndarray]:
        """A parameter that is named like a statistic, such as "mean", gets a prefix."""
        taken = {"estimator", *next(iter(self.values()))}
        return {f"law_{name}" if name in taken else name: values for name, values in self._layout.labels.items()}

    def _rows(self, as_texts: bool = False) -> list[_Row]:
        labels = self._labels()
        if as_texts:
            labels = {name: distinct_texts(values) for name, values in labels.items()}
        return [
            {"estimator": name} | {key: array[cell].item() for key, array in (labels | columns).items()}
            for name, columns in self.items()
            for cell in np.ndindex(labels["n"].shape)
        ]

    def _filled(self, names: Sequence[str]) -> list[str]:
        """Those of these statistics that have a value somewhere."""
        return [name for name in names if not all(np.isnan(columns[name]).all() for columns in self.values())]

    def to_pandas(self) -> "pd.DataFrame":
        """A DataFrame with one row for each estimator, n, law and cell."""
        return require("pandas", "data").DataFrame(self._rows())

    def to_latex(self, statistics: str | Sequence[str] | None = None, *, caption: str | None = None) -> str:
        """A booktabs table with a row for each law, cell, n and estimator, and Monte Carlo errors in brackets.

        Args:
            statistics: the columns, such as ["bias", "rmse"]. By default the bias, the RMSE and the coverage, with the
                medians if any estimate is infinite, and the failures if there are any; or all of a comparison.
            caption: LaTeX, which is not escaped. With it the `tabular` is put in a `table`.

        Returns:
            The source, with the printed notes as comments. The document needs `\\usepackage{booktabs}`.
        """
        if statistics is None:
            statistics = self._filled(self._layout.published) or ["mean", "sd"]
        names = checked_statistics(self, [statistics] if isinstance(statistics, str) else statistics)
        labels = [name for name in self._labels() if name != "n"] + ["n"]
        rows = self._rows(as_texts=True)
        cells = len(rows) // len(self)
        # Sizes vary fastest in a paper, whereas they lead in the arrays.
        sizes = len(np.unique(self._layout.labels["n"]))
        groups = []
        before: list[str] = []
        for cell in np.arange(cells).reshape(sizes, -1).T.ravel():
            texts = [latex.text(rows[cell][label]) for label in labels]
            # A label is printed only where it, or one to its left, has changed.
            shown = ["" if texts[: i + 1] == before[: i + 1] else text for i, text in enumerate(texts)]
            before = texts
            group = []
            for row in rows[cell::cells]:
                figures = [latex.figure(_printed(row, name)) for name in names]
                group.append([*shown, latex.text(row["estimator"]), *figures])
                shown = [""] * len(labels)
            groups.append(group)
        header = [*map(latex.text, labels[:-1]), "$n$", "estimator", *(latex.text(heading_of(n)) for n in names)]
        remarks = [f"{self._layout.title}. {_BRACKETS}", *self._layout.notes]
        comments = "".join(f"% {' '.join(remark.split())}\n" for remark in remarks)
        return f"{comments}{latex.table(header, groups, len(labels) + 1, caption)}"

    def _table(self) -> Table:
        labels = ["estimator", *self._labels()]
        names = self._filled(self._layout.printed)
        cells = [
            [row[label] for label in labels] + [_printed(row, name) for name in names]
            for row in self._rows(as_texts=True)
        ]
        return Table([*labels, *names], cells, self._layout.title, [_BRACKETS, *self._layout.notes], whole=True)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def distinct_texts(labels: np.ndarray) -> np.ndarray:
    """Each label as a text, with enough digits to tell them apart."""
    distinct, positions = np.unique(labels, return_inverse=True)
    for digits in range(5, 18):
        texts = [number(label, digits) for label in distinct.tolist()]
        if len(set(texts)) == len(texts):
            break
    return np.array(texts)[positions.ravel()].reshape(labels.shape)


def _printed(row: _Row, name: str) -> str:
    if name in _COUNTS or f"{name}_mcse" not in row:
        return number(row[name])
    return with_error(row[name], row[f"{name}_mcse"])


def layout_of(summary: Summary) -> Layout:
    return summary._layout


def checked_statistics(summary: Summary, names: Sequence[str]) -> list[str]:
    statistics = next(iter(summary.values()))
    if not names:
        raise ValueError("statistics must name at least one")
    for name in names:
        if name not in statistics:
            raise ValueError(statistics.why_absent(name))
    return list(names)
