"""Running tasks side by side on the host's cores."""

import collections
import os
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# Starting a thread takes milliseconds, so they are kept. Each calling thread has its own, so that tasks may nest.
_POOLS = threading.local()
if hasattr(os, "register_at_fork"):  # a forked child has none of those threads, and would wait for them for ever
    os.register_at_fork(after_in_child=lambda: vars(_POOLS).clear())


def in_order(task: Callable[[Item], Result], items: Iterable[Item], workers: int) -> Generator[Result]:
    """`map`, side by side, with a bounded number of results waiting. No task is running once it ends."""
    if workers == 1 or not threading.main_thread().is_alive():  # at exit, Python starts no more threads
        yield from map(task, items)
        return
    pool = vars(_POOLS).setdefault(str(workers), ThreadPoolExecutor(workers))
    waiting: collections.deque[Future[Result]] = collections.deque()

    def oldest() -> Result:
        # It leaves the queue only when it has ended, so that an interrupt here still waits for it below.
        result = waiting[0].result()
        waiting.popleft()
        return result

    try:
        for item in items:
            waiting.append(pool.submit(task, item))
            if len(waiting) > 2 * workers:
                yield oldest()
        while waiting:
            yield oldest()
    finally:
        wait([future for future in waiting if not future.cancel()])
