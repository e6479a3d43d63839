"""A progress bar for runs that turn out to be long."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_PATIENCE_SECONDS = 1.0


@contextlib.contextmanager
def progress_bar(label: str, total: int, wanted: bool | None) -> Iterator[Callable[[int], None]]:
    """Yield `advance(count)`. Unless `wanted` says otherwise, the bar shows after a second, and on a terminal only."""
    alone = (
        threading.current_thread() is threading.main_thread()
    )  # bars from several threads would overwrite each other
    shown = alone and sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted
    started, done = time.monotonic(), 0
    bar: Any = None

    def advance(count: int) -> None:
        nonlocal bar, done
        done += count
        if bar is None and shown and (wanted or time.monotonic() - started > _PATIENCE_SECONDS):
            from rich.console import Console
            from rich.progress import Progress

            bar = Progress(console=Console(stderr=True), transient=not wanted, redirect_stdout=False)
            bar.add_task(label, total=total)
            bar.start()
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()
