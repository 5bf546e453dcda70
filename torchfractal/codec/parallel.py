"""Tiles on several threads, each of which runs tensor ops and kernels by itself."""

import contextvars
import functools
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch

from torchfractal._support.cancellation import cancelled
from torchfractal._support.progress import showing, track
from torchfractal.ops.dispatch import compilable

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_WORKERS = 8  # Each holds a tile's temporaries, and more would mostly wait for Python's lock.


def in_parallel(
    work: Callable[[Item], Result], items: Sequence[Item], device: torch.device, *inputs: torch.Tensor
) -> Iterator[Result]:
    """The results of ``work`` on each item, in order, with only a few waiting at a time.

    It stays in the caller's thread on an accelerator, and if gradients must reach any of the ``inputs``.
    """
    threads = torch.get_num_threads() if device.type == "cpu" and compilable(*inputs) else 1
    workers = min(threads, len(items), _MOST_WORKERS)
    results = map(work, items) if workers == 1 else _in_threads(work, items, workers, threads // workers)
    return iter(track(results, "tiles", len(items)))


def on_this_thread() -> AbstractContextManager[Any]:
    """A context in which tensor ops use no other thread, for work between the results of ``in_parallel``.

    Torch's own threads would go on spinning afterwards, on the workers' cores.
    """
    return _openmp().limit(limits=1)


def _in_threads(
    work: Callable[[Item], Result], items: Sequence[Item], workers: int, threads_each: int
) -> Iterator[Result]:
    stop, started = threading.Event(), deque[Future[Result]]()

    def run(item: Item) -> Result:
        cancelled.set(stop)
        with showing(False), torch.no_grad():
            return work(item)

    pool = ThreadPoolExecutor(workers, "torchfractal-tiles", _limit_threads, (_openmp(), threads_each))
    try:
        for item in items:
            started.append(pool.submit(contextvars.copy_context().run, run, item))
            if len(started) > 2 * workers:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def _limit_threads(openmp: Any, threads: int) -> None:
    """Limit the threads of this worker alone. ``torch.set_num_threads`` would affect every later one."""
    torch.get_num_threads()  # Torch applies its own setting at a thread's first call.
    openmp.limit(limits=threads)


@functools.cache
def _openmp() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(prefix=["libgomp", "libomp", "libiomp"])
