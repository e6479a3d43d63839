"""Gathering a study's pieces for one sample size: every replication, or running statistics alone."""

import contextlib
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxrisk.execution import runner
from jaxrisk.execution.chunks import Plan
from jaxrisk.execution.progress import progress_bar
from jaxrisk.studies import tally
from jaxrisk.studies.checkpoint.folder import Arrays, Checkpoint

Records = list[dict[str, Any]]  # for each estimator, its fields as arrays of shape (rows, cells)
_SAVE_SECONDS = 1.0
_SAVE_SHARE = 50  # compute for this many times as long as the last save took


class AllValues:
    """Keeps arrays of shape (sizes, cells, replications); `position` is the sample size now being run."""

    def __init__(self, sizes: int, cells: int, replications: int) -> None:
        self.arrays: Arrays = {}
        self.position, self._shape, self._lock = 0, (sizes, cells, replications), threading.Lock()

    def restore(self, rows: range, arrays: Arrays, done: int) -> range:
        """Take a saved piece, of which the rows before `done` are known. Returns the rows taken."""
        taken = range(max(rows.start, done), min(rows.stop, self._shape[2]))
        for entry, array in arrays.items():
            with self._lock:
                if entry not in self.arrays:
                    self.arrays[entry] = np.empty(self._shape, array.dtype)
            if taken:
                self.arrays[entry][self.position, :, taken.start : taken.stop] = array[
                    :, taken.start - rows.start : taken.stop - rows.start
                ]
        return taken

    def digest(self, rows: range, records: Records) -> tuple[range, Arrays]:
        self.restore(rows, {f"{field}/{i}": a.T for i, record in enumerate(records) for field, a in record.items()}, 0)
        return rows, {}

    def add(self, piece: Arrays) -> None:
        """Nothing is left to do: `digest` has stored the piece."""

    def unsaved(self, rows: range) -> Arrays:
        return {entry: array[self.position, :, rows.start : rows.stop] for entry, array in self.arrays.items()}


class Tallies:
    """Keeps one tally for each estimator and sample size."""

    def __init__(
        self, sizes: int, cells: int, replications: int, truths: list[np.ndarray], own: tuple[int, ...]
    ) -> None:
        self.arrays: Arrays = {
            f"tally/{i}": np.stack([tally.empty(cells, i in own)] * sizes) for i in range(len(truths))
        }
        self.position, self._replications, self._truths = 0, replications, truths
        self._recent: Arrays = {}

    def _merge(self, piece: Arrays) -> None:
        for entry, part in piece.items():
            self.arrays[entry][self.position] = tally.merge(self.arrays[entry][self.position], part)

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
        self._recent = {
            entry: tally.merge(self._recent[entry], part) if self._recent else part for entry, part in piece.items()
        }

    def unsaved(self, rows: range) -> Arrays:
        recent, self._recent = self._recent, {}
        return recent


Collector = AllValues | Tallies


def _resume(collector: Collector, checkpoint: Checkpoint | None, n: int, replications: int) -> list[range]:
    """Restore what the checkpoint holds, and return the rows that are still missing."""
    missing, done = [], 0
    for rows, arrays in checkpoint.pieces(n) if checkpoint else ():
        if taken := collector.restore(rows, arrays, done):
            missing.append(range(done, taken.start))
            done = taken.stop
    return [span for span in (*missing, range(done, replications)) if span]


def _collect(
    collector: Collector, checkpoint: Checkpoint | None, n: int, pieces: Iterator[tuple[range, Arrays]]
) -> Iterator[int]:
    """Add the pieces, saving now and then, and yield the number of rows in each."""
    pending, due = range(0), time.monotonic()

    def save() -> None:
        nonlocal pending, due
        if pending:
            began, arrays = time.monotonic(), collector.unsaved(pending)
            if checkpoint:
                checkpoint.save(n, pending, arrays)
            due = time.monotonic() + min(max(_SAVE_SECONDS, _SAVE_SHARE * (time.monotonic() - began)), 60)
        pending = range(0)

    for rows, piece in pieces:
        if rows.start != pending.stop:
            save()
        collector.add(piece)
        pending = range(pending.start if pending else rows.start, rows.stop)
        if time.monotonic() >= due:
            save()
        yield len(rows)
    save()


def run_sizes(
    label: str,
    kernels: Sequence[Any],
    plans: list[Plan],
    replications: int,
    cells: int,
    collector: Collector,
    folder: Checkpoint | None,
    progress: bool | None,
) -> None:
    """Run each kernel, which has a size `n`, for the replications that the checkpoint lacks."""
    # A checkpoint may hold all of a size, which then need not be compiled.
    ready = runner.prepare(kernels, plans, cells) if folder is None else (kernel for kernel in kernels)
    total = replications * sum(kernel.n for kernel in kernels)
    with progress_bar(label, total, progress) as advance, contextlib.closing(ready):
        for collector.position, (kernel, plan, program) in enumerate(zip(kernels, plans, ready, strict=True)):
            missing = _resume(collector, folder, kernel.n, replications)
            advance((replications - sum(map(len, missing))) * kernel.n)
            if missing:
                with contextlib.closing(runner.run(program, missing, cells, plan, collector.digest)) as pieces:
                    for count in _collect(collector, folder, kernel.n, pieces):
                        advance(count * kernel.n)
