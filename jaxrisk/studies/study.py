"""The result of a simulation study."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from jaxrisk.core.types import Data
from jaxrisk.data.inputs import host_floats
from jaxrisk.studies import storage, tally
from jaxrisk.studies.summary import Statistics, Summary

_TALLY_BLOCK = 2**18  # elements at a time, so that a summary needs little memory of its own


def resolve_truth(
    given: Data | Mapping[str, Data] | None, names: list[str], grid: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """The truths that the user gave, as one number for all or by estimator, with the grid's shape."""
    if given is None:
        return {}
    by_name = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    if unknown := set(by_name) - set(names):
        raise ValueError(f"truth names {sorted(unknown)}, but the estimators are {names}")
    truths = {name: host_floats(value, "truth").astype(float) for name, value in by_name.items()}
    try:
        return {name: np.broadcast_to(value, grid) for name, value in truths.items()}
    except ValueError:
        raise ValueError(f"truth must be a number or have the grid's shape {grid}") from None


class Study:
    """What `replicate` returns.

    Attributes:
        values, stderrs, ok: each maps an estimator's name to an array of shape grid + (replications,), with a leading
            axis if `n` is a sequence.
        truth: maps the name to an array with the grid's shape, or like `values` if each replication has its own.
        metadata: the key, the precision and the versions.

    >>> import jax, jaxrisk as risk
    >>> study = risk.replicate({"sample": risk.Empirical(risk.VaR(0.95))}, risk.Exponential(0.3), n=20,
    ...                        replications=1000, key=jax.random.key(0))
    >>> study.values["sample"].shape, f"{study.truth['sample']:.4f}"
    ((1000,), '9.9858')

    Reference:
        docs/studies.md.
    """

    def __init__(self, metadata: dict[str, Any], arrays: dict[str, Any]) -> None:
        """Not for users. `arrays` is keyed as in the saved file; see docs/scaling.md."""
        self.metadata = metadata
        self._arrays = arrays

    @property
    def n(self) -> int | list[int]:
        return self.metadata["n"]

    @property
    def replications(self) -> int:
        return self.metadata["replications"]

    @property
    def values(self) -> dict[str, np.ndarray]:
        return self._field("value")

    @property
    def stderrs(self) -> dict[str, np.ndarray]:
        """NaN throughout if the study ran with `stderr=False`."""
        if self.metadata["confidence"] is None:
            return {name: np.broadcast_to(np.array(np.nan, v.dtype), v.shape) for name, v in self.values.items()}
        return self._field("stderr")

    @property
    def ok(self) -> dict[str, np.ndarray]:
        return self._field("ok")

    @property
    def truth(self) -> dict[str, np.ndarray]:
        truths = self._cell_truths()
        for i, name in enumerate(self.metadata["estimators"]):
            if f"own/{i}" in self._arrays:  # each replication has its own
                truths[name] = self._arrays[f"own/{i}"].reshape(*self._shape, -1)
        return truths

    def _cell_truths(self) -> dict[str, np.ndarray]:
        return {name: self._arrays[f"truth/{i}"] for i, name in enumerate(self.metadata["estimators"])}

    @property
    def _shape(self) -> tuple[int, ...]:
        return (*np.shape(self.n), *self.metadata["grid"])

    def _field(self, field: str) -> dict[str, np.ndarray]:
        if self.metadata["summary_only"]:
            raise AttributeError("this study ran with summary_only=True, so it has summary() and no replications")
        return {
            name: self._arrays[f"{field}/{i}"].reshape(*self._shape, -1)
            for i, name in enumerate(self.metadata["estimators"])
        }

    def _tally(self, index: int, truth: np.ndarray, is_given: bool) -> np.ndarray:
        """The running statistics of one result, with a column for each size and cell."""
        if self.metadata["summary_only"]:
            return np.concatenate(self._arrays[f"tally/{index}"], axis=-1)
        skipped = ["truth", "label/"]
        if is_given:  # a given truth replaces each replication's own
            skipped.append("own/")
        record = {
            entry.split("/")[0]: np.asarray(array).reshape(len(truth), -1)
            for entry, array in self._arrays.items()
            if entry.endswith(f"/{index}") and not entry.startswith(tuple(skipped))
        }
        total = tally.empty(len(truth), "own" in record)
        step = max(_TALLY_BLOCK // len(truth), 1)
        for start in range(0, self.replications, step):
            block = {field: array[:, start : start + step] for field, array in record.items()}
            total = tally.merge(total, tally.tally(block, truth))
        return total

    def _statistics(self, index: int, truth: np.ndarray, is_given: bool) -> Statistics:
        cell_truths = np.broadcast_to(np.asarray(truth, float), self._shape).ravel()
        total = self._tally(index, cell_truths, is_given)
        columns = {}
        for statistic, (figure, error) in tally.statistics(total, cell_truths, self.replications).items():
            columns[statistic] = figure
            if error is not None:
                columns[f"{statistic}_mcse"] = error
        truth_error = self._arrays.get(f"truth_mcse/{index}")
        if truth_error is not None and not is_given:  # the truth was simulated too
            columns["bias_mcse"] = np.hypot(columns["bias_mcse"], np.broadcast_to(truth_error, self._shape).ravel())
        return Statistics({name: array.reshape(self._shape) for name, array in columns.items()})

    def _labels(self) -> dict[str, np.ndarray]:
        """What tells the rows of a summary apart: n, and the parameters or else the number of the cell."""
        grid = tuple(self.metadata["grid"])
        labels = {"n": np.reshape(self.n, np.shape(self.n) + (1,) * len(grid))}
        labels |= {name: self._arrays[f"label/{i}"] for i, name in enumerate(self.metadata["labels"])}
        if grid and not self.metadata["labels"]:
            labels["cell"] = np.arange(np.prod(grid)).reshape(grid)
        return {name: np.broadcast_to(values, self._shape) for name, values in labels.items()}

    def summary(self, truth: Data | Mapping[str, Data] | None = None) -> Summary:
        """Statistics over the replications that are ok. It prints as a table, and has `to_pandas()`.

        Args:
            truth: replaces the study's own: a number, an array over the grid, or a dict of them by name.

        Returns:
            A summary in which `summary[name]` has these arrays, shaped like `values[name]` without its last axis:
            `truth`, `mean`, `bias`, `rmse`, `sd` (the estimates' own spread), `stderr` (the mean reported one),
            `coverage` of the interval, `miss_above` and `miss_below` (how often the truth is above its high end, and
            below its low one), `exceedance` (for VaR, the true probability of a loss above the estimate) and
            `failures`. Each but the first has its Monte Carlo error under `<name>_mcse`. Where each replication has its
            own truth, `truth` is their mean, and `sd` is the spread of the errors.
        """
        if truth is not None and self.metadata["summary_only"]:
            raise ValueError("a summary-only study counted its coverage as it ran; pass truth= to replicate instead")
        names = self.metadata["estimators"]
        given = resolve_truth(truth, names, tuple(self.metadata["grid"]))
        truths = self._cell_truths() | given
        statistics = {name: self._statistics(i, truths[name], name in given) for i, name in enumerate(names)}
        title = f"{self.replications:,} replications"
        if confidence := self.metadata["confidence"]:
            title += f"; coverage of the {100 * confidence:g}% interval"
        return Summary(statistics, self._labels(), title)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the study to one file, atomically, in the versioned format of docs/scaling.md.

        Args:
            path: the file, which is replaced if it exists.
        """
        with storage.atomic(Path(path)) as file:
            storage.write(file, "study", {"study": self.metadata}, self._arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote. No code from the file is run.

        Args:
            path: the file; not a checkpoint's folder.
        """
        if Path(path).is_dir():
            raise ValueError(f"{path} is a folder; a checkpoint is resumed by repeating the call to replicate")
        header, arrays = storage.read(Path(path), "study")
        if header["version"] < 2:
            arrays = tally.upgraded(arrays)
        return cls(header["study"], arrays)

    def __repr__(self) -> str:
        return (
            f"Study(estimators={self.metadata['estimators']}, n={self.n}, grid={tuple(self.metadata['grid'])}, "
            f"replications={self.replications})"
        )
