"""The result of a simulation study."""

import functools
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self, overload

import jax
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.types import Data
from jaxrisk.studies import contents, storage
from jaxrisk.studies.checkpoint.reading import read_folder
from jaxrisk.studies.contents import Contents
from jaxrisk.studies.design import LawLike, Truths, described, named_sources, part_name, truths_by_law, words_of_law
from jaxrisk.studies.kernel import draw_samples
from jaxrisk.studies.sources import Source
from jaxrisk.studies.statistics import failures, medians, paired, tally
from jaxrisk.studies.statistics.summary import Layout, Statistics, Summary, needs_replications

_BLOCK = 2**18  # elements at a time, so that a summary needs little memory of its own
_Record = dict[str, np.ndarray]  # one result's arrays, of shape (sizes × cells, replications)
_Figures = dict[str, tuple[np.ndarray, np.ndarray | None]]  # statistics with their Monte Carlo errors


class Study:
    """What `replicate` returns.

    Attributes:
        values, stderrs, ok: each maps an estimator's name to an array of shape grid + (replications,). Named laws add a
            leading axis, and a sequence `n` adds one before that.
        intervals: maps the name to the lower and the upper ends, shaped like `values`.
        truth: maps the name to an array with the grid's shape, or like `values` if each replication has its own.
        reasons: maps the name to the failures by their reason, each with its count for every size, law and cell.
        laws: their names; None for a lone law.
        metadata: the key, the precision, the versions, and the `ranges` of the replications' numbers.

    >>> import jax, jaxrisk as risk
    >>> study = risk.replicate({"sample": risk.Empirical(risk.VaR(0.95))}, risk.Exponential(0.3), n=20,
    ...                        replications=1000, key=jax.random.key(0))
    >>> study.values["sample"].shape, f"{study.truth['sample']:.4f}"
    ((1000,), '9.9858')

    Reference:
        docs/studies.md.
    """

    def __init__(
        self, metadata: dict[str, Any], arrays: dict[str, Any], sources: Mapping[str | None, Source] | None = None
    ) -> None:
        """Not for users. `arrays` is keyed as in the saved file; see docs/scaling.md."""
        self.metadata = metadata
        self._arrays = arrays
        self._sources = sources

    def __getstate__(self) -> dict[str, object]:
        return {"metadata": self.metadata, "_arrays": self._arrays}  # a law may hold what cannot be pickled

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.metadata, self._arrays = contents.upgraded(Contents(state["metadata"], state["_arrays"]))
        self._sources = None

    @property
    def _contents(self) -> Contents:
        return Contents(self.metadata, self._arrays)

    @property
    def _shape(self) -> tuple[int, ...]:
        return (*np.shape(self.n), *self.metadata["grid"])

    @property
    def _law_grid(self) -> tuple[int, ...]:
        return tuple(self.metadata["grid"][1:] if self.laws else self.metadata["grid"])

    @property
    def n(self) -> int | list[int]:
        return self.metadata["n"]

    @property
    def laws(self) -> list[str] | None:
        return self.metadata["laws"]

    @property
    def replications(self) -> int:
        return self.metadata["replications"]

    @property
    def values(self) -> dict[str, np.ndarray]:
        return self._field("value")

    @property
    def stderrs(self) -> dict[str, np.ndarray]:
        """NaN throughout if the study ran with `stderr=False`."""
        return self._field("stderr")

    @property
    def intervals(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        highs = self._field("high")
        return {name: (low, highs[name]) for name, low in self._field("low").items()}

    @property
    def ok(self) -> dict[str, np.ndarray]:
        return {name: status == 0 for name, status in self._field("status").items()}

    @property
    def truth(self) -> dict[str, np.ndarray]:
        truths = {}
        for name in self.metadata["estimators"]:
            fields = self._contents.fields_of(name)
            truths[name] = fields["own"].reshape(*self._shape, -1) if "own" in fields else fields["truth"]
        return truths

    @property
    def reasons(self) -> dict[str, dict[str, np.ndarray]]:
        return {
            name: {text: count.reshape(self._shape) for text, count in failures.by_reason(self._counts(name)).items()}
            for name in self.metadata["estimators"]
        }

    def _field(self, field: str) -> dict[str, np.ndarray]:
        if self.metadata["summary_only"]:
            raise AttributeError("this study ran with summary_only=True, so it has summary() and no replications")
        arrays = {}
        for name in self.metadata["estimators"]:
            fields = self._contents.fields_of(name)
            absent = np.broadcast_to(np.array(np.nan, fields["value"].dtype), fields["value"].shape)
            arrays[name] = fields.get(field, absent).reshape(*self._shape, -1)
        return arrays

    def _flat(self, on_grid: Data) -> np.ndarray:
        """One number for each size and cell."""
        return np.broadcast_to(np.asarray(on_grid, float), self._shape).ravel()

    def _record(self, name: str) -> _Record:
        fields = self._contents.fields_of(name)
        return {
            field: np.asarray(array).reshape(-1, self.replications)
            for field, array in fields.items()
            if not field.startswith("truth")
        }

    def _in_blocks_of_cells(self) -> Iterator[slice]:
        cells, step = math.prod(self._shape), max(_BLOCK // self.replications, 1)
        return (slice(start, start + step) for start in range(0, cells, step))

    def _counts(self, name: str) -> np.ndarray:
        if self.metadata["summary_only"]:
            return np.concatenate(self._contents.fields_of(name)["counts"], axis=-1)
        record = self._record(name)
        return failures.counts_of(record["value"], record["status"])

    def _given(self, truth: Truths | None) -> dict[str, np.ndarray]:
        """The truths that replace the study's own, by result, in the grid's shape."""
        laws: Sequence[str | None] = self.laws or [None]
        by_law = truths_by_law(truth, self.metadata["estimators"], laws, self._law_grid)
        given = {}
        for name in self.metadata["estimators"]:
            truths = [by_law[law][name] for law in laws if name in by_law[law]]
            if 0 < len(truths) < len(laws):
                raise ValueError(f"truth must be given for all of the laws {laws}, or for none")
            if truths:
                given[name] = np.stack(truths).reshape(self.metadata["grid"])
        return given

    def _tally(self, record: _Record, truth: np.ndarray) -> np.ndarray:
        """The running statistics of one result, with a column for each size and cell."""
        total = tally.empty(len(truth), "own" in record)
        step = max(_BLOCK // len(truth), 1)
        for start in range(0, self.replications, step):
            block = {field: array[:, start : start + step] for field, array in record.items()}
            total = tally.merge(total, tally.tally(block | {"ok": block["status"] == 0}, truth))
        return total

    def _statistics(self, name: str, given: np.ndarray | None) -> Statistics:
        fields = self._contents.fields_of(name)
        truth = self._flat(fields["truth"] if given is None else given)
        counts = self._counts(name)
        of_medians: _Figures = {}
        if self.metadata["summary_only"]:
            total = np.concatenate(fields["tally"], axis=-1)
        else:
            record = self._record(name)
            if given is not None:  # it replaces each replication's own
                record.pop("own", None)
            total = self._tally(record, truth)
            blocks = self._in_blocks_of_cells()
            of_medians = _joined(medians.statistics(_of_cells(record, cells), truth[cells]) for cells in blocks)
        figures = tally.statistics(total, truth, failures.total(counts))
        figures |= {"infinite": (failures.infinite(counts), None)} | of_medians
        statistics = Statistics.of(figures, self._shape)
        if "truth_mcse" in fields and given is None:  # the truth was simulated too
            for error in statistics.keys() & {"bias_mcse", "median_bias_mcse"}:
                statistics[error] = np.asarray(np.hypot(statistics[error], fields["truth_mcse"]))
        return statistics

    def _labels(self) -> dict[str, np.ndarray]:
        """What tells the rows of a summary apart: n, the law, and the parameters or else the number of the cell."""
        grid = self._law_grid
        labels = {"n": np.reshape(self.n, np.shape(self.n) + (1,) * len(self.metadata["grid"]))}
        labels |= self._contents.labels()
        if grid and labels.keys() <= {"n", "law"}:
            labels["cell"] = np.arange(math.prod(grid)).reshape(grid)
        return {name: np.broadcast_to(values, self._shape) for name, values in labels.items()}

    def _completed(self) -> np.ndarray:
        """The number of replications that have run, for each result, size and cell."""
        names = self.metadata["estimators"]
        if not self.metadata["summary_only"]:
            return np.stack([(self._record(name)["status"] != failures.NOT_RUN).sum(-1) for name in names])
        ok = [self._contents.fields_of(name)["tally"][:, 0, 0].ravel() for name in names]
        return np.stack([count + failures.total(self._counts(name)) for name, count in zip(names, ok, strict=True)])

    def _notes(self) -> list[str]:
        """What is missing from the replications."""
        notes = []
        if len(ranges := self._contents.ranges) > 1:
            gaps = (f"{a.stop:,} to {b.start - 1:,}" for a, b in zip(ranges, ranges[1:], strict=False))
            notes.append(f"Replications {', '.join(gaps)} are missing.")
        if (fewest := int(self._completed().min())) < self.replications:
            notes.append(f"The study is unfinished: some rows rest on as few as {fewest:,} replications.")
        return notes

    def summary(self, truth: Truths | None = None) -> Summary:
        """Statistics over the replications that are ok. It prints as a table, and has `to_pandas()` and `to_latex()`.

        Args:
            truth: replaces the study's own: a number, an array over the grid, or a dict of them by name.

        Returns:
            A summary in which `summary[name]` has these arrays, shaped like `values[name]` without its last axis:
            `truth`, `mean`, `bias`, `rmse`, `sd` (the estimates' own spread), `stderr` (the mean reported one),
            `coverage` of the interval, `miss_above` and `miss_below` (how often the truth is above its high end, and
            below its low one), `exceedance` (for VaR, the true probability of a loss above the estimate), and the
            counts of `failures` and of `infinite` estimates. Unless the study is `summary_only` it also has
            `median_bias`, `median_absolute_error` and the median `interval_length`. Each but `truth` and `infinite` has
            its Monte Carlo error under `<name>_mcse`. Where each replication has its own truth, `truth` is their mean,
            and `sd` is the spread of the errors.
        """
        summary_only = self.metadata["summary_only"]
        if truth is not None and summary_only:
            raise ValueError("a summary-only study counted its coverage as it ran; pass truth= to replicate instead")
        given = self._given(truth)
        statistics = {name: self._statistics(name, given.get(name)) for name in self.metadata["estimators"]}
        title = f"{self.replications:,} replications"
        if confidence := self.metadata["confidence"]:
            title += f"; coverage of the {100 * confidence:g}% interval"

        # Means say little once an estimate is infinite, so then the medians are shown too.
        has_infinite = any(np.any(columns.infinite != 0) for columns in statistics.values())
        has_failures = any(columns.failures.any() for columns in statistics.values())
        robust = [] if summary_only else ["median_bias", "median_absolute_error"]
        when_infinite = [*robust, "infinite"] if has_infinite else []
        printed = ["truth", *tally.WITH_ERRORS, *([] if summary_only else ["interval_length"]), *when_infinite]
        published = ["bias", "rmse", "coverage", *when_infinite, *(["failures"] if has_failures else [])]

        notes = self._notes()
        if summary_only:
            notes.append(f"With summary_only=True there is no {', '.join(medians.NAMES)} or compare().")
        for name, by_reason in self.reasons.items() if has_failures else ():
            notes += [f"{name}: {count.sum():,} failed: {reason}." for reason, count in by_reason.items()]
        return Summary(statistics, Layout(self._labels(), title, [*printed, "failures"], published, notes, confidence))

    def compare(self, baseline: str, truth: Truths | None = None) -> Summary:
        """Every other estimator against this one, sample by sample. That is far sharper than their two summaries.

        Args:
            baseline: an estimator's name.
            truth: replaces the study's own, as for `summary`.

        Returns:
            A summary in which `comparison[name]` has these arrays, shaped like `values[name]` without its last axis:
            `bias_difference`, `mse_difference` and `coverage_difference`, each the estimator's less the baseline's; and
            `relative_precision`, the baseline's variance over the estimator's. Each has its Monte Carlo error under
            `<name>_mcse`. They rest on the replications in which both are ok, whose number is `pairs`.
        """
        names = self.metadata["estimators"]
        if self.metadata["summary_only"]:
            raise ValueError(needs_replications("compare"))
        if baseline not in names or len(names) < 2:
            raise ValueError(
                f"baseline must be one of at least two estimators; got {baseline!r}, and there are {names}"
            )
        given = self._given(truth)

        def with_truth(name: str) -> _Record:
            record = self._record(name)
            if name in given:
                record.pop("own", None)
            of_cells = self._flat(given[name] if name in given else self._contents.fields_of(name)["truth"])
            return record | {"truth": record.get("own", of_cells[:, None])}

        def against_baseline(name: str) -> Statistics:
            records = with_truth(name), with_truth(baseline)
            blocks = ([_of_cells(record, cells) for record in records] for cells in self._in_blocks_of_cells())
            statistics = Statistics.of(_joined(paired.statistics(*block) for block in blocks), self._shape)
            truth_error = self._contents.fields_of(name).get("truth_mcse")
            if truth_error is not None and name not in given:  # the MSE's slope in a shared truth is −2·bias
                from_truth = 2 * statistics.bias_difference * truth_error
                statistics["mse_difference_mcse"] = np.asarray(np.hypot(statistics.mse_difference_mcse, from_truth))
            return statistics

        statistics = {name: against_baseline(name) for name in names if name != baseline}
        title = f"{self.replications:,} replications; each estimator against {baseline}, on the same samples"
        notes = self._notes()
        if any(np.isinf(values[self.ok[name]]).any() for name, values in self.values.items()):
            notes.append("Some estimates are infinite, and so are the differences there; compare the medians instead.")
        return Summary(statistics, Layout(self._labels(), title, [*paired.NAMES, "pairs"], paired.NAMES, notes))

    @overload
    def sample(
        self,
        index: int | Sequence[int],
        *,
        law: LawLike | Mapping[str, LawLike] | None = ...,
        grid: Mapping[str, Data] | None = ...,
        return_key: Literal[False] = ...,
    ) -> Array: ...

    @overload
    def sample(
        self,
        index: int | Sequence[int],
        *,
        law: LawLike | Mapping[str, LawLike] | None = ...,
        grid: Mapping[str, Data] | None = ...,
        return_key: Literal[True],
    ) -> tuple[Array, Array]: ...

    def sample(
        self,
        index: int | Sequence[int],
        *,
        law: LawLike | Mapping[str, LawLike] | None = None,
        grid: Mapping[str, Data] | None = None,
        return_key: bool = False,
    ) -> Array | tuple[Array, Array]:
        """The sample of one replication, drawn again; for instance to see why an estimator failed on it.

        Args:
            index: where the replication is in `values[name]`, such as a row of `np.argwhere(~study.ok[name])`.
            law, grid: as they were passed to `replicate`. A study that was loaded from a file needs them.
            return_key: whether to return the key too, which estimators that draw random numbers were given.

        Returns:
            The losses, of shape (n,), or (n, factors) for a joint law; or those and the key.
        """
        shape = (*self._shape, self.replications)
        place = np.ravel(index)
        if place.dtype.kind not in "iu" or len(place) != len(shape) or np.any((place >= shape) | (-place > shape)):
            raise ValueError(f"index must be one entry of the values, whose shape is {shape}; got {index!r}")
        *cell_index, position = (place % shape).tolist()
        size, cell = divmod(np.ravel_multi_index(cell_index, self._shape or 1) if cell_index else 0, self._cells)
        law_index, cell = divmod(cell, math.prod(self._law_grid))
        name = self.laws[law_index] if self.laws else None
        for rows in self._contents.ranges:
            if position < len(rows):
                break
            position -= len(rows)

        words = words_of_law(jax.device_put(np.array(self.metadata["key"], np.uint32)), name)
        row = np.array(divmod(rows[position], 2**32), np.uint32)
        with jax.enable_x64(self.metadata.get("x64", self.metadata["precision"] == "float64")):
            source = self._source_of(name, law, grid)
            losses, key = _sample(source, words, row, np.int32(cell), n=self._contents.sizes[size])
        return (losses, key) if return_key else losses

    @property
    def _cells(self) -> int:
        return math.prod(self.metadata["grid"])

    def _source_of(
        self, name: str | None, law: LawLike | Mapping[str, LawLike] | None, grid: Mapping[str, Data] | None
    ) -> Source:
        """Raises unless it is the one that the study drew from, as far as that can be told."""
        sources = self._sources if law is None else named_sources(law, grid)
        if sources is None:
            raise TypeError("a study from a file holds no code; pass law=, as it was passed to replicate")
        part, design = part_name(name), self.metadata["design"]
        if name not in sources:
            raise ValueError(f"law lacks {part} that the study drew from")
        source = sources[name]
        if design and (changed := contents.design_differences({part: design[part]}, {part: described(source)})):
            raise ValueError(f"the study drew from another law; it differs in {', '.join(changed)}")
        if source.layout(self._contents.sizes[0])[1] != self.metadata["precision"]:
            raise ValueError(f"the study drew in {self.metadata['precision']}, so the law must have that precision")
        return source

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the study to one file, atomically, in the versioned format of docs/scaling.md.

        Args:
            path: the file, which is replaced if it exists.
        """
        with storage.atomic(Path(path)) as file:
            storage.write(file, "study", {"study": self.metadata}, self._arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote, or a checkpoint's folder. No code from the files is run.

        Args:
            path: the file or the folder. Replications that an unfinished checkpoint lacks are NaN and not `ok`, but do
                not count as failures.
        """
        if Path(path).is_dir():
            return cls(*read_folder(Path(path)))
        header, arrays = storage.read(Path(path), "study")
        if header["version"] < 2:
            arrays = tally.upgraded(arrays)
        return cls(*contents.upgraded(Contents(header["study"], arrays)))

    @classmethod
    def merge(cls, slices: "Iterable[Study | str | os.PathLike[str]]") -> Self:
        """Join studies that ran the same design on different ranges of replications. It equals one run of them all.

        Args:
            slices: studies or their files, in any order. Slices that overlap, or differ in anything else, raise a
                `ValueError` that names the difference. A gap between them is allowed, and the summary says so.
        """
        if isinstance(slices, str | os.PathLike | Study):
            raise TypeError("slices must be a list of studies or of their files")
        studies = [part if isinstance(part, Study) else cls.load(part) for part in slices]
        if not studies:
            raise ValueError("slices is empty")
        sources = next((study._sources for study in studies if study._sources), None)
        return cls(*contents.from_slices([study._contents for study in studies]), sources)

    def __repr__(self) -> str:
        laws = f"laws={self.laws}, " if self.laws else ""
        ranges = self._contents.ranges
        replications = self.replications if ranges == [range(self.replications)] else " + ".join(map(str, ranges))
        return (
            f"Study(estimators={self.metadata['estimators']}, {laws}n={self.n}, grid={self._law_grid}, "
            f"replications={replications})"
        )


def _of_cells(record: _Record, cells: slice) -> _Record:
    return {field: array[cells] for field, array in record.items()}


def _joined(blocks: Iterable[Mapping[str, tuple[np.ndarray, np.ndarray | None]]]) -> _Figures:
    """The statistics of all cells, from those of blocks of them."""
    first, *others = blocks
    joined = jax.tree.map(lambda *parts: np.concatenate(parts), first, *others)
    return {name: joined[name] for name in first}  # a tree map sorts the names


@functools.partial(tuned_jit, static_argnames=("n",))
def _sample(source: Source, words: Array, row: Array, cell: Array, n: int) -> tuple[Array, Array]:
    drawn, keys = draw_samples(source, words, n, (row[:1], row[1:]), cell[None])
    return drawn.samples[..., 0], keys[0]
