"""The progress of runs that turn out to be long: a bar on a terminal, and lines in a log."""

import contextlib
import datetime
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_PATIENCE_SECONDS, _SECONDS_BETWEEN_LINES = 1.0, 60.0

Show = Callable[[int], None]


@contextlib.contextmanager
def _bar(label: str, total: int, is_wanted: bool) -> Iterator[Show]:
    started = time.monotonic()
    bar: Any = None

    def show(done: int) -> None:
        nonlocal bar
        if bar is None and (is_wanted or time.monotonic() - started > _PATIENCE_SECONDS):
            from rich.console import Console
            from rich.progress import Progress

            bar = Progress(console=Console(stderr=True), transient=not is_wanted, redirect_stdout=False)
            bar.add_task(label, total=total)
            bar.start()
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    try:
        yield show
    finally:
        if bar is not None:
            bar.stop()


def _lines(label: str, total: int) -> Show:
    started = due = time.monotonic()

    def show(done: int) -> None:
        nonlocal due
        if (now := time.monotonic()) >= due or done == total:
            elapsed, due = datetime.timedelta(seconds=round(now - started)), now + _SECONDS_BETWEEN_LINES
            print(f"{label}: {100 * done // total}% after {elapsed}", file=sys.stderr, flush=True)

    return show


def _display(label: str, total: int, wanted: bool | None) -> contextlib.AbstractContextManager[Show]:
    is_alone = threading.current_thread() is threading.main_thread()  # several threads' bars would overwrite each other
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    if is_alone and is_terminal and (wanted or wanted is None):
        return _bar(label, total, bool(wanted))
    return contextlib.nullcontext(_lines(label, total) if wanted else lambda done: None)


@contextlib.contextmanager
def progress_bar(label: str, total: int, wanted: bool | None) -> Iterator[Callable[[int], None]]:
    """Yield `advance(count)`. Unless `wanted` says otherwise, progress shows after a second, and on a terminal only."""
    done = 0
    with _display(label, total, wanted) as show:

        def advance(count: int) -> None:
            nonlocal done
            done += count
            show(done)

        yield advance
