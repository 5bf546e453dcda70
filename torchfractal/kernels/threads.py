"""Kernels on several threads. Numba's own pools mix badly with torch's and with ``fork``."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(work: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """``work`` on each of ``items``, on at most this many threads, of which the caller's is one."""
    if threads == 1 or len(items) == 1:
        return list(map(work, items))
    results: dict[int, Result] = {}
    waiting = iter(range(len(items)))

    def serve() -> None:
        for number in waiting:
            results[number] = work(items[number])

    helpers = []
    try:
        for _ in range(min(threads, len(items)) - 1):
            helpers.append(_pool(os.getpid()).submit(serve))
    except RuntimeError:  # the interpreter is exiting, or allows no more threads
        pass
    try:
        serve()
    finally:
        for _ in waiting:  # after an error, start nothing more
            pass
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[number] for number in range(len(items))]


def in_slices(work: Callable[[slice], None], count: int, least: int, threads: int) -> None:
    """``work`` on slices that cover ``count`` items. Under ``least`` items are not worth a thread."""
    parts = min(2 * threads, count // max(least, 1)) if threads > 1 else 1
    if parts <= 1:
        work(slice(0, count))
    else:
        in_threads(work, [slice(count * k // parts, count * (k + 1) // parts) for k in range(parts)], threads)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A pool for each process, since a forked one inherits none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchfractal")
