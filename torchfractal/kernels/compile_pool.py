"""Compiling kernels side by side, in other processes.

Programs that share a cache take turns: one holds a lock and compiles on all cores, while the others watch the
cache for what they need.
"""

import errno
import multiprocessing
import os
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from torchfractal._support.ranks import available_cores
from torchfractal.kernels import cache
from torchfractal.kernels.compile_process import CompileProcess
from torchfractal.kernels.compile_server import Request
from torchfractal.kernels.numba_internals import Dispatcher, Signature

_MOST_PROCESSES = 6  # The longest kernel is a sixth of a first encoding's work, so more would not shorten it.
_POLL_SECONDS = 0.05
_IDLE_SECONDS = 2.0  # Starting a process takes about a second, and a call often needs another kernel soon.
_PATIENCE_SECONDS = 120.0  # After this long, whoever holds the lock is taken to be suspended.
_ANSWER_SECONDS = 120.0  # A server's time for one kernel. The longest takes seconds, so it is then stuck.


class Job(NamedTuple):
    """A kernel to compile, with its ``source_key``."""

    kernel: Dispatcher
    signature: Signature
    key: str

    @classmethod
    def of(cls, kernel: Dispatcher, signature: Signature) -> "Job":
        return cls(kernel, signature, cache.source_key(kernel.py_func, signature))


class _Queued(NamedTuple):
    request: Request
    size: int
    is_awaited: bool


@dataclass
class _Running:
    """A request that a server is working on."""

    request: Request
    started: float  # by ``time.monotonic``
    process: CompileProcess | None = None  # None until its thread has one
    is_given_up: bool = False


