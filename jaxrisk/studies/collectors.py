"""Gathering a study's pieces for one sample size: every replication, or running statistics alone.

A piece is a range of rows, that is of replications. Both collectors have the same four methods:

- `restore` takes a piece from a checkpoint.
- `digest` takes a computed piece. It runs on a worker's thread, and may see a row twice.
- `add` takes what `digest` returned, once and in the order of the rows.
- `unsaved` gives the arrays that a checkpoint should store for the latest rows.
"""

import contextlib
import threading
import time
from collections.abc import Generator, Iterator, Sequence
from typing import Any

import numpy as np

from jaxrisk.execution import runner
from jaxrisk.execution.chunks import Plan
from jaxrisk.execution.progress import progress_bar
from jaxrisk.studies.checkpoint.folder import Arrays, Checkpoint
from jaxrisk.studies.kernel import SizedKernel
from jaxrisk.studies.statistics import failures, tally

Records = list[dict[str, Any]]  # each result's fields: arrays of shape (rows, cells), or the `Figures` of `power`
_SAVE_SECONDS = 1.0  # between saves, at least
_LONGEST_SAVE_SECONDS = 60  # and at most
_SAVE_SHARE = 50  # compute for this many times as long as the last save took


class AllValues:
    """Keeps arrays of shape (sizes, cells, wanted rows); `position` is the sample size now being run."""

    def __init__(self, sizes: int, cells: int, wanted: range, own_truths: tuple[int, ...] = ()) -> None:
        self._own = {f"own/{i}" for i in own_truths}
        self.arrays: Arrays = {}
        self.position = 0
        self.wanted = wanted
        self._shape = (sizes, cells, len(wanted))
        self._lock = threading.Lock()

    def _place_of(self, rows: range) -> tuple[int, slice, slice]:
        return self.position, slice(None), slice(rows.start - self.wanted.start, rows.stop - self.wanted.start)

    def restore(self, rows: range, arrays: Arrays, done: int) -> range:
        """Take a saved piece, of which the rows before `done` are known. Returns the rows taken."""
        # An earlier call may have been given other truths, and so have kept the replications' own, or not.
        if not self._own <= arrays.keys():
            return range(0)
        arrays = {entry: array for entry, array in arrays.items() if entry in self._own or not entry.startswith("own/")}
        taken = range(max(rows.start, done), min(rows.stop, self.wanted.stop))
        for entry, array in arrays.items() if taken else ():
            with self._lock:
                if entry not in self.arrays:
                    self.arrays[entry] = np.empty(self._shape, array.dtype)
            self.arrays[entry][self._place_of(taken)] = array[:, taken.start - rows.start : taken.stop - rows.start]
        return taken

    def digest(self, rows: range, records: Records) -> tuple[range, Arrays]:
        arrays = {f"{field}/{i}": array.T for i, record in enumerate(records) for field, array in record.items()}
        self.restore(rows, arrays, done=0)
        return rows, {}

    def add(self, piece: Arrays) -> None:
        """Nothing is left to do: `digest` has stored the piece."""

    def unsaved(self, rows: range) -> Arrays:
        return {entry: array[self._place_of(rows)] for entry, array in self.arrays.items()}


