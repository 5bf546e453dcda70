"""Stopping the threads that work for a call, once that call has failed or has been interrupted."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from contextvars import ContextVar, copy_context
from typing import TypeVar

Result = TypeVar("Result")

_POLL_SECONDS = 0.1  # On Windows, a wait without a timeout cannot be interrupted.

cancelled: ContextVar[threading.Event | None] = ContextVar("torchfractal_cancelled", default=None)


def check_cancelled() -> None:
    """Only the main thread sees Ctrl-C, so the others call this between their steps."""
    if (event := cancelled.get()) and event.is_set():
        raise CancelledError


def interruptibly(work: Callable[[threading.Event], Result]) -> Result:
    """Run ``work`` on another thread, so that Ctrl-C raises here at once. That sets the event it is given.

    Any thread but the main one does the work itself, and stops when its own call is ``cancelled``.
    """
    stop = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        result = work(cancelled.get() or stop)
        check_cancelled()
        return result
    results: list[Result] = []
    errors: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

    def run() -> None:
        try:
            cancelled.set(stop)
            results.append(work(stop))
            errors.put(None)
        except BaseException as error:
            errors.put(error)

    try:
        try:
            threading.Thread(target=copy_context().run, args=[run], name="torchfractal-work").start()
        except RuntimeError:  # The interpreter is exiting, or allows no more threads.
            copy_context().run(run)
        while True:
            with suppress(queue.Empty):
                error = errors.get(timeout=_POLL_SECONDS)
                break
    finally:
        stop.set()
    if error:
        raise error
    return results.pop()