class CompilePool:
    """The processes that compile for one processor. They start when there is work, and end without it."""

    def __init__(self, processor: str) -> None:
        self.processor = processor
        self._changed = threading.Condition()
        self._queued: dict[str, _Queued] = {}
        self._running: dict[str, _Running] = {}
        self._unstored: dict[str, bytes | None] = {}  # what the cache did not take; None for a failure
        self._threads = 0
        self._lock: int | None = None  # a descriptor, while this process has its turn
        self._has_lost_patience = False  # with the lock's holder, until this process next has its turn
        self._has_given_up = False  # on servers, for good: the next would most likely be stuck too

    def code(
        self, job: Job, ahead: Callable[[], Iterable[Job]], stop: threading.Event, may_give_up: bool = False
    ) -> bytes | None:
        """Wait for a job's code, while spare cores compile those ``ahead``.

        None means that no other process could compile it, or that ``stop`` was set. A caller that can
        compile by itself passes ``may_give_up``, and also gets None once any server has run out of time.
        """
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not stop.is_set():
            with self._changed:
                if job.key in self._unstored:
                    return self._unstored[job.key]
                if code := cache.read(job.key, self.processor):
                    return code
                if may_give_up and (self._has_given_up or self._give_up_if_overdue()):
                    return None
                queued = self._queued.get(job.key)
                is_asked = job.key in self._running or (queued and queued.is_awaited)
                if is_asked or not (self._is_busy() or self._may_start(deadline)):
                    self._changed.wait(_POLL_SECONDS)
                    continue
                try:
                    self._add(job, is_awaited=True)
                    for other in ahead():
                        self._add(other, is_awaited=False)
                finally:
                    self._start_threads()
                    self._end_turn_if_idle()
        with self._changed:  # Any other thread that still waits will ask again.
            self._queued.clear()
            self._end_turn_if_idle()
            self._changed.notify_all()
        return None

    def wait_until_idle(self) -> None:
        """Wait until no kernel is queued or being compiled, or a server has run out of time."""
        with self._changed:
            while self._is_busy() and not self._give_up_if_overdue():
                self._changed.wait(_POLL_SECONDS)

    def _give_up_if_overdue(self) -> bool:
        """Drop all work and stop its servers if one has run out of time, and say whether that was so.

        This waits for neither a server nor its thread, since a process may be slow even to die.
        """
        now = time.monotonic()
        if all(now - running.started < _ANSWER_SECONDS for running in self._running.values()):
            return False
        for running in self._running.values():
            running.is_given_up = True
            if running.process:
                running.process.kill()
        self._has_given_up = True
        self._threads -= len(self._running)
        self._running.clear()
        self._queued.clear()  # A caller that may not give up will ask again.
        self._end_turn_if_idle()
        self._changed.notify_all()
        return True

    def _add(self, job: Job, is_awaited: bool) -> None:
        if job.key in self._running or job.key in self._unstored:
            return
        if job.key in self._queued and not is_awaited:
            return
        if not cache.read(job.key, self.processor):
            function = job.kernel.py_func
            try:
                signature = pickle.dumps(job.signature)
            except (pickle.PicklingError, AttributeError):  # a named tuple that has no name to import
                self._unstored[job.key] = None
                return
            request = Request(function.__module__, function.__qualname__, signature, job.key)
            self._queued[job.key] = _Queued(request, cache.code_size(function), is_awaited)

    def _start_threads(self) -> None:
        """Each thread keeps one process at work."""
        # Workers that cannot take turns all compile at once, and so fill the cores as it is.
        is_crowded = self._lock is None and (multiprocessing.parent_process() or "LOCAL_RANK" in os.environ)
        wanted = min(
            1 if is_crowded else available_cores(), _MOST_PROCESSES, len(self._queued) + len(self._running)
        )
        with suppress(RuntimeError):  # The interpreter is exiting, or allows no more threads.
            while self._threads < wanted:
                threading.Thread(target=self._serve, name="torchfractal-compile", daemon=True).start()
                self._threads += 1
        if not self._threads:
            self._unstored |= dict.fromkeys(self._queued)
            self._queued.clear()
        self._changed.notify_all()

    def _serve(self) -> None:
        process: CompileProcess | None = None
        modules: set[str] = set()
        while running := self._next(modules):
            request = running.request
            modules.add(request.module)
            code = None
            try:
                running.process = process = process or CompileProcess(self.processor)
                if not running.is_given_up and (code := process.compile(request)):
                    cache.write(request.key, self.processor, code)
            except Exception:  # Whatever it was, the asker can still compile by itself.
                if process:
                    process.close()
                process = None
            with self._changed:
                if running.is_given_up:
                    break
                del self._running[request.key]
                if not (code and cache.read(request.key, self.processor)):
                    self._unstored[request.key] = code
                self._end_turn_if_idle()
                self._changed.notify_all()
        if process:
            process.close()

    def _next(self, modules: set[str]) -> _Running | None:
        """What a process that has compiled kernels of ``modules`` should do now, or None if it should end."""
        with self._changed:
            if not self._changed.wait_for(lambda: self._queued, _IDLE_SECONDS):
                self._threads -= 1
                return None
            elsewhere = {running.request.module for running in self._running.values()}

            def rank(queued: _Queued) -> tuple[int, ...]:
                # Kernels of one module share helpers, which a process compiles only once. The largest go
                # first, so that all processes end together.
                module = queued.request.module
                return module not in elsewhere, module in modules, queued.is_awaited, queued.size

            request = max(self._queued.values(), key=rank).request
            del self._queued[request.key]
            self._running[request.key] = _Running(request, time.monotonic())
            return self._running[request.key]

    def _is_busy(self) -> bool:
        return bool(self._queued or self._running)

    def _may_start(self, deadline: float) -> bool:
        """Whether this process has its turn, or has waited long enough for it, in this call or before."""
        if self._take_turn():
            self._has_lost_patience = False
            return True
        self._has_lost_patience |= time.monotonic() >= deadline
        return self._has_lost_patience

    def _take_turn(self) -> bool:
        """False while another process has it. Where there can be no lock, nobody waits."""
        try:
            descriptor = cache.open_lock(self.processor)
        except (OSError, RuntimeError):
            return True
        try:
            _lock(descriptor)
        except OSError as error:
            os.close(descriptor)
            return error.errno not in (errno.EACCES, errno.EAGAIN)
        self._lock = descriptor
        return True

    def _end_turn_if_idle(self) -> None:
        if self._lock is not None and not self._is_busy():
            os.close(self._lock)
            self._lock = None


_pools: dict[tuple[int, str], CompilePool] = {}


def pool(processor: str) -> CompilePool:
    """A pool for each process, since a forked one inherits none of its parent's threads."""
    return _pools.setdefault((os.getpid(), processor), CompilePool(processor))


def finish_compiling() -> None:
    """Wait for the kernels that this process is compiling ahead of their calls.

    Each is stored in whichever folder is the cache when it is done, so call this before naming another.
    """
    for (process, _), each in list(_pools.items()):
        if process == os.getpid():
            each.wait_until_idle()


def _lock(descriptor: int) -> None:
    """Without waiting. This kind of lock ends with its process, and a forked child does not inherit it."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
