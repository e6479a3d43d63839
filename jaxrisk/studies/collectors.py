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
from jaxrisk.studies import tally
from jaxrisk.studies.checkpoint.folder import Arrays, Checkpoint
from jaxrisk.studies.kernel import SizedKernel

Records = list[dict[str, Any]]  # each result's fields: arrays of shape (rows, cells), or the `Figures` of `power`
_SAVE_SECONDS = 1.0  # between saves, at least
_LONGEST_SAVE_SECONDS = 60  # and at most
_SAVE_SHARE = 50  # compute for this many times as long as the last save took


class AllValues:
    """Keeps arrays of shape (sizes, cells, replications); `position` is the sample size now being run."""

    def __init__(self, sizes: int, cells: int, replications: int) -> None:
        self.arrays: Arrays = {}
        self.position = 0
        self._shape = (sizes, cells, replications)
        self._lock = threading.Lock()

    def restore(self, rows: range, arrays: Arrays, done: int) -> range:
        """Take a saved piece, of which the rows before `done` are known. Returns the rows taken."""
        taken = range(max(rows.start, done), min(rows.stop, self._shape[2]))
        for entry, array in arrays.items():
            with self._lock:
                if entry not in self.arrays:
                    self.arrays[entry] = np.empty(self._shape, array.dtype)
            if taken:
                within_piece = slice(taken.start - rows.start, taken.stop - rows.start)
                self.arrays[entry][self.position, :, taken.start : taken.stop] = array[:, within_piece]
        return taken

    def digest(self, rows: range, records: Records) -> tuple[range, Arrays]:
        arrays = {f"{field}/{i}": array.T for i, record in enumerate(records) for field, array in record.items()}
        self.restore(rows, arrays, done=0)
        return rows, {}

    def add(self, piece: Arrays) -> None:
        """Nothing is left to do: `digest` has stored the piece."""

    def unsaved(self, rows: range) -> Arrays:
        return {entry: array[self.position, :, rows.start : rows.stop] for entry, array in self.arrays.items()}


class Tallies:
    """Keeps one tally for each estimator and sample size."""

    def __init__(
        self, sizes: int, cells: int, replications: int, truths: list[np.ndarray], own_truths: tuple[int, ...]
    ) -> None:
        self.arrays: Arrays = {
            f"tally/{i}": np.stack([tally.empty(cells, i in own_truths)] * sizes) for i in range(len(truths))
        }
        self.position = 0
        self._replications = replications
        self._truths = truths
        self._recent: Arrays = {}  # the tallies of the rows since the last save

    def _merge(self, piece: Arrays) -> None:
        for entry, latest in piece.items():
            self.arrays[entry][self.position] = tally.merge(self.arrays[entry][self.position], latest)

    def restore(self, rows: range, arrays: Arrays, done: int) -> range:
        if rows.start < done or rows.stop > self._replications:  # a tally cannot be cut
            return range(0)
        self._merge(arrays)
        return rows

    def digest(self, rows: range, records: Records) -> tuple[range, Arrays]:
        return rows, {
            f"tally/{i}": tally.tally({field: a.T for field, a in record.items()}, truth.ravel())
            for i, (record, truth) in enumerate(zip(records, self._truths, strict=True))
        }

    def add(self, piece: Arrays) -> None:
        self._merge(piece)
        if self._recent:
            self._recent = {entry: tally.merge(self._recent[entry], latest) for entry, latest in piece.items()}
        else:
            self._recent = dict(piece)

    def unsaved(self, rows: range) -> Arrays:
        recent, self._recent = self._recent, {}
        return recent


Collector = AllValues | Tallies


def _resume(collector: Collector, checkpoint: Checkpoint | None, n: int, replications: int) -> list[range]:
    """Restore what the checkpoint holds, and return the rows that are still missing."""
    missing = []
    done = 0
    for rows, arrays in checkpoint.pieces(n) if checkpoint else ():
        if taken := collector.restore(rows, arrays, done):
            missing.append(range(done, taken.start))
            done = taken.stop
    return [span for span in (*missing, range(done, replications)) if span]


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
    replications: int,
    cells: int,
    collector: Collector,
    folder: Checkpoint | None,
    progress: bool | None,
) -> None:
    """Run each kernel, which has a size `n`, for the replications that the checkpoint lacks."""
    # A checkpoint may hold all of a size, which then need not be compiled.
    ready: Generator[runner.Prepared | SizedKernel] = (kernel for kernel in kernels)
    if folder is None:
        ready = runner.prepare(kernels, plans, cells)
    total = replications * sum(kernel.n for kernel in kernels)
    with progress_bar(label, total, progress) as advance, contextlib.closing(ready):
        for position, (kernel, plan, program) in enumerate(zip(kernels, plans, ready, strict=True)):
            collector.position = position
            missing = _resume(collector, folder, kernel.n, replications)
            advance((replications - sum(map(len, missing))) * kernel.n)
            if missing:
                with contextlib.closing(runner.run(program, missing, cells, plan, collector.digest)) as pieces:
                    for count in _collect(collector, folder, kernel.n, pieces):
                        advance(count * kernel.n)
