"""A pool of single-threaded worker processes, which survives a worker's death and ends with its parent."""

import functools
import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# Windows waits on at most 63 handles in one call, so more pipes than this take turns.
_PIPES_AT_ONCE, _TURN_SECONDS = 60, 0.005


def in_workers(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    count: int,
    share: Callable[[Item], float] = lambda _: 0,
) -> Generator[tuple[Item, Result | None], None, None]:
    """Start ``items`` in order on ``count`` workers, and yield each with its result as it ends.

    Each item needs a ``share`` of the memory, and waits until that is free or nothing else runs.
    An item whose worker dies is tried once more, after the others. If that worker dies too, the result is
    None. On Linux the workers are forked, so the caller must not have run torch on several threads.
    """
    waiting = deque((item, False) for item in items)
    busy: dict[Any, tuple[_Worker, Item, bool]] = {}
    share_of: Callable[[Any], float] = functools.lru_cache(2 * count + 1)(share)

    def has_room() -> bool:
        running = [item for _, item, _ in busy.values()]
        return bool(waiting) and (not busy or sum(map(share_of, [*running, waiting[0][0]])) <= 1)

    def assign(worker: _Worker) -> None:
        item, retried = waiting.popleft()
        busy[worker.pipe] = worker, item, retried
        with suppress(OSError):  # A dead worker shows when its answer is read.
            worker.pipe.send(item)

    # The collector would otherwise walk all of torch's objects in every worker, and so copy their pages.
    gc.freeze()
    try:
        while waiting or busy:
            while len(busy) < count and has_room():
                assign(_Worker(work))
            for pipe in _ready(list(busy)):
                worker, item, retried = busy.pop(pipe)
                try:
                    result = worker.pipe.recv()
                except (EOFError, OSError):
                    worker.stop()
                    if retried:
                        yield item, None
                    else:
                        waiting.append((item, True))
                    continue
                if has_room():
                    assign(worker)
                else:
                    worker.stop()
                yield item, result
    finally:
        for worker, _, _ in busy.values():
            worker.stop()


def _ready(pipes: list[Any]) -> list[Any]:
    """Wait until a worker has answered or died, and return the pipes of all that have."""
    if len(pipes) <= _PIPES_AT_ONCE:
        return wait(pipes)
    groups = [pipes[at : at + _PIPES_AT_ONCE] for at in range(0, len(pipes), _PIPES_AT_ONCE)]
    while not (ready := [pipe for group in groups for pipe in wait(group, 0)]):
        time.sleep(_TURN_SECONDS)
    return ready


class _Worker:
    def __init__(self, work: Callable[[Any], Any]) -> None:
        # A forked worker inherits torch, which takes seconds to import. Elsewhere forking is not safe.
        context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(work, theirs), daemon=True)
        self.process.start()
        theirs.close()

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def _serve(work: Callable[[Any], Any], pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    threading.Thread(target=_exit_with_parent, daemon=True).start()

    import torch

    torch.set_num_threads(1)
    with suppress(EOFError, ConnectionError):
        while True:
            pipe.send(work(pipe.recv()))


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