class Tallies:
    """Keeps a tally and the counts of failures for each estimator and sample size."""

    def __init__(
        self, sizes: int, cells: int, wanted: range, truths: list[np.ndarray], own_truths: tuple[int, ...]
    ) -> None:
        self.arrays: Arrays = {}
        for i in range(len(truths)):
            self.arrays[f"tally/{i}"] = np.stack([tally.empty(cells, i in own_truths)] * sizes)
            self.arrays[f"counts/{i}"] = np.stack([failures.empty(cells)] * sizes)
        self.position = 0
        self.wanted = wanted
        self._truths = truths
        self._recent: Arrays = {}  # of the rows since the last save

    def _merge(self, piece: Arrays) -> None:
        for entry, latest in piece.items():
            self.arrays[entry][self.position] = tally.merger_of(entry)(self.arrays[entry][self.position], latest)

    def restore(self, rows: range, arrays: Arrays, done: int) -> range:
        if rows.start < done or rows.stop > self.wanted.stop:  # a tally cannot be cut
            return range(0)
        self._merge(arrays)
        return rows

    def digest(self, rows: range, records: Records) -> tuple[range, Arrays]:
        piece = {}
        for i, (by_row, truth) in enumerate(zip(records, self._truths, strict=True)):
            record = {field: array.T for field, array in by_row.items()}
            piece[f"tally/{i}"] = tally.tally(record | {"ok": record["status"] == 0}, truth.ravel())
            piece[f"counts/{i}"] = failures.counts_of(record["value"], record["status"])
        return rows, piece

    def add(self, piece: Arrays) -> None:
        self._merge(piece)
        if self._recent:
            self._recent = {entry: tally.merger_of(entry)(self._recent[entry], piece[entry]) for entry in piece}
        else:
            self._recent = dict(piece)

    def unsaved(self, rows: range) -> Arrays:
        recent, self._recent = self._recent, {}
        return recent


Collector = AllValues | Tallies


def _resume(collector: Collector, checkpoint: Checkpoint | None, n: int) -> list[range]:
    """Restore what the checkpoint holds, and return the rows that are still missing."""
    missing = []
    done = collector.wanted.start
    for rows, arrays in checkpoint.pieces(n, collector.wanted) if checkpoint else ():
        if taken := collector.restore(rows, arrays, done):
            missing.append(range(done, taken.start))
            done = taken.stop
    return [span for span in (*missing, range(done, collector.wanted.stop)) if span]


def _collect(
    collector: Collector, checkpoint: Checkpoint | None, n: int, pieces: Iterator[tuple[range, Arrays]]
) -> Iterator[int]:
    """Add the pieces, saving now and then, and yield the number of rows in each."""
    pending = range(0)  # the rows that are added and not yet saved
    due = time.monotonic()

    def save() -> None:
        nonlocal pending, due
        if pending:
            began = time.monotonic()
            arrays = collector.unsaved(pending)
            if checkpoint:
                checkpoint.save(n, pending, arrays)
            pause = max(_SAVE_SECONDS, _SAVE_SHARE * (time.monotonic() - began))
            due = time.monotonic() + min(pause, _LONGEST_SAVE_SECONDS)
        pending = range(0)

    for rows, piece in pieces:
        if rows.start != pending.stop:  # a saved piece must be one range of rows
            save()
        collector.add(piece)
        pending = range(pending.start if pending else rows.start, rows.stop)
        if time.monotonic() >= due:
            save()
        yield len(rows)
    save()


def run_sizes(
    label: str,
    kernels: Sequence[SizedKernel],
    plans: list[Plan],
    cells: int,
    collector: Collector,
    folder: Checkpoint | None,
    progress: bool | None,
) -> None:
    """Run each kernel, which has a size `n`, for those of the collector's rows that the checkpoint lacks."""
    replications = len(collector.wanted)
    # A checkpoint may hold all of a size, which then need not be compiled.
    ready: Generator[runner.Prepared | SizedKernel] = (kernel for kernel in kernels)
    if folder is None:
        ready = runner.prepare(kernels, plans, cells)
    total = replications * sum(kernel.n for kernel in kernels)
    with progress_bar(label, total, progress) as advance, contextlib.closing(ready):
        for position, (kernel, plan, program) in enumerate(zip(kernels, plans, ready, strict=True)):
            collector.position = position
            missing = _resume(collector, folder, kernel.n)
            advance((replications - sum(map(len, missing))) * kernel.n)
            if missing:
                with contextlib.closing(runner.run(program, missing, cells, plan, collector.digest)) as pieces:
                    for count in _collect(collector, folder, kernel.n, pieces):
                        advance(count * kernel.n)
