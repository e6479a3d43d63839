"""The progress of runs that turn out to be long: a bar on a terminal, and lines in a log."""

import contextlib
import datetime
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

_SECONDS_BEFORE_BAR = 1.0
_SECONDS_BETWEEN_LINES = 60.0

Show = Callable[[int], None]  # takes the count that is done so far


@contextlib.contextmanager
def _bar(label: str, total: int, is_wanted: bool) -> Iterator[Show]:
    started = time.monotonic()
    bar: Progress | None = None

    def show(done: int) -> None:
        nonlocal bar
        if bar is None and (is_wanted or time.monotonic() - started > _SECONDS_BEFORE_BAR):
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
        now = time.monotonic()
        if now >= due or done == total:
            elapsed = datetime.timedelta(seconds=round(now - started))
            due = now + _SECONDS_BETWEEN_LINES
            print(f"{label}: {100 * done // total}% after {elapsed}", file=sys.stderr, flush=True)

    return show


def _display(label: str, total: int, wanted: bool | None) -> contextlib.AbstractContextManager[Show]:
    # Only the main thread shows a bar, since the bars of several threads would overwrite each other.
    is_main_thread = threading.current_thread() is threading.main_thread()
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    if is_main_thread and is_terminal and (wanted or wanted is None):
        return _bar(label, total, bool(wanted))
    if wanted:
        return contextlib.nullcontext(_lines(label, total))
    return contextlib.nullcontext(lambda done: None)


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
