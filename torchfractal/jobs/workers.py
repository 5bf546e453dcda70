"""A pool of single-threaded worker processes, which survives a worker's death and ends with its parent."""

import gc
import itertools
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import closing, suppress
from multiprocessing.connection import Connection, wait
from typing import Any, Generic, NamedTuple, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# Windows waits on at most 63 handles in one call, so more pipes than this take turns.
_PIPES_AT_ONCE, _TURN_SECONDS = 60, 0.005

_AHEAD = 8  # items for each worker that may be done while an earlier, slower one is not


class Workers(Generic[Item, Result]):
    """Up to ``count`` processes that apply ``work``. They start when needed, and last until ``close``.

    Each item needs a ``share`` of the memory, and waits until that is free or nothing else runs. An item
    whose worker dies is tried once more, after the others. If that worker dies too, its result is None. On
    Linux the workers are forked, so the caller must not have run torch on several threads. With a count of
    1, the caller's own process does the work.
    """

    def __init__(
        self, work: Callable[[Item], Result], count: int, share: Callable[[Item], float] = lambda _: 0
    ) -> None:
        self._work, self._count, self._share = work, count, share
        self._idle: list[_Worker] = []

    def unordered(self, items: Iterable[Item]) -> Generator[tuple[Item, Result | None], None, None]:
        """Start ``items`` in order, and yield each with its result as it ends."""
        with closing(self._results(items, lambda _: True)) as results:
            yield from ((item, result) for _, item, result in results)

    def ordered(self, items: Iterable[Item]) -> Generator[tuple[Item, Result | None], None, None]:
        """Yield each item with its result, in their order. Only a few are taken ahead of the next."""
        early: dict[int, tuple[Item, Result | None]] = {}
        due = 0
        with closing(self._results(items, lambda number: number < due + _AHEAD * self._count)) as results:
            for number, item, result in results:
                early[number] = item, result
                while due in early:
                    due += 1
                    yield early.pop(due - 1)

    def close(self) -> None:
        """Stop the workers that have nothing to do."""
        while self._idle:
            self._idle.pop().stop()

    def _results(
        self, items: Iterable[Item], may_take: Callable[[int], bool]
    ) -> Generator[tuple[int, Item, Result | None], None, None]:
        """Yield the number, the item and the result of each item as it ends."""
        if self._count == 1:
            yield from ((number, item, self._work(item)) for number, item in enumerate(items))
            return
        source, taken = iter(items), 0
        waiting, retries = deque[_Turn](), deque[_Turn]()
        busy: dict[Any, tuple[_Worker, _Turn]] = {}

        def start_more() -> None:
            nonlocal taken
            while len(busy) < self._count:
                for item in itertools.islice(source, int(not waiting and may_take(taken))):
                    waiting.append(_Turn(taken, item, self._share(item)))
                    taken += 1
                if not (queue := waiting or retries):
                    return
                if busy and queue[0].share + sum(turn.share for _, turn in busy.values()) > 1:
                    self.close()  # Their memory is needed.
                    return
                worker, turn = self._idle.pop() if self._idle else _Worker(self._work), queue.popleft()
                busy[worker.pipe] = worker, turn
                with suppress(OSError):  # A dead worker shows when its answer is read.
                    worker.pipe.send(turn.item)

        try:
            start_more()
            while busy:
                worker, turn = busy.pop(_ready(list(busy))[0])
                try:
                    result = worker.pipe.recv()
                except (EOFError, OSError):
                    worker.stop()
                    if turn.is_retry:
                        yield turn.number, turn.item, None
                    else:
                        retries.append(turn._replace(is_retry=True))
                else:
                    self._idle.append(worker)
                    start_more()  # before the caller takes its time with the result
                    yield turn.number, turn.item, result
                start_more()
        finally:
            for worker, _ in busy.values():
                worker.stop()


class _Turn(NamedTuple):
    """An item on its way through the workers."""

    number: int
    item: Any
    share: float
    is_retry: bool = False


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
        # The collector would otherwise walk all of torch's objects in every worker, and so copy their pages.
        gc.freeze()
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
